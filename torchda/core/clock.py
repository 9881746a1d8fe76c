"""The times of model steps.

Files and results use a ``Clock`` to label steps. The time that a model sees is a ``Timeline``'s.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchda.core.durations import same_origin, unit_duration

_DAY = np.timedelta64(1, "D")


@dataclass(frozen=True)
class Clock:
    """Model step k falls at ``start + k * step``.

    Attributes:
        start: A number, or a ``datetime64``.
        step: A number, or a ``timedelta64``. One in months follows the calendar.
        units: Of numeric times, such as ``"s"`` or ``"days since 2000-01-01"``.
        calendar: Of numeric times that count from a date, such as ``"360_day"``.
    """

    start: Any = 0.0
    step: Any = 1.0
    units: str = ""
    calendar: str = ""

    @property
    def dated(self) -> bool:
        return isinstance(self.start, np.datetime64)

    @property
    def monthly(self) -> bool:
        return self.dated and np.datetime_data(self.step.dtype)[0] == "M"

    def times(self, steps: Any) -> np.ndarray:
        """Return the time of each step."""
        elapsed = np.asarray(steps, dtype=np.int64) * self.step
        if not self.monthly:
            return np.asarray(self.start + elapsed)
        month, day = self.start.astype("M8[M]"), self.start.astype("M8[D]")
        months = month + elapsed
        days = last_days = (months + np.timedelta64(1, "M")).astype("M8[D]") - _DAY
        if (day + _DAY).astype("M8[M]") == month:  # else the start is a month's last day
            days = np.minimum(months.astype("M8[D]") + (day - month), last_days)
        return np.asarray(days + (self.start - day))

    def agrees(self, other: Clock) -> bool:
        """Whether both clocks give each step the same time, to rounding."""
        if (self.dated, self.monthly) != (other.dated, other.monthly):
            return False
        if self.dated:
            return bool(self.start == other.start and self.step == other.step)
        scale = 1.0
        if (own := unit_duration(self.units)) and (theirs := unit_duration(other.units)):
            if not same_origin((self.units, other.units), (self.calendar, other.calendar)):
                return False
            calendar = self.calendar or other.calendar
            scale = theirs.length(calendar) / own.length(calendar)
        gaps = abs(self.start - scale * other.start), abs(self.step - scale * other.step)
        return bool(max(gaps) <= 1e-6 * self.step)

    def __str__(self) -> str:
        if not self.dated:
            units = f"{self.units} {self.calendar}"
            return f"from {self.start:.12g} in steps of {self.step:.12g} {units}".rstrip()
        step = self.step if self.monthly else self.step.astype("m8[us]").item()
        return f"from {np.datetime_as_string(self.start, 'auto')} in steps of {step}"
