"""Transtrum and Sethna's geodesic acceleration, for the default solver on ``LeastSquares``.

The step v becomes v + a / 2, where a solves the same damped system for the residuals' second
derivative along v. That derivative is a finite difference, and takes one more evaluation.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchda.core.tensors import take
from torchda.linalg.direction import Direction
from torchda.problems.base import Objective
from torchda.problems.linearized.dense import DenseObjective, DenseSystem
from torchda.problems.system import System
from torchda.solvers.steps.base import Direct

#: The share of the step over which the residuals' second derivative is differenced.
PROBE = 0.1
#: A step is refused if its acceleration is longer than this share of it.
MAX_ACCELERATION = 0.75


@dataclass(frozen=True)
class Geodesic(Direct):
    """The direct step, accelerated where the Jacobian is dense and no bound is in the way."""

    def system(
        self, objective: Objective, scaled: bool, generator: torch.Generator | None
    ) -> System:
        if isinstance(objective, DenseObjective) and objective.bounds is None:
            return _GeodesicSystem(objective, scaled)
        return objective.direct(scaled)


class _GeodesicSystem(DenseSystem):
    trials = 2

    def solve(self, members: Tensor, z: Tensor, damping: Tensor) -> Direction:
        direction = self.fit(members, z, damping)
        probe = PROBE * direction.step.nan_to_num(0, 0, 0)
        residual = self.ridge.residual[members]
        linear = residual + (self.ridge.jacobian[members] * probe[:, None]).sum(2)
        remainder = self.objective.residual(z + probe, members) - linear
        rounding = torch.finfo(z.dtype).eps * (direction.magnitude + residual.norm(dim=1))
        remainder = remainder.masked_fill((remainder.norm(dim=1) < 100 * rounding)[:, None], 0)
        second = remainder * (2 / PROBE**2)
        acceleration = self.fit(members, torch.zeros_like(z), damping, residual=second).step
        scale = take(self.ridge.scale, members).sqrt()
        length = (direction.step * scale).norm(dim=1)
        small = (acceleration * scale).norm(dim=1) <= MAX_ACCELERATION * length
        # A step of zero gains nothing, so the search rejects it and raises the damping.
        return direction._replace(step=(direction.step + acceleration / 2).where(small[:, None], 0))
