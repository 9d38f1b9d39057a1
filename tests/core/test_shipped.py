import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import greenop
from greenop.nn import build
from greenop.toolkit import with_tuples
from greenop_training import evaluate, load_recipe
from greenop_training._recipe import DataRecipe, Schedule
from support import PAPER, SIX, error, load

# The mean error on the paper family, on its other sources, on the wide family, and of the operator.
FLOORS = {
    "schrodinger-1d": (4.3e-5, 1.3e-4, 2.9e-3, 1.3e-4),
    "schrodinger-2d": (2.1e-4, 2.7e-4, 2.2e-3, 1.9e-4),
    "divergence-1d": (6.8e-5, 1.8e-4, 5e-3, 8.5e-5),
    "divergence-2d": (5e-4, 8.8e-4, 1.33e-2, 4.2e-4),
    "rte-1d": (4.7e-5, 7e-4, None, 1.9e-4),
    "rte-2d": (3.5e-4, 4.2e-3, None, 1.3e-3),
}
SCATTER = 1.4
"""A mean over so few eta scatters by tens of percent."""
PRINTED = dict(zip(PAPER, [(4.74e-3, 30_201), (6.88e-3, 96_625), (2.93e-3, 34_131)], strict=True))


def measured(name, operators):
    """Mean errors on eta that no training saw. They must be near those that the manifest states."""
    model, count = load(name), 3 if name == "rte-2d" else 12
    fresh = evaluate(model, count=count, operators=operators, seed=99, progress=False)
    for kind, figures in fresh["paper"].items():
        assert 0.4 < figures["mean"] / model.manifest.errors["paper"][kind]["mean"] < 2
    return fresh


@pytest.mark.parametrize("name", SIX)
def test_each_network_meets_its_floors(name):
    fresh, (paper, others, wide, operator) = measured(name, int("1d" in name)), FLOORS[name]
    means = {kind: figures["mean"] for kind, figures in fresh["paper"].items()}
    assert means.pop("paper") <= SCATTER * paper
    assert max(means.values()) <= SCATTER * others
    assert fresh["wide" if wide else "absorbing"]["paper"]["mean"] <= SCATTER * (wide or 2e-3)
    assert "2d" in name or fresh["operator"]["mean"] <= SCATTER * operator


@pytest.mark.parametrize("name", PAPER)
def test_algorithm_2_reproduces_the_paper(name):
    (printed, parameters), network = PRINTED[name], build(load(name).manifest.architecture)
    assert measured(name, 0)["paper"]["paper"]["mean"] <= SCATTER * printed
    assert parameters / 1.25 <= sum(x.numel() for x in network.parameters()) <= 1.25 * parameters


@pytest.mark.parametrize("name", SIX + PAPER)
def test_the_recipe_is_the_one_that_made_the_model(name):
    recipe, manifest = load_recipe(name), load(name).manifest
    assert recipe.architecture == manifest.architecture
    record = manifest.training
    while recipe or record:
        assert recipe.schedule == Schedule(**record["schedule"])
        plan = with_tuples(record["data"]["plan"])
        del plan["problem"], plan["shape"]
        assert replace(recipe.data, grids=()) == DataRecipe(**plan)
        recipe, record = recipe.start, record.get("start")


@pytest.mark.parametrize("name", ["divergence-2d", "schrodinger-2d"])
def test_the_learned_operator_is_symmetric_and_positive(name):
    eta, _ = load(name).problem.sample(0, "wide", (16, 24))
    matrix = load(name).operator(eta, boundary=("dirichlet", "neumann")).to_dense()
    assert error(matrix, matrix.T) < 1e-5
    assert np.linalg.eigvalsh(matrix).min() > 0


def leaves(tree, path=()):
    if isinstance(tree, dict | list):
        for key, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
            yield (*path, key)
            yield from leaves(value, (*path, key))


ODD_VALUES = st.sampled_from(
    [None, -1, 0, 3, 10**12, 1e300, "x", True, [], [1, 2, 3], {}, "paper", "band"]
)


@settings(max_examples=120)
@given(st.data())
def test_a_damaged_folder_is_refused_or_still_right(tmp_path_factory, data):
    original = load("divergence-1d")
    folder = shutil.copytree(
        greenop.shipped_models()[original.name], tmp_path_factory.mktemp("m") / "m"
    )
    if data.draw(st.integers(0, 3)):
        manifest = parent = json.loads((folder / "manifest.json").read_text())
        *path, key = data.draw(st.sampled_from([p for p in leaves(manifest) if len(p) < 4]))
        for step in path:
            parent = parent[step]
        parent[key] = data.draw(ODD_VALUES)
        (folder / "manifest.json").write_text(json.dumps(manifest))
    else:
        file = data.draw(st.sampled_from(sorted(folder.iterdir())))
        cut = data.draw(st.integers(0, file.stat().st_size))
        file.write_bytes(file.read_bytes()[:cut] + data.draw(st.binary(max_size=4)))
    try:
        model = greenop.load(folder)
    except greenop.DamagedModel as damage:
        assert str(folder) in damage.message
    else:
        eta, f = original.sample()
        assert error(model.apply(eta, f).u, original.problem.solve(eta, f)) < 1e-2
        assert model.apply(*model.sample()).error_estimate <= 1e-2
