"""Check the elliptic promise on seeded hard cases: ``python -m benchmarks.sweep``.

Even seeds draw tidy numbers and odd ones SI units. ``--seed N`` shows one case in full.
"""

import argparse
import functools
import math
import warnings
from collections import Counter, defaultdict

import numpy as np
from tqdm import tqdm

import greenop

from .cases import Case, draw_case, draw_physical_case
from .reference import Reference, norm
from .report import print_table

load = functools.cache(greenop.load)
OUTCOMES = ("learned", "refined", "classical", "warned", "refused", "no reference", "missed")
NOISE = 1e-11
"""Below this, the reference's own error shows."""
LARGE_EVERY = 400
"""One case in this many is on a 2D grid of over 400 cells a side."""
ROUNDING = 100 * np.finfo(float).eps
"""As a share of u, the error that is as good as float64 allows."""


def _relative(miss, size, noise=0.0) -> float:
    return 0.0 if miss <= noise else float(miss / size) if size else math.inf


def measure(case: Case, result, reference: Reference) -> tuple[dict, dict]:
    """Each result's worst error as the promise measures it, and those that a warning excuses.

    ``own flows`` is a flow's error against its own size, where that is over a half.
    """
    errors, excused, gradients = defaultdict(float), defaultdict(float), defaultdict(int)
    said = " ".join(text for text in result.warnings if "removed" not in text).lower()
    for k, f in enumerate(case.f):
        u = reference.solve(f)
        miss, variation, size = norm(u.minus(result.u[k])), reference.variation(u), norm(u.high)
        is_rounding = miss <= ROUNDING * size
        is_hidden = is_rounding and "rounding" in said and case.tol * variation <= ROUNDING * size
        is_uniform = variation <= 1e-26 * size  # the reference's own rounding
        found = {"u": 0.0 if is_uniform and is_rounding else _relative(miss, variation)}
        noise = reference.noise(u)
        if result.flows is not None:
            exact, throughput = reference.flows(f, u)
            assert exact.keys() == result.flows.keys()
            misses = {side: abs(result.flows[side][k] - exact[side]) for side in exact}
            found["flows"] = _relative(max(misses.values(), default=0), throughput, noise)
            for side, miss in misses.items():
                own = _relative(miss, abs(exact[side]), max(noise, 1e-15 * throughput))
                if own > 0.5:
                    record = excused if is_hidden or "flow" in said else errors
                    record["own flows"] = max(record["own flows"], own)
        if result.flux is not None:
            exact = reference.flux(u)
            miss = norm(*(a[k] - b for a, b in zip(result.flux, exact, strict=True)))
            least_area = min(area.min() for area in reference.areas)
            found["flux"] = _relative(miss, norm(*exact), noise / least_area)
        if case.weights is not None:
            exact = reference.gradients(u, case.weights[k])
            by_f = exact.pop("f_gradient")
            found["f_gradient"] = _relative(norm(result.f_gradient[k] - by_f), norm(by_f))
            for name, gradient in exact.items():
                gradients[name] += gradient
        for name, exact in gradients.items() if k == len(case.f) - 1 else ():
            if (given := getattr(result, name)) is not None:
                is_still = is_uniform and not given.any()
                found[name] = 0.0 if is_still else _relative(norm(given - exact), norm(exact))
        for name, error in found.items():
            is_named = name in gradients and f"{name} is" in said and "rounding" in said
            record = excused if is_hidden or is_named else errors
            record[name] = max(record[name], error)
    return dict(errors), dict(excused)


