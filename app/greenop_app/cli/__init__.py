"""The ``greenop`` command. Each subcommand imports what it needs when it runs."""

import argparse
import os
import sys
from collections.abc import Sequence

import greenop
import greenop_client

from . import _serving, _solve, _training

__all__ = ["main"]


def build_parser() -> argparse.ArgumentParser:
    """The parser of every subcommand."""
    parser = argparse.ArgumentParser(prog="greenop", description=greenop.__doc__)
    parser.add_argument("--version", action="version", version=f"greenop {greenop.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (_serving, _solve, _training):
        module.add_commands(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. A failure is one line on standard error, and the status 1."""
    arguments = build_parser().parse_args(argv)
    try:
        arguments.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader of standard output has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (greenop.GreenopError, greenop_client.GreenopError, OSError) as error:
        print(f"greenop: error: {printable(str(error))}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def printable(text: str) -> str:
    """Text with control characters escaped, so that a file cannot drive the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
