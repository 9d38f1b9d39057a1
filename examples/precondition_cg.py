"""Download an operator once, then use it as M in SciPy's cg with no server."""

import argparse

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from greenop_client import Client


def divergence_form(eta: np.ndarray) -> LinearOperator:
    """``-∇·(eta ∇u)`` on the periodic unit square, with harmonic means on the faces."""
    faces = [2 * len(eta) ** 2 / (1 / eta + 1 / np.roll(eta, -1, axis)) for axis in (0, 1)]

    def product(x: np.ndarray) -> np.ndarray:
        u = x.reshape(eta.shape)
        fluxes = [face * (u - np.roll(u, -1, axis)) for axis, face in enumerate(faces)]
        return sum(flux - np.roll(flux, 1, axis) for axis, flux in enumerate(fluxes)).ravel()

    return LinearOperator((eta.size, eta.size), product, dtype=np.float64)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--url", default="http://localhost:8000")
    with Client(parser.parse_args().url) as client:
        eta, f = client.sample("divergence-2d")
        green = client.operator("divergence-2d", eta)

    for name, preconditioner in (("plain", None), ("preconditioned", green.as_linear_operator())):
        steps = []
        cg(
            divergence_form(eta),
            (f - f.mean()).ravel(),
            rtol=1e-8,
            M=preconditioner,
            callback=steps.append,
        )
        print(f"{name} iterations: {len(steps)}")


if __name__ == "__main__":
    main()
