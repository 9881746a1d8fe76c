"""Join the ``Points`` of several sources, and put them on model steps and in members."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchda.core.clock import Clock
from torchda.core.durations import Duration
from torchda.core.warning import warn
from torchda.files.members import sorted_labels
from torchda.files.points.source import Heading, Points
from torchda.files.time import model_steps
from torchda.files.time.times import Times

#: Dates that lie closer than this are an instrument's samples, not the model's steps.
SHORTEST_GUESSED_STEP = np.timedelta64(1, "m")


class Series(NamedTuple):
    """The arguments of ``Observations.at`` in order of step, and what the files say of them."""

    positions: np.ndarray
    values: np.ndarray
    steps: np.ndarray
    std: np.ndarray
    channels: np.ndarray
    times: np.ndarray
    clock: Clock | None
    headings: list[Heading]
    members: list[Any] | None


def on_steps(
    parts: Sequence[Points],
    step: Duration | float | None,
    start: Any,
    snap: bool,
    repeats: str | None,
) -> Series:
    """Return the points of all sources. Members share those that they have in common."""

    def joined(name: str) -> np.ndarray:
        return np.concatenate([getattr(part, name) for part in parts])

    headings, (member, members) = _headings(parts), _members(parts)
    positions, channels, values = joined("positions"), joined("channels"), joined("values")
    _report_unplaced(parts, len(values))
    every, rows = _times(parts)
    times = every.take(rows)
    if parts[0].times is None:
        _require_no_clock(step, start, parts[0].source)
        clock, steps = None, np.zeros(len(rows), np.int64)
    else:
        clock = _clock(every, step, start)
        if step is None and (model_steps.rounded_steps(times, clock, snap) % 1).any():
            clock = _clock(times, step, start)  # Rows with no value may be a logger's events.
        steps = model_steps.to_steps(times, clock, snap or step is not None)
    if repeats is None:
        _warn_of_overlap(parts, times, [member, channels, values, *positions.T])

    is_merged = repeats not in (None, "keep")
    slots = _ranks([steps, channels, *positions.T]) if is_merged or members else steps

    def arranged(array: np.ndarray, merge: str | None) -> tuple[np.ndarray, np.ndarray]:
        table, order = model_steps.sort_by_step(times, slots, array[None, :, None], member, merge)
        # The last members may have no value at all.
        absent = len(members or [None]) - len(table)
        table = np.pad(table[..., 0], [(0, absent), (0, 0)], constant_values=np.nan)
        return table if members else table[0], order

    values, order = arranged(values, repeats or "keep")
    std = joined("std")
    if repeats == "mean":
        counts = arranged(np.ones(len(std)), "sum")[0]
        variance = arranged(std**2, "mean")[0]
        std = np.sqrt(np.where(joined("has_own_std")[order], variance / counts, variance))
    else:
        std = arranged(std, repeats or "keep")[0]
    return Series(
        positions=positions[order],
        values=values,
        steps=steps[order],
        std=std,
        channels=channels[order],
        times=times.values[order],
        clock=clock,
        headings=headings,
        members=members,
    )


def _ranks(keys: Sequence[np.ndarray]) -> np.ndarray:
    """Number the distinct combinations of the keys, in their order."""
    order = np.lexsort(keys[::-1])
    differs = np.any([key[order][1:] != key[order][:-1] for key in keys], 0)
    ranks = np.empty(len(order), np.int64)
    ranks[order] = np.r_[0, differs.cumsum()]
    return ranks


def _headings(parts: Sequence[Points]) -> list[Heading]:
    """Return the columns of all sources. Those of one channel must agree on their units."""
    found: dict[tuple[str, int], Heading] = {}
    units: dict[int, tuple[str, str]] = {}
    for part in parts:
        for heading in part.headings:
            key = heading.name.casefold(), heading.channel
            if key not in found or not found[key].units:
                found[key] = heading
            if heading.units:
                where = f"{heading.name!r} in {part.source}"
                first, there = units.setdefault(heading.channel, (heading.units, where))
                if first != heading.units:
                    warn(
                        f"{where} has the units {heading.units!r}, but {there} has {first!r}. "
                        "They were read as one field, with no conversion"
                    )
    return list(found.values())


def _members(parts: Sequence[Points]) -> tuple[np.ndarray, list[Any] | None]:
    """Return each point's member, and the labels of the members of all sources."""
    if (labels := parts[0].members) is None or all(part.members == labels for part in parts):
        return np.concatenate([part.member for part in parts]), labels
    # A text file spells the label that a dataset holds as a number.
    spelled = len({type(label) for part in parts for label in part.members or ()}) > 1
    own = [[str(label) if spelled else label for label in part.members or ()] for part in parts]
    labels = sorted_labels([label for listed in own for label in listed])
    number = {label: i for i, label in enumerate(labels)}
    renumbered = (np.array([number[label] for label in listed]) for listed in own)
    return np.concatenate([n[p.member] for n, p in zip(renumbered, parts, strict=True)]), labels


