"""``read_observations``: choose the columns of a ``Table``, and make them ``Observations``.

Each format becomes a ``Table`` first. From there on, the steps are the same for all.
"""

from __future__ import annotations

import contextlib
import numbers
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchda.core.clock import Clock
from torchda.files.numerals import Numerals, blank, is_number, warn_of_fills
from torchda.files.opening import opened
from torchda.files.sources import DatasetVariables, frame_table
from torchda.files.table import SAMPLE, Column, Key, Table, abridged, as_keys
from torchda.files.text.reader import read_text
from torchda.files.time import model_steps
from torchda.files.time.durations import as_step, unit_duration
from torchda.files.time.times import TimeReader, Times, guess_time
from torchda.losses import Loss
from torchda.observations import Observations


class LabeledObservations(Observations):
    """``Observations`` that keep what their file said of them. Rows are in order of time.

    Attributes:
        times: The time of each row of ``values``, as numbers or ``datetime64``.
        names: The name of each column of ``values``.
        units: The units of each column, or ``""``.
        clock: The time of any model step: ``clock.start``, ``clock.step``, ``clock.times(steps)``.
        members: The label of each member of the batch, if ``batch`` was given.
    """

    times: np.ndarray
    names: list[str]
    units: list[str]
    clock: Clock | None
    members: list[Any] | None

    def __repr__(self) -> str:
        return (
            f"Observations of {abridged(self.names, 6)}: values of shape "
            f"{tuple(self.values.shape)}, "
            f"{int(self.values.isnan().sum()):,} missing, steps {self.steps[0]} to {self.steps[-1]}"
            + (f", counted {self.clock}" if self.clock else "")
        )


