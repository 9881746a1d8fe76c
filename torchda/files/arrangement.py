"""Turn the rows of ``Records`` into the rows of observations, in order of time, for ``reading``."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchda.core.angles import Period
from torchda.core.clock import Clock
from torchda.core.durations import Duration
from torchda.files.records import Records
from torchda.files.time import model_steps
from torchda.files.time.times import Times


@dataclass(frozen=True)
class Arrangement:
    """Where each row of a source goes.

    Attributes:
        slots: Each row's step, or with exact times its rank among its member's times. The rows of
            one member in one slot are repeats.
        batched: Whether the result has an axis of members.
        fractional_steps: With exact times, each row's time in steps.
    """

    records: Records
    times: Times
    clock: Clock | None
    slots: np.ndarray
    batched: bool
    fractional_steps: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        records: Records,
        step: Duration | float | None,
        start: Any,
        *,
        snap: bool,
        exact: bool,
        batched: bool,
    ) -> Arrangement:
        if records.times is None:
            times, steps, counted = records.counted(step, start)
            return cls(records, times, counted, steps, batched)
        times = records.times
        clock = model_steps.make_clock(times, step, start)
        if not exact:
            return cls(records, times, clock, model_steps.to_steps(times, clock, snap), batched)
        fractional = model_steps.to_fractional_steps(times, clock)
        ranks = model_steps.ranks(times.values, records.member)
        return cls(records, times, clock, ranks, batched, fractional)

    def _sorted(self, array: np.ndarray, repeats: str | None) -> tuple[np.ndarray, np.ndarray]:
        member = self.records.member
        array, origins = model_steps.sort_by_step(self.times, self.slots, array, member, repeats)
        return array if self.batched else array[0], origins

    def values(self, repeats: str | None, period: Period | None) -> tuple[np.ndarray, np.ndarray]:
        """Return the values, ``([members,] rows, p)``, and a row of the source for each row."""
        values = self.records.values()
        if period is not None and repeats == "mean":
            values = _unwrapped(values, np.stack([self.records.member, self.slots], 1), period)
        return self._sorted(values, repeats)

    def std(self, std: np.ndarray, repeats: str | None) -> np.ndarray:
        """Return each value's error, laid out like ``values``. A mean's is √(Σσ²) / n."""
        if repeats != "mean":
            return self._sorted(std, repeats)[0]
        counts, _ = self._sorted(np.isfinite(std).astype(float), "sum")
        variances, _ = self._sorted(std**2, "sum")
        return np.asarray(np.sqrt(variances) / np.maximum(counts, 1))

    def exact_times(
        self, origins: np.ndarray, repeats: str | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the time of each row in steps, and as the source tells it.

        Each member of a long table has its own, padded with NaN or NaT.
        """
        assert self.fractional_steps is not None
        padding = np.zeros(len(origins), bool)
        if self.records.member.any():
            numbered = np.arange(len(self.slots), dtype=float)[None, :, None]
            own = self._sorted(numbered, "keep" if repeats == "keep" else "first")[0][..., 0]
            padding, origins = np.isnan(own), np.nan_to_num(own).astype(int)
        times = self.times.values[origins]
        times[padding] = "NaT" if self.times.dated else np.nan
        return np.where(padding, np.nan, self.fractional_steps[origins]), times


def _unwrapped(values: np.ndarray, keys: np.ndarray, period: Period) -> np.ndarray:
    """Move the angles of rows with equal ``keys`` to within half a period of their mean."""
    group = np.unique(keys, axis=0, return_inverse=True)[1].reshape(-1)
    values = values.copy()
    for column, length in enumerate(period):
        if length is None:
            continue
        for angles in values[..., column]:
            highest, resultant = np.full(len(group), np.nan), np.zeros(len(group), complex)
            np.fmax.at(highest, group, angles)
            turns = (angles - highest[group]) / length
            directions = np.exp(2j * np.pi * np.nan_to_num(turns)) * ~np.isnan(turns)
            np.add.at(resultant, group, directions)
            angles -= length * np.round(turns - np.angle(resultant[group]) / (2 * np.pi))
    return values
