"""A model folder: its manifest, and the files that the manifest vouches for."""

import hashlib
import json
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    model_validator,
)
from safetensors.numpy import load

from greenop_client.toolkit import atomic_path

from .._architecture import Architecture
from .._element_design import ElementDesign
from .._errors import DamagedModel, quote
from .._support.arrays import Array
from ._familiar import Familiar

MODEL_VERSION = 1
ELEMENT_VERSION = 2
"""The version of a folder that holds the element form."""
NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$"
MANIFEST = "manifest.json"
ENCODER, RESTRICT, APPLY = "encode.onnx", "restrict.onnx", "apply.onnx"
ARRAYS, WEIGHTS = "arrays.safetensors", "weights.safetensors"


class Reference(BaseModel):
    """The names in ``arrays.safetensors`` of one case as torch computed it, in cell units."""

    eta: str = "reference.eta"
    f: str = "reference.f"
    u: str = "reference.u"
    tolerance: float = Field(default=1e-4, gt=0, le=1e-3)


def _family(design: Any) -> str:
    kind = design.get("kind") if isinstance(design, dict) else getattr(design, "kind", None)
    return "element" if kind == "element" else "wavelets"


class Manifest(BaseModel):
    """``manifest.json``."""

    model_config = ConfigDict(allow_inf_nan=False)

    version: int = MODEL_VERSION
    name: Annotated[str, Field(pattern=NAME_PATTERN)]
    problem: str | None
    architecture: Annotated[
        Annotated[Architecture, Tag("wavelets")] | Annotated[ElementDesign, Tag("element")],
        Discriminator(_family),
    ]
    parameters: int
    training: dict[str, Any]
    errors: dict[str, Any]
    familiar: Familiar | None = None
    reference: Reference = Reference()
    sha256: dict[str, str]

    @model_validator(mode="after")
    def _has_a_way_to_judge_eta(self) -> Self:
        if self.problem is None and self.familiar is None:
            raise ValueError("a model with no problem needs 'familiar'")
        if isinstance(self.architecture, ElementDesign):
            self.version = ELEMENT_VERSION
        return self

    def save(self, folder: Path) -> None:
        """Replace a folder's manifest atomically."""
        with atomic_path(folder / MANIFEST) as scratch:
            scratch.write_text(self.model_dump_json(indent=1) + "\n", encoding="utf-8")


class ModelFolder:
    """Reads a folder's files, each checked against the manifest. Nothing is unpickled."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            parsed = json.loads((path / MANIFEST).read_bytes(), parse_constant=_refuse_constant)
            version = parsed.get("version") if isinstance(parsed, dict) else None
            if version not in (MODEL_VERSION, ELEMENT_VERSION):
                raise ValueError(f"its version is {quote(version)} and this greenop reads 1 and 2")
            self.manifest = Manifest.model_validate(parsed)
        except ValidationError as error:
            first = error.errors()[0]
            where = quote(".".join(map(str, first["loc"])))
            raise self.damaged(f"{MANIFEST} is wrong at {where}: {first['msg']}") from error
        except (OSError, ValueError, RecursionError) as error:
            raise self.damaged(f"{MANIFEST} cannot be read: {error}") from error

    def damaged(self, reason: str) -> DamagedModel:
        """The error for something wrong with this folder."""
        return DamagedModel(
            f"The model in {self.path} cannot be used: {reason}. "
            "Restore the folder, or export its checkpoint again.",
            "model",
        )

    def read(self, name: str) -> bytes:
        """One of the folder's files."""
        try:
            content = (self.path / name).read_bytes()
        except OSError as error:
            raise self.damaged(f"{name} cannot be read: {error.strerror}") from error
        if hashlib.sha256(content).hexdigest() != self.manifest.sha256.get(name):
            raise self.damaged(f"{name} does not match its checksum in {MANIFEST}")
        return content

    def arrays(self, name: str = ARRAYS) -> dict[str, Array]:
        """The content of one of its safetensors files."""
        return load(self.read(name))


def _refuse_constant(word: str) -> None:
    raise ValueError(f"{word} is not JSON")
