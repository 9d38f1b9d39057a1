"""A pumping test in time, against Theis's solution.

The drawdown s obeys ``S ds/dt - ∇·(T ∇s) = pumping``, and `greenop.evolve` chooses the steps.
"""

import argparse

import numpy as np
from matplotlib.figure import Figure
from scipy.special import exp1

import greenop

TRANSMISSIVITY = 500.0  # m²/day
STORAGE = 2e-4
RATE = 1000.0  # m³/day


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", default="pumping-test.png")
    figure_path = parser.parse_args().figure

    # Cells are 2 m wide at the well, and grow until the walls are 12 km away.
    half = 2 * 1.12 ** np.arange(1, 58)
    widths, well = np.concatenate([half[::-1], [2], half]), len(half)
    centres = widths.cumsum() - widths / 2
    eta, pumping = np.zeros((2, len(widths), len(widths)))
    eta[:], pumping[well, well] = TRANSMISSIVITY, RATE / widths[well] ** 2
    gauges = well + np.array([8, 17, 26])

    times = np.geomspace(1e-5, 1, 101)  # days
    aquifer = {"widths": [widths, widths], "boundary": "dirichlet", "tol": 1e-4}
    drawdown = greenop.evolve(eta, 0, times, pumping, storage=STORAGE, **aquifer).u
    readings, distances = drawdown[:, well, gauges], centres[gauges] - centres[well]
    argument = distances**2 * STORAGE / (4 * TRANSMISSIVITY * times[:, None])
    theis = RATE / (4 * np.pi * TRANSMISSIVITY) * exp1(argument)
    print(f"drawdown {distances[0]:.0f} m away after {times[-1]:.2f} days: {readings[-1][0]:.3f} m")
    print(f"largest difference from Theis: {np.abs(readings - theis).max():.4f} m")

    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    labels = [f"greenop, {distance:.0f} m from the well" for distance in distances]
    axes.semilogx(times[::4], readings[::4], "o", fillstyle="none", label=labels)
    axes.semilogx(times, theis, "k", linewidth=1)[0].set_label("Theis")
    axes.set(xlabel="time (days)", ylabel="drawdown (m)", xlim=(1e-5, 1))
    axes.legend()
    figure.savefig(figure_path, dpi=90)


if __name__ == "__main__":
    main()
