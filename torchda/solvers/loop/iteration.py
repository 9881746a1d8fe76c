"""The one loop: linearize, solve, try the step, judge it, and let finished members go."""

from __future__ import annotations

import torch
from torch import Tensor

from torchda.core.tensors import finite_rows, keep_rows
from torchda.engine import Fused, Sieve
from torchda.linalg.direction import Direction
from torchda.problems.base import Objective
from torchda.problems.system import System
from torchda.solvers.base import FinalState, Run
from torchda.solvers.loop import correction
from torchda.solvers.loop.acceptance import Attempt, StepAcceptance
from torchda.solvers.loop.active_set import ActiveSet, Running
from torchda.solvers.searches import Search
from torchda.solvers.status import RUNNING, Status
from torchda.solvers.steps.base import Undamped
from torchda.solvers.steps.bounded import Bounded
from torchda.solvers.stopping import DEFAULT_ITERATIONS, Rounding, ended


def _advance(z: Tensor, step: Tensor, promise: Tensor, step_norm: Tensor) -> tuple[Tensor]:
    """The model never sees a step that is not finite: it might raise for the whole batch."""
    return (keep_rows(z + step, (promise + step_norm).isfinite(), z),)


class Loop(ActiveSet):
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
        rounding = None if system.noisy else self.rounding
        self.referee = StepAcceptance(search, run.limits, self.trials, rounding, self.native)
        self._moved = Sieve(0, self.native)
        self._advance = Fused(_advance, _advance if self.native else None)
        #: By member, the corrections of trial points, if there can be any.
        self.corrections: Tensor | None = None
        if objective.model_errors and search.monotone and system.responds and not system.noisy:
            self.corrections = torch.zeros_like(self.now.members)

    def minimize(self) -> FinalState:
        status = ended(self._fresh_status(), ~self.now.cost.isfinite(), Status.NONFINITE_START)
        self._retire(self._within_budget(status))
        while self.now.members.shape[0]:
            direction = self._direction()
            if self.limits.gtol is not None:
                direction = self._retire_flat(direction, self.limits.gtol)
            if self.now.members.shape[0]:
                self._retire(self._try(direction))
        final = self._ending()
        if self.corrections is not None:  # each took one evaluation of either kind
            final.function_evaluations.add_(self.corrections)
            final.jacobian_evaluations.sub_(self.corrections)
        self._flag_singular(final)
        return final

    def _direction(self) -> Direction:
        """Linearize the members that have moved, and solve for all."""
        members, z, _, control, rejections, _ = self.now
        moved = self._moved(rejections, members, z)
        if moved[0].shape[0]:
            self.system.linearize(*moved)
        return self.system.solve(members, z, control)

    def _retire_flat(self, direction: Direction, gtol: float) -> Direction:
        """End the members whose gradient is small, and return the others' direction."""
        now, flat = self.now, direction.gradient_norm <= gtol
        self.now = now._replace(evaluations=now.after(trials=0).where(flat, now.evaluations))
        self._retire(ended(self._fresh_status(), flat, Status.CONVERGED))
        if self.now.members.shape == flat.shape:
            return direction
        kept = (~flat).nonzero()[:, 0]
        return Direction._make(column[kept] for column in direction)

    def _attempt(self, direction: Direction) -> Attempt:
        members, z, _, control, *_ = self.now
        step, step_norm, promise = direction.step, direction.step_norm, direction.decrease
        if not self.search.damped:
            step, step_norm, promise = (
                step * control[:, None],
                step_norm * control,
                promise * control,
            )
        (trial,) = self._advance(z, step, promise, step_norm)
        trial = self.objective.clip(trial, members)
        attempt = Attempt(trial, self.objective.cost(trial, members), promise, step_norm)
        if self.corrections is not None:
            taken = self._correct(attempt, direction.magnitude)
            self.corrections[members] += taken
            self.now = self.now._replace(evaluations=self.now.evaluations + 2 * taken)
        return attempt

    def _correct(self, attempt: Attempt, magnitude: Tensor) -> Tensor:
        """Correct in place the trial points that fall short by more than rounding explains."""
        members, z, cost, control, *_ = self.now
        level = self.rounding.level(z, cost, magnitude, *self.rounding.scales(members))
        allowed = (attempt.promise > level) * correction.MOST
        if self.limits.max_evaluations is not None:
            left = self.limits.max_evaluations - self.now.after(self.trials)
            allowed = allowed.minimum(left // 2)
        damping = control * self.search.damped
        given = members, z, attempt.z, attempt.cost, cost, attempt.promise, damping, allowed
        return correction.correct(self.objective, self.core, *given)

    def _try(self, direction: Direction) -> Tensor:
        """Take one trial step, and return each member's status."""
        attempt, before = self._attempt(direction), self.now
        ruling = self.referee(before, attempt, direction, self.iteration)
        self.now = Running(before.members, *ruling[:5])
        self.iteration += 1
        self._keep_best()
        if self.run.history:
            columns = {
                "cost": ruling.cost,
                "trial_cost": attempt.cost,
                "accepted": ruling.rejections == 0,
                "gradient_norm": direction.gradient_norm.clone(),
                "step_norm": attempt.step_norm.clone(),
                "damping" if self.search.damped else "step_length": before.control,
                "evaluations": ruling.evaluations,
            }
            details = self.system.details(before.members)
            self.log.add(self.iteration, before.members, columns | details)
        if (faint := ruling.faint.nonzero()).shape[0]:
            rows = faint[:, 0]
            given = (*before[:3], ruling.level, attempt.promise, ruling.stuck)
            verdict = self.rounding.verdict(*(tensor.index_select(0, rows) for tensor in given))
            ruling.status[rows] = verdict.where(verdict != RUNNING, ruling.status[rows])
        return ruling.status

    def _flag_singular(self, final: FinalState) -> None:
        """Damping hides a want of rank, so it is looked for once, in the last linearizations."""
        if self.objective.definite or self.system.noisy:
            return
        z, _, status, *_ = final
        suspect = (status == Status.CONVERGED) | (status == Status.STALLED)
        if self.objective.rank_explains_failure:
            suspect |= final.iterations > 0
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
