import pickle
import time
from dataclasses import replace

import numpy as np
import pytest

import greenop
from benchmarks.cases import Case, draw_case, draw_physical_case, grains
from benchmarks.sweep import check
from greenop.runtime import LearnedMap
from support import PAPER, SIX, SOLID, error, load


@pytest.mark.parametrize("first", range(100_000, 100_400, 100))
def test_the_true_error_is_within_the_bound_and_the_bound_within_tol(first):
    rows = [check(draw_case(seed, largest=56)) for seed in range(first, first + 100)]
    assert [row for row in rows if row["outcome"] in ("missed", "refused")] == []
    assert all(row["estimate"] <= row["tol"] for row in rows if "estimate" in row)
    assert sum(row.get("proved", False) for row in rows) >= 97


@pytest.mark.parametrize("first", [200_000, 200_100])
def test_the_same_holds_in_si_units_with_a_datum(first):
    rows = [check(draw_physical_case(seed, largest=44)) for seed in range(first, first + 100)]
    assert [row for row in rows if row["outcome"] in ("missed", "refused")] == []


def test_the_same_holds_where_the_links_are_made_a_few_planes_at_a_time(monkeypatch):
    monkeypatch.setattr("greenop.problems._elliptic.conduction.MOST_STORED", 0)
    monkeypatch.setattr("greenop.solvers.elliptic.streamed._SLAB_CELLS", 300)
    rows = [check(draw_case(seed, largest=56)) for seed in range(300_000, 300_040)]
    assert [row for row in rows if row["outcome"] in ("missed", "refused")] == []


def liner(boundary):
    distance = np.hypot(*(np.indices((64, 64)) - np.reshape([30, 32], (2, 1, 1))))
    f = np.zeros((64, 64))
    f[6, 6], f[57, 57] = 1, -1
    return "divergence-2d", np.where((distance >= 14) & (distance < 15), 1e-5, 1), f, 1e-2, boundary


def grain_boundaries(seed):
    seams = grains(np.random.default_rng(seed), (192, 192), 15)
    return "divergence-2d", np.where(seams, 0.33, 1), np.ones(seams.shape), 1e-2, "dirichlet"


def faint_potential(boundary):
    f = np.zeros((512, 512))
    f[100, 300] = 1
    return "schrodinger-2d", np.full(f.shape, 3.3e-4), f, 3e-7, boundary


@pytest.mark.parametrize(
    ("medium", "option"),
    [
        *((liner, x) for x in ("dirichlet", "neumann", ("dirichlet", "neumann"))),
        *((grain_boundaries, seed) for seed in range(3)),
        (faint_potential, "periodic"),
    ],
)
def test_media_that_fool_an_estimate_from_the_preconditioner(medium, option):
    model, eta, f, tol, boundary = medium(option)
    row = check(Case(model, "", eta, f[None], tol, {"boundary": boundary}, []))
    assert row["proved"]
    assert row["error"] <= row["estimate"] <= tol


def test_where_rounding_hides_the_proof_the_reply_says_so():
    eta, f = np.full((60, 60), 1e-5), np.zeros((60, 60))
    eta[:, :30], f[5, 5], f[50, 20] = 1e5, 1, -1
    row = check(Case("divergence-2d", "", eta, f[None], 1e-10, {"boundary": "neumann"}, []))
    assert (row["proved"], row["error"] <= 1e-10) == (False, True)


@pytest.mark.parametrize("name", ["divergence-1d", "divergence-2d", "schrodinger-2d"])
def test_one_pass_is_proved_and_is_the_networks_own_answer(name):
    model = load(name)
    eta, f = model.sample(3)
    result = model.apply(eta, f)
    assert (result.method, result.proved) == ("learned", True)
    assert error(result.u, model.apply(eta, f, method="learned").u) < 1e-6


@pytest.mark.parametrize("name", SIX)
def test_the_network_answers_the_paper_family(name):
    model = load(name)
    assert {model.apply(*model.sample(seed)).method for seed in range(8)} == {"learned"}


@pytest.mark.parametrize("name", SIX + PAPER + SOLID)
def test_the_least_tolerance(name):
    model = load(name)
    eta, f = model.sample(1)
    result = model.apply(eta, f, tol=1e-10)
    assert error(result.u, model.problem.solve(eta, f, tol=1e-11)) <= 1e-10
    assert result.method == ("classical" if "1d" in name else "refined")


def is_refined(name, eta, f, **keys):
    """Whether the reply says so, and is changed by what the graph network computes."""
    model = greenop.load(name, cache=greenop.Cache(0))
    result, networks = model.apply(eta, f, **keys), model._networks
    silent = replace(networks.tuning, adjust=lambda features: np.ones((4, features.shape[1]), "f"))
    model._networks = replace(networks, tuning=silent)
    return result.method == "refined" and (result.u != model.apply(eta, f, **keys).u).any()


