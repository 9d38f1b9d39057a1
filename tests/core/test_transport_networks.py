"""One pass of the transport networks: with absorption, on other grids, and in their old forms."""

from pathlib import Path

import numpy as np
import pytest
from scipy.special import exp1

import greenop
from greenop.runtime._adapted.coarse_transport import exponential_integral
from greenop.runtime._adapted.depths import smooth_depths, smooth_depths_adjoint
from greenop_client import Operator, load_operator
from greenop_training import Dataset, export, family_errors
from support import error, load

FORMATS = Path(__file__).parent.parent / "formats"


@pytest.mark.parametrize(
    ("name", "shape"), [("rte-1d", (300,)), ("rte-2d", (43, 50)), ("rte-2d", (94, 33))]
)
def test_one_pass_with_absorption_on_grids_that_training_never_saw(name, shape):
    assert family_errors(load(name), "absorbing", 3, 99, shape)["paper"]["mean"] < 3e-3


@pytest.mark.parametrize("shape", [(31, 40), (129, 32)])
def test_the_plane_refuses_one_pass_outside_its_sides(shape):
    with pytest.raises(greenop.NotCovered, match="from 32 to 128"):
        load("rte-2d").apply(*load("rte-2d").problem.sample(shape=shape), method="learned")


def test_the_client_applies_the_planes_operator_which_is_symmetric():
    model = load("rte-2d")
    eta, f = model.problem.sample(1, shape=(32, 37))
    green = model.operator(eta, absorption=0.5 * eta[::-1])
    offline, g = Operator(green.compressed()), np.cos(np.arange(f.size)).reshape(f.shape)
    assert green.compressed()["version"] == 2
    assert error(offline @ g, green @ g) < 1e-5
    assert np.vdot(f, offline @ g) == pytest.approx(np.vdot(g, offline @ f), rel=1e-6)


def test_smooth_depths_and_their_adjoint():
    def peak(z):  # narrower than the cells' centres could resolve
        return np.exp(-(np.abs(z - 4.3 - 6.6j) ** 2) / 0.8)

    i, j = np.indices((9, 13))
    corners = np.array([-1 - 1j, -1 + 1j, 1 - 1j, 1 + 1j])[:, None, None] / 4
    field, centres = peak(i + 1j * j + corners).astype(np.float32), (i + 1j * j).ravel()
    chords, places = centres[:, None] - centres, (np.arange(100)[:, None, None] + 0.5) / 100
    depths = smooth_depths(field)
    assert error(depths, peak(centres + places * chords).mean(axis=0) * np.abs(chords)) < 0.02
    weights = np.random.default_rng(0).standard_normal(depths.shape, np.float32)
    product = np.vdot(smooth_depths_adjoint(weights, field.shape), field)
    assert product == pytest.approx(np.vdot(weights.astype(float), depths), rel=1e-4)


def test_the_table_of_the_exponential_integral():
    x = np.geomspace(1e-6, 100, 999)
    assert np.abs(exponential_integral(x) - exp1(x)).max() < 2e-8


def test_a_plane_network_of_the_first_release(tmp_path):
    expected = np.load(FORMATS / "v1/plane/expected.npz")
    for folder in (FORMATS / "v1/plane", export(FORMATS / "v1/plane", tmp_path)):
        model, eta, f = greenop.load(folder), expected["eta"], expected["f"]
        assert error(model.apply(eta, f, method="learned").u, expected["u"]) < 1e-5
    with pytest.raises(greenop.NotCovered, match="not trained with absorption"):
        model.apply(eta, f, absorption=1.0, method="learned")
    exact = model.problem.solve(eta, f, absorption=1.0)
    assert error(model.apply(eta, f, absorption=1.0, tol=1e-6).u, exact) < 1e-6


def test_a_stored_plane_network_with_moments(tmp_path):
    expected = np.load(FORMATS / "v1/moments/expected.npz")
    eta, f, absorption = (expected[name] for name in ("eta", "f", "absorption"))
    for folder in (FORMATS / "v1/moments", export(FORMATS / "v1/moments", tmp_path)):
        u = greenop.load(folder).apply(eta, f, absorption=absorption, method="learned").u
        assert error(u, expected["u"]) < 1e-5


def test_a_data_set_and_an_operator_of_version_2():
    with Dataset(FORMATS / "v2/absorbing.h5") as data:
        (eta, f, u), absorption = data[0], data.absorption(0)
    assert error(greenop.get_problem("rte-2d").solve(eta, f, absorption=absorption), u) < 1e-4
    green = load_operator(FORMATS / "v2/operator-plane.npz")
    assert error(green @ f, np.load(FORMATS / "v2/operator-plane-u.npy")) < 1e-5
