"""Find the columns that tell the time and read them, for ``records``. It rests on ``dates``."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchda.core.extras import require
from torchda.files.numerals import NO_VALUE, Numerals, blank, is_number
from torchda.files.table import Column, folded
from torchda.files.time import compact, dates
from torchda.files.time.durations import DAY, Duration, unit_duration
from torchda.results.disk import NETCDF_LOCK

_PARTS = {
    name: part
    for part, names in {
        "year": "year,years,yr,yy,yyyy,jahr,année,annee,año,ano,anno",
        "month": "month,mon,mo,mm,monat,mois,mes",
        "day": "day,dy,dd,tag,jour,día,dia",
        "yearday": "doy,yday,jday,day of year,dayofyear,julian day",
        "hour": "hour,hr,hh,stunde,heure",
        "minute": "minute,min,mn,mi",
        "second": "second,sec,ss",
    }.items()
    for name in names.split(",")
}
_ORDER = ("year", "month", "day", "hour", "minute", "second")
_BY_YEARDAY = ("year", "yearday", *_ORDER[3:])
_TIME = re.compile(
    r"(date ?/?time|time ?stamp|time|date|datum|mess datum|zeit|uhrzeit|fecha|hora|temps)s?"
    r"( (utc|gmt|local|s|sec|min|h|days?|years?))?"
)
_COUNTS = frozenset(
    "t step steps day days week weeks month months hour hours minute minutes seconds".split()
)


class Times(NamedTuple):
    """The time of each row, as numbers or as ``datetime64``."""

    values: np.ndarray
    column: Column
    #: What a bare number counts, in ``values`` or in the user's ``step``.
    units: str = ""
    calendar: str = ""
    #: For dates that were stored as fractions, the seconds that their precision cannot tell apart.
    rounding: float | None = None

    @property
    def dated(self) -> bool:
        return self.values.dtype.kind == "M"

    def take(self, rows: np.ndarray) -> Times:
        """Return the times of some rows, given by their indices or by a mask."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return self._replace(values=self.values[rows], column=self.column.take(rows))


def names_time(name: str) -> bool:
    """Whether a heading is one that a column of times, or of a part of them, would have."""
    name = folded(name)
    return (
        name in _PARTS or name in _COUNTS or bool(_TIME.fullmatch(name)) or compact.is_format(name)
    )


def _parts(names: Sequence[str]) -> list[str | None]:
    """Return the part of a date that each heading names. A second "mm" is the minute."""
    parts: list[str | None] = []
    for name in names:
        part = _PARTS.get(folded(name))
        parts.append("minute" if folded(name) == "mm" and "month" in parts else part)
    return parts


def _mostly(column: Column, test: Any) -> bool:
    """Whether more than half of the first filled cells of a text column pass a test."""
    if column.cells.dtype != object:
        return False
    filled = [cell for cell in column.cells[:50] if cell.lower() not in NO_VALUE]
    return 2 * sum(map(bool, map(test, filled))) > len(filled)


def _dated(column: Column) -> bool:
    spelled = _mostly(column, lambda cell: dates.is_date(cell) and not is_number(cell))
    return spelled or column.cells.dtype.kind == "M"


def _is_compact(column: Column) -> bool:
    """Whether the heading, such as ``YYYYMMDD``, says how the column's digits spell a date."""
    return compact.is_format(column.name) and _mostly(_as_text(column), str.isdecimal)


