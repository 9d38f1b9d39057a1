"""Two questions that a quick linear regression of u on f can answer, whatever eta does.

f and u are real, and shaped (rows, channels, *grid).
"""

import numpy as np
from scipy import fft

from greenop.toolkit import Array, norms

_LEAST_ROWS = 12


def _main_patterns(f: Array, count: int) -> Array:
    """An orthonormal basis of the largest patterns over the rows. Smooth ones count for more."""
    weights = 1 / (1 + np.sum(np.indices(f.shape[2:]) ** 2, axis=0))
    rows = (weights * fft.dctn(f, axes=range(2, f.ndim))).reshape(len(f), -1)
    sizes, vectors = np.linalg.eigh(rows @ rows.T)
    return vectors[:, sizes > 1e-11 * sizes[-1]][:, -count:]


def _unexplained(basis: Array, values: Array) -> Array:
    return values - basis @ (basis.T @ values)


def _by_size_of_u(f: Array, u: Array) -> tuple[Array, Array, Array]:
    """f, flat u and a column of ones, with each row scaled so that all are of like weight."""
    sizes = norms(u)
    weights = 1 / (sizes + 0.3 * np.median(sizes) + 1e-30)[:, None]
    flat_f, flat_u = (weights * x.reshape(len(x), -1) for x in (f, u))
    return flat_f.reshape(f.shape), flat_u, weights / np.linalg.norm(weights)


def _is_held_somewhere(u: Array) -> bool:
    """Whether u is nearly the same in every row at some cell, or at a wall just outside."""
    places = [u]
    for axis in range(2, u.ndim):
        ends, inner = u.take([0, -1], axis), u.take([1, -2], axis)
        places += [ends + cells * (ends - inner) for cells in (0.5, 1)]
    floor = 1e-3 * np.sqrt(np.mean(u**2))
    variations = [(x.std(axis=0) + floor) / (abs(x.mean(axis=0)) + 1e-30) for x in places]
    return bool(min(x.min() for x in variations) < 0.15 * min(np.median(variations[0]), 0.5))


def has_offset(f: Array, u: Array) -> bool | None:
    """Whether u has a part that does not depend on f, as fixed wall values give it.

    None if these sources cannot tell.
    """
    if (norms(u)[norms(f) == 0] > 1e-4 * np.median(norms(u))).any():
        return True
    if len(f) < _LEAST_ROWS:
        return None
    weighted_f, weighted_u, ones = _by_size_of_u(f, u)
    basis = _main_patterns(weighted_f, len(f) // 4)
    if basis.shape[1] < 2 and np.ptp(norms(f)) <= 1e-4 * norms(f).max():
        return None  # every f is the same
    ones = _unexplained(basis, ones)
    if np.linalg.norm(ones) < 0.15:
        return _is_held_somewhere(u) or None  # a fixed total of f could stand for an offset
    ones /= np.linalg.norm(ones)
    rest = _unexplained(basis, weighted_u)
    offset = ones.T @ rest
    doubt = np.sqrt(ones.T**2 @ (rest - ones * offset) ** 2 * len(f) / (len(f) - basis.shape[1]))
    floor = 1e-3 * np.sqrt(np.mean(weighted_u**2) * len(f))
    return bool((abs(offset) > (7 + 100 / len(f)) * doubt + floor).any())


def depends_on_others(f: Array, others: Array, u: Array) -> bool:
    """Whether ``others`` help to predict u once f is known, judged by leaving each row out."""
    if len(f) < 2 * _LEAST_ROWS:
        return False
    both, u, _ = _by_size_of_u(np.concatenate([f, others], axis=1), u)
    count = min(len(f) // 6, 24)
    own = _main_patterns(both[:, : f.shape[1]], count)
    wider = np.linalg.qr(np.hstack([own, _main_patterns(both[:, f.shape[1] :], count)]))[0]
    misses = [
        np.sum(norms(_unexplained(basis, u)) / (1 + 1e-6 - norms(basis) ** 2))
        for basis in (own, wider)
    ]
    return bool(misses[1] < 0.9 * misses[0] - 1e-4 * norms(u).sum())
