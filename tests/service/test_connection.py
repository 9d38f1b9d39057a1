"""The client among processes, proxies and servers that fail. Every server here is a local mock."""

import asyncio
import itertools
import json
import multiprocessing
import pickle
import socket
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

import greenop_client
from greenop_client import AsyncClient, Client
from greenop_client._connection import _is_this_computer


class Echo(BaseHTTPRequestHandler):
    """Answers u = f. It drops the connection for the model ``fatal``."""

    protocol_version, wbufsize = "HTTP/1.1", -1

    def answer(self, content):
        body = json.dumps(content).encode()
        self.send_response(200)
        self.send_header("X-Request-ID", self.server.request_id or self.headers["X-Request-ID"])
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def do_GET(self):
        self.server.callers.append(self.client_address)
        self.answer({"status": "ok"})

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.callers.append(self.client_address)
        self.close_connection = body["model"] == "fatal"
        if not self.close_connection:
            facts = {"method": "classical", "error_estimate": 0, "warnings": [], "iterations": 0}
            self.answer({"model": body["model"], "u": body["f"], "grid": [3], **facts})

    def log_message(self, *_):
        pass


@pytest.fixture
def mock():
    with ThreadingHTTPServer(("127.0.0.1", 0), Echo) as running:
        running.callers, running.request_id = [], None
        running.url = f"http://127.0.0.1:{running.server_port}"
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        yield running
        running.shutdown()


@pytest.fixture
def closed_url():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{unused.getsockname()[1]}"


def mapped(kind, url, cases, **settings):
    """All that ``map`` yields, from either client."""

    async def awaited():
        async with AsyncClient(url, **settings) as client:
            return [outcome async for outcome in client.map("echo", cases, progress=False)]

    if kind is AsyncClient:
        return asyncio.run(awaited())
    with Client(url, **settings) as client:
        return list(client.map("echo", cases, progress=False))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_forked_workers_open_connections_of_their_own(mock):
    def work(first):
        with client:
            assert all(client.apply("echo", [1], [k]).u == k for k in range(first, first + 20))

    with Client(mock.url) as client:
        client.health()
        fork = multiprocessing.get_context("fork")
        workers = [fork.Process(target=work, args=(100 * k,)) for k in range(3)]
        for worker in workers:
            worker.start()
        for worker in workers:
            worker.join(60)
        client.health()
    assert [worker.exitcode for worker in workers] == [0, 0, 0]
    assert (len(set(mock.callers)), mock.callers.count(mock.callers[0])) == (4, 2)


def test_a_result_without_eta_takes_its_grid_from_the_reply(mock):
    with Client(mock.url) as client:
        stack = client.apply("echo", f=[[1, 2, 3], [4, 5, 6]])
    assert dict(stack.to_xarray().sizes) == {"source": 2, "x": 3}


def test_a_client_and_its_errors_can_be_sent_to_another_process(mock):
    with Client(mock.url) as client, pickle.loads(pickle.dumps(client)) as copy:
        assert copy.apply("echo", [1], [7]).u == 7
    error = pickle.loads(pickle.dumps(greenop_client.DeadlineExceeded("late", "tol", status=504)))
    assert (error.message, error.field, error.status) == ("late", "tol", 504)


@pytest.mark.parametrize("kind", [Client, AsyncClient])
def test_the_reply_to_another_request_is_refused(mock, kind):
    mock.request_id = "someone-else"
    with pytest.raises(greenop_client.GreenopError, match="another request"):
        mapped(kind, mock.url, [([1], [1])])


@pytest.mark.parametrize("kind", [Client, AsyncClient])
@pytest.mark.parametrize("scheme", ["http", "socks5"])
def test_this_computer_is_reached_without_a_proxy(mock, closed_url, monkeypatch, kind, scheme):
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    for name in ("http_proxy", "all_proxy"):
        monkeypatch.setenv(name, closed_url.replace("http", scheme))
    assert mapped(kind, mock.url, [([1], [7])], retry_for=0)[0].u == 7


def test_which_hosts_are_this_computer():
    ours = ["localhost", "localhost.", "a.localhost", "127.1", "::1", "::ffff:127.0.0.1", "0.0.0.0"]
    assert all(map(_is_this_computer, ours))
    assert not any(map(_is_this_computer, ["localhost.invalid", "notlocalhost", "192.0.2.1"]))


@pytest.mark.parametrize(
    ("scheme", "words"), [("socks5", r"httpx\[socks\]"), ("ftp", "Correct it")]
)
def test_a_proxy_that_cannot_be_used_is_named(mock, closed_url, monkeypatch, scheme, words):
    monkeypatch.setattr("greenop_client._connection._is_this_computer", lambda host: False)
    monkeypatch.setitem(sys.modules, "socksio", None)
    monkeypatch.setenv("all_proxy", closed_url.replace("http://", f"{scheme}://me:secret@"))
    for name in ("no_proxy", "http_proxy"):
        monkeypatch.setenv(name, "")
    with pytest.raises(greenop_client.InvalidValue, match=f"all_proxy.*{words}") as caught:
        Client(mock.url)
    assert "secret" not in caught.value.message
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    assert mapped(Client, mock.url, [([1], [7])])[0].u == 7


@pytest.mark.parametrize("kind", [Client, AsyncClient])
def test_a_case_that_breaks_the_connection_is_sent_three_times_and_fails_alone(mock, kind):
    failed, answered = mapped(kind, mock.url, [{"model": "fatal", "eta": [1], "f": 1}, ([1], [7])])
    assert (type(failed), answered.u) == (greenop_client.ConnectionFailed, 7)
    assert len(mock.callers) == 3 + 1 + 1  # with the other case, and one look at /health


@pytest.mark.parametrize("kind", [Client, AsyncClient])
def test_map_stops_when_the_server_is_down(closed_url, kind):
    with pytest.raises(greenop_client.ConnectionFailed):
        mapped(kind, closed_url, itertools.repeat(([1], 1)), retry_for=0)
