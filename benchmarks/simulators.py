"""Six simulators that stand for a user's own: ``python -m benchmarks.simulators NAME --out FILE``.

greenop takes no part in them. Four solve on a finer grid than the one that they save, so no
stencil on the saved grid is exact. `Draw` can shift the inputs away from the usual ones, to test
whether a trained model notices.
"""

import argparse
import functools
import time
from dataclasses import dataclass

import numpy as np
from scipy import fft, sparse
from scipy.interpolate import CubicSpline
from scipy.sparse import linalg

SOURCES = 4
COUNTS = {"darcy": 1000, "waves": 400, "plume": 400, "plate": 400, "block": 200, "reactor": 400}
"""How many cases each benchmark trains on."""


@dataclass
class Draw:
    """The random inputs of one case.

    Attributes
    ----------
    roughness, contrast
        Multiply the number of waves in eta, and the size of its variation.
    sources : {"usual", "white", "point", "narrow", "edge", "rough"}
        The usual ones are smooth fields and small bumps, half of each. ``narrow`` bumps have half
        the width, ``edge`` bumps lie by a wall, and ``rough`` fields have twice the waves.
    strength
        Multiplies f.
    """

    rng: np.random.Generator
    roughness: float = 1.0
    contrast: float = 1.0
    sources: str = "usual"
    strength: float = 1.0

    def gaussian(self, shape, waves):
        """A random field of unit variance, from cosines whose weights fall off past ``waves``."""
        weights = np.exp(-sum(k**2 for k in np.indices(shape, sparse=True)) / (2 * waves) ** 2)
        field = fft.idctn(weights * self.rng.standard_normal(shape), norm="ortho")
        return field / np.sqrt(np.mean(weights**2))

    def medium(self, shape, waves):
        return self.contrast * self.gaussian(shape, self.roughness * waves)

    def source(self, shape, width):
        kind = self.sources
        if kind == "usual":
            kind = "smooth" if self.rng.random() < 0.5 else "bump"
        if kind == "white":
            return self.rng.standard_normal(shape)
        if kind in ("smooth", "rough"):
            return self.gaussian(shape, 4 if kind == "smooth" else 8)
        centre = self.rng.uniform(0.2, 0.8, len(shape))
        if kind == "edge":
            centre[self.rng.integers(len(shape))] = self.rng.choice([0.04, 0.96])
        places = zip(np.indices(shape, sparse=True), shape, centre, strict=True)
        distances = sum(((index + 0.5) / n - middle) ** 2 for index, n, middle in places)
        if kind == "point":
            return 1.0 * (distances == distances.min())
        return np.exp(-0.5 * distances / (width / 2 if kind == "narrow" else width) ** 2)

    def stack(self, shape, width=0.025):
        return self.strength * np.stack([self.source(shape, width) for _ in range(SOURCES)])


