"""Reading and writing the files that people keep fields in."""

from ._layout import Hints
from ._read import read_array, split_name
from ._write import check_output, write_solution

__all__ = ["Hints", "check_output", "read_array", "split_name", "write_solution"]
