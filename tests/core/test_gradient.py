import numpy as np
import pytest

import greenop
from support import SIX, error, load

CASES = [
    ("divergence-1d", (9,), {}),
    ("divergence-1d", (9,), {"boundary": "dirichlet", "extent": 2000}),
    ("divergence-2d", (4, 5), {"boundary": ("neumann", "periodic")}),
    ("divergence-2d", (4, 5), {"boundary": ("dirichlet", "neumann"), "extent": (3, 0.4)}),
    ("divergence-2d", (1, 2), {"boundary": ("dirichlet", "periodic")}),
    ("schrodinger-1d", (9,), {"boundary": "neumann"}),
    ("schrodinger-2d", (4, 5), {"boundary": "dirichlet", "extent": (3, 2)}),
    ("rte-1d", (9,), {}),
    ("rte-1d", (9,), {"extent": 100}),
    ("rte-2d", (4, 5), {}),
    ("rte-2d", (5, 3), {"extent": 9}),
]


@pytest.mark.parametrize(("name", "shape", "options"), CASES)
def test_against_finite_differences(name, shape, options):
    rng, model = np.random.default_rng(0), load(name)
    eta = rng.uniform(0.5, 1.5, shape)
    f, weights = rng.standard_normal((2, 2, *shape))
    f[1] *= 30
    result = model.gradient(eta, f, weights, tol=1e-9, **options)

    def differences(x, objective):
        steps = 1e-5 * np.eye(x.size).reshape(-1, *x.shape)
        return np.array([objective(x + step) - objective(x - step) for step in steps]) / 2e-5

    def total(eta, f):
        return np.sum(weights * model.problem.solve(eta, f, **options))

    # Central differences are good to about 1e-9 at this step.
    assert error(result.eta_gradient, differences(eta, lambda x: total(x, f))) < 1e-7
    assert error(result.f_gradient, differences(f, lambda x: total(eta, x))) < 1e-7


@pytest.mark.parametrize("name", SIX)
def test_every_result_meets_tol(name):
    model = load(name)
    (eta, f), weights = model.sample(0), model.sample(1)[1]
    exact = model.gradient(eta, f, weights, method="classical", tol=1e-7)
    for tol in (1e-2, 1e-5)[: 1 if name == "rte-2d" else 2]:
        result = model.gradient(eta, f, weights, tol=tol)
        for key in ("u", "eta_gradient", "f_gradient"):
            assert error(getattr(result, key), getattr(exact, key)) <= tol
        assert result.error_estimate <= tol


@pytest.mark.parametrize("seed", range(12))
def test_rough_fields_in_odd_units_meet_tol(seed):
    name, boundary = (
        ("divergence-2d", "schrodinger-2d")[seed % 2],
        ("dirichlet", "neumann", "periodic")[seed % 3],
    )
    model, rng = load(name), np.random.default_rng(seed)
    eta = 1e-6 * model.problem.draw_eta(rng, "wide", (40, 45))
    f, weights = (
        1e12 * model.problem.draw_source(rng, kind, eta.shape) for kind in ("bump", "point")
    )
    options = {"boundary": boundary, "extent": 1e3}
    exact = model.gradient(eta, f, weights, method="classical", tol=1e-9, **options)
    assert (
        error(model.gradient(eta, f, weights, tol=1e-2, **options).eta_gradient, exact.eta_gradient)
        <= 1e-2
    )


def test_learned_is_unchecked():
    model = load("schrodinger-2d")
    eta, f = model.sample()
    result, exact = (model.gradient(eta, 1e3 * f, f, method=m) for m in ("learned", "classical"))
    assert (result.method, result.error_estimate) == ("learned", None)
    assert error(result.eta_gradient, exact.eta_gradient) < 1e-2
    assert error(result.u, exact.u) < 1e-2


def test_an_infinite_derivative_is_refused():
    with pytest.raises(greenop.InvalidValue, match=r"eta\[0\]\[0\].*infinite"):
        load("rte-2d").gradient(np.zeros((3, 3)), 1, 1)
    with pytest.raises(greenop.InvalidValue, match=r"weights\[1\].*clear"):
        load("rte-1d").gradient([1, 0, 1], [1, 0, 1], 1)
