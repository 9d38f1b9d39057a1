"""Eclipse's decks and GRDECL keywords, with repeats such as ``20*0.5`` and inactive cells."""

import re
from functools import partial

import numpy as np

from greenop_client.toolkit import Axis

from ..._errors import InvalidValue, quote
from ..._support.arrays import Array, Shape
from .._options import Options
from .._stored import Contents, Stored, masked
from .._tables.cells import plain_numbers
from . import corner_points
from .streams import line_at, number, pieces, shaped

_KEYWORD = re.compile(r"\s*([A-Za-z][\w+-]*)(?=\s|\Z)")
_LONE_KEYWORD = re.compile(r"^[ \t]*([A-Za-z][\w+-]*)[ \t]*$", re.MULTILINE)
_DATA = re.compile(r"\s*[-+.\d'\"/]")
_END = re.compile(r"(?:'[^'\n]*'|[^/']++)*+(/).*")
_LAST_RECORD = re.compile(r"^[ \t]*(/).*", re.MULTILINE)
_START = re.compile(r"\A\s*[A-Z][A-Z\d_]+\s")
_EDITS = "ADD(REG)?|COPY(BOX|REG)?|EQUAL(S|REG)|M(AX|IN)VALUE|MULTI(PLY|REG)|OPERATER?"
_LINKS = "MULTFLT|MULTREGT|(EDIT)?NNCR?|AQUNUM"
_RECORDS = f"{_EDITS}|{_LINKS}|FAULTS|AQUCON|THPRESFT"
_SETTINGS = (
    "SPECGRID|DIMENS|MAPAXES|COORDSYS|PINCH|MINPV|GRIDFILE|GDORIENT|(GRID|FILE)UNIT|MAPUNITS"
)
_GEOMETRY = "ACTNUM|COORD|D[XYZ]V?|TOPS|ZCORN"
_LATER_SECTIONS = ("PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE")


