"""Observations as values of the state variables that they measure.

``plot.analysis`` draws them beside the trajectory, and ``stored`` keeps them for that.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchda.core.angles import Period, whole_periods, wrapped
from torchda.core.signature import takes_inputs
from torchda.core.tensors import take
from torchda.engine import Binding, Point, RowFunction
from torchda.engine.binding import GIVEN, INPUTS
from torchda.observations import operator_function
from torchda.problems.record import Record
from torchda.problems.window import Window
from torchda.results.coordinates import Variable
from torchda.results.given import row_std
from torchda.results.lazy import LazyResults

#: The most entries of an operator's Jacobian, and the most of its columns, that are inverted.
MAX_ENTRIES, MAX_COLUMNS = 10**7, 16
#: The coordinates that give each observation's step, and the position of its state variable.
PLACES = ("observation_step", "observation_state")

#: Returns each member's state at its own steps: ``(members or 1, S)`` gives ``(members, S, n)``.
StatesAt = Callable[[Tensor], Tensor]


class Measured(NamedTuple):
    """K observations that each measure one state variable, on the CPU."""

    values: Tensor  #: ``(members, K)``, in the units of the state; NaN where not observed
    steps: Tensor  #: ``(K,)``; 0 where ``positions`` is given
    variables: Tensor  #: ``(K,)``
    #: ``(members, K)``: their times in steps, if any lies between two or differs by member.
    positions: Tensor | None = None
    #: ``(members, K)``, like ``values``, if errors differ by row. NaN where they do not.
    std: Tensor | None = None

    def select(self, members: slice) -> Measured:
        positions, std = (None if t is None else t[members] for t in (self.positions, self.std))
        return self._replace(values=self.values[members], positions=positions, std=std)


class _Implied(NamedTuple):
    """What K of a record's values imply of single variables."""

    values: Tensor  #: ``(members, K)``
    slopes: Tensor  #: of the operator; it broadcasts against ``values``
    rows: Tensor  #: ``(K,)``, as are the rest
    columns: Tensor
    variables: Tensor


def measured(solution: LazyResults, members: slice = slice(None)) -> Measured | None:
    """Return such observations for a part of the flattened batch, or ``None`` if there are none."""
    problem = solution.problem
    if not isinstance(problem, Window):
        held: Measured | None = getattr(solution._analysis, "measured", None)
        return held and held.select(members)
    if all(item.grid is not None for item in problem.observations):
        return None  # those at points need no trajectory, and ``points`` has them
    trajectory = solution.trajectory.detach().reshape(problem.count, -1, problem.n)[members]
    estimates = [p.detach().reshape(problem.count, -1) for p in solution.parameters.values()]
    theta = torch.cat([trajectory.new_zeros(problem.count, 0), *estimates], 1)[members]

    def states_at(steps: Tensor) -> Tensor:
        return trajectory.take_along_dim(steps.to(trajectory.device)[..., None], 1)

    return measured_along(problem, states_at, theta, members)


def measured_along(
    problem: Window, states_at: StatesAt, theta: Tensor, members: slice
) -> Measured | None:
    """Do what ``measured`` does, given the estimates of these members."""
    chosen = torch.arange(problem.count, device=problem.device)[members]
    values, variables, positions, std = [], [], [], []
    for instrument in problem.instruments[: len(problem.observations)]:
        if instrument.positions is not None:
            continue
        record = instrument.record.select(chosen)
        at = record.positions
        at = torch.tensor([record.steps], dtype=torch.float64, device="cpu") if at is None else at
        if (found := _implied(problem, record, at, states_at, theta, chosen)) is None:
            continue
        values.append(found.values.detach().cpu())
        variables.append(found.variables)
        positions.append(at[:, found.rows].expand(len(chosen), -1))
        if (errors := row_std(record)) is None:
            std.append(values[-1].new_full((1, 1), torch.nan).expand_as(values[-1]))
        else:
            errors = errors[:, found.rows, found.columns] / found.slopes.detach().abs()
            std.append(errors.cpu().where(~values[-1].isnan(), torch.nan))
    if not values:
        return None
    first = torch.cat([part[0] for part in positions])
    at_steps = not first.frac().any() and all((part == part[:1]).all() for part in positions)
    has_std = any(not part.isnan().all() for part in std)
    return Measured(
        torch.cat(values, 1),
        (first if at_steps else torch.zeros_like(first)).long(),
        torch.cat(variables),
        None if at_steps else torch.cat(positions, 1),
        torch.cat(std, 1) if has_std else None,
    )


