"""How far a model of a user's data can be trusted: what is familiar, and what error to expect."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from greenop.runtime import ONLY_SOURCE, Familiar, are_multiples
from greenop.toolkit import Array, norms, peaks, relative_errors

from ._dataset import Dataset
from ._evaluate import summary

_SAMPLES = 4
_COVERAGE, _CONFIDENCE = 0.95, 0.9
_MARGIN = 0.08
"""How far a statistic may lie outside its training range, as a share of that range."""
_WORST_USEFUL_ERROR = 0.25
Table = dict[str, Array]
"""Statistics and errors, with one value for each source of some cases."""


def _some(data: Dataset, cases: Sequence[int], values: int, least: int) -> list[int]:
    """Cases spread over those given, which hold about so many values of u."""
    count = max(least, values // (data.sources * math.prod(data.shape)))
    return [cases[k] for k in np.unique(np.linspace(0, len(cases) - 1, count).astype(int))]


def _table(rows: Sequence[Mapping[str, Array]], sources: int) -> Table:
    return {
        key: np.concatenate([np.broadcast_to(row[key], sources) for row in rows]) for key in rows[0]
    }


def _interval(values: Array, count: int) -> tuple[float, float]:
    """The range of a statistic over so many cases, with a margin that is wider if they are few."""
    known = values[np.isfinite(values)]
    low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 0.0)
    margin = (_MARGIN + 5 / count) * (high - low) + 1e-4 * max(abs(low), abs(high))
    return low - margin, high + margin


def _only_source(data: Dataset) -> Array | None:
    """The source that every f is a multiple of, if there is one."""
    stack = data.plain(0)[1]
    source = stack[peaks(stack).argmax()]
    same = all(are_multiples(data.plain(index)[1], source) for index in range(len(data)))
    return source if same else None


def describe_data(
    data: Dataset, training: Sequence[int], held_out: Sequence[int]
) -> tuple[dict[str, Any], dict[str, Array]]:
    """The fields of a `Familiar` that is not yet calibrated, and arrays to keep with the model."""
    layout, cases = data.layout, _some(data, training, 1 << 25, 100)
    axes = tuple(range(1, len(data.shape) + 1))
    lows, highs, sizes = zip(
        *(
            (eta.min(axes), eta.max(axes), abs(f).max(0).max(axes))
            for eta, f, _ in map(data.plain, cases)
        ),
        strict=True,
    )
    low, high, size = np.min(lows, 0), np.max(highs, 0), np.mean(sizes, 0)
    familiar = Familiar(
        layout=layout,
        logarithmic=((low > 0) & (high > 3 * low)).tolist(),
        sizes=np.where(size > 0, size, size.max(initial=0)).tolist(),
    )
    rows = [
        familiar.eta_statistics(eta) | familiar.source_statistics(f)
        for eta, f, _ in map(data.plain, cases)
    ]
    familiar.usual = {k: _interval(v, len(cases)) for k, v in _table(rows, data.sources).items()}
    shown = [data.plain(index) for index in held_out[:_SAMPLES]]
    lead = (len(shown),) if layout.is_scalar else (len(shown), -1)
    arrays = {"samples.eta": [case[0] for case in shown], "samples.f": [x[1][0] for x in shown]}
    kept = {k: np.reshape(v, (*lead, *data.shape)) for k, v in arrays.items() if v[0].size}
    if layout.dependence != "nonlinear" and (source := _only_source(data)) is not None:
        kept[ONLY_SOURCE] = source
    return familiar.model_dump(mode="json"), kept


def _measure(
    predict: Callable[[Array, Array], Array],
    data: Dataset,
    cases: Sequence[int],
    familiar: Familiar,
    mean: Array,
) -> Table:
    """Each source's statistics, its ``error``, and that of predicting the ``mean``."""
    rows, layout = [], data.layout
    for index in cases:
        eta, f, u = data.plain(index)
        answer = np.asarray(predict(eta, f), dtype=np.float64)
        row = familiar.eta_statistics(eta) | familiar.source_statistics(f)
        row |= familiar.answer_statistics(f, answer)
        for name, guess in (("error", answer), ("mean", mean)):
            row[name] = np.minimum(relative_errors(guess, u), 1e30)
            for k, miss in enumerate(layout.unpack("u", guess - u)):
                row[f"{name} of part {k}"] = norms(abs(miss))
        rows.append(row | {"counts": peaks(u) > 0})
    table = _table(rows, data.sources)
    return {key: values[table["counts"]] for key, values in table.items()}


