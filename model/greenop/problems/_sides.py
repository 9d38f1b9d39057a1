"""The condition on each side of the domain."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from .._errors import InvalidValue, quote
from .._support.arrays import Shape
from ._values import Values, as_list, frozen, mask, number_or_field, plain, refuse_any

_ZERO = frozen(0.0)
SideForms = Sequence[tuple[str, ...]]
"""The objects that a problem takes as a side: for each, its leading key and then its others."""


@dataclass(frozen=True)
class Side:
    """One end of one axis. Its arrays are numbers, or have eta's shape less that axis.

    Attributes
    ----------
    kind
        ``value``, ``flux`` or ``beam``, which says what ``amount`` is; or a word with no amount:
        ``periodic``, ``neumann`` or ``vacuum``. A Dirichlet wall is a value of 0.
    transfer
        For a film, the inflow for each unit of area and of difference from the value.
    where
        The faces that the condition holds on, if not all. The others are closed.
    cosine
        Of the angle between a beam and the inward normal.
    """

    kind: str
    amount: Values | None = None
    transfer: Values | None = None
    where: Values | None = None
    cosine: Values | None = None

    @classmethod
    def from_word(cls, word: str) -> "Side":
        """The side that one of a problem's ``boundaries`` stands for."""
        return cls("value", _ZERO) if word == "dirichlet" else cls(word)

    def linear(self, closed: str) -> "Side":
        """The side when nothing is given on it. ``closed`` is the word for one not named."""
        if self.kind == "value" and closed != "vacuum":
            return self if self.amount is _ZERO else replace(self, amount=_ZERO)
        return self if self.amount is None else Side(closed)

    def word(self, closed: str) -> str:
        """The word for its linear part, or ``mixed`` if it has none."""
        side = self.linear(closed)
        if side.kind != "value":
            return side.kind
        return "dirichlet" if side.transfer is None and side.where is None else "mixed"


Sides = tuple[tuple[Side, Side], ...]
"""For each axis, its low end and its high end."""


def side_name(axis: int, end: int) -> str:
    """``"0-"`` for the low end (0) of axis 0, and so on."""
    return f"{axis}{'-+'[end]}"


def closed_word(words: Sequence[str]) -> str:
    """Which of a problem's words holds on a side that is not named."""
    return "neumann" if "neumann" in words else words[0]


def _word(given: object, name: str, words: Sequence[str]) -> str:
    word = given.lower() if isinstance(given, str) else None
    word = "neumann" if word == "closed" else word
    if word is None or word not in words:
        raise InvalidValue(
            f"{name} {quote(given)} is not one of this model's: {', '.join(words)}.", "boundary"
        )
    return word


def axis_words(ndim: int, boundary: Any, words: Sequence[str]) -> tuple[str, ...]:
    """One word for each axis, from None, one word or a list of them."""
    if boundary is None:
        return (words[0],) * ndim
    given = [boundary] * ndim if isinstance(boundary, str) else as_list(boundary, "boundary")
    if len(given) != ndim:
        raise InvalidValue(
            f"boundary has {len(given)} words but eta has {ndim} axes. "
            "Give one word for all axes, or one for each.",
            "boundary",
        )
    names = ["boundary" if isinstance(boundary, str) else f"boundary[{k}]" for k in range(ndim)]
    return tuple(_word(plain(word), name, words) for word, name in zip(given, names, strict=True))


def _places(ndim: int) -> dict[str, tuple[int, tuple[int, ...]]]:
    """The axis and the ends that each name stands for."""
    places: dict[str, tuple[int, tuple[int, ...]]] = {}
    for axis in range(ndim):
        places |= {side_name(axis, end): (axis, (end,)) for end in (0, 1)}
        places[str(axis)] = axis, (0, 1)
    if ndim <= 2:
        places |= {"left": (ndim - 1, (0,)), "right": (ndim - 1, (1,))}
    if ndim == 2:
        places |= {"top": (0, (0,)), "bottom": (0, (1,))}
    return places


def _side(given: Any, name: str, face: Shape, words: Sequence[str], forms: SideForms) -> Side:
    if isinstance(given, str) or not forms:
        return Side.from_word(_word(given, name, words))
    if not isinstance(given, Mapping) or "dtype" in given:
        given = {"value": given}
    form = next((form for form in forms if form[0] in given), ())
    if not form or given.keys() - set(form) or ("cosine" in form and "cosine" not in given):
        takes = (f"{key} (with {' and '.join(rest)})" if rest else key for key, *rest in forms)
        cure = f"A side of this model takes {', or '.join(takes)}."
        raise InvalidValue(f"{name} has the keys {quote(list(given))}. {cure}", "boundary")
    kind, is_light = form[0], "vacuum" in words
    sign: Any = "zero or positive" if is_light else None
    parts = {"amount": number_or_field(given[kind], f"{name}.{kind}", face, sign)}
    if "transfer" in given:
        transfer = given["transfer"]
        parts["transfer"] = number_or_field(transfer, f"{name}.transfer", face, "zero or positive")
    if "where" in given:
        parts["where"] = mask(given["where"], f"{name}.where", face)
    if "cosine" in given:
        parts["cosine"] = mu = number_or_field(given["cosine"], f"{name}.cosine", face)
        refuse_any((mu <= 0) | (mu > 1), mu, f"{name}.cosine", "above 0 and at most 1")
    return Side(kind, **parts)


def named_sides(
    shape: Shape, boundary: Mapping[Any, Any], words: Sequence[str], forms: SideForms
) -> Sides:
    """The sides that an object names, with the others closed."""
    places = _places(len(shape))
    found: dict[tuple[int, int], Side] = {}
    for key, given in boundary.items():
        if str(key).lower() not in places:
            raise InvalidValue(
                f"boundary has no side {quote(key)}. In {len(shape)}D, use: {', '.join(places)}.",
                "boundary",
            )
        (axis, ends), name = places[str(key).lower()], f"boundary[{json.dumps(str(key))}]"
        side = _side(given, name, shape[:axis] + shape[axis + 1 :], words, forms)
        if side.kind == "periodic" and len(ends) == 1:
            raise InvalidValue(
                f'{name} is periodic, which takes a whole axis. Write "{axis}": "periodic".',
                "boundary",
            )
        for end in ends:
            if found.setdefault((axis, end), side) is not side:
                raise InvalidValue(
                    f"{name} names the side {side_name(axis, end)} again. Name each side once.",
                    "boundary",
                )
    closed = Side(closed_word(words))
    return tuple((found.get((k, 0), closed), found.get((k, 1), closed)) for k in range(len(shape)))
