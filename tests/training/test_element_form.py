import shutil

import numpy as np
import pytest
import torch

import greenop
from greenop._stencil import Band
from greenop.nn import build
from greenop.nn._element_layers import Solve, neighbours
from greenop.runtime import ModelFolder
from greenop.toolkit import ElementDesign, Scaling, checked_runner
from greenop_client._forms import element_form
from greenop_training import Checkpoint, Recipe, export, train
from greenop_training._recipe import Schedule
from support import error


def design(shape, periodic, widths, dependence="linear", levels=1, **others):
    scalings = (
        tuple(Scaling(centre * (k + 1), 2.0 + k) for k in range(count))
        for count, centre in zip(widths, (1, 0, dependence != "linear"), strict=True)
    )
    periodic = tuple(map(bool, periodic))
    return ElementDesign(shape, periodic, *scalings, dependence, (4,) * levels, 5, **others)


DESIGNS = {
    "ring": design((21,), [1], (1, 1, 1), levels=2, zero_mean=True),
    "channel": design((12, 7), [1, 0], (2, 3, 2), "affine", start="fitted", size=30.0),
    "box": design((6, 13, 8), [0, 0, 1], (0, 2, 2), levels=2),
    "no f": design((8, 9), [0, 0], (1, 0, 2), "nonlinear"),
    "sweeps": design((7, 8), [0, 1], (1, 1, 1), "nonlinear", sweeps=3),
}


@pytest.mark.parametrize("periodic", [(True,), (False, True), (True, False, True)])
def test_the_banded_solve_inverts_the_stencil_and_has_its_derivatives(periodic):
    torch.manual_seed(0)
    grid, taps = (5, 3, 4)[: len(periodic)], 3 ** len(periodic)
    stencil, v = torch.randn(2, 2, 2, taps, *grid) / taps, torch.randn(2, 3, 2, *grid)
    stencil[:, [0, 1], [1, 0], taps // 2] += 2  # a solve that does not pivot would fail
    weights = torch.randn(v.shape)
    u = Solve.apply(Band(grid, periodic, 2), periodic, stencil.requires_grad_(), v.requires_grad_())
    residual = (stencil[:, None] * neighbours(u, periodic)[:, :, None]).sum((3, 4)) - v
    assert residual.abs().max() < 1e-4
    # The residual is zero for every stencil and v, so its derivatives are too.
    for slope in torch.autograd.grad((weights * residual).sum(), (stencil, v)):
        assert slope.abs().max() < 1e-4


@pytest.mark.parametrize("name", DESIGNS)
def test_torch_onnx_and_the_offline_client_agree(name, tmp_path):
    torch.manual_seed(0)
    plan, rng = DESIGNS[name], np.random.default_rng(0)
    network = build(plan).requires_grad_(False)
    for parameter in network.parameters():  # the heads start near zero, which would hide mistakes
        parameter += 0.02 * torch.randn_like(parameter)
    if plan.start == "fitted":
        network.elements.head.weight[1:, -1] += torch.eye(8).flatten()
    checkpoint = Checkpoint(
        "m", Recipe(None, plan, Schedule()), network, data={"ranges": {"mean": (0, 1)}}
    )
    checkpoint.save(tmp_path / "checkpoint.safetensors")
    form = checked_runner(ModelFolder(export(tmp_path, tmp_path)), "cpu")
    eta = rng.standard_normal((len(plan.eta), *plan.shape))
    f = rng.standard_normal((3 if plan.f else 1, len(plan.f), *plan.shape))
    expected = network.in_user_units(torch.tensor(eta[None]), torch.tensor(f[None]))[0].numpy()
    green = form.encode(eta)
    assert error(green(f), expected) < 1e-4
    assert error(green(f[:1]), expected[:1]) < 1e-4
    if plan.dependence != "nonlinear":
        assert error(green.linear(f), expected - green(0 * f)) < 1e-3
        assert error(element_form(*green.describe(), plan.shape)(f), green.linear(f)) < 1e-4


def rods(path, count=40, cells=48):
    """Conduction between two cold walls."""
    problem, rng = greenop.get_problem("divergence-1d"), np.random.default_rng(0)
    eta = np.stack([problem.sample(seed, shape=(cells,))[0] for seed in range(count)])
    f = rng.standard_normal((count, 8, cells))
    u = [problem.solve(*case, boundary="dirichlet") for case in zip(eta, f, strict=True)]
    np.savez(path, eta=eta, f=f, u=u)
    return path


def test_a_periodic_model_does_not_make_walled_data_periodic(tmp_path, capsys):
    data = rods(tmp_path / "rods.npz", cells=64)
    model = greenop.load(train("m", tmp_path, data=data, start_from="divergence-1d", steps=100))
    assert "trial of the weights of divergence-1d" in capsys.readouterr().err
    assert not np.any(model.manifest.architecture.periodic)
    assert model.manifest.errors["held_out"]["mean"] < 0.1


def test_it_resumes_to_the_same_weights_and_can_be_fine_tuned(tmp_path, monkeypatch):
    options = {"data": rods(tmp_path / "rods.npz"), "affine": True, "progress": False}
    save = Checkpoint.save

    def keep_a_copy(checkpoint, path):
        save(checkpoint, path)
        if checkpoint.progress.step == 25:
            shutil.copytree(path.parent, tmp_path / "broken/m")

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save", keep_a_copy)
        whole = train("m", tmp_path, steps=30, save_every=0, **options)
    with pytest.raises(greenop.InvalidValue, match="without that --nonlinear"):
        train("m", tmp_path / "broken", resume=True, nonlinear=True)
    resumed = train("m", tmp_path / "broken", resume=True, progress=False)
    assert (whole / "weights.safetensors").read_bytes() == (
        resumed / "weights.safetensors"
    ).read_bytes()
    tuned = greenop.load(train("tuned", tmp_path, start_from=whole, steps=2, **options))
    assert tuned.manifest.training["start"]["spent"]["step"] == 30
    with pytest.raises(greenop.InvalidValue, match="another grid or other parts"):
        train("other", tmp_path, data=rods(tmp_path / "short.npz", 8, 40), start_from=whole)
