"""Writing HDF5 so that a full disk is an ordinary error."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


class _Guarded(io.FileIO):
    """A file that keeps a failed write to itself. HDF5 would lose the error, or crash on it."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        try:
            done = 0
            while done < len(view) and self.failure is None:
                done += super().write(view[done:])
        except OSError as error:
            self.failure = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return size or 0


@contextmanager
def writing_hdf5(path: Path, keep: bool = False) -> Iterator[Any]:
    """An `h5py.File` to write, new unless ``keep``. If any write fails, leaving raises OSError."""
    import h5py

    with _Guarded(path, "r+" if keep else "w+") as disk:
        try:
            with h5py.File(disk, "r+" if keep else "w") as file:
                yield file
        finally:
            if disk.failure is not None:
                raise disk.failure
