"""Problems that are easy for the solver, and the few iterations that they may take."""

import numpy as np
import pytest

import greenop
from benchmarks.reference import Reference
from greenop.problems import gaussian_field


def patches(shape):
    """Sand and shale, in square metres over pascal seconds."""
    return np.where(gaussian_field(np.random.default_rng(0), shape, 3, 3) > 0, 1e-10, 1e-17)


@pytest.mark.parametrize("tol", [1e-2, 1e-8])
@pytest.mark.parametrize(
    ("shape", "reaction", "keys"),
    [
        ((48, 48, 48), 1e-9, {}),
        ((48, 48, 48), 1e-13, {"boundary": "neumann"}),
        ((200, 200), 1e-3, {}),
        ((200, 200), 1e-12, {"boundary": "periodic"}),
        ((200, 200), 1e-9, {"fixed": {"where": np.eye(200), "value": 1e7}}),
    ],
)
def test_a_short_time_step_takes_few_iterations(shape, reaction, keys, tol):
    eta, keys = patches(shape), {"boundary": {"0-": 2.1e7}} | keys
    before = 2e7 + 1e5 * np.random.default_rng(1).random(shape) * (reaction != 1e-9)
    result = greenop.solve(eta, reaction * before, reaction=reaction, extent=2400, tol=tol, **keys)
    assert result.proved
    assert result.iterations <= 15


@pytest.mark.parametrize("reaction", [1e-3, 1e30])
def test_a_reaction_may_outweigh_the_links_by_more_than_float64_can_show(reaction):
    eta, f = np.full((16,) * 3, 1e-18), np.random.default_rng(0).random((16,) * 3)
    keys = {"reaction": reaction, "extent": 100, "boundary": "periodic"}
    assert greenop.solve(eta, f, tol=1e-8, **keys).iterations <= 6
    one_pass = greenop.solve(eta, f, method="learned", **keys).u
    assert np.linalg.norm(one_pass * reaction - f) < 1e-2 * np.linalg.norm(f)


@pytest.mark.parametrize(
    ("shape", "share", "contrast"),
    [
        ((540, 540), 0.4, 1e8),
        ((200, 200), 0.6, 1e8),
        ((200, 200), 0.4, 1e14),
        ((40,) * 3, 0.25, 1e8),
    ],
)
def test_speckle_takes_few_iterations_whatever_its_contrast(shape, share, contrast):
    eta = np.where(np.random.default_rng(0).random(shape) < share, contrast, 1.0)
    assert greenop.solve(eta, boundary={"0-": 1, "0+": 0}, tol=1e-6).iterations <= 60


def test_speckle_is_within_its_bound():
    eta = np.where(np.random.default_rng(0).random((90, 90)) < 0.4, 1e8, 1.0)
    result = greenop.solve(eta, 1, boundary="dirichlet", tol=1e-6)
    reference = Reference("divergence-2d", eta, boundary="dirichlet")
    exact = reference.solve(np.ones(eta.shape))
    assert result.iterations > 0
    miss = np.linalg.norm(result.u - exact.high)
    assert miss <= result.error_estimate * reference.variation(exact)
