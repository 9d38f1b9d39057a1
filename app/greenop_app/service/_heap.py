"""glibc's allocator, set up for requests that each need a few large arrays."""

import ctypes
import mmap
import platform

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -2, -3, -8
_LARGEST = 32 << 20
"""Larger arrays get mappings of their own."""
_SPARE = 384 << 20
"""Room for the default cache and the work beside it. It takes no memory until it is used."""


def tune_heap() -> None:
    """Reuse freed arrays, on huge pages. Faulting them in afresh rivals the solve."""
    if platform.libc_ver()[0] != "glibc":
        return
    libc = ctypes.CDLL(None)
    settings = {_TRIM_THRESHOLD: _SPARE, _TOP_PAD: _SPARE, _MMAP_THRESHOLD: _LARGEST, _ARENA_MAX: 1}
    for option, value in settings.items():
        libc.mallopt(option, value)
    libc.sbrk.restype = libc.malloc.restype = ctypes.c_size_t
    start = libc.sbrk(ctypes.c_ssize_t(0)) // mmap.PAGESIZE * mmap.PAGESIZE
    libc.free(ctypes.c_size_t(libc.malloc(ctypes.c_size_t(_LARGEST // 2))))  # grows the heap
    size = libc.sbrk(ctypes.c_ssize_t(0)) - start
    # Only advice: where the kernel has no huge pages, this fails and nothing changes.
    libc.madvise(ctypes.c_size_t(start), ctypes.c_size_t(size), mmap.MADV_HUGEPAGE)
