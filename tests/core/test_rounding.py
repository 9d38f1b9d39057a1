"""Ordinary problems whose answers rest on the last digits of float64."""

import numpy as np
import pytest

import greenop
from benchmarks.cases import Case
from benchmarks.sweep import check
from support import error, load


def solve(eta, f=0, **keys):
    return load(f"divergence-{np.ndim(eta)}d").apply(eta, f, **keys)


def test_time_steps_do_not_depend_on_the_datum():
    bump = 5 * np.exp(-((np.indices((64, 64)) - 31.5) ** 2).sum(0) / 60)
    keys, ends = {"reaction": 3.8e6, "boundary": "neumann", "extent": 0.1}, []
    for datum, tol in ((0, 1e-9), (293.15, None)):
        heat = datum + bump
        for _ in range(50):
            heat = solve(np.full((64, 64), 50.0), 3.8e6 * heat, tol=tol, **keys).u
        ends.append(heat - datum)
    assert ends[1].min() > 0
    assert error(ends[1] - ends[0].mean(), ends[0] - ends[0].mean()) < 1e-2


def test_a_closed_reservoir_stays_at_rest():
    rng = np.random.default_rng(0)
    eta, storage = 1e-10 * np.exp(rng.normal(size=(50, 50))), rng.uniform(1e-14, 2e-14, (50, 50))
    pressure = np.full(eta.shape, 2.1e7)
    for _ in range(5):
        result = solve(eta, storage * pressure, reaction=storage, boundary="neumann", extent=900)
        pressure = result.u
    assert np.abs(pressure - 2.1e7).max() < 1e-7
    assert (result.proved, "rounding" in result.warnings[0]) == (False, True)


@pytest.mark.parametrize("tol", [None, 1e-4, 1e-10])
@pytest.mark.parametrize("grading", [1, 1e4])
@pytest.mark.parametrize(("rows", "seal"), [(None, 1e-20), (50, 1e-20), (None, 1e-40)])
def test_the_flow_through_a_seal(rows, seal, grading, tol):
    half = np.geomspace(1, grading, 45)
    widths, eta = np.concatenate([half, half[::-1]]), np.repeat([1e-9, seal, 1e-9], 30)
    keys = {"boundary": {"left": 3e5, "right": 1e5}, "outputs": ["flows"], "tol": tol}
    if rows:
        result = solve(np.tile(eta, (rows, 1)), widths=[1 / rows, widths], **keys)
    else:
        result = solve(eta, widths=[widths], **keys)
    flow = 2e5 / np.sum(widths / eta)
    assert result.flows["left"] / flow == pytest.approx(1, rel=tol or 1e-2)
    assert result.flows["right"] / flow == pytest.approx(-1, rel=tol or 1e-2)
    assert result.warnings == []


@pytest.mark.parametrize("below", [1.9e5, 2.001e5, 2e5])
def test_a_leak_through_a_liner_has_its_sign_or_a_warning(below):
    eta = np.full((60, 120), 1e-11)
    eta[50:], ends = 1e-18, np.arange(60) < 50
    walls = {side: {"value": p, "where": ends} for side, p in (("left", 3e5), ("right", 1e5))}
    result = solve(eta, boundary=walls | {"bottom": below}, extent=120, outputs=["flows"])
    if below == 2e5:
        assert 'flows["0+"] is too small' in result.warnings[0]
    else:
        assert result.flows["bottom"] / (1e-18 * 12 * (below - 2e5)) == pytest.approx(1, rel=1e-2)
        assert result.warnings == []


def test_the_only_way_out_carries_all_of_the_sources():
    f, held = np.zeros((50, 50)), np.zeros((50, 50), bool)
    f[5, 5], f[40, 9], held[20, 30] = 1, -1, True
    keys = {"fixed": {"where": held, "value": 7}, "boundary": "neumann", "outputs": ["flows"]}
    result = solve(np.exp(np.eye(50)), f, **keys)
    assert (result.flows["fixed"], result.warnings) == (0, [])


@pytest.mark.parametrize("has_weights", [False, True])
def test_a_right_side_that_cancels(has_weights):
    rng, x = np.random.default_rng(0), (np.arange(1000) + 0.5) / 1000
    reaction, weights = rng.uniform(1e3, 2e3, 1000), rng.normal(size=(1, 1000))
    keys = {"widths": [0.1], "reaction": reaction, "boundary": {"0": 300}}
    f = reaction * (300 + 1e-6 * np.sin(np.pi * x))
    arguments = np.full(1000, 0.6), f[None], 1e-6, keys, ["flux"], weights if has_weights else None
    row = check(Case("divergence-1d", "", *arguments))
    assert row["error"] <= row["estimate"] <= 1e-6
    assert (row["proved"], row["warnings"]) == (True, [])


@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
def test_noise_with_no_wall_value_meets_a_small_tol(boundary):
    rng = np.random.default_rng(0)
    eta, f = np.exp(2 * rng.normal(size=(40, 40, 40))), rng.normal(size=(40, 40, 40))
    loose, tight = (solve(eta, f, boundary=boundary, tol=tol) for tol in (1e-8, 1e-10))
    assert error(loose.u, tight.u) <= loose.error_estimate <= 1e-8


@pytest.mark.parametrize("shape", [(1,), (1, 1), (1, 1, 1)])
@pytest.mark.parametrize("values", [(1, 0), (1, -1), (300.1, 290.7)])
def test_one_cell_between_two_walls(shape, values):
    walls = dict(zip(("0-", "0+"), values, strict=True))
    result = solve(np.full(shape, 2.0), boundary=walls, outputs=["flows", "flux"])
    assert result.u.item() == pytest.approx(sum(values) / 2)
    assert result.flows["0-"] == pytest.approx(2 * (values[0] - values[1]))
    assert (result.proved, result.warnings) == (True, [])


def test_a_uniform_answer_is_valid_and_a_hidden_variation_gets_a_warning():
    uniform = solve(np.exp(np.eye(50)), 0.3, reaction=0.7, boundary="neumann")
    assert (set(uniform.u.flat), uniform.warnings) == ({0.3 / 0.7}, [])
    hidden = solve(np.ones(2), [1e-30, 0], boundary={"0+": -0.2})
    assert (hidden.u.tolist(), hidden.proved) == ([-0.2, -0.2], False)
    assert "rounding" in hidden.warnings[0]


def test_effective_bounds_at_a_contrast_of_1e30():
    pores = np.random.default_rng(0).random((50, 50)) < 0.8
    exact = greenop.effective(pores, axes=[0], tol=1e-6).conductivity[0]
    for periodic in (True, False):
        result = greenop.effective(np.where(pores, 1, 1e-30), axes=[0], periodic=periodic)
        assert result.upper[0] <= 1.01 * result.lower[0]
    assert result.lower[0] <= exact <= result.upper[0] * (1 + 1e-6)
