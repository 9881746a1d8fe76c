"""Place the rows of a file of inputs among the model's steps, and resample them, for ``inputs``."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchda.core.clock import Clock
from torchda.core.durations import Duration
from torchda.core.warning import warn
from torchda.files import alignment, events, resampling
from torchda.files.reading import LabeledObservations
from torchda.files.records import Records
from torchda.files.time import model_steps
from torchda.files.time.times import Times
from torchda.observation_checks import MAX_STEPS


class InputRows(NamedTuple):
    """When the rows of a source are."""

    times: Times
    clock: Clock | None
    #: Each row's time in steps, with the fraction.
    at: np.ndarray
    #: Which rows belong to the record, and are not a logger's events.
    regular: np.ndarray
    #: Whether rows keep their places within a step, to be merged there.
    fine: bool = False


def counted_rows(
    records: Records, step: Duration | float | None, start: Any, like: LabeledObservations | None
) -> InputRows:
    """Make each row of a source with no times the next step of its member."""
    times, steps, own = records.counted(step, start)
    clock = alignment.counted_clock(own, like)
    return InputRows(times, clock, steps.astype(float), np.ones(len(steps), bool))


def timed_rows(
    records: Records,
    step: Duration | float | None,
    start: Any,
    like: LabeledObservations | None,
    *,
    snap: bool,
    merges: bool,
    anchored: bool,
) -> InputRows:
    """Place rows by their times. Unless ``anchored``, a logger's events do not set the clock."""
    assert records.times is not None
    regular = ~events.off_spacing(records)
    times, clock = alignment.on_clock(records.times, step, start, like)
    if like is None and not anchored and not regular.all():
        clock = model_steps.make_clock(times.take(regular), step, start)
    if fine := merges and not snap:
        at = model_steps.fine_steps(times, clock)
    else:
        at = model_steps.rounded_steps(times, clock, snap)
    if start is None and (early := (at < 0) & regular).any():
        warn(
            f"{times.column.at(int(at.argmin()))}: {early.sum():,} rows lie before the steps, "
            f"which run {clock}, so the model is not run over them. To begin earlier, pass "
            "start= to read_observations. To agree, pass the time of step 0 as start= here"
        )
    return InputRows(times, clock, at, regular, fine)


def lengths(rows: InputRows, like: LabeledObservations | None, counted: bool) -> tuple[int, int]:
    """Return the number of steps to fill, and how many may have no gap. A later gap ends them."""
    if counted and not rows.at.any():
        return 1, 1  # one row for each member, which is a constant
    last = 0 if like is None else alignment.last_step(like)
    count = int(max(rows.at.max(), last, 0) // 1 + 1)
    if count > MAX_STEPS:
        problem = f"is {count:,} steps on, past the limit of {MAX_STEPS:,}"
        raise rows.times.column.error(rows.at.argmax(), f"{problem}: check it, or pass steps=")
    in_file = max(int(rows.at[rows.regular].max() // 1) + 1, 1)
    if like is None:
        return count, in_file
    # An operator at the last step gets that step's row, unless the file ends before it.
    return count, max(int(np.ceil(last)), min(int(last) + 1, in_file), 1)


def resampled(
    records: Records,
    rows: InputRows,
    order: Sequence[int],
    count: int,
    gap_rules: Sequence[str],
    merge_rules: Sequence[str | None],
) -> np.ndarray:
    """Return ``(members, count, m)`` for the series in ``order``, with NaN where a gap is left."""
    times, clock, expected = rows.times, rows.clock, None
    if rows.fine and clock is not None:
        expected = alignment.expected_rows(times.take(rows.regular), clock, count)
    raw = records.values()
    values = np.empty((len(order), count, raw.shape[-1]), raw.dtype)
    for i, (own, series) in enumerate(_series(records, raw, times, order)):
        for j, (gaps, merge) in enumerate(zip(gap_rules, merge_rules, strict=True)):
            known = ~np.isnan(series[:, j])
            at, record = rows.at[own[known]], series[known, j]
            if merge is None:
                _require_one_row_a_step(times, own[known], at, record, gaps, count)
            values[i, :, j] = resampling.resampled(at, record, count, gaps, merge, expected, clock)
    return values


def _series(
    records: Records, values: np.ndarray, times: Times, order: Sequence[int]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each member's rows in order of time, and their values."""
    rows = np.lexsort((times.values, records.member))
    edges = np.searchsorted(records.member[rows], np.arange(records.member.max() + 2))
    for member in order:
        own = rows if len(values) > 1 else rows[edges[member] : edges[member + 1]]
        yield own, values[member if len(values) > 1 else 0, own]


def _require_one_row_a_step(
    times: Times, rows: np.ndarray, at: np.ndarray, values: np.ndarray, gaps: str, count: int
) -> None:
    """Raise where a value would be lost for want of a rule to merge it."""
    inside, column = (at >= 0) & (at < count), times.column
    together = (np.diff(at // 1) == 0) & inside[1:]
    # A level may be written more than once; two equal doses are not one.
    harmless = (np.diff(values) == 0) & (gaps != "zero") & ((np.diff(at) == 0) | (gaps == "hold"))
    if (clash := together & ~harmless).any():
        first = int(clash.argmax())
        raise column.error(
            rows[first + 1],
            f"falls in the same step as {column.place(int(rows[first]))}. Pass repeats='mean', "
            "'sum', 'first' or 'last'; or if the rows belong to different series, name the column "
            "that tells them apart in batch=",
        )
    if gaps in ("refuse", "zero") and (off := inside & (at % 1 != 0)).any():
        raise column.error(
            rows[off.argmax()],
            "lies between two steps. Pass repeats='sum' or 'mean' to count it in the step that it "
            "falls in, snap=True to take the nearest, or gaps='hold' or 'interpolate' for a level",
        )
