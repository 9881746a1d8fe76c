"""Second-order corrections of a weak constraint's trial points, before ``OuterLoop`` judges them.

A step leaves model errors that are quadratic in its length, and 1/Q weighs them. With a small Q
they hide the gain of any but a tiny step: the Maratos effect. Newton steps on those errors alone
bring a trial trajectory back to the model errors that the linearization predicted.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchda.core.tensors import finite_rows
from torchda.problems.base import Objective
from torchda.problems.system import System
from torchda.solvers.loop.acceptance import Attempt
from torchda.solvers.loop.active_set import Running
from torchda.solvers.searches import Search
from torchda.solvers.stopping import Limits, RoundingTest

#: The most corrections of one trial point.
MAX_CORRECTIONS = 4
#: A trial point that reaches this share of the predicted decrease is left as it is.
SUFFICIENT_SHARE = 0.75


@dataclass
class Corrector:
    """Corrects trial points. Each correction costs a function and a Jacobian evaluation."""

    objective: Objective
    system: System
    search: Search
    rounding: RoundingTest
    limits: Limits
    counts: Tensor  #: the corrections so far, by member

    def correct(self, now: Running, attempt: Attempt, magnitude: Tensor) -> Running:
        """Improve ``attempt`` in place, and return ``now`` with the evaluations that it took."""
        goal = now.cost.add(attempt.predicted_decrease, alpha=-SUFFICIENT_SHARE)
        if not (attempt.cost > goal).any():
            return now
        level = self.rounding.level(now.z, now.cost, magnitude, *self.rounding.scales(now.members))
        allowed = (attempt.predicted_decrease > level) * MAX_CORRECTIONS
        if self.limits.max_evaluations is not None:
            left = self.limits.max_evaluations - now.after(self.system.trials)
            allowed = allowed.minimum(left // 2)
        taken = self._newton_steps(now, attempt, goal, allowed)
        self.counts[now.members] += taken
        return now._replace(evaluations=now.evaluations + 2 * taken)

    def _newton_steps(
        self, now: Running, attempt: Attempt, goal: Tensor, allowed: Tensor
    ) -> Tensor:
        """Take at most ``allowed`` steps from each trial point, and return how many were taken."""
        objective, trial, cost = self.objective, attempt.z, attempt.cost
        taken = torch.zeros_like(now.members)
        rows = ((cost > goal) & cost.isfinite() & (allowed > 0)).nonzero()[:, 0]
        if not len(rows):
            return taken
        errors = slice(-objective.model_errors, None)
        linear = objective.linearize(now.z[rows], now.members[rows])
        predicted = (linear.value + linear.push(trial[rows] - now.z[rows]))[:, errors]
        while len(rows):
            linear = objective.linearize(trial[rows], now.members[rows])
            excess = torch.zeros_like(linear.value)
            excess[:, errors] = linear.value[:, errors] - predicted
            # The rest of a shortfall is curvature of the problem, which only a shorter step avoids.
            worthwhile = excess.square().sum(1) > cost[rows] - goal[rows]
            if not worthwhile.any():
                break
            descent = -linear.pull(excess)[worthwhile]
            rows, predicted = rows[worthwhile], predicted[worthwhile]
            members, point = now.members[rows], trial[rows]
            damping = now.control[rows] * self.search.damped
            moved = point + self.system.response(members, point, damping, descent)
            moved = objective.clip(moved.where(finite_rows(moved)[:, None], point), members)
            new_cost = objective.cost(moved, members)
            taken[rows] += 1
            better = new_cost < cost[rows]
            trial[rows[better]], cost[rows[better]] = moved[better], new_cost[better]
            again = better & (new_cost > goal[rows]) & (taken[rows] < allowed[rows])
            rows, predicted = rows[again], predicted[again]
        return taken


def corrector_for(
    objective: Objective, system: System, search: Search, rounding: RoundingTest, limits: Limits
) -> Corrector | None:
    """Return a corrector, or ``None`` where corrections are not needed or not possible.

    They are needed if there are model errors and the search rejects a rise of the cost. They take
    a system with an exact gradient and a ``response``.
    """
    needed = objective.model_errors and search.monotone
    if not needed or system.noisy or not system.responds:
        return None
    counts = objective.prior.new_zeros(objective.problem.count, dtype=torch.int64)
    return Corrector(objective, system, search, rounding, limits, counts)
