"""Read the columns that tell the time, for ``records``. It rests on ``dates``."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchda.core.durations import DAY, Duration, unit_duration
from torchda.core.extras import require
from torchda.files.numerals import Numerals, blank, is_number
from torchda.files.table import Column, folded
from torchda.files.time import compact, dates
from torchda.files.time.detection import (
    BY_YEARDAY,
    ORDER,
    as_text,
    holds_dates,
    is_compact,
    is_packed_date,
    mostly,
    parts_of,
)
from torchda.results.disk import NETCDF_LOCK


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


def _joined(columns: Sequence[Column]) -> Column:
    cells = [" ".join(row) for row in zip(*(as_text(c).cells for c in columns), strict=True)]
    name = ", ".join(column.name for column in columns)
    return columns[0]._replace(name=name, cells=np.array(cells, dtype=object))


def _unit_in(name: str) -> str:
    """Return the unit that ends a heading such as ``time_s``. Some letters are rather symbols."""
    word = folded(name).rpartition(" ")[2]
    return word if word not in ("t", "m", "a", "y", "q", "w") and unit_duration(word) else ""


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
        if self.time_units is None and is_compact(column):
            values, units = dates.parse_dates(compact.spelled_out(as_text(column)), dayfirst=True)
            return Times(values, column, units)
        if cells.dtype.kind == "m" or mostly(column, dates.is_clock):
            return Times(self._elapsed(column), column, "s")
        spelled = cells.dtype == object and not mostly(column, is_number)
        values = cells if spelled else self._numbers(column)
        digits = column._replace(cells=values)
        if spelled or (unit_duration(units) is None and self._packed(digits)):
            values, units = dates.parse_dates(as_text(digits), self.dayfirst)
            return Times(values, column, units)
        if counted := re.fullmatch("(?i)(.* since )(.*)", units):
            return self._since_epoch(values, column, counted[1].lower() + counted[2])
        return Times(values, column, units or _unit_in(column.name), self.calendar)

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
        cells = as_text(column._replace(cells=column.cells[rows])).cells
        if sum(map(is_packed_date, cells)) >= 0.75 * len(cells):
            # Seconds since 1970 have ten digits too, so a number as the step keeps them numbers.
            return len(cells[0]) != 10 or not isinstance(self.step, float)
        months = all(len(cell) == 6 and is_packed_date(cell + "01") for cell in cells)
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
        clocks = [c for c in columns if c.cells.dtype.kind == "m" or mostly(c, dates.is_clock)]
        rest = [c for c in columns if not any(c is clock for clock in clocks)]
        whole = _joined(columns)
        if not rest or len(clocks) > 1:
            raise whole.error(0, "is not one time: time= takes a date and a time of day, or parts")
        if holds_dates(rest[0]) or is_compact(rest[0]) or self._packed(rest[0]):
            return self._date_and_time(rest[0], [*clocks, *rest[1:]], whole)
        parts = parts_of([column.name for column in rest])
        if None in parts or len(set(parts)) < len(parts):
            by_yearday = parts[1:2] == ["yearday"]
            parts = [*(BY_YEARDAY if by_yearday else ORDER)[: len(rest)]]
        if "year" not in parts or len(parts) < len(rest):
            raise whole.error(0, "is not one time: time= takes the year, month, day and so on")
        values = {str(part): self._part(c, part) for part, c in zip(parts, rest, strict=True)}
        found = dates.assembled(whole, values, values["year"] < 100)
        if clocks:
            return Times(found + dates.microseconds(self._of_day(clocks[0])), whole)
        finest = max((part.replace("yearday", "day") for part in values), key=ORDER.index)
        return Times(found, whole, finest)

    def _part(self, column: Column, part: str | None) -> np.ndarray:
        if part == "month" and mostly(column, dates.month_number):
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
        if rest[0].cells.dtype == object and not mostly(rest[0], is_number):
            if is_compact(date):
                joined = _joined([compact.spelled_out(as_text(date)), *rest])
                return Times(dates.parse_dates(joined, dayfirst=True)[0], whole)
            return Times(dates.parse_dates(_joined([date, *rest]), self.dayfirst)[0], whole)
        days = self._single(date).values
        if rest[0].cells.dtype.kind == "m":
            return Times(days + dates.microseconds(self._elapsed(rest[0])), whole)
        parts = [self._numbers(column).astype(float) for column in rest]
        name = folded(rest[0].name)
        if len(parts) == 1 and (parts[0].max() > 24 or name in compact.CLOCKS):  # 0930, or 093000
            packed = parts[0] if parts[0].max() > 2400 or name == "hhmmss" else 100 * parts[0]
            parts = [packed // 10000, packed // 100 % 100, packed % 100]
        of_day = {"year": np.full(len(days), 1970), **dict(zip(ORDER[3:], parts, strict=False))}
        since = dates.assembled(whole, of_day, np.zeros(len(days), bool)) - np.datetime64(0, "us")
        return Times(days + since, whole)
