"""Users' functions on autograd's tape, so that their results can be differentiated twice."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchda.engine.accelerated import all_agree
from torchda.engine.along import Along
from torchda.engine.binding import Point
from torchda.engine.function import RowFunction
from torchda.engine.native import second
from torchda.engine.native.function import TracedFunction
from torchda.simd import Unsupported, cached
from torchda.tensors import fixed_noise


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
    """A function at model ``steps``. Gradients reach its inputs and every tensor that it holds.

    A native function stays in kernels where they can be built. Any other runs in eager.
    """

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
        if isinstance(function, TracedFunction) and (kernels := self._kernels(function, chained)):
            return self._in_kernels(function, kernels, chained, x, theta, *args)
        if not function.twice_differentiable:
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

    def _in_kernels(
        self,
        function: TracedFunction,
        kernels: second.Kernels,
        chained: bool,
        x: Tensor,
        theta: Tensor,
        *args: Tensor,
    ) -> Tensor:
        own = torch.cat([theta, *(arg.reshape(len(x), -1).to(x.dtype) for arg in args)], 1)
        held = (w.tensor[tuple(map(slice, w.held.own))].flatten() for w in function.trace.weights)
        sweep = second.Sweep(function, kernels, chained, x.new_tensor(self._times()))
        return sweep(x, own, torch.cat([x.new_zeros(0), *held]).to(x.dtype))

    def _kernels(self, function: TracedFunction, chained: bool) -> second.Kernels | None:
        weights = function.trace.weights
        # A tensor that was written to after its use no longer has the history that was traced.
        if any(weight.tensor._version != weight.version for weight in weights):
            return None
        spans = tuple(weight.held for weight in weights)

        def build() -> second.Kernels | None:
            try:
                kernels = second.build(function, chained)
            except Unsupported:
                return None
            return kernels if self._check(function, kernels, chained) else None

        return cached(("second", function.key, spans, chained), build)

    def _check(self, function: TracedFunction, kernels: second.Kernels, chained: bool) -> bool:
        """Compare the value and two derivatives with eager, on a short sweep."""
        point, n = function.check_points(), function.widths["x"]
        short = Taped(function, [1] if point.args else [1, 2], self.clock.dt, self.clock.start_time)

        def derivatives(apply: Callable[..., Tensor]) -> tuple[Tensor, ...]:
            z = torch.cat([point.x, point.theta], 1).requires_grad_()
            x = z[:, :n] if chained else z[:, None, :n].expand(-1, len(short.clock.steps), -1)
            y = apply(chained, x, z[:, n:], *point.args)
            g = gradient([y], [y + fixed_noise(y)], z, create_graph=True)
            return y, g, gradient([g], [fixed_noise(g, seed=1)], z)

        ours = derivatives(functools.partial(short._in_kernels, function, kernels))
        try:
            return all_agree(ours, derivatives(short._in_eager))
        except RuntimeError:  # autograd lacks a second derivative, so nothing vouches for these
            return False
