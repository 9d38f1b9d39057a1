"""Make training data with an outside solver: ``-∇·(eta ∇u) + b·∇u + u = f`` by scikit-fem.

Bilinear elements on the unit square, with u = 0 on the walls. greenop is not involved: all
that it will see is eta, f and u at the inner nodes.
"""

import argparse

import numpy as np
import skfem
from scipy import ndimage
from scipy.sparse.linalg import splu
from skfem.helpers import dot, grad
from skfem.models import mass


@skfem.BilinearForm
def operator(u, v, w):
    return w["eta"] * dot(grad(u), grad(v)) + (8 * grad(u)[0] + 4 * grad(u)[1] + u) * v


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=800)
    parser.add_argument("--out", default="plume.npz")
    arguments = parser.parse_args()
    n, sources, rng = 32, 8, np.random.default_rng(0)
    ticks = np.linspace(0, 1, n + 2)
    basis = skfem.Basis(skfem.MeshQuad.init_tensor(ticks, ticks), skfem.ElementQuad1())
    nodes = np.lexsort(basis.doflocs[::-1]).reshape(n + 2, n + 2)
    inner = nodes[1:-1, 1:-1].ravel()
    weights = mass.assemble(basis)[inner][:, inner]

    cases = []
    for _ in range(arguments.count):
        eta = np.exp(5 * ndimage.gaussian_filter(rng.standard_normal((n, n)), 3, mode="wrap"))
        nodal = np.empty(basis.N)
        nodal[nodes] = np.pad(eta, 1, "edge")
        matrix = operator.assemble(basis, eta=basis.interpolate(nodal))[inner][:, inner]
        f = rng.standard_normal((sources, n, n))
        f[::2] = ndimage.gaussian_filter(f[::2], (0, 2, 2))  # both rough and smooth sources
        u = splu(matrix.tocsc()).solve(weights @ f.reshape(sources, -1).T).T.reshape(f.shape)
        cases.append((eta, f, u))
    eta, f, u = map(np.stack, zip(*cases, strict=True))
    np.savez(arguments.out, eta=eta, f=f, u=u)
    print(f"eta {eta.shape}, f and u {f.shape}")


if __name__ == "__main__":
    main()
