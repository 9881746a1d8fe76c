"""Put another file's rows on the clock of observations, and its members in their order."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from torchda.core.clock import Clock
from torchda.core.durations import Duration, same_origin, unit_duration
from torchda.files.members import plain_label
from torchda.files.numerals import number
from torchda.files.reading import LabeledObservations
from torchda.files.records import Records
from torchda.files.table import abridged
from torchda.files.time import model_steps
from torchda.files.time.times import Times

#: A record counts as evenly spaced if it would be with at most this many rows.
MAX_EXPECTED_ROWS = 10**7


def step_of(like: LabeledObservations | None) -> Duration | float | None:
    """Return the step of the observations, as a user would give it."""
    if like is None or (clock := like.clock) is None:
        return None
    if clock.monthly:
        return Duration(months=int(clock.step.astype(int)))
    return Duration(clock.step / np.timedelta64(1, "s")) if clock.dated else float(clock.step)


def last_step(like: LabeledObservations) -> float:
    """Return the time of the last row, in steps."""
    steps = np.asarray(like.fractional_steps if like.steps is None else like.steps)
    return round(float(np.nanmax(steps)), 9)


def counted_clock(own: Clock | None, like: LabeledObservations | None) -> Clock | None:
    """Return the clock of a table whose rows are steps."""
    if like is None or like.clock is None:
        return own
    if own is not None and not own.agrees(like.clock):
        raise ValueError(
            f"step and start count {own}, but like counts {like.clock}: leave out step and start"
        )
    return like.clock


def on_clock(
    times: Times, step: Duration | float | None, start: Any, like: LabeledObservations | None
) -> tuple[Times, Clock]:
    """Return the times in the units of the observations' clock, and that clock or their own."""
    if like is None:
        return times, model_steps.make_clock(times, step, start)
    where = times.column.title
    if (clock := like.clock) is None:
        raise ValueError(
            f"{where} tells the time, but the rows of like were merely counted. Read both with a "
            "time, or both with time=False"
        )
    if clock.dated != times.dated:
        raise ValueError(
            f"{where} holds {'numbers' if clock.dated else 'dates'}, but like counts {clock}. "
            "Say what the numbers count, as in time_units='days since 2024-01-01'"
        )
    if not clock.dated:
        times = _in_units(times, clock, where)
    if step is not None or start is not None:
        origin = clock.start if start is None else start
        counted_clock(model_steps.make_clock(times, step or step_of(like), origin), like)
    return times, clock


def _in_units(times: Times, clock: Clock, where: str) -> Times:
    """Convert numeric times, where both files say what they count."""
    own, wanted = unit_duration(times.units), unit_duration(clock.units)
    if own is None or wanted is None:
        return times
    if not same_origin((times.units, clock.units), (times.calendar, clock.calendar)):
        raise ValueError(
            f"{where} counts {times.units} {times.calendar}, but like counts {clock.units} "
            f"{clock.calendar}: convert one of the files"
        )
    if own == wanted:
        return times
    scale = own.length(clock.calendar) / wanted.length(clock.calendar)
    return times._replace(values=times.values * scale, units=clock.units)


def expected_rows(times: Times, clock: Clock, count: int) -> np.ndarray | None:
    """Return where a record that is evenly spaced, and finer than the step, should have rows.

    They are in steps, and cover the first ``count``. Any other record gives ``None``.
    """
    own = model_steps.make_clock(times, None, None)
    rows = model_steps.rounded_steps(times, own)
    span = model_steps.elapsed_steps(times._replace(values=clock.times([0, count])), own)
    length = span[1] - span[0]
    if (rows % 1).any() or not rows.any() or not count * 1.001 < length <= MAX_EXPECTED_ROWS:
        return None
    numbers = np.arange(np.floor(span[0]) - 1, np.ceil(span[1]) + 1)
    expected = model_steps.fine_steps(times._replace(values=own.times(numbers)), clock)
    # Where the file has a row, its own rounding of the time counts.
    inside = (rows >= numbers[0]) & (rows <= numbers[-1])
    places = (rows[inside] - numbers[0]).astype(int)
    at = model_steps.fine_steps(times, clock)[inside]
    expected[places] = at
    return expected if (expected[places] == at).all() else None


def member_order(
    records: Records, like: LabeledObservations | None
) -> tuple[list[int], list[Any] | None]:
    """Return which of the file's series each member gets, and the members' labels."""
    if (own := records.members) is None:
        return [0], None
    if like is None or like.members is None:
        return list(range(len(own))), own
    alike: dict[str | float, list[int]] = {}
    for i, label in enumerate(own):
        alike.setdefault(_loosely(label), []).append(i)
    order, wanted = [], set(map(str, like.members))
    for label in like.members:
        near = alike.get(_loosely(label), [])
        # A spelling that another member has exactly is that member's.
        found = [i for i in near if str(own[i]) == str(label) or str(own[i]) not in wanted]
        if len(found) > 1:
            raise ValueError(
                f"{records.table.source} has the series {[own[i] for i in found]}, which all fit "
                f"the member {label!r}: spell them alike if they are one, or else rename the others"
            )
        if not found:
            raise ValueError(
                f"{records.table.source} has no rows for {label!r}, a member of the observations. "
                f"Its series are {abridged(list(map(str, own)), 12)}"
            )
        order += found
    return order, list(like.members)


def _loosely(label: Any) -> str | float:
    """One file may write 7 where another has 07 or 7.0, and Ada where it has ada."""
    text = plain_label(label)
    if text.isdecimal():
        return int(text)  # a long one would lose digits as a float
    value = None if re.search("[a-z]", text) else number(text, ".")
    return text if value is None else value
