"""Measurements from one instrument, as a user gives them to a problem.

What needs no model is checked here. A problem checks the rest when it makes an ``Instrument``.
"""

from __future__ import annotations

import contextlib
import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchda.core.angles import Period, as_period
from torchda.core.calling import Model
from torchda.core.signature import takes_inputs
from torchda.core.tensors import as_real, broadcast_batch, is_masked
from torchda.core.timeline import as_inputs
from torchda.covariance import Covariance, DiagonalCovariance, as_covariance
from torchda.covariance.per_step import PerStep
from torchda.grids.grid import Grid, require_grid
from torchda.grids.interpolation import Interpolation, located, row_width
from torchda.losses import Loss, as_loss

#: The longest window, in model steps.
MAX_STEPS = 100_000_000
#: In steps. A time this near to a step lies on it, even if it was summed up from many parts.
ON_GRID = 1e-9


class Observations:
    """What one instrument measured: y_k = H(x_k) + noise, at the given model steps or times.

    Args:
        values: ``(..., S, p)``: S rows. Leading axes are batch axes. NaN means not observed.
        steps: The model step of each row of ``values``, in any order. The window starts at step 0.
        cov: The error covariance R of one row: a variance, ``p`` variances, a matrix or a
            ``Covariance``. ``PerStep`` gives each row its own. Errors in different rows are
            independent.
        operator: H. ``None`` observes the whole state. Otherwise a list of indices, a ``(p, n)``
            matrix, ``PerStep`` of ``(..., S, p, n)`` matrices, or a module or function from
            ``(batch, n)`` to ``(batch, p)``.
        loss: ``Huber()`` or ``Cauchy()``, to let outliers count for less.
        times: In place of ``steps``: model times, ``(S,)`` or per member ``(..., S)``, in any
            order. A row whose time is NaN is padding. Between steps, an integrator takes a
            shorter step, and any other model is interpolated linearly.
        std: In place of ``cov``: standard deviations that broadcast against ``values``. Those of
            gaps are ignored.
        inputs: ``(..., S, m)``, which the operator gets as ``u`` in place of the problem's.
        period: For angles, such as 360: one number, or one per column with ``None`` for none.
            Each misfit is then wrapped to within half a period of 0.

    Example:
        Variables 0 and 2 are observed at two steps, and one value is missing.

        >>> da.Observations([[1.0, 2.0], [1.5, torch.nan]], [5, 10], cov=0.1, operator=[0, 2])
        Observations(values of shape (2, 2), steps 5 to 10)
        >>> da.Observations([[1.0], [1.5]], times=[0.25, 1.1], std=[[0.1], [0.3]], operator=[0])
        Observations(values of shape (2, 1), times 0.25 to 1.1)
    """

    #: ``times`` as given. Observations from a file keep the file's own times in ``times``.
    model_times: Tensor | None = None
    times: Any = None
    inputs: Tensor | None = None
    period: Period | None = None
    #: For ``at``: the index of each row in the list that was given.
    kept: Tensor | None = None

    def __init__(
        self,
        values: Any,
        steps: Any = None,
        cov: Any = None,
        operator: Any = None,
        *,
        loss: Loss | str | None = None,
        times: Any = None,
        std: Any = None,
        inputs: Any = None,
        period: Any = None,
    ) -> None:
        _require_one(steps=steps, times=times)
        _require_one(cov=cov, std=std)
        self.values = as_real(values, "values")
        #: A list, or ``None`` if ``times`` is given.
        self.steps: Any = None
        if times is None:
            self.steps = as_steps(steps, "steps")
            _require_rows(self.values, len(self.steps), "steps")
        else:
            self.times = self.model_times = times = _as_times(times)
            _require_rows(self.values, times.shape[-1], "times")
            broadcast_batch({"values": self.values.shape[:-2], "times": times.shape[:-1]})
            if times.isnan().any():
                padding = times.isnan()[..., None].to(self.values.device)
                self.values = torch.where(padding, torch.nan, self.values)
        self.cov = _as_errors(cov, self.values) if std is None else _from_std(std, self.values)
        self.operator: Any
        if isinstance(operator, PerStep):
            self.operator = _as_matrices(operator, self.values)
        else:
            self.operator = as_operator(operator, self.values.shape[-1])
        if inputs is not None:
            self.inputs = _as_row_inputs(inputs, self.values, self.operator)
        self.loss = as_loss(loss)
        if period is not None:
            self.period = as_period(period, self.values.shape[-1])

    @classmethod
    def at(
        cls,
        grid: Grid,
        positions: Any,
        values: Any,
        steps: Any,
        cov: Any = None,
        *,
        std: Any = None,
        channel: Any = None,
        loss: Loss | str | None = None,
    ) -> Self:
        """Return observations at points of a grid, which may be others at every step.

        The operator is multilinear interpolation that leaves masked cells out. Points outside the
        grid or on masked cells are left out, with a warning, and ``kept`` lists the others. Each
        is one row of the result, whose ``values`` are ``(..., count, 1)``.

        Args:
            grid: The ``Grid`` of the state.
            positions: ``(count, dimensions)``, in the order and the units of its coordinates, or a
                table with columns of their names.
            values: ``(..., count)``. Leading axes are batch axes. NaN means not observed.
            steps: The model step of each point, in any order, or one for all.
            cov: In place of ``std``: variances that broadcast against ``values``.
            std: Standard deviations that broadcast against ``values``.
            channel: The name of the field that is observed, or one for each point.
            loss: As for ``Observations``.

        Example:
            >>> grid = da.Grid({"x": [0, 1, 2]})
            >>> observations = da.Observations.at(grid, [[0.5], [1.75]], [1, 3], 0, std=0.1)
            >>> observations.predict([[0.0, 2.0, 4.0]]).flatten().tolist()
            [1.0, 3.5]
        """
        _require_one(cov=cov, std=std)
        stencils, kept, count = located(require_grid(grid), positions, channel)
        values = _per_point(values, "values", count)
        listed = np.array(as_steps([steps] * count if np.ndim(steps) == 0 else steps, "steps"))
        if len(listed) != count:
            raise ValueError(f"steps has {len(listed)} entries, but there are {count} positions")
        name, given = ("std", std) if cov is None else ("cov", cov)
        errors = _per_point(given, name, count, broadcasts=True).to(values.device, torch.float64)
        if count > 1 and errors.shape[-2:-1] == (count,) != values.shape[-2:-1]:
            raise ValueError(
                f"{name} has shape {tuple(errors.shape)}, which would make {count} members. Errors "
                f"at points are independent: pass ({count},), or give values the members' axis too"
            )
        listed, on_device = listed[kept.numpy()], kept.to(values.device)
        values = values[..., on_device, None]
        errors = errors[..., on_device, None] if errors.shape[-1] > 1 else errors[..., None]
        if cov is not None:
            errors = _checked_errors(errors, values, name).sqrt()
        operator = Interpolation(grid, row_width(grid, listed))
        found = cls(values, listed, operator=operator, std=errors, inputs=stencils, loss=loss)
        found.kept = kept
        return found

    @property
    def grid(self) -> Grid | None:
        """The grid, for observations at points."""
        return self.operator.grid if isinstance(self.operator, Interpolation) else None

    @property
    def positions(self) -> Tensor | None:
        """Where the points lie, ``(count, dimensions)``, in the grid's range of longitudes."""
        return None if self.grid is None else self.operator.parts(self.inputs)[2]

    @property
    def channels(self) -> Tensor | None:
        """The index of each point's channel, ``(count,)``."""
        if self.grid is None:
            return None
        return self.operator.parts(self.inputs)[0][:, 0].long() // math.prod(self.grid.cells)

    def predict(self, trajectory: Any) -> Tensor:
        """Return what observations at points would see of ``(..., T + 1, n)``, like ``values``."""
        if self.grid is None:
            raise TypeError("predict is for Observations.at: for others, use da.observe")
        states = self.grid.flatten(trajectory, "trajectory")
        if states.ndim < 2 or states.shape[-2] <= max(self.steps):
            raise ValueError(
                f"trajectory has shape {tuple(states.shape)}, but must be (..., T + 1, n) with "
                f"every step up to {max(self.steps)}"
            )
        indices, weights, _ = (part.to(states.device) for part in self.operator.parts(self.inputs))
        steps = torch.tensor(self.steps, device=states.device)[:, None]
        return (states[..., steps, indices.long()] * weights.to(states)).sum(-1, keepdim=True)

    def counted_times(self, dt: float, start_time: float) -> Tensor:
        """Return each row's time counted in steps, in float64. It is whole if so to rounding."""
        if (times := self.model_times) is None:
            return torch.tensor(self.steps, dtype=torch.float64, device="cpu")
        exact = times.double()
        counted = (exact - start_time) / dt
        rounding = 2 * torch.finfo(times.dtype).eps * exact.abs().clamp(min=abs(start_time))
        nearest = counted.round()
        counted = nearest.where((counted - nearest).abs() <= rounding / abs(dt) + ON_GRID, counted)
        outside = ~times.isnan() & ~((counted >= 0) & (counted <= MAX_STEPS))
        if outside.any():
            place = tuple(outside.nonzero()[0].tolist())
            side = "before" if counted[place] < 0 else f"over {MAX_STEPS:,} steps of {dt:g} after"
            raise ValueError(
                f"times is {float(times[place]):g} at the index {place}: {side} start_time, "
                f"{start_time:g}"
            )
        return counted

    def batch_shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the batch axes of each argument that has any."""
        shapes = {"values": tuple(self.values.shape[:-2])}
        if isinstance(self.cov, PerStep):
            shapes["cov or std"] = self.cov.covariances.batch_shape[:-1]
        else:
            shapes["cov"] = self.cov.batch_shape
        if self.model_times is not None:
            shapes["times"] = self.model_times.shape[:-1]
        if self.inputs is not None:
            shapes["the observations' inputs"] = self.inputs.shape[:-2]
        if isinstance(self.operator, PerStep):
            shapes["operator"] = self.operator.covariances.shape[:-3]
        return shapes

    def __repr__(self) -> str:
        if self.model_times is None:
            span = f"steps {min(self.steps)} to {max(self.steps)}"
        else:
            known = self.model_times[~self.model_times.isnan()]
            span = f"times {known.min():g} to {known.max():g}"
        span += "" if self.grid is None else f", at points of a grid of {self.grid.shape}"
        return f"Observations(values of shape {tuple(self.values.shape)}, {span})"


def _per_point(value: Any, name: str, count: int, broadcasts: bool = False) -> Tensor:
    table = torch.atleast_1d(as_real(value, name))
    if table.shape[-1] != count and not (broadcasts and table.shape[-1] == 1):
        raise ValueError(
            f"{name} has shape {tuple(table.shape)}, but {count} positions need (..., {count})"
        )
    return table


def _require_one(**arguments: Any) -> None:
    first, second = arguments
    given = sum(value is not None for value in arguments.values())
    if given == 0:
        raise TypeError(f"Observations needs {first} or {second}, but both are None")
    if given == 2:
        raise ValueError(f"Observations takes {first} or {second}, but both are given")


def _require_rows(values: Tensor, count: int, name: str) -> None:
    shape = tuple(values.shape)
    if len(shape) < 2 or shape[-2] != count or shape[-1] == 0:
        raise ValueError(
            f"values has shape {shape}, but {count} {name} need the shape "
            f"(..., {count}, p) for p observed quantities"
        )
    if values.numel() == 0:
        raise ValueError(f"the batch is empty: values has shape {shape}")


def _as_times(value: Any) -> Tensor:
    times = as_real(value, "times").detach().cpu()
    if times.ndim == 0 or times.numel() == 0:
        raise ValueError(f"times has shape {tuple(times.shape)}, but must be (S,) or (..., S)")
    if times.isinf().any():
        place = tuple(times.isinf().nonzero()[0].tolist())
        raise ValueError(f"times is infinite at the index {place}. Pad with NaN")
    if times.isnan().all():
        raise ValueError("times holds only NaN, so nothing is observed")
    return times


def _as_errors(cov: Any, values: Tensor) -> Covariance | PerStep:
    """Return R as a ``Covariance``, or as ``PerStep`` of one whose last batch axis is the rows."""
    (count, p), holder = values.shape[-2:], "each row of values"
    if isinstance(cov, PerStep):
        stacked = cov.stacked(p, "cov", holder)
        if stacked.batch_shape[-1:] != (count,):
            raise ValueError(
                f"cov has {(1, *stacked.batch_shape)[-1]} entries in time, but values has {count} "
                "rows"
            )
        return PerStep(stacked)
    if not isinstance(cov, Covariance):
        shape = tuple(as_real(cov, "cov").shape)
        per_value = shape[-2:] in ((count,), (count, 1), (count, p), tuple(values.shape[-3:-1]))
        if per_value and shape and shape[-2:] not in ((p,), (p, p)):
            raise ValueError(
                f"cov has shape {shape}, but {holder} has {p} variables, and cov is for one row. "
                f"For an error per value, pass std= of a shape that broadcasts against "
                f"{tuple(values.shape)}: standard deviations, not variances"
            )
    return as_covariance(cov, p, "cov", holder)


def _from_std(value: Any, values: Tensor) -> Covariance | PerStep:
    given, (count, p) = as_real(value, "std").to(values.device, torch.float64), values.shape[-2:]
    std = torch.atleast_2d(given)
    sizes = zip(std.shape[:-2][::-1], values.shape[:-2][::-1], strict=False)
    fits = all(1 in pair or pair[0] == pair[1] for pair in sizes)
    if not fits or std.shape[-2] not in (1, count) or std.shape[-1] not in (1, p):
        raise ValueError(
            f"std has shape {tuple(given.shape)}, which does not broadcast against values, "
            f"{tuple(values.shape)}. For one error per row, pass std[..., None]"
        )
    std = _checked_errors(std, values, "std")
    if std.shape[-2] == 1:
        return DiagonalCovariance(std[..., 0, :] ** 2, name="std")
    return PerStep(DiagonalCovariance(std**2, name="std"))


def _checked_errors(errors: Tensor, values: Tensor, name: str) -> Tensor:
    """Return standard deviations or variances with 1 for those of gaps that are not valid."""
    valid = errors.isfinite() & (errors > 0)
    if valid.all():
        return errors
    if (wrong := ~valid & ~values.isnan()).any():
        place = tuple(wrong.nonzero()[0].tolist())
        raise ValueError(
            f"{name} must be positive and finite wherever there is a value, but it is "
            f"{float(errors.detach().expand(wrong.shape)[place]):g} at the index {place}"
        )
    return errors.where(valid, 1)


def _needed(table: Tensor, observed: Tensor) -> Tensor:
    """Return where some member reads ``table``, given what is ``observed``, which broadcasts."""
    shape = torch.broadcast_tensors(table, observed)[0].shape
    return observed.expand(shape).sum_to_size(table.shape) > 0


def _as_matrices(operator: PerStep, values: Tensor) -> PerStep:
    matrices, (count, p) = as_real(operator.covariances, "operator"), values.shape[-2:]
    if matrices.shape[-3:-1] != (count, p):
        raise ValueError(
            f"operator has shape {tuple(matrices.shape)}, but PerStep needs a matrix for each row "
            f"of values: (..., {count}, {p}, n)"
        )
    broadcast_batch({"values": values.shape[:-2], "operator": matrices.shape[:-3]})
    if not (finite := matrices.isfinite()).all():
        wrong = ~finite & _needed(matrices, ~values.isnan()[..., None].to(matrices.device))
        if wrong.any():
            place = tuple(wrong.nonzero()[0].tolist())
            raise ValueError(f"operator holds NaN or infinity at the index {place}")
        matrices = matrices.where(finite, 0)
    return PerStep(matrices)


def _as_row_inputs(value: Any, values: Tensor, operator: Any) -> Tensor:
    """Return an operator's own inputs as ``(..., S, m)``. Rows of gaps need not be finite."""
    if not (callable(operator) and takes_inputs(operator)):
        raise ValueError(
            "inputs is given to Observations, but its operator has no argument named u to take "
            "it: write operator(x, u). A model's inputs go to the problem"
        )
    inputs, count = as_real(value, "inputs"), values.shape[-2]
    if inputs.ndim < 2 or inputs.shape[-2] not in (1, count):
        raise ValueError(
            f"inputs has shape {tuple(inputs.shape)}, but values has {count} rows: it must be "
            f"(..., {count}, m). For one series pass inputs[:, None]"
        )
    broadcast_batch({"values": values.shape[:-2], "inputs": inputs.shape[:-2]})
    inputs = inputs.expand(*inputs.shape[:-2], count, -1)
    if not (finite := inputs.isfinite()).all():
        observed = ~values.isnan().all(-1, keepdim=True).to(inputs.device)
        whole = inputs.detach()[finite.all(-1)]
        filler = whole[0] if len(whole) else torch.ones_like(inputs)
        inputs = inputs.where(finite | _needed(inputs, observed), filler)
    return as_inputs(inputs)


