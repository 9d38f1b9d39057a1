"""The resistance between each two points of a map, as in landscape ecology or a resistivity survey.

With G between the points alone, the resistance from i to j is ``G[i, i] + G[j, j] - 2 G[i, j]``.
"""

import argparse

import numpy as np
from scipy import ndimage

import greenop


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", type=int, nargs=2, default=(400, 600))
    parser.add_argument("--points", type=int, default=30)
    arguments, rng = parser.parse_args(), np.random.default_rng(0)

    terrain = ndimage.gaussian_filter(rng.standard_normal(arguments.shape), 6)
    conductance = np.exp(1.5 * terrain / terrain.std())
    points = rng.choice(conductance.size, arguments.points, replace=False)  # flat indices

    # The current leaves by the first point, which is earthed. In cells of width 1, f is a current.
    is_earthed = np.zeros(conductance.shape, bool)
    is_earthed.flat[points[0]] = True
    keys = {"widths": (1, 1), "boundary": "closed", "tol": 1e-5}
    earth = {"where": is_earthed, "value": 0}
    model = greenop.load("divergence-2d")
    G = model.dense(conductance, rows=points, columns=points, fixed=earth, **keys)
    resistances = G.diagonal()[:, None] + G.diagonal() - 2 * G
    pairs = resistances[np.triu_indices(len(points), 1)]
    print(f"{len(pairs)} pairs, with resistances from {pairs.min():.3f} to {pairs.max():.3f}")

    # As a check, send a unit of current between two of the points.
    current = np.zeros(conductance.shape)
    current.flat[points[1:3]] = 1, -1
    voltage = model.apply(conductance, current, **keys).u.flat[points[1:3]]
    print(f"second point to third, from G: {resistances[1, 2]:.4f}")
    print(f"the same by one solve: {voltage[0] - voltage[1]:.4f}")


if __name__ == "__main__":
    main()
