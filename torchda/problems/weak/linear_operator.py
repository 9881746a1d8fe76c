"""An observation operator that is ``None``, indices or a matrix, for the weak constraint."""

from __future__ import annotations

import functools

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchda.engine import Binding, Linear, Point, RowFunction
from torchda.problems.instrument import Instrument


class LinearOperator(RowFunction):
    """Its derivative is known, so it needs no autograd, and is bound only if a solver asks."""

    def __init__(self, instrument: Instrument, step: RowFunction) -> None:
        assert not callable(instrument.operator)
        self.operator: Tensor | None = instrument.operator
        self.function, self.model = instrument.function(), step.binding
        self.inputs, self.outputs = step.inputs, instrument.values.shape[2]

    @functools.cached_property
    def binding(self) -> Binding:  # type: ignore[override]
        return Binding(
            self.function, "operator", self.model.sample, self.model.estimated, trusted=True
        )

    def linearize(self, point: Point) -> Linear:
        operator, n = self.operator, point.x.shape[1]

        @torch.no_grad()
        def push(v: Tensor) -> Tensor:
            return self.function(v[:, :n].detach())

        @torch.no_grad()
        def pull(w: Tensor) -> Tensor:
            if operator is not None and operator.ndim == 1:
                return w.new_zeros(len(w), self.inputs).index_add_(1, operator, w)
            return pad(w if operator is None else w @ operator, (0, self.inputs - n))

        return Linear(push(point.x), push, pull)
