import pickle

import h5py
import numpy as np
import pytest
from scipy import io

import greenop
from greenop.problems import paper_field
from greenop_client import Operator
from greenop_training import Dataset, generate, train
from greenop_training._survey import recipe_for
from support import error


def advection_data(count, seed, cells=256, sources=8):
    """Triples of ``-(eta u')' + 20 u' + 10 u = f`` on a ring, by central differences."""
    rng, identity = np.random.default_rng(seed), np.eye(cells)
    shift = np.roll(identity, 1, axis=1)
    step, drift = cells * (shift - identity), 10 * cells * (shift - shift.T) + 10 * identity
    eta = np.stack([paper_field(rng, (cells,)) / 5 + 0.5 for _ in range(count)])
    faces = 2 / (1 / eta + 1 / np.roll(eta, -1, axis=1))
    f = rng.standard_normal((count, sources, cells))
    u = [np.linalg.solve(step.T * c @ step + drift, b.T).T for c, b in zip(faces, f, strict=True)]
    return {"eta": eta, "f": f, "u": np.stack(u)}


@pytest.fixture(scope="module")
def triples():
    arrays = advection_data(60, seed=0, cells=50, sources=4)
    return {"eta": 1e-15 * arrays["eta"], "f": 1e9 * arrays["f"], "u": 1e21 * arrays["u"]}


@pytest.fixture(scope="module")
def model(triples, tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    np.savez(folder / "data.npz", **triples)
    return greenop.load(train("drift", folder, data=folder / "data.npz", steps=250, progress=False))


def test_it_learns_a_non_symmetric_operator_in_any_units(model, triples):
    assert np.all(model.manifest.architecture.periodic)
    assert model.info()["errors"]["held_out"]["mean"] < 0.1
    result = model.apply(triples["eta"][0], triples["f"][0])
    assert (result.method, result.error_estimate, result.warnings) == ("learned", None, [])
    assert error(result.u, triples["u"][0]) < 0.1
    eta, f = model.sample()
    green = Operator(model.operator(eta).compressed())
    assert error(green @ f, model.apply(eta, f).u) < 1e-4
    assert error(green.to_dense(), model.dense(eta)) < 1e-4


def test_it_promises_nothing_that_it_cannot_check(model):
    eta, f = model.sample()
    assert "unlike the training data" in model.apply(100 * eta, f).warnings[0]
    for options in ({"tol": 0.1}, {"method": "classical"}, {"extent": 2}, {"boundary": "periodic"}):
        with pytest.raises(greenop.NotCovered, match="no equation"):
            model.apply(eta, f, **options)
    with pytest.raises(greenop.NotCovered, match="50 cells"):
        model.apply(eta[:32], f[:32])


def test_its_gradient_is_that_of_its_answers(model):
    eta, f = model.sample()
    weights, step = np.cos(np.arange(50)), 0.01 * eta * np.sin(np.arange(50) / 8)
    result = model.gradient(eta, f, weights)
    above, below = (weights @ model.apply(eta + x, f).u for x in (step, -step))
    assert result.eta_gradient @ step == pytest.approx((above - below) / 2, rel=0.01)
    assert result.f_gradient @ f == pytest.approx(weights @ result.u, rel=1e-4)


def test_it_and_its_operator_can_be_pickled(model):
    eta, f = model.sample()
    u = next(pickle.loads(pickle.dumps(model)).map([(eta, f)], progress=False)).u
    assert error(pickle.loads(pickle.dumps(model.operator(eta))) @ f, u) < 1e-6


@pytest.mark.parametrize("walled", [0, 12])
def test_the_survey_finds_symmetry_and_walls(walled, tmp_path):
    path = generate(
        "schrodinger-2d",
        12,
        tmp_path / "d.h5",
        shape=(21, 30),
        walled=walled,
        workers=1,
        progress=False,
    )
    with Dataset(path) as data:
        architecture = recipe_for(data, range(12), None).architecture
    assert (architecture.symmetric, architecture.periodic) == (True, not walled)


@pytest.mark.parametrize("boundary", ["periodic", "open"])
def test_one_source_on_an_odd_grid_trains_with_a_warning(tmp_path, capsys, boundary):
    problem, ones = greenop.get_problem("divergence-2d"), np.ones((6, 13, 9))
    eta = np.stack([problem.sample(seed, shape=(13, 9))[0] for seed in range(6)])
    u = [problem.solve(field, ones[0], boundary="dirichlet") for field in eta]
    io.savemat(tmp_path / "darcy.mat", {"eta": eta, "f": ones, "u": np.stack(u)})
    model = greenop.load(
        train("darcy", tmp_path, data=tmp_path / "darcy.mat", steps=3, boundary=boundary)
    )
    assert "that source only" in capsys.readouterr().err
    eta, _ = model.sample()
    assert not any("single source" in text for text in model.apply(eta, 3).warnings)
    assert "single source" in model.apply(eta, eta).warnings[-1]
    assert error(Operator(model.operator(eta).compressed()) @ eta, model.apply(eta, eta).u) < 1e-4


def test_matlab_73_axes_are_not_transposed(triples, tmp_path):
    with h5py.File(tmp_path / "d.mat", "w", userblock_size=512) as file:
        for name, array in triples.items():
            file.create_dataset(name, data=array.T).attrs["MATLAB_class"] = np.bytes_("double")
    for memory in (0, 1 << 30):
        with Dataset(tmp_path / "d.mat", memory) as data:
            assert np.array_equal(data[3][2], triples["u"][3])


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (
            lambda d: d | {"u": np.where(np.arange(50) == 7, np.nan, d["u"])},
            r"nan at u\[0\]\[0\]\[7\]",
        ),
        (lambda d: d | {"u": d["u"][:, :2]}, "must be the same"),
        (lambda d: d | {"eta": d["eta"][:, :40]}, r"must be \(60, m, 40\)"),
        (lambda d: d | {"eta": d["eta"][0]}, "must be \\(n, cells\\)"),
        (lambda d: {"eta": d["eta"], "f": d["f"], "y": d["u"]}, "has no u"),
        (lambda d: d | {"u": 0 * d["u"]}, "nothing to learn"),
        (lambda d: d | {"u": np.array([{}])}, "allow_pickle"),
        (lambda d: {key: value[:1] for key, value in d.items()}, "one eta"),
    ],
)
def test_bad_data_is_refused_before_training(triples, tmp_path, spoil, words):
    np.savez(tmp_path / "bad.npz", **spoil(triples))
    with pytest.raises(greenop.InvalidValue, match=words):
        train("bad", tmp_path, data=tmp_path / "bad.npz")
    assert not (tmp_path / "bad").exists()
