import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import httpx
import numpy as np
import pytest
import yaml

from benchmarks.server import Server
from greenop_client import Client
from support import ROOT, error, load, program, run, wait_until


def compose(*names):
    docker = shutil.which("docker")
    plugin = (
        docker
        and subprocess.run([docker, "compose", "version"], capture_output=True).returncode == 0
    )
    command = [docker, "compose"] if plugin else [program("docker-compose")]
    files = [part for name in names for part in ("-f", name)]
    return yaml.safe_load(run(*command, *files, "config", cwd=ROOT))["services"]


def test_the_compose_files_are_valid():
    cpu = compose("docker-compose.yml")["greenop"]
    assert (cpu["build"]["target"], "127.0.0.1" in str(cpu["ports"])) == ("cpu", True)
    gpu = compose("docker-compose.yml", "docker-compose.gpu.yml")["greenop"]
    (device,) = gpu["deploy"]["resources"]["reservations"]["devices"]
    assert (gpu["build"]["target"], device["driver"], device["capabilities"]) == (
        "gpu",
        "nvidia",
        ["gpu"],
    )
    replicas = compose("docker-compose.replicas.yml")
    assert replicas["greenop"]["deploy"]["replicas"] > 1
    assert "ports" not in replicas["greenop"]


@pytest.fixture
def behind_nginx():
    """The shipped configuration, with only its addresses and scratch paths changed."""
    nginx = program("nginx")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with Server() as first, Server() as second, tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)  # nginx's workers drop root
        upstreams = "".join(
            f"server {s.url.removeprefix('http://')} max_fails=0;" for s in (first, second)
        )
        text = (ROOT / "deploy/nginx.conf").read_text()
        for old, new in {
            "server greenop:8000 max_fails=0;": upstreams,
            "listen 8080": f"listen 127.0.0.1:{port}",
            "/tmp/": f"{folder}/",
        }.items():
            assert old in text
            text = text.replace(old, new)
        Path(folder, "nginx.conf").write_text(text)
        command = [nginx, "-e", "stderr", "-c", f"{folder}/nginx.conf", "-g", "daemon off;"]
        with subprocess.Popen(command) as process:
            try:
                wait_until(Path(folder, "nginx.pid").exists)
                yield f"http://127.0.0.1:{port}", first, second
            finally:
                process.terminate()


def test_killing_a_replica_under_load_loses_no_request(behind_nginx):
    url, first, second = behind_nginx
    eta, f = load("divergence-2d").sample()
    exact, scales = load("divergence-2d").problem.solve(eta, f), np.arange(1, 161)
    with Client(url) as client:
        results = client.map(
            "divergence-2d", ((eta * k, f) for k in scales), in_flight=8, progress=False, tol=1e-6
        )
        for k, result in zip(scales, results, strict=True):
            assert error(result.u * k, exact) < 1e-6
            if k == 60:
                assert first.events("request") and second.events("request")
                first.process.kill()
    second.process.kill()
    second.process.wait()
    reply = httpx.get(f"{url}/health")
    assert (reply.status_code, reply.json()["error"]["code"], reply.headers["Retry-After"]) == (
        503,
        "busy",
        "1",
    )
