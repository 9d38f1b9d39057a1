"""Checkpoints: PyTorch state in a safetensors file, so that loading one runs no code."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from greenop import DamagedModel
from greenop.nn import ElementNetwork, GraphNetwork, Network, build
from greenop.toolkit import Array, atomic_path

from ._loop import Progress
from ._recipe import Recipe

CHECKPOINT_VERSION = 2
"""Only the element form needs version 2. Other networks are still written as version 1."""
CHECKPOINT_NAME = "checkpoint.safetensors"


@dataclass
class Checkpoint:
    """A run at one step: all that resuming or exporting it needs.

    ``data`` describes the training data, and ``errors`` holds what was measured on its
    held-out part. ``arrays`` holds a few cases of a user's own data, to serve as samples.
    """

    name: str
    recipe: Recipe
    network: Network | GraphNetwork | ElementNetwork
    optimiser: dict[str, Any] = field(default_factory=dict)
    progress: Progress = field(default_factory=Progress)
    data: dict[str, Any] = field(default_factory=dict)
    errors: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)

    def save(self, path: Path) -> None:
        """Write atomically: a kill leaves the previous checkpoint whole."""
        tensors: dict[str, Tensor] = {}
        record = {
            "version": CHECKPOINT_VERSION if isinstance(self.network, ElementNetwork) else 1,
            "name": self.name,
            "recipe": self.recipe.to_json(),
            "progress": asdict(self.progress),
            "data": self.data,
            "errors": self.errors,
            "arrays": _pack(
                {k: torch.tensor(v) for k, v in self.arrays.items()}, "arrays", tensors
            ),
            "network": _pack(self.network.state_dict(), "network", tensors),
            "optimiser": _pack(self.optimiser, "optimiser", tensors),
        }
        with atomic_path(path) as scratch:
            save_file(tensors, scratch, {"greenop-checkpoint": json.dumps(record)})

    @classmethod
    def load(cls, path: str | Path) -> "Checkpoint":
        """Read a checkpoint file, or the one in a run's folder."""
        path = Path(path) / CHECKPOINT_NAME if Path(path).is_dir() else Path(path)
        try:
            with safe_open(path, "pt") as file:
                record = json.loads(file.metadata()["greenop-checkpoint"])
                tensors = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
            if record["version"] not in (1, CHECKPOINT_VERSION):
                raise ValueError(f"its version is {record['version']}; upgrade greenop")
            recipe = Recipe.from_json(record["recipe"])
            network = build(recipe.architecture)
            network.load_state_dict(_unpack(record["network"], tensors))
            optimiser, progress = (
                _unpack(record["optimiser"], tensors),
                Progress(**record["progress"]),
            )
            arrays = {k: v.numpy() for k, v in _unpack(record["arrays"], tensors).items()}
            name, data, errors = record["name"], record["data"], record["errors"]
            return cls(name, recipe, network, optimiser, progress, data, errors, arrays)
        except (OSError, SafetensorError, KeyError, TypeError, ValueError, RuntimeError) as error:
            raise DamagedModel(
                f"{path} is not a readable greenop checkpoint: {error}. "
                f"Give the {CHECKPOINT_NAME} that `greenop train` wrote."
            ) from error


def _pack(value: Any, key: str, tensors: dict[str, Tensor]) -> Any:
    """A JSON tree of ``value``, whose tensors move to ``tensors``."""
    if isinstance(value, Tensor):
        tensors[key] = value.detach().cpu().clone(memory_format=torch.contiguous_format)
        # The layout decides how products round, and a resumed run should not differ even so.
        return {"tensor": key, "by_columns": value.dim() == 2 and not value.is_contiguous()}
    if isinstance(value, dict):
        return {"items": [[k, _pack(v, f"{key}.{k}", tensors)] for k, v in value.items()]}
    if isinstance(value, list | tuple):
        return [_pack(v, f"{key}.{i}", tensors) for i, v in enumerate(value)]
    return value


def _unpack(tree: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(tree, list):
        return [_unpack(v, tensors) for v in tree]
    if not isinstance(tree, dict):
        return tree
    if "tensor" in tree:
        tensor = tensors[tree["tensor"]]
        return tensor.T.contiguous().T if tree.get("by_columns") else tensor
    return {k: _unpack(v, tensors) for k, v in tree["items"]}
