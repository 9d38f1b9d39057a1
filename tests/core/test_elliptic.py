import numpy as np
import pytest

from greenop import get_problem
from greenop.problems import _direct
from greenop.problems._fields import fourier_interpolate, wide_field
from support import error


def test_known_value_between_dirichlet_walls():
    ones = np.ones((128, 128))
    u = get_problem("divergence-2d").solve(ones, ones, boundary="dirichlet")
    assert u.max() == pytest.approx(0.0736678, abs=1e-7)


WAVES = {"periodic": (2 * np.pi, 0), "dirichlet": (np.pi, 0), "neumann": (np.pi, np.pi / 2)}


@pytest.mark.parametrize("form", ["schrodinger", "divergence"])
@pytest.mark.parametrize(
    "boundary",
    [["periodic"], ["dirichlet"], ["neumann"], ["dirichlet", "neumann"], ["periodic", "neumann"]],
)
def test_second_order_on_oblong_cells(form, boundary):
    extent, errors = (3.0, 0.5)[: len(boundary)], []
    for n in (24, 48):
        x = np.meshgrid(*[(np.arange(n) + 0.5) / n] * len(boundary), indexing="ij")
        phases = [WAVES[word][0] * t + WAVES[word][1] for word, t in zip(boundary, x, strict=True)]
        rates = [WAVES[word][0] / length for word, length in zip(boundary, extent, strict=True)]
        u, eta = np.prod(np.sin(phases), axis=0), 2 + np.cos(2 * np.pi * x[0])
        curvature = np.sum(np.square(rates)) * u
        if form == "schrodinger":
            f = curvature + eta * u
        else:
            eta_slope = -2 * np.pi / extent[0] * np.sin(2 * np.pi * x[0])
            f = eta * curvature - eta_slope * rates[0] * u / np.tan(phases[0])
        problem = get_problem(f"{form}-{len(boundary)}d")
        errors.append(error(problem.solve(eta, f, extent=extent, boundary=boundary), u))
    # Halving h quarters the error, up to higher-order terms.
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.03)


def test_layers_in_series_are_exact_at_a_contrast_of_1e12():
    eta, f = np.repeat([1e-6, 1e6, 1.0, 1e-6], 2500), np.zeros(10_000)
    f[0], f[-1] = 1, -1
    u = get_problem("divergence-1d").solve(eta, f, extent=10_000, boundary="neumann", tol=1e-10)
    assert u[0] - u[-1] == pytest.approx(np.sum(1 / eta) - 1e6, rel=1e-10)


@pytest.mark.parametrize("shape", [(50,), (40, 40)])
def test_a_vanishing_potential_is_not_lost_in_the_diagonal(shape):
    u = get_problem(f"schrodinger-{len(shape)}d").solve(np.full(shape, 1e-15), np.ones(shape))
    assert u == pytest.approx(np.full(shape, 1e15), rel=1e-9)


def test_superlu_is_not_trusted_when_rounding_hides_a_mode():
    problem, eta = get_problem("divergence-2d"), np.full((30, 30), 1e-10)
    eta[5:10, 5:10] = eta[20:25, 20:25] = 1e10
    system = problem.system(eta, problem.grid(eta.shape, boundary="dirichlet"))
    assert [type(f) for f in _direct.factorisations(system.stencil)] == [_direct.BandedFactors]


def test_fourier_interpolation_passes_through_its_knots():
    knots = np.random.default_rng(0).standard_normal((10, 10))
    assert fourier_interpolate(knots, (80, 80))[::8, ::8] == pytest.approx(knots)


def test_a_third_of_the_wide_family_has_two_phases():
    fields = [wide_field(np.random.default_rng(seed), (32, 32)) for seed in range(300)]
    phases = [field for field in fields if len(np.unique(field)) <= 2]
    assert 80 <= len(phases) <= 120
    assert max(field.max() / field.min() for field in phases) <= 100
