"""The default solver: Levenberg-Marquardt, with restarts for the members that seem to need them.

``solve`` uses it when given no solver. A ``Strategy`` holds what depends on the kind of problem.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchda.problems.base import Objective, Problem
from torchda.problems.strong.problem import StrongConstraint
from torchda.problems.weak.problem import WeakConstraint
from torchda.solvers.base import FinalState, Outcome, Run, Solver
from torchda.solvers.default.accuracy import limits_for
from torchda.solvers.default.restarts import Descents, RegressionStrategy, Strategy
from torchda.solvers.default.strong_restarts import StrongStrategy
from torchda.solvers.default.weak_restarts import WeakStrategy
from torchda.solvers.newton import LevenbergMarquardt, bind_for, descend, enforce_dependent_bounds
from torchda.solvers.status import Status
from torchda.solvers.steps.sizing import step_for
from torchda.solvers.tails import minimize_without_tails

#: The strategy for each kind of problem. The first that fits is taken.
STRATEGIES: dict[type, type[Strategy]] = {
    StrongConstraint: StrongStrategy,
    WeakConstraint: WeakStrategy,
    Problem: RegressionStrategy,
}
#: Two descents whose costs agree within this share have found the same minimum.
SAME_COST = 1e-4


@dataclass(frozen=True)
class Default(Solver):
    """What ``solve`` uses when it is given no solver.

    Levenberg-Marquardt runs briefly. Members that seem to be in a local minimum are restarted and
    keep the lowest cost found. Those that moved, or had not ended, then run to the end.
    """

    takes_bounds = True

    def run(self, problem: Problem, run: Run) -> Outcome:
        strategy = strategy_for(problem)
        run = replace(run, limits=limits_for(problem, strategy.step, run))
        objective = bind_for(strategy.step, problem, run)
        minimize = functools.partial(minimize_with_restarts, strategy)
        return Outcome.of(objective, minimize_without_tails(objective, run, minimize))


def strategy_for(problem: Problem) -> Strategy:
    """Return what the default solver does with this problem."""
    kind = next(kind for kind in STRATEGIES if isinstance(problem, kind))
    return STRATEGIES[kind](step_for(problem))


def minimize_with_restarts(
    strategy: Strategy, objective: Objective, run: Run, start: Tensor | None
) -> FinalState:
    """Run the default solver on an objective that is already bound."""
    solver = LevenbergMarquardt(strategy.search(objective), strategy.step)
    most = run.limits.iterations(strategy.max_iterations)
    if run.limits.max_evaluations is not None or most <= strategy.first_iterations:
        return solver.minimize(objective, run, start)
    brief = run.limited(strategy.first_iterations)
    final = descend(solver, objective, brief, start)
    hard = strategy.descent_was_hard(final)  # before further descents add to its counts
    enforce_dependent_bounds(solver, objective, brief, final)
    moved = _restart(objective, final, hard, strategy, solver, run)
    rows = (moved | (final.status == Status.MAX_ITERATIONS)).nonzero()[:, 0]
    if len(rows):
        run.progress(-len(rows))
        solver = replace(solver, step=strategy.last_step)
        rest = run.limited(int(most) - strategy.first_iterations)
        final.extend(rows, solver.minimize(objective.select(rows), rest, final.z[rows]))
    return final


def _restart(
    objective: Objective,
    final: FinalState,
    hard: Tensor,
    strategy: Strategy,
    solver: LevenbergMarquardt,
    run: Run,
) -> Tensor:
    """Put into ``final`` whatever better point a restart finds, and return who has moved.

    A member enters if its fit looks local, or its first descent was ``hard``. It leaves once its
    fit has ended and looks global, or two descents reach the same cost.
    """
    moved = torch.zeros_like(hard)
    if not (restarts := list(strategy.restarts(objective))):
        return moved
    local = strategy.looks_like_local_minimum(objective, final.z, final.cost, final.status)
    rows = strategy.worth_restarting(objective, final, (local | hard).nonzero()[:, 0])
    for restart in restarts:
        if not len(rows):
            break
        part = objective.select(rows)
        descents = Descents(solver, run, torch.zeros_like(rows), torch.zeros_like(rows))
        found = restart(part, descents)
        final.charge(rows, descents.functions, descents.jacobians)
        held = final.cost[rows].nan_to_num(torch.inf, torch.inf)
        same = (found.cost - held).abs() <= SAME_COST * found.cost
        same &= strategy.confirmable(final.status[rows])
        better = (found.cost < held) & ~same
        final.move(rows[better], found.z[better], found.cost[better], found.status[better])
        moved[rows[better]] = True
        status = final.status[rows]
        local = strategy.looks_like_local_minimum(part, final.z[rows], final.cost[rows], status)
        rows = rows[(local | (status == Status.MAX_ITERATIONS)) & ~same]
        rows = strategy.worth_restarting(objective, final, rows)
    return moved
