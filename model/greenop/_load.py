"""Finding models and opening them."""

import copyreg
import functools
import os
from pathlib import Path
from typing import Any

from ._cache import Cache
from ._checks import ONLY_MEMORY, Limits
from ._data_models import DataModel
from ._errors import DamagedModel, UnknownModel, quote
from ._model import Model
from .runtime import MANIFEST, ModelFolder
from .runtime._opening import SHIPPED, blaming, working_runner


def shipped_models() -> dict[str, Path]:
    """The folder of each model that comes with greenop, by name."""
    return {path.parent.name: path.parent for path in sorted(SHIPPED.glob(f"*/{MANIFEST}"))}


def find_model(model: str | os.PathLike[str]) -> Path:
    """The folder of a shipped model's name, of a path, or of a name under ``GREENOP_MODELS``."""
    shipped = shipped_models()
    if isinstance(model, str) and model in shipped:
        return shipped[model]
    for path in (Path(model), Path(os.environ.get("GREENOP_MODELS", "."), model)):
        if os.path.isdir(path):  # noqa: PTH112 (False for a name that is too long, where Path raises)
            return path
    raise UnknownModel(
        f"There is no model {quote(os.fspath(model))}. Give a model's folder, or one of: "
        f"{', '.join(shipped)}.",
        "model",
    )


def load(
    model: str | os.PathLike[str],
    *,
    device: str = "auto",
    limits: Limits | None = None,
    cache: Cache | None = None,
) -> Model:
    """Open a model, and check that it reproduces its reference case on the device.

    Parameters
    ----------
    model : str or path
        A shipped model's name, or a folder that ``greenop train`` wrote.
    device : {"auto", "cpu", "cuda"}
        ``auto`` takes the GPU if the model works on it, and otherwise the CPU.
    limits : Limits, optional
        By default, only the memory that the process may use limits a grid or a stack.
    cache : Cache, optional
        Pass one to share it between models, or to change its size.

    Raises
    ------
    UnknownModel, DamagedModel, DeviceUnavailable
    """
    folder = ModelFolder(find_model(model))
    runner, device = working_runner(folder, device)
    limits = limits or (ONLY_MEMORY if folder.manifest.problem else Limits())
    with blaming(folder):
        return Model(folder.manifest, runner, device, limits, cache or Cache(keep_last=True))


@functools.lru_cache(maxsize=16)
def reopen(
    place: str | Path,
    checksums: tuple[tuple[str, str], ...],
    device: str,
    limits: Limits,
    cache: tuple[int, bool],
) -> Model:
    """A model that was pickled. Its folder must still hold the same files."""
    model = load(place, device=device, limits=limits, cache=Cache(cache[0], keep_last=cache[1]))
    if model.manifest.sha256 != dict(checksums):
        raise DamagedModel(
            f"The model {place} has changed since it was pickled. Load it anew.", "model"
        )
    return model


def _pickled(model: Model) -> tuple[Any, ...]:
    """A pickled model is its folder's name, so each process opens that folder once."""
    folder = model._runner.folder.resolve()
    is_shipped = folder in (path.resolve() for path in shipped_models().values())
    checksums, cache = tuple(model.manifest.sha256.items()), model.cache
    place, sizes = folder.name if is_shipped else folder, (cache.max_bytes, cache.keep_last)
    return reopen, (place, checksums, model.device, model.limits, sizes)


Model._of_data = DataModel
for _kind in (Model, DataModel):
    copyreg.pickle(_kind, _pickled)
