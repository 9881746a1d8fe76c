"""``substeps="auto"``: fit at ever shorter steps, until each member's answer stays where it is."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchda.api.calibrated import as_calibrated
from torchda.core.refinement import Refinement
from torchda.core.tensors import finite_rows, widen
from torchda.engine import Engine
from torchda.problems.analysis import Analysis
from torchda.problems.merged import Group, MergedAnalysis
from torchda.problems.resolution import Level
from torchda.problems.substepping import TOLERANCE, is_automatic, most_substeps
from torchda.problems.window import Window
from torchda.solvers.base import FinalState, Outcome, Run, Solver
from torchda.solvers.default.solver import Default
from torchda.solvers.history import Log
from torchda.solvers.newton import Iterative
from torchda.solvers.status import Status

Fit = Callable[[Window, Solver, Run], Outcome]

#: However little the estimates move, no residual may change by more standard deviations than this.
MAX_RESIDUAL_CHANGE = 0.25


def needs_refining(problem: Window) -> bool:
    """Whether the model has ``substeps="auto"``, and the problem no number for it yet."""
    return problem.refinement.auto is None and is_automatic(problem.model)


def refined(problem: Window, solver: Solver, run: Run, fit: Fit) -> Outcome:
    """Return the outcome of ``fit`` for each member at the ``substeps`` that it needs."""
    return _Refiner(problem, solver, run, fit).outcome()


def refined_calibration(
    problem: Window, solver: Solver, run: Run, fit: Fit, calibrate: Callable[[Window], Outcome]
) -> Outcome:
    """Calibrate at one number of substeps, and anew while the errors that are found need more."""

    def needs(posed: Window) -> tuple[int, Tensor]:
        """Return the most substeps of any member, and which members reached the limit."""
        found = refined(posed, solver, _side_run(run), fit)
        assert found.substeps is not None
        return int(found.substeps.max()), found.final.status == Status.MAX_SUBSTEPS

    count = needs(problem)[0]
    while True:
        outcome = calibrate(problem.refined(Refinement(count)))
        needed, at_limit = needs(as_calibrated(problem, outcome))
        if needed <= count:
            status = outcome.final.status.masked_fill_(at_limit, Status.MAX_SUBSTEPS)
            return outcome._replace(substeps=torch.full_like(status, count))
        count = needed
        run.progress(-problem.count)


def _side_run(run: Run) -> Run:
    """Return the run on an engine of its own, and with no members counted in the progress bar."""
    return replace(run, engine=Engine(run.engine.requested), progress=lambda _: run.progress(0))


def _has_ensemble(analysis: Analysis) -> bool:
    """Whether the estimates are an ensemble's statistics."""
    return type(analysis).ensemble is not Analysis.ensemble


