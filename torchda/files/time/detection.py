"""Tell from headings and first cells which columns hold the time, and in which form."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchda.files.numerals import NO_VALUE, is_number
from torchda.files.table import Column, folded
from torchda.files.time import compact, dates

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
#: The parts of a time, from the longest.
ORDER = ("year", "month", "day", "hour", "minute", "second")
BY_YEARDAY = ("year", "yearday", *ORDER[3:])
_TIME = re.compile(
    r"(date ?/?time|time ?stamp|time|date|datum|mess datum|zeit|uhrzeit|fecha|hora|temps)s?"
    r"( (utc|gmt|local|s|sec|min|h|days?|years?))?"
)
_COUNTS = frozenset(
    "t step steps day days week weeks month months hour hours minute minutes seconds".split()
)


def names_time(name: str) -> bool:
    """Whether a heading is one that a column of times, or of a part of them, would have."""
    name = folded(name)
    return (
        name in _PARTS or name in _COUNTS or bool(_TIME.fullmatch(name)) or compact.is_format(name)
    )


def parts_of(names: Sequence[str]) -> list[str | None]:
    """Return the part of a date that each heading names. A second "mm" is the minute."""
    parts: list[str | None] = []
    for name in names:
        part = _PARTS.get(folded(name))
        parts.append("minute" if folded(name) == "mm" and "month" in parts else part)
    return parts


def mostly(column: Column, test: Any) -> bool:
    """Whether more than half of the first filled cells of a text column pass a test."""
    if column.cells.dtype != object:
        return False
    filled = [cell for cell in column.cells[:50] if cell.lower() not in NO_VALUE]
    return 2 * sum(map(bool, map(test, filled))) > len(filled)


def holds_dates(column: Column) -> bool:
    """Whether a column holds dates that could not be taken for numbers."""
    spelled = mostly(column, lambda cell: dates.is_date(cell) and not is_number(cell))
    return spelled or column.cells.dtype.kind == "M"


def is_compact(column: Column) -> bool:
    """Whether the heading, such as ``YYYYMMDD``, says how the column's digits spell a date."""
    return compact.is_format(column.name) and mostly(as_text(column), str.isdecimal)


def guess_time(sample: Sequence[Column]) -> list[int]:
    """Return the positions of the columns that plainly tell the time, or none."""
    parts = parts_of([column.name for column in sample])
    named = [i for i, column in enumerate(sample) if _TIME.fullmatch(folded(column.name))]
    clocks = [i for i, column in enumerate(sample) if mostly(column, dates.is_clock)]
    if dated := _date_columns(sample, named):
        if len(dated) > 1 or len(clocks) > 1:
            return []
        if _has_time_of_day(sample[dated[0]]):
            return dated
        return dated + (clocks or _hour_columns(sample, parts))
    if "year" in parts:
        by_yearday = "yearday" in parts and "day" not in parts
        order = BY_YEARDAY if by_yearday else ORDER
        found = [parts.index(part) for part in itertools.takewhile(parts.__contains__, order)]
        ends_with_day = len(found) == order.index("hour")
        if len(found) > 1 or not named:
            return found + (clocks[:1] if ends_with_day else [])
    counts = [i for i, column in enumerate(sample) if folded(column.name) in _COUNTS]
    counts = [i for i in counts if sample[i].name != "T"]  # That is a temperature.
    found = named or counts or clocks or _packed_by_content(sample)
    return found if len(found) == 1 else []


def _date_columns(sample: Sequence[Column], named: Sequence[int]) -> list[int]:
    """Return the columns of whole dates: those ``named`` like a time, if any is."""
    dated = [i for i, column in enumerate(sample) if holds_dates(column)]
    dated = dated or [i for i in named if mostly(sample[i], is_packed_date)]
    dated = dated or [i for i, column in enumerate(sample) if is_compact(column)]
    return [i for i in dated if i in named] or dated


def _has_time_of_day(date: Column) -> bool:
    spelled = mostly(date, lambda cell: ":" in cell)
    return spelled or (is_compact(date) and "hh" in folded(date.name))


def _hour_columns(sample: Sequence[Column], parts: Sequence[str | None]) -> list[int]:
    """Return the columns of the hour and the minute, or else the one that is headed ``HHMM``."""
    if "hour" in parts:
        return [parts.index(part) for part in ("hour", "minute") if part in parts]
    return [i for i, column in enumerate(sample) if folded(column.name) in compact.CLOCKS][:1]


def _packed_by_content(sample: Sequence[Column]) -> list[int]:
    """Find dates such as 20240131 under a heading such as ``obs_date``; of a span, its start."""
    found = [
        i
        for i, column in enumerate(sample)
        if re.search("date|datum|time|fecha", folded(column.name))
        and mostly(as_text(column), is_packed_date)
    ]
    starts = [i for i in found if re.search("start|begin", folded(sample[i].name))]
    return starts if len(found) == 2 and len(starts) == 1 else found


def is_packed_date(cell: str) -> bool:
    """Whether a cell is like 20240131, with or without the digits of a time of day."""
    pattern = r"(1[5-9]|2[0-4])\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([0-2]\d([0-5]\d){0,2})?"
    return re.fullmatch(pattern, cell.removesuffix(".0")) is not None


def as_text(column: Column) -> Column:
    """Return a column of numbers or dates as a file would spell it."""
    cells = column.cells
    if cells.dtype == object:
        return column
    if cells.dtype.kind == "M":
        cells = np.datetime_as_string(cells, "auto")
    elif cells.dtype.kind == "f" and (np.abs(cells) < 1e18).all() and (cells % 1 == 0).all():
        cells = cells.astype(np.int64)
    return column._replace(cells=cells.astype(str).astype(object))
