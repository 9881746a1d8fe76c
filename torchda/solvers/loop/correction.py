"""Second-order corrections of a weak constraint's trial points.

A step leaves model errors that are quadratic in its length, and 1/Q weighs them. With a small Q
they hide the gain of any but a tiny step: the Maratos effect. Newton steps on those errors alone
bring a trial trajectory back to the model errors that the linearization predicted.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchda.core.tensors import finite_rows
from torchda.problems.base import Objective
from torchda.problems.system import System

#: The most corrections of one trial point.
MOST = 4
#: A trial point that keeps this share of its promise is left as it is.
ENOUGH = 0.75


def correct(
    objective: Objective,
    system: System,
    members: Tensor,
    z: Tensor,
    trial: Tensor,
    trial_cost: Tensor,
    cost: Tensor,
    promise: Tensor,
    damping: Tensor,
    allowed: Tensor,
) -> Tensor:
    """Improve ``trial`` and its cost in place, and return how many corrections each member took.

    Each costs a function and a Jacobian evaluation, and a member may take ``allowed`` of them.
    """
    goal, taken = cost - ENOUGH * promise, torch.zeros_like(members)
    rows = ((trial_cost > goal) & trial_cost.isfinite() & (allowed > 0)).nonzero()[:, 0]
    if not len(rows):
        return taken
    errors = slice(-objective.model_errors, None)
    linear = objective.linearize(z[rows], members[rows])
    predicted = (linear.value + linear.push(trial[rows] - z[rows]))[:, errors]
    for _ in range(MOST):
        linear = objective.linearize(trial[rows], members[rows])
        excess = torch.zeros_like(linear.value)
        excess[:, errors] = linear.value[:, errors] - predicted
        # The rest of a shortfall is curvature of the problem, which only a shorter step avoids.
        worth = excess.square().sum(1) > trial_cost[rows] - goal[rows]
        if not worth.any():
            break
        force = -linear.pull(excess)[worth]
        rows, predicted = rows[worth], predicted[worth]
        who, point = members[rows], trial[rows]
        moved = point + system.response(who, point, damping[rows], force)
        moved = objective.clip(moved.where(finite_rows(moved)[:, None], point), who)
        new_cost = objective.cost(moved, who)
        taken[rows] += 1
        better = new_cost < trial_cost[rows]
        trial[rows[better]], trial_cost[rows[better]] = moved[better], new_cost[better]
        again = better & (new_cost > goal[rows]) & (taken[rows] < allowed[rows])
        rows, predicted = rows[again], predicted[again]
        if not len(rows):
            break
    return taken