def halved(values, ndim=2):
    """The mean of each block of two cells a side, over the last axes."""
    blocks = [size for n in values.shape[-ndim:] for size in (n // 2, 2)]
    return values.reshape(*values.shape[:-ndim], *blocks).mean(tuple(range(1 - 2 * ndim, 0, 2)))


@functools.cache
def differences(shape, axis):
    """The rise of a field across each face along an axis. It is zero outside the box."""
    n = shape[axis]
    rise = sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(n + 1, n))
    before, after = (sparse.eye_array(int(np.prod(s))) for s in (shape[:axis], shape[axis + 1 :]))
    return sparse.kron(sparse.kron(before, rise), after, "csr")


def conduction(k):
    """``-∇·(k ∇u)`` in the unit box, by harmonic means, with u = 0 on the walls."""
    rises = [differences(k.shape, axis) for axis in range(k.ndim)]
    return sum(
        rise.T @ sparse.diags_array(2 * n * n / (abs(rise) @ k.ravel() ** -1)) @ rise
        for rise, n in zip(rises, k.shape, strict=True)
    )


def direct(matrix, stack):
    """The answer to each of a stack of sources, by a sparse LU."""
    options = {"diag_pivot_thresh": 0.01, "options": {"SymmetricMode": True}}
    lu = linalg.splu(sparse.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", **options)
    columns = stack.reshape(len(stack), -1).T.astype(matrix.dtype)
    return lu.solve(columns).T.reshape(stack.shape)


def iterated(matrix, f, on_nodes):
    """The answer to one source by CG, preconditioned by a fast solve of the uniform medium."""
    places = zip(np.indices(f.shape, sparse=True), f.shape, strict=True)
    eigenvalues = sum(np.sin(np.pi / 2 * (k + 1) / (n + on_nodes)) ** 2 for k, n in places)
    kind = 1 if on_nodes else 2

    def uniform(residual):
        return fft.idstn(fft.dstn(residual.reshape(f.shape), kind) / eigenvalues, kind).ravel()

    preconditioner = linalg.LinearOperator(matrix.shape, uniform, dtype=float)
    u, status = linalg.cg(matrix, f.ravel(), rtol=1e-5, M=preconditioner)
    if status:
        raise RuntimeError("CG did not converge.")
    return u.reshape(f.shape)


def darcy(draw, side=85):
    """Darcy flow by the recipe of Li and others (2021): two phases, f = 1, every fifth point."""
    n = 5 * side - 4
    rows, columns = np.indices((n, n), sparse=True)
    weights = 1 / (np.pi**2 * (rows**2 + columns**2) + (3 * draw.roughness**2) ** 2)
    weights[0, 0] = 0
    level = fft.idctn(weights * draw.rng.standard_normal((n, n)), norm="ortho")
    eta = 6 * 2.0 ** np.where(level >= 0, draw.contrast, -draw.contrast)
    centres, nodes = (np.arange(n) + 0.5) / n, np.linspace(0, 1, n)

    def resampled(values, old, new):
        for axis in (0, 1):
            values = CubicSpline(old, values, axis)(new)
        return values

    k, inner = resampled(eta, centres, nodes), (n - 2, n - 2)
    faces = (k[1:] + k[:-1])[:, 1:-1] / 2, (k[:, 1:] + k[:, :-1])[1:-1] / 2
    matrix = sum(
        differences(inner, axis).T @ sparse.diags_array(face.ravel()) @ differences(inner, axis)
        for axis, face in enumerate(faces)
    )
    u = np.pad(iterated(matrix, np.full(inner, nodes[1] ** 2), on_nodes=True), 1)
    return {"eta": eta[::5, ::5], "u": resampled(u, nodes, centres[::5])}


def waves(draw, side=64):
    """Helmholtz's equation, six wavelengths across, with an absorbing layer. u is complex."""
    shape = (2 * side, 2 * side)
    speed = np.exp(0.1 * draw.medium(shape, 3))
    outward = np.abs((np.indices(shape) + 0.5) / shape[0] - 0.5).max(0)
    damping = 0.02 + np.clip((outward - 0.35) / 0.15, 0, 1) ** 2
    squared_wavenumber = (12 * np.pi / speed) ** 2 * (1 + 1j * damping)
    f = draw.stack(shape)
    u = direct(conduction(np.ones(shape)) - sparse.diags_array(squared_wavenumber.ravel()), f)
    return {"eta": halved(speed), "f": halved(f), "u": halved(u)}


def plume(draw, side=64):
    """A tracer that spreads and decays in a swirling wind. eta is two fields and a number."""
    n = 2 * side
    stream = np.linspace(0, 1, n + 1)[:, None] + 0.05 * draw.medium((n + 1, n + 1), 2)
    down, across = -n * np.diff(stream, axis=1), n * np.diff(stream, axis=0)
    spread = draw.rng.uniform(0.005, 0.02)
    matrix = conduction(np.full((n, n), spread)) + sparse.eye_array(n * n)
    for axis, wind in enumerate((down.ravel(), across.ravel())):
        rise = differences((n, n), axis)
        # A face inside carries the mean of its two cells. One on a wall only lets the tracer out.
        inward = rise.sum(axis=1)
        shares = np.where(inward == 0, 0.5, inward * wind < 0)
        matrix = matrix - n * rise.T @ sparse.diags_array(shares * wind) @ abs(rise)
    f = draw.stack((n, n))
    return {
        "eta/down": halved(down[1:] + down[:-1]) / 2,
        "eta/across": halved(across[:, 1:] + across[:, :-1]) / 2,
        "eta/spread": spread,
        "f": halved(f),
        "u": halved(direct(matrix, f)),
    }


def plane_stress_element(poisson):
    """The stiffness of a bilinear square, with the four downward movements first."""
    mass, stiff = np.array([[2, 1], [1, 2]]) / 6, np.array([[1, -1], [-1, 1]])
    slope = np.array([[-1, -1], [1, 1]]) / 2
    down, across, mixed = np.kron(stiff, mass), np.kron(mass, stiff), np.kron(slope, slope.T)
    shear = (1 - poisson) / 2
    coupling = poisson * mixed + shear * mixed.T
    blocks = [[down + shear * across, coupling], [coupling.T, across + shear * down]]
    return np.block(blocks) / (1 - poisson**2)


def plate(draw, side=64):
    """An elastic plate that is clamped along its top. f and u have two components."""
    shape = (side, side)
    young = np.exp(0.7 * draw.medium(shape, 4))
    numbers = np.arange(2 * (side + 1) * side).reshape(2, side + 1, side)
    corners = np.lib.stride_tricks.sliding_window_view(numbers, (2, 2, 2)).reshape(-1, 8)
    entries = (young[:, 1:] + young[:, :-1]).reshape(-1, 1, 1) / 2 * plane_stress_element(0.3)
    rows, columns = np.broadcast_arrays(corners[:, :, None], corners[:, None])
    matrix = sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())))
    free = numbers[:, 1:].ravel()
    loads = [draw.rng.standard_normal() * draw.source(shape, 0.025) for _ in range(2 * SOURCES)]
    f = draw.strength * np.reshape(loads, (SOURCES, 2, *shape))
    u = direct(matrix[free][:, free], f / side**2)
    parts = {"f/down": f[:, 0], "f/across": f[:, 1], "u/down": u[:, 0], "u/across": u[:, 1]}
    return {"eta": young, **parts}


