"""Check the tolerance promise on seeded hard cases: ``python -m benchmarks.sweep``."""

import argparse
import functools
from collections import Counter, defaultdict

import numpy as np
from tqdm import tqdm

import greenop

from .cases import draw_case, reference, true_error
from .report import print_table

load = functools.cache(greenop.load)
OUTCOMES = ("learned", "refined", "classical", "refused", "no reference", "missed")


def run_case(seed: int, model: str | None = None) -> dict:
    """What answered one case, with its estimate and its true error."""
    case = draw_case(seed, model=model)
    row = {"seed": seed, "model": case.model, "field": case.field, "tol": case.tol}
    try:
        result = load(case.model).apply(case.eta, case.f, **case.options)
    except greenop.ToleranceNotMet:
        return row | {"outcome": "refused"}
    if (exact := reference(case)) is None:
        return row | {"outcome": "no reference"}
    error = true_error(result.u, exact)
    outcome = "missed" if error > case.tol else result.method
    return row | {"outcome": outcome, "estimate": result.error_estimate, "error": error}


def report(rows: list[dict]) -> None:
    """Print who answered, and how the estimate compares with the truth."""
    table = []
    for model in sorted({row["model"] for row in rows}):
        counts = Counter(row["outcome"] for row in rows if row["model"] == model)
        table.append((f"`{model}`", counts.total(), *(counts[o] for o in OUTCOMES)))
    print_table(("model", "cases", *OUTCOMES), table)
    ratios = defaultdict(list)
    for row in rows:
        if row.get("error", 0) > 1e-11:  # below that, the reference's own error shows
            ratios[row["model"], row["outcome"]].append(row["estimate"] / row["error"])
    print("\nEstimate over true error:")
    table = []
    for (model, method), values in sorted(ratios.items()):
        figures = (f"{x:.3g}" for x in np.percentile(values, [0, 50, 100]))
        table.append((f"`{model}`", method, len(values), *figures))
    print_table(("model", "method", "cases", "least", "median", "greatest"), table)
    for row in rows:
        if row["outcome"] in OUTCOMES[3:] or row["error"] > max(row["estimate"] * 1.001, 1e-11):
            print(row)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=2400)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--model", help="one model only")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.cases)
    rows = [run_case(seed, arguments.model) for seed in tqdm(seeds, disable=None)]
    report(rows)
    return int(any(row["outcome"] == "missed" for row in rows))


if __name__ == "__main__":
    raise SystemExit(main())
