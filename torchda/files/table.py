"""``Table`` and ``Column``: what every format is turned into, with errors that locate a cell."""

from __future__ import annotations

import difflib
import itertools
import numbers
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

#: A column's name, or its position from 0.
Key = str | int
#: The cells of some columns, and a function that says where a row is.
Cells = tuple[list[np.ndarray], Callable[[int], str]]
#: How many rows are looked at to tell what a table or a column holds.
SAMPLE = 400

_BRACKETED = re.compile(r"(.*?\S)\s*[(\[（]\s*([^()\[\]（）]+?)\s*[)\]）]")
_FUNCTION = re.compile(r"log(2|10|1p|it)?|ln|exp|sqrt|abs|sinh?|cosh?|tanh?")
_TIME_WORD = re.compile(r"(?i)time|date|datum|zeit|fecha|hora|temps|stamp|^(year|month|day|hour)$")
_UNIT_WORD = re.compile(
    r"[GMkhdcmuµμnp]?(m|g|s|l|L|M|Pa|W|Wh|V|A|J|N|S|Hz|bar|mol|eq)|[CFKhd℃℉]|º[CF]|o[CF]|"
    r"(?i:deg\w*|celsius|kelvin|fahrenheit|percent|pct|pp[mbt]v?|psu|psi|ntu|fnu|cfs|cms|cumecs|"
    r"ft|feet|in|inch(es)?|mi|miles?|mph|kph|kn|kts?|knots|ha|lbs?|tons?|tonnes?|rad|db|atm|mb|"
    r"hpa|kpa|mmhg|iu|rpm|bpm|counts?|cells|thousands|millions|(milli|centi|kilo)?met(er|re)s?|"
    r"secs?|seconds?|mins?|minutes?|hrs?|hours?|days?|weeks?|months?|yrs?|years?|utc|gmt)"
)


def folded(text: str) -> str:
    """Return what is left of a name when letter case, spacing and accent storage are ignored."""
    text = unicodedata.normalize("NFKC", text).casefold().lstrip("#%").strip("'")
    return " ".join(text.replace("_", " ").split())


def name_and_unit(heading: str) -> tuple[str, str]:
    """Split ``"flow (m3/s)"`` and ``"flow(m3/s)"``, but not ``"log(flow)"`` or ``"Cu(II)"``."""
    name, unit = split_brackets(heading)
    if not unit or heading[len(name)].isspace() or _TIME_WORD.search(name):
        return name, unit
    is_unit = all(map(_UNIT_WORD.fullmatch, re.findall(r"[^\W\d_²³¹]+", unit))) or "°" in unit
    return (name, unit) if is_unit and not _FUNCTION.fullmatch(name) else (heading, "")


def split_brackets(heading: str) -> tuple[str, str]:
    """Return what precedes final brackets, and what they hold, unless that is an index."""
    match = _BRACKETED.fullmatch(heading) if len(heading) < 200 else None
    if match is None or re.fullmatch(r"[\d, ]+", match[2]) or heading.endswith(match[1] + "(t)"):
        return heading, ""
    return match[1], match[2]


def suggestion(word: str, choices: Sequence[str]) -> str:
    """Return a sentence that names the nearest choice, if one is near."""
    by_spelling = {folded(choice): choice for choice in choices}
    close = difflib.get_close_matches(folded(word), by_spelling, 1)
    return f" Did you mean {by_spelling[close[0]]!r}?" if close else ""


def abridged(names: Sequence[str], most: int) -> str:
    """Return the first names with commas between, and dots if there are more."""
    return ", ".join(names[:most]) + (", ..." if names[most:] else "")


def shown(value: Any) -> str:
    """Return a cell as a message quotes it."""
    if not isinstance(value, str):
        return str(value)
    return repr(str(value) if len(value) <= 60 else value[:57] + "...")


