"""The chosen columns of any source as numbers, with the time and the member of each row.

Each format becomes a ``Table`` first. ``reading`` and ``inputs`` put the rows on model steps.
"""

from __future__ import annotations

import contextlib
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchda.core.clock import Clock
from torchda.core.warning import warn
from torchda.files.members import members_of
from torchda.files.numerals import Numerals, blank, endings, is_number, unmarked, warn_of_fills
from torchda.files.opening import opened
from torchda.files.sources import DatasetVariables, frame_table
from torchda.files.table import SAMPLE, Column, Key, Table, as_keys
from torchda.files.text.reader import read_text
from torchda.files.time import model_steps, zones
from torchda.files.time.durations import Duration, unit_duration
from torchda.files.time.times import TimeReader, Times, guess_time


@dataclass(frozen=True)
class Format:
    """The user's options on how a source is written. ``read_observations`` describes them."""

    missing: Any = None
    dayfirst: bool | None = None
    date_format: str | None = None
    time_units: str | None = None
    decimal: str | None = None
    separator: str | None = None
    header: int | bool | None = None
    skip: int | Sequence[int] = ()
    encoding: str | None = None
    marks: str | Sequence[str] = ()
    zone: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', but it is {self.decimal!r}")
        if self.time_units is not None and unit_duration(str(self.time_units)) is None:
            raise ValueError(
                f"time_units must be like 's' or 'days since 1899-12-30', not {self.time_units!r}"
            )
        if not all(
            isinstance(m, str) and re.fullmatch(r"[^-−\d]+", m) for m in as_keys(self.marks)
        ):
            raise ValueError(
                f"marks must hold text with no digit or minus, as ['E'], not {self.marks!r}"
            )
        check_switches(dayfirst=self.dayfirst)

    @property
    def has_text_options(self) -> bool:
        given = (self.separator, self.header, self.encoding)
        return given != (None, None, None) or bool(as_keys(self.skip))


def check_switches(**switches: Any) -> None:
    """Raise unless each is ``True``, ``False`` or ``None``."""
    for name, value in switches.items():
        if value not in (None, True, False):
            raise TypeError(f"{name} must be True or False, but it is {value!r}")


@dataclass(frozen=True)
class Records:
    """The rows of a source, in its order.

    Attributes:
        chosen: The position in ``table`` of each column of values.
        columns: By position: those of values, of errors, of the time and of the batch.
        blocks: By position, the numbers of values and errors, ``(1, rows, width)``. Members along
            a dimension of a dataset are the first axis.
        names: By position, a name for each entry of a column of values.
        times: ``None`` if no column tells the time.
        member: The member of each row of a long table, else 0.
        members: The labels of the members, if there is a batch.
        coordinates: The positions of the columns that say where each value was measured. If there
            are any, all blocks have one width: the number of points in a row.
    """

    table: Table
    chosen: list[int]
    columns: dict[int, Column]
    blocks: dict[int, np.ndarray]
    names: dict[int, list[str]]
    times: Times | None
    member: np.ndarray
    members: list[Any] | None
    coordinates: Sequence[int] = ()

    def values(self) -> np.ndarray:
        """Return the chosen columns side by side, ``(1 or members, rows, p)``."""
        return np.concatenate([self.blocks[i] for i in self.chosen], -1)

    def headings(self) -> tuple[list[str], list[str]]:
        """Return the name and the units of each column of ``values``."""
        names = [name for i in self.chosen for name in self.names[i]]
        return names, [self.table.units[i] for i in self.chosen for _ in self.names[i]]

    def counted(self, step: Any, start: Any) -> tuple[Times, np.ndarray, Clock | None]:
        """Make each row of a series its next step. With no ``step``, the model keeps the time."""
        if self.table.empty_rows:
            warn(
                f"{self.table.source}, row {self.table.empty_rows[0]}: an empty row was passed "
                "over, though each row is a step. Write NA in it to keep its step, or name it in "
                "skip="
            )
        column, member = self.columns[self.chosen[0]], self.member
        order = np.argsort(member, kind="stable")
        steps = np.empty_like(member)
        steps[order] = np.arange(len(member)) - np.searchsorted(member[order], member[order])
        if step is None and start is None:
            return Times(steps.astype(float), column), steps, None
        dated = start is not None and not isinstance(start, numbers.Real)
        units = "" if isinstance(step, float | None) else "s"
        origin = Times(np.zeros(1, "M8[us]" if dated else float), column, units)
        clock = model_steps.make_clock(origin, step, start)
        return Times(clock.times(steps), column), steps, clock


