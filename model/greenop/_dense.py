"""Entries of G, as the answers to unit sources, in memory that does not grow with their count."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from greenop_client import Dense

from ._checks import Limits, cell_indices
from ._errors import ToleranceNotMet
from ._support.arrays import Array
from .problems._medium import Medium
from .problems._work import METHOD_ORDER, Request

BLOCK_VALUES = 1 << 21
"""The most values of u that are solved for at once."""
_LEAST_TOL = 1e-12
_ZERO = (
    "These entries of G are too small beside the rest of their columns to be told from 0, and are "
    "given as 0."
)


def blocks(
    medium: Medium, request: Request, rows: Any, columns: Any, limits: Limits
) -> Iterator[Dense]:
    """``G[rows][:, columns]``. Whole columns come a few at a time, and any other block at once."""
    size, request = medium.grid.size, replace(request, statement=medium.statement)
    sources, kept = cell_indices(columns, size, "columns"), cell_indices(rows, size, "rows")
    limits.check("dense_bytes", 8 * len(kept) * len(sources), "bytes of G", "columns")
    medium.check_source(np.bincount(sources, minlength=size).reshape(medium.grid.shape), "columns")
    # On even cells G is symmetric, so the shorter list may stand for the sources.
    is_symmetric = medium.grid.uneven is None and request.method != "learned"
    takes_any = np.all(medium.problem.source_cells(medium.thickness))
    if rows is None:
        yield from (_columns(medium, *part) for part in _parts(sources, size, request))
    elif len(kept) < len(sources) and is_symmetric and takes_any:
        block = _block(medium, request, sources, kept)
        yield replace(block, G=block.G.T)
    else:
        yield _block(medium, request, kept, sources)


def joined(parts: Sequence[Dense]) -> Dense:
    """Blocks of columns as one."""
    errors = [part.error_estimate for part in parts if part.error_estimate is not None]
    return replace(
        parts[0],
        G=np.concatenate([part.G for part in parts], axis=1),
        method=max((part.method for part in parts), key=METHOD_ORDER.index),
        error_estimate=max(errors, default=None),
        proved=all(part.proved for part in parts),
        warnings=list(dict.fromkeys(text for part in parts for text in part.warnings)),
    )


def _parts(cells: Array, size: int, request: Request) -> Iterator[tuple[Array, Request]]:
    step = max(1, BLOCK_VALUES // size)
    for first in range(0, len(cells), step):
        yield cells[first : first + step], request.part(first // step, -(-len(cells) // step))


def _columns(medium: Medium, cells: Array, request: Request) -> Dense:
    units = np.zeros((len(cells), medium.grid.size))
    units[np.arange(len(cells)), cells] = 1.0
    answer = medium.work(units.reshape(-1, *medium.grid.shape), request).finish()
    facts = {
        name: vars(answer)[name] for name in vars(answer) if name in Dense.__dataclass_fields__
    }
    return Dense(G=answer.u.reshape(len(cells), -1).T, **facts)


def _length(matrix: Array) -> float:
    peak = float(np.abs(matrix).max())
    return peak * float(np.linalg.norm(matrix / (peak or 1.0)))


def _block(medium: Medium, request: Request, rows: Array, columns: Array) -> Dense:
    """The rows may hold far less than the whole columns do, so those are solved more tightly, until
    the sum of their errors is within ``tol`` of what has been kept.
    """
    goal, is_checked = request.tol / (1 + request.tol), request.method != "learned"
    tol = max(goal * math.sqrt(len(rows) / medium.grid.size) / 4, _LEAST_TOL)
    parts, miss, size = [], 0.0, 0.0
    for cells, share in _parts(columns, medium.grid.size, request):
        whole = _columns(medium, cells, replace(share, asked_tol=tol) if is_checked else share)
        while True:
            error = whole.error_estimate or 0.0
            new_miss = math.hypot(miss, error / (1 - error) * _length(whole.G))
            new_size = math.hypot(size, _length(whole.G[rows]))
            if new_miss <= goal * new_size or tol == _LEAST_TOL:
                break
            tol = max(min(tol, error) * goal * new_size / new_miss / 3, _LEAST_TOL)
            try:
                whole = _columns(medium, cells, replace(share, asked_tol=tol))
            except ToleranceNotMet:
                tol = error
                break
        parts.append(replace(whole, G=whole.G[rows]))
        miss, size = new_miss, new_size
    block = joined(parts)
    if not is_checked or miss <= goal * size:
        return replace(block, error_estimate=miss / (size - miss) if miss else block.error_estimate)
    if size <= miss:
        return replace(block, G=0 * block.G, proved=False, warnings=[*block.warnings, _ZERO])
    raise ToleranceNotMet(
        f"tol = {request.tol:g} cannot be met: these entries of G are so small beside the rest of "
        f"their columns that float64 gives them only to {miss / (size - miss):.2g}. Raise tol.",
        "tol",
    )
