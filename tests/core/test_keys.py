"""The keys that state an elliptic problem, and its flows and flux."""

import numpy as np
import pytest

import greenop
from greenop.problems import random_keys, random_medium
from greenop.solvers.elliptic import Solver
from greenop_client import encode_array
from support import error, load


def solve(eta, f=0, **keys):
    return load(f"divergence-{np.ndim(eta)}d").apply(eta, f, **{"tol": 1e-9} | keys)


def test_the_flow_along_a_bar_is_that_of_the_straight_line():
    walls = {"left": 1200, "right": 350}
    result = solve(
        np.full((6, 50), 340), extent=(0.003, 0.1), boundary=walls, outputs=["flows", "flux"]
    )
    assert result.flows == pytest.approx({"0-": 0, "0+": 0, "1-": 8670, "1+": -8670})
    assert result.flux[1] == pytest.approx(np.full((6, 51), 8670 / 0.003))
    assert result.flux[0].shape == (7, 50)


def test_a_well_in_an_anisotropic_aquifer():
    ring, f = np.pad(np.zeros((49, 49)), 1, constant_values=1), np.zeros((51, 51))
    f[25, 25] = -0.01
    keys = {"widths": [10, 10], "anisotropy": [0.01, 1], "fixed": {"where": ring, "value": 0}}
    result = solve(np.full((51, 51), 10), f, outputs=["flows"], **keys)
    assert result.u[25, 25] == pytest.approx(-0.49460, abs=5e-6)
    assert result.flows == pytest.approx({"fixed": 1.0})


def test_heads_near_ten_thousand_keep_their_recharge():
    eta = np.exp(np.random.default_rng(0).normal(size=(64, 64)))
    low, high = (
        solve(
            eta, 1e-3, boundary={"left": level, "right": level + 0.01}, tol=tol, outputs=["flows"]
        )
        for level, tol in ((0, 1e-9), (10_000, 1e-2))
    )
    assert error(high.u - 10_000.005, low.u - 0.005) <= 1e-2
    assert sum(high.flows.values()) == pytest.approx(-1e-3, abs=1e-2 * 2 * low.flows["1+"])


@pytest.mark.parametrize("stretch", [0, 0.6])
@pytest.mark.parametrize("wall", ["value", "flux", "film"])
@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_each_kind_of_wall_is_second_order(ndim, wall, stretch):
    """u = exp(x) cos(y) cos(z), with k = (1 + x) (2, 3, 4) and a reaction of 5."""
    errors, factors = [], [2.0, 3.0, 4.0][:ndim]
    for n in (16, 32):
        t = np.linspace(0, 1, n + 1)
        edges = t + stretch * t * (1 - t)
        x, *others = np.meshgrid(*[(edges[1:] + edges[:-1]) / 2] * ndim, indexing="ij")
        wave = np.prod(np.cos(np.pi * np.array(others)), axis=0) * np.ones_like(x)
        u = np.exp(x) * wave
        f = (5 - 2 * (2 + x) + np.pi**2 * sum(factors[1:]) * (1 + x)) * u
        value, inflow = np.e * wave[-1], 4 * np.e * wave[-1]
        side = {
            "value": {"value": value},
            "flux": {"flux": inflow},
            "film": {"value": value + inflow / 7, "transfer": 7},
        }
        keys = {"widths": [np.diff(edges)] * ndim, "anisotropy": factors, "reaction": 5}
        errors.append(
            error(solve(1 + x, f, boundary={"0-": wave[0], "0+": side[wall]}, **keys).u, u)
        )
    # Halving h quarters the error, up to higher-order terms.
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.06)


@pytest.mark.parametrize("seed", range(9))
def test_all_flows_balance(seed):
    rng, shape = np.random.default_rng(seed), [(90,), (50, 40), (12, 14, 13)][seed % 3]
    keys = random_keys(rng, shape, True, 0.7) | {"widths": [0.5] * len(shape)}
    keys["reaction"] = rng.uniform(0.1, 1, shape)
    eta, f = random_medium(rng, "pores", shape), rng.normal(size=(2, *shape))
    result = solve(eta, f, outputs=["flows", "flux"], **keys)
    is_free = ~keys.get("fixed", {"where": np.zeros(shape, bool)})["where"]
    kept = (f - keys["reaction"] * result.u) * is_free
    inflow = np.sum(list(result.flows.values()) or [[0, 0]], axis=0)
    assert inflow + kept.reshape(2, -1).sum(1) * 0.5 ** len(shape) == pytest.approx(
        [0, 0], abs=1e-6
    )
    outflow = sum(np.diff(flux, axis=k + 1) for k, flux in enumerate(result.flux)) / 0.5
    assert outflow * is_free == pytest.approx(kept, abs=1e-5)


def test_parts_that_float_have_mean_zero_and_say_what_they_lost():
    eta, f = np.array([1, 1, 0, 1, 1, 1], bool), np.array([0, 0, 0, 2.0, 0, 1])
    result = solve(eta, f, extent=6, boundary={"left": 5})
    assert result.u == pytest.approx([5, 5, 0, 2 / 3, -1 / 3, -1 / 3])
    assert "cut off" in result.warnings[0]
    assert solve(eta, 1, boundary="dirichlet").warnings == []
    assert "cut off" in solve(eta, np.ones(6), boundary="dirichlet").warnings[0]


def test_with_no_path_nothing_flows():
    eta = np.ones((50, 50))
    eta[:, 20] = 0
    result = solve(eta, boundary={"left": 3, "right": 1}, outputs=["flows", "flux"])
    assert (set(result.flows.values()), result.proved) == ({0}, True)
    assert result.u[7].tolist() == [3] * 20 + [0] + [1] * 29
    assert not np.any(result.flux[1])


