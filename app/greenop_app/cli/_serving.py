"""``greenop serve`` and ``greenop models``."""

import argparse
import sys
from pathlib import Path

from greenop import DamagedModel, get_problem
from greenop.runtime import ModelFolder

from ..catalogue import model_folders
from ..settings import Settings
from ._common import Commands, add_device, command, print_table


def _serve(arguments: argparse.Namespace) -> None:
    """Serve the models over HTTP."""
    from ..service import serve

    flags = ("host", "port", "models", "device", "workers")
    serve(Settings.read(**{name: getattr(arguments, name) for name in flags}))


def _models(arguments: argparse.Namespace) -> None:
    """List the models, with the mean error of one learned pass."""
    rows = [("model", "grid", "parameters", "error", "equation")]
    for folder in model_folders(Settings.read(models=arguments.models).models):
        try:
            manifest = ModelFolder(folder).manifest
        except DamagedModel as error:
            print(f"warning: {error}", file=sys.stderr)
            continue
        figures = manifest.errors.get("paper", {}).get("paper") or manifest.errors.get("held_out")
        equation = get_problem(manifest.problem).equation if manifest.problem else "(from data)"
        grid = " x ".join(map(str, manifest.architecture.shape))
        mean = f"{figures['mean']:.1e}" if figures else "-"
        rows.append((manifest.name, grid, f"{manifest.parameters:,}", mean, equation))
    print_table(rows)


def add_commands(commands: Commands) -> None:
    """Add both to the parser."""
    serve, models = command(commands, "serve", _serve), command(commands, "models", _models)
    serve.add_argument("--host", help="default: 127.0.0.1")
    serve.add_argument("--port", type=int, help="default: 8000; 0 takes any free port")
    serve.add_argument("--workers", type=int, help="solves that run at once; default: the cores")
    add_device(serve)
    for parser in (serve, models):
        parser.add_argument("--models", type=Path, metavar="DIR", help="add the models in DIR")
