"""The promise for transport: the bound, the sampled check and the route."""

import gc
import time
import weakref
from fractions import Fraction

import numpy as np
import pytest

import greenop
from benchmarks.transport_cases import cloud, draw_case
from benchmarks.transport_sweep import attack, run_case
from greenop.problems import gaussian_field
from greenop.problems._transport.slab_kernel import SlabKernel
from greenop.runtime import LearnedMap
from support import error, load


def bump(centre, deviation):
    i, j = np.indices((70, 70))
    return np.exp(-((i - centre[0]) ** 2 + (j - centre[1]) ** 2) / (2 * deviation**2))


def test_a_quick_sweep_has_no_miss_and_no_false_proof():
    rows = [run_case(seed, largest=33) for seed in range(100_000, 100_100)]
    assert [row for row in rows if row["outcome"] in ("missed", "bound too low")] == []
    assert sum(row.get("proved", False) for row in rows) > 80


def test_the_sample_sees_a_small_feature_of_eta():
    model, eta, f = load("rte-2d"), 1 + 14 * bump((10, 56), 1.3), bump((19, 33), 2)
    exact = model.problem.solve(eta, f, tol=1e-6)
    for tol in (0.1, 1e-2, 4e-3, 2e-3):
        result = model.apply(eta, f, tol=tol)
        assert error(result.u, exact) <= result.error_estimate <= tol


def test_the_sample_is_not_fooled_by_planes_built_for_it():
    rows = [row for seed in range(100_001, 100_004) for row in attack(seed, range(70, 71))]
    assert len(rows) >= 20
    assert [row for row in rows if row["estimate"] < row["error"]] == []


def test_the_sample_sees_one_wrong_cell(monkeypatch):
    model, single = greenop.load("rte-2d", cache=greenop.Cache(0)), LearnedMap.single

    def flawed(self, f):
        u = single(self, f)
        u[:, 41, 17] *= 2
        return u

    eta, f = model.sample()
    good = model.apply(eta, f)
    assert (good.method, good.proved) == ("learned", False)
    monkeypatch.setattr(LearnedMap, "single", flawed)
    result = model.apply(eta, f, tol=0.5)
    assert result.error_estimate > error(result.u, good.u) > 1e-2


def test_many_sources_on_the_plane_get_one_pass_and_a_proof():
    model = load("rte-2d")
    eta, f = model.sample(7)[0], np.stack([model.sample(seed)[1] for seed in range(5)])
    result, exact = (model.apply(eta, f, tol=tol) for tol in (1e-2, 1e-7))
    assert (result.method, result.proved) == ("learned", True)
    assert (exact.method, exact.proved) == ("refined", True)
    assert max(map(error, result.u, exact.u)) <= result.error_estimate


def test_the_slab_proves_one_pass_without_a_matrix(monkeypatch):
    model = greenop.load("rte-1d", cache=greenop.Cache(0))
    eta, f = model.sample(3)
    exact = model.problem.solve(eta, f)
    monkeypatch.delattr(SlabKernel, "_assemble")
    result = model.apply(eta, f)
    assert (result.method, result.proved) == ("learned", True)
    assert 1 <= result.error_estimate / error(result.u, exact) < 20


def test_where_rounding_defeats_the_proof_the_reply_says_so():
    loose, tight = (load("rte-1d").apply(np.full(300, 300.0), 1, tol=t) for t in (1e-4, 1e-9))
    assert (loose.proved, tight.proved) == (True, False)


@pytest.mark.parametrize("depth", [10, 25])
def test_a_rough_cloud_takes_few_iterations(depth):
    eta = cloud(np.random.default_rng(0), (48, 64), depth)
    result = load("rte-2d").apply(eta, 1, method="classical", tol=1e-4)
    assert (result.proved, 0 < result.iterations <= 15) == (True, True)  # 18 and 31 unaided


def test_a_kernel_that_is_not_cached_is_freed_at_once(monkeypatch):
    model, kernels = greenop.load("rte-2d", cache=greenop.Cache(0)), weakref.WeakSet()
    build = model.problem.kernel
    monkeypatch.setattr(type(model.problem), "kernel", lambda _, x: kernels.add(k := build(x)) or k)
    eta, f = model.problem.sample(shape=(32, 32))
    gc.disable()
    try:
        model.gradient(eta, f, f, tol=1e-5)
        assert not kernels
    finally:
        gc.enable()


def test_the_iteration_stops_at_the_deadline(monkeypatch):
    clock = iter(range(1000))
    model, eta = load("rte-2d"), np.full((30, 30), 20.0)
    monkeypatch.setattr(time, "monotonic", lambda: next(clock))
    with pytest.raises(greenop.DeadlineExceeded):
        model.apply(eta, 1, method="classical", tol=1e-8, deadline=4, progress=False)


@pytest.mark.parametrize("seed", range(200_000, 200_024))
def test_gradients_are_within_their_bound(seed):
    case = draw_case(seed, largest=32)
    depth = case.eta + case.keys.get("absorption", 0)
    weights = np.random.default_rng(seed).standard_normal(case.f.shape) * (depth > 0)
    arguments, model = (case.eta, case.f, weights), load(case.model)
    try:
        exact = model.gradient(*arguments, method="classical", tol=1e-7, **case.keys)
    except greenop.ToleranceNotMet:
        assert (depth * case.widths).max() > 2
        return
    result = model.gradient(*arguments, tol=0.05, **case.keys)
    for key in ("u", "eta_gradient", "f_gradient", "absorption_gradient"):
        if np.any(getattr(exact, key)):
            miss = error(getattr(result, key), getattr(exact, key))
            assert miss <= result.error_estimate + exact.error_estimate


def test_a_plane_that_defeats_lu_is_refused_at_any_tol():
    eta = np.where(gaussian_field(np.random.default_rng(0), (23, 8), 3, 2) > 0, 95.0, 4.0)
    with pytest.raises(greenop.ToleranceNotMet, match="ill-conditioned"):
        load("rte-2d").apply(eta, 1, extent=23, tol=0.5)


def exact_solution(matrix, b):
    """Gauss-Jordan elimination in fractions."""
    rows = [[*map(Fraction, row), Fraction(value)] for row, value in zip(matrix, b, strict=True)]
    for k, pivot in enumerate(rows):
        for row in rows[:k] + rows[k + 1 :]:
            share = row[k] / pivot[k]
            row[k:] = [x - share * y for x, y in zip(row[k:], pivot[k:], strict=True)]
    return np.array([float(row[-1] / row[k]) for k, row in enumerate(rows)])


def test_very_thick_rough_planes_are_right_or_refused():
    model, refused = load("rte-2d"), 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        eta, f = rng.choice([8.0, 250.0], (3, 4)), rng.standard_normal(12)
        try:
            u = model.apply(eta, f.reshape(3, 4), extent=4, tol=0.5).u
        except greenop.ToleranceNotMet:
            refused += 1
            continue
        kernel = model.problem.system(eta, model.problem.grid(eta.shape)).assemble()
        matrix = np.diag(kernel.leak) - kernel.between * eta.ravel()
        exact = exact_solution(matrix, f @ kernel.between + f * kernel.diagonal)
        assert error(u, exact) < 1e-3
    assert refused < 30
