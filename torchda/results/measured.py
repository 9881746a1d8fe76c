"""Observations as values of the state variables that they measure.

``plot.analysis`` draws them beside the trajectory, and ``stored`` keeps them for that.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core.calling import owner
from torchda.core.signature import takes_time
from torchda.engine import Binding, Point, RowFunction
from torchda.problems.instrument import Instrument
from torchda.problems.window import Window
from torchda.results.lazy import LazyResults

#: The most entries of an operator's Jacobian, and the most of its columns, that are inverted.
MAX_ENTRIES, MAX_COLUMNS = 10**7, 16


class Measured(NamedTuple):
    """K observations that each measure one state variable, on the CPU."""

    values: Tensor  #: ``(members, K)``, in the units of the state; NaN where not observed
    steps: Tensor  #: ``(K,)``
    variables: Tensor  #: ``(K,)``


def measured(solution: LazyResults, members: slice = slice(None)) -> Measured | None:
    """Return such observations for a part of the flattened batch, or ``None`` if there are none."""
    problem = solution.problem
    if not isinstance(problem, Window):
        held: Measured | None = getattr(solution._analysis, "measured", None)
        return held and held._replace(values=held.values[members])
    trajectory = solution.trajectory.detach().reshape(problem.count, -1, problem.n)[members]
    parts = []
    for instrument in problem.instruments[: len(problem.observations)]:
        values = instrument.values.detach().expand(problem.count, -1, -1)[members]
        states, variables = _as_states(problem, instrument, trajectory.to(values), values)
        if variables:
            lists = (torch.tensor(given, device="cpu") for given in (instrument.steps, variables))
            parts.append((states.flatten(1).cpu(), torch.cartesian_prod(*lists)))
    if not parts:
        return None
    steps, indices = torch.cat([places for _, places in parts]).T.contiguous()
    return Measured(torch.cat([states for states, _ in parts], 1), steps, indices)


def _as_states(
    problem: Window, instrument: Instrument, trajectory: Tensor, values: Tensor
) -> tuple[Tensor, list[int]]:
    """Return what the columns that depend on one variable imply of it, and those variables."""
    operator = instrument.operator
    if operator is None or (isinstance(operator, Tensor) and operator.ndim == 1):
        return values, list(range(problem.n)) if operator is None else operator.tolist()
    module, estimated = owner(operator), set(map(id, problem.estimate.parameters))
    if (
        (module is not None and not estimated.isdisjoint(map(id, module.parameters())))
        or takes_time(instrument.function())
        or problem.state_shape
        or values.numel() * problem.n > MAX_ENTRIES
    ):
        return values, []
    x = trajectory[:, list(instrument.steps)].flatten(0, 1)
    if not (finite := x.isfinite().all(1)).any():
        return values, []
    point = Point(x[finite], x[finite, :0])
    function = RowFunction(Binding(instrument.function(), "operator", point))
    if not function.binding.differentiable:
        return values, []
    used = (function.jacobian(point)[1].nan_to_num() != 0).any(0)
    columns = (used.sum(1) == 1).nonzero()[:MAX_COLUMNS, 0].tolist()
    variables = [int(used[column].nonzero()) for column in columns]
    states = x.new_full((len(x), len(columns)), torch.nan)
    for i, (column, j) in enumerate(zip(columns, variables, strict=True)):
        states[finite, i] = _inverted(
            function, point, column, j, values.flatten(0, 1)[finite, column]
        )
    return states.reshape(*values.shape[:2], len(columns)), variables


def _inverted(function: RowFunction, point: Point, column: int, j: int, target: Tensor) -> Tensor:
    """Return the variable j that gives ``target``, by Newton's method from the analysis."""
    implied, scale = point.x.clone(), target.nan_to_num().abs().max()
    for _ in range(30):
        y, jacobian = function.jacobian(point._replace(x=implied))
        misfit = target - y[:, column]
        if not (misfit.abs() > 16 * torch.finfo(misfit.dtype).eps * scale).any():
            break
        trial = implied.clone()
        trial[:, j] += misfit / jacobian[:, column, j]
        # Halving keeps the sign, which a logarithm or a root needs.
        valid = function.value(point._replace(x=trial))[:, column].isfinite()
        implied[:, j] = trial[:, j].where(valid, implied[:, j] / 2)
    return implied[:, j].where(misfit.abs() <= 1e-4 * scale, torch.nan)