@pytest.mark.parametrize("name", ["divergence-2d", "schrodinger-2d", *SOLID])
def test_refined_means_that_the_graph_network_took_part(name):
    assert is_refined(name, *load(name).sample(1), tol=1e-6)
    assert not is_refined(name, *load(name).sample(1), tol=1e-6, method="classical")


@pytest.mark.parametrize("name", ["divergence-2d", "schrodinger-2d"])
@pytest.mark.parametrize(
    ("shape", "boundary"),
    [
        ((256, 256), "periodic"),
        ((61, 83), "periodic"),
        ((96, 40), "dirichlet"),
        ((50, 77), ("neumann", "dirichlet")),
    ],
)
def test_the_network_refines_the_wide_family(name, shape, boundary):
    model = load(name)
    eta, f = model.problem.sample(2, "wide", shape)
    result = model.apply(eta, f, tol=1e-6, boundary=boundary)
    assert result.iterations <= 20
    assert is_refined(name, eta, f, tol=1e-6, boundary=boundary)
    assert error(result.u, model.problem.solve(eta, f, boundary=boundary)) <= 1e-6


@pytest.mark.parametrize(("seed", "boundary"), [(267, "periodic"), (2, "neumann")])
def test_fields_of_small_islands_still_take_few_iterations(seed, boundary):
    model = load("divergence-2d")
    eta, f = model.problem.sample([7, seed], "wide", (256, 256))
    result = model.apply(eta, f, tol=1e-6, boundary=boundary)
    assert result.iterations <= 16
    assert error(result.u, model.problem.solve(eta, f, boundary=boundary)) <= 1e-6


@pytest.mark.parametrize(
    "name", ["divergence-1d", "schrodinger-1d", "divergence-2d", "schrodinger-2d"]
)
@pytest.mark.parametrize("boundary", ["periodic", "dirichlet", "neumann"])
def test_one_pass_is_sound_on_other_grids_and_walls(name, boundary):
    model = load(name)
    eta, f = model.problem.sample(3, shape=(480,) if name.endswith("1d") else (96, 128))
    u = model.apply(eta, f, method="learned", boundary=boundary).u
    assert error(u, model.problem.solve(eta, f, boundary=boundary)) < 2e-2


@pytest.mark.parametrize(
    ("name", "shape", "options", "covered"),
    [
        ("divergence-1d", (30,), {}, "multiples of 8"),
        ("divergence-1d", (32,), {"reaction": 1}, "no anisotropy, reaction"),
        ("rte-2d", (8, 8), {}, "from 32 to 128"),
        ("divergence-1d-paper", (320,), {"boundary": "neumann"}, "320 cells, periodic"),
    ],
)
def test_a_refusal_names_the_grids_covered(name, shape, options, covered):
    with pytest.raises(greenop.NotCovered, match=covered):
        load(name).apply(np.ones(shape), 1, method="learned", **options)


@pytest.mark.parametrize("name", ["divergence-1d", "divergence-2d", "rte-2d"])
def test_a_network_that_gives_nan_is_replaced(name, monkeypatch):
    model = load(name)
    eta, f = model.sample(4)
    monkeypatch.setattr(LearnedMap, "single", lambda self, f: np.full(f.shape, np.nan, np.float32))
    result = model.apply(eta, f)
    assert result.method == ("refined" if name == "divergence-2d" else "classical")
    assert error(result.u, model.problem.solve(eta, f, tol=1e-4)) < 1e-2
    with pytest.raises(greenop.NotCovered, match="no finite answer"):
        model.apply(eta, f, method="learned")


def test_a_tolerance_beyond_float64_is_an_error():
    with pytest.raises(greenop.ToleranceNotMet, match="best estimate"):
        load("rte-1d").apply(np.full(2000, 1e7), 1, tol=1e-10)


@pytest.mark.parametrize("name", SIX)
def test_a_zero_source_gives_zero(name):
    result = load(name).apply(load(name).sample()[0], 0)
    assert (result.u.any(), result.error_estimate) == (False, 0)


def test_a_removed_mean_is_reported():
    model, f = load("divergence-1d"), np.array([1.0, 0, 0, -1])
    assert model.apply(np.ones(4), f).warnings == []
    with pytest.warns(greenop.GreenopWarning, match="mean of f") as caught:
        said = [model.apply(np.ones(4), f + mean).warnings[0] for mean in (0.1, 0.2)]
    # The figure differs from call to call, so only the result has it: a loop warns once.
    assert said[0] == f"{caught[0].message} That was 18.2% of the sources."
    assert said[1] != said[0] and str(caught[1].message) == str(caught[0].message)
    assert caught[0].filename == __file__
    assert "u is zero" in model.apply(np.ones(4), 0.3).warnings[0]
    assert model.apply(np.ones(4), f + 0.1, boundary="dirichlet").warnings == []


