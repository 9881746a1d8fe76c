"""Keep steps within bounds, by an active set and a projected search on the quadratic model."""

from __future__ import annotations

import torch
from torch import Tensor

from torchda.core.tensors import finite_rows, take
from torchda.linalg.direction import Direction
from torchda.problems.base import Objective
from torchda.problems.bounds import Bounds
from torchda.problems.system import System

#: How often a step is solved again because it leaves through a bound that it starts on.
PASSES = 8


class Bounded(System):
    """Holds the unknowns that press against a bound, and leaves the rest to another system."""

    def __init__(self, objective: Objective, bounds: Bounds, system: System, z: Tensor) -> None:
        if not system.holds:
            raise ValueError("this solver cannot keep to bounds: use LevenbergMarquardt()")
        self.objective, self.bounds, self.system = objective, bounds, system
        self.noisy, self.trials = system.noisy, system.trials
        self._pressing = torch.zeros_like(z, dtype=torch.bool)
        system.held = self._held = self._pressing.clone()
        #: Moves a member off a bound on which it has no derivative, as a square root has at 0.
        self._inward = torch.zeros_like(z)
        #: Over the unknowns that are free to move; NaN for a member that touches no bound.
        self._gradient_norm = z.new_full((len(z),), torch.nan)

    def _touching(self, members: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        near = 4 * torch.finfo(z.dtype).eps * z.abs()
        lower, upper = (take(bound, members) for bound in self.bounds)
        return z - near <= lower, z + near >= upper

    def linearize(self, members: Tensor, z: Tensor) -> None:
        self._pressing[members], self._gradient_norm[members] = False, torch.nan
        self._inward[members] = 0
        low, high = self._touching(members, z)
        rows = (low | high).any(1).nonzero()[:, 0]
        if len(rows):
            gradient = self._gradient(members[rows], z[rows])
            if not (finite := finite_rows(gradient)).all():
                lost, eps = rows[~finite], torch.finfo(z.dtype).eps
                inward = (low[lost].int() - high[lost].int()) * eps * (1 + 4 * z[lost].abs())
                self._inward[members[lost]] = inward
                gradient[~finite] = self._gradient(members[lost], z[lost] + inward)
            pressing = (low[rows] & (gradient >= 0)) | (high[rows] & (gradient <= 0))
            self._pressing[members[rows]] = pressing
            self._gradient_norm[members[rows]] = gradient.masked_fill(pressing, 0).norm(dim=1)
        self.system.linearize(members, z + self._inward[members])

    def _gradient(self, members: Tensor, z: Tensor) -> Tensor:
        linear = self.objective.linearize(z, members)
        return linear.pull(linear.value) + self.objective.prior * z

    def _along_bounds(self, members: Tensor, z: Tensor, damping: Tensor | float) -> Direction:
        held, (low, high) = self._pressing[members], self._touching(members, z)
        z = z + self._inward[members]
        for _ in range(PASSES):
            self._held[members] = held
            if isinstance(damping, Tensor):
                direction = self.system.solve(members, z, damping)
            else:
                direction = self.system.inspect(members, z, damping)
            step = direction.step.masked_fill(held, 0)
            leaving = (low & (step < 0)) | (high & (step > 0))
            if not leaving.any():
                break
            held = held | leaving
        norm = self._gradient_norm[members]
        return direction._replace(
            step=step, gradient_norm=direction.gradient_norm.where(norm.isnan(), norm)
        )

    def solve(self, members: Tensor, z: Tensor, damping: Tensor) -> Direction:
        direction = self._along_bounds(members, z, damping)
        target = z + direction.step
        outside = (self.objective.clip(target, members) != target) & target.isfinite()
        rows = outside.any(1).nonzero()[:, 0]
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
        """Return the best of a few lengths of the projected step, with its slope and gain."""
        objective = self.objective
        linear = objective.linearize(z + self._inward[members], members)
        lower, upper = (take(bound, members) - z for bound in self.bounds)
        # Up to the first bound that it meets, a step is sure to descend.
        first = (upper.where(step > 0, lower) / step).where(step != 0, 1).amin(1, keepdim=True)
        trials, slopes, gains = [], [], []
        for length in (first * (1 + 8 * torch.finfo(z.dtype).eps), 1, 0.5, 0.25, 0.1):
            trials.append((length * step).clamp(lower, upper))
            change, moved = linear.push(trials[-1]), objective.prior * trials[-1]
            slopes.append((change * linear.value).sum(1) + (moved * z).sum(1))
            gains.append(-slopes[-1] - (change.square().sum(1) + moved.square().sum(1)) / 2)
        gain, best = torch.stack(gains).max(0)
        rows = torch.arange(len(z), device=z.device)
        return torch.stack(trials)[best, rows], torch.stack(slopes)[best, rows], gain

    def inspect(self, members: Tensor, z: Tensor, damping: float) -> Direction:
        return self._along_bounds(members, z, damping)

    def details(self, members: Tensor) -> dict[str, Tensor]:
        return self.system.details(members)
