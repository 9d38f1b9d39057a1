"""Measuring one pass of a model against the classical solver, on seeds that training never saw."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

import greenop
from greenop import GreenopWarning, InvalidValue, Model
from greenop.problems import SOURCE_KINDS, Problem
from greenop.toolkit import Architecture, Array, relative_errors

from ._axes import Reading
from ._dataset import Dataset
from ._generate import draw_absorption

EVALUATION_STREAM = 2
"""The first word of every seed here. Training data uses another."""
_SOURCES_OF_A_KIND = 4
_LARGEST_DENSE = 1024
_REFERENCE_TOL = 1e-6


@contextmanager
def _quietly() -> Iterator[None]:
    """Random sources do not sum to zero, and the caller need not be told so."""
    with warnings.catch_warnings(action="ignore", category=GreenopWarning):
        yield


def summary(errors: Array) -> dict[str, Any]:
    """The mean, 95th percentile and worst of some errors, to three digits, and their count."""
    figures = {"mean": errors.mean(), "p95": np.percentile(errors, 95), "worst": errors.max()}
    return {key: float(f"{value:.3g}") for key, value in figures.items()} | {"count": len(errors)}


def fresh_cases(
    problem: Problem, family: str, count: int, seed: int, shape: tuple[int, ...]
) -> Iterator[tuple[Array, Array]]:
    """``count`` eta, each with a stack that has four sources of each of `SOURCE_KINDS`."""
    for index in range(count):
        rng = np.random.default_rng([EVALUATION_STREAM, seed, index])
        eta = problem.draw_eta(rng, family, shape)
        kinds = np.repeat(SOURCE_KINDS, _SOURCES_OF_A_KIND)
        yield eta, np.stack([problem.draw_source(rng, kind, shape) for kind in kinds])


def by_kind(errors: list[Array]) -> dict[str, Any]:
    """A `summary` for each kind of source, from the errors on `fresh_cases`."""
    table = np.reshape(errors, (len(errors), len(SOURCE_KINDS), -1))
    return {kind: summary(table[:, k].ravel()) for k, kind in enumerate(SOURCE_KINDS)}


@_quietly()
def operator_error(model: Model, eta: Array, largest_dense: int = _LARGEST_DENSE) -> float:
    """``||G - G_learned||_2 / ||G||_2``: exact on small grids, else by block Lanczos.

    Lanczos needs a symmetric network, and approaches each norm from below.
    """
    if eta.size <= largest_dense:
        exact = model.dense(eta, method="classical", tol=1e-8)
        miss = exact - model.dense(eta, method="learned")
        return float(np.linalg.norm(miss, 2) / np.linalg.norm(exact, 2))

    def product(rows: Array, method: str) -> Array:
        tol = None if method == "learned" else _REFERENCE_TOL
        return model.apply(eta, rows.reshape(-1, *eta.shape), method=method, tol=tol).u.reshape(
            rows.shape
        )

    block = np.random.default_rng(0).standard_normal((8, eta.size))
    basis: list[Array] = []
    exact_rows, misses = [], []
    for step in range(9):
        stacked = np.linalg.qr(np.concatenate([*basis, block]).T)[0].T
        basis.append(np.ascontiguousarray(stacked[-len(block) :]))
        exact_rows.append(product(basis[-1], "classical"))
        misses.append(exact_rows[-1] - product(basis[-1], "learned"))
        block = (
            exact_rows[-1] if step < 4 else misses[-1]
        )  # first G's largest modes, then the error's
    return float(
        np.linalg.norm(np.concatenate(misses), 2) / np.linalg.norm(np.concatenate(exact_rows), 2)
    )


@_quietly()
def family_errors(
    model: Model, family: str, count: int, seed: int, shape: tuple[int, ...], progress: bool = False
) -> dict[str, Any]:
    """`by_kind` on one grid. The family ``absorbing`` is the paper's with `draw_absorption`."""
    problem, absorbs = model.problem, family == "absorbing"
    errors: list[Array] = []
    assert problem is not None
    cases = fresh_cases(problem, "paper" if absorbs else family, count, seed, shape)
    for eta, f in tqdm(cases, f"{family} family", count, leave=False, disable=not progress):
        rng = np.random.default_rng([EVALUATION_STREAM, seed, len(errors), 1])
        keys: dict[str, Any] = (
            {"absorption": draw_absorption(problem, rng, shape)} if absorbs else {}
        )
        exact = model.apply(eta, f, method="classical", tol=_REFERENCE_TOL, **keys).u
        errors.append(relative_errors(model.apply(eta, f, method="learned", **keys).u, exact))
    return by_kind(errors)


