"""Reading and writing the files that people keep fields in.

Every byte of a file is accounted for, or the file is refused. docs/files.md lists the formats.
"""

from .._support.hdf5 import writing_hdf5
from ._open import open_arrays
from ._options import Ambiguous, Choice, Options, parse_options, split_options, split_source
from ._read import Field, read, read_with
from ._stored import Contents, Stored
from ._write import check_destination, write

__all__ = [
    "Ambiguous",
    "Choice",
    "Contents",
    "Field",
    "Options",
    "Stored",
    "check_destination",
    "open_arrays",
    "parse_options",
    "read",
    "read_with",
    "split_options",
    "split_source",
    "write",
    "writing_hdf5",
]
