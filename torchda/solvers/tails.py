"""Leave the steps after a member's last observation out of a weak constraint's minimization.

The model's own run costs nothing there, so the minimum is that of the shorter window, followed by a
forecast. Kept as unknowns, those states would tie every step to the forecast's growth of errors.
Solvers with an objective call ``minimize_without_tails``, and ``Shooting`` calls ``last_observed``.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchda.core.tensors import finite_rows, widen
from torchda.problems.base import Objective
from torchda.problems.weak.objective import WeakObjective
from torchda.problems.weak.window import WeakWindow
from torchda.solvers.base import FinalState, Run
from torchda.solvers.status import Status

#: Minimizes an objective, from a given point or else from its own first guess.
Minimize = Callable[[Objective, Run, Tensor | None], FinalState]


def minimize_without_tails(objective: Objective, run: Run, minimize: Minimize) -> FinalState:
    """Minimize together the members whose data end at the same step, and forecast from there."""
    if not isinstance(objective, WeakObjective) or (ends := tail_starts(objective, run)) is None:
        return minimize(objective, run, None)
    groups, finals = [], []
    for end in ends.unique().tolist():
        groups.append((ends == end).nonzero()[:, 0])
        part = objective if len(groups[-1]) == len(ends) else objective.select(groups[-1])
        finals.append(with_forecast(part, end, run, minimize))
    return in_order(groups, finals)


def tail_starts(objective: WeakObjective, run: Run) -> Tensor | None:
    """Return ``last_observed``, unless the run takes no step and so keeps the whole first guess."""
    return None if run.limits.max_iterations == 0 else last_observed(objective.problem)


def in_order(groups: Sequence[Tensor], finals: Sequence[FinalState]) -> FinalState:
    """Join the results of groups of members, in the order of the batch."""
    members = torch.cat(list(groups))
    *fields, log = FinalState.joined(finals)
    log.entries = [(iteration, members[rows], values) for iteration, rows, values in log.entries]
    order = members.argsort()
    return FinalState._make([*(field[order] for field in fields), log])


def last_observed(problem: WeakWindow) -> Tensor | None:
    """Return the last state that each member's data read, or ``None`` if none has a tail."""
    if any(item.gaps is None and max(item.steps) == problem.steps for item in problem.instruments):
        return None
    # A window needs one step and one row, even for a member with no data.
    least = max(1, min(min(item.steps) for item in problem.instruments))
    ends = torch.full((problem.count,), least, device=problem.device)
    for item in problem.instruments:
        read = ends.new_tensor(item.steps)[None]
        if item.fractions is not None:
            read = read + (item.fractions > 0)
        if item.gaps is not None:
            read = read * ~item.gaps.all(2)
        ends = ends.maximum(widen(read.amax(1), len(ends)))
    return ends if (ends < problem.steps).any() else None


def forecast(objective: WeakObjective, x: Tensor, theta: Tensor) -> Tensor:
    """Return the states that follow the trajectory ``x``, up to the end of the window."""
    # A model might raise for the whole batch on one member's NaN.
    return objective.run(x[:, -1].nan_to_num(1, 1, 1), theta, x.shape[1] - 1)[:, 1:]


def with_forecast(objective: WeakObjective, end: int, run: Run, minimize: Minimize) -> FinalState:
    """Minimize up to the step ``end``, and let the model run on from there."""
    if end >= objective.problem.steps:
        return minimize(objective, run, None)
    observed = objective.until(end)
    final = minimize(observed, run, None)
    x, theta = observed.decode(final.z)
    tail = forecast(objective, x, theta)
    tail = tail.where(finite_rows(x[:, -1])[:, None, None], torch.nan)
    final = final._replace(z=objective.pack(torch.cat([x, tail], 1), theta))
    if objective.problem.bounds is not None:
        _keep_within_bounds(objective, final, tail, run, minimize)
    return final


def _keep_within_bounds(
    objective: WeakObjective, final: FinalState, tail: Tensor, run: Run, minimize: Minimize
) -> None:
    """A forecast that leaves the bounds does bear on the minimum: go on with the whole window."""
    assert objective.problem.bounds is not None
    lower, upper = (bound[:, None, : tail.shape[2]] for bound in objective.problem.bounds)
    rows = ((tail < lower) | (tail > upper)).flatten(1).any(1).nonzero()[:, 0]
    if not len(rows):
        return
    part, limits = objective.select(rows), run.limits
    start = part.clip(final.z[rows])
    if limits.max_iterations is not None:
        left = limits.max_iterations - int(final.iterations[rows].max())
        limits = replace(limits, max_iterations=max(left, 0))
    if limits.max_evaluations is not None:
        spent = final.function_evaluations[rows] + final.jacobian_evaluations[rows]
        if (left := limits.max_evaluations - int(spent.max())) < 1:
            status = torch.full_like(rows, Status.MAX_EVALUATIONS)
            final.move(rows, start, part.cost(start), status)
            return
        limits = replace(limits, max_evaluations=left)
    run.progress(-len(rows))
    final.extend(rows, minimize(part, replace(run, limits=limits), start))