class Column(NamedTuple):
    """The cells of one column: text as objects, or numbers, dates or durations."""

    name: str
    unit: str
    cells: np.ndarray
    source: str
    #: Says where a row is, such as "row 12".
    place: Callable[[int], str]

    @property
    def title(self) -> str:
        """The column and its file, as a message names them."""
        return f"column {self.name!r} of {self.source}"

    def at(self, row: int) -> str:
        """Return the file, the row and the column, as a message starts."""
        return f"{self.source}, {self.place(row)}, column {self.name!r}"

    def take(self, rows: np.ndarray) -> Column:
        """Return the cells at these indices, which keep their places in messages."""
        place = self.place
        return self._replace(cells=self.cells[rows], place=lambda i: place(int(rows[i])))

    def error(self, where: Any, problem: str) -> ValueError:
        """Return an error about a row, or about the first one of a mask."""
        row = int(np.argmax(where) if np.ndim(where) else where)
        return ValueError(f"{self.at(row)}: {shown(self.cells[row])} {problem}")


@dataclass
class Table:
    """Headings, and a way to get the columns under them.

    Attributes:
        fetch: Given positions of columns and a limit on the rows, or ``None``, returns ``Cells``.
        source: The file's name in messages.
        separator: Of a text file.
        remark: What may explain why a name is not found.
        empty_rows: Those between rows of data that ``fetch`` passed over.
        zoned: The positions of the columns of dates that had a zone, and are now in UTC.
        numbered: By a number that labels a column, and so is no position, that column's heading.
    """

    source: str
    headings: list[str]
    fetch: Callable[[Sequence[int], int | None], Cells]
    units: list[str] = field(default_factory=list)
    separator: str = ""
    remark: str = ""
    empty_rows: list[int] = field(default_factory=list)
    zoned: Sequence[int] = ()
    numbered: dict[Any, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        split = [name_and_unit(heading) for heading in self.headings]
        names = [name for name, _ in split]
        # Where brackets are all that tells two headings apart, they hold no unit.
        if len(set(names)) < len(set(self.headings)):
            names = self.headings
        self.names = [name or str(position) for position, name in enumerate(names)]
        given = self.units or [""] * len(names)
        self.units = [unit or own for unit, (_, own) in zip(given, split, strict=True)]

    def columns(self, positions: Sequence[int], rows: int | None = None) -> list[Column]:
        """Return the columns at these positions, whole or their first ``rows`` cells."""
        cells, place = self.fetch(positions, rows)
        return [
            Column(self.names[i], self.units[i], column, self.source, place)
            for i, column in zip(positions, cells, strict=True)
        ]

    def find(self, key: Key, argument: str) -> int:
        """Return the position of a column: by its exact name if possible, else by a like one."""
        if isinstance(key, numbers.Real) and not isinstance(key, bool):
            key = self.numbered.get(key, key)
        if isinstance(key, numbers.Integral) and not isinstance(key, bool):
            if not -len(self.names) <= key < len(self.names):
                raise ValueError(
                    f"{argument} has the position {key}, but {self.source} has "
                    f"{len(self.names)} columns, counted from 0"
                )
            return int(key) % len(self.names)
        if not isinstance(key, str):
            raise TypeError(f"{argument} must hold names or positions of columns, not {key!r}")
        stems = [split_brackets(heading)[0] for heading in self.headings]
        forms: list[Callable[[str], str]] = [str, lambda text: text.strip().lstrip("#"), folded]
        for kinds in ((self.headings, self.names), (stems,)):
            for form, spellings in itertools.product(forms, kinds):
                wanted = form(key)
                found = [i for i, spelling in enumerate(spellings) if form(spelling) == wanted]
                if len(found) > 1:
                    raise ValueError(
                        f"{argument} names {key!r}, which fits the columns at the positions "
                        f"{found} of {self.source}: give a position instead"
                    )
                if found:
                    return found[0]
        listed = abridged([shown(name) for name in self.names], 30)
        raise ValueError(
            f"{argument} names {key!r}, but {self.source} has {listed}."
            f"{suggestion(key, self.names)}{self.remark}"
        )


def as_keys(keys: Any) -> list[Any]:
    """Return one key, or several, as a list."""
    if keys is None or keys is False:
        return []
    return list(keys) if np.iterable(keys) and not isinstance(keys, str) else [keys]