class _Refiner:
    """Doubles the substeps. A member is fitted from the first level at which its run is stable."""

    #: Each member's last fit, with the counts and the history of all of its fits.
    final: FinalState

    def __init__(self, problem: Window, solver: Solver, run: Run, fit: Fit) -> None:
        self.problem, self.solver, self.run, self.fit = problem, solver, run, fit
        #: Whether a fit goes on from the last. Any other solver starts anew, on the same draws.
        self.continues = isinstance(solver, Default | Iterative)
        #: Whether all members keep one number of substeps.
        self.together = bool(problem.shared) or run.differentiable or not self.continues
        self.draws = None if run.generator is None else run.generator.get_state()
        self.active = torch.arange(problem.count, device=problem.device)
        self.fitted = torch.zeros_like(self.active, dtype=torch.bool)
        self.substeps = torch.zeros_like(self.active)
        #: Members whose background is not finite, which no shorter step can help.
        self.nonfinite = ~widen(finite_rows(problem.background), problem.count)
        self.groups: list[Group] = []
        #: The fit at the last level, of the members that took part in it.
        self.last: Outcome | None = None

    def outcome(self) -> Outcome:
        most, backend = most_substeps(self.problem), self.run.engine.requested
        count, level = 1, Level(self.problem, Refinement(1), backend)
        start = level.objective.start()
        cost = level.cost(start, self.active)
        self.final = FinalState(
            z=start.clone(),
            cost=cost.clone(),
            status=torch.zeros_like(self.active),
            iterations=torch.zeros_like(self.active),
            function_evaluations=torch.zeros_like(self.active),
            jacobian_evaluations=torch.zeros_like(self.active),
            log=Log(len(cost)),
        )
        while len(self.active):
            count, coarser, active = 2 * count, level, self.active
            level = Level(self.problem, Refinement(count), backend)
            start, before = level.objective.start(), cost[active]
            cost[active] = now = level.cost(start[active], active)
            # An unstable run has a far higher cost than the same run at half the step.
            stable = (before <= 2 * now + 1) & (now <= 2 * before + 1) & now.isfinite()
            ready = stable | self.fitted[active] | self.nonfinite[active] | (count >= most)
            if self.together:
                ready = ready.all().expand_as(ready)
            if ready.any():
                members = active[ready]
                posed = self._posed(level, members, start[members], cost[members])
                self._fit(posed, level, coarser, members, at_limit=count >= most)
                self.substeps[members] = count
        return self._whole()

    def _posed(self, level: Level, members: Tensor, start: Tensor, cost: Tensor) -> Window:
        """Start from the last fit, unless at this step it is worse than the first guess."""
        fitted, z = self.fitted[members], self.final.z[members]
        if not (self.continues and fitted.any()):
            return level.part(members)
        gain = (cost - level.cost(z, members)).nan_to_num(0, 1e30, -1e30)
        better = fitted & ((gain.sum() if self.problem.shared else gain) > 0)
        if not better.any():
            return level.part(members)
        return level.started_at(z.where(better[:, None], start), members)

    def _fit(
        self, posed: Window, level: Level, coarser: Level, members: Tensor, at_limit: bool
    ) -> None:
        """Fit these members, and retire those whose answer no longer depends on the step."""
        run, side = self.run, _side_run(self.run)
        if run.generator is not None and self.draws is not None:
            run.generator.set_state(self.draws)
        found = self.fit(posed, self.solver, side)
        z = level.unknowns(found.analysis, members)
        if _has_ensemble(found.analysis):
            settled = self._same_ensemble(found.analysis)
        else:
            settled = self._same_estimates(level, coarser, z, members)
        settled |= self.nonfinite[members]
        ended = (settled.all().expand_as(settled) if self.together else settled) | at_limit
        status = found.final.status
        status.masked_fill_(ended & ~settled & found.final.cost.isfinite(), Status.MAX_SUBSTEPS)
        if self.continues:
            self.final.extend(members, found.final._replace(z=z))
        self.final.z[members], self.fitted[members], self.last = z, True, found
        if ended.any():
            self.groups.append(Group(found.analysis, ended.nonzero()[:, 0], members[ended]))
            self.active = self.active[~torch.isin(self.active, members[ended])]
            run.progress(int(ended.sum()))
        if not len(self.active):
            run.engine.copy_from(side.engine)
        elif ended.any():
            side.engine.freeze()

    def _same_estimates(self, level: Level, coarser: Level, z: Tensor, members: Tensor) -> Tensor:
        """Either the longer step gives the same residuals, or its fit was at the same place."""
        change = level.residual(z, members) - coarser.residual(z, members)
        length, moved = change.norm(dim=1), level.distance(z, self.final.z[members], members)
        if self.problem.shared:  # every member pulls on the shared parameters
            kept = ~self.nonfinite[members]
            length, moved = length[kept].norm(), moved[kept].norm()
        close = change.abs().amax(1) <= MAX_RESIDUAL_CHANGE
        return close & ((length <= TOLERANCE) | ((moved <= TOLERANCE) & self.fitted[members]))

    def _same_ensemble(self, analysis: Analysis) -> Tensor:
        """Compare the means of two runs on the same draws, in units of the spread."""
        if self.last is None:
            return torch.zeros_like(self.fitted)
        before, spread = self.last.analysis, analysis.std()[1]
        tables = [(analysis.trajectory(), before.trajectory(), analysis.trajectory_std())]
        tables += [(v, before.parameters[k], spread[k]) for k, v in analysis.parameters.items()]
        rounding = torch.finfo(self.problem.dtype).eps ** 0.5
        same = [(a - b).abs() <= TOLERANCE * std + rounding * a.abs() for a, b, std in tables]
        return torch.cat([table.reshape(len(table), -1) for table in same], 1).all(1)

    def _whole(self) -> Outcome:
        """Join the members that ended at different levels."""
        assert self.last is not None
        whole = self.last._replace(substeps=self.substeps)
        if len(self.groups) == 1:
            final = self.final._replace(z=whole.final.z) if self.continues else whole.final
            return whole._replace(final=final)
        freedom = self.problem.degrees_of_freedom()
        analysis = MergedAnalysis(self.groups)
        return whole._replace(analysis=analysis, final=self.final, degrees_of_freedom=freedom)
