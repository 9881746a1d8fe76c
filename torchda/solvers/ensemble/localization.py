"""Localization: observations count for less with distance, and for nothing past a radius.

``GaspariCohn`` says where the variables and the observations lie, and how much each pair counts.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchda.core.tensors import as_real
from torchda.problems.window import Window


class GaspariCohn:
    """Gaspari and Cohn's fifth-order taper, which falls from 1 at distance 0 to 0 at ``radius``.

    With r = 2 distance / radius, it is 1 - 5r²/3 + 5r³/8 + r⁴/2 - r⁵/4 up to r = 1, and
    (2 - r)⁴ (r² + 2r - 1/2) / (12 r) from there to 2. It multiplies each observation's precision.

    Args:
        radius: Where it reaches zero: twice the half-width c of the paper. It is in the
            coordinates' units, one number or one for each axis.
        coordinates: The position of each state variable, ``(n,)`` or ``(n, dimensions)``. By
            default from the problem's grid, or else its index.
        observed: The position of each column of the observations, ``(p,)`` or ``(p, dimensions)``;
            for several instruments, a list with an entry for each. It is not needed, or may be
            ``None``, for an instrument that observes the whole state or a list of indices, or
            that comes from ``Observations.at``.
        period: The length of a periodic domain, or one for each dimension, with ``None`` for a
            dimension that does not wrap. By default the grid's.
        distance: In place of the Euclidean distance, a function of two tensors of positions that
            broadcast, ``(..., dimensions)``, such as the distance on a sphere.

    Example:
        >>> [round(weight, 3) for weight in da.GaspariCohn(4.0)([0.0, 2.0, 4.0]).tolist()]
        [1.0, 0.208, 0.0]
    """

    #: Whether ``period`` says that nothing wraps, as opposed to leaving that to the grid.
    _never_wraps = False

    def __init__(
        self,
        radius: float | Sequence[float],
        coordinates: Any = None,
        observed: Any = None,
        *,
        period: float | Sequence[float | None] | None = None,
        distance: Callable[[Tensor, Tensor], Tensor] | None = None,
    ) -> None:
        radii = as_real(radius, "radius")
        if radii.ndim > 1 or not radii.numel() or not (radii > 0).all():
            raise ValueError(f"radius must be positive, one or one per axis, but it is {radius}")
        if distance is not None and radii.numel() > 1:
            raise ValueError("radius must be one number with distance, which gives one number")
        if distance is not None and (period is not None or not callable(distance)):
            raise ValueError("distance must be a function, and takes the place of period")
        self.radius: float | tuple[float, ...] = (
            tuple(radii.tolist()) if radii.numel() > 1 else float(radii)
        )
        self.observed, self.distance = observed, distance
        self.coordinates = None if coordinates is None else _positions(coordinates, "coordinates")
        periods = period if isinstance(period, list | tuple) else [period]
        self.period = as_real([math.inf if p is None else p for p in periods], "period").flatten()
        if not (self.period > 0).all():
            raise ValueError(f"period must be positive, but it is {period}")
        if period is not None and self.period.isinf().all():
            self._never_wraps = True

    def __repr__(self) -> str:
        return f"GaspariCohn(radius={self.radius})"

    def __call__(self, distance: Any) -> Tensor:
        """Return the weight at each distance."""
        if isinstance(self.radius, tuple):
            raise ValueError(
                "a radius for each axis has no weight for one distance: use GaspariCohn(1.0) on "
                "the distance in radii"
            )
        return _taper(2 * as_real(distance, "distance").abs() / self.radius)

    def weights(self, a: Tensor, b: Tensor) -> Tensor:
        """Return the taper between positions that broadcast, ``(..., dimensions)``."""
        if self.distance is not None:
            return self(self.distance(a, b))
        squared = a.new_zeros(())
        radii = self.radius if isinstance(self.radius, tuple) else [1.0] * a.shape[-1]
        periods = self.period.expand(a.shape[-1]).tolist()
        for axis, (radius, period) in enumerate(zip(radii, periods, strict=True)):
            gap = (a[..., axis] - b[..., axis]).abs()
            if period < math.inf:
                gap = gap.fmod(period)
                gap = gap.minimum(period - gap)
            squared = squared + (gap / radius).square()
        distance = squared.sqrt()
        return _taper(2 * distance) if isinstance(self.radius, tuple) else self(distance)

    def placed(self, problem: Window) -> GaspariCohn:
        """Return this taper with the ``coordinates`` and the ``period`` of a problem, checked."""
        placed, state, grid = copy.copy(self), self.coordinates, problem.grid
        if grid is not None and (state is None or _same(state, grid.points())):
            state = grid.points()
            if self.period.isinf().all() and not self._never_wraps:
                periods = [grid.periodic.get(name, math.inf) for name in grid.coords]
                placed.period = torch.tensor(periods, dtype=torch.float64, device="cpu")
        elif any(instrument.positions is not None for instrument in problem.instruments):
            raise ValueError(
                "coordinates differs from the grid on which Observations.at has its positions: "
                "leave it out, and pass distance= for another measure of distance"
            )
        elif state is None:
            if len(problem.state_shape or ()) > 1:
                raise ValueError(
                    f"localization needs coordinates for a grid of shape {problem.state_shape}: "
                    f"give ({problem.n}, dimensions) positions, in the order of the flat state, "
                    "or pass grid= to the problem"
                )
            state = torch.arange(problem.n, dtype=torch.float64, device=problem.device)[:, None]
        if len(state) != problem.n:
            raise ValueError(
                f"coordinates has {len(state)} positions, but the state has {problem.n} variables"
            )
        if len(self.period) not in (1, state.shape[1]):
            raise ValueError(
                f"period has {len(self.period)} entries, but coordinates has {state.shape[1]} "
                "dimensions"
            )
        if isinstance(self.radius, tuple) and len(self.radius) != state.shape[1]:
            raise ValueError(
                f"radius has {len(self.radius)} entries, but the positions have {state.shape[1]} "
                "dimensions: give one number, or one for each"
            )
        placed.coordinates = state.to(problem.device)
        return placed

    def columns(self, problem: Window) -> list[Tensor | None]:
        """Once ``placed``, return where each instrument's columns are, or ``None`` if they move."""
        assert self.coordinates is not None
        return [
            _columns(problem, index, given, self.coordinates)
            for index, given in enumerate(self._by_instrument(problem))
        ]

    def _by_instrument(self, problem: Window) -> Sequence[Any]:
        """Return ``observed`` with an entry for each instrument."""
        given, count = self.observed, len(problem.instruments)
        if given is None:
            return [None] * count
        listed = isinstance(given, list | tuple) and len(given) == count
        if count == 1 and not (listed and problem.instruments[0].values.shape[2] > 1):
            return [given]
        if not listed:
            raise ValueError(
                f"observed must be a list with an entry for each of {count} instruments"
            )
        return list(given)


