import sys

from support import ROOT, run

SCRIPT = """
import gc
from numba.core.registry import CPUDispatcher
from greenop_app.catalogue import Catalogue
from greenop_app.settings import Settings

def compiled():
    kernels = (x for x in gc.get_objects() if type(x) is CPUDispatcher)
    ours = (x for x in kernels if x.__module__.startswith("greenop"))
    return {(x.__name__, str(types)) for x in ours for types in x.signatures}

models = Catalogue(Settings(device="cpu"))
warm = compiled()
for name, shape, boundary in [
    ("divergence-2d", (424, 440), "periodic"),
    ("divergence-2d", (37, 50), ("dirichlet", "neumann")),
    ("schrodinger-2d", (48, 16), "neumann"),
    ("schrodinger-1d", (77,), "dirichlet"),
    ("rte-1d", None, None),
    ("rte-2d", None, None),
    ("rte-2d", (12, 9), None),
]:
    eta, f = models[name].problem.sample(1, shape=shape)
    models[name].apply(eta, [f, f], boundary=boundary, tol=1e-8)
    models[name].gradient(eta, f, f * f, boundary=boundary)
eta, f = models["divergence-2d"].sample()
models["divergence-2d"].apply(1.0 + 99 * (f > 0), eta, tol=1e-8)
print(len(warm), sorted(compiled() - warm))
"""


def test_no_kernel_is_left_to_compile_after_start_up():
    count, late = run(sys.executable, "-c", SCRIPT, cwd=ROOT).split(maxsplit=1)
    assert int(count) > 10
    assert late.strip() == "[]"
