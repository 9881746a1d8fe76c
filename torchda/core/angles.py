"""Differences of periodic quantities, such as angles, for observations that have a ``period``."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.core.tensors import as_real

#: One entry for each column, which is ``None`` if that column is not periodic.
Period = tuple[float | None, ...]


def as_period(value: Any, columns: int) -> Period | None:
    """Return a user's ``period`` by column, or ``None`` if no column has one."""
    given = value.tolist() if hasattr(value, "tolist") else value
    entries = list(given) if isinstance(given, list | tuple) else [given] * columns
    if len(entries) != columns:
        raise ValueError(
            f"period has {len(entries)} entries, but values has {columns} columns: pass one "
            "number, or one for each column with None for those that are not periodic"
        )
    period = tuple(None if entry is None else _as_length(entry) for entry in entries)
    return period if any(period) else None


def _as_length(entry: Any) -> float:
    length = as_real(entry, "period")
    if isinstance(entry, bool | np.bool_) or length.ndim or not 0 < length < math.inf:
        raise ValueError(
            f"period must be a positive, finite number such as 360, or None for a column that is "
            f"not periodic, but it has {entry!r}"
        )
    return float(length)


def _lengths(period: Period, like: Tensor) -> Tensor:
    return like.new_tensor([length or math.nan for length in period])


def whole_periods(difference: Tensor, period: Period) -> Tensor:
    """Return the nearest multiples of the period, for ``(..., p)``. They are 0 at NaN."""
    lengths = _lengths(period, difference)
    return ((difference.detach() / lengths).round() * lengths).nan_to_num(0, 0, 0)


def wrapped(difference: Tensor, period: Period | None) -> Tensor:
    """Return differences ``(..., p)`` within half a period of 0. The derivative is 1."""
    return difference if period is None else difference - whole_periods(difference, period)


def gathered(angles: Tensor, period: Period, dim: int) -> Tensor:
    """Return angles ``(..., p)`` within half a period of their circular mean over ``dim``."""
    radians = 2 * math.pi / _lengths(period, angles)
    phase = angles.detach() * radians
    mean = phase.sin().sum(dim, keepdim=True).atan2(phase.cos().sum(dim, keepdim=True))
    return angles - whole_periods(angles - mean / radians, period)


def unwrapped(series: Tensor, period: Period) -> Tensor:
    """Return ``(rows, S, p)`` with each entry nearest to the one before, and the first to 0.

    NaN is passed over.
    """
    padded = torch.cat([torch.zeros_like(series[:, :1]), series], 1)
    index = torch.arange(padded.shape[1], device=series.device)[:, None]
    filled = padded.gather(1, (index * padded.isfinite()).cummax(1).values)
    return series - whole_periods(filled.diff(dim=1), period).cumsum(1)
