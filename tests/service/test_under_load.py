"""A server with one worker, no waiting room and a key, beside a damaged model."""

import itertools
import json
import shutil
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
import pytest

import greenop
import greenop_client
from benchmarks.server import Server
from greenop_app.service import _logs
from greenop_app.settings import Settings
from greenop_client import Client, encode_array
from support import error, load, metric, wait_until

KEY = "correct horse"
BODY = json.dumps({"model": "rte-1d", "eta": [1, 2], "f": 1}).encode()
LONG_REPLY = json.dumps({"model": "divergence-1d", "eta": [1] * 1000, "format": "dense"}).encode()


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    models = tmp_path_factory.mktemp("models")
    broken = shutil.copytree(greenop.shipped_models()["rte-1d"], models / "broken")
    (broken / "encode.onnx").write_bytes(b"not a graph")
    with Server(
        "--workers", "1", models=models, api_key=KEY, queue_size=0, body_bytes=1 << 20
    ) as running:
        yield running


@pytest.fixture
def http(server):
    with httpx.Client(
        base_url=server.url, headers={"Authorization": f"Bearer {KEY}"}, timeout=120
    ) as opened:
        wait_until(lambda: metric(opened, "greenop_queue_depth") == 0)
        yield opened


def begin(http, body=BODY, held_back=1, path="/apply", accept="*/*"):
    """Send a request but for its last bytes, so that it holds its place for as long as we like."""
    connection = socket.create_connection(("127.0.0.1", http.base_url.port), timeout=120)
    head = f"POST {path} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {KEY}\r\nAccept: {accept}\r\n"
    connection.sendall(
        f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body[: len(body) - held_back]
    )
    wait_until(lambda: metric(http, "greenop_queue_depth") == 1)
    return connection


def errors(server, code):
    return [entry for entry in server.events("request") if entry.get("error") == code]


def test_loopback_is_the_default():
    assert Settings.model_fields["host"].default == "127.0.0.1"


def test_a_damaged_model_is_named_and_the_others_answer(server, http):
    (entry,) = server.events("model left out")
    assert "broken" in entry["folder"]
    assert "encode.onnx" in entry["reason"]
    assert http.post("/apply", content=BODY).status_code == 200
    assert server.events("device chosen")[0]["device"] == http.get("/health").json()["device"]


@pytest.mark.parametrize("header", [None, "Bearer wrong", f"Basic {KEY}", "Bearer é".encode()])
def test_the_key_guards_all_that_computes_or_lists(server, header):
    with httpx.Client(
        base_url=server.url, headers={"Authorization": header} if header else {}
    ) as bare:
        for path in (
            "/models",
            "/models/rte-1d",
            "/models/rte-1d/sample",
            "/metrics",
            "/umbridge/Info",
            "/Info",
        ):
            assert bare.get(path).status_code == 401
        for path in ("/apply", "/operator", "/gradient", "/effective", "/read", "/Evaluate"):
            assert bare.post(path, content=BODY).status_code == 401
        assert {
            bare.get(path).status_code for path in ("/health", "/", "/docs", "/openapi.json")
        } == {200}
    assert KEY not in server.log.read_text()


def test_the_client_takes_its_key_from_the_environment(server, monkeypatch):
    monkeypatch.setenv("GREENOP_API_KEY", KEY)
    with Client(server.url) as keyed, Client(server.url, api_key="") as bare:
        assert keyed.model("rte-1d")["name"] == "rte-1d"
        assert KEY not in repr(keyed)
        with pytest.raises(greenop_client.Unauthorized, match="GREENOP_API_KEY") as caught:
            next(bare.map("rte-1d", itertools.repeat(([1], 1)), progress=False))
    assert "Authorization" not in caught.value.message


def test_logs_are_structured_and_cannot_be_forged(server, http):
    reply = http.post("/apply", content=BODY, headers={"X-Request-ID": "run-7"})
    forged = http.post(
        "/apply", json={"model": 'x\n{"event": "forged"}'}, headers={"X-Request-ID": 'a" b'}
    )
    assert (reply.headers["X-Request-ID"], forged.headers["X-Request-ID"].isalnum()) == (
        "run-7",
        True,
    )
    (entry,) = wait_until(
        lambda: [e for e in server.events("request") if e["request_id"] == "run-7"]
    )
    assert (entry["route"], entry["status"], entry["model"], entry["method"]) == (
        "/apply",
        200,
        "rte-1d",
        "classical",
    )
    assert not server.events("forged")


def test_a_body_with_no_length_is_cut_at_the_limit(http):
    reply = http.post("/apply", content=iter([b" " * (1 << 16)] * 32))
    assert (reply.status_code, reply.json()["error"]["code"]) == (413, "limit_exceeded")


def test_a_full_queue_says_so_and_the_client_retries(server, http):
    name = 'greenop_request_seconds_count{route="/apply",status="503"}'
    with Client(server.url, api_key=KEY) as patient, ThreadPoolExecutor(1) as pool:
        with begin(http):
            reply = http.post("/apply", content=BODY)
            assert (reply.status_code, reply.headers["Retry-After"]) == (503, "1")
            assert http.get("/health").status_code == 200
            with (
                Client(server.url, api_key=KEY, retry_for=0) as hasty,
                pytest.raises(greenop_client.Busy, match="longer retry_for"),
            ):
                hasty.apply("rte-1d", [1, 2], 1)
            future = pool.submit(patient.apply, "rte-1d", [1, 2], 1)
            wait_until(lambda: metric(http, name) >= 3)
        assert error(future.result().u, load("rte-1d").apply([1, 2], 1).u) < 1e-12


def test_a_stream_stops_when_its_caller_leaves(server, http):
    body = json.dumps({"model": "divergence-2d", "eta": encode_array(np.ones((104, 104)))}).encode()
    with begin(http, body, 0, "/operator", "application/x-npy") as connection:
        assert connection.recv(12) == b"HTTP/1.1 200"
    wait_until(lambda: metric(http, "greenop_queue_depth") == 0)
    left = wait_until(lambda: errors(server, "caller_left"))
    assert {entry["status"] for entry in left} == {499}


def test_a_caller_who_stalls_makes_way(server, http):
    with begin(http, LONG_REPLY, 0, "/operator"), Client(server.url, api_key=KEY) as patient:
        assert patient.apply("rte-1d", [1, 2], 1).method == "classical"
    assert errors(server, "caller_stalled")


def test_every_line_of_the_log_is_json(server):
    script = (
        f"import numpy, runpy; runpy.run_path({_logs.__file__!r})['configure']('info');"
        "numpy.ones(1) / 0"
    )
    warned = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    entries = [json.loads(line) for line in (server.log.read_text() + warned).splitlines()]
    assert "divide by zero" in entries[-1]["event"]


def test_sigterm_finishes_the_request_in_flight(server, http):
    def refuses():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", http.base_url.port))

    # A reader who stalls outside the queue must not keep the server until the deadline.
    stalled = socket.create_connection(("127.0.0.1", http.base_url.port))
    stalled.sendall(20 * b"GET /docs/static/swagger-ui-bundle.js HTTP/1.1\r\nHost: x\r\n\r\n")
    wait_until(lambda: stalled.recv(1))
    with stalled, begin(http) as connection:
        server.process.send_signal(signal.SIGTERM)
        wait_until(refuses)
        connection.sendall(BODY[-1:])
        assert b'"method":"classical"' in connection.makefile("rb").read()
        assert server.process.wait(60) == 0
