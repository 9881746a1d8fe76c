"""Keep steps within bounds, by an active set and a projected search on the quadratic model.

The outer loop wraps its system in ``Bounded`` when the problem has bounds. A bound is active if
the unknown lies on it, and the negative gradient points out of the feasible set.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchda.core.tensors import finite_rows, take
from torchda.linalg.direction import Direction
from torchda.problems.base import Objective
from torchda.problems.bounds import Bounds
from torchda.problems.linearized.dense import CondensedSystem, DenseSystem
from torchda.problems.linearized.quadratic import Quadratic
from torchda.problems.system import System

#: How often a step is solved again because it leaves through a bound that it starts on.
MAX_RESOLVES = 8
#: The systems whose ``linearize`` is just ``store`` and ``rescale``.
_PLAIN = (DenseSystem, CondensedSystem)


class Bounded(System):
    """Fixes the unknowns whose bound is active, and solves for the rest by another system."""

    def __init__(self, objective: Objective, bounds: Bounds, system: System, z: Tensor) -> None:
        if not system.holds:
            raise ValueError("this solver cannot keep to bounds: use LevenbergMarquardt()")
        self.objective, self.bounds, self.system = objective, bounds, system
        #: The system, if its stored Jacobian can serve here too.
        self._dense = system if isinstance(system, DenseSystem) and type(system) in _PLAIN else None
        self.noisy, self.trials = system.noisy, system.trials
        self._near = z.new_tensor(4 * torch.finfo(z.dtype).eps)
        self._active = torch.zeros_like(z, dtype=torch.bool)
        system.held = self._held = self._active.clone()
        #: Moves a member off a bound on which it has no derivative, as a square root has at 0.
        self._inward = torch.zeros_like(z)
        #: Over the unknowns that are free to move; NaN for a member that touches no bound.
        self._gradient_norm = z.new_full((len(z),), torch.nan)

    def _touching(self, members: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return which unknowns lie on their lower bound, and which on their upper."""
        near = self._near * z.abs()
        lower, upper = (take(bound, members) for bound in self.bounds)
        return z - near <= lower, z + near >= upper

    def _gradient(self, members: Tensor, z: Tensor) -> Tensor:
        if self._dense is None:
            return Quadratic(self.objective, z, members).gradient
        linear = self._dense.stored(members)
        return torch.addcmul(linear.pull(linear.value), self.objective.prior, z)

    def _store(self, members: Tensor, z: Tensor) -> None:
        if self._dense is not None:
            self._dense.store(members, z)

    def linearize(self, members: Tensor, z: Tensor) -> None:
        self._active.index_fill_(0, members, False)
        self._gradient_norm.index_fill_(0, members, torch.nan)
        self._inward.index_fill_(0, members, 0)
        self._store(members, z)
        low, high = self._touching(members, z)
        rows = (low | high).any(1).nonzero()[:, 0]
        if len(rows):
            touching = members.index_select(0, rows)
            gradient = self._gradient(touching, z.index_select(0, rows))
            low, high = low.index_select(0, rows), high.index_select(0, rows)
            if not math.isfinite(gradient.sum()) and (bad := ~finite_rows(gradient)).any():
                inside = self._move_inward(touching[bad], z[rows[bad]], low[bad], high[bad])
                gradient[bad] = self._gradient(touching[bad], inside)
            active = (low & (gradient >= 0)) | (high & (gradient <= 0))
            self._active.index_copy_(0, touching, active)
            norm = torch.linalg.vector_norm(gradient.masked_fill(active, 0), dim=1)
            self._gradient_norm.index_copy_(0, touching, norm)
        if self._dense is None:
            self.system.linearize(members, z + self._inward[members])
        else:
            self._dense.rescale(members)

    def _move_inward(self, members: Tensor, z: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """Linearize just inside the bounds that these members touch, and return that point."""
        side = low.int() - (high & ~low).int()  # between equal bounds, upward
        self._inward[members] = inward = side * torch.finfo(z.dtype).eps * (1 + 4 * z.abs())
        self._store(members, z + inward)
        return z + inward

    def _along_bounds(
        self, members: Tensor, z: Tensor, solve: Callable[[Tensor], Direction]
    ) -> Direction:
        """Call ``solve`` on the point of linearization, with the active bounds held."""
        held = self._active.index_select(0, members)
        low, high = self._touching(members, z)
        z = z + self._inward.index_select(0, members)
        for _ in range(MAX_RESOLVES):
            self._held.index_copy_(0, members, held)
            direction = solve(z)
            step = direction.step.masked_fill(held, 0)
            leaving = (low & (step < 0)) | (high & (step > 0))
            if not leaving.any():
                break
            held = held | leaving
        norm = self._gradient_norm.index_select(0, members)
        return direction._replace(
            step=step, gradient_norm=direction.gradient_norm.where(norm.isnan(), norm)
        )

    def solve(self, members: Tensor, z: Tensor, damping: Tensor) -> Direction:
        direction = self._along_bounds(
            members, z, lambda at: self.system.solve(members, at, damping)
        )
        target = z + direction.step
        lower, upper = (take(bound, members) for bound in self.bounds)
        outside = (target < lower) | (target > upper)
        if not outside.any():
            return direction
        rows = (outside & target.isfinite()).any(1).nonzero()[:, 0]
        if not len(rows):
            return direction
        step, slope, decrease = self._projected(members[rows], z[rows], direction.step[rows])
        return direction._replace(
            step=direction.step.index_copy(0, rows, step),
            slope=direction.slope.index_copy(0, rows, slope),
            decrease=direction.decrease.index_copy(0, rows, decrease),
            step_norm=direction.step_norm.index_copy(0, rows, step.norm(dim=1)),
        )

    def _projected(self, members: Tensor, z: Tensor, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the best of a few lengths of the projected step, with its slope and decrease."""
        objective = self.objective
        if self._dense is None:
            linear = objective.linearize(z + self._inward[members], members)
        else:
            linear = self._dense.stored(members)
        lower, upper = (take(bound, members) - z for bound in self.bounds)
        # Up to the first bound that it meets, a step is sure to descend.
        first = (upper.where(step > 0, lower) / step).where(step != 0, 1).amin(1, keepdim=True)
        trials, slopes, decreases = [], [], []
        for length in (first * (1 + 8 * torch.finfo(z.dtype).eps), 1, 0.5, 0.25, 0.1):
            trials.append((length * step).clamp(lower, upper))
            change, moved = linear.push(trials[-1]), objective.prior * trials[-1]
            slopes.append((change * linear.value).sum(1) + (moved * z).sum(1))
            decreases.append(-slopes[-1] - (change.square().sum(1) + moved.square().sum(1)) / 2)
        decrease, best = torch.stack(decreases).max(0)
        rows = torch.arange(len(z), device=z.device)
        return torch.stack(trials)[best, rows], torch.stack(slopes)[best, rows], decrease

    def inspect(self, members: Tensor, z: Tensor, damping: float) -> Direction:
        return self._along_bounds(members, z, lambda at: self.system.inspect(members, at, damping))

    def singular(self, members: Tensor, z: Tensor) -> Tensor:
        # The inspection also tells the system which unknowns are held.
        singular = self.inspect(members, z, 0.0).singular > 0
        if self._dense is not None:
            return singular
        return singular | self.system.singular(members, z + self._inward[members])

    def details(self, members: Tensor) -> dict[str, Tensor]:
        return self.system.details(members)
