"""Race the elliptic solver against hypre and TauFactor: ``python -m benchmarks.race [PART ...]``.

Solvers run on one core unless a part says otherwise. greenop's time is one whole call on a new eta,
with its checks, its set-up and its bound. The runs of a row alternate, and figures are medians.
Keep the machine otherwise idle.
"""

import argparse
import contextlib
import functools
import multiprocessing
import os
import statistics
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import greenop
from greenop.toolkit import core_count

from . import hypre, media
from .report import error, print_table, timed

TOL, SHAPES = 1e-6, [(512, 512), (96, 96, 96)]


@functools.cache
def load(name: str) -> greenop.Model:
    return greenop.load(name, cache=greenop.Cache(0))


def use_cores(count: int) -> None:
    os.environ["GREENOP_THREADS"] = str(count)
    core_count.cache_clear()


def solve(medium, f, cores=1, **options):
    """The result, and the milliseconds that it took."""
    use_cores(cores)
    return timed(load(medium.model).apply, medium.eta, f, **{"tol": TOL} | medium.options | options)


def medians(*runs, repeats: int) -> list[float]:
    """The median of what each function returns, with the functions taking turns."""
    return np.median([[run() for run in runs] for _ in range(repeats)], axis=0).tolist()


def grid(medium) -> str:
    return " x ".join(map(str, medium.eta.shape))


def _our_time(medium, f) -> float:
    return solve(medium, f)[1]


def _race(medium) -> tuple:
    """One row. Each solver has a new process, so neither finds memory that other work has left."""
    f, matrix = medium.source(), medium.matrix()
    exact, ours = solve(medium, f, tol=1e-9)[0].u, solve(medium, f)[0]
    by_formula = solve(medium, f, method="classical")[0].iterations
    variant, steps = hypre.best_variant(matrix, f, exact, TOL)
    new_process = functools.partial(multiprocessing.get_context("spawn").Pool, 1)
    with new_process() as first, new_process() as second:
        runs = (
            functools.partial(first.apply, _our_time, (medium, f)),
            functools.partial(second.apply, hypre.time_of, (variant, matrix, f, steps)),
        )
        medians(*runs, repeats=1)  # loads the kernels and the libraries
        auto, peer = (1e6 * ms / f.size for ms in medians(*runs, repeats=7 if f.size < 3e5 else 3))
    counts = f"{ours.iterations} ({by_formula})"
    ours_part = medium.name, grid(medium), auto, counts, error(ours.u, exact)
    return *ours_part, variant, peer, steps, peer / auto


def against_hypre(fields):
    """A new eta to 1e-6, in nanoseconds a cell. In brackets are the iterations of `classical`."""
    cases = [x for shape in SHAPES for x in media.synthetic(shape)]
    rows = [_race(medium) for medium in cases + (media.real(fields) if fields else [])]
    header = "medium", "grid", "greenop", "iterations", "true error", "best of hypre", "its time"
    print_table((*header, "iterations", "hypre / greenop"), rows)
    ratios = [row[-1] for row in rows]
    mean = statistics.geometric_mean(ratios)
    print(f"\nThe geometric mean is {mean:.2f}, and the least {min(ratios):.2f}.")


def tortuosity(fields):
    """FiberForm's tortuosity along its last axis, to 1e-3."""
    import taufactor
    import torch

    if fields is None:
        return print("This part needs --fields.")
    torch.set_num_threads(1)
    use_cores(1)
    pores, model = media.fiberform_pores(fields), load("divergence-3d")
    exact = model.effective(pores, axes=[2], tol=1e-8).tortuosity[0]
    image = np.ascontiguousarray(np.moveaxis(pores, 2, 0), np.uint8)

    def theirs(iterations):
        solver = taufactor.Solver(image, device="cpu")
        with contextlib.redirect_stdout(None):
            solver.solve(iterations, verbose=False)
        return float(np.ravel(solver.compute_metrics()[0])[0])

    def ours():
        return model.effective(pores, axes=[2], tol=1e-3).tortuosity[0]

    solver, needed = taufactor.Solver(image, device="cpu"), 0
    with contextlib.redirect_stdout(None):  # it reports each stop as a failure to converge
        while not needed or abs(np.ravel(solver.compute_metrics()[0])[0] / exact - 1) > 1e-3:
            solver.solve(needed := needed + 10, verbose=False, conv_crit=0)
    runs = {
        "greenop, with its bounds": ours,
        "TauFactor, with its own stopping test": functools.partial(theirs, 10_000),
        f"TauFactor, stopped at its true error ({needed} sweeps)": functools.partial(
            theirs, needed
        ),
    }
    times = medians(*(lambda run=run: timed(run)[1] for run in runs.values()), repeats=3)
    rows = [
        (name, ms, abs(run() / exact - 1), ms / times[0])
        for (name, run), ms in zip(runs.items(), times, strict=True)
    ]
    print_table(("solver", "ms", "true error", "time / first row"), rows)
    print(f"\nThe tortuosity is {exact:.6f}.")


def cores(fields):
    """Each of 32 sources against a single one, on one core and on two."""
    rows = []
    for medium in (x for shape in [(512, 512), (64, 64, 64)] for x in media.synthetic(shape)[:4:3]):
        stack = np.stack([np.roll(medium.source(), 3 * k, -1) for k in range(32)])
        runs = [
            lambda f=f, n=n, medium=medium: solve(medium, f, n)[1]
            for n in (1, 2)
            for f in (stack[0], stack)
        ]
        times = medians(*runs, repeats=3)
        rows.append((medium.name, grid(medium), 32 * times[0] / times[1], 32 * times[2] / times[3]))
    print_table(("single source / each of 32", "grid", "on one core", "on two"), rows)


PARTS = {"hypre": against_hypre, "tortuosity": tortuosity, "cores": cores}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument(
        "--fields", type=Path, help="a folder with spe10_model2_part.npy and fiberform_100.npy"
    )
    arguments = parser.parse_args()
    warm = media.synthetic((400, 400))[0]
    solve(warm, np.stack([warm.source()] * 3), cores=2)  # compiles, and starts a second thread
    os.environ["OMP_NUM_THREADS"] = "1"  # for the processes that it starts
    with threadpool_limits(1):
        for part in [PARTS[name] for name in arguments.parts or PARTS]:
            print(f"\n{part.__doc__}")
            part(arguments.fields)


if __name__ == "__main__":
    main()
