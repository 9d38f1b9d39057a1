"""Opening a model folder's network on a device, and checking that it works there."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

from .._errors import DamagedModel, DeviceUnavailable, quote
from .._support.arrays import relative_errors
from ._element import ElementForm
from ._folder import ENCODER, ModelFolder
from ._graph_form import GraphForm
from ._runner import Runner
from ._session import choose_device, cuda_failure

SHIPPED = Path(__file__).parent.with_name("models")
AnyRunner: TypeAlias = Runner | GraphForm | ElementForm
_FORMS: dict[str, type[AnyRunner]] = {"graph": GraphForm, "element": ElementForm}


@contextmanager
def blaming(folder: ModelFolder) -> Iterator[None]:
    """Report whatever goes wrong inside as damage to the folder."""
    try:
        yield
    except (DamagedModel, DeviceUnavailable, MemoryError):
        raise
    except Exception as failure:  # anything may fail when the files and the manifest disagree
        raise folder.damaged(
            f"its files do not fit its manifest ({quote(failure, 200)})"
        ) from failure


def checked_runner(folder: ModelFolder, device: str, portable: bool = False) -> AnyRunner:
    """The folder's network, once it has reproduced its reference case."""
    reference = folder.manifest.reference
    with blaming(folder):
        runner = _FORMS.get(folder.manifest.architecture.kind, Runner)(folder, device, portable)
        error = relative_errors(runner.reproduce(reference), runner.arrays[reference.u]).max()
    if not error <= reference.tolerance:
        raise folder.damaged(f"on {device} it misses its reference case by {error:.2g}")
    return runner


def working_runner(folder: ModelFolder, asked: str) -> tuple[AnyRunner, str]:
    """The network and its device. If it fails on the GPU alone, the GPU is at fault."""
    if choose_device(asked, folder.read(ENCODER)) == "cpu":
        return checked_runner(folder, "cpu"), "cpu"
    try:
        return checked_runner(folder, "cuda"), "cuda"
    except DeviceUnavailable as error:
        failure = error
    except DamagedModel as error:
        failure = cuda_failure(
            f"The GPU does not reproduce {folder.manifest.name}'s reference case"
        )
        failure.__cause__ = error
    runner = checked_runner(folder, "cpu")
    if asked == "cuda":
        raise failure
    logging.getLogger("greenop").warning("The CPU is used instead of the GPU. %s", failure)
    return runner, "cpu"
