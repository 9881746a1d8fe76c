"""The default solver: Levenberg-Marquardt, with restarts for the members that seem to need them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchda.problems.base import Objective, Problem
from torchda.problems.strong import StrongConstraint
from torchda.problems.weak import WeakConstraint
from torchda.solvers.base import Ending, Outcome, Run, Solver
from torchda.solvers.newton import LevenbergMarquardt
from torchda.solvers.restarts import Descents, RegressionStrategy, Strategy
from torchda.solvers.sizing import step_for
from torchda.solvers.status import Status
from torchda.solvers.strong_restarts import StrongStrategy
from torchda.solvers.weak_restarts import WeakStrategy

#: The strategy for each kind of problem. The first that fits is taken.
STRATEGIES: dict[type, type[Strategy]] = {
    StrongConstraint: StrongStrategy,
    WeakConstraint: WeakStrategy,
    Problem: RegressionStrategy,
}
#: Two descents whose costs agree within this share have found the same minimum.
SAME = 1e-4


@dataclass(frozen=True)
class Default(Solver):
    """What ``solve`` uses when it is given no solver."""

    takes_bounds = True

    def run(self, problem: Problem, run: Run) -> Outcome:
        kind = next(kind for kind in STRATEGIES if isinstance(problem, kind))
        strategy = STRATEGIES[kind](step_for(problem))
        solver, most = LevenbergMarquardt(step=strategy.step), run.limits.iterations(strategy.most)
        objective = problem.bind(run.engine, strategy.step.need)
        if run.limits.max_evaluations is not None or most <= strategy.first:
            ending = solver.minimize(objective, run)
        else:
            ending = solver.minimize(objective, _limited(run, strategy.first))
            moved = _restart(objective, ending, strategy, solver, run)
            rows = (moved | (ending.status == Status.MAX_ITERATIONS)).nonzero()[:, 0]
            if len(rows):
                run.progress(-len(rows))
                solver = LevenbergMarquardt(step=strategy.last_step)
                rest = _limited(run, int(most) - strategy.first)
                ending.extend(rows, solver.minimize(objective.select(rows), rest, ending.z[rows]))
        return Outcome.of(objective, ending)


def _limited(run: Run, iterations: int) -> Run:
    return replace(run, limits=replace(run.limits, max_iterations=iterations))


def _restart(
    objective: Objective, ending: Ending, strategy: Strategy, solver: LevenbergMarquardt, run: Run
) -> Tensor:
    """Put into ``ending`` whatever better point a restart finds, and return who has moved.

    A member leaves once its fit has settled and looks sound, or two descents reach the same cost.
    """
    moved, rows = torch.zeros_like(ending.cost, dtype=torch.bool), None
    for restart in strategy.restarts(objective):
        if rows is None:
            doubtful = strategy.suspect(objective, *ending[:3]) | strategy.troubled(ending)
            rows = doubtful.nonzero()[:, 0]
        if not len(rows):
            break
        part = objective.select(rows)
        descents = Descents(solver, run, torch.zeros_like(rows), torch.zeros_like(rows))
        found, held = restart(part, descents), ending.cost[rows].nan_to_num(torch.inf, torch.inf)
        ending.function_evaluations.index_add_(0, rows, descents.functions)
        ending.jacobian_evaluations.index_add_(0, rows, descents.jacobians)
        same = (found.cost - held).abs() <= SAME * found.cost
        same &= strategy.confirmable(ending.status[rows])
        better = (found.cost < held) & ~same
        for kept, new in zip(ending[:3], found[:3], strict=True):  # z, cost and status
            kept[rows[better]] = new[better]
        moved[rows[better]] = True
        z, cost, status = (column[rows] for column in ending[:3])
        unsettled = strategy.suspect(part, z, cost, status) | (status == Status.MAX_ITERATIONS)
        rows = rows[unsettled & ~same]
    return moved
