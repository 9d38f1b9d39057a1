"""``greenop solve`` and ``greenop evolve``."""

import argparse
import json
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from greenop import InvalidValue, Solution
from greenop.files import Field
from greenop.toolkit import Shape, side_places
from greenop_client.toolkit import Scene

from ..files import check_output, write_solution
from . import _keys, _solver
from ._common import Commands, command, print_table, words
from ._inputs import only
from ._solver import Solver, print_warnings

_NO_WALLS = (
    "No boundary was given, so the domain is periodic: what leaves through one side enters through "
    "the opposite one. Add --boundary closed or --wall, or --boundary periodic if you mean it."
)
_FACTS = ("model", "method", "error_estimate", "proved", "iterations", "warnings", "flows")
_RARER_FACTS = ("expected_error", "chance_of_miss", "times")


def _outputs(arguments: argparse.Namespace, info: dict[str, Any]) -> list[str]:
    """Those asked for. Whoever sets a wall or a fixed cell also wants to know what flows."""
    if arguments.outputs:
        return [word.lower() for word in words(arguments.outputs)]
    is_driven = arguments.wall or arguments.fixed
    return ["flows"] if is_driven and "flows" in info.get("outputs", ()) else []


def _in_flags(warning: str, ndim: int) -> str:
    """A warning with its cure as flags, where the library gives it in Python's terms."""
    if "u is zero" not in warning.lower():
        return warning
    low, high = ("left", "right") if ndim < 3 else ("0-", "0+")
    return (
        "u is zero everywhere. No wall holds a value, so nothing can flow out, and the mean of f "
        "was removed; of a uniform f, that leaves nothing. Add --boundary dirichlet for u = 0 on "
        f"every wall, or set walls as in --wall {low}=1 {high}=0."
    )


def _headline(result: Solution, shape: Shape) -> str:
    if result.error_estimate is None:
        estimate, expected = "not checked", result.expected_error
        proof = f"; expected error {expected:.1e}" if expected else ""
    else:
        estimate = f"{result.error_estimate:.1e}"
        proof = "; that is a proved bound" if result.proved else "; the estimate is not proved"
    return (
        f"{result.model} on {' x '.join(map(str, shape))} cells: method {result.method}, "
        f"error estimate {estimate}, {result.iterations} iterations{proof}"
    )


def _print_flows(result: Solution, ndim: int, arguments: argparse.Namespace) -> None:
    flows, places = result.flows or {}, side_places(ndim)
    names = {place: name for name, place in places.items() if name.isalpha()}
    count = np.size(next(iter(flows.values())))
    heads = ["inflow"] if count == 1 else [f"inflow {k}" for k in range(count)]
    rows = [["side", *([f"inflow at {t:.6g}" for t in result.times] if result.times else heads)]]
    for side, values in flows.items():
        name = names.get(places[side]) if side in places else None
        label = f"{side} ({name})" if name else side
        rows.append([label, *(f"{flow + 0: .7g}" for flow in np.ravel(values))])
    print_table(rows, sys.stderr if arguments.out == "-" else sys.stdout)


def _write(out: str, result: Solution, scene: Scene, like: Field | None) -> None:
    facts: dict[str, Any] = {
        "model": result.model,
        "method": result.method,
        "warnings": " ".join(result.warnings),
        "error_estimate": np.nan if result.error_estimate is None else result.error_estimate,
        "proved": int(result.proved),
    }
    for side, flow in (result.flows or {}).items():  # under names that MATLAB allows
        facts["flow_" + side.replace("-", "_low").replace("+", "_high")] = flow
    facts |= {} if result.expected_error is None else {"expected_error": result.expected_error}
    is_stated = like is not None and like.widths and scene.extent is None and scene.widths is None
    widths = None if is_stated else [np.diff(edges) for edges in scene.edges()]
    more = {"widths": widths, "flux": result.flux, "like": like, "times": result.times}
    with warnings.catch_warnings(record=True) as raised:
        write_solution(out, result.u, facts, **more)
    print_warnings([str(warning.message) for warning in raised])


def _source(arguments: argparse.Namespace, solver: Solver, shape: Shape) -> Any:
    if (parts := solver.parts("f")) is not None:
        return solver.inputs.parts("f", parts, shape)
    if not (arguments.f or arguments.wall or arguments.fixed or "times" in arguments):
        raise InvalidValue("Nothing drives u. Give a source with --f, or set a --wall.", "f")
    return solver.inputs.values(only(arguments.f or ["0"], "f"), "f", shape, stack=True)