def read_records(
    path: Any,
    columns: Key | Sequence[Key] | None,
    time: Key | Sequence[Key] | bool | None,
    batch: Key | None,
    step: Duration | float | None,
    form: Format,
    errors: Sequence[str] = (),
    position: Sequence[Key] = (),
) -> Records:
    """Read the ``columns`` of values, and those of their ``errors`` and their ``position``."""
    keys, time_keys = as_keys(columns), as_keys(time)
    if columns is not None and not keys:
        raise ValueError("columns is empty: name at least one, or pass None for all")
    with contextlib.ExitStack() as stack:
        dataset = None
        index: list[int] = []
        data, source = opened(path, stack)
        if not isinstance(data, str | bytes | bytearray) and form.has_text_options:
            raise ValueError("separator, header, skip and encoding apply to text files only")
        if hasattr(data, "coords"):
            dataset = DatasetVariables(
                data, source, time_keys, batch, [*position, *errors] if position else []
            )
            table = dataset.table
        elif hasattr(data, "iloc"):
            table, index = frame_table(data, time_keys)
        else:
            named = (*keys, *time_keys, batch, *errors, *position)
            wanted = [key for key in named if isinstance(key, str)]
            skip = as_keys(form.skip)
            table = read_text(
                data,
                source,
                wanted,
                form.separator,
                form.header,
                skip,
                form.encoding,
                as_keys(form.marks),
            )
        chosen = [table.find(key, "columns") for key in keys]
        error_columns = [table.find(key, "std") for key in errors]
        coordinates = [table.find(key, "position") for key in position]
        auxiliary = [*error_columns, *coordinates]

        # Columns are known by position: those of values, of the time, and of the batch label.
        if dataset is not None:
            time_columns, batch_columns, sample = [] if time is False else dataset.time, [], []
            chosen = chosen or [i for i in dataset.data if i not in auxiliary]
            if coordinates:
                dataset.as_points(chosen, error_columns, coordinates)
        else:
            batch_columns = [table.find(key, "batch") for key in as_keys(batch)]
            sample = table.columns(
                range(len(table.names)), max(8, min(SAMPLE, 10**4 // len(table.names)))
            )
            time_columns = [table.find(key, "time") for key in time_keys]
            others = [*batch_columns, *auxiliary]
            if time is None:
                time_columns = _find_time(table, sample, index, [*chosen, *others], bool(position))
            chosen = chosen or [
                i for i in range(len(sample)) if i not in (*time_columns, *others, *index)
            ]
        positions = list(dict.fromkeys([*chosen, *auxiliary, *time_columns, *batch_columns]))
        found = dict(zip(positions, table.columns(positions), strict=True))
    if columns is None and dataset is None:
        chosen = _numeric_columns(table, chosen, found, as_keys(form.marks))
    if not chosen:
        raise ValueError(f"{table.source} has no column of numbers beside the time")
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"columns names one column twice: {keys}")

    numerals = Numerals(form.decimal, table.separator, sample, as_keys(form.marks))
    batched = dataset is not None and batch is not None
    blocks = {}
    for i, fills in _fills(form.missing, table, [*chosen, *auxiliary]).items():
        block = _values(found[i], numerals, fills)
        blocks[i] = block.reshape(len(block), block.shape[1] if batched else 1, -1).swapaxes(0, 1)
    empty = np.all([np.isnan(blocks[i]).all((0, 2)) for i in chosen], 0)
    rows, found = _without_empty_rows(empty, found, time_columns)
    blocks = {i: block[:, rows] for i, block in blocks.items()}
    member, members = members_of([found[i] for i in batch_columns], blocks[chosen[0]].shape[1])

    times = None
    if time_columns:
        calendar = dataset.calendar if dataset else ""
        options = form.dayfirst, form.date_format, form.time_units
        times = TimeReader(numerals, step, *options, calendar).read(
            [found[i] for i in time_columns]
        )
        headings = [f"{table.headings[i]} {table.units[i]}" for i in time_columns]
        stated = "%z" in (form.date_format or "").lower() or time_columns[0] in table.zoned
        times = zones.in_utc(times, headings, form.zone, stated)
    elif form.zone is not None:
        raise ValueError(f"zone is given, but no column of {table.source} tells the time")
    names = {i: dataset.names(i) if dataset and not position else [table.names[i]] for i in chosen}
    members = dataset.members() if dataset and batched else members
    return Records(table, chosen, found, blocks, names, times, member, members, coordinates)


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


def _fills(missing: Any, table: Table, chosen: list[int]) -> dict[int, list[Any]]:
    if isinstance(missing, Mapping):
        given = {table.find(key, "missing"): as_keys(fills) for key, fills in missing.items()}
    else:
        given = dict.fromkeys(chosen, as_keys(missing))
    given = {key: [fill for fill in fills if fill is not None] for key, fills in given.items()}
    if not all(isinstance(fill, str | numbers.Real) for fills in given.values() for fill in fills):
        raise TypeError(f"missing must hold numbers or words, but it is {missing!r}")
    return {position: given.get(position, []) for position in chosen}


def _values(column: Column, numerals: Numerals, fills: list[Any]) -> np.ndarray:
    values = numerals.read(column, fills)
    warn_of_fills(column, values)
    return values


def _without_empty_rows(
    empty: np.ndarray, found: dict[int, Column], time_columns: list[int]
) -> tuple[np.ndarray | slice, dict[int, Column]]:
    """Leave out the rows that are ``empty`` of values and have no time. Return those kept."""
    if not time_columns or not empty.any():
        return slice(None), found
    rows = np.flatnonzero(~(empty & np.all([blank(found[i]) for i in time_columns], 0)))
    first = found[time_columns[0]]
    if not len(rows):
        raise ValueError(f"{first.source} has no rows of numbers")

    def place(row: int) -> str:
        return first.place(int(rows[row]))

    kept = {
        i: column._replace(cells=column.cells[rows], place=place) for i, column in found.items()
    }
    return rows, kept