def block(draw, side=24):
    """Heat in a cube of log-normal conductivity."""
    k = np.exp(0.7 * draw.medium((2 * side,) * 3, 2))
    matrix, f = conduction(k), draw.stack(k.shape, 0.05)
    u = np.stack([iterated(matrix, source, on_nodes=False) for source in f])
    return {"eta": halved(k, 3), "f": halved(f, 3), "u": halved(u, 3)}


def reactor(draw, side=64):
    """``-∇·(eta ∇u) + 100 u³ = f``, by Newton's method. u is not linear in f."""
    k = np.exp(0.7 * draw.medium((side, side), 4))
    matrix, f = conduction(k), draw.stack(k.shape, 0.06).reshape(SOURCES, -1)
    sizes = draw.strength * draw.rng.uniform(50, 400, SOURCES)
    f *= (sizes * side / np.linalg.norm(f, axis=1))[:, None]
    u = np.cbrt(f / 100)
    for source, guess in zip(f, u, strict=True):
        while True:
            residual = source - matrix @ guess - 100 * guess**3
            if np.linalg.norm(residual) <= 1e-7 * np.linalg.norm(source):
                break
            guess += direct(matrix + sparse.diags_array(300 * guess**2), residual[None])[0]
    return {"eta": k, "f": f.reshape(-1, side, side), "u": u.reshape(-1, side, side)}


SIMULATORS = {run.__name__: run for run in (darcy, waves, plume, plate, block, reactor)}


def simulate(name, count, seed, side=None, **shift):
    """The arrays of a data set, in single precision. ``shift`` sets the attributes of `Draw`."""
    run = functools.partial(SIMULATORS[name], **({"side": side} if side else {}))
    cases = [run(Draw(np.random.default_rng([seed, k]), **shift)) for k in range(count)]
    return {
        key: np.array([case[key] for case in cases], "c8" if np.iscomplexobj(first) else "f4")
        for key, first in cases[0].items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=SIMULATORS)
    parser.add_argument("--out", required=True, help="an .npz file")
    parser.add_argument("--count", type=int, help="default: the benchmark's")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--side", type=int, help="the cells along each axis of the saved grid")
    parser.add_argument("--sources", default="usual")
    for factor in ("roughness", "contrast", "strength"):
        parser.add_argument(f"--{factor}", type=float, default=1.0)
    options = vars(parser.parse_args())
    out, count = options.pop("out"), options.pop("count") or COUNTS[options["name"]]
    began = time.process_time()
    arrays = simulate(count=count, **options)
    print(f"{options['name']}: {(time.process_time() - began) / count:.3f} s of CPU for each case")
    np.savez(out, **arrays)


if __name__ == "__main__":
    main()