def _solve(arguments: argparse.Namespace) -> None:
    """Solve for fields in files, here or on a server."""
    if arguments.plot and Path(arguments.plot).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InvalidValue("--plot must end in .png, .pdf or .svg.", "plot")
    with Solver(arguments) as solver:
        solver.check_destinations(arguments.plot)
        (eta, shape), inputs, in_time = solver.medium(), solver.inputs, "times" in arguments
        f, outputs = _source(arguments, solver, shape), _outputs(arguments, solver.info)
        keys = solver.keys(shape)
        for name in ("start", "storage"):
            if (source := getattr(arguments, name, None)) is not None:
                keys[name] = inputs.values(source, name, shape, stack=not in_time)
        keys |= {"times": inputs.listed(arguments.times, "times")} if in_time else {}
        keys |= {"outputs": outputs} if outputs else {}
        solver.check_destinations(arguments.plot)
        if arguments.out or "flux" in outputs:
            parts, out = solver.parts("u") or [{}], arguments.out or "-"
            is_split = parts[0].get("complex") and not out.lower().endswith(".npy")
            is_several = bool("flux" in outputs or len(parts) > 1 or is_split)
            check_output(out, max(len(shape) + in_time, np.ndim(f)), is_several)
        result = solver.call("evolve" if in_time else "apply", eta=eta, f=f, **keys)
    scene = Scene(None, keys.get("extent"), keys.get("widths"), keys.get("boundary"), shape)
    print(_headline(result, shape), file=sys.stderr)
    result.warnings[:] = [_in_flags(text, len(shape)) for text in result.warnings]
    if str(solver.info["problem"]).startswith(("divergence", "schrodinger")):
        print("walls:", scene.walls("closed" if in_time else "periodic", "closed"), file=sys.stderr)
        if not (in_time or scene.boundary or "No wall holds" in " ".join(result.warnings)):
            result.warnings.append(_NO_WALLS)
    print_warnings(result.warnings)
    if arguments.out:
        _write(arguments.out, result, scene, inputs.like)
    _print(arguments, result, len(shape))
    if arguments.plot:
        result.plot(arguments.plot, f=f if np.ndim(f) and not in_time else None)


def _print(arguments: argparse.Namespace, result: Solution, ndim: int) -> None:
    if arguments.json:
        names = [*_FACTS, *(name for name in _RARER_FACTS if getattr(result, name))]
        print(json.dumps({name: getattr(result, name) for name in names}, indent=1))
    elif result.flows:
        _print_flows(result, ndim, arguments)
    if not arguments.out:
        u = np.array(list(result.u.values()) if isinstance(result.u, dict) else result.u)
        name, u = ("|u|", np.abs(u)) if np.iscomplexobj(u) else ("u", u)
        span = f"from {u.min():.7g} to {u.max():.7g}"
        print(f"{name} runs {span}. Add --out FILE to keep it.", file=sys.stderr)


def _evolve(arguments: argparse.Namespace) -> None:
    """Follow u in time from a start, with steps that meet the tolerance."""
    _solve(arguments)


def add_commands(commands: Commands) -> None:
    """Add them to the parser."""
    for name, run in (("solve", _solve), ("evolve", _evolve)):
        parser = command(commands, name, run)
        _solver.add_flags(parser)
        add, field = parser.add_argument, "FILE|NUMBER"
        if run is _evolve:
            add("--start", required=True, metavar=field, help="u at time 0")
            add("--times", required=True, nargs="+", help="when u is wanted: numbers, or a file")
            add("--storage", metavar=field, help="the factor on u's rate of change; default: 1")
        else:
            add("--start", metavar=field, help="a guess at u, which may save time")
        stack = "one for each time" if run is _evolve else "a stack"
        text = f"a source, {stack}, or a uniform value; default: 0"
        add("--f", nargs="+", action="extend", metavar=field, help=text)
        add("--out", metavar="FILE", help=".npy .npz .csv .mat .h5 .nc .tif or .vtk; - prints CSV")
        add("--outputs", nargs="+", metavar="NAME", help="flows, to print, and flux, for --out")
        add("--plot", metavar="PNG", help="draw the fields")
        _keys.add_problem_flags(parser)
