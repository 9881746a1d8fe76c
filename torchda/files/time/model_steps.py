"""Choose a ``Clock`` for a file's times, and sort its rows by model step, for the readers."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import torch

from torchda.core.clock import Clock
from torchda.core.durations import DAY, Duration, unit_duration
from torchda.core.memory import require_memory
from torchda.files.table import Column, shown
from torchda.files.time.dates import parse_dates
from torchda.files.time.times import Times
from torchda.observation_checks import MAX_STEPS

REPEATS = ("mean", "first", "last", "keep")
#: The share of a step by which a numeric time may miss it, as rounding in print causes.
TOLERANCE = 1.001e-3

_SECOND = np.timedelta64(1, "s")


def make_clock(times: Times, step: Duration | float | None, start: Any) -> Clock:
    """Return the clock: from the first time, and with the file's spacing, unless they are given."""
    return _dated_clock(times, step, start) if times.dated else _numeric_clock(times, step, start)


def _numeric_clock(times: Times, step: Duration | float | None, start: Any) -> Clock:
    values, where = times.values, times.column.title
    if start is not None and not (isinstance(start, numbers.Real) and np.isfinite(float(start))):
        raise ValueError(f"start must be a number, as the times in {where} are, not {start!r}")
    if isinstance(step, Duration):
        if (unit := unit_duration(times.units)) is None:
            raise ValueError(
                f"step is a duration, but {where} holds bare numbers such as {values[0]}. Give "
                "step as a number, or say what they count, as in time_units='s', "
                "'seconds since 1970-01-01' or, from a spreadsheet, 'days since 1899-12-30'"
            )
        step = step.length(times.calendar) / unit.length(times.calendar)
    origin = float(values.min() if start is None else start)
    return Clock(origin, step or _usual_gap(values), times.units, times.calendar)


def _dated_clock(times: Times, step: Duration | float | None, start: Any) -> Clock:
    values, where = times.values, times.column.title
    first = values.min() if start is None else _as_date(start)
    if step is None:
        return _usual_clock(times, first)
    if not isinstance(step, Duration):
        if (unit := unit_duration(times.units)) is None:
            raise ValueError(
                f"step is the bare number {step:g}, but {where} holds dates and times: give it a "
                f"unit, as in step='{step:g}h' or step='{step:g}min'"
            )
        step = unit.scaled(step)
    count = step.months or step.seconds * 1e6
    if not 1 <= round(count) < 1e17 or (step.months and abs(count - round(count)) > 1e-6):
        raise ValueError(
            f"{where} holds dates, so step must be whole months or microseconds, as in '1 month'"
        )
    return Clock(first, np.timedelta64(round(count), "M" if step.months else "us"))


def _as_date(start: Any) -> np.datetime64:
    if isinstance(start, numbers.Real):
        raise ValueError(f"start must be a date, as the times are, but it is {start!r}")
    column = Column("start", "", np.array([str(start)], object), "", str)
    try:
        return np.datetime64(parse_dates(column, None)[0][0])
    except ValueError:
        raise ValueError(f"start must be a date such as '2024-01-31', not {start!r}") from None


def _usual_gap(values: np.ndarray) -> float:
    """Return the least spacing that is not a rarity."""
    distinct = np.unique(values).astype(float)
    if len(distinct) < 2:
        return 1.0
    gaps = np.diff(distinct)
    least = np.quantile(gaps, 0.1, method="lower")
    counts = np.rint(gaps / least)
    mean = float((distinct[-1] - distinct[0]) / counts.sum())
    regular = np.abs(gaps / mean - counts).max() < 0.1
    return float(f"{mean if regular else least:.13g}")


