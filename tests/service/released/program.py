"""What a user of a released client may have written: ``program.py URL FOLDER RELEASE``."""

import asyncio
import sys

import numpy as np

import greenop_client
from greenop_client import AsyncClient, Client, load_operator

url, folder, release = sys.argv[1:]
assert f"{release}.zip" in greenop_client.__file__
FAMILIES = ("schrodinger", "divergence", "rte")
FIRST = [f"{family}-{kind}" for family in FAMILIES for kind in ("1d", "2d", "1d-paper")]


def error(u, exact):
    return np.linalg.norm(u - exact) / np.linalg.norm(exact)


def offline(client, name, eta, f, within, **keys):
    client.operator(name, eta, **keys).save(f"{folder}/g.npz")
    green, exact = load_operator(f"{folder}/g.npz"), client.apply(name, eta, f, tol=1e-3, **keys).u
    assert error(green @ f, exact) < within, (name, keys, error(green @ f, exact))
    return green


def first_release(client):
    assert client.health()["status"] == "ok"
    assert set(FIRST) <= {model["name"] for model in client.models()}
    for name in FIRST:
        eta, f = client.sample(name)
        assert client.model(name)["shape"] == list(eta.shape)
        green = offline(client, name, eta, f, 0.1 if "paper" in name else 1e-2)
        assert eta.ndim == 1 or 50 * green.nbytes <= 4 * eta.size**2
    name, keys = "divergence-2d", {"boundary": ["dirichlet", "neumann"], "extent": [1, 2]}
    eta, f = (field[:16, :32].astype(np.float32) for field in client.sample(name))
    offline(client, name, eta, f, 5e-2, **keys)
    rough = client.operator(name, 10 ** np.random.default_rng(0).uniform(0, 5, (32, 32)))
    assert rough.error_estimate <= 1e-2 or rough.warnings
    keys["tol"] = 1e-8
    result = client.gradient(name, eta, f, f, **keys)
    assert error(result.f_gradient, result.u) < 1e-6  # G is symmetric
    assert error(client.dense(name, eta, **keys) @ f.ravel(), result.u.ravel()) < 1e-6
    assert client.dense_result(name, eta, range(3), **keys).G.shape == (eta.size, 3)
    good, bad = client.map(name, [(eta, [f, f]), (-eta, 1)], progress=False, **keys)
    assert error(good.u[1], result.u) < 1e-6
    assert (type(bad), bad.field) == (greenop_client.InvalidValue, "eta")


def second_release(client):
    eta, f = (field[:40, :50] for field in client.sample("rte-2d"))
    offline(client, "rte-2d", eta, f, 2e-2)
    offline(client, "rte-2d", *client.sample("rte-2d"), 2e-2, absorption=0.5)
    eta, f = (field[:9, :10, :11] for field in client.sample("divergence-3d"))
    offline(client, "divergence-3d", eta, f, 5e-2)
    offline(client, "divergence-2d", eta[0], f[0], 5e-2, reaction=eta[1], boundary={"left": 0})
    pores, walls = np.ones((4, 5, 6), bool), {"0-": 1, "0+": 0}
    result = client.apply("divergence-3d", pores, 0, boundary=walls, outputs=["flows", "flux"])
    assert (result.proved, len(result.flux)) == (True, 3)
    assert abs(result.flows["0-"] - 1.25) < 0.05
    assert np.allclose(client.effective("divergence-3d", pores).tortuosity, 1, 1e-2)


async def awaited():
    async with AsyncClient(url) as client:
        eta, f = await client.sample("rte-1d")
        green, result = await client.operator("rte-1d", eta), await client.apply("rte-1d", eta, f)
        assert error(green @ f, result.u) < 1e-2


with Client(url) as opened:
    first_release(opened)
    if release == "second":
        second_release(opened)
asyncio.run(awaited())
