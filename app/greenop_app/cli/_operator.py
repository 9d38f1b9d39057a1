"""``greenop operator``."""

import argparse
import json
import sys

from greenop import InvalidValue

from ..files import check_output, write_solution
from . import _keys, _solver
from ._common import Commands, command
from ._solver import Solver, print_warnings


def _operator(arguments: argparse.Namespace) -> None:
    """Save a medium's Green's operator in compressed form, or some entries of its matrix."""
    is_dense, out = arguments.rows or arguments.columns, arguments.out
    ends = (".npy", ".npz", ".csv", ".mat", ".h5", "-") if is_dense else (".npz",)
    if not out.lower().endswith(ends):
        cure = "" if is_dense else " For entries of the matrix, give --rows or --columns."
        raise InvalidValue(f"--out must end in {' or '.join(ends)}.{cure}", "out")
    with Solver(arguments) as solver:
        (eta, shape), inputs = solver.medium(), solver.inputs
        keys = solver.keys(shape)
        for name in ("rows", "columns"):
            if getattr(arguments, name) not in (None, ["all"]):
                cells = inputs.listed(getattr(arguments, name), name)
                keys[name] = [int(cell) if cell.is_integer() else cell for cell in cells]
        solver.check_destinations()
        if is_dense:
            check_output(out, 2)
        result = solver.call("dense_result" if is_dense else "operator", eta, **keys)
    error = "not checked" if result.error_estimate is None else f"{result.error_estimate:.1e}"
    print(f"G of {solver.info['name']}: error estimate {error}", file=sys.stderr)
    print_warnings(result.warnings)
    if is_dense:
        write_solution(out, result.G, {}, name="G")
    else:
        result.save(out)
    if arguments.json:
        print(json.dumps({"error_estimate": result.error_estimate, "warnings": result.warnings}))


def add_commands(commands: Commands) -> None:
    """Add it to the parser."""
    parser = command(commands, "operator", _operator)
    _solver.add_flags(parser)
    add = parser.add_argument
    add("--out", required=True, metavar="FILE", help="where to keep it; - prints entries as CSV")
    for name, role in (("--rows", "where u is wanted"), ("--columns", "of the unit sources")):
        add(name, nargs="+", metavar="CELL", help=f"flat indices {role}, a file of them, or all")
    _keys.add_problem_flags(parser)
