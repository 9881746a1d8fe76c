"""The chosen columns of any source as numbers, with the time and the member of each row.

``selection`` gives their cells. ``reading`` and ``inputs`` put the rows on model steps.
"""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchda.core.clock import Clock
from torchda.core.durations import Duration
from torchda.core.warning import warn
from torchda.files.members import members_of
from torchda.files.numerals import Numerals, blank, warn_of_fills
from torchda.files.options import Format
from torchda.files.selection import Request, Selection, read_columns
from torchda.files.table import Column, Key, Table, as_keys
from torchda.files.time import model_steps, zones
from torchda.files.time.times import TimeReader, Times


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

    def blank_rows(self) -> np.ndarray:
        """Return which rows have no value in any chosen column."""
        return _without_values(self.blocks, self.chosen)

    def take(self, rows: np.ndarray) -> Records:
        """Return the rows at these indices."""
        return replace(
            self,
            columns={i: column.take(rows) for i, column in self.columns.items()},
            blocks={i: block[:, rows] for i, block in self.blocks.items()},
            times=None if self.times is None else self.times.take(rows),
            member=self.member[rows],
        )

    def by_position(self, given: Mapping[Key, Any], argument: str) -> dict[int, Any]:
        """Return an argument's dict by the position of each column, which must be a chosen one."""
        found = {self.table.find(key, argument): entry for key, entry in given.items()}
        if unread := [self.table.names[i] for i in found if i not in self.chosen]:
            raise ValueError(f"{argument} names {unread[0]!r}, which is not among columns")
        return found

    def per_entry(self, by_position: Mapping[int, Any], default: Any = None) -> list[Any]:
        """Return an item for each column of ``values``, from one for each chosen column."""
        return [by_position.get(i, default) for i in self.chosen for _ in self.names[i]]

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
    path: Any, request: Request, step: Duration | float | None, form: Format
) -> Records:
    """Read the requested columns. ``step`` tells whether bare digits may be dates."""
    found, columns = read_columns(path, request, form)
    table, chosen, dataset = found.table, found.values, found.dataset
    numerals = Numerals(form.decimal, table.separator, found.sample, form.mark_list)
    along_dimension = dataset is not None and request.batch is not None

    blocks = {}
    numeric = [*chosen, *found.errors, *found.coordinates]
    for i, fills in _fills(form.missing, table, numeric).items():
        block = numerals.read(columns[i], fills)
        warn_of_fills(columns[i], block)
        series = block.shape[1] if along_dimension else 1
        blocks[i] = block.reshape(len(block), series, -1).swapaxes(0, 1)

    if found.time and (empty := _without_values(blocks, chosen)).any():
        # A row with neither a value nor a time is no row.
        timeless = np.all([blank(columns[i]) for i in found.time], 0)
        if not len(rows := np.flatnonzero(~(empty & timeless))):
            raise ValueError(f"{table.source} has no rows of numbers")
        columns = {i: column.take(rows) for i, column in columns.items()}
        blocks = {i: block[:, rows] for i, block in blocks.items()}

    member, members = members_of([columns[i] for i in found.batch], blocks[chosen[0]].shape[1])
    times = _times(found, columns, numerals, step, form)
    names = {i: [table.names[i]] for i in chosen}
    if dataset is not None and not found.coordinates:
        names = {i: dataset.entry_names(i) for i in chosen}
    if dataset is not None and along_dimension:
        members = dataset.members()
    return Records(table, chosen, columns, blocks, names, times, member, members, found.coordinates)


def _without_values(blocks: Mapping[int, np.ndarray], chosen: Sequence[int]) -> np.ndarray:
    return np.asarray(np.all([np.isnan(blocks[i]).all((0, 2)) for i in chosen], 0))


def _times(
    found: Selection,
    columns: Mapping[int, Column],
    numerals: Numerals,
    step: Duration | float | None,
    form: Format,
) -> Times | None:
    """Return the time of each row, in UTC if it has a zone, or ``None`` if no column tells it."""
    table = found.table
    if not found.time:
        if form.zone is not None:
            raise ValueError(f"zone is given, but no column of {table.source} tells the time")
        return None
    calendar = found.dataset.calendar if found.dataset else ""
    reader = TimeReader(numerals, step, form.dayfirst, form.date_format, form.time_units, calendar)
    times = reader.read([columns[i] for i in found.time])
    headings = [f"{table.headings[i]} {table.units[i]}" for i in found.time]
    stated = "%z" in (form.date_format or "").lower() or found.time[0] in table.zoned
    return zones.in_utc(times, headings, form.zone, stated)


def _fills(missing: Any, table: Table, chosen: list[int]) -> dict[int, list[Any]]:
    """Return what ``missing`` lists for each of these columns."""
    if isinstance(missing, Mapping):
        given = {table.find(key, "missing"): as_keys(fills) for key, fills in missing.items()}
    else:
        given = dict.fromkeys(chosen, as_keys(missing))
    given = {key: [fill for fill in fills if fill is not None] for key, fills in given.items()}
    if not all(isinstance(fill, str | numbers.Real) for fills in given.values() for fill in fills):
        raise TypeError(f"missing must hold numbers or words, but it is {missing!r}")
    return {position: given.get(position, []) for position in chosen}