class _Deck:
    """Where the values of each keyword are, and which keywords are changed afterwards, by what."""

    def __init__(self, text: str, options: Options) -> None:
        self.text, self.options, self.seen = text, options, set[str]()
        self.spans, self.edited = dict[str, tuple[int, int]](), dict[str, str]()
        self.others = set[str]()  # the keywords outside the sections that hold the grid
        place, boxed, section = 0, False, "GRID"
        while keyword := (_LONE_KEYWORD.search if section in _LATER_SECTIONS else _KEYWORD.match)(
            text, place
        ):
            name, place = keyword[1].upper(), keyword.end()
            self.seen.add(name)
            if name == "END":
                return
            section = name if name in ("RUNSPEC", "GRID", "EDIT", *_LATER_SECTIONS) else section
            if name in ("INCLUDE", "IMPORT", "GDFILE") and section not in _LATER_SECTIONS:
                raise InvalidValue(
                    f"line {line_at(text, place)} has {name}, which greenop does not follow. Give "
                    "the file that holds the values, with its shape."
                )
            boxed = name == "BOX" or (boxed and name != "ENDBOX")
            self.others |= set() if section in ("GRID", "EDIT") else {name}
            if name == "TITLE":
                place = text.find("\n", text.find("\n", place) + 1) + 1 or len(text)
            elif section != "SUMMARY" and (
                re.fullmatch(f"{_RECORDS}|{_SETTINGS}", name) or _DATA.match(text, place)
            ):
                place = self._take(name, place, boxed)
        if section not in _LATER_SECTIONS and (rest := text[place:].split()[:1]):
            line = line_at(text, text.index(rest[0], place))
            raise InvalidValue(
                f"line {line} holds {quote(rest[0], 30)}, where a keyword should be."
            )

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
            end, self.edited[name] = more, "a second record"  # a table, such as PVTO
        return end.end()

    def count(self, name: str) -> int:
        """How many values a keyword has."""
        parts = (piece for _, piece in pieces(self.text, *self.spans.get(name, (0, 0))))
        return sum(
            len(p.split()) + sum(int(n) - 1 for n in re.findall(r"(\d+)\*", p)) for p in parts
        )

    def values(self, name: str) -> Array:
        """The values of a keyword. A repeat with no value stands for defaults, which are NaN."""
        if name in self.edited:
            raise InvalidValue(
                f"changes {name} with {self.edited[name]}, which greenop does not carry out. "
                "Export the final values as one keyword."
            )
        parts, total = [np.empty(0)], 0
        for offset, piece in pieces(self.text, *self.spans[name]):
            values = plain_numbers(piece.split())
            counts = [1] * (0 if values is None else len(values))
            if values is None:
                words = [word for word in re.finditer(r"(?:(\d+)\*)?(\S*)", piece) if word[0]]
                counts = [int(word[1] or 1) for word in words]
                values = np.array(
                    [number(w[2] or "nan", self.text, offset + w.start()) for w in words]
                )
            total += sum(counts)
            self.options.check_size((total // (8 if name in ("COORD", "ZCORN") else 1),))
            parts.append(np.repeat(values, counts) if counts else values)
        return np.concatenate(parts)

    def has(self, name: str) -> bool:
        """Whether anything gives a keyword values."""
        return name in self.spans or name in self.edited

    def widths(self, shape: Shape) -> list[Array | None] | None:
        """The cells' widths along z, y and x, where they are stated. None if they are no boxes."""
        widths: list[Array | None] = [None] * 3
        try:
            if self.has("ZCORN") or self.has("COORD"):
                found = corner_points.from_corners(*map(self.values, ("COORD", "ZCORN")), shape)
                return found and list(found)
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
        usual = dict.fromkeys(["NTG", *(f"MULT{a}{end}" for a in "XYZ" for end in ("", "-"))], 1.0)
        usual |= dict.fromkeys(["PERMY", "PERMZ"] * (name == "PERMX"), field.ravel())
        found = [key for key in self.edited if key in usual and self.edited[key] != "COPY"]
        for key in usual.keys() & self.spans.keys() - self.edited.keys() - {name}:
            values, expected = self.values(key), np.asarray(usual[key])
            if (
                expected.shape not in ((), values.shape)
                or ((values != expected) & (expected > 0)).any()
            ):
                found.append(key)
        others = f"{_LINKS}|TRAN[XYZ]|DUAL(PORO|PERM)|CARFIN" + "|MINP(OR)?VV?" * self.has("PORO")
        found += [key for key in {*self.seen, *self.edited} if re.fullmatch(others, key)]
        return sorted(set(found) - {name})


def read(text: str, options: Options) -> Contents | None:
    """Each keyword with a value for each cell, with axes (z, y, x). None for other text."""
    opening = re.sub(r"--.*", "", text[:20_000])
    has_grid = re.search(r"^[ \t]*(SPECGRID|DIMENS)\s", opening, re.MULTILINE)
    if not (
        has_grid or (_START.match(opening) and re.search(r"[\d\s*]/\s*(?:--.*)?$", text, re.M))
    ):
        return None
    deck = _Deck(re.sub(r"--.*", "", text), options)
    shape, widths = options.shape, list[Array | None]()
    if sides := deck.spans.get("SPECGRID") or deck.spans.get("DIMENS"):
        shape = tuple(map(int, deck.text[slice(*sides)].split()[:3]))[::-1]
    options.check_size(shape or ())
    if shape and len(shape) == 3:
        widths = deck.widths(shape) or []
    is_distorted = not widths and any(map(deck.has, ("ZCORN", "DX", "DY", "DZ", "DZV")))

    def load(name: str) -> Array:
        stored = arrays[name]
        field = shaped(deck.values(name), stored.shape)
        if name != "ACTNUM" and deck.has("ACTNUM"):
            inactive = shaped(deck.values("ACTNUM"), field.shape) == 0
            field[inactive] = 0
            stored.notes.append(f"ACTNUM makes {inactive.sum():,} cells inactive, so they are 0.")
        if name.startswith("PERM") and (keys := deck.left_out(name, field)):
            stored.warnings.append(
                f"{name} is read without {', '.join(keys)}, which change the flow."
            )
        return masked(field, np.isnan(field))

    arrays = {}
    for name in [*deck.spans, *(deck.edited.keys() - deck.spans.keys())]:
        if re.fullmatch(_SETTINGS, name):
            continue
        start, stop = deck.spans.get(name, (0, 0))
        is_minor = bool(re.fullmatch(_GEOMETRY, name)) or name in deck.others
        is_minor |= (
            stop - start < 2000 and deck.count(name) < 3 and "*" not in deck.text[start:stop]
        )
        stored = Stored.lazy(
            shape or (deck.count(name) or 1,), partial(load, name), gap="a default"
        )
        stored.minor, stored.padded, arrays[name] = is_minor, True, stored
        if sides:
            stored.notes.append("Axes are z, y, x, with the top layer first.")
        if widths:
            axes = [
                Axis(a, None, w, {"z": False}.get(a)) for a, w in zip("zyx", widths, strict=True)
            ]
            stored.on(
                axes, binding=deck.has("ZCORN") or any(isinstance(a.width, tuple) for a in axes)
            )
        stored.warnings += [
            "Its geometry is left out, since greenop cannot make boxes in flat, touching layers of "
            "it. An answer for this field is not one for the deck. Resample it onto such boxes."
        ] * is_distorted
    return Contents("Eclipse GRDECL", arrays)
