"""How kernels are compiled and kept: the options that they share, and their cache on disk."""

import contextlib
import functools
import gc
import hashlib
import inspect
import logging
import pickle
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding
from numba.core import caching, dispatcher, extending, registry, serialize
from numba.core.compiler_lock import global_compiler_lock

from .forks import at_fork

Function = TypeVar("Function", bound=Callable[..., Any])
_FAST = {"reassoc", "contract", "nsz"}
_KERNELS = (dispatcher.Dispatcher, extending._Intrinsic)
_inlined: set[int] = set()
_COMPILING = (
    "compiling kernels for this computer, which can take a minute or two. "
    "They are kept for later runs."
)
_NOT_KEPT = (
    "compiled kernels cannot be kept, so each run compiles them again. "
    "Set NUMBA_CACHE_DIR to a folder that can be written and has room."
)


@functools.cache
def _say_once(text: str) -> None:
    """On standard error, or in the log if a program, such as the service, keeps one for greenop."""
    logger = logging.getLogger("greenop")
    if any(not isinstance(handler, logging.NullHandler) for handler in logger.handlers):
        logger.warning(text)
    elif sys.stderr is not None:
        with contextlib.suppress(OSError, ValueError):
            print(f"greenop: {text}", file=sys.stderr, flush=True)


@functools.cache
def _borrowed(module: str) -> frozenset[str]:
    """Digests of the other modules whose kernels this one imports, and of those that they import.

    numba copies such a kernel into its caller, but watches only the caller's file for changes.
    """
    names = vars(sys.modules[module]).values() if module in sys.modules else ()
    kernels = (value for value in names if isinstance(value, _KERNELS) or id(value) in _inlined)
    digests: set[str] = set()
    for other in {kernel.__module__ for kernel in kernels} - {module}:
        with contextlib.suppress(KeyError, OSError, TypeError):
            source = Path(inspect.getfile(sys.modules[other])).read_bytes()
            digests |= {hashlib.sha256(source).hexdigest(), *_borrowed(other)}
    return frozenset(digests)


class _SealedFiles:
    """numba's cache files, with each kernel sealed by a digest of its code and of what it is for.

    numba writes its index before the kernel. So after a full disk, or two writers at once, the
    index can name a file that holds another kernel, which numba would run.
    """

    def __init__(self, files: Any, source_stamp: object) -> None:
        self._files, self._stamp, self.flush = files, source_stamp, files.flush

    def _seal(self, key: object, code: bytes) -> bytes:
        return hashlib.sha256(repr((self._stamp, key)).encode() + code).digest()

    def save(self, key: object, kernel: object) -> None:
        code = serialize.dumps(kernel)
        self._files.save(key, (self._seal(key, code), code))

    def load(self, key: object) -> object:
        match self._files.load(key):
            case (seal, bytes(code)) if seal == self._seal(key, code):
                return pickle.loads(code)
        return None


class _KernelCache(caching.FunctionCache):  # type: ignore[misc]
    """A cache that only ever saves time: whatever is wrong with it, the kernel is compiled."""

    _cache_file: Any

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        if borrowed := sorted(_borrowed(function.__module__)):
            stamp = stamp, borrowed
        self._cache_file = _SealedFiles(self._cache_file, stamp)

    def load_overload(self, signature: object, context: object) -> object:
        kernel = None
        try:
            kernel = super().load_overload(signature, context)
        except Exception:  # a damaged file can raise anything
            with contextlib.suppress(OSError):
                self.flush()
        if kernel is None:
            _say_once(_COMPILING)
        return kernel

    def save_overload(self, signature: object, kernel: object) -> None:
        try:
            super().save_overload(signature, kernel)
        except Exception:  # saving reads the index too
            _say_once(_NOT_KEPT)


class _NoCache(caching.NullCache):  # type: ignore[misc]
    """For when there is nowhere to write, as on a read-only file system."""

    def load_overload(self, signature: object, context: object) -> None:
        _say_once(_COMPILING)

    def save_overload(self, signature: object, kernel: object) -> None:
        _say_once(_NOT_KEPT)


