import numpy as np
import pytest
from scipy.integrate import dblquad
from scipy.special import expn

from greenop import get_problem
from greenop.problems._transport.chords import chord_depths, chord_depths_adjoint
from greenop.problems._transport.lattice import cell_weights, self_interaction
from support import error

slab, plane = get_problem("rte-1d"), get_problem("rte-2d")


def test_slab_known_values():
    u = slab.solve(np.ones(300), np.ones(300))
    assert (u[0], u[150], u.mean()) == pytest.approx((1.07952, 1.80821, 1.59538), abs=1e-5)


@pytest.mark.parametrize("thickness", [0.05, 1, 30])
def test_slab_equals_the_second_difference_of_e3(thickness):
    rng, h = np.random.default_rng(0), 1 / 12
    eta, f = rng.uniform(0.3, 3, 12) * thickness / h, rng.random(12)
    edges = np.append(0, np.cumsum(eta * h))
    apart = np.abs(edges[:, None] - edges)
    kernel = -np.diff(np.diff(expn(3, apart) + apart, axis=0), axis=1) / (
        2 * h * np.outer(eta, eta)
    )
    # The plain formula cancels to about 1e-10 here.
    assert error(slab.solve(eta, f), np.linalg.solve(np.eye(12) - kernel * eta, kernel @ f)) < 1e-8


def test_the_slabs_entries_keep_their_digits_behind_opaque_cells():
    depth = np.array([1.0, 26, 3, 80, 300, 2])
    edges = np.append(0, depth.cumsum())
    row = np.diff(expn(3, edges[2:]) - expn(3, edges[2:] - 1)) / (2 * depth[2:])
    np.testing.assert_allclose(slab.kernel(depth).between[0, 2:], row, rtol=2e-13)


def test_slab_takes_the_limit_of_thin_and_clear_cells():
    eta, f = np.ones(40), np.ones(40)
    f[10:20] = 0
    eta[10:20] = 1e-14
    thin = slab.solve(eta, f)
    eta[10:20] = 0
    assert error(slab.solve(eta, f), thin) < 1e-12


def test_slab_converges_as_cells_shrink():
    means = [slab.solve(np.full(n, 5.0), np.ones(n)).mean() for n in (100, 200, 400)]
    # Second order, less a logarithm from the kernel's singularity.
    assert 3.3 < (means[1] - means[0]) / (means[2] - means[1]) < 4.1


def test_plane_diagonal_known_values():
    g, leak = self_interaction(np.array([0, 0.1, 0.5, 1, 2]))
    assert g == pytest.approx([0.56110, 0.55864, 0.52117, 0.46674, 0.36830], abs=1e-5)
    assert leak == pytest.approx(1 - g * [0, 0.1, 0.5, 1, 2], rel=1e-14)


@pytest.mark.parametrize("t", [0.2, 1.4, 1.6, 40])
def test_plane_diagonal_equals_the_lattice_sum(t):
    offsets = np.abs(np.arange(-170, 171))
    weights = cell_weights(171, 171)[offsets][:, offsets]
    total = np.sum(weights * np.exp(-t * np.hypot(offsets[:, None], offsets)))
    assert self_interaction(np.array([t], dtype=float))[1][0] == pytest.approx(
        t * total, rel=3e-14, abs=0
    )


@pytest.mark.parametrize("offset", [(0, 1), (1, 1), (3, 13)])
def test_plane_weights_are_cell_integrals(offset):
    i, j = offset
    exact = dblquad(
        lambda x, y: 1 / np.hypot(x, y), i - 0.5, i + 0.5, j - 0.5, j + 0.5, epsabs=1e-13
    )[0]
    assert cell_weights(4, 14)[offset] == pytest.approx(exact / (2 * np.pi), rel=1e-12)


@pytest.mark.parametrize(("eta", "mean"), [(1, 0.54199), (5, 0.82057), (20, 1.87568)])
def test_plane_known_values(eta, mean):
    u = plane.solve(np.full((70, 70), eta), np.ones((70, 70)), tol=1e-6)
    assert u.mean() == pytest.approx(mean, abs=1e-5)


@pytest.mark.parametrize("shape", [(5, 7), (6, 2), (1, 4)])
def test_chord_depths_equal_a_walk_along_each_chord(shape):
    rng = np.random.default_rng(0)
    eta, centres = rng.random(shape), np.argwhere(np.ones(shape)) + 0.5
    depths = chord_depths(eta)
    for a, b in np.ndindex(depths.shape):
        start, step = centres[a], centres[b] - centres[a]
        cuts = [(k + 0.5) / n for n in np.abs(step).astype(int) for k in range(n)]
        ends = np.unique([0, 1, *cuts])
        cells = (start + np.outer(ends[:-1] + np.diff(ends) / 2, step)).astype(int)
        assert depths[a, b] == pytest.approx(
            eta[*cells.T] @ np.diff(ends) * np.hypot(*step), abs=1e-13
        )
    weights = rng.random(depths.shape)
    assert np.sum(chord_depths_adjoint(weights, shape) * eta) == pytest.approx(
        np.sum(weights * depths)
    )


@pytest.mark.parametrize("shape", [(37,), (1,), (5, 7), (40, 19), (1, 20), (18, 1), (1, 1)])
def test_every_form_of_a_kernel_equals_its_dense_matrix(shape):
    rng, problem = np.random.default_rng(0), (slab, plane)[len(shape) - 1]
    depth, (x, y) = rng.random(shape) ** 4, rng.standard_normal((2, 3, np.prod(shape)))
    kernel, dense = problem.kernel(depth), problem.kernel(depth)
    assert kernel.gather(x) == pytest.approx(x @ dense.between, abs=1e-13)
    assert kernel.attenuation(x, y) == pytest.approx(dense.attenuation(x, y), abs=1e-12)
    assert not kernel.is_dense
    if problem is plane:
        rows = kernel.rows(np.arange(depth.size))  # in float32
        np.testing.assert_allclose(rows, dense.between + np.diag(dense.diagonal), rtol=2e-5)


@pytest.mark.parametrize(("name", "shape"), [("rte-1d", (40,)), ("rte-2d", (12, 12))])
def test_absorption_is_scattering_whose_light_is_taken_away(name, shape):
    problem = get_problem(name)
    (eta, f), absorption = problem.sample(0, shape=shape), problem.sample(1, shape=shape)[0]
    u = problem.solve(eta, f, absorption=absorption)
    assert problem.solve(eta + absorption, f - absorption * u) == pytest.approx(u, rel=1e-8)