def guess_time(sample: Sequence[Column]) -> list[int]:
    """Return the positions of the columns that plainly tell the time, or none."""
    parts = _parts([column.name for column in sample])
    named = [i for i, column in enumerate(sample) if _TIME.fullmatch(folded(column.name))]
    clocks = [i for i, column in enumerate(sample) if _mostly(column, dates.is_clock)]
    dated = [i for i, column in enumerate(sample) if _dated(column)]
    dated = dated or [i for i in named if _mostly(sample[i], _is_packed_date)]
    dated = dated or [i for i, column in enumerate(sample) if _is_compact(column)]
    dated = [i for i in dated if i in named] or dated
    if dated:
        timed = _mostly(sample[dated[0]], lambda cell: ":" in cell)
        hours = [
            parts.index(part) for part in ("hour", "minute") if "hour" in parts and part in parts
        ]
        hours = hours or [i for i, c in enumerate(sample) if folded(c.name) in compact.CLOCKS][:1]
        timed = timed or (_is_compact(sample[dated[0]]) and "hh" in folded(sample[dated[0]].name))
        time_of_day = [] if timed else clocks or hours
        return [] if len(dated) > 1 or len(clocks) > 1 else dated + time_of_day
    if "year" in parts:
        by_yearday = "yearday" in parts and "day" not in parts
        found = []
        for part in _BY_YEARDAY if by_yearday else _ORDER:
            if part not in parts:
                break
            found.append(parts.index(part))
        if len(found) > 1 or not named:
            return found + (clocks[:1] if len(found) == 3 - by_yearday else [])
    counts = [i for i, column in enumerate(sample) if folded(column.name) in _COUNTS]
    counts = [i for i in counts if sample[i].name != "T"]  # That is a temperature.
    found = named or counts or clocks or _packed_by_content(sample)
    return found if len(found) == 1 else []


def _packed_by_content(sample: Sequence[Column]) -> list[int]:
    """Find dates such as 20240131 under a heading such as ``obs_date``; of a span, its start."""
    found = [
        i
        for i, column in enumerate(sample)
        if re.search("date|datum|time|fecha", folded(column.name))
        and _mostly(_as_text(column), _is_packed_date)
    ]
    starts = [i for i in found if re.search("start|begin", folded(sample[i].name))]
    return starts if len(found) == 2 and len(starts) == 1 else found


def _is_packed_date(cell: str) -> bool:
    pattern = r"(1[5-9]|2[0-4])\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([0-2]\d([0-5]\d){0,2})?"
    return re.fullmatch(pattern, cell.removesuffix(".0")) is not None


def _as_text(column: Column) -> Column:
    cells = column.cells
    if cells.dtype.kind == "M":
        cells = np.datetime_as_string(cells, "auto")
    elif cells.dtype.kind == "f" and (np.abs(cells) < 1e18).all() and (cells % 1 == 0).all():
        cells = cells.astype(np.int64)
    return (
        column if cells.dtype == object else column._replace(cells=cells.astype(str).astype(object))
    )


def _joined(columns: Sequence[Column]) -> Column:
    cells = [" ".join(row) for row in zip(*(_as_text(c).cells for c in columns), strict=True)]
    name = ", ".join(column.name for column in columns)
    return columns[0]._replace(name=name, cells=np.array(cells, dtype=object))


def _finest_unit(date_format: str) -> str:
    """Return the finest part of a date in a ``strptime`` format, unless it has a time of day."""
    for codes, unit in (("HIMSXcT", ""), ("djxUVW", "day"), ("mbB", "month")):
        if re.search(f"%[{codes}]", date_format):
            return unit
    return "year" if re.search("%[Yy]", date_format) else "month"


