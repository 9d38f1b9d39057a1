"""Learn a simulator, and time the result: ``python -m benchmarks.own_operator NAME --keep FOLDER``.

The data and the model stay in the folder, and are used again if they are there. Run it on one core.
"""

import argparse
import functools
import itertools
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import greenop
from greenop_client import Client
from greenop_training import evaluate

from .report import print_table
from .server import Server
from .simulators import COUNTS, SIMULATORS, Draw, simulate

LARGE = {"heat-2d": ((256, 256), 200), "heat-3d": ((64, 64, 64), 60)}
"""Grids and counts of cases. greenop's own solver makes these data, since it is quick."""
FRESH = {"darcy": 100, "heat-2d": 10, "heat-3d": 10}


def heat(draw, shape):
    eta, f = np.exp(0.7 * draw.medium(shape, 3)), draw.stack(shape, 0.05)
    u = greenop.solve(eta, f, boundary="dirichlet", method="classical", tol=1e-5).u
    return {"eta": eta, "f": f, "u": u}


def arguments(case):
    """eta and f of a simulator's case, as a model takes them."""
    parts = [
        {k.split("/")[1]: v for k, v in case.items() if k.startswith(x)} for x in ("eta/", "f/")
    ]
    return parts[0] or case.get("eta"), parts[1] or case.get("f")


def seconds(name, folder):
    """The median times of the simulator, the library and the server, for new cases in turn."""
    model, rows = greenop.load(folder / name), []
    with Server("--models", str(folder.resolve())) as server, Client(server.url) as client:
        for seed in range(12):
            stamps = [time.perf_counter()]
            inputs = arguments(SIMULATORS[name](Draw(np.random.default_rng([9, seed]))))
            for answer in (model.apply, functools.partial(client.apply, name)):
                stamps.append(time.perf_counter())
                answer(*inputs)
            rows.append([b - a for a, b in itertools.pairwise([*stamps, time.perf_counter()])])
    return np.median(rows[1:], axis=0)


def main() -> None:
    SIMULATORS.update({k: functools.partial(heat, shape=x[0]) for k, x in LARGE.items()})
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=SIMULATORS)
    parser.add_argument("--keep", type=Path, required=True)
    parser.add_argument("--minutes", default="3")
    given = parser.parse_args()
    name, folder = given.name, given.keep
    count = COUNTS.get(name) or LARGE[name][1]
    data, fresh = folder / f"{name}.npz", folder / f"{name}-test.npz"
    folder.mkdir(exist_ok=True)
    for seed, (path, cases) in enumerate([(data, count), (fresh, FRESH.get(name, 50))]):
        if not path.exists():
            np.savez(path, **simulate(name, cases, seed))
    if not (folder / name).exists():
        flags = ["--data", data, "--out", folder, "--minutes", given.minutes]
        flags += ["--nonlinear"] * (name == "reactor")
        subprocess.run([sys.executable, "-m", "greenop_app", "train", name, *flags], check=True)
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
        print(f"Training took {peak / 1024:,.0f} MiB at most.")
    figures, times = evaluate(folder / name, data=fresh)["data"], seconds(name, folder)
    steps = greenop.load(folder / name).manifest.training["spent"]["step"]
    header = ["steps", "mean error", "covered", "simulator, ms", "library", "HTTP"]
    row = [steps, figures["mean"], f"{figures['covered']:.0%}", *(1e3 * times)]
    print_table([name, *header, "simulator / HTTP"], [["", *row, times[0] / times[2]]])


if __name__ == "__main__":
    main()