def _report_unplaced(parts: Sequence[Points], placed: int) -> None:
    lacking = [part for part in parts if part.unplaced]
    where = (lacking or parts)[0].source + (" and others" if len(lacking or parts) > 1 else "")
    if not placed:
        raise ValueError(f"{where}: no row has both a value and a position")
    if count := sum(part.unplaced for part in parts):
        warn(f"{where}: {count:,} of {count + placed:,} values have no position, and were left out")


def _kind(times: Times | None) -> str:
    if times is None:
        return "no times"
    if times.dated:
        return "dates"
    return f"numbers of {times.units} {times.calendar}".strip() if times.units else "bare numbers"


def _times(parts: Sequence[Points]) -> tuple[Times, np.ndarray]:
    """Return the times of the rows of all sources, and each point's row among them."""
    for part in parts:
        if _kind(part.times) != _kind(parts[0].times):
            raise ValueError(
                f"{parts[0].source} has {_kind(parts[0].times)} for its time, but {part.source} "
                f"has {_kind(part.times)}. Convert one, or read each with a call of its own"
            )
    each = [part.times or Times(np.zeros(len(part.column.cells)), part.column) for part in parts]
    if len(parts) == 1:
        return each[0], parts[0].rows
    starts = np.cumsum([0, *(len(times.values) for times in each)])

    def place(row: int) -> str:
        i = int(np.searchsorted(starts, row, "right")) - 1
        return f"{each[i].column.place(row - int(starts[i]))} of {parts[i].source}"

    values = np.concatenate([times.values for times in each])
    column = each[0].column._replace(cells=values, source=f"{len(parts)} sources", place=place)
    units = each[0].units if len({times.units for times in each}) == 1 else ""
    rounding = max((times.rounding for times in each if times.rounding is not None), default=None)
    rows = np.concatenate([part.rows + first for part, first in zip(parts, starts, strict=False)])
    return Times(values, column, units, each[0].calendar, rounding), rows


def _require_no_clock(step: Duration | float | None, start: Any, source: str) -> None:
    if step is not None or start is not None:
        raise ValueError(
            f"no column of {source} is read as the time, so all points belong to step 0. Name one "
            "in time=, or leave out step and start"
        )


def _clock(times: Times, step: Duration | float | None, start: Any) -> Clock:
    clock = model_steps.make_clock(times, step, start)
    if step is None and clock.dated and not clock.monthly and clock.step < SHORTEST_GUESSED_STEP:
        raise ValueError(
            f"the rows of {times.column.source} run {clock}, which is hardly the model's step. "
            "Pass that, as in step='1h'"
        )
    return clock


def _warn_of_overlap(parts: Sequence[Points], times: Times, keys: Sequence[np.ndarray]) -> None:
    """Warn of values that two sources both hold, as successive files of one track may."""
    if len(parts) == 1:
        return
    source = np.repeat(np.arange(len(parts)), [len(part.values) for part in parts])
    order = np.argsort(times.values, kind="stable")
    ordered = times.values[order]
    shared = ordered[1:][(ordered[1:] == ordered[:-1]) & (np.diff(source[order]) != 0)]
    if not len(near := order[np.isin(ordered, shared)]):
        return
    ranks = _ranks([key[near] for key in (times.values, *keys)])
    first = np.unique(ranks, return_index=True)[1][ranks]
    if (again := source[near] != source[near][first]).any():
        warn(
            f"{times.column.place(int(near[again.argmax()]))} repeats the time, the position and "
            f"the value of another source, so it counts twice ({again.sum():,} values do). Pass "
            "repeats='first' to keep one"
        )
