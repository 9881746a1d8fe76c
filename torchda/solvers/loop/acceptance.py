"""What becomes of each member after a trial step."""

from __future__ import annotations

import functools
import weakref
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchda.core.tensors import keep_rows
from torchda.engine import Fused
from torchda.linalg.direction import Direction
from torchda.solvers.loop.active_set import Running
from torchda.solvers.searches import STEADY, Search, Trial
from torchda.solvers.status import RUNNING, Status
from torchda.solvers.stopping import Limits, Rounding, ended


class Attempt(NamedTuple):
    """A trial point of each running member. ``z`` is the old point where the step is not finite."""

    z: Tensor
    cost: Tensor
    promise: Tensor  #: the fall of the cost that the linearization predicts
    step_norm: Tensor


class StepResult(NamedTuple):
    z: Tensor
    cost: Tensor
    control: Tensor
    rejections: Tensor
    evaluations: Tensor
    status: Tensor
    level: Tensor  #: the change of the cost that rounding alone can cause
    faint: Tensor  #: whether the promise is down to that level, so that ``Rounding`` has a say
    stuck: Tensor  #: whether such a member must end


class StepAcceptance:
    """Applies a search and the user's limits. ``rounding`` is ``None`` for a noisy gradient.

    The rule reads one member at a time and never branches on a value, so that with ``fused`` the
    batch goes through it in one kernel.
    """

    def __init__(
        self, search: Search, limits: Limits, trials: int, rounding: Rounding | None, fused: bool
    ) -> None:
        self.search, self.limits, self.trials, self.rounding = search, limits, trials, rounding
        self.iteration = 0
        tolerances = limits.ftol, limits.xtol, limits.max_evaluations
        key = (search, *tolerances, trials, rounding and rounding.slack)
        # A bound method would make a cycle, which keeps every linearization until it is collected.
        rule = functools.partial(StepAcceptance._rule, cast("StepAcceptance", weakref.proxy(self)))
        self._run = Fused(rule, key if fused and type(search) in STEADY else None)

    def __call__(
        self, now: Running, attempt: Attempt, direction: Direction, iteration: int
    ) -> StepResult:
        self.iteration = iteration
        scales = self.rounding.scales(now.members) if self.rounding else ()
        return StepResult._make(self._run(*attempt, *now, *direction, *scales))

    def _rule(self, *columns: Tensor) -> StepResult:
        attempt, now = Attempt._make(columns[:4]), Running._make(columns[4:10])
        direction, scales = Direction._make(columns[10:17]), columns[17:]
        search, promise, moved = self.search, attempt.promise, now.rejections == 0
        decrease, new_cost = now.cost - attempt.cost, attempt.cost
        level, faint = torch.zeros_like(promise), torch.zeros_like(moved)
        stuck, finite = ~moved, (promise + attempt.step_norm).isfinite()
        if self.rounding:
            level = self.rounding.level(now.z, now.cost, direction.magnitude, *scales)
            faint = promise <= (level if search.monotone else level * self.rounding.slack)
            faint = faint & finite & level.isfinite()  # an overflow is no sign of convergence
            # Here the gradient is more exact than the cost, so the step is taken on trust.
            trusted = faint & (promise <= level) & (decrease >= -level) & moved
            if not search.monotone:
                stuck = stuck | ~(trusted | (decrease > 0))
            decrease = promise.where(trusted, decrease)
            new_cost = new_cost.minimum(now.cost).where(trusted, new_cost)

        trial = Trial(direction, decrease, now.rejections, self.iteration)
        accept, control = search.judge(trial, now.control)
        accept = accept & finite
        if not search.monotone:  # a member that ends here has no use for a worse point
            accept = accept & (~(faint & stuck) | (decrease >= 0))
        z, cost = keep_rows(attempt.z, accept, now.z), new_cost.where(accept, now.cost)

        status = torch.full_like(now.rejections, RUNNING).masked_fill_(~finite, Status.DIVERGED)
        if self.limits.ftol is not None or self.limits.xtol is not None:
            small = self.limits.small_change(decrease, cost, attempt.step_norm, z)
            status = ended(status, accept & small, Status.CONVERGED)
        if (exhausted := search.exhausted(control)) is not None:
            status = ended(status, exhausted, Status.MAX_DAMPING)
        if not search.monotone:
            status = ended(status, ~accept, Status.DIVERGED)
        rejections = (now.rejections + 1).masked_fill_(accept, 0)
        now = Running(now.members, z, cost, control, rejections, now.after(self.trials))
        status = self.limits.within_budget(status, now.after(self.trials))
        return StepResult(*now[1:], status, level, faint, stuck)
