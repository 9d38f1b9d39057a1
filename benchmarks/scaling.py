"""Large grids, hard grids and the first start: ``python -m benchmarks.scaling [PART ...]``.

Each case runs in a new process. The peak is that of the whole process, with Python, its libraries
and the inputs. It needs Linux's ``/proc``.
"""

import argparse
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import tifffile

import greenop

from .cases import FIELDS, hard_field
from .media import synthetic
from .report import print_table, timed


def _in_new_process(function, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def _measure(call, make, side: int, small: int):
    """The milliseconds, the iterations and the peak bytes, once the kernels are loaded."""
    warnings.simplefilter("ignore", greenop.GreenopWarning)
    call(*make(small))
    arguments = make(side)
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    result, ms = timed(call, *arguments)
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    return ms, result.iterations, 1024 * int(peak)


def _solid(kind: str, side: int):
    model = greenop.load("divergence-3d", cache=greenop.Cache(0))

    def make(n):
        medium = synthetic((n,) * 3, only=kind)[0]
        return (medium.eta > 0,) if kind == "pores" else (medium.eta, medium.source())

    def call(eta, f=None):
        if f is None:
            return model.effective(eta, axes=[0], tol=1e-3)
        return model.apply(eta, f, tol=1e-6, boundary={"0": 0})

    return _measure(call, make, side, 20)


def solids(sides=(128, 400)) -> None:
    """Time and memory for each voxel."""
    rows = []
    for kind, label in (("smooth", "`apply` to 1e-6"), ("pores", "`effective` to 1e-3")):
        for side in sides:
            runs = [_in_new_process(_solid, kind, side) for _ in range(5 if side < 200 else 1)]
            ms, steps, peak = np.median(runs, axis=0).tolist()
            each = 1e6 * ms / side**3, peak / side**3
            rows.append((label, kind, f"{side}³", int(steps), ms / 1e3, *each))
    print_table(
        ("call", "medium", "grid", "iterations", "seconds", "ns a voxel", "peak bytes a voxel"),
        rows,
    )


def _hard(kind: str, aspect: float):
    model = greenop.load("divergence-2d")

    def make(n):
        rng = np.random.default_rng(FIELDS.index(kind))
        eta = hard_field(rng, kind, (n, n), 1e6, least_contrast=1e6)
        return eta, rng.normal(size=eta.shape) + 1

    keys = {"widths": [1, aspect], "boundary": ["dirichlet", "periodic"]}
    return _measure(lambda eta, f: model.apply(eta, f, tol=1e-6, **keys), make, 1024, 64)


def hard() -> None:
    """The worst of three shapes of cell, for each kind of medium."""
    rows = []
    for kind in FIELDS:
        runs = [_in_new_process(_hard, kind, aspect) for aspect in (1, 2.1, 100)]
        rows.append((kind, *(np.max(runs, axis=0) / [1, 1, 1e6]).tolist()))
    print_table(("1024 x 1024, contrast 1e6", "most ms", "most iterations", "peak MB"), rows)


def _write_scan(path: Path, side: int) -> None:
    pores = synthetic((side,) * 3, only="pores")[0].eta > 0
    tifffile.imwrite(path, np.where(pores, np.uint8(40), np.uint8(200)))


def scan(side: int = 512) -> None:
    """From a TIFF stack to its tortuosity along all three axes, on the command line."""
    with tempfile.TemporaryDirectory() as folder:
        _in_new_process(_write_scan, path := Path(folder, "scan.tif"), side)
        flags = ["--eta", path, "--phases", "0..99=1,other=0", "--tol", "1e-3", "--progress"]
        command = subprocess.Popen([sys.executable, "-m", "greenop_app", "effective", *flags])
        (_, status, usage), ms = timed(os.wait4, command.pid, 0)
    assert status == 0
    print(f"{side}³ took {ms / 1e3:.0f} s, and {1024 * usage.ru_maxrss / 1e9:.1f} GB at the peak.")


def start() -> None:
    """The README's example, with no compiled kernels and then with them."""
    readme = Path(__file__).parent.parent / "README.md"
    code = re.search(r"```python\n(.*?)```", readme.read_text(), re.DOTALL)[1]
    with tempfile.TemporaryDirectory() as folder:
        keys = {"cwd": folder, "env": os.environ | {"NUMBA_CACHE_DIR": folder}}
        first, *later = (
            timed(subprocess.check_output, [sys.executable, "-c", code], **keys)[1] / 1e3
            for _ in range(4)
        )
    again = np.median(later)
    print(f"The first run took {first:.1f} s and later ones {again:.2f}: {first / again:.1f} to 1.")


PARTS = {part.__name__: part for part in (solids, hard, scan, start)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    for part in [PARTS[name] for name in parser.parse_args().parts or PARTS]:
        print(f"\n{part.__doc__}", flush=True)
        part()


if __name__ == "__main__":
    main()
