"""The one loop: linearize, solve, try the step, judge it, and let finished members go."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchda.engine import Fused
from torchda.linalg.direction import Direction
from torchda.problems.base import Objective, System
from torchda.problems.weak_objective import WeakObjective
from torchda.solvers import correction
from torchda.solvers.base import Ending, Run
from torchda.solvers.bounded import Bounded
from torchda.solvers.roster import Roster, Running
from torchda.solvers.searches import STEADY, Search, Trial
from torchda.solvers.status import RUNNING, Status
from torchda.solvers.steps import Undamped
from torchda.solvers.stopping import DEFAULT_ITERATIONS, Rounding, ended
from torchda.tensors import LONG_ROW, finite_rows, keep_rows, rows_where


class Loop(Roster):
    """Minimizes an objective for all its members. Each iteration is one trial step of each."""

    def __init__(
        self,
        objective: Objective,
        system: System,
        search: Search,
        run: Run,
        start: Tensor | None = None,
        default_iterations: int = DEFAULT_ITERATIONS,
    ) -> None:
        z = objective.clip(objective.start() if start is None else start).contiguous()
        finite = finite_rows(z)
        cost = objective.cost(z if finite.all() else z.nan_to_num(1, 1, 1)).where(finite, torch.nan)
        self.objective, self.search = objective, search
        #: The system itself, without what keeps it to bounds or to one direction.
        self.core = system
        system.gtol = run.limits.gtol or 0.0
        if objective.bounds is not None:
            system = Bounded(objective, objective.bounds, system, z)
        self.system = system if search.damped else Undamped(system, z)
        self.trials = system.trials
        # A step that a bound has cut short says nothing of convergence.
        judge = self.system if objective.bounds is None else system
        self.rounding = Rounding(objective, judge, run.limits, z, cost)
        fallback = () if search.monotone else (Status.DIVERGED,)
        super().__init__(z, cost, search.initial, run, default_iterations, fallback)
        weak = isinstance(objective, WeakObjective)
        if weak and search.monotone and system.responds and not system.noisy:
            self.corrections = torch.zeros_like(self.now.members)

    def minimize(self) -> Ending:
        status = ended(self._fresh_status(), ~self.now.cost.isfinite(), Status.NONFINITE_START)
        self._retire(self._within_limits(status))
        short = self.objective.engine.backend == "native" and self.now.z.shape[1] < LONG_ROW
        rule = (self.search, self.limits.ftol, self.limits.xtol)
        judge = Fused(self._judge, rule if short and type(self.search) in STEADY else None)
        while len(self.now.members):
            direction = self._direction()
            if self.limits.gtol is not None:
                small = direction.gradient_norm <= self.limits.gtol
                kept = self._retire(ended(self._fresh_status(), small, Status.CONVERGED))
                if kept is not None:
                    direction = Direction._make(column[kept] for column in direction)
            if len(self.now.members):
                self._retire(self._within_limits(self._try(direction, judge)))
        self._flag_singular()
        self.ending.function_evaluations.copy_(self.trials * self.ending.iterations + 1)
        if self.corrections is not None:
            self.ending.function_evaluations.add_(self.corrections)
            self.ending.jacobian_evaluations.add_(self.corrections)
        return self.ending

    def _direction(self) -> Direction:
        """Linearize the members that have moved, and solve for all."""
        now = self.now
        moved = now.rejections == 0
        rows = rows_where(moved)
        if len(rows) == len(moved):
            self.system.linearize(now.members, now.z)
        elif len(rows):
            self.system.linearize(now.members.index_select(0, rows), now.z.index_select(0, rows))
        self.now = now._replace(jacobians=now.jacobians + moved)
        return self.system.solve(now.members, now.z, now.control)

    def _try(self, direction: Direction, judge: Fused) -> Tensor:
        """Take one trial step, and return each member's status."""
        members, z, cost, control, rejections, jacobians = self.now
        step, step_norm, promise = direction.step, direction.step_norm, direction.decrease
        if self.search.damped:
            trial = z + step
        else:
            trial = z.addcmul(step, control[:, None])
            step_norm, promise = step_norm * control, promise * control
        # The model never sees a step that is not finite: it might raise for the whole batch.
        sizes, status = promise + step_norm, self._fresh_status()
        if not math.isfinite(sizes.sum()):
            finite = sizes.isfinite()
            trial, status = keep_rows(trial, finite, z), ended(status, ~finite, Status.DIVERGED)
        trial = self.objective.clip(trial, members)
        trial_cost = self.objective.cost(trial, members)
        if self.corrections is not None:
            self._correct(trial, trial_cost, promise, direction.magnitude)
        details = self.system.details(members) if self.run.history else {}
        decrease, new_cost = cost - trial_cost, trial_cost
        if not self.system.noisy:
            level = self.rounding.level(members, z, cost, direction.magnitude)
            faint = promise <= (level if self.search.monotone else level * self.rounding.slack)
            if faint.any():
                # Here the gradient is more exact than the cost, so the step is taken on trust.
                trusted = (promise <= level) & (decrease >= -level) & (rejections == 0)
                stuck = (rejections > 0) | (~trusted & ~(decrease > 0) & (not self.search.monotone))
                rows = faint.nonzero()[:, 0]
                parts = (tensor[rows] for tensor in (members, z, cost, level, promise, stuck))
                status[rows] = self.rounding.verdict(*parts)
                decrease = promise.where(trusted, decrease)
                new_cost = trial_cost.minimum(cost).where(trusted, trial_cost)

        given = (cost, z, control, rejections, status, trial, new_cost, decrease, step_norm)
        z, cost, next_control, rejections, status, accept = judge(*given, *direction)
        self.now = Running(members, z, cost, next_control, rejections, jacobians)
        self.iteration += 1
        if not self.search.monotone:
            self._keep_best()
        if self.run.history:
            columns = {
                "cost": cost,
                "trial_cost": trial_cost,
                "accepted": accept,
                "gradient_norm": direction.gradient_norm.clone(),
                "step_norm": step_norm.clone(),
                "damping" if self.search.damped else "step_length": control,
                "evaluations": self._further() + (self.trials * self.iteration + 1),
            }
            self.ending.log.add(self.iteration, members, columns | details)
        return status

    def _correct(self, trial: Tensor, trial_cost: Tensor, promise: Tensor, size: Tensor) -> None:
        """Correct in place the trial points that fall short by more than rounding explains."""
        assert self.corrections is not None and isinstance(self.objective, WeakObjective)
        members, z, cost, control, *_ = self.now
        allowed = (promise > self.rounding.level(members, z, cost, size)) * correction.MOST
        if self.limits.max_evaluations is not None:
            spent = self._further() + self.trials * (self.iteration + 1) + 1
            allowed = allowed.minimum((self.limits.max_evaluations - spent) // 2)
        given = members, z, trial, trial_cost, cost, promise, control * self.search.damped, allowed
        self.corrections[members] += correction.correct(self.objective, self.core, *given)

    def _judge(self, *columns: Tensor) -> tuple[Tensor, ...]:
        """Accept or reject each trial. No member's result depends on another's."""
        cost, z, control, rejections, status, trial, new_cost, decrease, step_norm = columns[:9]
        judged = Trial(Direction._make(columns[9:]), decrease, rejections, self.iteration)
        accept, control = self.search.judge(judged, control)
        accept = accept & (status != Status.DIVERGED)
        if not self.search.monotone:  # a member that ends here has no use for a worse point
            accept = accept & ((status == RUNNING) | (decrease >= 0))
        z, cost = keep_rows(trial, accept, z), new_cost.where(accept, cost)
        if self.limits.ftol is not None or self.limits.xtol is not None:
            small = self.limits.small_change(decrease, cost, step_norm, z)
            status = ended(status, accept & small, Status.CONVERGED)
        if (exhausted := self.search.exhausted(control)) is not None:
            status = ended(status, exhausted, Status.MAX_DAMPING)
        if not self.search.monotone:
            status = ended(status, ~accept, Status.DIVERGED)
        return z, cost, control, (rejections + 1).masked_fill_(accept, 0), status, accept

    def _flag_singular(self) -> None:
        """Damping hides a want of rank, so it is looked for once, in the last linearizations."""
        if self.objective.definite or self.system.noisy:
            return
        z, _, status, *_ = self.ending
        suspect = (status == Status.CONVERGED) | (status == Status.STALLED)
        if self.objective.rank_explains_failure:
            suspect |= self.ending.iterations > 0
            diverged = (status == Status.DIVERGED).nonzero()[:, 0]
            if len(diverged):  # these end at their best iterate, far from their last
                self.system.linearize(diverged, z[diverged])
                faint = self.core.nearly_singular(diverged, z[diverged])
                status[diverged] = status[diverged].masked_fill(faint, Status.SINGULAR)
                suspect[diverged] = False
        members = suspect.nonzero()[:, 0]
        if len(members):
            singular = self.system.singular(members, z[members])
            status[members] = status[members].masked_fill(singular, Status.SINGULAR)
