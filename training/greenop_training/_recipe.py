"""Recipes: the data, network and schedule that make a model."""

import codecs
import json
import math
import tomllib
from dataclasses import MISSING, asdict, dataclass, fields, is_dataclass, replace
from pathlib import Path
from typing import Any, Literal, get_args, get_type_hints

from pydantic import TypeAdapter, ValidationError

from greenop import InvalidValue, UnknownModel
from greenop.problems import SOURCE_KINDS
from greenop.toolkit import Architecture, ElementDesign, printable, quote, with_tuples

RECIPES = Path(__file__).with_name("recipes")
_UTF_16 = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_POSITIVE = {"count", "sources", "steps", "minutes", "etas", "rate", "power", "shape", "padded"}


@dataclass(frozen=True)
class DataRecipe:
    """The arguments of `generate`, and then ``grids``.

    Each of those is the sides of one more grid to train on, followed by its count of eta.
    """

    count: int
    sources: int = 8
    families: tuple[str, ...] = ("paper",)
    kinds: tuple[str, ...] = SOURCE_KINDS
    walled: int = 0
    seed: int = 0
    absorbing: float = 0.0
    grids: tuple[tuple[int, ...], ...] = ()


@dataclass(frozen=True)
class Schedule:
    """How to train.

    Attributes
    ----------
    steps, minutes, clock
        The budget: ``minutes`` if set, by the wall's or the process's clock; else ``steps``.
    etas, sources
        The batch of each process.
    smoothness
        The weight in the loss of the relative error of first differences.
    power
        The loss is the mean of the errors to this power. Below 1 favours the easy cases.
    favours, odds
        A kind of source that batches take ``odds`` times as often as all the others together.
    head_rate
        The share of ``rate`` for a network's last layers, whose noise goes straight to u.
    augment
        Whether flips, transposes and periodic shifts of a triple are triples too.
    """

    steps: int = 10_000
    minutes: float | None = None
    clock: Literal["wall", "cpu"] = "wall"
    etas: int = 8
    sources: int = 8
    rate: float = 3e-3
    smoothness: float = 0.1
    power: float = 1.0
    augment: bool = True
    seed: int = 0
    favours: str | None = None
    odds: int = 1
    head_rate: float = 1.0


@dataclass(frozen=True)
class Recipe:
    """Everything that decides a model. ``problem`` and ``data`` are None for a user's own.

    ``start`` is an earlier stage, whose network this one grows from. A file gives only those
    parts of its architecture that differ.
    """

    problem: str | None
    architecture: Architecture | ElementDesign
    schedule: Schedule
    data: DataRecipe | None = None
    start: "Recipe | None" = None

    @classmethod
    def from_json(cls, parsed: dict[str, Any]) -> "Recipe":
        """Build from parsed JSON or TOML."""
        data, start, problem = parsed.get("data"), parsed.get("start"), parsed.get("problem")
        if data is not None:
            data = DataRecipe(**with_tuples(data))
        is_element = parsed["architecture"].get("kind") == "element"
        architecture = (ElementDesign if is_element else Architecture).from_json(
            parsed["architecture"]
        )
        if start is not None:
            earlier = parsed["architecture"] | start.get("architecture", {})
            start = cls.from_json(start | {"problem": problem, "architecture": earlier})
        return cls(problem, architecture, Schedule(**parsed["schedule"]), data, start)

    @property
    def _wavelets(self) -> Architecture:
        """The architecture, where it is known not to be an element form's."""
        assert isinstance(self.architecture, Architecture)
        return self.architecture

    def to_json(self) -> dict[str, Any]:
        """The inverse of `from_json`."""
        return asdict(self)

    def in_one_stage(self) -> "Recipe":
        """This network with the first stage's data and schedule, which suit an untrained one."""
        if self.start is None:
            return self
        return replace(self.start.in_one_stage(), architecture=self.architecture)

    def with_schedule(self, **changes: Any) -> "Recipe":
        """A copy with those settings changed that are not None."""
        given = {key: value for key, value in changes.items() if value is not None}
        if "steps" in given:
            given["minutes"] = None
        return replace(self, schedule=replace(self.schedule, **given))


def recipe_names() -> list[str]:
    """The recipes that come with greenop."""
    return sorted(path.stem for path in RECIPES.glob("*.toml"))


def load_recipe(name: str | Path) -> Recipe:
    """A recipe that comes with greenop, by name, or one from a ``.toml`` file."""
    if str(name) in recipe_names():
        path = RECIPES / f"{name}.toml"
    elif Path(name).suffix == ".toml":
        path = Path(name)
    else:
        raise UnknownModel(
            f"There is no recipe {quote(str(name))}. Choose from {', '.join(recipe_names())}; "
            "or give --data to learn your own operator.",
            "model",
        )
    try:
        raw = path.read_bytes()
        parsed = tomllib.loads(raw.decode("utf-16" if raw[:2] in _UTF_16 else "utf-8-sig"))
        _check_table(parsed, Recipe, "")
        return Recipe.from_json(parsed)
    except (OSError, ValueError) as error:
        reason = printable(str(error)).rstrip(".")
        raise InvalidValue(f"The recipe {path} cannot be read: {reason}.", "recipe") from error


def _check_table(table: dict[str, Any], kind: Any, prefix: str) -> None:
    """Refuse a key that the dataclass ``kind`` lacks or needs, and a value of the wrong type."""
    hints = get_type_hints(kind)
    for key in table.keys() - hints.keys():
        raise ValueError(f"{quote(prefix + key)} is unknown. Use: {', '.join(hints)}")
    for item in fields(kind):
        name, hint = prefix + item.name, hints[item.name]
        inner = next((option for option in (hint, *get_args(hint)) if is_dataclass(option)), None)
        if item.name not in table:
            is_inherited = "start." in name and "architecture" in name
            is_optional = is_inherited or type(None) in get_args(hint)
            if item.default is item.default_factory is MISSING and not is_optional:
                raise ValueError(f"{name} is missing")
        elif inner is None:
            _check_value(table[item.name], hint, name)
        elif isinstance(table[item.name], dict):
            _check_table(table[item.name], inner, name + ".")
        else:
            raise ValueError(f"{name} must be a section, [{name}]")


def _check_value(value: Any, hint: Any, name: str) -> None:
    try:
        TypeAdapter(hint).validate_json(json.dumps(value, default=str), strict=True)
    except ValidationError as error:
        raise ValueError(f"{name} is {quote(value)}: {error.errors()[0]['msg']}") from None
    is_positive = name.rpartition(".")[2] in _POSITIVE
    for number in value if isinstance(value, list) else [value]:
        if isinstance(number, int | float):
            is_low = number <= 0 if is_positive else number < 0 and not name.endswith("centre")
            if is_low or not math.isfinite(number):
                rule = "above 0" if is_positive else "finite, and not negative"
                raise ValueError(f"{name} is {quote(value)}, but it must be {rule}")
