"""Random elliptic problems of every kind, for training the graph form and for testing."""

import math
from typing import Any

import numpy as np

from .._support.arrays import Array, Shape
from ._fields import gaussian_field, log_uniform

MEDIA = ("log-normal", "phases", "pores", "layers", "fractures", "inclusions")


def _field(rng: np.random.Generator, shape: Shape, longest: float) -> Array:
    return gaussian_field(rng, shape, log_uniform(rng, 0.7, longest), rng.uniform(1.5, 4))


def random_medium(rng: np.random.Generator, kind: str, shape: Shape) -> Array:
    """A conductivity of one of `MEDIA`, with a contrast of up to about 1e6."""
    contrast, level = log_uniform(rng, 10, 1e6), rng.uniform(-0.5, 0.5) + 0.5 * (len(shape) - 2)
    texture = np.exp(_field(rng, shape, 8) * rng.uniform(0, 1) * rng.integers(2))
    match kind:
        case "log-normal":
            return np.exp(_field(rng, shape, 12) * rng.uniform(0.3, 3))
        case "phases":
            return np.asarray(np.where(_field(rng, shape, 4) > level, contrast, 1.0) * texture)
        case "pores":
            return np.asarray((_field(rng, shape, 4) > level - 0.4) * texture)
        case "layers":
            plane = shape[1:] or (1,)
            layers = [np.exp(_field(rng, plane, 8) * 2 + rng.normal()) for _ in range(shape[0])]
            return np.stack(layers).reshape(shape)
        case "fractures":
            is_thin = np.abs(_field(rng, shape, 8)) < rng.uniform(0.05, 0.25)
            return np.asarray(np.where(is_thin, contrast ** rng.choice([-1, 1]), 1.0) * texture)
        case _:
            is_inside = _field(rng, shape, 3) > rng.uniform(0.5, 1.5)
            return np.asarray(np.where(is_inside, contrast ** rng.choice([-1, 1]), 1.0) * texture)


def random_keys(
    rng: np.random.Generator, shape: Shape, conducts: bool, chance: float
) -> dict[str, Any]:
    """Keys for a problem on this grid. Each of the rarer ones is there with the given chance."""
    boundary: dict[str, Any] = {}
    for axis in range(len(shape)):
        face = shape[:axis] + shape[axis + 1 :]
        if rng.random() < 0.2:
            boundary[str(axis)] = "periodic"
            continue
        for end in "-+":
            kind = "value" if rng.random() < 0.5 else "flux"
            side: dict[str, Any] = {kind: rng.normal(size=face if rng.random() < 0.5 else ())}
            if "value" in side and rng.random() < chance:
                side["transfer"] = log_uniform(rng, 0.1, 1e3) * rng.uniform(0.5, 1, face)
            if rng.random() < chance:
                side["where"] = rng.random(face) < 0.6
            if rng.random() < 0.8:
                boundary[f"{axis}{end}"] = side
    keys: dict[str, Any] = {"boundary": boundary}
    if rng.random() < chance:
        stretches = [
            np.geomspace(1, log_uniform(rng, 0.1, 10), n) ** rng.integers(2) for n in shape
        ]
        keys["widths"] = [log_uniform(rng, 0.3, 3) * stretch / max(shape) for stretch in stretches]
    if rng.random() < chance:
        keys["fixed"] = {
            "where": _field(rng, shape, 4) > rng.uniform(1.5, 2.5),
            "value": rng.normal(size=shape if rng.random() < 0.5 else ()),
        }
    if conducts and rng.random() < chance:
        spread = rng.uniform(0, 2) * rng.integers(2)
        keys["anisotropy"] = [
            log_uniform(rng, 0.1, 10) * (np.exp(spread * _field(rng, shape, 6)) if spread else 1.0)
            for _ in shape
        ]
    if conducts and rng.random() < chance:
        patches = np.maximum(_field(rng, shape, 8), 0) if rng.random() < 0.5 else 1.0
        rate = log_uniform(rng, 1e-4, 1) * math.prod(shape) ** (2 / len(shape))
        keys["reaction"] = rate * patches
    return keys
