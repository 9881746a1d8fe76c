"""The joint likelihood of members that share parameters, as a function of each one's factors.

A member's score is the one that it has given the shared parameters, plus their part of the traces.
So the cost is linear in the members. They all step together, since each moves the others' scores.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchda.problems.factors import Groups
from torchda.problems.shared.analysis import JointAnalysis
from torchda.problems.shared.objective import JointObjective
from torchda.problems.window import Window
from torchda.solvers.base import Run
from torchda.solvers.calibration.likelihood import LAST_ITERATIONS, Likelihood, Point
from torchda.solvers.newton import LevenbergMarquardt
from torchda.solvers.searches import SmoothDamping
from torchda.solvers.status import converged_or_stalled


class JointLikelihood(Likelihood):
    """``at`` must get all ``count`` members that take part."""

    coupled = True

    def __init__(self, problem: Window, groups: Groups, run: Run, count: int) -> None:
        super().__init__(problem.unshared(count), groups, run)
        self.entries = problem.estimate.entries(problem.shared).to(problem.device)

    def at(self, members: Tensor, log_factor: Tensor, z: Tensor, least: Tensor) -> Point:
        parts = self.posed(members, log_factor)
        joint = JointObjective(parts, self.entries)
        solver = LevenbergMarquardt(SmoothDamping(1e-8), self.strategy.step)
        start = joint.clip(joint.layout.tied(z))
        final = solver.minimize(joint, self.run.limited(LAST_ITERATIONS), start)
        z = joint.layout.each(final.z)
        # Bounds that are equal fix the shared parameters.
        given = self._of_members(members, parts.with_fixed(z, joint.layout.mask).problem.bounds)
        rows = torch.arange(len(z), device=z.device)
        point = Likelihood.at(given, rows, log_factor, z, torch.full_like(least, -torch.inf))
        if not converged_or_stalled(final.status):
            return point._replace(score=torch.full_like(log_factor, torch.nan))
        linear, score = parts.linearize(z), point.score
        for change in JointAnalysis(parts, z, joint, rows).shared_deviations():
            fitted = torch.cat([linear.push(change), parts.prior * change], 1)
            score = score + self._squares(fitted) / 2
        return point._replace(score=score)
