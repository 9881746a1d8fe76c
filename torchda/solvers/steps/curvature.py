"""A secant estimate of the curvature that Gauss-Newton leaves out, for large residuals.

The default solver uses it in its last descent. It extends the dense direct system.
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

#: The most unknowns for which the estimate, a matrix, is kept.
MAX_UNKNOWNS = 250
#: A step that lowers the cost by more than this share went too far to tell of the curvature here.
LARGE_DECREASE = 1e-2


@dataclass(frozen=True)
class Curved(Direct):
    """The direct step on the Hessian JᵀJ + S, where S estimates Σ rᵢ ∇²rᵢ.

    Without S, a descent into a minimum with large residuals converges linearly, and often slowly.
    S gets symmetric rank-one updates on the secant of Dennis, Gay and Welsch, S s = (J₊ - J)ᵀ r₊.
    """

    def system(
        self, objective: Objective, scaled: bool, generator: torch.Generator | None
    ) -> System:
        small = len(objective.prior) <= MAX_UNKNOWNS
        if isinstance(objective, DenseObjective) and objective.bounds is None and small:
            return _SecantSystem(objective, scaled)
        return objective.direct(scaled)

    def member_bytes(self, objective: Objective) -> float:
        n = min(len(objective.prior), MAX_UNKNOWNS)
        return super().member_bytes(objective) + 48.0 * n**2  # six matrices in float64


class _SecantSystem(DenseSystem):
    """It works in float64, and takes the Gauss-Newton step where the Hessian is not definite."""

    def __init__(self, objective: DenseObjective, scaled: bool) -> None:
        super().__init__(objective, scaled)
        count, n = objective.problem.count, len(objective.prior)
        self.prior = objective.prior.double()
        self.z, self.gradient = self.prior.new_zeros(2, count, n)
        #: JᵀJ and S of each member.
        self.normal, self.second = self.prior.new_zeros(2, count, n, n)
        self.cost = self.prior.new_full((count,), torch.inf)

    def linearize(self, members: Tensor, z: Tensor) -> None:
        old = self.ridge.jacobian[members].double()
        super().linearize(members, z)
        new, r = self.ridge.jacobian[members].double(), self.ridge.residual[members].double()
        z, pulled = z.double(), (r[:, None] @ new)[:, 0]
        cost = (r.square().sum(1) + z.square() @ self.prior) / 2
        s, second = z - self.z[members], self.second[members]
        # The error in the secant equation. A rank-one update with a tiny denominator is skipped.
        error = pulled - (r[:, None] @ old)[:, 0] - (second @ s[..., None])[..., 0]
        denominator = (error * s).sum(1)
        safe = denominator.abs() > 1e-4 * error.norm(dim=1) * s.norm(dim=1)
        update = error[:, None] * error[..., None] / denominator[:, None, None]
        second = second + update.where(safe[:, None, None], 0)
        near = self.cost[members] - cost < LARGE_DECREASE * cost
        self.second[members] = second.where(near[:, None, None], 0)
        self.normal[members], self.gradient[members] = new.mT @ new, pulled + self.prior * z
        self.z[members], self.cost[members] = z, cost

    def solve(self, members: Tensor, z: Tensor, damping: Tensor) -> Direction:
        normal, gradient = self.normal[members], self.gradient[members]
        diagonal = normal.diagonal(dim1=1, dim2=2) + self.prior
        hessian = normal + self.second[members]
        ridge = self.prior + damping[:, None] * take(self.ridge.scale, members)
        hessian.diagonal(dim1=1, dim2=2).add_(ridge)
        root, failed = torch.linalg.cholesky_ex(hessian)
        step = -torch.cholesky_solve(gradient[..., None], root)[..., 0]
        direction = Direction.exact(step, gradient, magnitude=(diagonal * z * z).sum(1).sqrt())
        parts = [part.to(z.dtype) for part in direction]
        # Normal equations lose twice the digits that QR does.
        well_conditioned = root.diagonal(dim1=1, dim2=2).square() > 1e-10 * diagonal
        rows = ((failed != 0) | ~well_conditioned.all(1)).nonzero()[:, 0]
        if len(rows):
            gauss_newton = self.fit(members[rows], z[rows], damping[rows])
            for part, other in zip(parts, gauss_newton, strict=True):
                part[rows] = other
        return Direction._make(parts)
