"""Eclipse's decks and GRDECL keywords, with repeats such as ``20*0.5`` and inactive cells."""

import re
from functools import partial
from typing import Any

import numpy as np

from greenop_client.toolkit import Axis

from ..._errors import InvalidValue, quote
from ..._support.arrays import Array, Shape
from .._options import Options
from .._stored import Contents, Stored, masked
from . import corner_points
from .streams import line_at, numbers, shaped

_KEYWORD = re.compile(r"\s*([A-Za-z][\w+-]*)(?=\s|\Z)")
_LONE_KEYWORD = re.compile(r"^[ \t]*([A-Za-z][\w+-]*)[ \t]*$", re.MULTILINE)
_DATA = re.compile(r"\s*[-+.\d'\"/]")
_END = re.compile(r"(?:'[^'\n]*'|[^/']++)*+(/).*")
_LAST_RECORD = re.compile(r"^[ \t]*(/).*", re.MULTILINE)
_START = re.compile(r"\A\s*[A-Z][A-Z\d_]+\s")
_EDITS = "ADD(REG)?|COPY(BOX|REG)?|EQUAL(S|REG)|M(AX|IN)VALUE|MULTI(PLY|REG)|OPERATER?"
_LINKS = "MULTFLT|MULTREGT|(EDIT)?NNCR?|AQUNUM"
_RECORDS = f"{_EDITS}|{_LINKS}|FAULTS|AQUCON|THPRESFT"
_SETTINGS = "SPECGRID|DIMENS|MAP(AXES|UNITS)|COORDSYS|PINCH|MINPV|GRIDFILE|GDORIENT|(GRID|FILE)UNIT"
_GEOMETRY = "ACTNUM|COORD|D[XYZ]V?|TOPS|ZCORN"
_LATER = ("PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE")
"""The sections after the grid's. Only their arrays matter, so the rest is passed over."""
_FACTORS = ("NTG", "MULTX", "MULTY", "MULTZ", "MULTX-", "MULTY-", "MULTZ-")
_DISTORTED = (
    "Its geometry is left out, since greenop cannot make boxes in flat, touching layers of it. An "
    "answer for this field is not one for the deck. Resample it onto such boxes."
)


