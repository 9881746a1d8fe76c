"""Find a logger's event rows, which have a time but no value, for ``reading`` and ``inputs``.

A blank row on the steps is a gap in the record, and stays. Any other must not set the clock.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from torchda.core.clock import Clock
from torchda.core.durations import Duration
from torchda.core.warning import warn
from torchda.files.records import Records
from torchda.files.time.model_steps import make_clock, ranks, rounded_steps
from torchda.files.time.times import Times


def _fills_half(steps: np.ndarray) -> bool:
    """Whether more than half of the steps from the first to the last have a row."""
    whole = np.unique(steps[steps % 1 == 0])
    return bool(len(whole) and 2 * len(whole) > np.ptp(whole) + 1)


def _clock_of_values(
    times: Times, blank: np.ndarray, step: Duration | float | None, start: Any
) -> Clock:
    """Return the clock of the rows with values, at a finer step if blank rows keep to one."""
    valued = times.take(~blank)
    clock = make_clock(valued, step, start)
    gaps = np.sort(np.diff(np.unique(times.values)))
    if step is not None or not len(gaps):
        return clock
    for spacing in (make_clock(times, None, None).step, gaps[len(gaps) // 2]):
        finer = dataclasses.replace(clock, step=spacing)
        steps = rounded_steps(times, finer)
        if not (steps[~blank] % 1).any() and _fills_half(steps) and (steps[blank] % 1 == 0).any():
            return finer
    return clock


def off_spacing(records: Records) -> np.ndarray:
    """Return which rows are blank, and lie between those of an evenly spaced record."""
    blank = records.blank_rows()
    if records.times is None or not blank.any() or (~blank).sum() < 2:
        return np.zeros_like(blank)
    off = rounded_steps(records.times, _clock_of_values(records.times, blank, None, None)) % 1 != 0
    # Where most rows are blank, the values are themselves events, such as doses.
    if off[~blank].any() or 2 * off.sum() > len(off):
        return np.zeros_like(blank)
    return np.asarray(off)


def without_events(
    records: Records,
    step: Duration | float | None,
    start: Any,
    snap: bool,
    exact_times: bool,
    repeats: str | None,
) -> Records:
    """Leave out the blank rows that lie off the steps, before them, or at another row's."""
    times, blank, member = records.times, records.blank_rows(), records.member
    if times is None or not blank.any() or blank.all():
        return records
    steps = rounded_steps(times, clock := make_clock(times, step, start), snap)
    dropped = np.zeros_like(blank)
    if not exact_times and (steps % 1).any():
        steps = rounded_steps(times, _clock_of_values(times, blank, step, start))
        dropped = blank & (steps % 1 != 0)
    elif step is None and not _fills_half(steps):
        own = make_clock(times.take(~blank), None, start)
        if (~blank).sum() > 1 and _fills_half(rounded_steps(times, own)[~blank]):
            warn(
                f"{times.column.source}: rows with no value make the steps run {clock}, though "
                f"the values run {own}. Pass step="
            )
    if start is not None:
        dropped |= blank & (steps < 0)
    if repeats is None:
        slots = ranks(times.values, member) if exact_times else steps
        order = np.lexsort((blank, slots, member))
        later = order[1:][(np.diff(slots[order]) == 0) & (np.diff(member[order]) == 0)]
        dropped[later] |= blank[later]
    kept = ~dropped | ~np.isin(member, member[~dropped])  # No member may lose all its rows.
    return records if kept.all() else records.take(np.flatnonzero(kept))
