"""The Green's operator at a tolerance, on many sources, and between chosen cells."""

import pickle

import numpy as np
import pytest

import greenop
from greenop._networks import WaveletOperator
from greenop.problems import SOURCE_KINDS, random_keys, random_medium
from greenop_client import Operator
from support import SIX, error, load


def clay_walls():
    eta = np.ones((80, 160))
    eta[:55, 50:56] = eta[25:, 104:110] = 0.001
    return eta


def worst_error(model, operator, eta, **keys):
    rng = np.random.default_rng(5)
    f = np.stack([model.problem.draw_source(rng, kind, eta.shape) for kind in SOURCE_KINDS * 2])
    exact = model.apply(eta, f, tol=1e-9, **keys).u - model.apply(eta, 0, tol=1e-9, **keys).u
    return max(map(error, operator @ f, exact))


@pytest.mark.parametrize("tol", [None, 1e-4, 1e-6])
def test_the_operator_of_clay_walls_meets_tol_offline(tol):
    model, keys = load("divergence-2d"), {"boundary": {"left": 0, "right": 0}}
    operator = model.operator(clay_walls(), tol=tol, **keys)
    assert (operator.error_estimate <= (tol or 1e-2), operator.warnings) == (True, [])
    offline = Operator(operator.compressed())
    assert worst_error(model, offline, clay_walls(), **keys) <= (tol or 1e-2)


@pytest.mark.parametrize("seed", range(9))
def test_every_key_and_axis_reaches_a_millionth(seed):
    rng, shape = np.random.default_rng(seed), [(200,), (40, 50), (12, 14, 13)][seed % 3]
    model, keys = load(f"divergence-{len(shape)}d"), random_keys(rng, shape, True, 0.5)
    eta = random_medium(rng, ["phases", "pores", "fractures"][seed // 3], shape)
    operator = pickle.loads(pickle.dumps(model.operator(eta, tol=1e-6, **keys)))
    assert worst_error(model, operator, eta, **keys) <= 1e-6
    assert worst_error(model, Operator(operator.compressed()), eta, **keys) <= 1e-6


@pytest.mark.parametrize("name", SIX)
def test_the_network_is_the_operator_wherever_it_is_good_enough(name):
    assert load(name).operator(load(name).sample()[0]).compressed()["form"]["kind"] == "adapted"


def test_a_form_that_misses_is_an_error_with_tol_and_a_warning_without():
    model, eta = load("divergence-2d"), clay_walls()
    assert "probe sources" in model.operator(eta, versions={1}).warnings[0]
    with pytest.raises(greenop.ToleranceNotMet, match="No form meets"):
        model.operator(eta, versions={1}, tol=1e-2)
    with pytest.raises(greenop.ToleranceNotMet, match="No form meets"):
        load("rte-1d").operator(load("rte-1d").sample()[0], tol=1e-8)


@pytest.mark.parametrize("name", ["divergence-1d", "schrodinger-2d", "rte-1d"])
@pytest.mark.parametrize("unit", [1e-12, 1, 1e200])
def test_a_long_stack_is_checked_at_once(name, unit):
    model, rng = load(name), np.random.default_rng(0)
    eta, count = model.sample(2)[0], 120 if name.endswith("2d") else 640
    f = unit * np.stack([model.problem.draw_paper_source(rng, eta.shape) for _ in range(count)])
    f[7] = 0
    result, exact = model.apply(eta, f), model.apply(eta, f, tol=1e-6).u
    true = max(error(result.u[k] / unit, exact[k] / unit) for k in range(count) if k != 7)
    assert true <= result.error_estimate <= 1e-2
    assert result.proved and not result.u[7].any()
    if unit < 1e100:
        assert (result.method, result.chance_of_miss) == ("learned", pytest.approx(count * 2e-9))


def test_one_wrong_cell_in_a_long_stack_is_found_and_solved(monkeypatch):
    model, f = load("divergence-1d"), np.random.default_rng(0).normal(size=(200, 320))
    eta, honest = model.sample(3)[0], WaveletOperator.apply

    def flawed(self, sources):
        u = honest(self, sources)
        u[50:51, 100] += 0.011 * np.linalg.norm(u[50:51])
        return u

    monkeypatch.setattr(WaveletOperator, "apply", flawed)
    result, exact = model.apply(eta, f), model.apply(eta, f, method="classical", tol=1e-8).u
    assert max(map(error, result.u, exact)) <= result.error_estimate <= 1e-2


@pytest.mark.parametrize("name", ["divergence-2d", "schrodinger-2d", "rte-1d"])
@pytest.mark.parametrize("counts", [(3, 8), (8, 3)])
def test_rows_pick_a_block_whose_own_error_is_within_tol(name, counts):
    model, rng = load(name), np.random.default_rng(1)
    eta = model.sample()[0] * (300 if name == "schrodinger-2d" else 1)
    rows, columns = (rng.choice(eta.size, count) for count in counts)
    block = model.dense_result(eta, rows=rows, columns=columns, tol=1e-4)
    exact = model.dense(eta, columns=columns, tol=1e-10)[rows]
    assert error(block.G, exact) <= max(block.error_estimate, 1e-8) <= 1e-4


def test_the_limit_counts_only_the_entries_that_are_kept():
    model, eta = (
        greenop.load("divergence-2d", limits=greenop.Limits(dense_bytes=800)),
        np.ones((9, 9)),
    )
    keys = {"boundary": "dirichlet", "widths": [np.arange(1, 10), 1], "columns": range(10)}
    block = model.dense(eta, rows=[80, 3], tol=1e-8, **keys)
    assert error(block, load("divergence-2d").dense(eta, tol=1e-9, **keys)[[80, 3]]) < 1e-8
    with pytest.raises(greenop.LimitExceeded):
        model.dense(eta, rows=range(11), **keys)
    with pytest.raises(greenop.InvalidValue, match=r"rows\[1\] is 81"):
        model.dense(eta, rows=[0, 81], **keys)


def test_cells_with_no_path_between_them():
    eta = np.ones((50, 50))
    eta[:, 25] = 0
    block = load("divergence-2d").dense_result(eta, rows=[49], columns=[0], boundary="dirichlet")
    assert block.G.tolist() == [[0]]


@pytest.mark.parametrize("start", ["near", "far", 1e300])
def test_a_start_changes_the_time_and_never_the_promise(start):
    model, keys = load("divergence-2d"), {"boundary": {"left": 310, "right": 300}, "tol": 1e-6}
    cold = model.apply(clay_walls(), 1, **keys)
    guess = {"near": cold.u + 1e-7, "far": -50 * cold.u}.get(start, start)
    warm = model.apply(clay_walls(), 1, start=guess, **keys)
    assert error(warm.u - cold.u.mean(), cold.u - cold.u.mean()) <= 2e-6
    assert (warm.iterations < cold.iterations) == (start == "near")
    with pytest.raises(greenop.InvalidValue, match="start has shape"):
        model.gradient(clay_walls(), 1, 1, start=np.ones((2, 80, 160)), **keys)
