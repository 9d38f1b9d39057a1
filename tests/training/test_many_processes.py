import contextlib
import os
import subprocess
import sys

import psutil
import pytest

import greenop
from greenop_training import Checkpoint, generate
from support import GREENOP, wait_until

ARGUMENTS = ["generate", "divergence-2d", "--count", "192", "--sources", "2", "--shape", "48", "48"]


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    path = tmp_path_factory.mktemp("one") / "d.h5"
    subprocess.run(
        [*GREENOP, *ARGUMENTS, "--workers", "1", "--out", path], check=True, capture_output=True
    )
    return path.read_bytes()


@contextlib.contextmanager
def started(*command, **options):
    process = psutil.Popen(list(map(str, command)), **options)
    try:
        yield process
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            for member in [*process.children(recursive=True), process]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    member.kill()
        process.wait()


def descendants(process, word):
    found = []
    for child in process.children(recursive=True):
        with contextlib.suppress(psutil.Error):
            found += [child] * (word in " ".join(child.cmdline()))
    return found


def shards(path):
    return sorted(path.with_name(path.name + ".shards").glob("0*.h5"))


def test_the_bytes_survive_a_killed_run_and_a_killed_worker(expected, tmp_path):
    path = tmp_path / "d.h5"
    command = [*GREENOP, *ARGUMENTS, "--workers", "2", "--out", path]
    with started(*command):
        kept = wait_until(lambda: shards(path))
    assert not path.exists()
    with pytest.raises(greenop.InvalidValue, match="another request"):
        generate("divergence-2d", 5, path)
    stamp, count = kept[0].stat().st_mtime_ns, len(shards(path))
    with started(*command) as process:
        wait_until(lambda: len(shards(path)) > count)
        descendants(process, "spawn_main")[0].kill()
        assert kept[0].stat().st_mtime_ns == stamp
        assert process.wait(200) == 0
    assert path.read_bytes() == expected


def test_ray_with_a_killed_worker_gives_the_same_bytes(expected, tmp_path):
    path = tmp_path / "d.h5"
    # A cluster of its own, on loopback alone.
    variables = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_ENABLED": "0"}
    script = (
        "import ray, time;"
        "cluster = ray.init('local', num_cpus=2, include_dashboard=False, "
        "object_store_memory=2**27);"
        "print(cluster.address_info['gcs_address'], flush=True); time.sleep(280)"
    )
    options = {"env": os.environ | variables, "text": True}
    with started(sys.executable, "-c", script, stdout=subprocess.PIPE, **options) as cluster:
        address = cluster.stdout.readline().strip()
        assert address.startswith("127.")
        with started(*GREENOP, *ARGUMENTS, "--ray", address, "--out", path, **options) as process:
            wait_until(lambda: shards(path))
            wait_until(lambda: descendants(cluster, "ray::make_shard"))[0].kill()
            assert process.wait(200) == 0
    assert path.read_bytes() == expected


def test_torchrun_with_a_killed_worker_finishes(tmp_path):
    data = generate("divergence-1d", 32, tmp_path / "d.h5", workers=1, progress=False)
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--max-restarts=1",
    ]
    meeting = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    job = f"-m greenop_app train two --data {data} --out {tmp_path} --steps 80"
    job += " --resume --save-every 0 --device cpu"
    log, folder = tmp_path / "log", tmp_path / "two"
    options = {"env": os.environ | {"GLOO_SOCKET_IFNAME": "lo"}}
    with (
        log.open("w") as file,
        started(*launcher, *meeting, *job.split(), stderr=file, **options) as process,
    ):
        wait_until((folder / "checkpoint.safetensors").exists)
        _, second = descendants(process, "greenop_app")
        second.kill()
        assert process.wait(200) == 0, log.read_text()
    assert "resuming at step" in log.read_text()
    assert Checkpoint.load(folder).progress.step == 80
    assert greenop.load(folder).manifest.errors["held_out"]["mean"] < 0.05
