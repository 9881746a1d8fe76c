"""Accept or reject a trial step, and apply the user's limits. ``OuterLoop`` calls it each time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core.tensors import keep_rows
from torchda.linalg.direction import Direction
from torchda.solvers.loop.active_set import Running
from torchda.solvers.searches import Search, Trial
from torchda.solvers.status import RUNNING, Status
from torchda.solvers.stopping import Limits, RoundingTest, ended

#: A rejected step is examined for a kink if it predicted less than this share of the cost, and the
#: cost rose by more than this many times the level of rounding.
KINK_DECREASE, KINK_RISE = 1e-6, 100


class Attempt(NamedTuple):
    """A trial point of each running member. ``z`` is the old point where the step is not finite."""

    z: Tensor
    cost: Tensor
    predicted_decrease: Tensor  #: of the cost, by the linearization
    step_norm: Tensor


class StepResult(NamedTuple):
    """Each member after its trial: the new fields of ``Running``, and what decides if it ends."""

    z: Tensor
    cost: Tensor
    control: Tensor
    rejections: Tensor
    evaluations: Tensor
    status: Tensor
    level: Tensor  #: the change of the cost that rounding alone can cause
    below_rounding: Tensor  #: whether the predicted decrease is that small: ``RoundingTest`` is due
    stuck: Tensor  #: whether such a member makes no progress, and must end
    kink_suspected: Tensor  #: whether ``KinkTest`` is due

    def running(self, members: Tensor) -> Running:
        """Return the state from which these ``members`` go on."""
        return Running(members, self.z, self.cost, self.control, self.rejections, self.evaluations)


@dataclass(frozen=True)
class Confirmation:
    """Gives the status of members that met ``ftol`` or ``xtol``, by their undamped step."""

    limits: Limits
    trials: int

    def __call__(
        self, z: Tensor, cost: Tensor, unit: Tensor, evaluations: Tensor, *full: Tensor
    ) -> list[Tensor]:
        """It takes and returns plain columns, as ``Fused`` needs. ``full`` is a ``Direction``."""
        little = self.limits.little_remains(Direction._make(full), z, cost, unit)
        status = torch.full_like(evaluations, RUNNING).masked_fill_(little, Status.CONVERGED)
        return [self.limits.within_budget(status, evaluations + 1 + self.trials)]


@dataclass
class StepAcceptance:
    """Applies a search and the user's limits. ``rounding`` is ``None`` for a noisy gradient.

    It must treat each member on its own, and never branch on a tensor's value.
    """

    search: Search
    limits: Limits
    trials: int
    rounding: RoundingTest | None

    def __call__(
        self,
        attempt: Attempt,
        now: Running,
        direction: Direction,
        scales: Sequence[Tensor],
        iteration: int,
    ) -> StepResult:
        search, predicted = self.search, attempt.predicted_decrease
        decrease, new_cost = now.cost - attempt.cost, attempt.cost
        finite = (predicted + attempt.step_norm).isfinite()
        stuck = now.rejections != 0
        level, below_rounding = torch.zeros_like(predicted), torch.zeros_like(stuck)
        if self.rounding:
            level = self.rounding.level(now.z, now.cost, direction.magnitude, *scales)
            threshold = level if search.monotone else self.rounding.most_rounding(level, now.cost)
            # An overflow is no sign of convergence.
            below_rounding = (predicted <= threshold) & finite & level.isfinite()
            # Here the gradient is more exact than the cost, so the prediction stands in for it.
            trusted = below_rounding & (predicted <= level) & (decrease >= -level) & ~stuck
            if not search.monotone:
                stuck = stuck | ~(trusted | (decrease > 0))
            decrease = predicted.where(trusted, decrease)
            new_cost = new_cost.minimum(now.cost).where(trusted, new_cost)

        trial = Trial(direction, decrease, now.rejections, iteration)
        accept, control = search.judge(trial, now.control)
        accept = accept & finite
        if not search.monotone:  # a member that is about to end keeps the better point
            accept = accept & (~(below_rounding & stuck) | (decrease >= 0))
        z, cost = keep_rows(attempt.z, accept, now.z), new_cost.where(accept, now.cost)

        status = torch.full_like(now.rejections, RUNNING).masked_fill_(~finite, Status.DIVERGED)
        if self.limits.ftol is not None or self.limits.xtol is not None:
            small = self.limits.small_change(decrease, cost, attempt.step_norm, z)
            status = ended(status, accept & small, Status.CONVERGED)
        if (exhausted := search.exhausted(control)) is not None:
            status = ended(status, exhausted, Status.MAX_DAMPING)
        if not search.monotone:
            status = ended(status, ~accept, Status.DIVERGED)
        suspected = (now.rejections == 0) & (predicted <= KINK_DECREASE * cost)
        suspected = suspected & ~accept & (-decrease > KINK_RISE * level)
        rejections = (now.rejections + 1).masked_fill_(accept, 0)
        new = Running(now.members, z, cost, control, rejections, now.after(self.trials))
        status = self.limits.within_budget(status, new.after(self.trials))
        return StepResult(
            z=z,
            cost=cost,
            control=control,
            rejections=rejections,
            evaluations=new.evaluations,
            status=status,
            level=level,
            below_rounding=below_rounding,
            stuck=stuck,
            kink_suspected=suspected,
        )
