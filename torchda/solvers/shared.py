"""Solve a batch whose members share parameters: ``solve`` calls ``solve_jointly``.

The solver's own loop runs on the ``JointObjective``. This leaves out the members that cannot start,
gives the default solver its restarts, and returns the results member by member.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchda.core.tensors import finite_rows, widen
from torchda.problems.shared.analysis import JointAnalysis
from torchda.problems.shared.objective import JointObjective
from torchda.problems.weak.objective import WeakObjective
from torchda.problems.window import Window
from torchda.problems.window_objective import WindowObjective
from torchda.solvers.base import FinalState, Outcome, Run, Solver, uncounted
from torchda.solvers.default.local_minima import implausible
from torchda.solvers.default.restarts import Strategy
from torchda.solvers.default.solver import SAME_COST, Default, minimize_with_restarts, strategy_for
from torchda.solvers.history import Log
from torchda.solvers.newton import Iterative, LevenbergMarquardt, bind_for
from torchda.solvers.status import Status, converged_or_stalled
from torchda.solvers.steps.alternating import Alternating
from torchda.solvers.steps.base import Direct
from torchda.solvers.steps.incremental import ConjugateGradient

#: The joint iterations before the default solver's restarts.
FIRST_ITERATIONS = 100
#: Up to this many shared numbers, a member alone may say something about them.
FEW_SHARED = 16


def solve_jointly(problem: Window, solver: Solver, run: Run) -> Outcome:
    """Return every member's outcome. Status, counts and history are those of the joint solve."""
    strategy = strategy_for(problem) if isinstance(solver, Default) else None
    if strategy is not None:
        solver = LevenbergMarquardt(step=strategy.step)
    iterative = _checked(solver, run)
    whole = _bound(problem.unshared(), iterative, run)
    z = whole.clip(whole.start())
    kept = _able_to_start(whole, z).nonzero()[:, 0]
    if not len(kept):
        return Outcome.of(whole, iterative.minimize(whole, run.limited(0)))
    parts = whole
    if len(kept) < len(z):
        whole = _bound(problem.unshared(len(kept)), iterative, run)
        parts, z = whole.select(kept), whole.clip(whole.start())
    joint = JointObjective(parts, problem.estimate.entries(problem.shared).to(z.device))
    if strategy is None or run.limits.max_evaluations is not None:
        final = iterative.minimize(joint, uncounted(run))
    else:
        final = _with_restarts(joint, iterative, strategy, uncounted(run))
    run.progress(problem.count)
    z[kept] = joint.layout.each(final.z)
    z[:, joint.layout.shared] = z[kept[0], joint.layout.shared]
    each = _by_member(joint, final, kept, z, isinstance(iterative.step, Direct))
    freedom = whole.degrees_of_freedom()
    if freedom is not None and len(kept) > 1:  # a member alone does not fit the shared parameters
        freedom = freedom + _free_shared(joint)
    return Outcome(JointAnalysis(whole, z, joint, kept), each, freedom)


def _checked(solver: Solver, run: Run) -> Iterative:
    """Return the solver, or raise if it or the run cannot be used with shared parameters."""
    advice = "use the default solver, GaussNewton or LevenbergMarquardt"
    if not isinstance(solver, Iterative):
        raise ValueError(f"{type(solver).__name__} cannot take a problem with shared: {advice}")
    step = solver.step
    if isinstance(step, Alternating):
        raise ValueError("Alternating cannot take a problem with shared: leave step= out")
    if isinstance(step, ConjugateGradient):
        for name in ("model", "preconditioner", "checkpoint"):
            if getattr(step, name) is not None:
                raise ValueError(f"ConjugateGradient's {name} cannot be used with shared")
    if run.differentiable:
        raise ValueError(
            "differentiable=True cannot be used with shared. To train weights through the members' "
            "fits, leave them out of estimate and shared"
        )
    return solver


def _bound(problem: Window, solver: Iterative, run: Run) -> WindowObjective:
    objective = bind_for(solver.step, problem, run)
    if isinstance(objective, WeakObjective) and objective.exact and objective.exact.limits:
        raise ValueError(
            "shared cannot be used with bounds on a state whose model error has a variance of 0: "
            "give it a small variance, or use StrongConstraint"
        )
    assert isinstance(objective, WindowObjective)
    return objective


