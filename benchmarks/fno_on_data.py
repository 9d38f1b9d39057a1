"""Train FNO on a data file, as a peer: ``python -m benchmarks.fno_on_data DATA --test FRESH``.

It gets one core, greenop's optimiser and loss, and the same scaling of its inputs. Where u is
linear in f, each source goes in at unit size. Without ``--test``, it is scored on the cases that
greenop would hold out, which is how its defaults were chosen.
"""

import argparse
import itertools
import time

import numpy as np
import torch
from neuralop.models import FNO
from torch.nn.utils import parametrize

from greenop.toolkit import relative_errors
from greenop_training import Dataset
from greenop_training._axes import Reading
from greenop_training._soap import MatrixSOAP


class AsMatrix(torch.nn.Module):
    """A weight that is held as a real matrix, for SOAP."""

    def __init__(self, weight):
        super().__init__()
        self.shape = weight.shape
        self.matrix = torch.nn.Parameter(torch.view_as_real(weight.detach()).flatten(1).clone())

    def __getitem__(self, index):
        return torch.view_as_complex(self.matrix.view(*self.shape, 2))[index]


class Reshaped(torch.nn.Module):
    """The same for a real parameter that has more than two axes."""

    def __init__(self, shape):
        super().__init__()
        self.shape = shape

    def forward(self, matrix):
        return matrix.view(self.shape)

    def right_inverse(self, values):
        return values.flatten(1)


def rows(data, cases):
    """eta, f and u with one row for each source."""
    eta, f, u = (np.stack(x).astype(np.float32) for x in zip(*map(data.plain, cases), strict=True))
    return eta.repeat(data.sources, 0), np.concatenate(f), np.concatenate(u)


def scaling(data, cases):
    """A function from cases to the network's inputs and targets, fitted to these cases."""
    eta, f, u = rows(data, cases)
    axes = (0, *range(2, u.ndim))
    is_log = eta.min(axes, keepdims=True) > 0

    def logs(eta):
        return np.where(is_log, np.log(np.abs(eta) + 1e-30), eta)

    def sizes(f):
        if data.layout.dependence != "linear":
            return 1.0
        return np.sqrt(np.mean(f**2, tuple(range(1, f.ndim)), keepdims=True))

    centre, spread = logs(eta).mean(axes, keepdims=True), logs(eta).std(axes, keepdims=True)
    mean = u.mean(0) * (not data.layout.f)
    size_f, size_u = (f / sizes(f)).std() if f.size else 1.0, (u / sizes(f) - mean).std()

    def scaled(data, cases):
        eta, f, u = rows(data, cases)
        inputs = np.concatenate([(logs(eta) - centre) / spread, f / sizes(f) / size_f], axis=1)
        return torch.tensor(inputs), torch.tensor(u / sizes(f) / size_u)

    return scaled, torch.tensor(mean / size_u)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("--test", help="a file of fresh cases")
    parser.add_argument("--nonlinear", action="store_true")
    parser.add_argument("--optimiser", choices=("soap", "adam"), default="soap")
    defaults = {"minutes": 3.0, "modes": 16, "width": 16, "batch": 2, "rate": 1e-2, "layers": 3}
    for name, default in defaults.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    given = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.manual_seed(0)
    reading = Reading(nonlinear=given.nonlinear)
    with Dataset(given.data, reading=reading) as data:
        cases, held_out = data.split(0)
        scaled, mean = scaling(data, cases)
        (inputs, targets), tests = scaled(data, cases), scaled(data, held_out)
    if given.test:
        with Dataset(given.test, reading=reading) as fresh:
            tests = scaled(fresh, range(len(fresh)))
    sizes = (given.modes,) * len(data.shape), inputs.shape[1], targets.shape[1], given.width
    # This padding makes sides of 64, 85 and 24 into 80, 105 and 30, whose FFTs are quick.
    network = FNO(*sizes, n_layers=given.layers, domain_padding=0.118)
    for layer in network.fno_blocks.convs:
        layer.weight = AsMatrix(layer.weight.to_tensor())
    for layer in list(network.modules()):
        for name, values in list(layer.named_parameters(recurse=False)):
            if values.dim() > 2:
                parametrize.register_parametrization(layer, name, Reshaped(values.shape))
    optimiser = MatrixSOAP(network, given.rate)
    if given.optimiser == "adam":
        optimiser = torch.optim.AdamW(network.parameters(), given.rate, fused=True)
    began = time.process_time()
    for step in itertools.count(1):
        left = 1 - (time.process_time() - began) / (60 * given.minutes)
        if left <= 0:
            break
        optimiser.param_groups[0]["lr"] = given.rate * min(1, step / 30) * left
        chosen = torch.randint(len(inputs), (given.batch,))
        miss = network(inputs[chosen]) + mean - targets[chosen]
        optimiser.zero_grad()
        (miss.flatten(1).norm(dim=1) / targets[chosen].flatten(1).norm(dim=1)).mean().backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
    with torch.no_grad():
        answers = torch.cat([network(part) + mean for part in tests[0].split(8)])
    error = relative_errors(answers.numpy(), tests[1].numpy()).mean()
    count = sum(x.numel() for x in network.parameters())
    print(f"{vars(given)}: mean error {error:.2e} after {step} steps, {count:,} parameters")


if __name__ == "__main__":
    main()
