import subprocess

import h5py
import numpy as np
import pytest
import torch

import greenop
from benchmarks.server import Server
from greenop.nn import build
from greenop_app.cli import main
from greenop_client import Client
from greenop_training import Checkpoint, Dataset, export, generate, train
from greenop_training._loop import Progress, make_optimiser, minimise
from greenop_training._recipe import Schedule
from support import GREENOP, error, load, wait_until


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "tiny.h5"
    options = "--count 64 --shape 160 --families paper --workers 1"
    assert main(f"generate divergence-1d {options} --out {path}".split()) == 0
    return path


def weights(folder):
    return torch.nn.utils.parameters_to_vector(Checkpoint.load(folder).network.parameters())


def test_the_whole_way(data, tmp_path, capsys):
    assert main(f"train tiny --data {data} --steps 120 --out {tmp_path}/runs".split()) == 0
    assert "left" in capsys.readouterr().err
    assert main(f"export {tmp_path}/runs/tiny --out {tmp_path}/models".split()) == 0
    recipe = Checkpoint.load(tmp_path / "runs/tiny").recipe
    export(Checkpoint("untrained", recipe, build(recipe.architecture)), tmp_path / "models")
    with Server("--models", str(tmp_path / "models")) as server, Client(server.url) as client:
        eta, f = greenop.get_problem("divergence-1d").sample(0, shape=(160,))
        exact = client.apply("tiny", eta, f, tol=1e-9).u
        before, after = (
            error(client.apply(n, eta, f, method="learned").u, exact) for n in ("untrained", "tiny")
        )
    assert after < before / 3
    assert main(f"evaluate {tmp_path}/models/tiny --count 3 --operators 1 --record".split()) == 0
    assert "worst" in capsys.readouterr().out
    assert greenop.load(tmp_path / "models/tiny").info()["errors"]["paper"]["bump"]["count"] == 12


def test_a_killed_run_resumes_to_the_same_weights(data, tmp_path):
    command = f"train tiny --data {data} --steps 60 --save-every 0 --out {tmp_path}/killed".split()
    with subprocess.Popen([*GREENOP, *command], stderr=subprocess.DEVNULL) as process:
        wait_until((tmp_path / "killed/tiny/checkpoint.safetensors").exists)
        wait_until(lambda: Checkpoint.load(tmp_path / "killed/tiny").progress.step >= 5)
        process.kill()
    assert Checkpoint.load(tmp_path / "killed/tiny").progress.step < 60
    with pytest.raises(greenop.InvalidValue, match="--resume"):
        train("tiny", tmp_path / "killed", data=data)
    resumed = train("tiny", tmp_path / "killed", resume=True, progress=False)
    streamed = train("tiny", tmp_path / "whole", data=data, steps=60, memory=0, progress=False)
    assert torch.equal(weights(resumed), weights(streamed))
    other = generate(
        "divergence-1d", 64, tmp_path / "other.h5", shape=[160], seed=1, workers=1, progress=False
    )
    with pytest.raises(greenop.InvalidValue, match="not the data"):
        train("tiny", tmp_path / "killed", data=other, resume=True)


def test_a_data_set_holds_true_answers_and_can_be_streamed(data):
    with h5py.File(data) as file:
        assert file["u"].shape == (64, 16, 160)
    with Dataset(data, memory=1000) as triples:
        assert (triples.streamed, triples.walls(0)) == (True, None)
        for index in (0, 62, 63):
            eta, f, u = triples[index]
            assert (
                error(u, load("divergence-1d").problem.solve(eta, f, boundary=triples.walls(index)))
                < 1e-6
            )
        assert {triples.walls(62), triples.walls(63)} == {("dirichlet",), ("neumann",)}


def test_fine_tuning_keeps_the_equation_only_if_the_data_obey_it(data, tmp_path):
    with Dataset(data) as triples:
        eta, f, u = (
            np.stack(column) for column in zip(*(triples[k] for k in range(20)), strict=True)
        )
    for name, scale in (("same", 1), ("other", 7)):
        np.savez(tmp_path / f"{name}.npz", eta=eta, f=f, u=scale * u)
        folder = train(
            name,
            tmp_path,
            data=tmp_path / f"{name}.npz",
            start_from="divergence-1d",
            steps=3,
            progress=False,
        )
        result = greenop.load(folder).apply(eta[0], f[0])
        assert (result.error_estimate is None) == (name == "other")
        assert error(result.u, scale * u[0]) < 0.1  # far better than three steps from scratch


def test_a_pickled_checkpoint_is_never_loaded(tmp_path):
    torch.save({"weights": torch.ones(2)}, tmp_path / "model.pt")
    with pytest.raises(greenop.DamagedModel, match="not a readable greenop checkpoint"):
        export(tmp_path / "model.pt", tmp_path)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("train ../up --data {data} --out {out}", "cannot name a model"),
        ("train mine --out {out}", "--data"),
        ("train rte-1d --data {data} --out {out}", "does not hold answers to rte-1d"),
        ("train mine --data {data} --minutes -1 --out {out}", "must be positive"),
        ("generate rte-1d --count 0 --out {out}/x.h5", "at least 1"),
        ("generate rte-1d --count 1 --out {data}", "exists"),
    ],
)
def test_refusals(data, tmp_path, capsys, arguments, words):
    assert main(arguments.format(data=data, out=tmp_path).split()) == 1
    assert words in capsys.readouterr().err


@pytest.mark.parametrize("weights_at_fault", [True, False])
def test_training_goes_back_from_a_jump_only_if_the_weights_caused_it(weights_at_fault):
    network, seen = torch.nn.Linear(1, 1, bias=False), {}
    torch.nn.init.constant_(network.weight, 0.1)

    def losses(model, step, rank):
        if step == 60 and step not in seen and weights_at_fault:
            model.weight.data += 100
        seen.setdefault(step, float(model.weight.detach()))
        loss = model.weight.abs().sum() + 100 * (step == 60 and not weights_at_fault)
        return loss, loss.detach()

    schedule = Schedule(steps=70, rate=1e-3)
    minimise(network, make_optimiser(network, schedule), losses, schedule, Progress())
    assert seen[61] == seen[25] if weights_at_fault else seen[61] < seen[60] < seen[25]
