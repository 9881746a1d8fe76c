"""Lengths of time, as the argument ``step`` and the units in a file spell them."""

from __future__ import annotations

import datetime
import math
import numbers
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

DAY = 86400.0
_DAYS_A_YEAR = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}


class Duration(NamedTuple):
    """So many seconds, or so many months of the calendar."""

    seconds: float = 0.0
    months: float = 0.0

    def scaled(self, factor: float) -> Duration:
        return Duration(self.seconds * factor, self.months * factor)

    def length(self, calendar: str = "") -> float:
        """Return the seconds, with months of their mean length."""
        return self.seconds + self.months * _DAYS_A_YEAR.get(calendar, 365.25) * DAY / 12


_UNITS = {
    name: duration
    for names, duration in {
        "ns nanosecond": Duration(1e-9),
        "us µs μs microsecond": Duration(1e-6),
        "ms msec millisecond": Duration(1e-3),
        "s sec second": Duration(1),
        "m t mn min minute": Duration(60),
        "h hr hour hourly": Duration(3600),
        "d dy day daily": Duration(DAY),
        "w wk week weekly": Duration(7 * DAY),
        "mo me mon month monthly": Duration(months=1),
        "q qs qe quarter quarterly": Duration(months=3),
        "a y ys ye yr year yearly annual jahr": Duration(months=12),
    }.items()
    for name in names.split()
}
_TERM = r"(\d+(?:\.\d*)?(?:e[-+]?\d+)?|\.\d+)? ?([^\W\d_]+)"


def unit_duration(unit: str) -> Duration | None:
    """Return the length of ``"s"``, ``"Days"`` or ``"hours since 1900-01-01"``."""
    unit = re.split("(?i) since ", unit)[0].strip()
    if unit in ("M", "MS"):  # as pandas and NumPy spell months
        return Duration(months=1)
    return _UNITS.get(unit.lower()) or _UNITS.get(unit.lower().removesuffix("s"))


def same_origin(units: Sequence[str], calendars: Sequence[str]) -> bool:
    """Whether those that state the date they count from, or a calendar, state the same one."""
    dates = {_numbers(unit.lower().partition(" since ")[2]) for unit in units} - {()}
    years = {_DAYS_A_YEAR.get(calendar) for calendar in calendars if calendar}
    return len(dates) <= 1 and len(years) <= 1


def _numbers(date: str) -> tuple[int, ...]:
    """Return the same for ``"2000-1-1"`` as for ``"2000-01-01 00:00"``."""
    found = [int(digits) for digits in re.findall(r"\d+", date)]
    while found and found[-1] == 0:
        found.pop()
    return tuple(found)


def as_step(step: Any) -> Duration | float | None:
    """Return the user's ``step`` as a duration, or as a number in the file's units."""
    if step is None:
        return None
    found = _parsed(step)
    if found is None:
        raise ValueError(
            f"step must be a number or a duration such as '10min', '6h', '1 day' or '1 month', "
            f"but it is {step!r}"
        )
    if not 0 < (found.length() if isinstance(found, Duration) else found) < math.inf:
        raise ValueError(f"step must be positive and finite, but it is {step!r}")
    return found


def _parsed(step: Any) -> Duration | float | None:
    if isinstance(step, datetime.timedelta):
        return Duration(step.total_seconds())
    if isinstance(step, np.timedelta64):
        unit = unit_duration(np.datetime_data(step.dtype)[0])
        return unit and unit.scaled(float(step.astype(np.int64)))
    if isinstance(step, numbers.Real) or getattr(step, "ndim", None) == 0:
        return float(step)
    text = str(getattr(step, "freqstr", step)).strip()[:100]
    if type(step).__name__ == "DateOffset":  # pandas's, such as DateOffset(months=1)
        text = " ".join(f"{count * step.n} {unit}" for unit, count in step.kwds.items())
    if match := re.fullmatch(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(?:/([1-9]\d*))?", text):
        return float(match[1]) / int(match[2] or 1)
    if match := re.fullmatch(r"(\d+):(\d\d)(?::(\d\d))?", text):
        return Duration(3600 * int(match[1]) + 60 * int(match[2]) + int(match[3] or 0))
    if match := re.fullmatch(r"P([\d.YMWD]*)(?:T([\d.HMS]+))?", text):  # ISO 8601
        text = match[1] + (match[2] or "").lower()
    terms = re.findall(_TERM, text)
    units = [unit_duration(unit) for _, unit in terms]
    if not terms or None in units or re.sub(_TERM, "", text).strip():
        return None
    pairs = zip(units, terms, strict=True)
    parts = [unit.scaled(float(count or 1)) for unit, (count, _) in pairs if unit]
    total = Duration(*map(sum, zip(*parts, strict=True)))
    return None if total.seconds and total.months else total
