import sys

from support import ROOT, run

SCRIPT = """
import gc
import numpy as np
from numba.core.registry import CPUDispatcher
from greenop.problems._elliptic import conduction
from greenop_app.catalogue import Catalogue
from greenop_app.settings import Settings

def compiled():
    kernels = (x for x in gc.get_objects() if issubclass(type(x), CPUDispatcher))
    ours = (x for x in kernels if x.__module__.startswith("greenop"))
    return {(x.__name__, str(types)) for x in ours for types in x.signatures}

models = Catalogue(Settings(device="cpu"))
warm = compiled()
for name, shape, boundary in [
    ("divergence-2d", (424, 440), "periodic"),
    ("divergence-2d", (37, 50), ("dirichlet", "neumann")),
    ("schrodinger-2d", (48, 16), "neumann"),
    ("schrodinger-1d", (77,), "dirichlet"),
    ("schrodinger-3d", (20, 9, 15), "dirichlet"),
    ("divergence-3d", (50, 48, 46), "periodic"),
    ("rte-1d", None, None),
    ("rte-2d", None, None),
    ("rte-2d", (12, 9), None),
]:
    eta, f = models[name].problem.sample(1, shape=shape)
    models[name].apply(eta, [f, f], boundary=boundary, tol=1e-8)
    models[name].gradient(eta, f, f * f, boundary=boundary)
eta, f = models["divergence-2d"].sample()
models["divergence-2d"].apply(1.0 + 99 * (f > 0), eta, tol=1e-8)
rng = np.random.default_rng(1)
for shape in [(90,), (70, 51), (17, 20, 23)]:
    model, (a, f) = models[f"divergence-{len(shape)}d"], rng.random((2, *shape))
    for eta in (a < 0.7, np.uint8(9 * a), np.float32(np.exp(12 * a))):
        model.effective(eta, tol=1e-4, anisotropy=[1, 2, 30][: len(shape)])
        model.effective(eta, periodic=True, method="classical")
        model.apply(eta, 1, boundary={"0+": {"value": 2, "transfer": 3}}, outputs=["flows"])
        model.apply(eta, f, reaction=1, method="learned" if len(shape) == 3 else "auto")
    model.dense(1 + a, columns=[0, 5], widths=[1 + rng.random(n) for n in shape])
    model.operator(model.sample()[0]).compressed()
    model.evolve(1 + a, f, [1e-3, 1e-2], f, 1 + f, boundary={"0-": 1}, outputs=["flows", "flux"])
conduction.MOST_STORED = 1000  # past it, links are made a few planes at a time
models["divergence-3d"].gradient(1 + a, f, f, boundary={"0-": 1}, outputs=["flows", "flux"])
eta, f = models["rte-1d"].sample()
light = {"left": {"beam": 1, "cosine": 0.5}, "right": {"value": 1}}
models["rte-1d"].gradient(eta, f, f, absorption=eta, boundary=light, outputs=["flows"])
eta, f = models["rte-2d"].problem.sample(shape=(33, 40))
models["rte-2d"].gradient(eta, f, f, absorption=eta)
print(len(warm), sorted(compiled() - warm))
"""


def test_no_kernel_is_left_to_compile_after_start_up():
    count, late = run(sys.executable, "-c", SCRIPT, cwd=ROOT).split(maxsplit=1)
    assert int(count) > 10
    assert late.strip() == "[]"