def _calibrate(familiar: Familiar, seen: Table, unseen: Table, independent: int) -> None:
    """Learn on training cases how the error varies, and on held-out ones how large it is.

    The intercept is the larger of two bounds on the held-out errors over their predictions: a
    quantile, and a normal tolerance limit, which allows for the few ``independent`` cases.
    """
    answers = [key for key in seen if key.startswith("u: ")]
    familiar.usual |= {key: _interval(seen[key], len(seen[key])) for key in answers}
    features = np.stack([familiar.centred(seen, key) for key in familiar.usual], axis=1)
    features -= features.mean(0)
    widths = np.array([high - low or 1.0 for low, high in familiar.usual.values()])
    features /= widths
    ridge = (0.3 + 1e-3 * len(features)) * np.eye(len(widths))
    logs = np.log(seen["error"] + 1e-9)
    slopes = np.linalg.solve(features.T @ features + ridge, features.T @ logs) / widths
    familiar.slopes = dict(zip(familiar.usual, slopes.tolist(), strict=True))
    familiar.intercept = 0.0
    predicted = familiar.expected_errors(unseen)
    assert predicted is not None
    excess = np.log((unseen["error"] + 1e-9) / predicted)
    spread = excess.std(ddof=1) if len(excess) > 2 else 1.0
    count = max(independent, 4)
    centre = stats.norm.ppf(_COVERAGE) * math.sqrt(count)
    reach = stats.nct.ppf(_CONFIDENCE, count - 1, centre) / math.sqrt(count)
    quantile = np.quantile(excess, (1 + _COVERAGE) / 2, method="higher")
    familiar.intercept = float(max(quantile, excess.mean() + reach * spread))


def _failure(familiar: Familiar, unseen: Table) -> str | None:
    """A fit has failed if its error is large, or is not well under that of predicting the mean."""
    error, baseline = unseen["error"].mean(), unseen["mean"].mean()
    if not error <= min(_WORST_USEFUL_ERROR, baseline / 2 + 1e-6):
        return (
            f"This model's fit has failed: its mean error on held-out cases is {error:.2g}, and "
            f"predicting the mean of u gives {baseline:.2g}. Do not rely on its answers."
        )
    for k, part in enumerate(familiar.layout.u):  # a small part would not show in the whole
        misses = [unseen[f"{name} of part {k}"].sum() for name in ("error", "mean")]
        if part.name and misses[0] > misses[1] / 2 > 0:
            return (
                f"This model's fit has failed for the part {part.name} of u: its error there is "
                f"{misses[0] / misses[1]:.2g} times that of predicting the mean. Do not rely on it."
            )
    return None


def judge(
    predict: Callable[[Array, Array], Array],
    data: Dataset,
    training: Sequence[int],
    held_out: Sequence[int],
    described: dict[str, Any],
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields of a calibrated `Familiar`, and the errors for the manifest.

    ``predict`` takes the plain eta and f of one case to its plain u. ``described`` is from
    `describe_data`.
    """
    familiar = Familiar(**described)
    some = _some(data, training, min(1 << 21, 512 * math.prod(data.shape)), 16)
    mean = sum(data.plain(index)[2].mean(0) for index in some) / np.float64(len(some))
    tested = _some(data, held_out, 1 << 23, 128)
    seen, unseen = (_measure(predict, data, x, familiar, mean) for x in (some, tested))
    if not (len(seen["error"]) and len(unseen["error"])):
        return described, {}
    _calibrate(familiar, seen, unseen, sum(not set(x).isdisjoint(tested) for x in data.groups))
    familiar.failure = _failure(familiar, unseen)
    errors = {"held_out": unseen["error"], "training": seen["error"], "mean_of_u": unseen["mean"]}
    return familiar.model_dump(mode="json"), {key: summary(x) for key, x in errors.items()}
