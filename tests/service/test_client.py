import asyncio
import gc
import inspect
import pydoc
import socket
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import greenop_client
from greenop_client import AsyncClient, Client
from support import error, load


def test_the_two_clients_have_the_same_methods():
    for name, method in inspect.getmembers(Client, inspect.isfunction):
        if name == "__init__" or (name[0] != "_" and name != "close"):
            twin = getattr(AsyncClient, name)
            assert list(inspect.signature(method).parameters) == list(
                inspect.signature(twin).parameters
            )


def test_the_async_client(server, client):
    async def scenario():
        async with AsyncClient(server.url) as twin:
            eta, f = await twin.sample("rte-1d")
            result, operator = await asyncio.gather(
                twin.apply("rte-1d", eta, f), twin.operator("rte-1d", eta)
            )
            assert error(operator @ f, result.u) < 1e-4
            cases = [(eta, 1), (-eta, 1), {"eta": eta, "f": 2, "tol": 1e-8}]
            return [
                outcome async for outcome in twin.map("rte-1d", cases, in_flight=2, progress=False)
            ]

    first, failed, last = asyncio.run(scenario())
    assert isinstance(failed, greenop_client.InvalidValue)
    assert (last.method, error(2 * first.u, last.u) < 1e-2) == ("classical", True)


@pytest.mark.parametrize(
    ("model", "eta", "options", "kind", "field"),
    [
        ("heat", [1], {}, greenop_client.UnknownModel, "model"),
        ("rte-1d", [1, np.nan], {}, greenop_client.InvalidValue, "eta"),
        ("rte-1d", [1j], {}, greenop_client.InvalidValue, "eta"),
        ("rte-1d", [1], {"tol": np.nan}, greenop_client.InvalidValue, "tol"),
        ("rte-1d", [1], {"tols": 0.1}, greenop_client.InvalidValue, "tols"),
        ("rte-1d", np.ones(5000), {}, greenop_client.LimitExceeded, "eta"),
    ],
)
def test_errors_keep_their_kind_and_field(client, model, eta, options, kind, field):
    with pytest.raises(kind) as caught:
        client.apply(model, eta, 1, **options)
    assert caught.value.field == field


def test_numpy_values_serve_as_options(client):
    result = client.apply(
        "divergence-2d",
        np.ones((3, 4), int),
        np.float32(1),
        extent=np.array([3, 4]),
        tol=np.float64(1e-6),
        boundary="dirichlet",
    )
    assert (
        error(
            result.u,
            load("divergence-2d").apply(np.ones((3, 4)), 1, extent=4, boundary="dirichlet").u,
        )
        < 1e-12
    )


@pytest.mark.parametrize(
    ("method", "options", "cure"),
    [("dense_result", {}, "call dense in"), ("operator", {"rows": [0]}, "call dense in")],
)
def test_a_cure_is_in_the_clients_terms(client, method, options, cure):
    with pytest.raises(greenop_client.GreenopError, match=cure):
        getattr(client, method)("divergence-2d", np.ones((40, 40)), **options)


@pytest.mark.parametrize("kind", [Client, AsyncClient])
def test_the_repr_and_help_are_short(kind):
    assert (
        repr(kind("http://me:secret@localhost:9"))
        == f"<greenop {kind.__name__} of http://localhost:9>"
    )
    assert max(map(len, pydoc.plain(pydoc.render_doc(kind)).splitlines())) < 240


def test_bodies_do_not_wait_for_the_collector(client, monkeypatch):
    replies, send = [], client._http.send
    monkeypatch.setattr(
        client._http, "send", lambda r: replies.append(weakref.ref(reply := send(r))) or reply
    )
    gc.disable()
    try:
        client.apply("rte-1d", np.ones(4), 1)
        assert replies[0]() is None
    finally:
        gc.enable()


def test_no_server_is_a_clear_error():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with Client(f"http://127.0.0.1:{unused.getsockname()[1]}", retry_for=0) as client:  # noqa: SIM117
            with pytest.raises(greenop_client.ConnectionFailed, match="server is running"):
                client.health()


def test_map_is_ordered_bounded_and_survives_a_bad_case(client, capsys):
    drawn, eta = [], np.ones(4)

    def cases():
        for k in range(12):
            drawn.append(k)
            eta[:] = -1 if k == 5 else k + 1  # one array, reused
            yield eta, 1
        raise OSError("the disk went away")

    outcomes = []
    with pytest.raises(OSError, match="disk"):
        for outcome in client.map("divergence-1d", cases(), in_flight=3, boundary="dirichlet"):
            assert len(drawn) <= len(outcomes) + 3
            outcomes.append(outcome)
    assert isinstance(outcomes.pop(5), greenop_client.InvalidValue)
    assert [outcomes[0].u[0] / o.u[0] for o in outcomes] == pytest.approx(
        [k + 1 for k in range(12) if k != 5]
    )
    assert "12 cases, 1 failed" in capsys.readouterr().err


def test_concurrent_callers_each_get_their_own_answer(client):
    model = load("schrodinger-2d")
    cases = [model.sample(seed % 12) for seed in range(32)]
    with ThreadPoolExecutor(32) as pool:
        results = list(pool.map(lambda case: client.apply(model.name, *case, tol=1e-6), cases))
    assert (
        max(error(r.u, model.problem.solve(*case)) for r, case in zip(results, cases, strict=True))
        < 1e-6
    )
