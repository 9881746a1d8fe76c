"""Place a solution's observations on the axes of its states."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchda.api.solution import Solution
from torchda.calling import owner, takes_time
from torchda.engine import Binding, Point, RowFunction
from torchda.problems.instrument import Instrument
from torchda.problems.window import Window


class Measurement(NamedTuple):
    """One column of observations, as values of the state variable that it measures."""

    variable: int
    steps: Any
    values: Any
    name: str | None


def time_axis(solution: Solution | None, length: int) -> tuple[Any, str]:
    """Return the time of each step, and the axis's label."""
    times = None if solution is None else solution.times
    return (np.arange(length), "step") if times is None else (times, "time")


def measurements(solution: Solution, member: int) -> list[Measurement]:
    problem = solution.problem
    if not isinstance(problem, Window):
        return []
    trajectory = solution.trajectory.detach().reshape(problem.count, -1, problem.n)[member]
    found = []
    for given, instrument in zip(problem.observations, problem.instruments, strict=False):
        values = instrument.values.detach()[member % len(instrument.values)]
        names = getattr(given, "names", None)
        for column, variable, states in _inverted(problem, instrument, trajectory, values):
            name = names[column] if names and len(names) == values.shape[1] else None
            found.append(Measurement(variable, np.array(given.steps), states.cpu().numpy(), name))
    return found


def _inverted(
    problem: Window, instrument: Instrument, trajectory: Tensor, values: Tensor
) -> list[tuple[int, int, Tensor]]:
    """Return each column that depends on one variable, that variable, and its implied values."""
    operator = instrument.operator
    if operator is None or (isinstance(operator, Tensor) and operator.ndim == 1):
        variables = range(problem.n) if operator is None else operator.tolist()
        return [(column, j, values[:, column]) for column, j in enumerate(variables)]
    module, estimated = owner(operator), set(map(id, problem.estimate.parameters))
    if module is not None and not estimated.isdisjoint(map(id, module.parameters())):
        return []
    x = trajectory[list(instrument.steps)]
    if (
        takes_time(instrument.function())
        or problem.state_shape
        or x.numel() * values.shape[1] > 1e7
    ):
        return []
    if not x.isfinite().all():
        return []
    point = Point(x, x[:, :0])
    function = RowFunction(Binding(instrument.function(), "operator", point))
    if not function.binding.differentiable:
        return []
    used = (function.jacobian(point)[1].nan_to_num() != 0).any(0)
    result = []
    for column in (used.sum(1) == 1).nonzero()[:16, 0].tolist():
        j, implied = int(used[column].nonzero()), x.clone()
        for _ in range(30):  # Newton's method, from the analysis, with steps that keep the sign
            y, jacobian = function.jacobian(point._replace(x=implied))
            miss = values[:, column] - y[:, column]
            moved = implied[:, j] + miss / jacobian[:, column, j]
            trial = implied.index_copy(1, used[column].nonzero()[0], moved[:, None])
            valid = function.value(point._replace(x=trial))[:, column].isfinite()
            implied[:, j] = moved.where(valid, implied[:, j] / 2)
        close = miss.abs() <= 1e-4 * values[:, column].nan_to_num().abs().max()
        result.append((column, j, implied[:, j].where(close, torch.nan)))
    return result
