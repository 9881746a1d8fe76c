"""Measurements from one instrument, as a user gives them to a problem.

``observation_checks`` checks what needs no model. A problem checks the rest.
"""

from __future__ import annotations

import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchda.core.angles import Period, as_period
from torchda.core.calling import Model
from torchda.core.tensors import as_real, broadcast_batch
from torchda.covariance.per_step import PerStep
from torchda.grids.grid import Grid, require_grid
from torchda.grids.interpolation import Interpolation, located, row_width
from torchda.losses import Loss, as_loss
from torchda.observation_checks import (
    MAX_STEPS,
    ON_GRID,
    as_errors,
    as_matrices,
    as_row_inputs,
    as_steps,
    as_times,
    checked_errors,
    from_std,
    per_point,
    require_one,
    require_rows,
)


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
        require_one(steps=steps, times=times)
        require_one(cov=cov, std=std)
        self.values = as_real(values, "values")
        #: A list, or ``None`` if ``times`` is given.
        self.steps: Any = None
        if times is None:
            self.steps = as_steps(steps, "steps")
            require_rows(self.values, len(self.steps), "steps")
        else:
            self.times = self.model_times = times = as_times(times)
            require_rows(self.values, times.shape[-1], "times")
            broadcast_batch({"values": self.values.shape[:-2], "times": times.shape[:-1]})
            if times.isnan().any():
                padding = times.isnan()[..., None].to(self.values.device)
                self.values = torch.where(padding, torch.nan, self.values)
        self.cov = as_errors(cov, self.values) if std is None else from_std(std, self.values)
        self.operator: Any
        if isinstance(operator, PerStep):
            self.operator = as_matrices(operator, self.values)
        else:
            self.operator = as_operator(operator, self.values.shape[-1])
        if inputs is not None:
            self.inputs = as_row_inputs(inputs, self.values, self.operator)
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
        require_one(cov=cov, std=std)
        stencils, kept, count = located(require_grid(grid), positions, channel)
        values = per_point(values, "values", count)
        listed = np.array(as_steps([steps] * count if np.ndim(steps) == 0 else steps, "steps"))
        if len(listed) != count:
            raise ValueError(f"steps has {len(listed)} entries, but there are {count} positions")
        name, given = ("std", std) if cov is None else ("cov", cov)
        errors = per_point(given, name, count, broadcasts=True).to(values.device, torch.float64)
        like_a_matrix = count > 1 and errors.shape[-2:-1] == (count,)
        if like_a_matrix and values.shape[-2:-1] != (count,):
            raise ValueError(
                f"{name} has shape {tuple(errors.shape)}, which would make {count} members. Errors "
                f"at points are independent: pass ({count},), or give values the members' axis too"
            )
        listed, on_device = listed[kept.numpy()], kept.to(values.device)
        values = values[..., on_device, None]
        errors = errors[..., on_device, None] if errors.shape[-1] > 1 else errors[..., None]
        if cov is not None:
            errors = checked_errors(errors, values, name).sqrt()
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


def for_state(operator: Tensor | Model | None, n: int) -> Tensor | Model | None:
    """Check what ``as_operator`` gave against ``n`` variables, and count its indices from 0."""
    if not isinstance(operator, Tensor):
        return operator
    if operator.ndim == 2:
        if operator.shape[1] != n:
            raise ValueError(
                f"operator has shape {tuple(operator.shape)}, but the state has {n} variables"
            )
        return operator
    if len(outside := operator[(operator >= n) | (operator < -n)]):
        raise ValueError(
            f"operator has the index {int(outside[0])}, but the state has {n} variables"
        )
    return operator % n


def operator_function(operator: Tensor | Model | None) -> Model:
    """Return what ``as_operator`` gave as a function of ``(batch, n)``."""
    if operator is None:
        return lambda x: x
    if not isinstance(operator, Tensor):
        return operator
    if operator.ndim == 2:
        return lambda x: x @ operator.T
    return lambda x: x.index_select(1, operator)
