"""What the subcommands share."""

import argparse
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TextIO, TypeAlias

from greenop import InvalidValue, shipped_models
from greenop.runtime import DEVICES

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"
_VALUE = re.compile(
    r"[-+.\d][-+.\de]*|.*[=,].*|periodic|dirichlet|neumann|closed|vacuum|flows|flux|file"
    r"|paper|wide|white|point|bump",
    re.IGNORECASE,
)


def command(
    commands: Commands, name: str, run: Callable[[argparse.Namespace], None]
) -> argparse.ArgumentParser:
    """A subcommand, described by its function's docstring."""
    parser = commands.add_parser(name, help=run.__doc__, description=run.__doc__)
    parser.set_defaults(run=run)
    # argparse takes -1e-3 for a flag before Python 3.14, and has no public setting for this.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    return parser


def add_model(parser: argparse.ArgumentParser, description: str, needed: bool = True) -> None:
    """The MODEL argument. It may come straight after a flag that takes several values."""
    count = None if needed else "?"
    action = parser.add_argument("model", metavar="MODEL", help=description, nargs=count)
    action.required = False
    parser.set_defaults(lacks_model=parser.error if needed else None)


def find_model_argument(arguments: argparse.Namespace) -> None:
    """Take MODEL back from the end of a list of values, where argparse has put it."""
    if "lacks_model" not in arguments or arguments.model is not None:
        return
    lists = [v for v in vars(arguments).values() if isinstance(v, list) and len(v) > 1]
    # A server's own models have any names, so a word that no flag takes will do.
    found = [v for v in lists if v[-1] in shipped_models() or Path(v[-1]).is_dir()] or [
        v for v in lists if not _VALUE.fullmatch(v[-1]) and not Path(v[-1].split(":")[0]).is_file()
    ]
    if len(found) == 1:
        arguments.model = found[0].pop()
    elif arguments.lacks_model is not None:
        arguments.lacks_model("the following arguments are required: MODEL")


def add_device(parser: argparse.ArgumentParser) -> None:
    """The ``--device`` flag."""
    parser.add_argument("--device", choices=DEVICES, help="default: GREENOP_DEVICE, or auto")


def words(values: Sequence[str]) -> list[str]:
    """A list given as separate arguments, or with commas."""
    return [word.strip() for value in values for word in value.split(",")]


def print_table(rows: Sequence[Sequence[object]], file: TextIO | None = None) -> None:
    """Print rows in aligned columns."""
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = map(str.ljust, map(str, row), widths)
        print("  ".join(cells).rstrip(), file=file)


def whole_numbers(values: Sequence[str], flag: str) -> list[int]:
    """A list of whole numbers, given as separate arguments or with commas."""
    try:
        return [int(word) for word in words(values)]
    except ValueError:
        raise InvalidValue(f"--{flag} takes whole numbers, as in 1,2.", flag) from None
