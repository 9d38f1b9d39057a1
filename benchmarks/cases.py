"""Hard elliptic cases for the tolerance promise, many of them built to defeat it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, spatial
from scipy.sparse.csgraph import minimum_spanning_tree

from greenop.problems import (
    gaussian_field,
    log_uniform,
    other_source,
    paper_field,
    random_keys,
    random_medium,
    wide_field,
)

MODELS = (
    ["divergence-2d"] * 5
    + ["schrodinger-2d", "divergence-3d"] * 2
    + ["divergence-1d", "schrodinger-1d", "schrodinger-3d"]
)
FIELDS = (
    *("paper", "wide", "steps", "noise", "phases", "pockets", "layers", "spikes"),
    *("liners", "shells", "grains", "maze", "fractures", "percolation", "pores"),
)
SETTINGS = ("units", "step", "step", "rest", "cancelling", "graded", "speckle", "leak", "few cells")
MATERIALS = {
    # The best conductivity, the domain's length, u's datum and u's variation, in SI units.
    "heat": ((0.02, 400), (1e-3, 10), 293.15, (1e-3, 1e3)),
    "reservoir": ((1e-13, 1e-8), (10, 5e3), 2.1e7, (1e2, 1e7)),
    "aquifer": ((1e-7, 1e-2), (10, 1e5), 3048.0, (1e-2, 1e2)),
    "current": ((1e-3, 6e7), (1e-6, 1e3), 0.0, (1e-6, 1e5)),
    "solute": ((1e-14, 1e-9), (1e-7, 1e-2), 0.15, (1e-6, 0.1)),
}


@dataclass(frozen=True)
class Case:
    """The arguments of one solve. ``f`` is a stack; with ``weights``, it asks for gradients."""

    model: str
    field: str
    eta: np.ndarray
    f: np.ndarray
    tol: float
    keys: dict
    outputs: list[str]
    weights: np.ndarray | None = None
    setting: str = "tidy"

    @property
    def contrast(self) -> float:
        positive = self.eta[self.eta > 0]
        return float(positive.max() / positive.min()) if positive.size else 1.0


def _shape(rng, model, largest):
    kind = rng.choice(["usual", "whole", "odd", "odd", "long", "tiny"])
    if model.endswith("1d"):
        sizes = {"usual": 320, "whole": 16 * rng.integers(2, 40), "odd": rng.integers(5, 500)}
        return (
            int(
                (sizes | {"tiny": rng.integers(1, 5), "long": rng.integers(500, 50 * largest)})[
                    kind
                ]
            ),
        )
    if model.endswith("3d"):
        most = round(largest ** (2 / 3))
        sides = {
            "tiny": rng.integers(1, 6, 3),
            "long": rng.permutation([rng.integers(1, 6), most, 3 * most]),
        }
        return tuple(sides.get(kind, rng.integers(8, most + 1, 3)).tolist())
    sides = {
        "usual": np.full(2, 80 if largest >= 80 else 48),
        "whole": 8 * rng.integers(2, largest // 8 + 1, 2),
        "odd": rng.integers(30, largest, 2),
        "long": rng.permutation([rng.integers(1, 25), rng.integers(largest, 4 * largest)]),
        "tiny": rng.integers(1, 10, 2),
    }
    return tuple(sides[kind].tolist())


def _maze(rng, shape):
    """The corridors of a perfect maze, one or two cells wide."""
    width = rng.integers(1, 3)
    rooms = tuple(-(-n // (2 * width)) for n in shape)
    index = np.arange(np.prod(rooms)).reshape(rooms)
    first, second = (
        np.concatenate([np.delete(index, end, k).ravel() for k in range(len(shape))])
        for end in (-1, 0)
    )
    tree = minimum_spanning_tree(
        sparse.coo_array((1 + rng.random(len(first)), (first, second)), (index.size,) * 2)
    )
    is_open = np.zeros([2 * n for n in rooms], bool)
    is_open[(slice(None, None, 2),) * len(shape)] = True
    is_open[tuple(np.add(*(np.unravel_index(end, rooms) for end in tree.nonzero())))] = True
    return is_open[tuple(np.indices(shape) // width)]


def grains(rng, shape, count):
    """The one-cell seams between Voronoi grains."""
    cells = np.indices(shape).reshape(len(shape), -1).T
    grain = spatial.KDTree(rng.random((count, len(shape))) * shape).query(cells)[1].reshape(shape)
    return np.any(
        [np.diff(grain, axis=k, prepend=np.take(grain, [0], k)) != 0 for k in range(len(shape))], 0
    )


def hard_field(rng, kind, shape, most_contrast, least_contrast=3):
    """A positive field with a geometric middle near 1."""
    if kind == "paper":
        return paper_field(rng, shape)
    if kind == "wide":
        return wide_field(rng, shape)
    if kind == "pores" and min(shape) > 1:
        return random_medium(rng, kind, shape)
    index = np.indices(shape)
    radii = np.sqrt(
        sum((i - rng.uniform(0.2, 0.8) * n) ** 2 for i, n in zip(index, shape, strict=True))
    )
    if kind == "liners":
        level = np.abs(radii - rng.uniform(0.1, 0.4) * max(shape)) < rng.choice([0.5, 0.75, 1])
    elif kind == "shells":
        level = radii % rng.integers(3, 9) < rng.choice([1, 1.5])
    elif kind == "grains":
        level = grains(rng, shape, rng.integers(3, 40))
    elif kind == "maze":
        level = _maze(rng, shape)
    elif kind == "fractures":
        normals = rng.normal(size=(rng.integers(1, 12), len(shape)))
        heights = [np.tensordot(v / np.abs(v).max(), index, 1) for v in normals]
        level = np.any(
            [np.abs(x - rng.choice(x.ravel())) < rng.choice([0.5, 1]) for x in heights], 0
        )
    elif kind == "percolation":
        level = rng.random(shape) < (0.5, 0.593, 0.312)[len(shape) - 1] + rng.normal(0, 0.02)
    elif kind == "steps":
        blocks = rng.integers(1, 12, len(shape))
        level = rng.random(blocks)[
            tuple(i * b // n for i, b, n in zip(index, blocks, shape, strict=True))
        ]
    elif kind == "noise":
        level = rng.random(shape)
    elif kind == "phases":
        level = gaussian_field(rng, shape, log_uniform(rng, 0.5, 12), 2) > rng.uniform(-1.5, 1.5)
    elif kind == "layers":
        level = rng.random(shape[0])[index[0] // rng.integers(1, 5)].round()
    elif kind == "spikes":
        level = rng.random(shape) < rng.choice([0.001, 0.01, 0.05])
    else:  # closed shells, one or two cells thick, which seal off what is inside
        level = np.zeros(shape, dtype=bool)
        for _ in range(rng.integers(1, 5)):
            distance = np.max(
                [np.abs(i - rng.integers(n)) for i, n in zip(index, shape, strict=True)], 0
            )
            radius = rng.integers(1, 14)
            level |= (distance >= radius) & (distance < radius + rng.integers(1, 3))
    sign = 1 if kind == "percolation" else rng.choice([-1, 1])
    return log_uniform(rng, least_contrast, most_contrast) ** (sign * (level - 0.5))


def _source(rng, eta):
    kind = rng.choice(
        ["white", "point", "bump", "uniform", "wells", "extreme", "zero"],
        p=[0.2] * 3 + [0.13] * 3 + [0.01],
    )
    if kind in ("white", "point", "bump"):
        return other_source(rng, kind, eta.shape)
    f = np.full(eta.shape, float(kind == "uniform"))
    if kind == "wells":
        f.flat[0], f.flat[-1] = 1, -1
    if kind == "extreme":
        f.flat[rng.choice([eta.argmin(), eta.argmax()])] = 1
    return f


def draw_case(seed: int, largest: int = 96, model: str | None = None, shape=None) -> Case:
    """A seeded case. 2D sides go up to ``largest``, or four times that on long grids.

    Half have only plain walls, in extreme units. The others mix all the keys and outputs.
    """
    rng = np.random.default_rng([3, seed])
    model = model or str(rng.choice(MODELS))
    shape, kind = shape or _shape(rng, model, largest), str(rng.choice(FIELDS))
    eta = hard_field(rng, kind, shape, 1e7)
    conducts = model.startswith("divergence")
    is_plain = rng.random() < 0.5
    h, outputs, size = 1 / max(shape), [], log_uniform(rng, 0.01, 100)
    if is_plain:
        h = log_uniform(rng, 1e-6, 1e3)
        widths = np.ones(len(shape))
        size = log_uniform(rng, 1e-20, 1e20)
        if rng.random() < 0.25:
            widths[0] = (
                log_uniform(rng, 0.5, 2) if rng.random() < 0.5 else log_uniform(rng, 0.01, 100)
            )
        boundary = rng.choice(["periodic", "dirichlet", "neumann"], len(shape)).tolist()
        keys = {"extent": (h * widths * shape).tolist(), "boundary": boundary}
        eta = eta * log_uniform(rng, 1e-15, 1e6) if conducts else eta
    else:
        keys = random_keys(rng, shape, conducts, 0.3)
        outputs = [name for name in ("flows", "flux") if rng.random() < 0.5]
        if rng.random() < 0.2:  # heads far from zero
            sides = [*keys["boundary"].values(), keys.get("fixed", "")]
            for side in (side for side in sides if "value" in side):
                side["value"] = side["value"] + 1e4
    if not conducts:
        eta = (eta if eta.any() else eta + 1) * (
            log_uniform(rng, 1e-6, 1) / h**2 if rng.random() < 0.9 else 1e-15
        )
        if rng.random() < 0.2 and eta.min() < eta.max():
            eta *= eta > eta.min()
    f = np.stack([_source(rng, eta) * size * 10**k for k in range(rng.choice([1, 1, 1, 2]))])
    tol = float(rng.choice([0.5, 1e-1, 1e-2, 1e-2, 1e-3, 1e-4, 1e-6, 1e-6, 1e-8]))
    return Case(model, kind, eta, f, tol, keys, outputs)


def _graded(rng, n):
    """Widths that add up to 1, and shrink by up to 1e4 towards one wall or both."""
    place = np.linspace(rng.choice([-1, 0]), 1, n)
    widths = log_uniform(rng, 10, 1e4) ** -np.abs(place)
    return widths / widths.sum()


def _stage(rng, setting, shape, conducts):
    """A setting's medium and keys, where the best conductivity, u and the length are about 1."""
    kind, index = str(rng.choice(FIELDS)), np.indices(shape)
    eta, keys = hard_field(rng, kind, shape, 1e9), random_keys(rng, shape, conducts, 0.25)
    if setting == "speckle":
        is_metal = rng.random(shape) < rng.uniform(0.1, 0.7)
        kind, eta = "speckle", np.where(is_metal, log_uniform(rng, 1e4, 1e14), 1.0)
    elif setting == "graded":
        keys["widths"] = [_graded(rng, n) * log_uniform(rng, 0.1, 1) for n in shape]
        if rng.random() < 0.5:
            kind = "barrier"
            eta = np.where(3 * index[0] // shape[0] == 1, log_uniform(rng, 1e-12, 1e-3), 1.0)
            keys = {
                "widths": keys["widths"],
                "boundary": {"0-": {"value": 1.0}, "0+": {"value": 0.0}},
            }
    elif setting == "leak" and len(shape) > 1:
        is_liner = index[0] >= shape[0] - rng.integers(1, 2 + shape[0] // 3)
        texture = np.exp(rng.choice([0, 1]) * gaussian_field(rng, shape, 4, 2))
        kind, eta = "liner", texture * np.where(is_liner, log_uniform(rng, 1e-10, 1e-3), 1.0)
        values = {"1-": 1.0, "1+": -1.0, "0+": rng.normal(0, 0.3)}
        keys = {"boundary": {side: {"value": value} for side, value in values.items()}}
    elif setting in ("step", "rest", "cancelling") and rng.random() < 0.4:
        keys = {"boundary": {}}
    return kind, eta / (eta.max() or 1.0), keys


def draw_physical_case(seed: int, largest: int = 56, model: str | None = None) -> Case:
    """A seeded case in SI units and with a datum, in one of `SETTINGS`."""
    rng = np.random.default_rng([4, seed])
    model, setting = model or str(rng.choice(MODELS)), str(rng.choice(SETTINGS))
    shape, conducts = _shape(rng, model, largest), model.startswith("divergence")
    if setting == "few cells":
        shape = tuple(rng.choice([1, 1, 1, 2, 3], len(shape)).tolist())
    kind, eta, keys = _stage(rng, setting, shape, conducts)
    *ranges, datum, sizes = MATERIALS[rng.choice(list(MATERIALS))]
    best, length, size = (log_uniform(rng, *x) for x in (*ranges, sizes))
    best = best if conducts else 1.0
    given = 0.0 if setting in ("rest", "cancelling") else size
    for side in [*keys["boundary"].values(), keys.get("fixed", "")]:
        for name, unit in (
            ("value", given),
            ("flux", given * best / length),
            ("transfer", best / length),
        ):
            if name in side:
                side[name] = side[name] * unit + datum * (name == "value")
    keys["widths"] = [length * x for x in keys.get("widths", [1 / max(shape)] * len(shape))]
    rate = best / length**2
    f = _source(rng, eta) * given * rate * (kind not in ("barrier", "liner") and rng.random() < 0.6)
    reaction = keys.pop(
        "reaction", None if conducts else log_uniform(rng, 1e-3, 1e3) * (eta + 1e-9)
    )
    reaction = None if reaction is None else reaction * rate
    if setting in ("step", "rest", "cancelling"):
        storage = rng.uniform(1, 2, shape if rng.random() < 0.5 else ())
        reaction = storage * rate * log_uniform(rng, 1e-10, 1e12)
        bump = {"step": 1, "rest": 0, "cancelling": log_uniform(rng, 1e-9, 1e-3)}[setting] * size
        f = f + reaction * (datum + bump * other_source(rng, "bump", shape))
    elif reaction is not None and rng.random() < 0.5:
        f = f + reaction * datum
    if not conducts:
        eta = np.full(shape, reaction)
    else:
        eta, keys = eta * best, keys | ({} if reaction is None else {"reaction": reaction})
    outputs = [name for name in ("flows", "flux") if rng.random() < 0.5 or kind == "liner"]
    weights = _source(rng, eta)[None] if rng.random() < 0.25 else None
    tol = float(rng.choice([1e-1, 1e-2, 1e-2, 1e-2, 1e-3, 1e-4, 1e-6, 1e-6, 1e-8]))
    return Case(model, kind, eta, f[None], tol, keys, outputs, weights, setting)