def read_observations(
    path: Any,
    columns: Key | Sequence[Key] | None = None,
    time: Key | Sequence[Key] | bool | None = None,
    step: Any = None,
    missing: Any = None,
    cov: Any = 1.0,
    *,
    operator: Any = None,
    loss: Loss | str | None = None,
    batch: Key | None = None,
    start: Any = None,
    snap: bool = False,
    repeats: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    time_units: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    header: int | bool | None = None,
    skip: int | Sequence[int] = (),
    encoding: str | None = None,
) -> LabeledObservations:
    r"""Read observations from a text table, a NetCDF file, a DataFrame or an xarray object.

    The layout is found from the content. What could be read in two ways raises a ``ValueError``
    that names the row, the column and the option that settles it.

    Args:
        path: A path, an open file, or a pandas or xarray object.
        columns: Names or positions of columns, or NetCDF variables, whose fields are flattened.
            By default all that hold numbers and do not tell the time.
        time: One column, or several: year, month, day and so on, or a date and a time of day. By
            default it is found by its name. ``False`` makes each row a step.
        step: The model step: a number in the file's units, or a duration such as ``"10min"`` or
            ``"1 month"``. By default the spacing of the rows.
        missing: Further numbers or words that mean "not observed", or a dict of them by column.
        cov: The error covariance of one row, as for ``Observations``, or a dict of variances
            by column.
        operator: What of the state the columns measure.
        loss: A robust loss.
        batch: The column, or NetCDF dimension, that tells series apart. Each becomes a member.
        start: The time of step 0. By default the earliest in the file.
        snap: Whether a time between steps moves to the nearest one.
        repeats: For rows at one step: ``"mean"``, ``"first"``, ``"last"``, or ``"keep"`` them all.
        dayfirst: Whether 01/02/2024 is in February.
        date_format: A ``strptime`` format, for the time columns joined by spaces.
        time_units: What numeric times count, such as ``"s"`` or ``"days since 1899-12-30"``.
        decimal: ``"."`` or ``","``.
        separator: One character; ``" "`` stands for any run of blanks.
        header: The row that holds the names, counted from 1, or ``False`` if none does.
        skip: Rows of a text file to leave out, counted from 1, or from -1 at the end.
        encoding: Of a text file that is not Unicode or Western European.

    Returns:
        Observations with ``values`` of shape ``(rows, p)``, or ``(members, rows, p)`` with
        ``batch``, and with the file's ``times``, ``names`` and ``units``.

    Example:
        >>> import io
        >>> text = io.StringIO("date;level (m)\n2024-01-01;1,5\n2024-01-04;2,25\n")
        >>> found = da.read_observations(text, step="1 day")
        >>> found.values.tolist(), list(found.steps), found.names, found.units
        ([[1.5], [2.25]], [0, 3], ['level'], ['m'])
    """
    _check_options(repeats, decimal, time_units, snap=snap, dayfirst=dayfirst)
    step = as_step(step)
    keys, time_keys = as_keys(columns), as_keys(time)
    if columns is not None and not keys:
        raise ValueError("columns is empty: name at least one, or pass None for all")
    with contextlib.ExitStack() as stack:
        dataset = None
        index: list[int] = []
        data, source = opened(path, stack)
        if not isinstance(data, str | bytes | bytearray) and (
            (separator, header, encoding) != (None, None, None) or as_keys(skip)
        ):
            raise ValueError("separator, header, skip and encoding apply to text files only")
        if hasattr(data, "coords"):
            dataset = DatasetVariables(data, source, time_keys, batch)
            table = dataset.table
        elif hasattr(data, "iloc"):
            table, index = frame_table(data, time_keys)
            keys, time_keys = ([_label(k, data) for k in given] for given in (keys, time_keys))
        else:
            wanted = [key for key in (*keys, *time_keys, batch) if isinstance(key, str)]
            table = read_text(data, source, wanted, separator, header, as_keys(skip), encoding)
        chosen = [table.find(key, "columns") for key in keys]

        # Columns are known by position: those of values, of the time, and of the batch label.
        if dataset is not None:
            time_columns, batch_columns, sample = dataset.time, [], []
            chosen = chosen or dataset.data
        else:
            batch_columns = [table.find(key, "batch") for key in as_keys(batch)]
            sample = table.columns(
                range(len(table.names)), max(8, min(SAMPLE, 10**4 // len(table.names)))
            )
            time_columns = [table.find(key, "time") for key in time_keys]
            if time is None:
                time_columns = _find_time(table, sample, index, [*chosen, *batch_columns])
            chosen = chosen or [
                i for i in range(len(sample)) if i not in (*time_columns, *batch_columns, *index)
            ]
        positions = [*chosen, *time_columns, *batch_columns]
        found = dict(zip(positions, table.columns(positions), strict=True))
    if columns is None and dataset is None:
        chosen = _numeric_columns(table, chosen, found)
    if not chosen:
        raise ValueError(f"{table.source} has no column of numbers beside the time")
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"columns names one column twice: {keys}")

    numerals = Numerals(decimal, table.separator, sample)
    fills = _fills(missing, table, chosen)
    blocks = [_values(found[i], numerals, fills[i]) for i in chosen]
    batched = dataset is not None and batch is not None
    shape = (len(blocks[0]), blocks[0].shape[1] if batched else 1, -1)
    values = np.concatenate([block.reshape(shape) for block in blocks], -1).swapaxes(0, 1)
    values, found = _without_empty_rows(values, found, time_columns)
    member, members = _members([found[i] for i in batch_columns], values.shape[1])

    clock: Clock | None
    if time_columns:
        calendar = dataset.calendar if dataset else ""
        reader = TimeReader(numerals, step, dayfirst, date_format, time_units, calendar)
        times = reader.read([found[i] for i in time_columns])
        clock = model_steps.make_clock(times, step, start)
        steps = model_steps.to_steps(times, clock, snap)
    else:
        if table.empty_rows:
            warnings.warn(
                f"{table.source}, row {table.empty_rows[0]}: an empty row was passed over, though "
                "each row is a step. Write NA in it to keep its step, or name it in skip=",
                stacklevel=2,
            )
        times, steps, clock = _counted_rows(found[chosen[0]], member, step, start)
    values, rows = model_steps.sort_by_step(times, steps, values, member, repeats)

    values = values if batch is not None else values[0]
    names = [dataset.names(i) if dataset else [table.names[i]] for i in chosen]
    if isinstance(cov, Mapping):
        cov = np.repeat(_variances(cov, table, chosen), list(map(len, names)))
    result = LabeledObservations(values, steps[rows], cov, operator, loss=loss)
    result.names = [name for group in names for name in group]
    result.units = [table.units[i] for i, group in zip(chosen, names, strict=True) for _ in group]
    result.times, result.clock = times.values[rows], clock
    result.members = dataset.members() if dataset and batched else members
    return result


def _check_options(repeats: Any, decimal: Any, time_units: Any, **switches: Any) -> None:
    if repeats is not None and repeats not in model_steps.REPEATS:
        raise ValueError(f"repeats must be one of {model_steps.REPEATS}, but it is {repeats!r}")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', but it is {decimal!r}")
    if time_units is not None and unit_duration(str(time_units)) is None:
        raise ValueError(
            f"time_units must be like 's' or 'days since 1899-12-30', not {time_units!r}"
        )
    for name, value in switches.items():
        if value not in (None, True, False):
            raise TypeError(f"{name} must be True or False, but it is {value!r}")


def _label(key: Any, frame: Any) -> Any:
    """A DataFrame may label its columns with numbers, which then are no positions."""
    labels = getattr(frame, "columns", ())
    return str(key) if isinstance(key, numbers.Real) and key in labels else key


def _find_time(table: Table, sample: list[Column], index: list[int], taken: list[int]) -> list[int]:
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
    if found or (lone and len(levels) < 2) or (len(levels) == 1 and not numbered):
        return found or levels
    raise ValueError(
        f"it is not clear which of the columns {table.names[:30]} of {table.source} tells the "
        "time. Name it in time=, or pass time=False to make each row a step"
    )


def _numeric_columns(table: Table, positions: list[int], found: Mapping[int, Column]) -> list[int]:
    """Return the columns that hold any number, and warn of those that hold only text."""
    kept, left = [], []
    for position in positions:
        column, unnamed = found[position], not table.headings[position]
        cells = column.cells
        if unnamed and any(table.headings) and (blank(column).all() or _are_row_numbers(cells)):
            continue
        textual = cells.dtype == object and not any(map(is_number, cells))
        if cells.dtype.kind in "mM" or (textual and not blank(column).all()):
            left.append(column.name)
        else:
            kept.append(position)
    if left and kept:
        advice = "Name the ones to read in columns="
        warnings.warn(
            f"{table.source}: {left} hold no numbers and were left out. {advice}", stacklevel=3
        )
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


def _variances(cov: Mapping[Key, float], table: Table, chosen: list[int]) -> list[float]:
    given = {table.find(key, "cov"): variance for key, variance in cov.items()}
    if lacking := [table.names[i] for i in chosen if not isinstance(given.get(i), numbers.Real)]:
        raise ValueError(f"cov must give a number for each column, but has none for {lacking[0]!r}")
    return [given[i] for i in chosen]


def _values(column: Column, numerals: Numerals, fills: list[Any]) -> np.ndarray:
    values = numerals.read(column, fills)
    warn_of_fills(column, values)
    return values


def _without_empty_rows(
    values: np.ndarray, found: dict[int, Column], time_columns: list[int]
) -> tuple[np.ndarray, dict[int, Column]]:
    """Leave out the rows that have neither a time nor a value."""
    empty = np.isnan(values).all((0, 2))
    if not time_columns or not empty.any():
        return values, found
    rows = np.flatnonzero(~(empty & np.all([blank(found[i]) for i in time_columns], 0)))
    first = found[time_columns[0]]
    if not len(rows):
        raise ValueError(f"{first.source} has no rows of numbers")

    def place(row: int) -> str:
        return first.place(int(rows[row]))

    kept = {
        i: column._replace(cells=column.cells[rows], place=place) for i, column in found.items()
    }
    return values[:, rows], kept


def _members(columns: list[Column], rows: int) -> tuple[np.ndarray, list[Any] | None]:
    """Return each row's member, and the members' labels. They are sorted, as rows may not be."""
    if not columns:
        return np.zeros(rows, np.int64), None
    if len(columns) > 1:
        raise ValueError("batch must name one column")
    if (empty := blank(columns[0]) & (columns[0].cells.astype(str) != "NA")).any():
        raise columns[0].error(empty, "does not say which series of batch= the row belongs to")
    cells = columns[0].cells.tolist()
    labels = sorted(set(cells))
    if all(isinstance(label, str) and label.isdecimal() for label in labels):
        labels.sort(key=int)
    number = {label: i for i, label in enumerate(labels)}
    return np.array([number[cell] for cell in cells]), labels


def _counted_rows(
    column: Column, member: np.ndarray, step: Any, start: Any
) -> tuple[Times, np.ndarray, Clock | None]:
    """Make each row of a series its next step. With no ``step``, the model keeps the time."""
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