def _implied(
    problem: Window, record: Record, at: Tensor, states_at: StatesAt, theta: Tensor, members: Tensor
) -> _Implied | None:
    """Return what the values that depend on one variable imply of it, if there are any."""
    operator, values = record.operator, record.values.detach().expand(len(members), -1, -1)
    if record.period is not None and not callable(operator):
        values = values - whole_periods(values - _linear(record, at, states_at), record.period)
    if record.matrices is not None:
        used = (record.matrices != 0).any(0).cpu()
        rows, columns, variables = (used & (used.sum(2, keepdim=True) == 1)).nonzero().T
        slopes = record.matrices.detach()[:, rows, columns, variables]
        states = (values[:, rows, columns] / slopes).where(slopes != 0, torch.nan)
        return _Implied(states, slopes, rows, columns, variables) if len(rows) else None
    if operator is None or (isinstance(operator, Tensor) and operator.ndim == 1):
        indices = list(range(problem.n)) if operator is None else operator.tolist()
        return _by_column(values, values.new_ones(1, 1, 1), list(range(len(indices))), indices)
    if problem.state_shape or values.numel() * problem.n > MAX_ENTRIES:
        return None
    point = _point(problem, record, at, states_at, theta.to(values), members)
    return _implied_by_function(problem, record, values, point)


def _implied_by_function(
    problem: Window, record: Record, values: Tensor, point: Point
) -> _Implied | None:
    """Invert the columns of an operator whose Jacobian at ``point`` has a single variable."""
    valid = point.x.isfinite().all(1) & point.theta.isfinite().all(1)
    if not (valid := valid & ~values.isnan().all(2).flatten()).any():
        return None
    point = point.map(lambda tensor: tensor[valid])
    estimated, given = problem.estimate.parameters, problem.given.parameters
    binding = Binding(operator_function(record.operator), "operator", point, estimated, given=given)
    if not binding.differentiable:
        return None
    function = RowFunction(binding)
    point = point._replace(data={name: point.data[name] for name in binding.sample.data})
    used = (function.jacobian(point)[1][..., : problem.n].nan_to_num() != 0).any(0)
    if not (single := (used.sum(1) == 1).nonzero()[:MAX_COLUMNS, 0].tolist()):
        return None
    indices = [int(used[column].nonzero()) for column in single]
    states, slopes = values.new_full((2, len(valid), len(single)), torch.nan)
    for i, (column, j) in enumerate(zip(single, indices, strict=True)):
        target = values.flatten(0, 1)[valid, column]
        period = record.period and record.period[column : column + 1]
        states[valid, i], slopes[valid, i] = _inverted(function, point, column, j, target, period)
    shape = (*values.shape[:2], len(single))
    return _by_column(states.reshape(shape), slopes.reshape(shape), single, indices)


def _linear(record: Record, at: Tensor, states_at: StatesAt) -> Tensor:
    """Return H x at each row's nearest step, for an operator that is not a function."""
    states = states_at(at.nan_to_num(0).round().long()).to(record.values)
    if record.matrices is not None:
        return (record.matrices.detach() @ states[..., None])[..., 0]
    return operator_function(record.operator)(states.flatten(0, 1)).unflatten(0, states.shape[:2])


def _by_column(states: Tensor, slopes: Tensor, columns: list[int], indices: list[int]) -> _Implied:
    """Flatten ``(members, S, columns)``, where each column measures the variable in ``indices``."""
    count = states.shape[1]
    rows = torch.arange(count, device="cpu").repeat_interleave(len(columns))
    places = (torch.tensor(listed, device="cpu").repeat(count) for listed in (columns, indices))
    return _Implied(states.flatten(1), slopes.flatten(1), rows, *places)