def _usual_clock(times: Times, start: np.datetime64) -> Clock:
    """Return a clock with the usual spacing of the dates, in months if they are monthly."""
    distinct = np.unique(times.values)
    if len(distinct) < 2:
        return Clock(start, np.timedelta64(int(DAY * 1e6), "us"))
    gaps = np.sort(np.diff(distinct))
    if gaps[0] / _SECOND >= 28 * DAY:
        monthly = Clock(distinct[0], np.timedelta64(1, "M"))
        steps, offset = _nearest(distinct, monthly)
        if not offset.any() or (gaps[0] != gaps[-1] and offset.max() <= _tolerance(monthly, times)):
            return Clock(start, np.timedelta64(int(np.gcd.reduce(steps.astype(int))), "M"))
    return Clock(start, gaps[(len(gaps) - 1) // 10])


def _nearest(values: np.ndarray, clock: Clock) -> tuple[np.ndarray, np.ndarray]:
    """Return each time's nearest step, as a float, and its distance from it in steps."""
    if not clock.monthly:
        elapsed = (values if clock.dated else values.astype(float)) - clock.start
        steps = np.floor(elapsed / clock.step + 0.5)
        return steps, np.abs(elapsed / clock.step - steps)
    length = _monthly_length(clock)
    steps = np.floor((values - clock.start) / _SECOND / length + 0.5)
    return steps, np.abs((values - clock.times(steps)) / _SECOND) / length


def _monthly_length(clock: Clock) -> float:
    return Duration(months=int(clock.step.astype(int))).length()


def _tolerance(clock: Clock, times: Times) -> float:
    """Return the distance from a step that still counts as on it."""
    if clock.monthly:
        # The middle and the end of a month move with its length.
        day = int((clock.start.astype("M8[D]") - clock.start.astype("M8[M]")).astype(int)) + 1
        return 3 * DAY / _monthly_length(clock) if 14 <= day <= 17 or day >= 28 else 0.0
    if clock.dated and times.rounding is not None:
        return min(TOLERANCE + times.rounding / float(clock.step / _SECOND), 0.25)
    if clock.dated:
        return min(TOLERANCE, float(np.timedelta64(1, "ms") / clock.step))
    if clock.calendar and (unit := unit_duration(clock.units)) and unit.seconds:
        # A model's calendar stays in numbers, in which a step of months has their mean length.
        months = clock.step * unit.seconds / Duration(months=1).length(clock.calendar)
        if clock.calendar != "360_day" and round(months) and abs(months - round(months)) < 1e-9:
            return 3 * DAY / (clock.step * unit.seconds)
    values = times.values
    rounding = 2 * float(np.finfo(values.dtype).eps * np.abs(values).max()) / clock.step
    return float(min(TOLERANCE + rounding, 0.25))


def to_steps(times: Times, clock: Clock, snap: bool) -> np.ndarray:
    """Return the model step of each row."""
    steps, offset = _nearest(times.values, clock)
    column = times.column
    if steps.max() > MAX_STEPS:
        problem = (
            f"is {steps.max():,.0f} steps on, counting {clock}, past the limit of {MAX_STEPS:,}"
        )
        raise column.error(steps.argmax(), f"{problem}: check it, or pass a longer step=")
    if steps.min() < 0:
        raise column.error(steps < 0, f"lies before the steps, which run {clock}: move start=")
    if not snap and (off := offset > _tolerance(clock, times)).any():
        raise column.error(
            off,
            f"is off the model's grid, which runs {clock} ({off.sum():,} of {len(off):,} rows "
            "are). Pass a step= or start= that fits, snap=True to take the nearest step, or "
            "exact_times=True to keep the times",
        )
    return steps.astype(np.int64)


def elapsed_steps(times: Times, clock: Clock) -> np.ndarray:
    """Return the time of each row in steps, with the fraction. It may be negative."""
    values = times.values
    if not clock.monthly:
        return np.asarray(
            ((values if clock.dated else values.astype(float)) - clock.start) / clock.step
        )
    steps = _nearest(values, clock)[0]
    steps -= values < clock.times(steps)
    before, after = clock.times(steps), clock.times(steps + 1)
    return np.asarray(steps + (values - before) / (after - before))


def rounded_steps(times: Times, clock: Clock, snap: bool = False) -> np.ndarray:
    """Return ``elapsed_steps``, in whole numbers for the times that count as on the grid."""
    steps, offset = _nearest(times.values, clock)
    return np.where(snap | (offset <= _tolerance(clock, times)), steps, elapsed_steps(times, clock))


def fine_steps(times: Times, clock: Clock) -> np.ndarray:
    """Return ``rounded_steps`` for a record so fine that its rows could pass for rounding."""
    elapsed = elapsed_steps(times, clock)
    steps, offset = _nearest(times.values, clock)
    tolerance = min(_tolerance(clock, times), _usual_gap(elapsed) / 4)
    return np.where(offset <= tolerance, steps, elapsed)


def to_fractional_steps(times: Times, clock: Clock) -> np.ndarray:
    """Return ``elapsed_steps`` for observations, which must lie within a window."""
    to_steps(times, clock, snap=True)
    if (early := rounded_steps(times, clock) < 0).any():
        raise times.column.error(early, f"lies before the steps, which run {clock}: move start=")
    return np.asarray(elapsed_steps(times, clock).clip(0))


def ranks(times: np.ndarray, member: np.ndarray) -> np.ndarray:
    """Return, for each row, how many distinct times of its member come before it."""
    order = np.lexsort((times, member))
    times, member = times[order], member[order]
    counts = np.r_[0, (times[1:] != times[:-1]).cumsum()]
    found = np.empty_like(counts)
    found[order] = counts - counts[np.searchsorted(member, member)]
    return np.asarray(found)


def sort_by_step(
    times: Times, steps: np.ndarray, values: np.ndarray, member: np.ndarray, repeats: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """Sort ``(batch, rows, p)`` values by step, and split the rows by ``member``.

    Returns the values, and for each of their rows one of the file's rows at that step.
    """
    order = np.lexsort((times.values, member, steps))
    steps, member, values = steps[order], member[order], values[:, order]
    is_first = np.r_[True, (np.diff(steps) != 0) | (np.diff(member) != 0)]
    starts = np.flatnonzero(is_first)
    if repeats is None and not is_first.all():
        second, column = int(is_first.argmin()), times.column
        earlier = int(order[second - 1])
        raise column.error(
            order[second],
            f"repeats the time step of {column.place(earlier)}, {shown(column.cells[earlier])}. "
            "Pass repeats='mean', 'first', 'last' or 'keep'; or if the rows belong to different "
            "series, name the column that tells them apart in batch=",
        )
    rank = np.zeros_like(steps)
    if repeats == "keep":
        rank = np.arange(len(steps)) - starts[is_first.cumsum() - 1]
    elif not is_first.all():
        values = merged(values, starts, repeats)
        order, steps, member, rank = (rows[starts] for rows in (order, steps, member, rank))
    if not member.any():
        return values, order
    _, first, slot = np.unique(
        steps * (rank.max() + 1) + rank, return_index=True, return_inverse=True
    )
    shape = (int(member.max()) + 1, len(first), values.shape[-1])
    what = f"a batch of {shape[0]:,} series at {shape[1]:,} times"
    require_memory(8.0 * np.prod(shape, dtype=float), torch.device("cpu"), what, "Check batch=")
    by_member = np.full(shape, np.nan, values.dtype)
    by_member[member, slot] = values[0]
    return by_member, order[first]


def merged(values: np.ndarray, starts: np.ndarray, repeats: str | None) -> np.ndarray:
    """Merge each run of rows, column by column, passing over what was not observed."""
    seen = ~np.isnan(values)
    if repeats in ("mean", "sum"):
        counts = np.add.reduceat(seen.astype(values.dtype), starts, 1)
        sums = np.add.reduceat(np.where(seen, values, 0), starts, 1)
        return np.asarray(sums / np.where(counts > 0, counts if repeats == "mean" else 1, np.nan))
    rows = np.arange(values.shape[1])[:, None]
    pick, none = (np.minimum, len(rows)) if repeats == "first" else (np.maximum, -1)
    chosen = pick.reduceat(np.where(seen, rows, none), starts, 1)
    return np.where(chosen == none, np.nan, np.take_along_axis(values, chosen % len(rows), 1))
