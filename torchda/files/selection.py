"""Open a source as a ``Table``, and find which columns hold what, for ``records``."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchda.core.warning import warn
from torchda.files.frames import frame_table
from torchda.files.numerals import blank, endings, is_number, unmarked
from torchda.files.opening import opened
from torchda.files.options import Format
from torchda.files.table import SAMPLE, Column, Key, Table, as_keys
from torchda.files.text.reader import read_text
from torchda.files.time.detection import guess_time
from torchda.files.variables import DatasetVariables


@dataclass(frozen=True)
class Request:
    """The columns that the user named. ``errors`` has the names among the entries of ``std``."""

    columns: Key | Sequence[Key] | None
    time: Key | Sequence[Key] | bool | None
    batch: Key | None
    errors: Sequence[str] = ()
    position: Sequence[Key] = ()


@dataclass
class Selection:
    """The positions in ``table`` of the columns of each kind.

    Attributes:
        sample: The first rows of every column, unless the source is a dataset.
        dataset: Its variables, if it is one. Its members lie along a dimension, and in no column.
    """

    table: Table
    values: list[int]
    errors: list[int]
    coordinates: list[int]
    time: list[int]
    batch: list[int]
    sample: list[Column]
    dataset: DatasetVariables | None = None


def read_columns(path: Any, request: Request, form: Format) -> tuple[Selection, dict[int, Column]]:
    """Return where the requested columns are, and their cells by position."""
    keys = as_keys(request.columns)
    if request.columns is not None and not keys:
        raise ValueError("columns is empty: name at least one, or pass None for all")
    with contextlib.ExitStack() as stack:
        data, source = opened(path, stack)
        found = _select(data, source, request, form)
        needed = [*found.values, *found.errors, *found.coordinates, *found.time, *found.batch]
        positions = list(dict.fromkeys(needed))
        columns = dict(zip(positions, found.table.columns(positions), strict=True))
    if request.columns is None and found.dataset is None:
        found.values = _numeric_columns(found.table, found.values, columns, form.mark_list)
    if not found.values:
        raise ValueError(f"{found.table.source} has no column of numbers beside the time")
    if len(set(found.values)) < len(found.values):
        raise ValueError(f"columns names one column twice: {keys}")
    return found, columns


def _select(data: Any, source: str, request: Request, form: Format) -> Selection:
    time = as_keys(request.time)
    if isinstance(data, str | bytes):
        keys = (*as_keys(request.columns), *time, request.batch, *request.errors, *request.position)
        names = [key for key in keys if isinstance(key, str)]
        return _in_table(read_text(data, source, names, form), [], request)
    if form.has_text_options:
        raise ValueError("separator, header, skip and encoding apply to text files only")
    if hasattr(data, "coords"):
        constant = [*request.position, *request.errors] if request.position else []
        return _in_dataset(DatasetVariables(data, source, time, request.batch, constant), request)
    table, index = frame_table(data, time)
    return _in_table(table, index, request)


def _find(table: Table, keys: Any, argument: str) -> list[int]:
    return [table.find(key, argument) for key in as_keys(keys)]


def _in_dataset(dataset: DatasetVariables, request: Request) -> Selection:
    table = dataset.table()
    values = _find(table, request.columns, "columns")
    errors = _find(table, request.errors, "std")
    coordinates = _find(table, request.position, "position")
    values = values or [i for i in dataset.data if i not in (*errors, *coordinates)]
    if coordinates:
        dataset.as_points(values, errors, coordinates)
    time = [] if request.time is False else dataset.time
    return Selection(table, values, errors, coordinates, time, batch=[], sample=[], dataset=dataset)


def _in_table(table: Table, index: list[int], request: Request) -> Selection:
    """Select from a text or a DataFrame, whose index has the positions ``index``."""
    values = _find(table, request.columns, "columns")
    errors = _find(table, request.errors, "std")
    coordinates = _find(table, request.position, "position")
    batch = _find(table, request.batch, "batch")
    width = len(table.names)
    sample = table.columns(range(width), max(8, min(SAMPLE, 10**4 // width)))
    others = [*batch, *errors, *coordinates]
    if request.time is None:
        time = _find_time(table, sample, index, [*values, *others], located=bool(coordinates))
    else:
        time = _find(table, request.time, "time")
    values = values or [i for i in range(width) if i not in (*time, *others, *index)]
    return Selection(table, values, errors, coordinates, time, batch, sample)


def _find_time(
    table: Table, sample: list[Column], index: list[int], taken: list[int], located: bool
) -> list[int]:
    """Return the columns that tell the time, or none for a lone series."""
    free = [i for i in range(len(sample)) if i not in taken]
    levels = [i for i in index if i in free]
    if len(levels) == 1 and sample[levels[0]].cells.dtype.kind in "mM":
        return levels
    found = [free[i] for i in guess_time([sample[i] for i in free])]
    # Unnamed whole numbers may be mere row numbers: they serve only if nothing else could.
    numbered = [
        i for i in levels if table.names[i] == "index" and sample[i].cells.dtype.kind in "iu"
    ]
    lone = len(sample) - len(index) == 1 or free == levels
    if located and lone and not found and levels == numbered:
        return []
    if found or (lone and len(levels) < 2) or (len(levels) == 1 and not numbered):
        return found or levels
    untimed = "if all rows belong to step 0" if located else "to make each row a step"
    raise ValueError(
        f"it is not clear which of the columns {table.names[:30]} of {table.source} tells the "
        f"time. Name it in time=, or pass time=False {untimed}"
    )


def _numeric_columns(
    table: Table, positions: list[int], found: Mapping[int, Column], marks: list[str]
) -> list[int]:
    """Return the columns that hold any number, and warn of those that hold only text."""
    kept, left = [], []
    for position in positions:
        column, unnamed = found[position], not table.headings[position]
        cells, allowed = column.cells, endings(column, marks)
        if unnamed and any(table.headings) and (blank(column).all() or _are_row_numbers(cells)):
            continue
        textual = cells.dtype == object and not any(is_number(unmarked(c, allowed)) for c in cells)
        if cells.dtype.kind in "mM" or (textual and not blank(column).all()):
            left.append(column.name)
        else:
            kept.append(position)
    if left and kept:
        advice = "Name the ones to read in columns="
        warn(f"{table.source}: {left} hold no numbers and were left out. {advice}")
    return kept


def _are_row_numbers(cells: np.ndarray) -> bool:
    """Whether the cells are the row numbers that pandas and R write."""
    return all(str(cell).isdecimal() for cell in cells) and len(set(cells)) == len(cells)