def _taper(r: Tensor) -> Tensor:
    """Return the weight at r = 2 distance / radius."""
    r = r.clamp(max=2)
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = (2 - r) ** 4 * (r**2 + 2 * r - 0.5) / (12 * r.clamp(min=1))
    return near.where(r <= 1, far)


def _same(given: Tensor, points: Tensor) -> bool:
    return given.shape == points.shape and torch.allclose(given.cpu(), points)


def _positions(value: Any, name: str) -> Tensor:
    positions = as_real(value, name).detach().double()
    if positions.ndim not in (1, 2) or not positions.numel() or not positions.isfinite().all():
        raise ValueError(
            f"{name} must be finite positions, (count,) or (count, dimensions), and has shape "
            f"{tuple(positions.shape)}"
        )
    return positions.reshape(len(positions), -1)


def _columns(problem: Window, index: int, given: Any, state: Tensor) -> Tensor | None:
    """Return the position of each column of an instrument, ``(p, dimensions)``, if it is fixed."""
    instrument = problem.instruments[index]
    if instrument.positions is not None:
        if given is not None:
            raise ValueError("observed must be None for Observations.at, which has its positions")
        return None
    record, wanted = instrument.record, (instrument.values.shape[2], state.shape[1])
    operator = record.operator if record.matrices is None else record.matrices
    if instrument.variances is None:
        matrices = instrument.matrices()
        if (matrices != matrices.diagonal(dim1=2, dim2=3).diag_embed()).any():
            raise ValueError("localization needs independent observation errors: cov is correlated")
    if given is not None:
        positions = _positions(given, "observed").to(state.device)
        if positions.shape != wanted:
            raise ValueError(f"observed has shape {tuple(positions.shape)}, but must be {wanted}")
        return positions
    if operator is None:
        return state
    if isinstance(operator, Tensor) and operator.ndim == 1:
        return state[operator]
    raise ValueError(
        "localization cannot tell where a matrix or a function observes: pass "
        f"GaspariCohn(..., observed=) with {wanted[0]} positions"
    )