def as_steps(steps: Any, name: str) -> list[int]:
    """Return a non-empty sequence of model steps as a list."""
    array = np.asarray(steps.detach().cpu() if isinstance(steps, Tensor) else steps)
    if array.ndim == 1 and (array.dtype.kind == "O" or is_masked(steps)):
        with contextlib.suppress(TypeError):
            array = as_real(steps, name).numpy()
    if array.ndim != 1 or array.size == 0:
        raise ValueError(
            f"{name} must be a non-empty list of model steps, but has shape {array.shape}"
        )
    if array.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be whole numbers of model steps (integers), but got {array}")
    if array.dtype.kind == "f":
        array = _rounded(array, name)
    if array.min() < 0:
        raise ValueError(f"{name} must not be negative, but one is {array.min()}")
    if array.max() > MAX_STEPS:
        raise ValueError(f"{name} reaches {array.max()}, past the limit of {MAX_STEPS:,} steps")
    return list(array.astype(np.int64).tolist())


def _rounded(steps: np.ndarray, name: str) -> np.ndarray:
    """Return steps that are whole to rounding, such as times divided by dt, as whole numbers."""
    exact = np.nan_to_num(steps.astype(np.float64), nan=0.5, posinf=0.5, neginf=0.5)
    nearest = exact.round()
    rounding = np.minimum(4 * np.finfo(steps.dtype).eps * np.abs(nearest), 0.01) + ON_GRID
    if (wrong := np.abs(exact - nearest) > rounding).any():
        index = int(wrong.argmax())
        raise ValueError(
            f"{name} must be whole numbers of model steps (integers), but has "
            f"{float(steps[index])!r} at the index {index}. Round them. Observations, but not "
            "Observations.at, also takes times= between steps, with NaN for a row that has none"
        )
    return nearest


