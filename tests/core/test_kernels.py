"""The compiled paths against the plain ones that they stand in for."""

import ast
import os
import sys
from pathlib import Path

import numpy as np
import pytest

import greenop
from greenop._support import lanes
from greenop.runtime import ModelFolder, Runner
from greenop.runtime._adapted import local_coarse, multigrid
from support import SIX, error, load, run

NO_CACHE = greenop.Cache(0)


@pytest.mark.parametrize(
    ("name", "shape", "boundary"),
    [
        *((name, None, None) for name in SIX),
        ("divergence-2d", (40, 21), ("dirichlet", "neumann")),
        ("schrodinger-2d", (16, 16), ("neumann", "periodic")),
        ("schrodinger-1d", (48,), ("dirichlet",)),
        ("divergence-2d", (264, 200), ("periodic", "dirichlet")),
    ],
)
def test_the_compiled_kernels_equal_the_onnx_graph(name, shape, boundary):
    folder, problem = ModelFolder(greenop.shipped_models()[name]), load(name).problem
    eta, _ = problem.sample(0, shape=shape)
    eta *= problem.units(eta, problem.grid(eta.shape))[0]
    f = np.random.default_rng(0).standard_normal((3, *eta.shape))
    compiled, graph = (
        Runner(folder, "cpu", portable).encode(eta, boundary)(f) for portable in (False, True)
    )
    assert error(compiled, graph) < 1e-5


@pytest.mark.skipif(lanes.LANES == 8, reason="the other tests already use eight lanes")
def test_the_kernels_are_right_with_eight_lanes(tmp_path):
    # Loading holds a model to its reference case, which torch computed.
    code = "import greenop; greenop.load('divergence-2d'); print(greenop._support.lanes.LANES)"
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": tmp_path}
    assert run(sys.executable, "-c", code, env=os.environ | plain).strip() == "8"


def one_pass(name, shape, boundary):
    model = load(name, cache=NO_CACHE)
    eta, f = model.problem.sample(0, "wide", shape)
    return model.operator(eta, boundary=boundary), f


@pytest.mark.parametrize(
    ("name", "shape", "boundary"),
    [
        ("divergence-2d", (168, 184), "periodic"),
        ("divergence-2d", (88, 328), "neumann"),
        ("divergence-2d", (200, 128), ("dirichlet", "periodic")),
        ("schrodinger-2d", (160, 104), ("neumann", "dirichlet")),
    ],
)
def test_multigrid_equals_the_banded_factor(name, shape, boundary, monkeypatch):
    banded, f = one_pass(name, shape, boundary)
    monkeypatch.setattr(local_coarse, "_MOST_BAND_WORK", 0)
    monkeypatch.delattr(multigrid, "splu")
    monkeypatch.setattr(multigrid, "_DIRECT_CELLS", 100)
    cycled, _ = one_pass(name, shape, boundary)
    assert error(cycled @ f, banded @ f) < 2e-5
    assert not (cycled @ (0 * f)).any()


def test_a_sparse_factor_takes_over_if_multigrid_stalls(monkeypatch):
    case = "divergence-2d", (128, 128), "periodic"
    banded, f = one_pass(*case)
    monkeypatch.setattr(local_coarse, "_MOST_BAND_WORK", 0)
    monkeypatch.setattr(multigrid, "_MOST_ITERATIONS", 2)
    monkeypatch.setattr(multigrid, "_DIRECT_CELLS", 100)
    stalled, _ = one_pass(*case)
    assert error(stalled @ f, banded @ f) < 1e-6


def test_a_coarse_block_that_is_not_definite_gives_no_learned_answer(monkeypatch):
    model = load("divergence-1d", cache=NO_CACHE)
    negative = np.zeros(1, int), -np.ones((1, 40))
    monkeypatch.setattr(local_coarse, "_lower_diagonals", lambda *_: negative)
    assert model.apply(*model.sample()).method != "learned"
    with pytest.raises(greenop.NotCovered, match="no finite answer"):
        model.apply(*model.sample(), method="learned")


def arrays_freed_early(function):
    """Its own arrays whose last use is to take a pointer, outside any loop."""
    made = {
        name.id
        for node in ast.walk(function)
        if isinstance(node, ast.Assign) and "np." in ast.unparse(node.value)
        for target in node.targets
        for name in ast.walk(target)
        if isinstance(name, ast.Name) and isinstance(name.ctx, ast.Store)
    }
    freed = set()
    for statement in function.body:
        nodes, is_loop = list(ast.walk(statement)), isinstance(statement, ast.For | ast.While)
        freed -= {node.id for node in nodes if isinstance(node, ast.Name)}
        calls = [x for x in nodes if isinstance(x, ast.Call) and ast.unparse(x.func) == "at"]
        freed |= set() if is_loop else {ast.unparse(call.args[0]) for call in calls}
    return freed & made


def test_no_kernel_keeps_a_pointer_to_an_array_that_numba_has_freed():
    # That corrupts the heap only now and then, so no run can be trusted to show it.
    faulty = ast.parse("def f():\n x = np.empty(9)\n p = at(x, 0)\n p[0] = 1").body[0]
    assert arrays_freed_early(faulty) == {"x"}
    for path in Path(greenop.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.FunctionDef):
                assert not arrays_freed_early(node), f"{path.name}: {node.name}"