@pytest.mark.filterwarnings("ignore::greenop.GreenopWarning")
def test_one_pass_reports_a_removed_mean_as_a_solve_does():
    model = load("divergence-2d")
    eta, f = model.sample()
    level = f - f.mean()
    for source in (level, f, 0.3, 0, 1e300 * (f + 1), [level, 0 * f, f + 1, f]):
        said = [model.apply(eta, source, method=x).warnings for x in ("learned", "classical")]
        assert said[0] == said[1]
    assert "mean of f" in said[0][0]


def test_learned_says_that_it_ignored_tol():
    result = load("rte-1d").apply(*load("rte-1d").sample(), method="learned", tol=1e-8)
    assert result.error_estimate is None
    assert "not enforced" in result.warnings[0]


@pytest.mark.parametrize(("eta", "f"), [(1e-200, 1e200), (1e200, 1e-200)])
def test_an_answer_outside_float64_is_refused(eta, f):
    with pytest.raises(greenop.InvalidValue, match="float64"):
        load("divergence-1d").apply(np.full(8, eta), f, boundary="dirichlet")


def test_work_stops_at_the_deadline():
    with pytest.raises(greenop.DeadlineExceeded):
        load("divergence-2d").apply(*load("divergence-2d").sample(), deadline=time.monotonic() - 1)


def test_the_cache_is_bounded_and_compares_values(monkeypatch):
    cache = greenop.Cache(2_000_000)
    model = greenop.load("divergence-2d", cache=cache)
    eta, f = model.sample()
    first = model.apply(eta, f).u
    assert np.array_equal(model.apply(eta, f).u, first)
    assert (cache.hits, cache.misses) == (1, 1)
    for seed in range(1, 8):
        model.apply(*model.sample(seed))
        assert 0 < cache.nbytes <= cache.max_bytes
    monkeypatch.setattr(cache, "key", lambda *_: "every eta collides")
    model.apply(eta, f)
    eta *= 2
    assert error(model.apply(eta, f).u, first / 2) < 1e-5


def test_a_time_step_reuses_the_set_up_however_large():
    model = greenop.load("divergence-2d", cache=greenop.Cache(1000, keep_last=True))
    eta, f = model.sample()
    for wall in range(3):
        model.apply(eta, f + wall, reaction=np.full(eta.shape, 50.0), boundary={"left": wall})
    assert (model.cache.hits, model.cache.misses) == (2, 1)
    model.apply(eta, f, reaction=np.full(eta.shape, 51.0), boundary={"left": 0})
    assert model.cache.misses == 2


def test_a_long_solve_reports_progress_and_stops_between_iterations():
    model, shares = load("divergence-3d"), []
    model.apply(*model.sample(), tol=1e-9, progress=shares.append)
    assert len(shares) > 3
    assert shares == sorted(shares)
    assert shares[-1] == 1
    deadline = time.monotonic() + 0.5
    with pytest.raises(greenop.DeadlineExceeded):
        model.apply(
            *model.sample(), tol=1e-9, deadline=deadline, progress=lambda _: time.sleep(0.5)
        )


def test_an_operators_estimate_is_never_measured_against_its_own_pass():
    model = load("schrodinger-1d")
    assert all(model.operator(model.sample(seed)[0]).error_estimate > 0 for seed in range(30))


@pytest.mark.parametrize("name", ["divergence-3d", "divergence-2d", "rte-1d", "rte-1d-paper"])
def test_models_operators_and_results_can_be_pickled(name):
    model = load(name)
    eta, f = model.sample()
    operator, result = model.operator(eta), model.apply(eta, f)
    twin, same, copy = pickle.loads(pickle.dumps((model, operator, result)))
    assert np.array_equal(twin.apply(eta, f).u, copy.u)
    assert np.array_equal(same @ f, operator @ f)
    assert same.error_estimate == operator.error_estimate


def is_doubted(result):
    return any("far off" in text for text in result.warnings)


def test_one_pass_warns_outside_its_range_and_where_flows_do_not_balance():
    model, eta = load("divergence-2d"), np.ones((80, 160))
    keys = {"method": "learned", "boundary": {"left": 1, "right": 0}, "outputs": ["flows"]}
    assert not is_doubted(model.apply(*model.sample(), method="learned"))
    assert not is_doubted(model.apply(eta[:79], 1, **keys | {"boundary": "dirichlet"}))
    eta[:55, 50:56] = eta[25:, 104:110] = 0.001
    assert is_doubted(model.apply(eta, np.eye(80, 160), method="learned"))
    assert "do not balance" in model.apply(eta, 0, **keys).warnings[-1]
    assert is_doubted(load("rte-1d").apply(np.full(300, 3000), 1, method="learned"))


@pytest.mark.parametrize("reaction", [1e-3, 1e30])
def test_one_pass_of_a_very_short_time_step_is_right_or_says_that_it_is_not(reaction):
    f = np.random.default_rng(0).random((16, 16, 16))
    keys = {"method": "learned", "reaction": reaction, "extent": 100}
    result = load("divergence-3d").apply(np.full(f.shape, 1e-18), f, **keys)
    assert is_doubted(result) == (error(result.u, f / reaction) > 0.03)
