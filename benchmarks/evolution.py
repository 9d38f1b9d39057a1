"""Check and time `greenop.evolve`: ``python -m benchmarks.evolution sweep|cost|nafems``."""

import argparse
import warnings
from collections import Counter
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import splu

import greenop
from greenop.problems import gaussian_field, log_uniform, other_source

from .cases import draw_physical_case
from .reference import Precise, Reference, norm
from .report import print_table, timed
from .sweep import load

NOISE = 1e-9
"""Below this, the error of `exact_change` shows."""


def system(reference, storage):
    """The capacities and the matrix of ``M ∂u/∂t + A u = b``, as the reference states them."""
    links = reference.between
    matrix = sparse.diags_array(links.sum(axis=1) + reference.ground) - links
    return np.ravel(reference.volume * storage).astype(float), matrix.tocsc()


def exact_change(reference, storage, u, f, time):
    """The change of u in this time, by a Laplace transform on Weideman and Trefethen's parabola."""
    capacity, matrix = system(reference, storage)
    gain = reference.gain(f, u).ravel()
    points, change = 32, 0.0
    for angle in np.pi * np.arange(1, points, 2) / points:
        z = points * (0.1309 - 0.1194 * angle**2 + 0.25j * angle)
        solve = splu(
            matrix + sparse.diags_array(z / time * capacity).tocsc(), "MMD_AT_PLUS_A", 0.0
        ).solve
        x = np.zeros(len(gain), np.clongdouble)
        for _ in range(6):
            real, imaginary = (
                reference.gain(0.0, precise(part, reference.shape), is_linear=True).ravel()
                for part in (x.real, x.imag)
            )
            residual = gain + real + 1j * imaginary - z / time * capacity * x
            x += (correction := solve(residual.astype(complex)))
            if np.abs(correction).max() <= 1e-11 * np.abs(x).max():
                break
        else:
            raise ArithmeticError("the reference did not converge")
        change += 2 * (np.exp(z) * (0.25j - 0.2388 * angle) / z * x).imag
    return change.reshape(reference.shape)


def precise(x, shape):
    return Precise(np.zeros(shape), np.zeros(shape, np.longdouble)).plus(np.reshape(x, shape))


def draw_transient(seed: int, largest: int = 32):
    """A steady case in SI units, with a start, times, a storage and perhaps a stack."""
    rng, case = np.random.default_rng([5, seed]), draw_physical_case(seed, largest)
    shape, reference = case.eta.shape, Reference(case.model, case.eta, **case.keys)
    steady = reference.solve(case.f[0]).high
    reference.floats[:] = False  # in time, a closed part keeps all of its sources
    size = np.ptp(steady) or 1e-3 * np.abs(steady).max() or 1.0
    kind = rng.choice(["uniform", "uniform", "bump", "white", "steady"])
    start = steady if kind == "steady" else float(np.median(steady)) + size * rng.normal()
    if kind in ("bump", "white"):
        start = start + size * other_source(rng, kind, shape)
    spread = rng.choice([0, 0, 0.5, 2])
    storage = log_uniform(rng, 1e-9, 4e6) * np.exp(spread * gaussian_field(rng, shape, 3, 2))
    capacity, matrix = system(reference, storage)
    rates = (matrix.diagonal() / capacity)[~reference.held.ravel()]
    cell_time = 1 / (np.median(rates[rates > 0]) if rates.any() else 1.0)
    times = np.sort(10 ** rng.uniform(0, rng.choice([1, 2, 5]), rng.integers(1, 6)))
    times *= cell_time * log_uniform(rng, 1e-3, 10 * max(shape) ** 2)
    f = case.f[0]
    if rng.random() < 0.3:
        pulse = size * storage / times[-1] * other_source(rng, "bump", shape)
        f = np.array([f + rng.choice([-1, 0, 0, 1]) * pulse for _ in times])
    outputs = case.outputs if rng.random() < 0.5 else []
    return replace(case, f=f, outputs=outputs), reference, start, times, storage


