from dataclasses import replace

import numpy as np
import pytest
import torch

import greenop
from greenop.nn import build
from greenop.runtime import ModelFolder, Runner
from greenop.runtime._session import Session
from greenop_client import Operator
from greenop_training import Checkpoint, export, load_recipe, recipe_names
from greenop_training._evaluate import operator_error
from support import error, load


@pytest.mark.parametrize(
    "name", [name for name in recipe_names() if load_recipe(name).architecture.kind != "graph"]
)
def test_onnx_equals_torch_at_several_batch_sizes(name, tmp_path):
    torch.manual_seed(0)
    recipe, rng = load_recipe(name), np.random.default_rng(0)
    if name.endswith("2d-paper"):
        recipe = replace(
            recipe, architecture=replace(recipe.architecture, widths=(4,) * 4, alpha=(2,) * 4)
        )
    network, problem = (
        build(recipe.architecture).requires_grad_(False),
        greenop.get_problem(recipe.problem),
    )
    for parameter in network.parameters():  # the heads start near zero, which would hide mistakes
        parameter += 0.01 * torch.randn_like(parameter)
    folder = ModelFolder(export(Checkpoint(name, recipe, network), tmp_path))
    runner = Runner(folder, "cpu", portable=True)
    encoder = Session(folder.read("encode.onnx"), "cpu")
    grids = [(problem.shape, None)] * 2
    architecture = recipe.architecture
    if architecture.is_local:
        grids.append(((48, 16)[: architecture.ndim], ("dirichlet", "neumann")[: architecture.ndim]))
    elif architecture.sides:
        grids.append(((33, 47), None))
    for batch, (shape, walls) in zip((1, 5, 3), grids, strict=False):
        etas = [problem.sample(seed, shape=shape)[0] for seed in range(batch)]
        etas = np.float32([eta * problem.units(eta, problem.grid(shape))[0] for eta in etas])
        f = rng.standard_normal((batch, *shape), dtype=np.float32)
        absorbed = [torch.tensor(etas[::-1] / 2)] if architecture.absorbs else []
        expected = network(
            torch.tensor(etas), torch.tensor(np.array([f] * batch)), walls, *absorbed
        )
        answer = runner.encode(etas[0], walls, *(x[0].numpy() for x in absorbed))(f)
        assert error(answer, expected[0].numpy()) < 2e-5
        ends = network.ends(walls or architecture.boundary)
        extra = {"ends": ends.numpy()} if architecture.is_local else {}
        fields = network.encoder_input(torch.tensor(etas), *absorbed)
        code = encoder.run(None, eta=fields.numpy(), **extra)
        for key, value in network.encode(fields, network.ends(walls)).items():
            assert error(code[key], value.numpy()) < 2e-5
    if name == "schrodinger-2d-paper":
        # An untrained network is never trusted, and is still exact offline.
        model, (eta, f) = greenop.load(folder.path), problem.sample()
        offline = Operator(model.operator(eta, versions={1}).compressed())
        assert error(offline @ f, model.apply(eta, f, method="learned").u) < 1e-4
        result = model.apply(eta, f)
        assert result.method == "refined" and error(result.u, problem.solve(eta, f)) < 1e-2


def test_lanczos_finds_the_operator_error():
    model = load("schrodinger-2d")
    eta, _ = model.problem.sample(0, shape=(24, 32))
    assert operator_error(model, eta, largest_dense=0) == pytest.approx(
        operator_error(model, eta), rel=0.05
    )
