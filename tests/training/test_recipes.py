"""Recipes of more than one stage or grid, and the parts of the loop that they rely on."""

from copy import deepcopy
from dataclasses import replace

import h5py
import pytest
import torch
from pytorch_optimizer import SOAP

import greenop
from greenop.nn import build, grow
from greenop_training import Checkpoint, Dataset, _loop, evaluate, generate, load_recipe, train
from greenop_training._run import make_batches
from greenop_training._soap import MatrixSOAP
from support import error

SMALL_PLANE = """
problem = "rte-2d"
data = { count = 6, sources = 2, absorbing = 0.5, grids = [[9, 14, 4]] }
schedule = { steps = 6, etas = 1 }

[architecture]
shape = [12, 12]
padded = [20, 20]
sides = [9, 14]
periodic = false
inputs = "extinction"
absorbs = true
coarse = "moments"
gains = [0.005, 0.02, 4.0]
alpha = [4, 8]
beta = [4, 6]
widths = [4, 8]
blocks = [1, 1]

[start]
data = { count = 4, sources = 2 }
schedule = { steps = 3, etas = 1 }
architecture = { widths = [4, 4], absorbs = false }
"""


def test_a_recipe_with_two_stages_two_grids_and_absorption(tmp_path):
    (tmp_path / "small.toml").write_text(SMALL_PLANE)
    folder = train("small", tmp_path, recipe=tmp_path / "small.toml", progress=False)
    model = greenop.load(folder)
    record = model.manifest.training
    assert (record["start"]["spent"]["step"], record["spent"]["step"]) == (3, 6)
    assert Checkpoint.load(folder).recipe == load_recipe(tmp_path / "small.toml")
    assert evaluate(model, data=folder / "data-9x14.h5")["data"]["mean"] < 0.5
    with pytest.raises(greenop.NotCovered, match="from 9 to 14"):
        model.apply(*model.problem.sample(shape=(15, 12)), method="learned")
    train("small", tmp_path, resume=True, steps=8, progress=False)
    assert greenop.load(folder).manifest.training["start"] == record["start"]
    brief = train("brief", tmp_path, recipe=tmp_path / "small.toml", steps=1, progress=False)
    assert greenop.load(brief).manifest.training["data"] == record["start"]["data"]


def test_absorption_is_stored_and_is_left_out_for_a_network_without_it(tmp_path):
    options = {"sources": 2, "workers": 1, "progress": False}
    path = generate("rte-1d", 6, tmp_path / "a.h5", absorbing=0.5, **options)
    with Dataset(path) as data:
        assert {data.absorption(k).any() for k in range(6)} == {True, False}
        for k in range(6):
            eta, f, u = data[k]
            exact = greenop.get_problem("rte-1d").solve(eta, f, absorption=data.absorption(k))
            assert error(u, exact) < 1e-6
    with h5py.File(generate("rte-1d", 2, tmp_path / "b.h5", **options)) as plain:
        assert (plain.attrs["version"], set(plain)) == (1, {"eta", "f", "u"})
    with Dataset(generate("rte-1d", 70, tmp_path / "c.h5", absorbing=0.1, **options)) as data:
        cases = make_batches(load_recipe("rte-1d-paper"), data)[0].cases
        assert 50 < len(cases) < 68
        assert not any(data.absorption(k).any() for k in cases)
    path = generate("rte-1d", 2, tmp_path / "d.h5", absorbing=1, **options)
    with pytest.raises(greenop.InvalidValue, match="too few cases without it"):
        train("rte-1d-paper", tmp_path, data=path, steps=1, progress=False)
    plain = greenop.load(train("rte-1d", tmp_path, data=tmp_path / "b.h5", steps=1, progress=False))
    with pytest.raises(greenop.NotCovered, match="not trained with absorption"):
        plain.apply(*plain.sample(), absorption=1.0, method="learned")
    with pytest.raises(greenop.InvalidValue, match="no absorption"):
        generate("divergence-1d", 2, tmp_path / "e.h5", absorbing=0.5)


@pytest.mark.parametrize(
    ("name", "smaller"),
    [
        ("divergence-1d", {"alpha": (4,) * 3, "widths": (8,) * 3, "blocks": (1, 0, 1)}),
        ("rte-1d", {"inputs": "opacity", "alpha": (8, 8), "widths": (8, 8)}),
    ],
)
def test_a_grown_network_starts_where_the_old_one_ended(name, smaller):
    torch.manual_seed(0)
    architecture = load_recipe(name).architecture
    old, new = build(replace(architecture, **smaller)), build(architecture)
    eta, f = (
        0.01 + 0.01 * torch.rand(1, *architecture.shape),
        torch.randn(1, 2, *architecture.shape),
    )
    with torch.no_grad():
        for parameter in old.parameters():
            parameter += 0.05 * torch.randn_like(parameter)
        before = error(new(eta, f).numpy(), old(eta, f).numpy())
        grow(new, old)
        # What is left comes from the new wavelets, which start small but not at zero.
        assert error(new(eta, f).numpy(), old(eta, f).numpy()) < before / 100


def test_the_optimiser_takes_the_librarys_steps():
    torch.manual_seed(0)
    networks = [torch.nn.Linear(5, 5).double()]
    networks.append(deepcopy(networks[0]))
    ours = MatrixSOAP(networks[0], 0.01)
    settings = {key: ours.defaults[key] for key in ("lr", "betas", "weight_decay", "eps")}
    optimisers = ours, SOAP(networks[1].parameters(), precondition_frequency=20, **settings)
    for _ in range(19):  # after that, the library finds the eigenbases in float32
        gradients = torch.randn(5, 5).double(), torch.randn(5).double()
        for network, optimiser in zip(networks, optimisers, strict=True):
            network.weight.grad, network.bias.grad = gradients
            optimiser.step()
    for ours, theirs in zip(*(network.parameters() for network in networks), strict=True):
        assert torch.allclose(ours, theirs, atol=1e-10)


def test_the_heads_take_their_share_of_the_rate():
    network = torch.nn.ModuleDict({name: torch.nn.Linear(5, 5) for name in ("body", "head")})
    network.head.load_state_dict(network.body.state_dict())
    start, optimiser = network.body.weight.detach().clone(), MatrixSOAP(network, 0.01, 0.25)
    for gradient in torch.randn(4, 5, 5, generator=torch.Generator().manual_seed(0)):
        network.body.weight.grad = network.head.weight.grad = gradient
        optimiser.step()
    body, head = ((layer.weight.detach() - start).numpy() for layer in network.values())
    assert error(head, body / 4) < 1e-3


def test_a_small_batch_trains_on_one_thread_and_gives_the_others_back(tmp_path, monkeypatch):
    data = generate("divergence-1d", 4, tmp_path / "d.h5", shape=[32], workers=1, progress=False)
    seen, before, loss = [], torch.get_num_threads(), _loop.loss_and_error
    monkeypatch.setattr(
        _loop, "loss_and_error", lambda *given: seen.append(torch.get_num_threads()) or loss(*given)
    )
    torch.set_num_threads(8)
    try:
        train("few", tmp_path, data=data, steps=2, progress=False)
        assert (seen, torch.get_num_threads()) == ([1, 1], 8)
    finally:
        torch.set_num_threads(before)
