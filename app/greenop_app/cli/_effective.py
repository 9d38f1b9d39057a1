"""``greenop effective``."""

import argparse
import json
import sys
from dataclasses import fields

from greenop import Effective

from . import _keys, _solver
from ._common import Commands, command, print_table, whole_numbers
from ._solver import Solver, print_warnings


def _print(result: Effective) -> None:
    rows = [["axis", "conductivity", "lower bound", "upper bound", "tortuosity"]]
    columns = result.conductivity, result.lower, result.upper, result.tortuosity
    for axis, *values in zip(result.axes, *columns, strict=True):
        texts = ("no path" if value is None else f"{value:.7g}" for value in values)
        rows.append([str(axis), *texts])
    print_table(rows)
    if result.tensor is not None:
        print("tensor")
        print_table([[f"{value: .7g}" for value in row] for row in result.tensor])


def _effective(arguments: argparse.Namespace) -> None:
    """Find the effective conductivity and tortuosity of a medium, with proved bounds."""
    with Solver(arguments) as solver:
        eta, shape = solver.medium()
        keys = solver.keys(shape, medium_alone=True)
        if arguments.axes:
            keys["axes"] = whole_numbers(arguments.axes, "axes")
        result = solver.call("effective", eta, periodic=arguments.periodic, **keys)
    print(
        f"{result.model} on {' x '.join(map(str, shape))} cells: method {result.method}, "
        f"{result.iterations} iterations; the bounds are {'not ' * (not result.proved)}proved",
        file=sys.stderr,
    )
    print_warnings(result.warnings)
    if arguments.json:
        names = [item.name for item in fields(result) if not item.name.startswith("_")]
        print(json.dumps({name: getattr(result, name) for name in names}, indent=1))
    else:
        _print(result)


def add_commands(commands: Commands) -> None:
    """Add it to the parser."""
    parser = command(commands, "effective", _effective)
    _solver.add_flags(parser)
    add = parser.add_argument
    add("--axes", nargs="+", metavar="AXIS", help="the directions of flow, from 0; default: all")
    add("--periodic", action="store_true", help="the medium repeats; gives the whole tensor")
    _keys.add_medium_flags(parser.add_argument_group("stating the medium"))
