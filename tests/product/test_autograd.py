import numpy as np
import pytest
import torch
from torch import func
from torch.autograd import functional

import greenop
from support import ROOT, load

HOLES = np.array([[1, 1, 1, 1], [1, 0, 1, 1], [1, 1, 1, 1.0]])


def field(*shape):
    values = np.random.default_rng(len(shape)).uniform(0.5, 2, shape)
    return torch.tensor(values, requires_grad=True)


@pytest.mark.parametrize(
    ("name", "inputs", "keys"),
    [
        (
            "divergence-2d",
            {"eta": field(3, 4), "f": field(2, 3, 4), "reaction": field(3, 4)},
            {"boundary": {"left": torch.arange(3.0)}, "widths": [[1, 2, 3], 1]},
        ),
        ("divergence-2d", {"f": field(), "reaction": field()}, {"eta": HOLES}),
        ("divergence-2d", {"f": field()}, {"eta": HOLES, "boundary": "dirichlet"}),
        (
            "divergence-3d",
            {"eta": field(2, 2, 3)},
            {
                "f": 1,
                "anisotropy": [2, field(2, 2, 3).detach(), 1],
                "fixed": {"where": torch.arange(12).reshape(2, 2, 3) == 4, "value": 2},
                "boundary": {
                    "0": "periodic",
                    "1-": {"value": 1, "transfer": [[0, 1, 2], [3, 4, 5]]},
                    "2+": {"flux": 3, "where": np.eye(2)},
                },
            },
        ),
        ("divergence-1d", {"eta": field(4), "f": field(4)}, {"widths": [1, 2, 3, 1]}),
        ("rte-2d", {"eta": field(2, 2)}, {"f": 1}),
        ("schrodinger-1d", {"eta": field(5)}, {"f": 1}),
        ("rte-1d", {"eta": field(4), "f": field(4), "absorption": field()}, {}),
    ],
)
def test_derivatives_match_finite_differences(name, inputs, keys):
    def u(*tensors):
        given = dict(zip(inputs, tensors, strict=True))
        return greenop.autograd.apply(load(name), **given, **keys, tol=1e-9)

    point, options = tuple(inputs.values()), {"eps": 1e-5, "atol": 1e-6, "fast_mode": True}
    torch.manual_seed(0)
    assert torch.autograd.gradcheck(u, point, check_forward_ad=True, **options)
    assert torch.autograd.gradgradcheck(u, point, check_fwd_over_rev=True, **options)


def test_every_way_to_a_derivative_agrees_with_a_solve_written_in_torch():
    def ours(log_eta):
        walls = {"left": torch.tensor(1.0), "right": 0}
        return greenop.autograd.apply("divergence-1d", log_eta.exp(), 0, boundary=walls)

    def theirs(log_eta):
        resistances = (-log_eta).exp()
        return 1 - (resistances.cumsum(0) - resistances / 2) / resistances.sum()

    def derivatives(u):
        def loss(x):
            return (u(x) ** 3).sum()

        x, v = field(3).detach(), torch.tensor([1, -2, 0.5], dtype=torch.float64)
        return [
            functional.jvp(u, x, v)[1],
            functional.hessian(loss, x),
            functional.hvp(loss, x, v)[1],
            functional.vhp(loss, x, v)[1],
            func.jacfwd(u)(x),
            func.jacrev(u)(x),
            func.hessian(loss)(x),
            func.jacrev(func.jacfwd(loss))(x),
            func.vmap(func.grad(loss))(torch.stack([x, v])),
        ]

    torch.testing.assert_close(derivatives(ours), derivatives(theirs))


def test_a_model_of_data_has_forward_and_second_derivatives():
    model = load(ROOT / "tests/formats/v1/own")
    eta, f = map(torch.tensor, model.sample())

    def loss(scales):
        return (greenop.autograd.apply(model, eta * scales[0], f * scales[1]) ** 2).sum()

    x, steps = torch.ones(2, dtype=torch.float64), 3e-3 * torch.eye(2, dtype=torch.float64)
    gradient = func.grad(loss)
    torch.testing.assert_close(func.jacfwd(loss)(x), gradient(x), rtol=1e-3, atol=0)
    expected = torch.stack([gradient(x + step) - gradient(x - step) for step in steps]) / 6e-3
    assert (functional.hessian(loss, x) - expected).norm() < 3e-3 * expected.norm()


def test_a_network_in_float32_learns_through_the_solve():
    log_eta = torch.zeros(6, 6, requires_grad=True)
    optimiser = torch.optim.LBFGS([log_eta], max_iter=8, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        u = greenop.autograd.apply("divergence-2d", log_eta.exp(), 10, boundary="dirichlet")
        assert u.dtype == torch.float32
        (miss := (u[3, 3] - 0.3) ** 2).backward()
        return miss.detach()

    assert optimiser.step(loss) > 0.1
    assert loss() < 1e-4


def test_a_derivative_that_is_not_offered_is_refused_rather_than_zero():
    with pytest.raises(greenop.InvalidValue, match="boundary holds a tensor that requires"):
        greenop.autograd.apply("divergence-1d", field(4), 0, boundary={"left": field()})

    def loss(eta, wall=0, name="divergence-1d", **keys):
        walls = {"boundary": {"left": wall}} if name == "divergence-1d" else {}
        return greenop.autograd.apply(name, eta, 1, **walls, **keys).square().sum()

    eta, one = field(2).detach(), torch.tensor(1.0)
    for unsupported in (
        lambda: func.jacrev(func.jacrev(func.grad(loss)))(eta),
        lambda: func.jacfwd(func.hessian(loss))(eta),
        lambda: func.jacfwd(func.jacfwd(loss))(eta),
        lambda: func.jvp(lambda wall: loss(eta, wall), (one,), (one,)),
        lambda: func.grad(lambda wall: func.grad(lambda x: loss(x, 2 * wall))(eta)[0])(one),
        lambda: func.jacfwd(lambda x: loss(eta, name="rte-1d", absorption=x))(0 * one),
    ):
        with pytest.raises(greenop.NotCovered, match="derivative"):
            unsupported()
