"""The media that greenop races on. Each has u = 0 on the walls of its first axis, and a bump
source.
"""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy import ndimage, sparse

from greenop.problems import gaussian_field


@dataclass(frozen=True)
class Medium:
    name: str
    eta: np.ndarray
    widths: tuple[float, ...] | None = None
    keys: dict = field(default_factory=dict)

    @property
    def model(self) -> str:
        return f"divergence-{self.eta.ndim}d"

    @property
    def options(self) -> dict:
        return {"widths": self.widths or (1,) * self.eta.ndim, "boundary": {"0": 0}} | self.keys

    def source(self) -> np.ndarray:
        places = np.ix_(*(np.linspace(0, 1, n) for n in self.eta.shape))
        return np.exp(-sum(((x - 0.4) / 0.15) ** 2 for x in places)) * (self.eta > 0)

    def matrix(self) -> sparse.csr_array:
        """L, for the peers. A cell that does not conduct has a row of the identity."""
        shape, diagonal, parts = self.eta.shape, 1.0 * (self.eta == 0), {}
        for axis, h in enumerate(self.options["widths"]):
            k = np.moveaxis(self.eta * self.keys.get("anisotropy", [1] * 3)[axis] / h**2, axis, 0)
            links = np.zeros(k.shape)
            links[:-1] = 2 * k[1:] * k[:-1] / np.maximum(k[1:] + k[:-1], 1e-300)
            np.moveaxis(diagonal, axis, 0)[...] += links + np.roll(links, 1, 0)
            diagonal[[0, -1]] += 2 * k[[0, -1]] if axis == 0 else 0
            step = int(np.prod(shape[axis + 1 :]))
            parts[step] = parts[-step] = -np.moveaxis(links, 0, axis).ravel()[:-step]
        matrix = sparse.diags_array(
            [diagonal.ravel(), *parts.values()], offsets=[0, *parts]
        ).tocsr()
        matrix.eliminate_zeros()
        return matrix


def open_pores(is_void: np.ndarray) -> np.ndarray:
    """1 in the pores that reach a wall. The peers cannot take those that float."""
    labels = ndimage.label(is_void)[0]
    return 1.0 * np.isin(labels, np.setdiff1d(labels[[0, -1]], 0))


def synthetic(shape: tuple[int, ...], only: str | None = None) -> list[Medium]:
    """Six media, or the one named. The pores, and the phases at 1e4, barely percolate."""
    rng, solid = np.random.default_rng([5, 0]), len(shape) == 3

    def noise(length, power):
        return gaussian_field(rng, shape, length, power + solid / 2)

    grain = 2 if solid else 4
    fields = {
        "smooth": lambda: np.exp(noise(6 if solid else 12, 3)),
        "rough": lambda: np.exp(2 * noise(8, 1.5)),
        "two phases, 100": lambda: np.where(noise(grain, 3) > 0, 100.0, 1),
        "two phases, 1e4": lambda: np.where(noise(grain, 3) > 0.8 * solid, 1e4, 1),
        "cells 10 to 1": lambda: np.exp(noise(8, 2)),
        "pores": lambda: open_pores(noise(2, 3) > (0.6 if solid else -0.3)),
    }
    widths = {"cells 10 to 1": (1,) * (len(shape) - 1) + (0.1,)}
    return [
        Medium(name, draw(), widths.get(name))
        for name, draw in fields.items()
        if only in (None, name)
    ]


def fiberform_pores(folder: Path) -> np.ndarray:
    """NASA's micro-CT scan of carbon fibre felt, from PuMA: True in the void."""
    return np.load(folder / "fiberform_100.npy") <= 89


def real(folder: Path) -> list[Medium]:
    """Layers 27 to 46 of SPE10's second model (Christie and Blunt), and FiberForm as a conductor of
    heat.
    """
    flat, upright = np.load(folder / "spe10_model2_part.npy").astype(float).transpose(0, 2, 1, 3)
    return [
        Medium(
            "SPE10",
            np.ascontiguousarray(flat),
            (10, 2, 20),
            {"anisotropy": [1, np.ascontiguousarray(upright / flat), 1]},
        ),
        Medium("FiberForm", np.where(fiberform_pores(folder), 0.0257, 12)),
    ]
