"""Files that earlier releases wrote. Never regenerate these: add a folder for a new version."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import greenop
from greenop_client import load_operator
from greenop_training import Checkpoint, Dataset, export, train
from support import error

V1 = Path(__file__).parent.parent / "formats/v1"
GRAPH = V1.with_name("graph")
"""Version 1 of a graph form's folder and checkpoint, and version 2 of an operator."""
EXPECTED = np.load(V1 / "expected.npz")


def test_data_set():
    with Dataset(V1 / "data.h5") as data:
        eta, f, u = data[len(data) - 1]
        walls = data.walls(len(data) - 1)
    assert walls == ("neumann",)
    assert error(greenop.get_problem("divergence-1d").solve(eta, f, boundary=walls), u) < 1e-6


@pytest.mark.parametrize("name", ["equation", "own"])
def test_model_folder_and_checkpoint(name, tmp_path):
    for folder in (V1 / name, export(V1 / name, tmp_path)):
        u = greenop.load(folder).apply(EXPECTED["eta"], EXPECTED["f"], method="learned").u
        assert error(u, EXPECTED[name]) < 1e-5


def test_a_checkpoint_resumes(tmp_path):
    shutil.copytree(V1 / "equation", tmp_path / "equation")
    folder = train("equation", tmp_path, data=V1 / "data.h5", steps=8, resume=True, progress=False)
    assert (
        Checkpoint.load(V1 / "equation").progress.step,
        Checkpoint.load(folder).progress.step,
    ) == (5, 8)


@pytest.mark.parametrize("name", ["adapted", "paper", "own"])
def test_saved_operator(name):
    green = load_operator(V1 / f"operator-{name}.npz")
    f = np.cos(np.arange(np.prod(green.shape)))
    assert error(green @ f, EXPECTED[f"operator-{name}"]) < 1e-5


def test_saved_operator_of_the_graph_form():
    green = load_operator(GRAPH / "operator.npz")
    f = np.cos(np.arange(np.prod(green.shape)))
    assert error(green @ f, np.load(GRAPH / "expected.npz")["operator"]) < 1e-5


def test_model_folder_and_checkpoint_of_the_graph_form(tmp_path):
    expected = np.load(GRAPH / "expected.npz")
    for folder in (GRAPH / "model", export(GRAPH / "model", tmp_path)):
        result = greenop.load(folder).apply(expected["eta"], expected["f"], method="learned")
        assert error(result.u, expected["exact"]) < 1e-2


def test_model_folder_checkpoint_and_operator_of_the_element_form(tmp_path):
    stored = V1.with_name("element")  # version 2 of the first two, and 3 of the operator
    case = np.load(stored / "expected.npz")
    eta, f = {"speed": case["speed"], "depth": case["depth"]}, case["f"]
    for folder in (stored / "model", export(stored / "model", tmp_path)):
        result = greenop.load(folder).apply(eta, f)
        assert error(list(result.u.values()), case["u"]) < 1e-4
        assert result.expected_error == pytest.approx(case["expected_error"], rel=1e-3)
    assert error(list((load_operator(stored / "operator.npz") @ f).values()), case["Gf"]) < 1e-4