class _Deck:
    """Where the values of each keyword are, and which keywords are changed afterwards, by what."""

    def __init__(self, text: str, options: Options) -> None:
        self.text, self.options, self.seen = text, options, set[str]()
        self.spans, self.edited = dict[str, tuple[int, int]](), dict[str, str]()
        self.others = set[str]()  # the keywords outside the sections that hold the grid
        place, boxed, section, find = 0, False, "GRID", _KEYWORD.match
        while keyword := find(text, place):
            name, place = keyword[1].upper(), keyword.end()
            self.seen.add(name)
            if name == "END":
                return
            section = name if name in ("RUNSPEC", "GRID", "EDIT", *_LATER) else section
            find = _LONE_KEYWORD.search if section in _LATER else _KEYWORD.match
            if name in ("INCLUDE", "IMPORT", "GDFILE") and section not in _LATER:
                raise InvalidValue(
                    f"line {line_at(text, place)} has {name}, which greenop does not follow. Give "
                    "the file that holds the values, with its shape."
                )
            boxed = name == "BOX" or (boxed and name != "ENDBOX")
            self.others |= set() if section in ("GRID", "EDIT") else {name}
            if name == "TITLE":
                place = text.find("\n", text.find("\n", place) + 1) + 1 or len(text)
            elif re.fullmatch(f"{_RECORDS}|{_SETTINGS}", name) or _DATA.match(text, place):
                place = place if section == "SUMMARY" else self._take(name, place, boxed)
        if section not in _LATER and (rest := text[place:].split()[:1]):
            line, word = line_at(text, text.index(rest[0], place)), quote(rest[0], 30)
            raise InvalidValue(f"line {line} holds {word}, where a keyword should be.")

    def _take(self, name: str, place: int, boxed: bool) -> int:
        """Note one keyword's records, and return where they end."""
        text, is_list = self.text, re.fullmatch(_RECORDS, name)
        end = _LAST_RECORD.search(text, place) if is_list else _END.match(text, place)
        if end is None:
            raise InvalidValue(f"is cut off: {name} on line {line_at(text, place)} has no /.")
        if re.fullmatch(_EDITS, name):
            for record in re.findall(r"^[^/\n]*\w", text[place : end.start()], re.MULTILINE):
                words = record.replace("'", "").upper().split()
                self.edited[words[min(name.startswith("COPY"), len(words) - 1)]] = name
        elif name != "BOX" and not is_list:
            if boxed or name in self.spans:
                self.edited[name] = "BOX" if boxed else "a second list"
            self.spans[name] = place, end.start(1)
        while _DATA.match(text, end.end()) and (more := _END.match(text, end.end())):
            if text[more.start() : more.start(1)].strip():  # a table, such as PVTO
                self.edited[name] = "a second record"
            end = more
        return end.end()

    def count(self, name: str) -> int:
        """How many values a keyword has."""
        body = self.text[slice(*self.spans.get(name, (0, 0)))]
        return sum(int(word[1] or 1) for word in re.finditer(r"(\d+)\*\S*|\S+", body))

    def values(self, name: str) -> Array:
        """The values of a keyword. A repeat with no value stands for defaults, which are NaN."""
        if name in self.edited:
            raise InvalidValue(
                f"changes {name} with {self.edited[name]}, which greenop does not carry out. "
                "Export the final values as one keyword."
            )
        each = 8 if name in ("COORD", "ZCORN") else 1  # a cell has eight corners
        return numbers(self.text, *self.spans[name], lambda n: self.options.check_size([n // each]))

    def has(self, name: str) -> bool:
        """Whether anything gives a keyword values."""
        return name in self.spans or name in self.edited

    def widths(self, shape: Shape) -> list[Any] | None:
        """The cells' widths along z, y and x, where they are stated. None if they are no boxes."""
        widths: list[Any] = [None] * 3
        try:
            if self.has("ZCORN") or self.has("COORD"):
                return corner_points.from_corners(self.values("COORD"), self.values("ZCORN"), shape)
            for axis, name in enumerate(("DZ", "DY", "DX")):
                if self.has(name + "V"):
                    widths[axis] = shaped(self.values(name + "V"), shape[axis : axis + 1])
                elif self.has(name):
                    widths[axis] = corner_points.from_sizes(self.values(name), axis, shape)
                    if widths[axis] is None:
                        return None
            tops = self.values("TOPS")[: shape[1] * shape[2]] if "TOPS" in self.spans else 0
        except (ValueError, KeyError):  # they are edited, or incomplete
            return None
        return None if np.ptp(tops) > 0 or self.seen & {"RADIAL", "SPIDER"} else widths

    def left_out(self, name: str, field: Array) -> list[str]:
        """The keywords that would change the flow through a field, but that it does not hold."""
        usual = dict.fromkeys(_FACTORS, np.ones(1))
        usual |= dict.fromkeys(["PERMY", "PERMZ"] * (name == "PERMX"), field)
        found = [key for key in self.edited if key in usual and self.edited[key] != "COPY"]
        for key in {*usual, "PORO"} & self.spans.keys() - self.edited.keys():
            values = self.values(key)
            if values.size == field.size:  # only the cells that conduct matter
                differs = values == 0 if key == "PORO" else values != usual[key].ravel()
                found += [key] * bool(differs[field.ravel() > 0].any())
            elif key != "PORO":
                found.append(key)
        others = f"{_LINKS}|TRAN[XYZ]|DUAL(PORO|PERM)|CARFIN" + "|MINP(OR)?VV?" * self.has("PORO")
        found += [key for key in {*self.seen, *self.edited} if re.fullmatch(others, key)]
        return sorted(set(found) - {name})


def read(text: str, options: Options) -> Contents | None:
    """Each keyword with a value for each cell, with axes (z, y, x). None for other text."""
    opening = re.sub(r"--.*", "", text[:20_000])
    has_grid = re.search(r"^[ \t]*(SPECGRID|DIMENS)\s", opening, re.MULTILINE)
    has_record = _START.match(opening) and re.search(r"[\d\s*]/\s*(?:--.*)?$", text, re.M)
    if not (has_grid or has_record):
        return None
    deck = _Deck(re.sub(r"--.*", "", text), options)
    shape, widths = options.shape, list[Any]()
    if sides := deck.spans.get("SPECGRID") or deck.spans.get("DIMENS"):
        shape = tuple(map(int, deck.text[slice(*sides)].split()[:3]))[::-1]
    options.check_size(shape or ())
    if shape and len(shape) == 3:
        widths = deck.widths(shape) or []
    is_distorted = not widths and any(map(deck.has, ("ZCORN", "DX", "DY", "DZ", "DZV")))
    axes = [*map(Axis, "zyx", [None] * 3, widths or [None] * 3, (False, None, None))]
    is_binding = deck.has("ZCORN") or any(isinstance(axis.width, tuple) for axis in axes)

    def load(name: str) -> Array:
        stored = arrays[name]
        field = shaped(deck.values(name), stored.shape)
        if name != "ACTNUM" and deck.has("ACTNUM"):
            inactive = shaped(deck.values("ACTNUM"), field.shape) == 0
            field[inactive] = 0
            stored.notes.append(f"ACTNUM makes {inactive.sum():,} cells inactive, so they are 0.")
        if name.startswith("PERM") and (keys := deck.left_out(name, field)):
            stored.warnings.append(f"{name} leaves out the effect of {', '.join(keys)} on flow.")
        return masked(field, np.isnan(field))

    arrays = {}
    for name in [*deck.spans, *(deck.edited.keys() - deck.spans.keys())]:
        if re.fullmatch(_SETTINGS, name):
            continue
        start, stop = deck.spans.get(name, (0, 0))
        is_minor = bool(re.fullmatch(_GEOMETRY, name)) or name in deck.others
        is_short = stop - start < 2000 and "*" not in deck.text[start:stop] and deck.count(name) < 3
        own = shape or (deck.count(name) or 1,)
        arrays[name] = stored = Stored.lazy(own, partial(load, name), gap="a default", padded=True)
        stored.minor, stored.warnings = is_minor or is_short, [_DISTORTED] * is_distorted
        if len(own) == 3:
            stored.on(axes, binding=is_binding)
            stored.notes.append("Axes are z, y, x, with the top layer first.")
    return Contents("Eclipse GRDECL", arrays)
