"""How much of the work the network does under ``auto``: ``python -m benchmarks.share``."""

import argparse
import itertools

import numpy as np

import greenop
from greenop.problems import SOURCE_KINDS, all_problems

from .report import print_table

GRIDS = [
    ((256, 256), "periodic"),
    ((256, 256), "dirichlet"),
    ((256, 256), "neumann"),
    ((251, 197), ("dirichlet", "periodic")),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=400)
    count, rows = parser.parse_args().count, []
    for name, problem in all_problems().items():
        model = greenop.load(name, cache=greenop.Cache(0))
        methods = [model.apply(*problem.sample([6, seed])).method for seed in range(count)]
        rows.append((f"`{name}`", f"{methods.count('learned')} of {count}"))
    print_table(("paper family, default tol", "learned"), rows)

    rows = []
    for name, (shape, boundary) in itertools.product(("divergence-2d", "schrodinger-2d"), GRIDS):
        model, results = greenop.load(name, cache=greenop.Cache(0)), []
        for seed in range(count // 2 if boundary == "periodic" else count // 10):
            rng = np.random.default_rng([7, seed])
            eta = model.problem.draw_eta(rng, "wide", shape)
            f = model.problem.draw_source(rng, SOURCE_KINDS[seed % 4], shape)
            result = model.apply(eta, f, tol=1e-6, boundary=boundary)
            results.append((result.iterations, result.method == "classical"))
        steps, fallbacks = np.transpose(results)
        grid = f"{shape[0]} x {shape[1]}, {' and '.join(np.atleast_1d(boundary))}"
        rows.append(
            (f"`{name}`", grid, len(steps), float(np.median(steps)), steps.max(), fallbacks.sum())
        )
    print_table(
        ("wide family, 1e-6", "grid", "cases", "median iterations", "most", "fallbacks"), rows
    )


if __name__ == "__main__":
    main()
