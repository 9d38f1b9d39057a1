"""``greenop generate``, ``train``, ``export`` and ``evaluate``."""

import argparse
import json
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from greenop import InvalidValue
from greenop.runtime import Manifest, ModelFolder
from greenop.toolkit import find_model, printable

from ..settings import Settings
from ._common import Commands, add_device, add_model, command, print_table, whole_numbers, words

_READING = ("eta", "f", "u", "channels", "ndim", "cases", "resample")


def _given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _generate(arguments: argparse.Namespace) -> None:
    """Write a data set of (eta, f, u) from a model's classical solver."""
    from greenop_training import generate, load_recipe

    recipe = load_recipe(arguments.model)
    if recipe.problem is None or recipe.data is None:
        raise InvalidValue("This recipe names no problem and data to generate.", "model")
    lists = _given(arguments, "families", "kinds")
    defaults = "sources", "families", "kinds", "absorbing"
    options = {name: getattr(recipe.data, name) for name in defaults}
    options |= {name: words(values) for name, values in lists.items()}
    options["walled"] = arguments.count * recipe.data.walled // recipe.data.count
    options |= _given(arguments, "sources", "walled", "absorbing", "seed", "workers", "ray")
    if arguments.shape:
        options["shape"] = whole_numbers(arguments.shape, "shape")
    if arguments.out.suffix.lower() not in (".h5", ".hdf5"):
        raise InvalidValue("A data set is HDF5, so --out must end in .h5 or .hdf5.", "out")
    if arguments.out.exists():
        raise InvalidValue(f"{arguments.out} exists. Delete it, or choose another --out.", "out")
    print(generate(recipe.problem, arguments.count, arguments.out, **options))


def _train(arguments: argparse.Namespace) -> None:
    """Train a model by its recipe, or learn your own operator from --data."""
    from greenop_training import train

    names = ("data", "minutes", "steps", "boundary", "resume", "start_from", "recipe", "seed")
    options = _given(arguments, *names, "save_every", "memory", *_READING, "nonlinear", "affine")
    device = Settings.read(device=arguments.device).device
    folder = train(arguments.name, arguments.out, device=device, **options)
    if os.environ.get("RANK", "0") == "0":
        manifest = ModelFolder(folder).manifest
        _print_errors(manifest.errors)
        if manifest.familiar and manifest.familiar.failure:
            print(printable(manifest.familiar.failure), "What to try:", sep="\n")
            print(*(f"- {cure}" for cure in _cures(manifest)), sep="\n")
            print(f"The model is in {folder}. Each of its replies carries this warning.")
        else:
            serve = f"greenop serve --models {arguments.out}"
            print(f"The model is in {folder}. Serve it with: {serve}")


def _cures(manifest: Manifest) -> Iterator[str]:
    """What may mend a failed fit, the likeliest first."""
    assert manifest.familiar is not None
    dependence, errors = manifest.familiar.layout.dependence, manifest.errors
    if errors["training"]["mean"] < errors["held_out"]["mean"] / 2:
        yield "Give it more cases: it does far better on those that it was trained on."
    yield "Check how each axis was read, above, and that every input of the simulator is used."
    if dependence != "nonlinear":
        yield "Train anew with --nonlinear if u is not linear in f."
    if dependence == "linear":
        yield "Train anew with --affine if u is not zero where f is zero throughout."
    yield "Train for longer: add --resume and a larger budget."
    yield "Save the fields on a finer grid, if this one hardly resolves them."


def _export(arguments: argparse.Namespace) -> None:
    """Turn a checkpoint into a servable model."""
    from greenop_training import export

    print(export(arguments.checkpoint, arguments.out, name=arguments.name))


def _print_errors(errors: dict[str, Any]) -> None:
    rows: list[tuple[object, ...]] = [("eta", "source", "mean", "95%", "worst", "cases")]
    for group, entry in errors.items():
        for kind, figures in ({"": entry} if "mean" in entry else entry).items():
            numbers = (f"{figures[key]:.2e}" for key in ("mean", "p95", "worst"))
            rows.append((group.replace("_", " "), kind, *numbers, figures["count"]))
    print_table(rows)