def _able_to_start(objective: WindowObjective, z: Tensor) -> Tensor:
    return finite_rows(z) & objective.cost(z.nan_to_num(1, 1, 1)).isfinite()


def _free_shared(joint: JointObjective) -> int:
    """Return the number of shared parameters that have no prior."""
    variance = joint.parts.problem.estimate.variance
    return int((variance.isinf() & joint.layout.mask[-len(variance) :].cpu()).sum())


def _by_member(
    joint: JointObjective, final: FinalState, kept: Tensor, z: Tensor, direct: bool
) -> FinalState:
    """Spread the joint solve's ``final`` over the ``kept`` members. The others could not start."""

    def of_all(values: Tensor, otherwise: float) -> Tensor:
        return values.new_full((len(z),), otherwise).index_copy(0, kept, widen(values, len(kept)))

    status = final.status.expand(len(kept))
    if direct and not joint.definite and converged_or_stalled(final.status):
        system = joint.direct(scaled=False)
        if joint.bounds is not None:
            system.held = (final.z <= joint.bounds[0]) | (final.z >= joint.bounds[1])
        system.linearize(kept.new_zeros(1), final.z)
        status = status.masked_fill(system.singular_members(), Status.SINGULAR)
    log = Log(len(z))
    for iteration, _, columns in final.log.entries:
        repeated = {name: widen(row, len(kept)) for name, row in columns.items()}
        log.add(int(iteration), kept, repeated)
    return FinalState(
        z=z,
        cost=of_all(joint.parts.cost(z[kept]), torch.nan),
        status=of_all(status, Status.NONFINITE_START),
        iterations=of_all(final.iterations, 0),
        function_evaluations=of_all(final.function_evaluations, 1),
        jacobian_evaluations=of_all(final.jacobian_evaluations, 0),
        log=log,
    )


def _with_restarts(
    joint: JointObjective, solver: Iterative, strategy: Strategy, run: Run
) -> FinalState:
    """Descend briefly, keep the best of the other starts, and go on to the end from there."""
    most = int(run.limits.iterations())
    final = solver.minimize(joint, run.limited(min(most, FIRST_ITERATIONS)))
    if most <= FIRST_ITERATIONS:
        return final
    one = final.status.new_zeros(1)  # the joint problem is a batch of one member
    hidden = replace(run, history=False)
    for start in _other_starts(joint, final, strategy, hidden):
        found = solver.minimize(joint, hidden.limited(FIRST_ITERATIONS), start)
        final.charge(one, found.function_evaluations, found.jacobian_evaluations)
        if found.cost < (1 - SAME_COST / joint.count) * final.cost:
            final.move(one, found.z, found.cost, found.status)
    if final.status == Status.MAX_ITERATIONS:
        final.extend(one, solver.minimize(joint, run.limited(most - FIRST_ITERATIONS), final.z))
    return final


def _other_starts(
    joint: JointObjective, final: FinalState, strategy: Strategy, run: Run
) -> Iterator[Tensor]:
    """Yield starts for a joint fit that may be a local minimum. ``final`` is the best so far.

    If the whole fits badly, the members are fitted one by one, and give the shared parameters their
    median. Then the members that fit far worse than the others are fitted given the shared.
    """
    parts, layout = joint.parts, joint.layout
    fitted = functools.partial(minimize_with_restarts, strategy, run=run.limited(FIRST_ITERATIONS))
    freedom = parts.degrees_of_freedom()
    if freedom is None:
        return
    freedom = widen(freedom + _free_shared(joint), joint.count).clamp(min=1)
    failed = final.status != Status.CONVERGED
    if len(layout.shared) <= FEW_SHARED and (failed | implausible(final.cost, freedom.sum())):
        alone = fitted(parts, start=None).z
        alone[:, layout.shared] = alone[:, layout.shared].nanmedian(0).values
        yield layout.tied(alone)
    z = layout.each(final.z)
    cost = parts.cost(z)
    typical = (2 * cost / freedom).median().clamp(min=1)
    rows = implausible(cost / typical, freedom).nonzero()[:, 0]
    if len(rows):
        given = parts.select(rows).with_fixed(z[rows], layout.mask)
        found = fitted(given, start=None)
        better = found.cost < (1 - SAME_COST) * cost[rows]
        if better.any():
            z[rows[better]] = found.z[better].where(~layout.mask, z[rows[better]])
            yield layout.tied(z)
