"""``auto`` against ``classical``, and many sources against a sparse Cholesky factor.

``python -m benchmarks.sources [auto] [cholesky]``. Times are medians of CPU time on one core, in
process, with a new eta in each call and the solvers taking turns.
"""

import argparse
import os
import time
import warnings
from collections import Counter

os.environ["GREENOP_THREADS"] = "1"

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

import greenop
from greenop.problems import other_source

from .report import error, print_table

AUTO_CASES = [
    *(("divergence-1d", (320,), count) for count in (1, 64, 1000)),
    *(("schrodinger-1d", (320,), count) for count in (1, 1000)),
    *(("divergence-2d", (80, 80), count) for count in (1, 8, 64, 128, 1000)),
    *(("schrodinger-2d", (80, 80), count) for count in (1, 1000)),
    *(("divergence-2d", (side, side), 1) for side in (48, 128, 256, 512)),
    ("divergence-2d", (256, 256), 128),
    ("divergence-3d", (32, 32, 32), 1),
    ("divergence-3d", (32, 32, 32), 16),
    *(("rte-1d", (300,), count) for count in (1, 64, 1000)),
    *(("rte-2d", (70, 70), count) for count in (1, 16, 1000)),
]


def cpu_timed(function, *arguments, **keys):
    start = time.process_time()
    result = function(*arguments, **keys)
    return result, 1e3 * (time.process_time() - start)


def auto(only: str = "") -> None:
    """The paper family at the default tol."""
    rows = []
    for name, shape, count in (case for case in AUTO_CASES if only in case[0]):
        model, rng = greenop.load(name, cache=greenop.Cache(0)), np.random.default_rng(8)
        f = np.stack([model.problem.draw_paper_source(rng, shape) for _ in range(count)])
        times, methods = [], Counter()
        for seed in range(13 if f.size < 600_000 and name != "rte-2d" else 5):
            eta = model.problem.sample([8, seed], shape=shape)[0]
            order = ["auto", "classical"][:: (-1) ** seed]
            runs = [cpu_timed(model.apply, eta, f, method=x) for x in order][:: (-1) ** seed]
            times.append([ms for _, ms in runs])
            methods[runs[0][0].method] += 1
        ours, classical = np.median(times[1:], axis=0).tolist()
        used = ", ".join(f"{method} {n}" for method, n in methods.items())
        grid = " x ".join(map(str, shape))
        rows.append((f"`{name}`", grid, count, used, ours, classical, ours / classical))
    print_table(
        ("model", "grid", "sources", "method", "`auto` ms", "`classical` ms", "ratio"), rows
    )


def _matrix(eta):
    """``-∇·(eta ∇u)`` on square cells, with u = 0 on every wall."""
    total, h = 0, 1 / max(eta.shape)
    for axis, n in enumerate(eta.shape):
        parts = [sparse.eye_array(m) for m in eta.shape]
        parts[axis] = sparse.eye_array(n + 1, n) - sparse.eye_array(n + 1, n, k=-1)
        fall = parts[0]
        for part in parts[1:]:
            fall = sparse.kron(fall, part, "csr")
        total = (
            total + fall.T @ sparse.diags_array(2 / h**2 / (abs(fall) @ (1 / eta.ravel()))) @ fall
        )
    return sparse.tril(total).tocoo()


def _chip(rng, shape):
    """Silicon with blocks of metal and oxide, and power maps of rectangles."""
    eta, maps = np.full(shape, 150.0), np.zeros((100, *shape))
    for field, values in [(eta, [400.0, 1.4] * 10), *((f, rng.random(8)) for f in maps)]:
        for value in values:
            starts = [rng.integers(n) for n in shape]
            field[
                tuple(slice(k, k + max(n // 6, 1)) for k, n in zip(starts, shape, strict=True))
            ] = value
    return eta, maps


def cholesky() -> None:
    """CHOLMOD's factor and solves, with its matrix assembled beforehand."""
    import cvxopt
    from cvxopt import cholmod

    def factor_and_solve(matrix, columns):
        cholmod.linsolve(matrix, columns)
        return columns

    rng, rows = np.random.default_rng(9), []
    paper = greenop.get_problem("divergence-2d").sample(9)[0]
    bumps = np.stack([other_source(rng, "bump", paper.shape) for _ in range(1000)])
    cases = {
        "paper family": (paper, bumps),
        "chip": _chip(rng, (256, 256)),
        "chip in layers": _chip(rng, (8, 96, 96)),
        "block": _chip(rng, (40, 40, 40)),
    }
    for label, (eta, f) in cases.items():
        model, lower = greenop.load(f"divergence-{eta.ndim}d", cache=greenop.Cache(0)), _matrix(eta)
        matrix = cvxopt.spmatrix(lower.data, lower.row.tolist(), lower.col.tolist())
        times = []
        for _ in range(3):
            exact, peer = cpu_timed(
                factor_and_solve, matrix, cvxopt.matrix(f.reshape(len(f), -1).T)
            )
            runs = [
                cpu_timed(model.apply, eta, f, boundary="dirichlet", tol=x) for x in (1e-2, 1e-6)
            ]
            times.append([peer, runs[0][1], runs[1][1]])
        assert error(runs[1][0].u, np.array(exact).T) < 1e-6
        peer, loose, tight = np.median(times, axis=0).tolist()
        grid = " x ".join(map(str, eta.shape))
        rows.append((label, grid, len(f), runs[0][0].method, peer, peer / loose, peer / tight))
    header = "medium", "grid", "sources", "method at 1e-2", "CHOLMOD ms"
    print_table((*header, "over greenop at 1e-2", "at 1e-6"), rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["auto", "cholesky"])
    parser.add_argument("--model", default="", help="for auto, only models with this in their name")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", greenop.GreenopWarning)
    with threadpool_limits(1):
        if "auto" in arguments.parts:
            auto(arguments.model)
        if "cholesky" in arguments.parts:
            cholesky()


if __name__ == "__main__":
    main()
