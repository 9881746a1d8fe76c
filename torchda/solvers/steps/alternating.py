"""Abedini and Dubinkina's estimation of parameters: they alternate with the trajectory.

It rests on the weak constraint's direct system, and on a ridge regression for the parameters.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchda.linalg.direction import Direction
from torchda.linalg.ridge import Ridge
from torchda.problems.base import Objective
from torchda.problems.system import System
from torchda.problems.weak.objective import WeakObjective
from torchda.solvers.steps.base import Direct, InexactSystem


@dataclass(frozen=True)
class Alternating(Direct):
    """A Gauss-Newton step of the trajectory, then one of the parameters from where that ends.

    It is for a ``WeakConstraint`` with ``estimate=``. It converges linearly, in tens to hundreds of
    iterations, to the minimum that the default joint step reaches in a few.
    """

    def system(
        self, objective: Objective, scaled: bool, generator: torch.Generator | None
    ) -> System:
        if not isinstance(objective, WeakObjective) or not objective.problem.estimate.size:
            raise ValueError("Alternating() needs a WeakConstraint with parameters in estimate=")
        return _AlternatingSystem(objective, scaled)


class _AlternatingSystem(InexactSystem):
    """Convergence and rank are judged on the joint system."""

    def __init__(self, objective: WeakObjective, scaled: bool) -> None:
        self.objective, self.joint = objective, objective.direct(scaled)

    def linearize(self, members: Tensor, z: Tensor) -> None:
        self.joint.linearize(members, z)

    def solve(self, members: Tensor, z: Tensor, damping: Tensor) -> Direction:
        first = self.joint.solve_states(members, z, damping)
        _, theta = self.objective.decode(z)
        moved = self.objective.completed(z + first.step.nan_to_num(0, 0, 0), members)
        residual, jacobian = self.objective.parameter_jacobian(moved, members)
        rows = torch.arange(len(z), device=z.device)
        ridge = Ridge(theta, residual.shape[1], torch.zeros_like(theta[0]), lanes=False)
        ridge.store(rows, residual, jacobian)
        scale = jacobian.square().sum(1) if self.joint.scaled else None
        second = ridge.solve(rows, theta, damping, scale)
        # The quadratic is convex, so any part of the two steps keeps that part of their gain.
        decrease = first.decrease + second.decrease
        return first._replace(
            step=self.objective.pack(self.objective.decode(first.step)[0], second.step),
            slope=-decrease,
            decrease=decrease,
            gradient_norm=first.gradient_norm.hypot(second.gradient_norm),
            step_norm=first.step_norm.hypot(second.step_norm),
        )

    def inspect(self, members: Tensor, z: Tensor, damping: float) -> Direction:
        return self.joint.inspect(members, z, damping)

    def singular(self, members: Tensor, z: Tensor) -> Tensor:
        return self.joint.singular(members, z)