def test_a_uniform_answer_has_no_flux():
    result = solve(np.exp(np.eye(50)), 0.3, reaction=0.7, outputs=["flux"], tol=1e-2)
    assert result.u == pytest.approx(np.full((50, 50), 3 / 7), rel=1e-2)
    assert not np.any(result.flux[0])


def test_every_spelling_of_a_side_means_the_same():
    eta = np.random.default_rng(0).uniform(1, 2, (5, 6))
    spellings = [
        {"0-": {"value": 2}, "1": "periodic", "0+": {"value": 0, "where": np.ones(6)}},
        {"TOP": 2, 1: "Periodic", "bottom": "DIRICHLET"},
        {"top": encode_array(np.full(6, 2)), "1": "periodic", "0+": {"value": [0] * 6}},
    ]
    first, *others = (solve(eta, 1, boundary=x).u for x in spellings)
    assert all(np.allclose(u, first) for u in others)


def test_g_is_the_linear_part():
    model, eta = load("divergence-2d"), np.random.default_rng(0).uniform(1, 2, (5, 6))
    keys = {"boundary": {"left": 3, "top": {"flux": 2}}, "fixed": {"where": eta > 1.9, "value": 4}}
    dense = model.dense_result(eta, tol=1e-9, **keys)
    change = solve(eta, eta, **keys).u - solve(eta, 0, **keys).u
    assert (dense.proved, error(dense.G @ eta.ravel(), change) < 1e-8) == (True, True)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"anisotropy": [1]}, "anisotropy has 1 entries"),
        ({"anisotropy": [1, np.eye(3, 4)]}, r"anisotropy\[1\]\[0\]\[1\] is 0.*positive"),
        ({"reaction": -np.eye(3, 4)}, r"reaction\[0\]\[0\] is -1"),
        ({"reaction": [1, 2]}, r"reaction has shape \(2,\)"),
        ({"widths": [1, [1, 1, -1, 1]]}, r"widths\[1\]\[2\] is -1"),
        ({"widths": [1, 1], "extent": 2}, "not both"),
        ({"fixed": {"where": 2 * np.eye(3, 4), "value": 0}}, r"fixed.where\[0\]\[0\] is 2"),
        ({"fixed": {"where": np.eye(3, 4)}}, "fixed has the keys"),
        ({"boundary": {"front": 1}}, "no side 'front'"),
        ({"boundary": {"left": "periodic"}}, "whole axis"),
        ({"boundary": {"left": 1, "1": 0}}, "1- again"),
        ({"boundary": {"top": {"value": [1, 1, np.nan, 1]}}}, r'\["top"\].value\[2\] is nan'),
        ({"boundary": {"top": {"flux": 1, "transfer": 1}}}, "has the keys"),
        ({"boundary": {"top": {"value": 1, "transfer": -1}}}, "transfer is -1"),
        ({"outputs": ["flows", "heat"]}, r"outputs\[1\] is 'heat'"),
        ({"absorption": 1}, "takes no 'absorption'"),
    ],
)
def test_a_bad_value_is_named_with_its_key_and_index(keys, words):
    with pytest.raises(greenop.InvalidValue, match=words) as caught:
        solve(np.ones((3, 4)), **keys)
    assert caught.value.field in keys


def test_the_schrodinger_form_takes_no_second_reaction():
    with pytest.raises(greenop.InvalidValue, match="takes no 'reaction'"):
        load("schrodinger-3d").apply(np.ones((2, 2, 2)), 1, reaction=1)


@pytest.mark.parametrize(("name", "axes"), [("divergence-3d", 3), ("rte-2d", 2)])
def test_a_grid_too_large_for_memory_is_refused_before_it_is_copied(name, axes):
    with pytest.raises(greenop.LimitExceeded, match=r"4096 needs about \S+ GB .* only \S+ GB"):
        load(name).apply(np.broadcast_to(np.uint8(1), (4096,) * axes), 1)


def test_only_memory_limits_a_grid_unless_a_limit_is_set():
    load("divergence-3d").check_shape((1000,) * 3)
    load("rte-2d").check_shape((150, 150))
    with pytest.raises(greenop.LimitExceeded, match=r"16,777,216.*GREENOP_ELLIPTIC_CELLS"):
        greenop.load("divergence-3d", limits=greenop.Limits()).check_shape((257, 256, 256))


def test_elimination_asks_for_its_memory_first(monkeypatch):
    monkeypatch.setattr("greenop._supervision.available_memory", lambda: 1e6)
    problem, eta = greenop.get_problem("divergence-2d"), np.ones((250, 250))
    conduction = problem.conduction(eta, problem.state(eta.shape))
    solver = Solver(conduction.graph, conduction.parts)
    with pytest.raises(greenop.LimitExceeded, match=r"next stage .* only 0.001 GB"):
        solver.eliminate(eta.ravel(), conduction.graph.vector(), bool)


@pytest.mark.parametrize("shape", [(4,), (50, 50)])
@pytest.mark.parametrize("level", [1, 0.3, 10_000.1])
def test_a_time_step_from_equilibrium_stays_there(shape, level):
    eta = np.random.default_rng(0).random(shape).round(1)
    eta.flat[1] = 0
    result = solve(
        eta, 0.7 * level, reaction=0.7, boundary={"0-": level}, outputs=["flows"], tol=1e-2
    )
    assert result.u == pytest.approx(np.full(shape, level), rel=1e-14)
    assert abs(result.flows["0-"]) < 1e-9 * level
