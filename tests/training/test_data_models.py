"""A served model of a user's data: its parts, its operator, its gradients and its honesty."""

import pickle
import sys

import numpy as np
import pytest
import torch
from scipy import ndimage

import greenop
from greenop_app.cli import main
from greenop_client import Operator, load_operator
from greenop_training import evaluate, train
from support import error, run

CELLS = 24


def strings(count, seed, contrast=1.0, width=1.5):
    """Two damped strings that pull on each other. One end of the first is held at 0.05."""
    rng, eye = np.random.default_rng(seed), np.eye(CELLS)
    noise = ndimage.gaussian_filter1d(rng.standard_normal((count, CELLS + 1)), 3)
    tension, pull = np.exp(contrast * noise), rng.uniform(5, 10, (count, 1, 1))
    rise = CELLS * (np.eye(CELLS + 1, CELLS) - np.eye(CELLS + 1, CELLS, -1))
    own = rise.T * (tension[:, None] / 2 + np.roll(tension, 1, 1)[:, None] / 2) @ rise + 8j * eye
    matrix = np.block([[own + pull * eye, -pull * eye], [-pull * eye, own + pull * eye]])
    f = ndimage.gaussian_filter1d(rng.standard_normal((count, 4, 2, CELLS)), width)
    load = f.reshape(count, 4, -1) + 0.05 * CELLS**2 * (np.arange(2 * CELLS) == 0)
    u = np.linalg.solve(matrix, load.mT).mT.reshape(f.shape)
    parts = {f"{x}/{k}": v[:, :, i] for x, v in (("f", f), ("u", u)) for i, k in enumerate("ab")}
    return {"eta/tension": tension[:, 1:], "eta/pull": pull[:, 0, 0], **parts}


def saved(folder, arrays, name="data.npz"):
    np.savez(folder / name, **arrays)
    return folder / name


def flat(parts):
    return np.concatenate(list(parts.values()), axis=-1)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("strings")
    data = saved(folder, strings(200, 0))
    return greenop.load(train("strings", folder, data=data, steps=250, progress=False))


def test_it_lists_its_parts_and_takes_them_by_name(model):
    info, (eta, f) = model.info(), model.sample()
    assert (info["dependence"], info["failed"]) == ("affine", None)
    assert info["parts"]["eta"][1] == {"name": "pull", "number": True, "complex": False}
    result = model.apply(eta, f)
    assert {k: (v.shape, v.dtype) for k, v in result.u.items()} == dict.fromkeys(
        "ab", ((CELLS,), complex)
    )
    assert (result.error_estimate, result.proved, result.warnings) == (None, False, [])
    stack = model.apply(eta, {"b": 0, "a": [f["a"], f["b"]]}).u
    assert error(flat(stack)[1], flat(model.apply(eta, {"a": f["b"], "b": 0 * f["b"]}).u)) < 1e-5
    (mapped,) = pickle.loads(pickle.dumps(model)).map([{"eta": eta, "f": f}], progress=False)
    assert error(flat(mapped.u), flat(result.u)) < 1e-6


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda eta, f: (eta["tension"], f), "the parts 'tension', 'pull' by name"),
        (lambda eta, f: (eta, None), "for f, but it is missing"),
        (lambda eta, f: (eta, f | {"c": 1}), r"has the parts \['a', 'b', 'c'\]"),
        (lambda eta, f: (eta | {"pull": f["a"]}, f), "eta/pull .* must be one number"),
        (lambda eta, f: (eta | {"pull": 1j}, f), "eta/pull must hold real numbers"),
        (lambda eta, f: (eta, f | {"b": f["b"] * np.nan}), r"f/b\[0\] is nan"),
        (lambda eta, f: (eta, f | {"b": f["b"][1:]}), "Give one field of 24 cells"),
        (lambda eta, f: (eta, f | {"b": [f["b"]] * 2}), "stacks of 1 and 2"),
    ],
)
def test_a_wrong_part_is_named(model, spoil, words):
    with pytest.raises(greenop.InvalidValue, match=words):
        model.apply(*spoil(*model.sample()))


