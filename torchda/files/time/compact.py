"""Dates of bare digits whose heading, such as ``YYYYMMDD`` or ``ddmmyy``, gives their format."""

from __future__ import annotations

import re

import numpy as np

from torchda.files.table import Column, folded

#: Headings of a time of day in bare digits.
CLOCKS = ("hhmm", "hhmmss")

_FORMAT = re.compile(
    r"(?P<date>(?:yy)?yymmdd|(?:ddmm|mmdd)(?:yy)?yy)(?P<clock>hh(?:(?:mm|mi|mn)(?:ss)?)?)?"
    r"|yyyymm|yyyyddd"
)


def is_format(heading: str) -> bool:
    """Whether a heading is the format of a date."""
    return _FORMAT.fullmatch(folded(heading)) is not None


def spelled_out(column: Column) -> Column:
    """Return a text column with its dates as ``31.01.2024 0930``, ``2024-01`` or ``2024-031``."""
    form = folded(column.name)
    date = form.partition("hh")[0]
    day, month, year = (slice(date.find(part), date.rfind(part) + 1) for part in "dmy")
    # A spreadsheet drops the zeros before a number, which a year of four digits has none of.
    fewest = len(form) - (0 if form.startswith("yyyy") else 3 if form.startswith("yy") else 1)
    cells = []
    for row, cell in enumerate(column.cells):
        if not cell.isdecimal() or not fewest <= len(cell) <= len(form):
            raise column.error(
                row, "does not fit its heading. Correct it, pass date_format=, or see skip="
            )
        cell = cell.zfill(len(form))
        if form in ("yyyymm", "yyyyddd"):
            cells.append(f"{cell[:4]}-{cell[4:]}")
        else:
            cells.append(f"{cell[day]}.{cell[month]}.{cell[year]} {cell[len(date) :]}".strip())
    return column._replace(cells=np.array(cells, object))