@contextlib.contextmanager
def _setting(owner: object, name: str, value: object) -> Iterator[None]:
    before = getattr(owner, name, None)
    try:
        setattr(owner, name, value)
        yield
    finally:
        setattr(owner, name, before)


def _without_unrolling(codegen: Any, opt: int = 3, loop_vectorize: bool = True, **_: Any) -> Any:
    options = binding.create_pipeline_tuning_options(int(opt))
    options.loop_unrolling = options.loop_interleaving = False
    options.loop_vectorization = loop_vectorize
    return binding.create_pass_builder(codegen._tm, options)


@contextlib.contextmanager
def _fewer_passes(codegen: Any) -> Iterator[None]:
    """Unroll no loop, and optimise each function with its module but not on its own before that.

    numba has no option for either, so this replaces two of its private methods.
    """
    first_passes = functools.partial(codegen._function_pass_manager, opt=0)
    with (
        _setting(codegen, "_pass_builder", functools.partial(_without_unrolling, codegen)),
        _setting(codegen, "_function_pass_manager", first_passes),
    ):
        yield


class _Kernel(registry.CPUDispatcher):  # type: ignore[misc]
    """A function that is compiled at its first call."""

    is_lean = False

    def __call__(self, *arguments: Any) -> Any:
        try:
            return super().__call__(*arguments)
        except SystemError as error:
            # That is how Ctrl-C comes out, if it arrives while numba packs arrays into a tuple.
            cause: BaseException | None = error
            while isinstance(cause, SystemError):
                cause = cause.__cause__
            raise cause or error from None

    def compile(self, signature: object) -> Any:
        """The garbage collector would take a tenth of the time. ``NUMBA_DISABLE_JIT`` is meant for
        the program's own kernels: ours use pointers, which Python cannot run.
        """
        with global_compiler_lock, contextlib.ExitStack() as stack:
            if gc.isenabled():
                stack.callback(gc.enable)
                gc.disable()
            stack.enter_context(_setting(numba.config, "DISABLE_JIT", False))
            if self.is_lean:
                # A numba that is built otherwise may raise anything here, and then compiles below.
                with contextlib.suppress(Exception), _fewer_passes(self.targetctx.codegen()):
                    return super().compile(signature)
            return super().compile(signature)


# A child that was forked while another thread compiled would wait for that thread for ever.
at_fork(
    before=global_compiler_lock.acquire,
    after_in_parent=global_compiler_lock.release,
    after_in_child=global_compiler_lock.release,
)


def _compile(function: Function, fastmath: bool | set[str], is_lean: bool = False) -> Function:
    options = {"nopython": True, "nogil": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    kernel = _Kernel(function, targetoptions=options | {"fastmath": fastmath})
    kernel.is_lean = is_lean
    if is_lean and "np" not in function.__code__.co_names:
        kernel.targetoptions["_nrt"] = False  # it makes no array, so it need count no references
    try:
        kernel._cache = _KernelCache(function)
    except (OSError, RuntimeError):
        kernel._cache = _NoCache()
    return cast(Function, kernel)


def exact_kernel(function: Function) -> Function:
    """Compile with IEEE arithmetic, in the order written."""
    return _compile(function, False)


def fast_kernel(function: Function) -> Function:
    """Compile with sums reordered and fused. NaN and infinity still propagate."""
    return _compile(function, _FAST)


def lean_kernel(function: Function) -> Function:
    """A `fast_kernel` that compiles sooner. It suits loops that mostly wait on memory."""
    return _compile(function, _FAST, is_lean=True)


def inlined(function: Function) -> Function:
    """A function that kernels take into their own loops, as a `fast_kernel`. Python may call it."""
    _inlined.add(id(function))
    extending.register_jitable(forceinline=True, error_model="numpy", fastmath=_FAST)(function)
    return function