def test_every_form_of_its_operator_is_the_linear_part(model, tmp_path):
    eta, f = model.sample()
    f = {"a": f["a"] + 2j * f["b"], "b": f["b"]}
    linear = flat(model.apply(eta, f).u) - flat(model.apply(eta, {"a": 0, "b": 0}).u)
    green = model.operator(eta)
    green.save(tmp_path / "g.npz")
    for form in (green, Operator(green.compressed()), load_operator(tmp_path / "g.npz")):
        assert error(flat(form @ f), linear) < 1e-3
        assert error(form @ flat(f), linear) < 1e-3
        assert error(form.as_linear_operator() @ flat(f), linear) < 1e-3
        assert error(form.to_dense(), model.dense(eta)) < 1e-4
    assert error(model.dense(eta) @ flat(f), linear) < 1e-3
    block = model.dense(eta, rows=[30, 2], columns=[40])
    assert error(block, green.to_dense()[[30, 2], 40]) < 1e-4


def test_its_gradients_are_those_of_its_answers(model):
    (eta, f), wave = model.sample(), np.sin(np.arange(CELLS) / 4)
    f, weights = f | {"a": f["a"] * (1 + 1j)}, {"a": wave * (1 - 2j), "b": 1j * wave**2}
    steps = {"tension": 0.02 * wave, "pull": 0.1}, {"a": (0.1 + 0.3j) * wave, "b": 0.2 * wave}
    result, given = model.gradient(eta, f, weights), (eta, f)
    for k, gradient in enumerate((result.eta_gradient, result.f_gradient)):
        for name, step in steps[k].items():
            ends = [
                model.apply(*given[:k], given[k] | {name: given[k][name] + x}, *given[k + 1 :]).u
                for x in (step, -step)
            ]
            slope = np.vdot(flat(weights), flat(ends[0]) - flat(ends[1])).real / 2
            assert np.vdot(gradient[name], step).real == pytest.approx(slope, rel=0.02)
    tensors = [{k: torch.tensor(v, requires_grad=True) for k, v in x.items()} for x in given]
    u = greenop.autograd.apply(model, *tensors)
    sum(torch.vdot(torch.tensor(weights[k]), u[k]).real for k in u).backward()
    assert error(tensors[0]["pull"].grad.numpy(), result.eta_gradient["pull"]) < 1e-5
    assert error(tensors[1]["a"].grad.numpy(), result.f_gradient["a"]) < 1e-5


def test_it_answers_without_torch_and_names_the_extra_for_a_gradient(model):
    script = f"""
import sys; sys.modules["torch"] = None
import greenop
model = greenop.load({str(model._runner.folder)!r})
try:
    model.gradient(*model.sample(), model.apply(*model.sample()).u)
except greenop.NotCovered as error:
    print(error)
"""
    assert "greenop[train]" in run(sys.executable, "-c", script)


def test_its_expected_error_covers_fresh_cases_and_shifted_ones_get_a_warning(model, tmp_path):
    fresh = evaluate(model, data=saved(tmp_path, strings(50, 1)))["data"]
    assert fresh["mean"] < 0.2
    assert fresh["covered"] >= 0.9
    assert fresh["warned"] < 0.1
    expected = [model.apply(*model.sample(k)).expected_error for k in range(4)]
    assert np.median(expected) < 4 * fresh["mean"]
    for shift in ({"contrast": 6}, {"width": 0.1}):
        shifted = evaluate(model, data=saved(tmp_path, strings(10, 2, **shift)))["data"]
        assert shifted["warned"] >= 0.9


def test_a_fit_that_fails_says_so_and_one_without_f_has_no_operator(tmp_path, capsys):
    """u has nothing to do with eta. It is near 300, so the error alone would look small."""
    one, other = strings(40, 0), strings(40, 1)
    data = saved(tmp_path, {"k": one["eta/tension"], "heat": 300 + other["eta/tension"]})
    flags = ["--data", str(data), "--eta", "k", "--u", "heat"]
    assert main(["train", "m", *flags, "--out", str(tmp_path), "--steps", "10"]) == 0
    printed = capsys.readouterr().out
    assert "fit has failed" in printed
    assert "Serve it" not in printed
    model = greenop.load(tmp_path / "m")
    eta, f = model.sample()
    assert f is None
    assert "fit has failed" in model.apply(eta).warnings[-1]
    assert model.gradient(eta, weights=1.0).eta_gradient.shape == (CELLS,)
    assert evaluate(model, data=data)["data"]["warned"] == 1
    with pytest.raises(greenop.NotCovered, match="without a source f, so it has no operator"):
        model.operator(eta)
    with pytest.raises(greenop.InvalidValue, match="trained without f"):
        model.apply(eta, 1.0)
