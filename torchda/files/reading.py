"""``read_observations``: put the ``Records`` of a source on model steps, as ``Observations``."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.core.angles import as_period
from torchda.core.clock import Clock
from torchda.core.durations import as_step
from torchda.files import deviations, events, points
from torchda.files.arrangement import Arrangement
from torchda.files.opening import listed
from torchda.files.options import Format, check_switches
from torchda.files.records import Records, read_records
from torchda.files.selection import Request
from torchda.files.table import Key, abridged
from torchda.files.time import model_steps
from torchda.grids.grid import Grid
from torchda.losses import Loss
from torchda.observations import Observations

#: The default of ``cov``. Its identity tells it from a 1.0 that the caller gave.
UNIT_VARIANCE = 1.0


class LabeledObservations(Observations):
    """``Observations`` that keep what their file said of them. Rows are in order of time.

    Attributes:
        times: The time of each row of ``values``, as numbers or ``datetime64``. With
            ``exact_times`` and ``batch`` it is ``(members, rows)``, padded with NaN or NaT.
        names: The name of each column of ``values``; with ``position``, of each that was read.
        units: The units of each of ``names``, or ``""``.
        clock: The time of any model step: ``clock.start``, ``clock.step``, ``clock.times(steps)``.
        members: The label of each member of the batch, if ``batch`` was given.
    """

    times: np.ndarray
    names: list[str]
    units: list[str]
    clock: Clock | None
    members: list[Any] | None

    #: With ``position``, the name and the units of the column that observes each channel.
    channel_labels: dict[int, tuple[str, str]]
    #: With ``exact_times``, the time of each row in steps, of the shape of ``times``.
    fractional_steps: Tensor

    def counted_times(self, dt: float, start_time: float) -> Tensor:
        """Return the time of each row in steps, which the file's clock counts, not the model's."""
        return self.fractional_steps

    def __repr__(self) -> str:
        steps = np.asarray(self.fractional_steps if self.steps is None else self.steps)
        return (
            f"Observations of {abridged(self.names, 6)}: values of shape "
            f"{tuple(self.values.shape)}, {int(self.values.isnan().sum()):,} missing, "
            f"steps {np.nanmin(steps):.10g} to {np.nanmax(steps):.10g}"
            + (f", counted {self.clock}" if self.clock else "")
        )


def read_observations(
    path: Any,
    columns: Key | Sequence[Key] | None = None,
    time: Key | Sequence[Key] | bool | None = None,
    step: Any = None,
    missing: Any = None,
    cov: Any = UNIT_VARIANCE,
    *,
    std: Any = None,
    operator: Any = None,
    loss: Loss | str | None = None,
    period: Any = None,
    position: Key | Sequence[Key] | Mapping[str, Key] | None = None,
    grid: Grid | None = None,
    channel: Key | Sequence[Key] | Mapping[Key, Key] | None = None,
    batch: Key | None = None,
    start: Any = None,
    snap: bool = False,
    exact_times: bool = False,
    repeats: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    time_units: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    header: int | bool | None = None,
    skip: int | Sequence[int] = (),
    encoding: str | None = None,
    marks: str | Sequence[str] = (),
    zone: str | None = None,
) -> LabeledObservations:
    r"""Read observations from a text table, a NetCDF file, a DataFrame or an xarray object.

    The layout is found from the content. What could be read in two ways raises a ``ValueError``
    that names the row, the column and the option that settles it.

    Args:
        path: A path, an open file, or a pandas or xarray object. With ``position`` also a
            list of them, or a pattern such as ``"tracks/*.nc"``.
        columns: Names or positions of columns, or NetCDF variables, whose fields are flattened.
            By default all that hold numbers and do not tell the time.
        time: One column, or several: year, month, day and so on, or a date and a time of day. By
            default it is found by its name. ``False`` makes each row a step.
        step: The model step: a number in the file's units, or a duration such as ``"10min"`` or
            ``"1 month"``. By default the spacing of the rows.
        missing: Further numbers or words that mean "not observed", or a dict of them by column.
        cov: The error covariance of one row, as for ``Observations``, or a dict of variances
            by column. By default 1.
        std: In place of ``cov``: the name of the column that holds each value's standard
            deviation, or a number. A list or a dict gives one of either for each column.
        operator: What of the state the columns measure.
        loss: A robust loss.
        period: For angles, as for ``Observations``, or a dict by column of those that have one.
        position: The columns that say where each value was measured, one for each coordinate of
            ``grid`` in its order, or a dict by coordinate. By default they have its names.
        grid: The state's ``Grid``. Each value becomes a point, as with ``Observations.at``.
        channel: The grid's channel that each column measures: one, a list, or a dict by column.
            By default the one with the column's name.
        batch: The column, or NetCDF dimension, that tells series apart. Each becomes a member.
        start: The time of step 0. By default the earliest in the file.
        snap: Whether a time between steps moves to the nearest one. With ``position`` and
            ``step`` it always does.
        exact_times: Whether a time between steps stays there. Each member then has its own rows,
            and ``step`` must be given.
        repeats: For rows at one step: ``"mean"``, ``"first"``, ``"last"``, or ``"keep"`` them all.
        dayfirst: Whether 01/02/2024 is in February.
        date_format: A ``strptime`` format, for the time columns joined by spaces.
        time_units: What numeric times count, such as ``"s"`` or ``"days since 1899-12-30"``.
        decimal: ``"."`` or ``","``.
        separator: One character; ``" "`` stands for any run of blanks.
        header: The row that holds the names, counted from 1, or ``False`` if none does.
        skip: Rows of a text file to leave out, counted from 1, or from -1 at the end.
        encoding: Of a text file that is not Unicode or Western European.
        marks: Quality marks that may follow a number, such as ``["E", "*"]``. The number is read.
        zone: The time zone of dates that state none, such as ``"-04:00"`` or ``"Europe/Oslo"``.
            They are converted to UTC. By default an offset in the time's heading, if it has one.

    Returns:
        Observations with ``values`` of shape ``(rows, p)``, or ``(members, rows, p)`` with
        ``batch``, and with the file's ``times``, ``names`` and ``units``. With ``position``
        each point is a row, and p is 1.

    Example:
        >>> import io
        >>> text = io.StringIO("date;level (m)\n2024-01-01;1,5\n2024-01-04;2,25\n")
        >>> found = da.read_observations(text, step="1 day")
        >>> found.values.tolist(), list(found.steps), found.names, found.units
        ([[1.5], [2.25]], [0, 3], ['level'], ['m'])
    """
    if repeats is not None and repeats not in model_steps.REPEATS:
        raise ValueError(f"repeats must be one of {model_steps.REPEATS}, but it is {repeats!r}")
    check_switches(snap=snap, exact_times=exact_times)
    if std is not None and cov is not None and cov is not UNIT_VARIANCE:
        raise ValueError("cov and std both state the errors: keep one")
    if exact_times and snap:
        raise ValueError("snap moves times to steps and exact_times leaves them: keep one")
    if exact_times and step is None:
        raise ValueError("exact_times needs step, the time in the file that one model step spans")
    step = as_step(step)
    form = Format(
        missing=missing,
        dayfirst=dayfirst,
        date_format=date_format,
        time_units=time_units,
        decimal=decimal,
        separator=separator,
        header=header,
        skip=skip,
        encoding=encoding,
        marks=marks,
        zone=zone,
    )
    sources, request = listed(path), Request(columns, time, batch, deviations.columns_in(std))

    if position is not None or grid is not None:
        grid = points.checked_grid(
            grid, operator=operator, period=period, exact_times=exact_times or None
        )
        request = replace(request, position=points.position_keys(position, grid))
        parts = []
        for source in sources:
            records = read_records(source, request, step, form)
            parts.append(points.of(records, points.channels_of(records, channel, grid), cov, std))
        return _at_points(grid, points.on_steps(parts, step, start, snap, repeats), loss)

    if channel is not None:
        raise ValueError("channel is a field of a grid: pass grid= and position= too, or operator=")
    if len(sources) > 1:
        raise ValueError(
            f"path names {len(sources)} sources, but several are read at once only with position= "
            "and grid=. Join them with pandas or xarray, or read each with the same start and step"
        )
    records = read_records(sources[0], request, step, form)
    records = events.without_events(records, step, start, snap, exact_times, repeats)
    rows = Arrangement.of(
        records, step, start, snap=snap, exact=exact_times, batched=batch is not None
    )
    if isinstance(period, Mapping):
        period = records.per_entry(records.by_position(period, "period"))
    period = as_period(period, len(records.headings()[0]))
    values, origins = rows.values(repeats, period)
    errors = _errors(records, cov, std)
    if "std" in errors:
        errors["std"] = rows.std(errors["std"], repeats)
    options = {"operator": operator, "loss": loss, "period": period, **errors}

    if rows.fractional_steps is None:
        result = LabeledObservations(values, rows.slots[origins], **options)
        result.times = rows.times.values[origins]
    else:
        steps, times = rows.exact_times(origins, repeats)
        result = LabeledObservations(values, times=steps, **options)
        result.fractional_steps, result.times = torch.from_numpy(steps), times
    result.names, result.units = records.headings()
    result.clock, result.members = rows.clock, records.members
    return result


def _at_points(grid: Grid, found: points.Series, loss: Loss | str | None) -> LabeledObservations:
    result = LabeledObservations.at(
        grid,
        found.positions,
        found.values,
        found.steps,
        std=found.std.flat[0] if (found.std == found.std.flat[0]).all() else found.std,
        channel=None if grid.channels is None else found.channels,
        loss=loss,
    )
    result.times = found.times[np.asarray(result.kept)]
    result.names = [heading.name for heading in found.headings]
    result.units = [heading.units for heading in found.headings]
    result.channel_labels = {h.channel: (h.name, h.units) for h in reversed(found.headings)}
    result.clock, result.members = found.clock, found.members
    return result


def _errors(records: Records, cov: Any, std: Any) -> dict[str, Any]:
    """Return ``cov`` for every row, or ``std`` in the shape of the records' values."""
    if std is not None:
        found = deviations.of(records, std)
        return {"cov": found**2} if found.ndim == 1 else {"std": found}
    if not isinstance(cov, Mapping):
        return {"cov": 1.0 if cov is None else cov}
    table, chosen = records.table, records.chosen
    given = {table.find(key, "cov"): variance for key, variance in cov.items()}
    if lacking := [table.names[i] for i in chosen if not isinstance(given.get(i), numbers.Real)]:
        raise ValueError(f"cov must give a number for each column, but has none for {lacking[0]!r}")
    return {"cov": np.array(records.per_entry(given))}
