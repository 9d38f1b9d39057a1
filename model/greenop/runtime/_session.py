"""ONNX Runtime sessions, and the choice of device."""

import contextlib
import ctypes
import os
import sys
from collections.abc import Mapping
from typing import Any

# ONNX Runtime reads this as it is imported. Without it, it contacts an outside host.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

import numpy as np
import onnxruntime

from .._errors import DeviceUnavailable, InvalidValue, quote
from .._support.arrays import Array
from .._support.forks import mend_after_fork
from .._support.threads import core_count

# If the program imported it first, its uploader is running. Our sessions must not feed it.
onnxruntime.disable_telemetry_events()

DEVICES = ("auto", "cpu", "cuda")
_CUDA = "CUDAExecutionProvider"
# TF32 keeps three digits, fewer than the models have. An exhaustive search runs for each grid.
_CUDA_OPTIONS = {"use_tf32": "0", "cudnn_conv_algo_search": "HEURISTIC"}
_INSTALL = (
    "Replace onnxruntime with its GPU build (pip uninstall onnxruntime, then pip install "
    "'onnxruntime-gpu[cuda,cudnn]'), or choose the device cpu."
)
_CURE = (
    "Check with nvidia-smi that the driver is 580 or later, and that the card has compute "
    "capability 7.5 or more and free memory. Or choose the device cpu."
)


def cuda_failure(cause: str) -> DeviceUnavailable:
    """The error for a GPU build that is installed, but does not work here."""
    return DeviceUnavailable(f"{cause}. {_CURE}", "device")


def check_device(device: str) -> None:
    """Refuse a name that is not one of `DEVICES`."""
    if device not in DEVICES:
        raise InvalidValue(f"device {quote(device)} is not one of {', '.join(DEVICES)}.", "device")


def choose_device(device: str, probe: bytes) -> str:
    """``cpu`` or ``cuda``. ``auto`` takes CUDA only if the graph ``probe`` loads on it."""
    check_device(device)
    if device == "cpu":
        return device
    try:
        Session(probe, "cuda")
    except DeviceUnavailable:
        if device == "cuda":
            raise
        return "cpu"
    return "cuda"


def _cuda_session(graph: bytes, options: Any) -> Any:
    if _CUDA not in onnxruntime.get_available_providers():
        raise DeviceUnavailable(f"This onnxruntime has no CUDA provider. {_INSTALL}", "device")
    try:
        with contextlib.redirect_stdout(sys.stderr):  # standard output may be carrying the answer
            onnxruntime.preload_dlls()
        providers = [(_CUDA, _CUDA_OPTIONS)]
        session = onnxruntime.InferenceSession(graph, options, providers, enable_fallback=0)
    except Exception as error:  # ONNX Runtime's errors share no base class
        raise cuda_failure(f"CUDA did not start: {error}") from error
    # When CUDA's libraries fail to load, ONNX Runtime only logs it and carries on with the CPU.
    if session.get_providers()[0] != _CUDA:
        raise cuda_failure(
            "CUDA's libraries, which onnxruntime-gpu[cuda,cudnn] brings, did not load"
        )
    return session


def _open(graph: bytes, device: str, threads: int) -> Any:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.log_severity_level = 3
    options.enable_mem_pattern = False  # a pattern is kept for every grid ever seen
    # Idle threads would otherwise spin against the kernels that run next.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    if device == "cuda":
        return _cuda_session(graph, options)
    # Its fallback would print on standard output, and then try the CPU again.
    return onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"], enable_fallback=0)


class Session:
    """One ONNX graph on one device. Threads may share it, and a forked child opens its own."""

    def __init__(self, graph: bytes, device: str, threads: int | None = None) -> None:
        self.device, self._graph, self._threads = device, graph, threads or core_count()
        self._opened = _open(graph, device, self._threads)
        self.inputs = {value.name for value in self._opened.get_inputs()}
        self._outputs = [value.name for value in self._opened.get_outputs()]
        mend_after_fork(self)

    def after_fork(self) -> None:
        """Abandon the parent's session. Freeing it would wait for threads that are not here."""
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._opened))
        self._opened = None

    def _session(self) -> Any:
        if self._opened is None:
            if self.device == "cuda":
                raise DeviceUnavailable(
                    "CUDA cannot be used in a forked process. Start the workers with "
                    'multiprocessing\'s "spawn" method, or load the model with the device cpu.',
                    "device",
                )
            self._opened = _open(self._graph, self.device, self._threads)
        return self._opened

    def upload(self, arrays: Mapping[str, Array]) -> dict[str, Any]:
        """Copy to the device those arrays that the graph takes, for use in many runs."""
        return {
            name: onnxruntime.OrtValue.ortvalue_from_numpy(
                np.ascontiguousarray(array, dtype=np.float32), self.device, 0
            )
            for name, array in arrays.items()
            if name in self.inputs
        }

    def run(self, resident: Mapping[str, Any] | None = None, **inputs: Array) -> dict[str, Array]:
        """The outputs by name. ``resident`` comes from `upload`, and is not copied again."""
        session = self._session()
        try:
            if resident is None:
                return dict(zip(self._outputs, session.run(None, inputs), strict=True))
            binding = session.io_binding()
            for name, value in {**resident, **self.upload(inputs)}.items():
                binding.bind_ortvalue_input(name, value)
            for name in self._outputs:
                binding.bind_output(name)
            session.run_with_iobinding(binding)
            return dict(zip(self._outputs, binding.copy_outputs_to_cpu(), strict=True))
        except Exception as error:
            if self.device == "cuda":
                raise cuda_failure(f"The GPU cannot run the network: {error}") from error
            raise
