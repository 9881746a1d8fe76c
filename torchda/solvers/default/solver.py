"""The default solver: Levenberg-Marquardt, with restarts for the members that seem to need them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchda.problems.base import Objective, Problem
from torchda.problems.strong.problem import StrongConstraint
from torchda.problems.weak.problem import WeakConstraint
from torchda.solvers.base import FinalState, Outcome, Run, Solver
from torchda.solvers.default.restarts import Descents, RegressionStrategy, Strategy
from torchda.solvers.default.strong_restarts import StrongStrategy
from torchda.solvers.default.weak_restarts import WeakStrategy
from torchda.solvers.newton import LevenbergMarquardt
from torchda.solvers.status import Status
from torchda.solvers.steps.sizing import step_for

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
            final = solver.minimize(objective, run)
        else:
            final = solver.minimize(objective, _limited(run, strategy.first))
            moved = _restart(objective, final, strategy, solver, run)
            rows = (moved | (final.status == Status.MAX_ITERATIONS)).nonzero()[:, 0]
            if len(rows):
                run.progress(-len(rows))
                solver = LevenbergMarquardt(step=strategy.last_step)
                rest = _limited(run, int(most) - strategy.first)
                final.extend(rows, solver.minimize(objective.select(rows), rest, final.z[rows]))
        return Outcome.of(objective, final)


def _limited(run: Run, iterations: int) -> Run:
    return replace(run, limits=replace(run.limits, max_iterations=iterations))


def _restart(
    objective: Objective,
    final: FinalState,
    strategy: Strategy,
    solver: LevenbergMarquardt,
    run: Run,
) -> Tensor:
    """Put into ``final`` whatever better point a restart finds, and return who has moved.

    A member leaves once its fit has settled and looks sound, or two descents reach the same cost.
    """
    moved, rows = torch.zeros_like(final.cost, dtype=torch.bool), None
    for restart in strategy.restarts(objective):
        if rows is None:
            doubtful = strategy.suspect(objective, *final[:3]) | strategy.troubled(final)
            rows = doubtful.nonzero()[:, 0]
        if not len(rows):
            break
        part = objective.select(rows)
        descents = Descents(solver, run, torch.zeros_like(rows), torch.zeros_like(rows))
        found, held = restart(part, descents), final.cost[rows].nan_to_num(torch.inf, torch.inf)
        final.function_evaluations.index_add_(0, rows, descents.functions)
        final.jacobian_evaluations.index_add_(0, rows, descents.jacobians)
        same = (found.cost - held).abs() <= SAME * found.cost
        same &= strategy.confirmable(final.status[rows])
        better = (found.cost < held) & ~same
        for kept, new in zip(final[:3], found[:3], strict=True):  # z, cost and status
            kept[rows[better]] = new[better]
        moved[rows[better]] = True
        z, cost, status = (column[rows] for column in final[:3])
        unsettled = strategy.suspect(part, z, cost, status) | (status == Status.MAX_ITERATIONS)
        rows = rows[unsettled & ~same]
    return moved
