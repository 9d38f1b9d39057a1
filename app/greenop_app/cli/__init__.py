"""The ``greenop`` command. Each subcommand imports what it needs when it runs."""

import argparse
import codecs
import io
import os
import sys
from collections.abc import Sequence

import greenop
from greenop.toolkit import printable

from . import _effective, _operator, _serving, _solve, _training
from ._common import find_model_argument

__all__ = ["main"]

_SPELLINGS = {"∇·": "div ", "∇": "grad ", "Δ": "laplacian ", "∂": "d", "≤": "<=", "≥": ">="}


def build_parser() -> argparse.ArgumentParser:
    """The parser of every subcommand."""
    parser = argparse.ArgumentParser(prog="greenop", description=greenop.__doc__)
    parser.add_argument("--version", action="version", version=f"greenop {greenop.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (_serving, _solve, _effective, _operator, _training):
        module.add_commands(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. A failure is one line on standard error, and the status 1."""
    _allow_any_encoding()
    arguments = build_parser().parse_args(argv)
    find_model_argument(arguments)
    try:
        arguments.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader of standard output has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (greenop.GreenopError, OSError) as error:
        print(f"greenop: error: {printable(str(error))}", file=sys.stderr)
        return 1
    except MemoryError:
        print("greenop: error: There is not enough memory. Use a smaller grid.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _spell_out(error: UnicodeError) -> tuple[str | bytes, int]:
    """What to print for the first character that the terminal's code page lacks."""
    assert isinstance(error, UnicodeEncodeError)
    for symbol, words in _SPELLINGS.items():
        if error.object.startswith(symbol, error.start):
            return words, error.start + len(symbol)
    character = error.object[error.start]
    if "\udc80" <= character <= "\udcff":  # a byte of a file's name, which goes back as it came
        return character.encode(errors="surrogateescape"), error.start + 1
    return ascii(character)[1:-1], error.start + 1


def _allow_any_encoding() -> None:
    codecs.register_error("greenop", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="greenop")
