"""Observations between two steps of a weak constraint, which see a share of that step's error.

At the fraction f of the step from x_k, the state is the model's partial step plus f w_k.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from torchda.core.calling import map_rows
from torchda.engine import Binding
from torchda.problems.row_operator import RowOperator


class WithError(nn.Module):
    """A ``RowOperator`` on rows that hold x_k and then w_k. ``shape`` is that of one state."""

    def __init__(self, operator: RowOperator, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.operator, self.shape, self.takes_time = operator, shape, operator.takes_time

    def _together(self, pair: Tensor, t: Tensor | None, u: Tensor) -> Tensor:
        x, error = pair.split(math.prod(self.shape), 1)
        state = self.operator.advance(x.reshape(-1, *self.shape), t, u)
        share = self.operator.fractions(u)[:, None] * error
        return self.operator.observe(state + share.reshape(state.shape), t, u)

    def forward(self, pair: Tensor, t: Tensor | None = None, *, u: Tensor) -> Tensor:
        if not self.takes_time or pair.shape[0] == 1:
            return self._together(pair, t, u)
        return map_rows(lambda row, u: self._together(row[None], t, u[None])[0], pair, u)


def with_error(binding: Binding) -> Binding:
    """Return the binding of a ``RowOperator`` as a function of the state and the model error."""
    assert isinstance(binding.function, RowOperator)
    x = binding.sample.x
    return Binding(
        WithError(binding.function, binding.shape),
        binding.name,
        binding.sample._replace(x=torch.cat([x, torch.zeros_like(x)], 1)),
        binding.estimated,
        given=binding.given,
    )
