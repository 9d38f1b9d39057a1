"""`train`: from a recipe or a data file to a servable model."""

import math
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from greenop import InvalidValue
from greenop.nn import Network, grow
from greenop.runtime import MANIFEST, ONLY_SOURCE
from greenop.toolkit import quote, with_tuples

from ._axes import Reading
from ._checkpoint import CHECKPOINT_NAME, Checkpoint
from ._dataset import IN_MEMORY_BYTES, Dataset
from ._export import check_name, export, training_record
from ._generate import generate
from ._graph_run import run_graph, start_graph
from ._processes import Group, joined, threads_for, torch_device
from ._recipe import Recipe, load_recipe, recipe_names
from ._run import run
from ._start import candidates, describe
from ._trials import best_of


def _check_options(schedule: dict[str, Any], boundary: str | None) -> None:
    for name in ("minutes", "steps"):
        if schedule[name] is not None and not 0 < schedule[name] < math.inf:
            raise InvalidValue(f"{name} is {schedule[name]}, but must be positive.", name)
    if schedule["minutes"] and schedule["steps"]:
        raise InvalidValue("Give minutes or steps, not both.", "steps")
    if (schedule["seed"] or 0) < 0:
        raise InvalidValue("seed must be 0 or more.", "seed")
    if boundary not in (None, "periodic", "open"):
        raise InvalidValue(f"boundary {quote(boundary)} is not periodic or open.", "boundary")


def _check_same_reading(checkpoint: Checkpoint, reading: Reading) -> None:
    began, default = with_tuples(checkpoint.data.get("reading", {})), asdict(Reading())
    for name, value in with_tuples(asdict(reading)).items():
        if value not in (default[name], began.get(name)):
            raise InvalidValue(
                f"This run began without that --{name}, so it cannot resume with it. Choose "
                "another name or --out to start anew.",
                name,
            )


def _other_grids(recipe: Recipe, first: Path) -> dict[Path, dict[str, Any]]:
    """The file of each further grid, beside the first, and what `generate` must change for it."""
    if recipe.data is None or recipe._wavelets.sides is None:
        return {}
    return {
        first.with_stem(f"{first.stem}-{'x'.join(map(str, shape))}"): {
            "shape": shape,
            "count": count,
            "seed": recipe.data.seed + k,
        }
        for k, (*shape, count) in enumerate(recipe.data.grids, 1)
    }


def _make_data(recipe: Recipe, first: Path, progress: bool) -> None:
    """Write those of the recipe's data sets that are not there yet."""
    assert recipe.problem is not None
    assert recipe.data is not None
    options = asdict(recipe.data) | {"shape": recipe.architecture.shape, "progress": progress}
    del options["grids"]
    for path, changes in {first: {}, **_other_grids(recipe, first)}.items():
        if not path.exists():
            generate(recipe.problem, out=path, **(options | changes))


def _notes(checkpoint: Checkpoint, data: Dataset, device: str) -> Iterator[str]:
    architecture = checkpoint.recipe.architecture
    ends = " x ".join("periodic" if x else "open" for x in np.ravel(architecture.periodic))
    sources = f" with {data.sources} sources each" * (data.sources > 1)
    yield (
        f"{checkpoint.name}: {len(data)} cases{sources} on "
        f"{' x '.join(map(str, data.shape))} cells, "
        f"{'streamed' if data.streamed else 'in memory'}; "
        f"the {architecture.kind} form, {ends}; "
        f"{sum(p.numel() for p in checkpoint.network.parameters()):,} parameters on {device}"
    )
    if checkpoint.recipe.problem is None:
        yield from data.notes
    if checkpoint.progress.step:
        yield f"resuming at step {checkpoint.progress.step}"
    if ONLY_SOURCE in checkpoint.arrays:
        yield "warning: every eta has the same f, so the model will hold for that source only"