def _on_data(model: Model, path: str | Path, reading: dict[str, Any]) -> dict[str, Any]:
    with Dataset(path, reading=Reading(**reading)) as data:
        data.check_values()
        errors = []
        for index in range(len(data)):
            (eta, f, u), absorption = data[index], data.absorption(index)
            keys: dict[str, Any] = {"absorption": absorption, "boundary": data.walls(index)}
            errors.append(relative_errors(model.apply(eta, f, method="learned", **keys).u, u))
    return {"data": summary(np.concatenate(errors))}


def _flat(u: Any) -> Array:
    """All the parts of one u as a stack of one real vector."""
    parts = np.stack(list(u.values()) if isinstance(u, dict) else u)
    return np.stack([parts.real, parts.imag], dtype=np.float64).reshape(1, -1)


@_quietly()
def _on_own_data(model: Model, path: str | Path, given: dict[str, Any]) -> dict[str, Any]:
    """The file is read as the training data were, but for what is ``given``."""
    reading = model.manifest.training.get("data", {}).get("reading", {})
    reading = reading | {"ndim": len(model.shape)} | given
    errors, expected, warned = [], [], []
    with Dataset(path, reading=Reading(**reading)) as data:
        data.check_values()
        for eta, f, u in data.requests():
            result = model.apply(eta, f)
            if type(result.u) is not type(u) or (isinstance(u, dict) and [*u] != [*result.u]):
                raise InvalidValue(f"{path} has other parts of u than {model.name} has.", "data")
            if _flat(u).any():
                errors.append(relative_errors(_flat(result.u), _flat(u))[0])
                expected.append(result.expected_error or math.nan)
                warned.append(bool(result.warnings))
    if not errors:
        raise InvalidValue(f"In {path}, u is zero throughout, so no error is defined.", "data")
    figures = summary(np.array(errors)) | {"warned": round(float(np.mean(warned)), 3)}
    if np.isfinite(expected).all():
        figures["covered"] = round(float(np.less_equal(errors, expected).mean()), 3)
    return {"data": figures}


def evaluate(
    model: str | Path | Model,
    *,
    count: int = 100,
    operators: int = 10,
    seed: int = 0,
    data: str | Path | None = None,
    progress: bool = True,
    **reading: Any,
) -> dict[str, Any]:
    """The relative errors of ``method="learned"``.

    Returns a `summary` under ``[family][kind of source]`` for ``count`` eta of each family, and
    under ``"operator"`` for ``operators`` eta of the paper family. With ``data``, it is one under
    ``"data"``. A model with no equation otherwise gives the figures of its held-out split. A
    network that takes absorption has the family ``"absorbing"`` too.

    For a model with no equation, the summary of ``data`` also has the shares of the answers that
    were ``warned`` about, and that their ``expected_error`` ``covered``. ``reading`` takes the
    options of `train` that say how to read the file.
    """
    model = model if isinstance(model, Model) else greenop.load(model)
    if count < 1 or operators < 0 or seed < 0:
        raise InvalidValue("count must be positive, and operators and seed 0 or more.", "count")
    if data is not None:
        return (_on_data if model.problem else _on_own_data)(model, data, reading)
    if model.problem is None:
        return dict(model.manifest.errors)
    architecture = model.manifest.architecture
    assert isinstance(architecture, Architecture)
    is_general = architecture.is_local or architecture.kind == "graph"
    families = model.problem.families if is_general else ("paper",)
    figures = {
        family: family_errors(model, family, count, seed, model.shape, progress)
        for family in families + ("absorbing",) * architecture.absorbs
    }
    if operators and (architecture.kind != "paper" or math.prod(model.shape) <= _LARGEST_DENSE):
        cases = fresh_cases(model.problem, "paper", operators, seed, model.shape)
        bar = tqdm(cases, "operator error", operators, leave=False, disable=not progress)
        figures["operator"] = summary(np.array([operator_error(model, eta) for eta, _ in bar]))
    return figures
