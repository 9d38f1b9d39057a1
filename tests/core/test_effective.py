import numpy as np
import pytest

import greenop
from benchmarks.reference import Reference
from greenop.problems import MEDIA, random_medium
from support import load


def effective(eta, **keys):
    return load(f"divergence-{np.ndim(eta)}d").effective(eta, **keys)


@pytest.mark.parametrize("method", ["auto", "classical", "learned"])
@pytest.mark.parametrize("seed", range(12))
def test_the_bounds_hold_the_exact_conductivity(seed, method):
    rng, shape = np.random.default_rng(seed), [(60, 45), (12, 15, 14)][seed % 2]
    eta, widths = random_medium(rng, MEDIA[seed // 2], shape), [rng.uniform(1, 2, n) for n in shape]
    keys = {"widths": widths, "anisotropy": rng.uniform(0.2, 5, len(shape))}
    result = effective(eta, axes=[1], method=method, **keys)
    reference = Reference("divergence", eta, boundary={"1-": 1, "1+": 0}, **keys)
    flow = reference.flows(0, reference.solve(0))[0]["1-"]
    exact = flow * widths[1].sum() ** 2 / np.prod([w.sum() for w in widths])
    assert result.lower[0] - 1e-12 <= exact <= result.upper[0] + 1e-12
    assert result.proved == (method != "learned")
    assert method == "learned" or result.upper[0] <= 1.01 * result.lower[0]


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_an_image_keeps_its_type_and_need_not_keep_its_links(periodic, dtype, monkeypatch):
    eta = np.random.default_rng(0).choice([0, 1, 200], (23, 20, 19))
    whole = effective(eta, periodic=periodic, tol=1e-8)
    monkeypatch.setattr("greenop.problems._elliptic.conduction.MOST_STORED", 0)
    monkeypatch.setattr("greenop.solvers.elliptic.streamed._SLAB_CELLS", 1000)
    model = greenop.load("divergence-3d")
    streamed = model.effective(eta.astype(dtype), periodic=periodic, tol=1e-8)
    assert streamed.tortuosity == pytest.approx(whole.tortuosity, rel=2e-8)
    for medium, _ in model.cache._entries.values():
        assert medium.eta.dtype == dtype
        assert "links" not in vars(medium.conduction.graph)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [(9,), (1, 4), (2, 2), (70, 50), (20, 30, 10)])
def test_open_space_has_a_tortuosity_of_one(shape, periodic):
    result = effective(np.ones(shape, bool), periodic=periodic)
    assert result.tortuosity == pytest.approx([1] * len(shape), rel=1e-2)
    assert (result.tensor is not None) == periodic


@pytest.mark.parametrize("periodic", [False, True])
def test_with_no_path_the_conductivity_is_zero(periodic):
    eta = np.ones((20, 20, 20), np.uint8)
    eta[:, 7] = 0
    result = effective(eta, periodic=periodic)
    assert result.conductivity == pytest.approx([0.95, 0, 0.95], rel=1e-2)
    assert (result.lower[1], result.upper[1], result.tortuosity[1]) == (0, 0, None)
    assert effective(0 * eta, periodic=periodic).conductivity == [0, 0, 0]


def test_a_square_inclusion_tends_to_obnosovs_value():
    values = []
    for n in (64, 128, 256):
        eta = np.pad(np.full((n // 2, n // 2), 11.0), n // 4, constant_values=1)
        values.append(effective(eta, periodic=True, axes=[0], tol=1e-8).conductivity[0])
    first, second = np.diff(values)
    # The corners set the rate, so Aitken's rule finds the limit.
    assert values[2] + second**2 / (first - second) == pytest.approx(np.sqrt(34 / 14), abs=2e-5)


def test_diagonal_stripes_conduct_along_the_diagonal_only():
    i, j = np.indices((48, 48))
    tensor = np.array(effective((i - j) % 16 < 8, periodic=True, tol=1e-6).tensor)
    assert tensor == pytest.approx(np.full((2, 2), tensor[0, 0]), rel=1e-5)
    assert 0.2 < tensor[0, 0] < 0.25


def test_a_periodic_medium_does_not_depend_on_where_its_cell_starts():
    eta = random_medium(np.random.default_rng(1), "pores", (16, 14, 15))
    first, second = (effective(np.roll(eta, k, (0, 1, 2)), periodic=True, tol=1e-6) for k in (0, 5))
    assert np.array(first.tensor) == pytest.approx(
        np.array(second.tensor), abs=1e-5 * max(first.upper)
    )


def test_the_tolerance_is_about_the_discrete_equations():
    i, j = np.indices((80, 80)) // 40
    board = effective(np.where(i == j, 100, 1), periodic=True, tol=1e-6)
    assert board.lower[0] < 6 < 10  # the continuous answer is 10
    assert board.conductivity[0] == pytest.approx(5.65, abs=0.01)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"axes": [0, 2]}, r"axes\[1\] is 2"),
        ({"axes": []}, "empty"),
        ({"periodic": "no"}, "true or false"),
        ({"boundary": "dirichlet"}, "takes no 'boundary'"),
    ],
)
def test_bad_keys_are_named(keys, words):
    with pytest.raises(greenop.InvalidValue, match=words):
        effective(np.ones((3, 3)), **keys)


def test_other_equations_have_none():
    with pytest.raises(greenop.NotCovered, match="divergence-2d"):
        load("schrodinger-2d").effective(np.ones((3, 3)))
