"""An observation operator that differs by row: in its time within a step, or in its matrix.

What differs reaches it as inputs, so that one kernel serves all times and all matrices.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchda.core import calling
from torchda.core.rows import map_rows
from torchda.core.signature import Caller, takes_time
from torchda.models.integrator import Stepper
from torchda.observations import operator_function

#: In place of the fraction 0 at a record's last step. The model is then tried on the step before,
#: since it may have no data for a later time, and its result is not used.
AT_END = -1.0


class Columns(NamedTuple):
    """The widths of the parts of a ``RowOperator``'s inputs, in order. An absent part has 0."""

    fraction: int = 0
    model: int = 0  #: the model's ``u``
    operator: int = 0  #: the operator's ``u``
    matrix: int = 0  #: H, flattened


def row_by_row(function: Callable[..., Tensor], x: Tensor, t: Tensor | None, u: Tensor) -> Tensor:
    """Return ``function(x, t, u)`` of each row alone.

    A user's function gets one time in a call, and rows between steps each have their own.
    """
    return map_rows(lambda x, u: function(x[None], t, u[None])[0], x, u)


class RowOperator(nn.Module):
    """H(x(t + f dt)), from the state x at the time t of a step and the row's fraction f.

    A model that integrates a tendency takes a step of f dt. Any other is interpolated:
    x + f (M(x) - x). With no ``model``, all rows lie on the grid.
    """

    def __init__(
        self,
        operator: Tensor | calling.Model | None,
        columns: Columns,
        model: calling.Model | None = None,
        state_shape: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        self.columns, self.model, self.state_shape = columns, model, state_shape
        self.operator: Tensor | calling.Model | None
        if isinstance(operator, Tensor):
            self.register_buffer("operator", operator)
        else:
            self.operator = operator
        # So that the parameters behind a bound method are found, and their modules locked.
        owners = (calling.owner(part) for part in (model, operator))
        self.borrowed = nn.ModuleList(owner for owner in owners if owner is not None)
        timed = model is not None and takes_time(model, columns.model > 0)
        self.takes_time = timed or (
            callable(operator) and takes_time(operator, columns.operator > 0)
        )

    def fractions(self, u: Tensor) -> Tensor:
        """Return f, ``(...)``, from inputs ``(..., width)``."""
        return u[..., 0].clamp(min=0) if self.columns.fraction else torch.zeros_like(u[..., 0])

    def typical(self, u: Tensor) -> Tensor:
        """Return inputs, ``(rows, width)``, on which a check of the operator runs all of it."""
        if not self.columns.fraction:
            return u
        return torch.cat([torch.full_like(u[:, :1], 0.5), u[:, 1:]], 1)

    def part(self, u: Tensor, name: str) -> Tensor | None:
        """Return the columns of the inputs that ``Columns`` has under this name, if any."""
        index = Columns._fields.index(name)
        start, width = sum(self.columns[:index]), self.columns[index]
        return u[:, start : start + width] if width else None

    def model_time(self, t: Tensor | None, u: Tensor) -> Tensor | None:
        """Return the time at which the model starts: ``t``, or a step before it at ``AT_END``."""
        if t is None or self.model is None:
            return t
        return t + u[0, 0].clamp(max=0) * calling.time_step(self.model)

    def advance(self, x: Tensor, t: Tensor | None, u: Tensor) -> Tensor:
        """Return the states at the rows' times. If the time is used, all rows share f."""
        model, driving = self.model, self.part(u, "model")
        if model is None:
            return x
        state = x.reshape(x.shape[0], *(self.state_shape or (-1,)))
        fraction = self.fractions(u).reshape(-1, *[1] * (state.ndim - 1))
        t = self.model_time(t, u)
        # The copies are for a model that works in place.
        start, driving = state.clone(), None if driving is None else driving.clone()
        if isinstance(model, Stepper) and model.integrates:
            moved = model.partial_step(start, t, driving, fraction)
        else:
            end = Caller(model, driving is not None)(start, t, driving)
            moved = state + fraction * (end.reshape(state.shape).to(x.dtype) - state)
        return torch.where(fraction > 0, moved, state).reshape(x.shape)

    def observe(self, x: Tensor, t: Tensor | None, u: Tensor) -> Tensor:
        """Return H of states at the rows' times. ``t`` is still the time of the step."""
        if (matrix := self.part(u, "matrix")) is not None:
            flat = x.flatten(1)
            return (matrix.reshape(x.shape[0], -1, flat.shape[1]) * flat[:, None]).sum(2)
        if not callable(self.operator):
            return operator_function(self.operator)(x.flatten(1))
        if t is not None and self.model is not None:
            t = t + self.fractions(u)[0] * calling.time_step(self.model)
        own = self.part(u, "operator")
        return Caller(self.operator, own is not None)(x, t, own)

    def _together(self, x: Tensor, t: Tensor | None, u: Tensor) -> Tensor:
        return self.observe(self.advance(x, t, u), t, u)

    def forward(self, x: Tensor, t: Tensor | None = None, *, u: Tensor) -> Tensor:
        if not self.takes_time or self.model is None or x.shape[0] == 1:
            return self._together(x, t, u)
        return row_by_row(self._together, x, t, u)