@dataclass(frozen=True)
class TimeReader:
    """The user's options for reading times. ``step`` tells whether dates are expected."""

    numerals: Numerals
    step: Duration | float | None
    dayfirst: bool | None
    date_format: str | None
    time_units: str | None
    calendar: str = ""

    def read(self, columns: Sequence[Column]) -> Times:
        """Return the time of each row, from one column or from several that hold its parts."""
        for column in columns:
            if (empty := blank(column)).any():
                raise ValueError(
                    f"{column.at(int(empty.argmax()))}: the row has values but no time. Give it "
                    "one, or leave it out with skip="
                )
        if self.date_format is not None:
            column = _joined(columns)
            units = _finest_unit(self.date_format)
            return Times(dates.formatted_dates(column, self.date_format), column, units)
        return self._single(columns[0]) if len(columns) == 1 else self._several(columns)

    def _single(self, column: Column) -> Times:
        """Read one column of dates, times of day, or numbers with or without units."""
        cells, units = column.cells, self.time_units or column.unit
        if cells.dtype.kind == "M":
            daily = (cells == cells.astype("M8[D]")).all()
            return Times(cells.astype("M8[us]"), column, units or ("day" if daily else ""))
        if self.time_units is None and _is_compact(column):
            values, units = dates.parse_dates(compact.spelled_out(_as_text(column)), True)
            return Times(values, column, units)
        if cells.dtype.kind == "m" or _mostly(column, dates.is_clock):
            return Times(self._elapsed(column), column, "s")
        spelled = cells.dtype == object and not _mostly(column, is_number)
        values = cells if spelled else self._numbers(column)
        digits = column._replace(cells=values)
        if spelled or (unit_duration(units) is None and self._packed(digits)):
            values, units = dates.parse_dates(_as_text(digits), self.dayfirst)
            return Times(values, column, units)
        if counted := re.fullmatch("(?i)(.* since )(.*)", units):
            return self._since_epoch(values, column, counted[1].lower() + counted[2])
        last_word = folded(column.name).rpartition(" ")[2]
        if (
            not units
            and last_word not in ("t", "m", "a", "y", "q", "w")
            and unit_duration(last_word)
        ):
            units = last_word
        return Times(values, column, units, self.calendar)

    def _numbers(self, column: Column) -> np.ndarray:
        try:
            return self.numerals.read(column)
        except ValueError as error:
            place, found, _ = str(error).partition(" is not a number. ")
            advice = " is not a time. Correct it, or leave out its row with skip="
            raise ValueError(place + advice if found else str(error)) from None

    def _packed(self, column: Column) -> bool:
        """Whether the numbers are dates such as 20240131, or months such as 202401."""
        rows = np.linspace(0, len(column.cells) - 1, min(50, len(column.cells))).astype(int)
        cells = _as_text(column._replace(cells=column.cells[rows])).cells
        if sum(map(_is_packed_date, cells)) >= 0.75 * len(cells):
            # Seconds since 1970 have ten digits too, so a number as the step keeps them numbers.
            return len(cells[0]) != 10 or not isinstance(self.step, float)
        months = all(len(cell) == 6 and _is_packed_date(cell + "01") for cell in cells)
        return months and (isinstance(self.step, Duration) or len(cells) > 2)

    def _since_epoch(self, values: np.ndarray, column: Column, units: str) -> Times:
        """Read numbers in units such as "days since 1800-01-01", where they fit real dates."""
        coder = require("xarray", "files").coding.times
        if self.calendar in ("", "standard", "gregorian", "proleptic_gregorian"):
            # The filters are global: two threads in here could leave all warnings ignored.
            with NETCDF_LOCK, warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Dates that do not fit stay numbers.
                try:
                    found = coder.decode_cf_datetime(
                        values.astype(float), units, self.calendar or None
                    )
                except (ValueError, OverflowError):
                    found = values
            if found.dtype.kind == "M":
                rounded = (found + np.timedelta64(500, "ns")).astype("M8[us]")
                times = Times(rounded, column._replace(cells=rounded), units)
                if (values % 1).any() and (unit := unit_duration(units)):
                    spacing = float(np.spacing(np.abs(values).max()))
                    return times._replace(rounding=2 * spacing * unit.length())
                return times
        return Times(values, column, units, self.calendar)

    def _elapsed(self, column: Column) -> np.ndarray:
        """Return durations or times of day as seconds."""
        if column.cells.dtype.kind == "m":
            return np.asarray(column.cells / np.timedelta64(1, "s"))
        seconds = np.empty(len(column.cells))
        for row, cell in enumerate(column.cells):
            if not dates.is_clock(cell):
                raise column.error(
                    row, "is not a time. Correct it, or leave out its row with skip="
                )
            text = cell.lower().replace(",", ".")
            hour, minute, *second = map(float, text.rstrip("apmz ").split(":"))
            hour = hour % 12 + 12 * text.endswith("pm") if text.endswith("m") else hour
            seconds[row] = 3600 * hour + 60 * minute + sum(second)
        falls = np.diff(seconds, prepend=0) < 0
        if falls.sum() == 1 and np.diff(seconds).min() < -DAY / 2:
            raise column.error(falls, "seems to lie on the next day: name a date too in time=")
        return seconds

    def _several(self, columns: Sequence[Column]) -> Times:
        """Read a date or its parts, and then a time of day or its parts."""
        clocks = [c for c in columns if c.cells.dtype.kind == "m" or _mostly(c, dates.is_clock)]
        rest = [c for c in columns if not any(c is clock for clock in clocks)]
        whole = _joined(columns)
        if not rest or len(clocks) > 1:
            raise whole.error(0, "is not one time: time= takes a date and a time of day, or parts")
        if _dated(rest[0]) or _is_compact(rest[0]) or self._packed(rest[0]):
            return self._date_and_time(rest[0], [*clocks, *rest[1:]], whole)
        parts = _parts([column.name for column in rest])
        if None in parts or len(set(parts)) < len(parts):
            by_yearday = parts[1:2] == ["yearday"]
            parts = [*(_BY_YEARDAY if by_yearday else _ORDER)[: len(rest)]]
        if "year" not in parts or len(parts) < len(rest):
            raise whole.error(0, "is not one time: time= takes the year, month, day and so on")
        values = {str(part): self._part(c, part) for part, c in zip(parts, rest, strict=True)}
        found = dates.assembled(whole, values, values["year"] < 100)
        if clocks:
            return Times(found + dates.microseconds(self._of_day(clocks[0])), whole)
        finest = max((part.replace("yearday", "day") for part in values), key=_ORDER.index)
        return Times(found, whole, finest)

    def _part(self, column: Column, part: str | None) -> np.ndarray:
        if part == "month" and _mostly(column, dates.month_number):
            numbers = {cell: dates.month_number(cell) or 0 for cell in set(column.cells)}
            return np.array([numbers[cell] for cell in column.cells])
        return self._numbers(column).astype(float)

    def _of_day(self, column: Column) -> np.ndarray:
        """Return seconds since midnight."""
        if column.cells.dtype.kind == "m":
            return self._elapsed(column)
        dated = column._replace(cells="1970-01-01 " + column.cells)
        return np.asarray(dates.parse_dates(dated, None)[0].astype(np.int64) / 1e6)

    def _date_and_time(self, date: Column, rest: Sequence[Column], whole: Column) -> Times:
        """Read a date, and a time of day in the columns ``rest``. Errors quote ``whole``."""
        if rest[0].cells.dtype == object and not _mostly(rest[0], is_number):
            if _is_compact(date):
                joined = _joined([compact.spelled_out(_as_text(date)), *rest])
                return Times(dates.parse_dates(joined, True)[0], whole)
            return Times(dates.parse_dates(_joined([date, *rest]), self.dayfirst)[0], whole)
        days = self._single(date).values
        if rest[0].cells.dtype.kind == "m":
            return Times(days + dates.microseconds(self._elapsed(rest[0])), whole)
        parts = [self._numbers(column).astype(float) for column in rest]
        name = folded(rest[0].name)
        if len(parts) == 1 and (parts[0].max() > 24 or name in compact.CLOCKS):  # 0930, or 093000
            packed = parts[0] if parts[0].max() > 2400 or name == "hhmmss" else 100 * parts[0]
            parts = [packed // 10000, packed // 100 % 100, packed % 100]
        of_day = {"year": np.full(len(days), 1970), **dict(zip(_ORDER[3:], parts, strict=False))}
        since = dates.assembled(whole, of_day, np.zeros(len(days), bool)) - np.datetime64(0, "us")
        return Times(days + since, whole)
