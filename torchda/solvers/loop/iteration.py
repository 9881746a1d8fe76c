"""The outer loop: linearize, solve for a step, try it, and remove the members that have ended.

``Iterative.minimize`` runs it. The step comes from a ``System``, and a ``Search`` judges it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchda.core.tensors import finite_rows, keep_rows
from torchda.linalg.direction import Direction
from torchda.problems.base import Objective
from torchda.problems.system import System
from torchda.solvers.base import FinalState, Run
from torchda.solvers.loop.acceptance import Attempt, Confirmation, StepAcceptance, StepResult
from torchda.solvers.loop.active_set import ActiveSet, Running
from torchda.solvers.loop.correction import corrector_for
from torchda.solvers.loop.kinks import KinkTest
from torchda.solvers.searches import Search
from torchda.solvers.status import RUNNING, Status, converged_or_stalled
from torchda.solvers.steps.base import Undamped
from torchda.solvers.steps.bounded import Bounded
from torchda.solvers.stopping import RoundingTest, ended


def advance(z: Tensor, step: Tensor, predicted_decrease: Tensor, step_norm: Tensor) -> Tensor:
    """Return z + step, or z where the step is not finite: a model might raise for the batch."""
    return keep_rows(z + step, (predicted_decrease + step_norm).isfinite(), z)


class OuterLoop(ActiveSet):
    """Minimizes an objective for all its members. Each iteration is one trial step of each."""

    def __init__(
        self,
        objective: Objective,
        system: System,
        search: Search,
        run: Run,
        start: Tensor | None,
        default_iterations: int,
    ) -> None:
        z = objective.clip(objective.start() if start is None else start).contiguous()
        if math.isfinite(z.sum()):
            cost = objective.cost(z)
        else:
            cost = objective.cost(z.nan_to_num(1, 1, 1)).where(finite_rows(z), torch.nan)
        self.objective, self.search, self.unwrapped_system = objective, search, system
        system.gtol = run.limits.gtol or 0.0
        if objective.bounds is not None:
            system = Bounded(objective, objective.bounds, system, z)
        self.system = system if search.damped else Undamped(system, z)
        self.trials = system.trials
        # `Undamped` keeps the step as a bound has cut it short, which says nothing of convergence.
        inspected = self.system if objective.bounds is None else system
        self.rounding = RoundingTest(objective, inspected, run.limits, z, cost)
        fallback = () if search.monotone else (Status.DIVERGED,)
        super().__init__(z, cost, search.initial, run, default_iterations, fallback)
        self.corrector = corrector_for(objective, system, search, self.rounding, run.limits)
        # The papers' searches keep their counts, and corrections bend a weak constraint's step.
        examined = search.scaled and not (system.noisy or objective.model_errors)
        self.kinks = KinkTest(objective, inspected, cost) if examined else None
        tolerant = run.limits.ftol is not None or run.limits.xtol is not None
        #: Each member's first cost up to 1, if the undamped step must bear out the tolerances.
        self.cost_units = cost.clamp(max=1) if tolerant and run.limits.confirms else None
        self.confirm: Callable[..., Sequence[Tensor]] = Confirmation(run.limits, self.trials)
        #: Called after each iteration. It may take the remaining ones in a faster way.
        self.take_over: Callable[[OuterLoop], None] | None = None
        self.advance: Callable[..., Tensor] = advance
        self.judge: Callable[..., StepResult] = StepAcceptance(
            search, run.limits, self.trials, None if system.noisy else self.rounding
        )

    def minimize(self) -> FinalState:
        """Iterate until every member has ended."""
        status = ended(self._fresh_status(), ~self.now.cost.isfinite(), Status.NONFINITE_START)
        self._retire(self._within_budget(status))
        while self.now.members.shape[0]:
            direction = self._direction()
            if (failed := self.unwrapped_system.failed_conditions(self.now.members)) is not None:
                direction = self._retire_untried(direction, failed, Status.CONDITION_FAILED)
            if self.limits.gtol is not None and self.now.members.shape[0]:
                stationary = direction.gradient_norm <= self.limits.gtol
                direction = self._retire_untried(direction, stationary, Status.CONVERGED)
            if self.now.members.shape[0]:
                self._retire(self._try(direction))
            if self.take_over and self.now.members.shape[0]:
                self.take_over(self)
        final = self._ending()
        for part in (self.corrector, self.kinks):
            if part:  # ``_ending`` took their function evaluations for the Jacobian's
                final.function_evaluations.add_(part.counts)
                final.jacobian_evaluations.sub_(part.counts)
        self._flag_singular(final)
        return final

    def _direction(self) -> Direction:
        """Linearize the members that have moved, and solve for all."""
        members, z = self._moved()
        if members.shape[0]:
            self.system.linearize(members, z)
        return self.system.solve(self.now.members, self.now.z, self.now.control)

    def _retire_untried(self, direction: Direction, ending: Tensor, status: Status) -> Direction:
        """End some members before their trial step, and return the others' direction."""
        now = self.now
        self.now = now._replace(evaluations=now.after(trials=0).where(ending, now.evaluations))
        self._retire(ended(self._fresh_status(), ending, status))
        if self.now.members.shape == ending.shape:
            return direction
        kept = (~ending).nonzero()[:, 0]
        return Direction._make(field[kept] for field in direction)

    def _attempt(self, direction: Direction) -> Attempt:
        """Evaluate the cost at the end of each member's step."""
        now = self.now
        step, step_norm, predicted = direction.step, direction.step_norm, direction.decrease
        if not self.search.damped:  # the control is a step length
            step = step * now.control[:, None]
            step_norm, predicted = step_norm * now.control, predicted * now.control
        z = self.objective.clip(self.advance(now.z, step, predicted, step_norm), now.members)
        attempt = Attempt(z, self.objective.cost(z, now.members), predicted, step_norm)
        if self.corrector:
            self.now = self.corrector.correct(now, attempt, direction.magnitude)
        return attempt

    def _try(self, direction: Direction) -> Tensor:
        """Take one trial step, and return each member's status."""
        attempt = self._attempt(direction)
        before = self.now
        scales = () if self.system.noisy else self.rounding.scales(before.members)
        result = self.judge(attempt, before, direction, scales, self.iteration)
        if self.cost_units is not None:
            self.confirm_tolerances(before, result, self.cost_units)
        return self.conclude(before, attempt, direction, result)

    def conclude(
        self, before: Running, attempt: Attempt, direction: Direction, result: StepResult
    ) -> Tensor:
        """Move on to a trial's ``result``, and apply the tests that only some members are due."""
        if self.limits.ends_on_negligible_steps:
            self._end_on_negligible_steps(before, attempt, direction, result)
        if self.kinks and (suspected := result.kink_suspected.nonzero()).shape[0]:
            self._end_on_kinks(self.kinks, suspected[:, 0], before, attempt, direction, result)
        self.now = result.running(before.members)
        self.iteration += 1
        self._keep_best()
        if self.run.history:
            self._record(before, attempt, direction)
        if (below_rounding := result.below_rounding.nonzero()).shape[0]:
            rows = below_rounding[:, 0]
            status = self.rounding.status(
                members=before.members.index_select(0, rows),
                z=before.z.index_select(0, rows),
                cost=before.cost.index_select(0, rows),
                level=result.level.index_select(0, rows),
                predicted_decrease=attempt.predicted_decrease.index_select(0, rows),
                stuck=result.stuck.index_select(0, rows),
            )
            result.status[rows] = status.where(status != RUNNING, result.status[rows])
        return result.status

    def confirm_tolerances(self, before: Running, result: StepResult, units: Tensor) -> None:
        """Let those members go on whose step met ``ftol`` or ``xtol`` far from a minimum."""
        (rows,) = result.status.eq(int(Status.CONVERGED)).nonzero(as_tuple=True)
        if not rows.shape[0]:
            return
        columns = before.members, before.z, before.cost, result.evaluations
        members, z, cost, evaluations = (column.index_select(0, rows) for column in columns)
        full = self.rounding.system.inspect(members, z, 0.0)
        (status,) = self.confirm(z, cost, units.index_select(0, members), evaluations, *full)
        result.status.index_copy_(0, rows, status)

    def _end_on_negligible_steps(
        self, before: Running, attempt: Attempt, direction: Direction, result: StepResult
    ) -> None:
        """End the members whose trial, and whose undamped step too, change the cost so little."""
        decrease = before.cost - attempt.cost
        bound = self.limits.negligible_decrease(before.cost, decrease, attempt.predicted_decrease)
        change = decrease.abs() / 2
        rows = (change.maximum(self.limits.remaining_decrease(direction)) <= bound).nonzero()[:, 0]
        if len(rows):
            full = self.rounding.system.inspect(before.members[rows], before.z[rows], 0.0)
            little = self.limits.remaining_decrease(full) <= bound[rows]
            result.status[rows[little]] = Status.CONVERGED

    def _end_on_kinks(
        self,
        kinks: KinkTest,
        rows: Tensor,
        before: Running,
        attempt: Attempt,
        direction: Direction,
        result: StepResult,
    ) -> None:
        """Examine the rejected steps of these rows, as far as the budget allows."""
        needed = result.evaluations[rows] + 1 + self.trials
        rows = rows[self.limits.within_budget(result.status[rows], needed) == RUNNING]
        if not len(rows):
            return
        # An accelerated step's slope is not known. Taking 0 for it makes the test stricter.
        slope = direction.slope if self.trials == 1 else torch.zeros_like(direction.slope)
        result.evaluations[rows] += 1
        result.status[rows[kinks.at_rest(rows, before, attempt, slope)]] = Status.STALLED

    def _record(self, before: Running, attempt: Attempt, direction: Direction) -> None:
        """Add the trial that was just judged to the history."""
        # The norms may be views, which would keep all of a direction's numbers in memory.
        columns = {
            "cost": self.now.cost,
            "trial_cost": attempt.cost,
            "accepted": self.now.rejections == 0,
            "gradient_norm": direction.gradient_norm.clone(),
            "step_norm": attempt.step_norm.clone(),
            "damping" if self.search.damped else "step_length": before.control,
            "evaluations": self.now.evaluations,
        }
        self.log.add(self.iteration, before.members, columns | self.system.details(before.members))

    def _flag_singular(self, final: FinalState) -> None:
        """Test the last linearizations for rank deficiency, which damping hides from the loop."""
        if self.objective.definite or self.system.noisy:
            return
        z, status = final.z, final.status
        tested = converged_or_stalled(status)
        if self.objective.rank_explains_failure:
            tested |= final.iterations > 0
            diverged = (status == Status.DIVERGED).nonzero()[:, 0]
            if len(diverged):  # these end at their best iterate, far from their last
                self.system.linearize(diverged, z[diverged])
                nearly_singular = self.unwrapped_system.nearly_singular(diverged, z[diverged])
                status[diverged[nearly_singular]] = Status.SINGULAR
                tested[diverged] = False
        members = tested.nonzero()[:, 0]
        if len(members):
            status[members[self.system.singular(members, z[members])]] = Status.SINGULAR
