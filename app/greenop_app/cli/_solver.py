"""Where a command's work is done: in this process, or on a server."""

import argparse
import math
import re
import sys
import time
import warnings
from contextlib import ExitStack
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, Self

import greenop
from greenop import InvalidValue
from greenop.toolkit import METHODS, Shape, printable
from greenop_client import Client

from ..settings import Settings
from . import _inputs, _keys
from ._common import add_device, add_model
from ._inputs import Inputs


class Solver(ExitStack):
    """The models of this machine, or those at ``--url``. Use it as a context manager."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        super().__init__()
        self._arguments, self._settings = arguments, Settings.read(device=arguments.device)
        self._client: Client | None = None
        self._model: Any = None
        self.inputs = Inputs(arguments)
        self.info: dict[str, Any] = {}
        """The model's entry in ``GET /models``."""

    def __enter__(self) -> Self:
        seconds = self._arguments.deadline
        if seconds is not None and not 0 < seconds < math.inf:
            raise InvalidValue("--deadline takes a positive number of seconds.", "deadline")
        if self._arguments.url:
            waits = {} if seconds is None else {"timeout": seconds, "retry_for": min(seconds, 120)}
            self._client = self.enter_context(Client(self._arguments.url, **waits))
        return self

    def _choose(self, name: str) -> None:
        if self._client is not None:
            self._model, self.info = name, self._client.model(name)
            return
        self._model = greenop.load(name, device=self._settings.device)
        # The service's limits hold here only where the user has set them.
        names = {item.name for item in fields(greenop.Limits)}
        given = self._settings.model_dump(include=names, exclude_unset=True)
        self._model.limits = replace(self._model.limits, **given)
        self.info = self._model.info()

    def medium(self) -> tuple[Any, Shape]:
        """eta and its grid. The model is the one named, or the divergence form with eta's axes."""
        if self._arguments.model:
            self._choose(self._arguments.model)
            parts, shape = self.parts("eta"), tuple(self.info["shape"])
            if parts is not None and (len(parts) != 1 or parts[0]["number"] or parts[0]["complex"]):
                return self.inputs.parts("eta", parts, shape), shape
        eta = self.inputs.eta(len(self.info["shape"]) if self.info else None)
        if not self.info:
            if not 1 <= eta.ndim <= 3:
                message = f"eta has shape {eta.shape}. Give one 1D, 2D or 3D field."
                raise InvalidValue(message, "eta")
            self._choose(f"divergence-{eta.ndim}d")
        return eta, eta.shape

    def parts(self, role: str) -> list[dict[str, Any]] | None:
        """What a model of a user's data has as eta, f or u. None for any other model."""
        return self.info.get("parts", {}).get(role)

    def check_destinations(self, plot: str | None = None) -> None:
        """Refuse, before any work, to write where that would fail or lose an input."""
        if self._arguments.json and self._arguments.out == "-":
            raise InvalidValue("--json and --out - would both print. Give --out a file.", "out")
        for target in map(Path, {self._arguments.out, plot} - {None, "-"}):
            if not target.parent.is_dir() or target.is_dir():
                message = f"Cannot write {target}: give a file in a folder that exists."
                raise InvalidValue(message, "out")
            if target.exists() and any(map(target.samefile, self.inputs.paths)):
                message = f"Writing {target} would destroy an input. Choose another name."
                raise InvalidValue(message, "out")

    def keys(self, shape: Shape, medium_alone: bool = False) -> dict[str, Any]:
        """The keys that the flags and a deck's own widths state. Doubts become warnings."""
        keys = _keys.medium_keys(self._arguments, shape, self.inputs)
        keys |= {} if medium_alone else _keys.equation_keys(self._arguments, shape, self.inputs)
        return self.inputs.labels.keys(keys, medium_alone, self.info["problem"] is not None)

    def call(self, action: str, *arrays: Any, **keys: Any) -> Any:
        """The result of one of a model's methods. Its warnings are left to the caller."""
        arguments, labels = self._arguments, self.inputs.labels
        keys["tol"] = arguments.tol
        keys |= {} if action == "operator" else {"method": arguments.method}
        with warnings.catch_warnings(record=True) as raised:
            if self._client is not None:
                result = getattr(self._client, action)(self._model, *arrays, **keys)
            else:
                keys["deadline"] = arguments.deadline and time.monotonic() + arguments.deadline
                keys |= {} if action == "operator" else {"progress": arguments.progress}
                result = getattr(self._model, action)(*arrays, **keys)
        said = " ".join(result.warnings)
        print_warnings([str(w.message) for w in raised if str(w.message) not in said])
        in_flags = r"pass widths=\[(.*)\]", lambda m: f"add --widths {m[1].replace(' ', '')}"
        result.warnings[:0] = [re.sub(*in_flags, text) for text in labels.warnings]
        return result


def print_warnings(texts: list[str]) -> None:
    """One line for each, on standard error."""
    for text in texts:
        print(f"warning: {printable(text)}", file=sys.stderr)


def add_flags(parser: argparse.ArgumentParser) -> None:
    """The model, eta, and the flags that say how and where to solve."""
    text = "a model's name or folder; default: the divergence form, with as many axes as eta"
    add_model(parser, text, needed=False)
    _inputs.add_flags(parser)
    add = parser.add_argument
    add("--tol", type=float, help="the largest relative error; default: 1e-2")
    add("--method", type=str.lower, choices=METHODS, default="auto")
    add("--deadline", type=float, metavar="SECONDS", help="give up on a solve after this long")
    text = "show a bar during a long solve; default: in a terminal"
    add("--progress", action=argparse.BooleanOptionalAction, help=text)
    add("--json", action="store_true", help="print the result, but for its fields, as JSON")
    add("--url", help="solve on this server; its key comes from GREENOP_API_KEY")
    add_device(parser)
