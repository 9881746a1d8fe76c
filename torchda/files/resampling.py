"""Turn one input's record, at any times, into a value for each model step, for ``inputs``.

Times are in steps, with the fraction. NaN in a result is a gap that the rule could not fill.
"""

from __future__ import annotations

import numpy as np

from torchda.core.clock import Clock
from torchda.files.time.model_steps import merged

GAPS = ("refuse", "hold", "interpolate", "zero")
REPEATS = ("mean", "sum", "first", "last")


def _linear(at: np.ndarray, clock: Clock | None) -> np.ndarray:
    """Return the times on an even scale, which months are not."""
    if clock is None or not clock.monthly:
        return at
    before, after = ((clock.times(at // 1 + k) - clock.start).astype(float) for k in (0, 1))
    return np.asarray(before + at % 1 * (after - before))


def filled(
    at: np.ndarray, values: np.ndarray, wanted: np.ndarray, gaps: str, clock: Clock | None
) -> np.ndarray:
    """Return the record's values at the ``wanted`` times. ``at`` rises, and may be empty."""
    nothing = 0.0 if gaps == "zero" else np.nan
    if not len(at):
        return np.full(len(wanted), nothing)
    if gaps == "interpolate":
        return np.asarray(
            np.interp(_linear(wanted, clock), _linear(at, clock), values, np.nan, np.nan)
        )
    before = np.searchsorted(at, wanted, "right") - 1
    known = before >= 0 if gaps == "hold" else at[before] == wanted
    return np.where(known, values[before], nothing)


def by_step(at: np.ndarray, values: np.ndarray, count: int, repeats: str) -> np.ndarray:
    """Merge the rows within each of ``count`` steps. A step with no row, or with a NaN, is NaN."""
    inside = (at >= 0) & (at < count)
    steps, values, result = at[inside].astype(np.int64), values[inside], np.full(count, np.nan)
    if len(steps):
        starts = np.flatnonzero(np.r_[True, np.diff(steps) != 0])
        result[steps[starts]] = merged(values[None, :, None], starts, repeats)[0, :, 0]
        result[steps[np.isnan(values)]] = np.nan
    return result


def resampled(
    at: np.ndarray,
    values: np.ndarray,
    count: int,
    gaps: str,
    repeats: str | None,
    expected: np.ndarray | None,
    clock: Clock | None,
) -> np.ndarray:
    """Return a value for each of ``count`` steps, from a record that has no NaN.

    ``expected`` has the times at which an evenly spaced record should have rows. Its gaps are
    filled before its rows are merged, so that a sum over a part of a step is not taken as whole.
    """
    starts = np.arange(count, dtype=float)
    if repeats is None:
        return filled(at, values, starts, gaps, clock)
    if expected is not None:
        first = np.flatnonzero(np.r_[True, np.diff(at) != 0])[: len(at)]
        values = merged(values[None, :, None], first, repeats)[0, :, 0] if len(at) else values
        return by_step(expected, filled(at[first], values, expected, gaps, clock), count, repeats)
    result = by_step(at, values, count, repeats)
    at_starts = filled(at, values, starts, gaps, clock)
    # A total belongs to its own step: what a step with no row gets must be on the same scale.
    if repeats == "sum":
        known = ~np.isnan(result)
        at_starts = filled(starts[known], result[known], starts, gaps, clock)
    return np.where(np.isnan(result), at_starts, result)
