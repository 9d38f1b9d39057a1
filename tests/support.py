"""What several test files share."""

import functools
import os
import re
import shutil
import subprocess
import sys
import time
from decimal import Decimal
from pathlib import Path

import pytest

import greenop
from benchmarks.report import error

__all__ = ["error"]

ROOT = Path(__file__).parent.parent
SIX = [f"{name}-{n}d" for name in ("schrodinger", "divergence", "rte") for n in (1, 2)]
PAPER = [f"{name}-1d-paper" for name in ("schrodinger", "divergence", "rte")]
SOLID = ["schrodinger-3d", "divergence-3d"]
GREENOP = [sys.executable, "-m", "greenop_app"]
load = functools.cache(greenop.load)


def run(*command, **options):
    """Run a program to its end, and fail with its output if it fails."""
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, timeout=300, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def program(name):
    """The path of a system program. Without it the test is skipped, except in CI."""
    path = shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin")
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return path


def wait_until(condition, seconds=120):
    """Poll for a state. The limit only stops a hang; it measures nothing."""
    end = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < end, "the state never came"
        time.sleep(0.02)
    return value


def metric(http, name, **options):
    """The value of one sample in /metrics."""
    lines = http.get("/metrics", **options).text.splitlines()
    return next((float(line.split()[-1]) for line in lines if line.startswith(name + " ")), 0.0)


def saved(folder, content, name="table.CSV"):
    """A new file with this text or these bytes."""
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def number(text, label):
    return float(re.search(rf"{label}\W*?([\d.]+(?:e[-+]\d+)?)", text)[1])


def same_output(printed, shown):
    """Whether they agree to the last digit shown, but for the route and its bound, which vary."""
    route, digits = r"method \w+, error proved under \S+", r"-?\d+\.\d+(?:e[-+]\d+)?"
    ours, theirs = (re.sub(route, "", text) for text in (printed, shown))
    numbers = zip(re.findall(digits, ours), re.findall(digits, theirs), strict=True)
    return re.sub(digits, "", ours) == re.sub(digits, "", theirs) and all(
        abs(Decimal(a) - Decimal(b)) <= Decimal(1).scaleb(Decimal(b).as_tuple().exponent)
        for a, b in numbers
    )