def _point(
    problem: Window, record: Record, at: Tensor, states_at: StatesAt, theta: Tensor, members: Tensor
) -> Point:
    """Return what the operator gets in each row of each member, with the state of its step."""
    at = at.nan_to_num(0).expand(len(members), -1)
    steps, own = at.long().to(members.device), torch.arange(len(members), device=members.device)

    def rows(table: Tensor) -> Tensor:
        return table.detach().expand(*at.shape, -1).flatten(0, 1)

    data = {}
    if record.inputs is not None:
        data[INPUTS] = rows(record.inputs)
    elif problem.inputs is not None and takes_inputs(operator_function(record.operator)):
        table = take(problem.timeline.inputs_at(range(problem.steps + 1)), members)
        table = table.expand(len(members), problem.steps + 1, -1)
        data[INPUTS] = rows(table[own[:, None], steps])
    if problem.given_values is not None:
        data[GIVEN] = rows(take(problem.given_values, members)[:, None])
    times = problem.time(at).flatten().to(theta)
    return Point(rows(states_at(steps).to(theta)), rows(theta[:, None]), times, data)


def _inverted(
    function: RowFunction, point: Point, column: int, j: int, target: Tensor, period: Period | None
) -> tuple[Tensor, Tensor]:
    """Return the variable j that gives ``target``, by Newton's method, and the slope there."""
    implied, scale = point.x.clone(), target.nan_to_num().abs().max()
    for _ in range(30):
        y, jacobian = function.jacobian(point._replace(x=implied))
        misfit = wrapped(target - y[:, column], period)
        if not (misfit.abs() > 16 * torch.finfo(misfit.dtype).eps * scale).any():
            break
        trial = implied.clone()
        trial[:, j] += misfit / jacobian[:, column, j]
        # Halving keeps the sign, which a logarithm or a root needs.
        valid = function.value(point._replace(x=trial))[:, column].isfinite()
        implied[:, j] = trial[:, j].where(valid, implied[:, j] / 2)
    return implied[:, j].where(misfit.abs() <= 1e-4 * scale, torch.nan), jacobian[:, column, j]


def measured_variables(seen: Measured | None) -> Iterator[Variable]:
    """Yield the variables along the axis ``observation``."""
    if seen is None:
        return
    meaning = "observed values of single state variables"
    tables: dict[str, tuple[Tensor | None, str]] = {"observations": (seen.values, meaning)}
    if seen.positions is not None:
        # Readers of the first release know no times between steps, and pass over this name.
        tables = {"samples": (seen.values, f"{meaning}, at their own times")}
    tables["observation_position"] = seen.positions, "time of each observation, in steps"
    tables["observation_std"] = seen.std, "standard deviation of each observation"
    for name, (table, text) in tables.items():
        if table is not None:
            yield name, ("observation",), table, {"long_name": text}


def measured_coordinates(seen: Measured | None) -> dict[str, Any]:
    """Return the coordinates along the axis ``observation``."""
    if seen is None:
        return {}
    indices = {PLACES[0]: seen.steps} if seen.positions is None else {}
    indices[PLACES[1]] = seen.variables
    return {name: ("observation", at.numpy().astype(np.int32)) for name, at in indices.items()}


def read_measured(dataset: Any, flat: Callable[[str], Tensor]) -> Measured | None:
    """Invert the two above. ``flat`` reads a variable onto the flat batch."""
    if "observations" not in dataset and "samples" not in dataset:
        return None
    indices = torch.from_numpy(dataset[PLACES[1]].values.astype(np.int64))
    std = flat("observation_std") if "observation_std" in dataset else None
    if "samples" in dataset:
        positions = flat("observation_position")
        return Measured(flat("samples"), torch.zeros_like(indices), indices, positions, std)
    steps = torch.from_numpy(dataset[PLACES[0]].values.astype(np.int64))
    return Measured(flat("observations"), steps, indices, None, std)
