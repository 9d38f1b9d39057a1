"""Test a model's word on fresh and on shifted cases: ``python -m benchmarks.honesty MODEL``.

The model must have been trained on the simulator in `benchmarks.simulators` whose name it has.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np

import greenop
from greenop_training import Dataset

from .report import error, print_table
from .simulators import simulate

MEDIA = [{"roughness": x} for x in (1.5, 2, 3)] + [{"contrast": x} for x in (1.5, 2, 3)]
SOURCES = [{"sources": x} for x in ("rough", "white", "narrow", "point", "edge")]
SOURCES += [{"strength": x} for x in (0.1, 3)]


def flat(u):
    return np.ravel(list(u.values()) if isinstance(u, dict) else u)


def replies(model, folder, count, seed, **shift):
    """The error, the expected error and whether there was a warning, for each source."""
    path = Path(folder, "-".join(map(str, [model.name, count, seed, *shift.values()])) + ".npz")
    if not path.exists():
        np.savez(path, **simulate(model.name, count, seed, model.shape[0], **shift))
    with Dataset(path) as data:
        results = [(model.apply(eta, f), u) for eta, f, u in data.requests()]
    rows = [(error(flat(x.u), flat(u)), x.expected_error, bool(x.warnings)) for x, u in results]
    return np.transpose(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("--count", type=int, default=10, help="cases for each shift")
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--keep", help="a folder in which to keep the cases for another run")
    given = parser.parse_args()
    warnings.simplefilter("ignore", greenop.GreenopWarning)
    model, rows, misses, caught = greenop.load(given.model), [], 0, 0
    shifts = [{}, *MEDIA, *SOURCES * bool(model.info()["parts"]["f"])]
    with tempfile.TemporaryDirectory() as scratch:
        for k, shift in enumerate(shifts):
            count, seed = given.count * (1 if shift else 10), 100 * given.seed + k
            errors, expected, warned = replies(model, given.keep or scratch, count, seed, **shift)
            missed = errors > 3 * expected
            misses += missed.sum() * bool(shift)
            caught += warned[missed].sum() * bool(shift)
            shares = [f"{np.mean(x):.0%}" for x in (errors <= expected, warned)]
            figures = [errors.mean(), np.median(expected / errors), *shares]
            rows.append([shift or "none", *figures, missed.sum(), int(warned[missed].sum())])
    header = ["mean error", "expected / error", "covered", "warned", "missed threefold", "warned"]
    print_table(["shift", *header], rows)
    print(f"{caught:.0f} of the {misses} shifted replies that missed threefold had a warning.")


if __name__ == "__main__":
    main()
