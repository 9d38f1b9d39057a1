"""The models on offer: the shipped ones, and those in a user's folder."""

import logging
import warnings
from pathlib import Path

import greenop
from greenop import (
    Cache,
    DamagedModel,
    DeviceUnavailable,
    GreenopError,
    GreenopWarning,
    InvalidValue,
    Model,
    UnknownModel,
)
from greenop.runtime import MANIFEST
from greenop.toolkit import quote

from .settings import Settings
from .warming import warm

logger = logging.getLogger("greenop")
_FIRST_PLANE = Path(__file__).with_name("first-rte-2d")
"""The plane's network for callers who read only version 1 of the compressed operator.

The shipped one has six coarse channels. Version 1 holds one, and dropping five costs ten times
this network's error.
"""


def model_folders(extra: Path | None) -> list[Path]:
    """The shipped folders, then those in ``extra``, which may itself be a model."""
    folders = list(greenop.shipped_models().values())
    if extra is None:
        return folders
    if not extra.is_dir():
        raise InvalidValue(f"The folder of models {extra} does not exist.", "models")
    if (extra / MANIFEST).exists():
        return [*folders, extra]
    return folders + sorted(p for p in extra.iterdir() if p.is_dir() and not p.name.startswith("."))


class Catalogue(dict[str, Model]):
    """Loads and warms every model. One that is damaged is logged and left out."""

    def __init__(self, settings: Settings) -> None:
        # Each reply carries its own warnings. Python would print them, and remember every one.
        ours = r"greenop_app\.(catalogue|service|warming)"
        warnings.filterwarnings("ignore", category=GreenopWarning, module=ours)
        # A time step on a large grid must reuse its set-up, but a size that was asked for is kept.
        keep_last = "cache_bytes" not in settings.model_fields_set
        self.cache, self.device = Cache(settings.cache_bytes, keep_last=keep_last), "cpu"
        self.first_networks: dict[str, Model] = {}
        for folder in (_FIRST_PLANE, *model_folders(settings.models)):
            try:
                model = greenop.load(folder, device=settings.device, cache=Cache(0))
                _warm(model, folder)
            except DamagedModel as error:
                logger.error(
                    "model left out", extra={"folder": str(folder), "reason": error.message}
                )
                continue
            if model.name in self:
                logger.warning("model replaced", extra={"model": model.name, "folder": str(folder)})
                self.first_networks.pop(model.name, None)
            # Warming used the default limits, since the settings may be below a sample's size.
            model.limits, model.cache = settings.limits(), self.cache
            self.device = "cuda" if model.device == "cuda" else self.device
            (self.first_networks if folder == _FIRST_PLANE else self)[model.name] = model
        if not self:
            raise DamagedModel("No model could be loaded. The log above gives the reasons.")
        logger.info("device chosen", extra={"device": self.device, "asked": settings.device})

    def find(self, name: str) -> Model:
        """The model of that name, or an error that lists the known ones."""
        if name not in self:
            known = ", ".join(self)
            raise UnknownModel(f"There is no model {quote(name)}. Choose from: {known}.", "model")
        return self[name]


def _warm(model: Model, folder: Path) -> None:
    try:
        model.apply(*model.sample(), progress=False)
    except DeviceUnavailable:
        raise
    except (GreenopError, KeyError) as error:
        raise DamagedModel(f"The model in {folder} fails on its own sample: {error}") from error
    try:
        warm(model)
    except GreenopError as error:  # it may still be right for every case that callers bring
        logger.warning("warm-up cut short", extra={"model": model.name, "reason": error.message})
