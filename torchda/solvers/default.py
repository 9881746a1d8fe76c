"""The default solver: Levenberg-Marquardt, with restarts for the members that seem to need them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchda.problems.base import Objective, Problem
from torchda.problems.least_squares import LeastSquares
from torchda.problems.strong import StrongObjective
from torchda.problems.weak_objective import WeakObjective
from torchda.solvers import restarts
from torchda.solvers.base import Ending, Outcome, Run, Solver
from torchda.solvers.curvature import Curved
from torchda.solvers.doubt import implausible, patterned
from torchda.solvers.geodesic import Geodesic
from torchda.solvers.newton import LevenbergMarquardt
from torchda.solvers.sizing import step_for
from torchda.solvers.status import Status
from torchda.solvers.steps import Direct
from torchda.solvers.stopping import DEFAULT_ITERATIONS
from torchda.solvers.weak_restarts import for_weak

#: The iterations before members are judged, and in all: for a window, and for a regression.
WINDOW, REGRESSION = (30, DEFAULT_ITERATIONS), (300, 3000)
#: More rejected steps than this show a window to be far from linear.
REJECTIONS = 3
#: Two descents whose costs agree within this share have found the same minimum.
SAME = 1e-4


@dataclass(frozen=True)
class Default(Solver):
    """What ``solve`` uses when it is given no solver."""

    takes_bounds = True

    def run(self, problem: Problem, run: Run) -> Outcome:
        step, regression = step_for(problem), isinstance(problem, LeastSquares)
        direct = isinstance(step, Direct)
        solver = LevenbergMarquardt(step=Geodesic() if regression and direct else step)
        objective = problem.bind(run.engine, step.need)
        first, most = REGRESSION if regression and direct else WINDOW
        if run.limits.max_evaluations is not None or run.limits.iterations(most) <= first:
            ending = solver.minimize(objective, run)
        else:
            ending = solver.minimize(objective, _limited(run, first))
            others: Iterable[restarts.Restart] = ()
            if regression:
                others = restarts.for_regression()
            elif isinstance(objective, StrongObjective):
                others = restarts.for_strong(objective, direct)
            elif isinstance(objective, WeakObjective):
                others = for_weak(objective, direct)
            moved = _restart(objective, ending, others, solver, run)
            rows = (moved | (ending.status == Status.MAX_ITERATIONS)).nonzero()[:, 0]
            if len(rows):
                run.progress(-len(rows))
                rest = _limited(run, int(run.limits.iterations(most)) - first)
                if direct and not regression:
                    solver = replace(solver, step=Curved())
                ending.extend(rows, solver.minimize(objective.select(rows), rest, ending.z[rows]))
        return Outcome(objective.analysis(ending.z), ending, objective.degrees_of_freedom())


def _limited(run: Run, iterations: int) -> Run:
    return replace(run, limits=replace(run.limits, max_iterations=iterations))


def _suspect(objective: Objective, z: Tensor, cost: Tensor, status: Tensor) -> Tensor:
    if isinstance(objective.problem, LeastSquares):
        return (status != Status.CONVERGED) & (status != Status.NONFINITE_START)
    flagged = implausible(cost, objective.degrees_of_freedom())
    return flagged | patterned(objective, z) if isinstance(objective, StrongObjective) else flagged


def _restart(
    objective: Objective,
    ending: Ending,
    others: Iterable[restarts.Restart],
    solver: LevenbergMarquardt,
    run: Run,
) -> Tensor:
    """Put into ``ending`` whatever better point a restart finds, and return who has moved.

    A member leaves once its fit has settled and looks sound, or two descents reach the same cost.
    """
    moved, rows = torch.zeros_like(ending.cost, dtype=torch.bool), None
    for restart in others:
        if rows is None:
            doubtful = _suspect(objective, ending.z, ending.cost, ending.status)
            if not isinstance(objective.problem, LeastSquares):
                doubtful |= (
                    ending.function_evaluations - ending.jacobian_evaluations > REJECTIONS + 1
                )
            if isinstance(objective, WeakObjective):
                doubtful |= ending.status == Status.MAX_ITERATIONS
            rows = doubtful.nonzero()[:, 0]
        if not len(rows):
            break
        part, descents = objective.select(rows), restarts.Descents(solver, run)
        found, held = restart(part, descents), ending.cost[rows].nan_to_num(torch.inf, torch.inf)
        assert descents.spent is not None
        ending.function_evaluations.index_add_(0, rows, descents.spent[0])
        ending.jacobian_evaluations.index_add_(0, rows, descents.spent[1])
        same = (found.cost - held).abs() <= SAME * found.cost
        if isinstance(objective.problem, LeastSquares):  # to meet a stall again settles nothing
            same &= ending.status[rows] != Status.STALLED
        better = (found.cost < held) & ~same
        for kept, new in zip(ending[:3], found[:3], strict=True):  # z, cost and status
            kept[rows[better]] = new[better]
        moved[rows[better]] = True
        status = ending.status[rows]
        suspect = _suspect(part, ending.z[rows], ending.cost[rows], status)
        rows = rows[(suspect | (status == Status.MAX_ITERATIONS)) & ~same]
    return moved