def as_operator(operator: Any, p: int | None = None) -> Tensor | Model | None:
    """Return ``None``, a callable, a tensor of ``p`` indices or a matrix of ``p`` rows."""
    if operator is None or callable(operator):
        return operator
    tensor = as_real(operator, "operator")
    if tensor.ndim not in (1, 2):
        raise ValueError(
            f"operator has shape {tuple(tensor.shape)}, but must be indices or a matrix"
        )
    if p not in (None, len(tensor)):
        raise ValueError(
            f"operator has shape {tuple(tensor.shape)}, but values has {p} columns: expected {p} "
            f"indices or a ({p}, n) matrix"
        )
    if not tensor.isfinite().all():
        raise ValueError("operator holds NaN or infinity")
    if tensor.ndim == 2:
        return tensor
    given = operator
    if not isinstance(given, Tensor):  # by way of a list, since pandas may give an array of objects
        given = torch.from_numpy(np.array(np.asarray(given).tolist()))
    if given.is_floating_point() or given.dtype == torch.bool:
        raise ValueError(
            f"operator as a list must hold integer indices, but it holds {given.dtype}"
        )
    return tensor.long()


def operator_function(operator: Tensor | Model | None) -> Model:
    """Return what ``as_operator`` gave as a function of ``(batch, n)``."""
    if operator is None:
        return lambda x: x
    if not isinstance(operator, Tensor):
        return operator
    if operator.ndim == 2:
        return lambda x: x @ operator.T
    return lambda x: x.index_select(1, operator)
