"""Problems in time, against exact solutions."""

import time

import numpy as np
import pytest

import greenop
from benchmarks.evolution import check, nafems
from support import error, load


def rough(*shape):
    return np.exp(np.random.default_rng(0).standard_normal(shape))


def test_seeded_cases_in_si_units_meet_tol_at_every_time():
    rows = [check(seed) for seed in (9, *range(9004, 9011))]
    assert [row for row in rows if row["outcome"] in ("missed", "refused", "no reference")] == []
    assert {"proved", "estimated"} <= {row["outcome"] for row in rows}


@pytest.mark.parametrize("tol", [1e-2, 1e-6, 1e-10])
@pytest.mark.parametrize("name", ["divergence-1d", "schrodinger-1d"])
def test_each_mode_decays_at_its_own_rate_over_seven_decades(name, tol):
    x, times, k = (np.arange(50) + 0.5) / 50, np.append(0, np.geomspace(1e-6, 10, 15)), np.arange(9)
    modes, rates = np.cos(np.pi * k[:, None] * x), (100 * np.sin(np.pi * k / 100)) ** 2 + 1
    keys = {"reaction": 1} if name.startswith("divergence") else {}
    result = load(name).evolve(np.ones(50), modes.sum(axis=0), times, 0, 2, tol=tol, **keys)
    exact = np.exp(-times[:, None] * rates / 2) @ modes
    sizes = np.maximum(exact.std(axis=1) * 50**0.5, np.linalg.norm(exact - exact[0], axis=1))
    worst = (np.linalg.norm(result.u - exact, axis=1) / sizes).max()
    assert worst <= max(result.error_estimate, 1e-13) <= tol
    assert result.times == times.tolist() and (result.proved or tol < 1e-8)


def test_nafems_t3():
    assert nafems(intervals=32) == pytest.approx(36.6, abs=0.02)


@pytest.mark.parametrize("late", [1e3, 1e17])
def test_a_closed_box_keeps_its_heat_whatever_the_datum(late):
    eta, storage = 50 * rough(12, 12), 3.8e6 * rough(12, 12).T
    start = 293.15 + rough(12, 12)
    u = greenop.evolve(eta, start, [late], storage=storage, extent=0.01, tol=1e-6).u
    assert np.abs(u - np.average(start, weights=storage)).max() < 1e-6
    at_rest = greenop.evolve(eta, 2.1e7, [late], storage=storage, outputs=["flows", "flux"])
    assert (at_rest.u == 2.1e7).all() and at_rest.proved and not at_rest.warnings


def test_sources_fill_closed_parts_and_skip_cells_that_store_nothing():
    eta, f = np.array([1, 1, 0, 2.0]), np.array([4, 0, 5, 3.0])
    result = greenop.evolve(eta, 1, [50, 100], [f, 0 * f], storage=eta, tol=1e-8)
    assert result.u[1] == pytest.approx([101, 101, 1, 76])
    assert not result.warnings


def test_a_domain_that_is_all_fixed_stays_so():
    result = greenop.evolve([1, 1], 0, [0, 1], fixed={"where": 1, "value": [1, 3]})
    assert result.u.tolist() == [[1, 3], [1, 3]]


def test_flows_end_as_the_steady_ones_and_say_when_they_have_faded():
    eta, walls = rough(10, 14), {"boundary": {"left": 1, "right": 0}, "outputs": ["flows", "flux"]}
    result = greenop.evolve(eta, 0, [0.1, 100], tol=1e-6, **walls)
    steady = greenop.solve(eta, tol=1e-8, **walls)
    assert result.flows["left"][0] > result.flows["left"][1] == pytest.approx(steady.flows["left"])
    assert error(result.flux[1][1], steady.flux[1]) < 1e-6 and not result.warnings
    with pytest.warns(greenop.GreenopWarning, match="may have the wrong sign: the flow 1-"):
        greenop.evolve(eta, 0, [100], boundary={"left": 1}, outputs=["flows"])


def test_progress_rises_to_one_and_a_deadline_stops_it():
    shares = []
    greenop.evolve(rough(9), rough(9), [1e-4, 1e-3, 1], outputs=["flux"], progress=shares.append)
    assert shares == sorted(shares) and 0 < shares[len(shares) // 2] < shares[-1] == 1
    with pytest.raises(greenop.DeadlineExceeded):
        greenop.evolve(rough(9), rough(9), [1], deadline=time.monotonic() - 1)


@pytest.mark.parametrize("shape", [(8,), (8, 8)])
def test_a_picture_shows_several_times_on_one_scale(shape, tmp_path):
    result = greenop.evolve(rough(*shape), 0, np.geomspace(0.01, 1, 7), boundary={"0-": 1})
    figure = result.plot(tmp_path / "u.png")
    if len(shape) == 1:
        assert len(figure.axes[1].lines) == 7
        return
    images = [axes.images[0] for axes in figure.axes if axes.images]
    assert len({image.get_clim() for image in images}) == 2
    last = [axes for axes in result.plot(tmp_path / "u.png", time=-1).axes if axes.images][-1]
    assert np.array_equal(last.images[0].get_array(), images[-1].get_array())


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"times": [1, 1]}, r"times\[1\] is 1, but it must be later"),
        ({"times": [-1]}, "zero or positive"),
        ({"times": []}, "times is empty"),
        ({"times": [1e300]}, "times"),
        ({"start": [1, 2]}, "start has shape"),
        ({"storage": 0}, "storage is 0"),
        ({"storage": [1, 0, 1]}, r"storage\[1\] is 0"),
        ({"f": np.ones((2, 3))}, "stack of 2 fields, but there are 1 times"),
        ({"eta": [1, -1, 1]}, r"eta\[1\] is -1"),
        ({"method": "learned"}, "auto or classical"),
        ({"dt": 1}, "dt"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises(greenop.GreenopError, match=message):
        greenop.evolve(**{"eta": [1, 2, 3], "start": [0, 1, 0], "times": [1]} | given)


def test_only_elliptic_models_evolve_and_only_within_the_limits():
    with pytest.raises(greenop.NotCovered, match="no equation in time"):
        load("rte-1d").evolve(np.ones(4), 0, [1])
    with pytest.raises(greenop.LimitExceeded, match=r"times, with 1,000,000,000,000 .* GB"):
        greenop.evolve(np.ones(10**6), 0, np.arange(10**6))
