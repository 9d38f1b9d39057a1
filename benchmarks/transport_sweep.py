"""Check the promise for transport: ``python -m benchmarks.transport_sweep [--sample]``.

Without ``--sample`` it solves seeded hard cases. With it, it attacks the plane's sampled check.
"""

import argparse
import functools
import warnings
from collections import Counter, defaultdict

import numpy as np
from tqdm import tqdm

import greenop
from greenop.solvers.transport import Sources, sampled
from greenop.toolkit import relative_errors

from .report import print_table
from .transport_cases import FEATURES, SOURCES, draw_case, reference, source, with_feature

OUTCOMES = ("learned", "refined", "classical", "refused", "missed", "bound too low")
REFERENCE_ERROR = 1e-11


@functools.cache
def load(name: str) -> greenop.Model:
    return greenop.load(name, cache=greenop.Cache(0))


def _flow_error(case, flows, exact):
    """Over the throughput, or over what the floor of 1e-10 of the light let in amounts to."""
    sides = [side for side in case.keys["boundary"].values() if side != "vacuum"]
    entering = sum(np.pi * s["value"] if "value" in s else s["beam"] * s["cosine"] for s in sides)
    throughput = np.abs(exact).sum(axis=1) + 4 * np.pi * np.abs(case.f * case.widths).sum(axis=1)
    miss = np.abs(np.transpose([flows["0-"], flows["0+"]]) - exact).max(axis=1)
    return (miss / np.maximum(throughput, max(entering * 1e-10 / case.tol, 1e-300))).max()


def run_case(seed: int, largest: int = 44) -> dict:
    """What answered one case, with its estimate and its true error."""
    case = draw_case(seed, largest)
    row = {"seed": seed, "model": case.model, "tol": case.tol}
    try:
        result = load(case.model).apply(case.eta, case.f, tol=case.tol, **case.keys)
    except greenop.ToleranceNotMet:
        return row | {"outcome": "refused"}
    u, flows = reference(case)
    error, outcome = relative_errors(result.u, u).max(), result.method
    if flows is not None:
        error = max(error, _flow_error(case, result.flows, flows))
    if result.proved and error > result.error_estimate + REFERENCE_ERROR:
        outcome = "bound too low"
    outcome = "missed" if not error <= case.tol else outcome
    return row | {
        "outcome": outcome,
        "proved": result.proved,
        "estimate": result.error_estimate,
        "error": error,
    }


def attack(seed: int, sides: range = range(51, 71)) -> list[dict]:
    """One plane with a feature, and each kind of source: the lesser estimate and the true error.

    A reply can miss some ``tol`` only where that estimate is below the error.
    """
    rng, model, feature = np.random.default_rng([8, seed]), load("rte-2d"), FEATURES[seed % 10]
    shape = tuple(int(n) for n in rng.choice(sides, 2))
    eta, absorption, place = with_feature(rng, feature, shape)
    medium = model._new_medium(eta, model.problem.state(shape, absorption=absorption))
    equation, green = medium.system.equation, medium.green()
    if green is None or not medium.network.covers:
        return []
    stack = np.stack([source(rng, kind, shape, place).ravel() for kind in SOURCES])
    found = medium.system.candidates(Sources(equation, stack), 1e-5)
    exact = next(candidate.u for candidate in found if candidate.error.max() < 2e-5)
    u, rows = green(stack), []
    for k, error in enumerate(relative_errors(u, exact)):
        looks = sampled(equation.kernel, Sources(equation, stack[k : k + 1]), u[k : k + 1], green)
        estimates = [float(look.error[0]) for look in looks]
        row = {"seed": seed, "feature": feature, "source": SOURCES[k], "error": error}
        rows.append(row | {"estimate": min(estimates), "estimates": estimates})
    return rows


def _print_ratios(rows, *keys):
    ratios = defaultdict(list)
    for row in rows:
        if row.get("error", 0) > 10 * REFERENCE_ERROR and row["estimate"] <= 0.5:
            ratios[tuple(row[key] for key in keys)].append(row["estimate"] / row["error"])
    print("\nEstimate over true error:")
    print_table(
        (*keys, "cases", "least", "median", "greatest"),
        [(*key, len(x), *np.percentile(x, [0, 50, 100])) for key, x in sorted(ratios.items())],
    )


def _sweep(seeds) -> list[dict]:
    rows, table = [run_case(seed) for seed in seeds], []
    for model in ("rte-1d", "rte-2d"):
        counts = Counter(row["outcome"] for row in rows if row["model"] == model)
        proved = sum(row.get("proved", False) for row in rows if row["model"] == model)
        table.append((f"`{model}`", counts.total(), proved, *(counts[o] for o in OUTCOMES)))
    print_table(("model", "cases", "proved", *OUTCOMES), table)
    _print_ratios(rows, "model", "outcome")
    print("\nRefused seeds:", [row["seed"] for row in rows if row["outcome"] == "refused"])
    return [row for row in rows if row["outcome"] in OUTCOMES[4:]]


def _attack(seeds, sides) -> list[dict]:
    rows = [row for seed in seeds for row in attack(seed, sides)]
    _print_ratios(rows, "feature")
    _print_ratios(rows, "source")
    return [row for row in rows if row["estimate"] < min(row["error"], 0.5)]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sample", action="store_true", help="ten sources for each seed")
    parser.add_argument("--sides", type=int, nargs=2, default=(51, 70), help="for --sample")
    parser.add_argument("--cases", type=int, default=2000, help="how many seeds")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", greenop.GreenopWarning)  # many cells are thick on purpose
    seeds = tqdm(range(arguments.first, arguments.first + arguments.cases), disable=None)
    sides = range(arguments.sides[0], arguments.sides[1] + 1)
    failures = _attack(seeds, sides) if arguments.sample else _sweep(seeds)
    print(f"\n{len(failures)} failures", *failures, sep="\n")
    return int(bool(failures))


if __name__ == "__main__":
    raise SystemExit(main())
