"""Recover a permeability field from sparse pressure readings, with SciPy's L-BFGS.

Sixteen wells inject in turn, and 64 gauges read the pressure with 0.5% noise. The unknown is
log permeability under a Gaussian prior. Each evaluation is one solve and one gradient.
"""

import argparse

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage, optimize

import greenop

OPTIONS = {"boundary": "dirichlet", "tol": 1e-4}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=64, help="a side")
    parser.add_argument("--iterations", type=int, default=60)
    parser.add_argument("--figure", default="inversion.png")
    arguments = parser.parse_args()
    n, model, rng = arguments.cells, greenop.load("divergence-2d"), np.random.default_rng(0)

    def prior(white: np.ndarray) -> np.ndarray:
        """White noise to a smooth field of about unit variance. It is its own transpose."""
        width = 0.07 * n
        return 2 * np.sqrt(np.pi) * width * ndimage.gaussian_filter(white, width, mode="constant")

    def lattice(count: int, shift: float) -> tuple[np.ndarray, ...]:
        places = ((np.arange(count) + shift) * n / count).astype(int)
        return tuple(axis.ravel() for axis in np.meshgrid(places, places))

    truth, wells, gauges = prior(rng.standard_normal((n, n))), lattice(4, 0.5), lattice(8, 0.5)
    f = np.zeros((16, n, n))
    f[np.arange(16), *wells] = n**2
    clean = model.apply(np.exp(truth), f, **OPTIONS).u[:, *gauges]
    noise = 0.005 * np.sqrt(np.mean(clean**2))
    readings = clean + noise * rng.standard_normal(clean.shape)

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        eta = np.exp(prior(x.reshape(n, n)))
        misfit = (model.apply(eta, f, **OPTIONS).u[:, *gauges] - readings) / noise
        weights = np.zeros_like(f)
        weights[:, *gauges] = misfit / noise
        by_eta = model.gradient(eta, f, weights, **OPTIONS).eta_gradient
        return (np.sum(misfit**2) + x @ x) / 2, prior(eta * by_eta).ravel() + x

    limit = {"maxiter": arguments.iterations}
    fit = optimize.minimize(objective, np.zeros(n * n), jac=True, method="L-BFGS-B", options=limit)
    recovered = prior(fit.x.reshape(n, n))
    print(f"evaluations: {fit.nfev}")
    miss = np.linalg.norm(recovered - truth) / np.linalg.norm(truth)
    print(f"relative error of log permeability: {miss:.3f}")

    figure, peak = Figure(figsize=(10, 3.2), layout="constrained"), np.abs(truth).max()
    fields = {
        "true log permeability": truth,
        "recovered": recovered,
        "difference": recovered - truth,
    }
    for axes, (title, field) in zip(figure.subplots(1, 3), fields.items(), strict=True):
        image = axes.imshow(field, "RdBu_r", vmin=-peak, vmax=peak)
        axes.plot(*gauges[::-1], "k.", *wells[::-1], "k^", markersize=3)
        axes.set_title(title)
    figure.colorbar(image, ax=figure.axes)
    figure.savefig(arguments.figure, dpi=90)


if __name__ == "__main__":
    main()