def _evaluate(arguments: argparse.Namespace) -> None:
    """Measure the error of one learned pass, on seeds that training never saw."""
    from greenop_training import evaluate

    options = _given(arguments, "count", "operators", "seed", "data", *_READING)
    errors = evaluate(arguments.model, **options)
    if arguments.record:
        folder = ModelFolder(find_model(arguments.model))
        folder.manifest.errors.update(errors)
        folder.manifest.save(folder.path)
    if arguments.json:
        print(json.dumps(errors, indent=1))
        return
    _print_errors(errors)
    if "covered" in (figures := errors.get("data", {})):
        print(
            f"expected_error covered {figures['covered']:.0%} of these answers, and "
            f"{figures['warned']:.0%} had a warning."
        )


def _add_reading(parser: argparse.ArgumentParser) -> Callable[..., Any]:
    """Add the options that say how to read --data, and return the way to add more."""
    add = parser.add_argument_group("reading your own data").add_argument
    for role, what in (("eta", "coefficients"), ("f", "sources"), ("u", "answers")):
        add(f"--{role}", metavar="A,B", help=f"the arrays that hold the {what}; default: {role}")
    ends = ("first", "last")
    add("--channels", choices=(*ends, "none"), help="components lie before or after the grid")
    add("--ndim", type=int, metavar="D", help="how many axes the grid has")
    add("--cases", choices=ends, help="the axis of the cases; default: found from the data")
    add("--resample", action="store_true", default=None, help="put eta and f on the grid of u")
    return add


def add_commands(commands: Commands) -> None:
    """Add all four to the parser."""
    parser = command(commands, "generate", _generate)
    add = parser.add_argument
    add_model(parser, "a shipped model; its recipe gives the defaults")
    add("--count", type=int, required=True, metavar="N", help="how many eta")
    add("--out", type=Path, required=True, metavar="FILE", help="an .h5 file")
    add("--sources", type=int, metavar="M", help="sources for each eta")
    add("--families", nargs="+", metavar="NAME", help="paper or wide, taken in turn")
    add("--kinds", nargs="+", metavar="NAME", help="paper, white, point or bump, taken in turn")
    add("--walled", type=int, metavar="N", help="how many of the cases have walls")
    add("--absorbing", type=float, metavar="SHARE", help="for transport, the cases that absorb")
    add("--shape", nargs="+", metavar="N", help="another grid")
    add("--seed", type=int)
    add("--workers", type=int, help="local processes; default: the cores")
    add("--ray", metavar="ADDRESS", help="use a Ray cluster; local means the local cores")

    parser = command(commands, "train", _train)
    add = parser.add_argument
    add("name", metavar="NAME", help="a shipped model to remake, or a name for your own")
    add("--out", type=Path, required=True, metavar="DIR", help="the model goes to DIR/NAME")
    add("--data", type=Path, metavar="FILE", help="your cases, as .npz, .h5, .mat or .pt")
    add("--minutes", type=float, metavar="M", help="default: the recipe's budget, or 5")
    add("--steps", type=int, metavar="N", help="a budget that does not depend on the machine")
    add("--boundary", choices=("periodic", "open"), help="default: found from the data")
    add("--resume", action="store_true", help="carry on from the checkpoint, if there is one")
    add("--from", dest="start_from", metavar="MODEL", help="fine-tune this model")
    add("--recipe", metavar="TOML", help="a recipe of your own")
    add("--seed", type=int)
    add("--save-every", type=float, metavar="SECONDS", help="between checkpoints; default: 30")
    add("--memory", type=int, metavar="BYTES", help="stream larger HDF5 data; default: 1 GiB")
    add_device(parser)
    add = _add_reading(parser)
    add("--nonlinear", action="store_true", default=None, help="u is not linear in f")
    text = "whether f = 0 leaves some u; default: found from the data"
    add("--affine", action=argparse.BooleanOptionalAction, help=text)

    add = command(commands, "export", _export).add_argument
    add("checkpoint", type=Path, metavar="CHECKPOINT", help="the file, or its run's folder")
    add("--out", type=Path, required=True, metavar="DIR", help="the model goes to DIR/NAME")
    add("--name", help="default: the run's")

    parser = command(commands, "evaluate", _evaluate)
    add = parser.add_argument
    add("model", metavar="MODEL", help="a model's name or folder")
    add("--count", type=int, metavar="N", help="eta of each family; default: 100")
    add("--operators", type=int, metavar="N", help="eta for the operator error; default: 10")
    add("--seed", type=int)
    add("--data", type=Path, metavar="FILE", help="measure on these cases instead")
    add("--json", action="store_true", help="print JSON")
    add("--record", action="store_true", help="write the figures to the model's manifest")
    _add_reading(parser)