@dataclass(frozen=True)
class _Job:
    """What the stages of one call of `train` share."""

    name: str
    group: Group
    device: str
    boundary: str | None
    schedule: dict[str, Any]
    save_every: float
    memory: int
    progress: bool
    reading: Reading

    def by_recipe(self, recipe: Recipe, folder: Path, start_from: str | Path | None) -> Checkpoint:
        """Make the recipe's data, and the checkpoint at step 0. Any earlier stage is run first."""
        if recipe.architecture.kind == "graph":
            return start_graph(self.name, recipe, self.schedule, start_from)
        if recipe.problem is None or recipe.data is None:
            raise InvalidValue("This recipe names no data. Give --data.", "data")
        earlier, path = None, folder / "start" / CHECKPOINT_NAME
        if recipe.start and not (start_from or self.schedule["minutes"] or self.schedule["steps"]):
            found = Checkpoint.load(path) if path.exists() else None
            self.group.after_all()
            earlier = found or self.by_recipe(recipe.start, path.parent, None)
            self.finish(earlier, earlier.data["path"], path.parent)
        stage = recipe.in_one_stage() if earlier is None else replace(recipe, start=None)
        self.group.by_leader(lambda: _make_data(stage, folder / "data.h5", self.progress))
        checkpoint = self.on_data(stage, folder / "data.h5", start_from)
        if start_from is None:  # it has the recipe's other grids, and perhaps its first stage
            architecture = replace(checkpoint.recipe._wavelets, sides=recipe._wavelets.sides)
            checkpoint.recipe = replace(checkpoint.recipe, architecture=architecture)
        if earlier is not None:
            assert isinstance(checkpoint.network, Network)
            assert isinstance(earlier.network, Network)
            grow(checkpoint.network, earlier.network)
            checkpoint.recipe = replace(checkpoint.recipe, start=recipe.start)
            checkpoint.data["start"] = training_record(earlier)
        return checkpoint

    def on_data(
        self, recipe: Recipe | None, data: str | Path, start_from: str | Path | None
    ) -> Checkpoint:
        """The checkpoint at step 0, for a run of one stage on one data set."""
        if recipe is not None and recipe.architecture.kind == "graph":
            raise InvalidValue("The graph form draws its own problems. Leave out --data.", "data")
        with Dataset(data, self.memory, self.reading) as triples:
            triples.check_values()
            rivals = candidates(
                self.name, triples, recipe, self.boundary, start_from, self.schedule
            )
            with threads_for(next(iter(rivals.values())).recipe):
                checkpoint = best_of(
                    rivals, triples, self.device, self.group.leads and self.progress
                )
        checkpoint.data["path"] = str(Path(data).resolve())
        return checkpoint

    def finish(self, checkpoint: Checkpoint, data: str | Path, folder: Path) -> None:
        """Train to the end of the checkpoint's budget, saving it in ``folder``."""
        if checkpoint.recipe.architecture.kind == "graph":
            folder.mkdir(parents=True, exist_ok=True)
            with threads_for(checkpoint.recipe):
                path = folder / CHECKPOINT_NAME
                return run_graph(checkpoint, path, self.progress, self.save_every)
        with ExitStack() as stack:
            paths = [data, *_other_grids(checkpoint.recipe, Path(data))]
            reading = Reading(**checkpoint.data.get("reading", {}))
            triples, *others = (
                stack.enter_context(Dataset(path, self.memory, reading)) for path in paths
            )
            if any(checkpoint.data.get(k, v) != v for k, v in describe(triples).items()):
                raise InvalidValue(f"{data} is not the data that this run began with.", "data")
            checkpoint.data["path"] = str(Path(data).resolve())
            if self.group.leads and self.progress:
                print(*_notes(checkpoint, triples, self.device), sep="\n", file=sys.stderr)
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(threads_for(checkpoint.recipe))
            path = folder / CHECKPOINT_NAME
            run(checkpoint, triples, path, self.device, self.progress, self.save_every, others)


def train(
    name: str,
    out: str | Path,
    *,
    data: str | Path | None = None,
    minutes: float | None = None,
    steps: int | None = None,
    boundary: str | None = None,
    resume: bool = False,
    start_from: str | Path | None = None,
    recipe: Recipe | str | Path | None = None,
    device: str = "auto",
    seed: int | None = None,
    save_every: float = 30.0,
    memory: int = IN_MEMORY_BYTES,
    progress: bool = True,
    **reading: Any,
) -> Path:
    """Train, and leave a checkpoint and a servable model in ``out/name``; return that folder.

    Parameters
    ----------
    name : str
        A recipe's name remakes that model. Any other name needs ``data`` or ``recipe``.
    data : path, optional
        Triples (eta, f, u). A recipe generates its own by default.
    minutes, steps : optional
        A budget in place of the recipe's, and of any earlier stage that it has.
    boundary : {"periodic", "open"}, optional
        For your own operator; found from the data by default.
    resume : bool
        Carry on from the checkpoint in the folder, if there is one.
    start_from : str or path, optional
        A model to fine-tune.
    save_every : float
        Seconds between checkpoints.
    memory : int
        HDF5 data of more bytes than this are streamed from disk.
    **reading
        How to read ``data``: ``eta``, ``f``, ``u``, ``channels``, ``ndim``, ``cases``,
        ``resample``, ``nonlinear`` and ``affine``, as the flags of ``greenop train``.
    """
    check_name(name)
    schedule = {"minutes": minutes, "steps": steps, "seed": seed}
    _check_options(schedule, boundary)
    folder, device = Path(out) / name, torch_device(device)
    path = folder / CHECKPOINT_NAME
    checkpoint = Checkpoint.load(path) if resume and path.exists() else None
    if checkpoint is None and (path.exists() or (folder / MANIFEST).exists()):
        raise InvalidValue(
            f"{folder} already holds a run. Add --resume to carry it on, or choose another "
            "name or --out.",
            "out",
        )
    if data is None and checkpoint is not None:
        data = checkpoint.data.get("path")
    if recipe is None and (name in recipe_names() or data is None):
        recipe = start_from if data is None and start_from else name
    if recipe is not None and not isinstance(recipe, Recipe):
        recipe = load_recipe(recipe)
    with joined(device) as group:
        group.after_all()  # every process has looked at the folder before any writes to it
        job = _Job(
            name,
            group,
            device,
            boundary,
            schedule,
            save_every,
            memory,
            progress,
            Reading(**reading),
        )
        if checkpoint is not None:
            _check_same_reading(checkpoint, job.reading)
            checkpoint.recipe = checkpoint.recipe.with_schedule(minutes=minutes, steps=steps)
        elif data is not None:
            checkpoint = job.on_data(recipe, data, start_from)
        else:
            assert recipe is not None
            checkpoint = job.by_recipe(recipe, folder, start_from)
        job.finish(checkpoint, data or checkpoint.data.get("path", ""), folder)
        group.by_leader(lambda: export(checkpoint, out))
    return folder
