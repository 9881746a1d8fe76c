"""Localization: observations count for less with distance, and for nothing past a radius.

``FilterPass`` asks ``GaspariCohn`` for the patches that ``update.local_update`` analyzes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchda.core.tensors import as_real
from torchda.problems.window import Window
from torchda.solvers.ensemble.update import Patch

#: The fewest and most variables in a patch, and about how many numbers its matrices may hold.
MIN_PATCH, MAX_PATCH, PATCH_ENTRIES = 8, 128, 2**20


class GaspariCohn:
    """Gaspari and Cohn's fifth-order taper, which falls from 1 at distance 0 to 0 at ``radius``.

    With r = 2 distance / radius, it is 1 - 5r²/3 + 5r³/8 + r⁴/2 - r⁵/4 up to r = 1, and
    (2 - r)⁴ (r² + 2r - 1/2) / (12 r) from there to 2. It multiplies each observation's precision.

    Args:
        radius: Where it reaches zero: twice the half-width c of the paper.
        coordinates: The position of each state variable, ``(n,)`` or ``(n, dimensions)``. By
            default its index.
        observed: The position of each column of the observations, ``(p,)`` or ``(p, dimensions)``;
            for several instruments, a list with an entry for each. It is not needed, or may be
            ``None``, for an instrument that observes the whole state or a list of indices.
        period: The length of a periodic domain, or one for each dimension, with ``None`` for a
            dimension that does not wrap.
        distance: In place of the Euclidean distance, a function of two tensors of positions that
            broadcast, ``(..., dimensions)``, such as the distance on a sphere.

    Example:
        >>> [round(weight, 3) for weight in da.GaspariCohn(4.0)([0.0, 2.0, 4.0]).tolist()]
        [1.0, 0.208, 0.0]
    """

    def __init__(
        self,
        radius: float,
        coordinates: Any = None,
        observed: Any = None,
        *,
        period: float | Sequence[float | None] | None = None,
        distance: Callable[[Tensor, Tensor], Tensor] | None = None,
    ) -> None:
        if not radius > 0:
            raise ValueError(f"radius must be positive, but it is {radius}")
        if distance is not None and (period is not None or not callable(distance)):
            raise ValueError("distance must be a function, and takes the place of period")
        self.radius, self.observed, self.distance = float(radius), observed, distance
        self.coordinates = None if coordinates is None else _positions(coordinates, "coordinates")
        periods = period if isinstance(period, list | tuple) else [period]
        self.period = as_real([math.inf if p is None else p for p in periods], "period").flatten()
        if not (self.period > 0).all():
            raise ValueError(f"period must be positive, but it is {period}")

    def __repr__(self) -> str:
        return f"GaspariCohn(radius={self.radius})"

    def __call__(self, distance: Any) -> Tensor:
        """Return the weight at each distance."""
        r = (2 * as_real(distance, "distance").abs() / self.radius).clamp(max=2)
        near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
        far = (2 - r) ** 4 * (r**2 + 2 * r - 0.5) / (12 * r.clamp(min=1))
        return near.where(r <= 1, far)

    def _between(self, a: Tensor, b: Tensor) -> Tensor:
        if self.distance is not None:
            return self.distance(a, b)
        period = self.period.to(a)
        gap = (a - b).abs().fmod(period)
        return gap.minimum(period - gap).norm(dim=-1)

    def positions(self, problem: Window) -> tuple[Tensor, list[Tensor]]:
        """Return where the variables are, and each instrument's columns, checked."""
        state = self.coordinates
        if state is None:
            if len(problem.state_shape or ()) > 1:
                raise ValueError(
                    f"localization needs coordinates for a grid of shape {problem.state_shape}: "
                    f"give ({problem.n}, dimensions) positions, in the order of the flat state"
                )
            state = torch.arange(problem.n, dtype=torch.float64, device=problem.device)[:, None]
        state = state.to(problem.device)
        if len(state) != problem.n:
            raise ValueError(
                f"coordinates has {len(state)} positions, but the state has {problem.n} variables"
            )
        if len(self.period) not in (1, state.shape[1]):
            raise ValueError(
                f"period has {len(self.period)} entries, but coordinates has {state.shape[1]} "
                "dimensions"
            )
        return state, [
            _columns(problem, index, given, state)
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

    def patches(self, state: Tensor, observed: Tensor, parameters: int, size: int) -> list[Patch]:
        """Cut the state into patches, for matrices of ``size`` numbers per variable."""
        length = min(max(PATCH_ENTRIES // size, MIN_PATCH), MAX_PATCH)
        found = []
        for start in range(0, len(state), length):
            part = state[start : start + length]
            taper = self(self._between(part[:, None], observed[None])).double()
            if taper.shape != (len(part), len(observed)) or taper.isnan().any():
                raise ValueError(
                    f"distance must return {(len(part), len(observed))} numbers that are not NaN, "
                    f"and its result has shape {tuple(taper.shape)}"
                )
            nearby = taper.any(0).nonzero()[:, 0]
            found.append(Patch(slice(start, start + len(part)), nearby, taper[:, nearby]))
        if parameters:  # they have no position, and every observation bears on them
            every = torch.arange(len(observed), device=state.device)
            found.append(Patch(slice(len(state), None), every, state.new_ones(1, len(every))))
        return found


def _positions(value: Any, name: str) -> Tensor:
    positions = as_real(value, name).detach().double()
    if positions.ndim not in (1, 2) or not positions.numel() or not positions.isfinite().all():
        raise ValueError(
            f"{name} must be finite positions, (count,) or (count, dimensions), and has shape "
            f"{tuple(positions.shape)}"
        )
    return positions.reshape(len(positions), -1)


def _columns(problem: Window, index: int, given: Any, state: Tensor) -> Tensor:
    """Return the position of each column of an instrument, ``(p, dimensions)``."""
    instrument = problem.instruments[index]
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
