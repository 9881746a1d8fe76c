"""Observations between two steps of a weak constraint, which see a share of the model error.

The state at the fraction f of step k is partial(x_k, f) + f (x_{k+1} - M(x_k)). So such a row is a
function of two states. For a model with no partial step it is their linear interpolation.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchda.core.refinement import refining
from torchda.core.signature import Caller
from torchda.engine import Binding
from torchda.models.integrator import Stepper
from torchda.problems.row_operator import RowOperator, row_by_row


class PairOperator(nn.Module):
    """A ``RowOperator`` on x_k followed by x_{k+1}. ``single`` gets states of this ``shape``."""

    def __init__(self, single: RowOperator, shape: Sequence[int]) -> None:
        super().__init__()
        self.single, self.shape, self.takes_time = single, tuple(shape), single.takes_time

    def _together(self, pair: Tensor, t: Tensor | None, u: Tensor) -> Tensor:
        single, rows, n = self.single, pair.shape[0], pair.shape[1] // 2
        x, later, fraction = pair[:, :n], pair[:, n:], single.fractions(u)[:, None]
        if isinstance(model := single.model, Stepper) and model.integrates:
            start = x.reshape(rows, *(single.state_shape or (-1,))).clone()
            driving = single.part(u, "model")
            driving = None if driving is None else driving.clone()
            forecast = Caller(model, driving is not None)(start, single.model_time(t, u), driving)
            state = single.advance(x, t, u) + fraction * (later - forecast.reshape(x.shape))
        else:
            state = x + fraction * (later - x)
        return single.observe(torch.where(fraction > 0, state, x).reshape(rows, *self.shape), t, u)

    def forward(self, x: Tensor, t: Tensor | None = None, *, u: Tensor) -> Tensor:
        if not self.takes_time or x.shape[0] == 1:
            return self._together(x, t, u)
        return row_by_row(self._together, x, t, u)


def paired(binding: Binding) -> Binding:
    """Return an operator's binding on two states if it has rows between steps, or else as it is."""
    single = binding.function
    if not isinstance(single, RowOperator) or single.model is None:
        return binding
    sample = binding.sample._replace(x=binding.sample.x.repeat(1, 2))
    operator = PairOperator(single, binding.shape)
    with refining(binding.refinement):
        return Binding(operator, binding.name, sample, binding.estimated, given=binding.given)
