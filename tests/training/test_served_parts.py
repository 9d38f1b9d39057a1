"""Models with parts, complex fields and no f, through HTTP, UM-Bridge and the client."""

import httpx
import numpy as np
import pytest
import umbridge

import greenop
from benchmarks.server import Server
from greenop_client import Client, InvalidValue, NotCovered, decode_array
from greenop_training import train
from support import error

SHAPE, CASES = (8, 10), 24


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("parts"), np.random.default_rng(0)
    speed, depth = rng.uniform(1, 2, (CASES, *SHAPE)), rng.uniform(1, 2, CASES)
    f = rng.normal(size=(CASES, 3, *SHAPE, 2)) @ [1, 1j]
    u = f / speed[:, None] * depth[:, None, None, None]
    data = {
        "waves": {"eta/speed": speed, "eta/depth": depth, "f": f, "u/up": u, "u/out": 2j * u},
        "sourceless": {"eta": speed, "u": 1 / speed},
    }
    for name, arrays in data.items():
        np.savez(folder / f"{name}.npz", **arrays)
        train(name, folder / "models", data=folder / f"{name}.npz", ndim=2, steps=3, progress=False)
    return folder / "models"


@pytest.fixture(scope="module")
def url(folder):
    with Server(models=folder) as server:
        yield server.url


def same(found, expected):
    if isinstance(expected, dict):
        return list(found) == list(expected) and all(same(found[k], expected[k]) for k in found)
    return np.shape(found) == np.shape(expected) and error(found, expected) < 1e-4


def test_the_client_equals_the_library(folder, url):
    local = greenop.load(folder / "waves")
    with Client(url) as client:
        assert client.model("waves")["parts"] == local.info()["parts"]
        eta, f = client.sample("waves")
        found, expected = client.apply("waves", eta, [f, 2 * f]), local.apply(eta, [f, 2 * f])
        assert same(found.u, expected.u)
        assert found.expected_error == pytest.approx(expected.expected_error)
        weights = local.apply(eta, f).u
        assert same(client.operator("waves", eta) @ f, weights)
        found, expected = client.gradient("waves", eta, f, weights), local.gradient(eta, f, weights)
        assert same(found.eta_gradient, expected.eta_gradient)
        assert same(found.f_gradient, expected.f_gradient)
        assert same(client.dense("waves", eta), local.dense(eta))
        block = client.dense_result("waves", eta, [3, 4], rows=[0, 150]).G
        assert same(block, local.dense(eta)[[0, 150]][:, [3, 4]])
        with pytest.raises(InvalidValue, match="depth"):
            client.apply("waves", {"speed": eta["speed"]}, f)


def test_a_sample_in_lists_is_a_ready_body(folder, url):
    local, body = greenop.load(folder / "waves"), httpx.get(f"{url}/models/waves/sample").json()
    assert (set(body["f"]), type(body["eta"]["depth"])) == ({"real", "imag"}, float)
    u = httpx.post(f"{url}/apply", json=body).json()["u"]
    assert set(u["up"]) == {"real", "imag"}
    assert same(decode_array(u["up"]), local.apply(*local.sample()).u["up"])
    body["eta"]["speed"][1][2] = None
    refusal = httpx.post(f"{url}/apply", json=body).json()["error"]
    assert (refusal["field"], "['speed'][1][2] is null" in refusal["message"]) == ("eta", True)


def test_a_model_without_f_is_called_without_it(folder, url):
    with Client(url) as client:
        eta, f = client.sample("sourceless")
        (found,) = client.map("sourceless", [{"eta": eta}], progress=False)
        assert (f, same(found.u, greenop.load(folder / "sourceless").apply(eta).u)) == (None, True)
        for call in (client.operator, client.dense, client.dense_result):
            with pytest.raises(NotCovered):
                call("sourceless", eta)
    assert umbridge.HTTPModel(url, "sourceless").get_input_sizes() == [80]


def test_umbridge_lays_the_parts_end_to_end(folder, url):
    def flat(*fields):
        halves = ([x.real, x.imag] if np.iscomplexobj(x) else [x] for x in fields)
        return np.concatenate([half.ravel() for pair in halves for half in pair]).tolist()

    local, remote = greenop.load(folder / "waves"), umbridge.HTTPModel(url, "waves")
    eta, f = local.sample()
    inputs, u = [flat(*eta.values()), flat(f)], local.apply(eta, f).u
    assert (remote.get_input_sizes(), remote.get_output_sizes()) == ([81, 160], [320])
    assert same(remote(inputs)[0], flat(*u.values()))
    expected = flat(*local.gradient(eta, f, u).eta_gradient.values())
    assert same(remote.gradient(0, 0, inputs, flat(*u.values())), expected)