def check(seed: int, largest: int = 32) -> dict:
    """One seed's outcome, with the true errors of its results."""
    row = {"seed": seed}
    try:
        case, reference, start, times, storage = draw_transient(seed, largest)
        states = [precise(np.where(reference.held, reference.values, start), reference.shape)]
        sources = np.broadcast_to(case.f, (len(times), *reference.shape))
        for f, interval in zip(sources, np.diff(times, prepend=0), strict=True):
            states.append(
                states[-1].plus(exact_change(reference, storage, states[-1], f, interval))
            )
    except (ArithmeticError, RuntimeError):
        return row | {"outcome": "no reference"}
    try:
        result = load(case.model).evolve(
            case.eta, start, times, case.f, storage, tol=case.tol, outputs=case.outputs, **case.keys
        )
    except greenop.GreenopError as error:
        return row | {"outcome": "refused", "why": error.message}
    said, errors = " ".join(result.warnings), Counter()
    for k, u in enumerate(states[1:]):
        found = {
            "u": (
                norm(u.minus(result.u[k])),
                max(reference.variation(u), norm(u.minus(*states[0]))),
            )
        }
        if "rounding" in said and found["u"][0] < 1e-10 * max(norm(x.high) for x in states):
            continue
        if result.flows and "flow" not in said:
            exact, throughput = reference.flows(sources[k], u)
            found["flows"] = max(abs(result.flows[x][k] - exact[x]) for x in exact), throughput
        if result.flux and "flux" not in said:
            exact = reference.flux(u)
            found["flux"] = (
                norm(*(a[k] - b for a, b in zip(result.flux, exact, strict=True))),
                norm(*exact),
            )
        for name, (miss, size) in found.items():
            errors[name] = max(errors[name], float(miss / (size or 1e-300)))
    most = max(result.error_estimate, NOISE) if result.proved else case.tol
    outcome = "warned" if said else "proved" if result.proved else "estimated"
    outcome = "missed" if max(errors.values(), default=0) > most else outcome
    return row | {"outcome": outcome, "tol": case.tol, "estimate": result.error_estimate} | errors


def sweep(first: int, count: int) -> int:
    outcomes = Counter()
    for seed in range(first, first + count):
        outcomes[(row := check(seed))["outcome"]] += 1
        if row["outcome"] in ("missed", "refused"):
            print(row, flush=True)
    print_table(("outcome", "cases"), outcomes.most_common())
    return int(bool(outcomes["missed"] + outcomes["refused"]))


def cost(side: int = 256, tol: float = 1e-4) -> None:
    """Ten times over two decades on a rough medium, against steady solves and SciPy's BDF."""
    rng, shape, rows = np.random.default_rng(0), (side, side), []
    eta, f = np.exp(gaussian_field(rng, shape, 4, 2)), 10 * other_source(rng, "bump", shape)
    keys = {"boundary": {"1-": 1.0, "1+": 0.0}}
    reference = Reference("divergence", eta, **keys)
    model, cached = greenop.load("divergence-2d", cache=greenop.Cache(0)), load("divergence-2d")
    model.evolve(eta, 0, [1.0], f, **keys)
    for first in (1e-4, 1e-2):
        times, fresh, again, ours = np.geomspace(first, 100 * first, 10), [], [], []
        for _ in range(9):
            fresh += [timed(model.apply, eta, f, tol=tol, **keys)[1] for _ in range(3)]
            again += [timed(cached.apply, eta, f, tol=tol, **keys)[1] for _ in range(3)]
            result, taken = timed(model.evolve, eta, 0, times, f, tol=tol, **keys)
            ours.append(taken)
        exact = model.evolve(eta, 0, times, f, tol=1e-9, **keys).u.reshape(10, -1)
        capacity, matrix = system(reference, 1.0)
        jacobian = (-matrix / capacity[0]).tocsc()
        rate = reference.gain(f, precise(0 * f, shape)).ravel().astype(float) / capacity
        bdf, theirs = timed(
            solve_ivp,
            lambda _, u, jacobian=jacobian, rate=rate: jacobian @ u + rate,
            (0, times[-1]),
            0 * rate,
            "BDF",
            times,
            jac=jacobian,
            rtol=tol,
            atol=tol * np.sqrt(np.mean(exact[0] ** 2)),
        )
        for name, u, taken in ("`evolve`", result.u, np.median(ours)), ("BDF", bdf.y.T, theirs):
            misses = np.linalg.norm(u.reshape(10, -1) - exact, axis=1) / np.linalg.norm(
                exact, axis=1
            )
            ratios = taken / np.median(fresh), taken / np.median(again)
            rows.append((f"{first:g} to {100 * first:g}", name, taken, *ratios, misses.max()))
    print_table(("times", "solver", "ms", "steady solves", "with no set-up", "error"), rows)


def nafems(cells: int = 200, intervals: int = 32) -> float:
    """NAFEMS T3: a steel bar whose end follows 100 sin(π t / 40). At 32 s, x = 0.08 has 36.6 °C."""
    u, interval = 0.0, 32 / intervals
    for middle in interval * (np.arange(intervals) + 0.5):
        walls = {"left": 0, "right": 100 * np.sin(np.pi * middle / 40)}
        bar = {"storage": 7200 * 440.5, "extent": 0.1, "boundary": walls, "tol": 1e-4}
        u = greenop.evolve(np.full(cells, 35.0), u, [interval], **bar).u[0]
    return float(np.interp(0.08, 0.1 * (np.arange(cells) + 0.5) / cells, u))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["sweep", "cost", "nafems"])
    parser.add_argument("--cases", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", greenop.GreenopWarning)
    if arguments.part == "sweep":
        return sweep(arguments.first, arguments.cases)
    if arguments.part == "cost":
        cost()
    else:
        print_table(("intervals", "°C"), [(n, f"{nafems(intervals=n):.2f}") for n in (16, 32, 64)])
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
