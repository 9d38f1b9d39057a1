import pytest
import torch

import greenop
from greenop.nn import build
from greenop.solvers.elliptic import Cycle, Tuning
from greenop_training import Checkpoint, evaluate, load_recipe, train
from greenop_training._graph_cases import digits_left, draw_case
from support import error, load


def untrained():
    torch.manual_seed(0)
    network = build(load_recipe("divergence-3d").architecture)
    network.layers[-1].weight.data *= 30
    return network


@pytest.mark.parametrize("seed", range(8))
def test_the_compiled_cycle_is_the_one_that_is_trained(seed):
    network, case = untrained(), draw_case("divergence-3d", [0, seed])
    graph = case.cycle.graphs[0]
    with torch.no_grad():
        level, cycle = network(case.cycle, 1, linear=True)
        b = level @ torch.from_numpy(case.u)
        smoothing = tuple(
            tuple(x[len(graph.shape) - 2].tolist()) for x in network.constants().values()
        )
        tuning = Tuning(smoothing, lambda x: network.encode(torch.from_numpy(x)).numpy().copy(), 1)
        r, z = graph.vector(graph.dtype), graph.vector(graph.dtype)
        r[:] = b[1].numpy()
        Cycle(graph, case.cycle.halvings, tuning).preconditioner(linear=True)(r, z)
        ours = cycle(b[1:2])
        miss = ours - torch.from_numpy(z)
    # In energy, which does not see the constant of a floating part. The compiled one is float32.
    assert (miss * (level @ miss)).sum() < 1e-5 * (ours * b[1]).sum()


def test_the_gradient_of_the_loss_is_right():
    network, case = untrained(), draw_case("divergence-3d", [0, 2])
    digits_left(network, case, 1).sum().backward()
    for weights in (network.relax, network.layers[-1].bias):
        direction, ends = weights.grad / weights.grad.norm(), []
        for step in (1e-2, -2e-2):
            weights.data += step * direction
            ends.append(digits_left(network, case, 1).sum().item())
        weights.data += 1e-2 * direction
        assert (ends[0] - ends[1]) / 2e-2 == pytest.approx(weights.grad.norm().item(), rel=0.05)


def test_a_run_resumes_exports_and_is_evaluated(tmp_path):
    train("schrodinger-3d", tmp_path, steps=2, progress=False)
    folder = train("schrodinger-3d", tmp_path, steps=3, resume=True, progress=False)
    assert Checkpoint.load(folder).progress.step == 3
    figures = evaluate(folder, count=1, operators=0, progress=False)
    assert 0 < figures["wide"]["point"]["mean"] < 1e-2
    with pytest.raises(greenop.InvalidValue, match="draws its own problems"):
        train("divergence-3d", tmp_path, data=folder / "manifest.json")


def test_the_networks_factors_reach_the_learned_answer(monkeypatch):
    model = greenop.load("divergence-3d", cache=greenop.Cache(0))
    eta, f = model.problem.sample(0, "wide", (20, 18, 16))
    before = load("divergence-3d").apply(eta, f, method="learned").u
    monkeypatch.setattr(
        model._runner._encoder, "run", lambda features: {"factors": 0 * features[:4] + 0.1}
    )
    assert error(model.apply(eta, f, method="learned").u, before) > 1e-5
