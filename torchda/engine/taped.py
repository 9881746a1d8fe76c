"""Users' functions on autograd's tape, so that their results can be differentiated twice."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchda.engine.along import Along
from torchda.engine.binding import Point
from torchda.engine.function import RowFunction


def gradient(
    outputs: Sequence[Tensor], weights: Sequence[Tensor], source: Tensor, create_graph: bool = False
) -> Tensor:
    """Return the gradient of Σ weightᵀ output with respect to ``source``, and keep the graph."""
    with torch.enable_grad():
        total = sum(
            ((y * w).sum() for y, w in zip(outputs, weights, strict=True)), source[:0].sum()
        )
    return torch.autograd.grad(total, source, retain_graph=True, create_graph=create_graph)[0]


class Taped:
    """A function at model ``steps``. Gradients reach its inputs and every tensor that it holds."""

    def __init__(
        self, function: RowFunction, steps: Sequence[int], dt: float = 1.0, start_time: float = 0.0
    ) -> None:
        self.function, self.clock = function, Along(function, steps, dt, start_time)

    def along(self, x: Tensor, theta: Tensor, *args: Tensor) -> Tensor:
        """Map ``(rows, S, n)`` to ``(rows, S, m)``. With ``args``, S is 1."""
        return self._apply(False, x, theta, *args)

    def run(self, x0: Tensor, theta: Tensor) -> Tensor:
        """Take the S steps in turn from ``(rows, n)``, and return ``(rows, S + 1, n)``."""
        return self._apply(True, x0, theta)

    def _apply(self, chained: bool, x: Tensor, theta: Tensor, *args: Tensor) -> Tensor:
        function = self.function
        if not function._twice_differentiable:
            raise ValueError(
                f"differentiable=True needs second derivatives, but {function.binding.name} has "
                "an operation whose backward autograd cannot differentiate"
            )
        return self._in_eager(chained, x, theta, *args)

    def _times(self) -> list[float]:
        return [self.clock.start_time + step * self.clock.dt for step in self.clock.steps]

    def _in_eager(self, chained: bool, x: Tensor, theta: Tensor, *args: Tensor) -> Tensor:
        binding = self.function.binding
        if not chained:
            return binding(self.clock.point(x, theta)._replace(args=args)).unflatten(0, x.shape[:2])
        states = [x]
        for t in self._times():
            states.append(binding(Point(states[-1], theta, t)))
        return torch.stack(states, 1)