def check(case: Case, method: str = "auto") -> dict:
    """What answered one case, with its estimate and its true errors."""
    row = {"model": case.model, "shape": case.eta.shape, "setting": case.setting}
    row |= {"field": case.field, "tol": case.tol, "contrast": case.contrast}
    model, result = load(case.model), None
    options = {"tol": case.tol, "method": method, "outputs": case.outputs, **case.keys}
    try:
        if case.weights is None:
            result = model.apply(case.eta, case.f, **options)
        else:
            result = model.gradient(case.eta, case.f, case.weights, **options)
    except greenop.GreenopError as error:
        row |= {"outcome": "refused", "why": error.message}
    try:
        reference = Reference(case.model, case.eta, **case.keys)
        if result is None:
            reference.solve(case.f[0])
            return row
        errors, excused = measure(case, result, reference)
    except ArithmeticError:
        return row | {"outcome": "no reference"}
    row |= {"estimate": result.error_estimate, "proved": result.proved}
    row |= {"iterations": result.iterations, "warnings": result.warnings}
    row |= {"error": max((x for name, x in errors.items() if name != "own flows"), default=0.0)}
    most = max(min(result.error_estimate, case.tol), NOISE) if result.proved else case.tol
    if missed := {name: error for name, error in errors.items() if error > most}:
        return row | {"outcome": "missed", "why": missed}
    if any(error > most for error in excused.values()):
        return row | {"outcome": "warned", "why": excused}
    return row | {"outcome": result.method}


def case_of(seed: int, model: str | None = None) -> tuple[Case, str]:
    """A seed's case, and the method to solve it with."""
    method = "classical" if seed % 5 == 0 else "auto"
    if seed % 2:
        return draw_physical_case(seed, model=model), method
    if seed % LARGE_EVERY == LARGE_EVERY - 2 and model is None:
        shape = tuple(np.random.default_rng(seed).integers(401, 450, 2).tolist())
        model = ("divergence-2d", "schrodinger-2d")[seed % 7 == 0]
        return draw_case(seed, model=model, shape=shape), method
    return draw_case(seed, model=model), method


def run_case(seed: int, model: str | None = None) -> dict:
    return {"seed": seed} | check(*case_of(seed, model))


def describe(row: dict) -> str:
    """One line on a case that did not go well."""
    why = row.get("why", "")
    if isinstance(why, dict):
        why = ", ".join(f"{name} is off by {error:.1e}" for name, error in why.items())
    if "estimate" in row:
        kind = "proved" if row["proved"] else "estimated"
        why += f"; {kind} {row['estimate']:.1e} in {row['iterations']} iterations"
    return (
        f"{row['seed']} {row['outcome']}: {row['model']} {row['shape']}, {row['setting']}, "
        f"{row['field']} at {row['contrast']:.0e}, tol {row['tol']:.0e}: {why}"
    )


def report(rows: list[dict]) -> None:
    """Print who answered, and how the estimate compares with the truth."""
    table = []
    for setting in sorted({row["setting"] for row in rows}):
        counts = Counter(row["outcome"] for row in rows if row["setting"] == setting)
        table.append((setting, counts.total(), *(counts[o] for o in OUTCOMES)))
    print_table(("setting", "cases", *OUTCOMES), table)
    usual = [
        x.get("proved", False)
        for x in rows
        if x["contrast"] <= 1e6 and x["tol"] >= 1e-6 and x["outcome"] != "no reference"
    ]
    print(f"\nWith contrast up to 1e6 and tol from 1e-6: {sum(usual)} of {len(usual)} are proved.")
    print("In all,", sum(row.get("proved") is False for row in rows), "are estimates.")
    ratios = defaultdict(list)
    for row in rows:
        if row.get("error", 0) > NOISE and row["proved"]:
            ratios[row["outcome"]].append(row["estimate"] / row["error"])
    table = [
        (method, len(x), *(f"{y:.3g}" for y in np.percentile(x, [0, 50, 95])))
        for method, x in sorted(ratios.items())
    ]
    print_table(("bound over true error", "cases", "least", "median", "95%"), table)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=20_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--model", help="one model only")
    parser.add_argument("--step", type=int, default=1, help="2 keeps to one kind of case")
    parser.add_argument("--seed", type=int, help="show this case alone")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", greenop.GreenopWarning)
    if arguments.seed is not None:
        np.set_printoptions(threshold=12, edgeitems=2)
        print(*case_of(arguments.seed, arguments.model), run_case(arguments.seed, arguments.model))
        return 0
    rows, first, step = [], arguments.first, arguments.step
    for seed in tqdm(range(first, first + step * arguments.cases, step), disable=None):
        rows.append(row := run_case(seed, arguments.model))
        if row["outcome"] in ("refused", "missed") or row.get("iterations", 0) > 60:
            tqdm.write(describe(row))
    report(rows)
    return int(any(row["outcome"] in ("refused", "missed") for row in rows))


if __name__ == "__main__":
    raise SystemExit(main())
