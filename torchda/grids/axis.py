"""One evenly spaced coordinate of a grid, and where positions lie along it."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchda.core.tensors import as_real

#: In cells: how far a coordinate may be from even spacing, as one printed to few digits is.
UNEVEN = 0.01
LONGITUDE_NAMES = ("lon", "lons", "long", "longitude", "longitudes")
LONGITUDE_UNITS = ("degrees_east", "degree_east", "degrees_e", "degree_e", "degreese", "degreee")


class Axis(NamedTuple):
    """The points ``origin + spacing * i``, for i below ``size``."""

    origin: float
    spacing: float
    size: int
    period: float | None  #: positions that differ by this are the same
    wraps: bool  #: whether the first point follows the last

    @classmethod
    def of(cls, name: str, values: np.ndarray, period: Any, attrs: Mapping[str, Any]) -> Axis:
        """Check a coordinate, and the ``period`` that the user gave it, if any."""
        longitude = _is_longitude(name, attrs)
        if period is not None:
            valid = isinstance(period, numbers.Real) and not isinstance(period, bool)
            if not (valid and 0 < float(period) < math.inf):
                raise ValueError(
                    f"periodic has {period!r} for {name!r}, but must have its period, such as 360"
                )
        exact, size = values.astype(np.float64), len(values)
        # An axis named like a longitude that spans more than a turn is in other units.
        turn = 360.0 if longitude and np.ptp(exact) <= 360 else None
        turn = turn if period is None else float(period)
        if turn is not None and len(set(np.sign(np.diff(exact)))) > 1:
            exact = np.unwrap(exact, period=turn)
        spacing = _spacing(name, exact)
        span = size * abs(spacing)
        wraps = period is not None and abs(span - period) <= 2 * UNEVEN * abs(spacing)
        if wraps:
            spacing = math.copysign(period / size, spacing)
        elif period is not None and not (longitude and period == 360 and span < period):
            raise ValueError(
                f"periodic gives {name!r} the period {period:g}, but its {size} cells of "
                f"{abs(spacing):g} span {span:g}. The last point must lie one cell before the "
                "first one's repeat"
            )
        return cls(float(exact[0]), spacing, size, turn, wraps)

    def in_cells(self, positions: Tensor, rounding: Tensor) -> Tensor:
        """Return positions counted in cells from the origin, or NaN for those outside.

        A position within its ``rounding`` of an end lies on it.
        """
        cells = (positions - self.origin) / self.spacing
        if self.wraps:
            return cells % self.size
        margin = rounding / abs(self.spacing) + 1e-9
        if self.period is not None:
            turned = (cells + margin) % (self.period / abs(self.spacing)) - margin
            cells = cells.where((cells >= 0) & (cells <= self.size - 1), turned)
        inside = (cells >= -margin) & (cells <= self.size - 1 + margin)
        return cells.clamp(0, self.size - 1).where(inside, torch.nan)

    def order_of(self, given: np.ndarray, points: np.ndarray) -> np.ndarray | None:
        """Return where ``given`` has each of the axis's ``points``, or None if it has others."""
        if given.shape != points.shape or given.dtype.kind not in "fiu":
            return None
        exact = given.astype(np.float64)
        falling = exact[::-1] - points
        if np.abs(falling).max() <= 1e-3 * abs(self.spacing):
            return np.arange(self.size)[::-1]
        cells = (exact - self.origin) / self.spacing + 0.5
        order = np.argsort(cells % (self.period / abs(self.spacing)) if self.period else cells)
        off = exact[order] - points
        if self.period is not None:
            off = (off + self.period / 2) % self.period - self.period / 2
        return order if np.abs(off).max() <= 1e-3 * abs(self.spacing) else None

    @property
    def could_wrap(self) -> bool:
        """Whether it goes once around its period, but does not wrap."""
        gap = (self.period or math.inf) / abs(self.spacing) - self.size
        return not self.wraps and abs(gap) <= 2 * UNEVEN


def _is_longitude(name: str, attrs: Mapping[str, Any]) -> bool:
    units = str(attrs.get("units", "degrees")).lower()
    named = name.lower() in LONGITUDE_NAMES or attrs.get("standard_name") == "longitude"
    return units in LONGITUDE_UNITS or (named and units.startswith("deg"))


def _spacing(name: str, values: np.ndarray) -> float:
    spacing = float(values[-1] - values[0]) / (len(values) - 1)
    off = np.abs(values - values[0] - spacing * np.arange(len(values)))
    if spacing == 0 or off.max() > UNEVEN * abs(spacing):
        steps = np.diff(values)
        raise ValueError(
            f"the coordinate {name!r} must be evenly spaced, but its steps run from "
            f"{steps.min():g} to {steps.max():g}. Interpolate the field to an even grid first"
        )
    return spacing


def as_coordinate(name: Any, value: Any) -> np.ndarray:
    """Return a coordinate as a read-only array, of integers if it was given so."""
    if not isinstance(name, str):
        raise TypeError(f"each name in coords must be a string, but one is {name!r}")
    given = value.detach().cpu() if isinstance(value, Tensor) else value
    values = as_real(given, f"the coordinate {name!r}").numpy()
    if values.ndim != 1 or len(values) < 2:
        raise ValueError(
            f"the coordinate {name!r} has shape {values.shape}, but must list two or more points"
        )
    if not np.isfinite(values).all():
        raise ValueError(f"the coordinate {name!r} holds NaN or infinity")
    if np.asarray(given).dtype.kind in "iu":
        values = values.astype(np.int64)
    values.flags.writeable = False
    return values
