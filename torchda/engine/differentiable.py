"""Users' functions on autograd's tape, so that their results can be differentiated twice.

``solve(differentiable=True)`` evaluates the cost through these, once, at the solution.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core.cache import cached
from torchda.core.errors import Unsupported
from torchda.core.tensors import fixed_noise, widen
from torchda.engine.accelerated import all_agree
from torchda.engine.along import Along
from torchda.engine.binding import GIVEN, INPUTS
from torchda.engine.double_backward import keep_zeros
from torchda.engine.native import derivative_kernels, hessian_kernels
from torchda.engine.native.function import TracedFunction
from torchda.engine.native.operation import HessianRecords, KernelOperation
from torchda.engine.native.stepping import StepInputs
from torchda.engine.row_call import made_up_points
from torchda.jit.llvm import HOST


class Kernels(NamedTuple):
    """All that differentiates one function twice."""

    plain: derivative_kernels.DerivativeKernels
    #: For repeated products with the Hessian, if the function gains from a record.
    hessian: hessian_kernels.HessianKernels | None


def at_steps(states: Tensor, held: Sequence[int], wanted: Sequence[int]) -> Tensor:
    """Return the ``wanted`` steps of ``(rows, S, n)`` states, which are at the steps ``held``."""
    if list(wanted) == list(held):
        return states
    position = {step: i for i, step in enumerate(held)}
    return states.index_select(1, torch.tensor([position[s] for s in wanted], device=states.device))


class DifferentiableFunction:
    """A function ``at`` S steps. Gradients reach its states, its data and every tensor it holds.

    A native function stays in kernels where they can be built. Any other runs in eager, and so does
    one whose inputs or tables take gradients.
    """

    def __init__(self, at: Along) -> None:
        self.at, self.function, self.steps = at, at.function, at.steps

    def along(self, x: Tensor, theta: Tensor, *args: Tensor) -> Tensor:
        """Map ``(rows, S, n)`` to ``(rows, S, m)``. With ``args``, S is 1."""
        if kernels := self._kernels(chained=False):
            return self._in_kernels(kernels, None, x, theta, *args)
        return self._in_eager(None, x, theta, *args)

    def run(self, x0: Tensor, theta: Tensor, picks: Sequence[int]) -> tuple[Tensor, Tensor]:
        """Step from ``x0``. Return all S + 1 states, and those at the ascending ``picks``."""
        every = range(len(self.steps) + 1)
        kernels = self._kernels(chained=True)
        if kernels and kernels.hessian is None:
            # A run of their own spares each product with the Hessian the states in between.
            picked = self._in_kernels(kernels, picks, x0, theta)
            whole = len(picks) == len(every)
            return picked if whole else self._in_kernels(kernels, every, x0, theta), picked
        apply = functools.partial(self._in_kernels, kernels) if kernels else self._in_eager
        states = apply(every, x0, theta)
        return states, at_steps(states, every, picks)

    def _in_eager(
        self, picks: Sequence[int] | None, x: Tensor, theta: Tensor, *args: Tensor
    ) -> Tensor:
        """Apply the function to the states ``x``, or with ``picks`` run it from ``x``."""
        binding = self.function.binding
        if picks is None:
            point = self.at.point(x, theta)
            if args:
                point = point._replace(data=dict(zip(binding.sample.data, args, strict=True)))
            return binding(point).unflatten(0, x.shape[:2])
        states = [x]
        for row in range(len(self.steps)):
            states.append(binding(self.at.at(row, states[-1], theta)))
        return torch.stack([states[step] for step in picks], 1)

    def _in_kernels(
        self, kernels: Kernels, picks: Sequence[int] | None, x: Tensor, theta: Tensor, *args: Tensor
    ) -> Tensor:
        function = self.function
        assert isinstance(function, TracedFunction)
        if GIVEN in self.at.tables:
            args = (widen(self.at.tables[GIVEN], len(x)),)
        own = torch.cat([theta, *(arg.reshape(len(x), -1).to(x.dtype) for arg in args)], 1)
        held = (weight.values() for weight in function.trace.weights)
        table = None if picks is None else torch.tensor(picks, device="cpu")
        inputs = StepInputs.arguments(self.at) | StepInputs.tables(self.at, None)
        operation = KernelOperation(
            function, kernels.plain, kernels.hessian, len(self.steps), inputs, table
        )
        return operation(x.contiguous(), own, torch.cat([x.new_zeros(0), *held]).to(x.dtype))

    def _kernels(self, chained: bool) -> Kernels | None:
        """Return checked kernels, or ``None`` for eager. Raise if neither is possible."""
        function, kernels = self.function, None

        def checked(traced: TracedFunction) -> Kernels | None:
            try:
                plain, hessian = derivative_kernels.build(traced, chained), None
            except Unsupported:
                return None
            if hessian_kernels.worth_recording(traced):
                with contextlib.suppress(Unsupported):
                    hessian = hessian_kernels.build(traced, chained)
            built = Kernels(plain, hessian)
            with made_up_points():
                return built if self._check(built, chained) else None

        inputs = self.at.tables.get(INPUTS)
        fixed_inputs = inputs is None or not inputs.requires_grad
        if isinstance(function, TracedFunction) and function.target is HOST and fixed_inputs:
            weights = function.trace.weights
            # A tensor that was written to after its use no longer has the history that was traced.
            unchanged = all(weight.tensor._version == weight.version for weight in weights)
            if unchanged and not function.trace.looks_up_weights:
                key = "second", function.key, chained, *(weight.held for weight in weights)
                kernels = cached(key, functools.partial(checked, function))
        if kernels is None and not function.twice_differentiable:
            raise ValueError(
                f"differentiable=True needs second derivatives, but {function.binding.name} has "
                "an operation whose backward autograd cannot differentiate"
            )
        return kernels

    def _check(self, kernels: Kernels, chained: bool) -> bool:
        """Compare the value and two derivatives with eager, over a step or two."""
        point, n = self.function.check_points(), self.function.binding.sample.x.shape[1]
        args = [values for name, values in point.data.items() if name not in (INPUTS, GIVEN)]
        steps = [1] if args else [1, 2]
        timeline = self.function.check_timeline(self.at.timeline)
        short = DifferentiableFunction(Along(self.function, steps, timeline))

        def derivatives(apply: Callable[..., Tensor]) -> tuple[Tensor, ...]:
            z = torch.cat([point.x, point.theta], 1).requires_grad_()
            x = z[:, :n] if chained else z[:, None, :n].expand(-1, len(steps), -1)
            y = apply([0, 2] if chained else None, x, z[:, n:], *args)
            with HessianRecords().by_unknowns():
                (g,) = torch.autograd.grad(y, z, y + fixed_noise(y), create_graph=True)
            keep_zeros(g, y)
            product = functools.partial(torch.autograd.grad, g, z, fixed_noise(g, seed=1))
            with HessianRecords().by_unknowns():
                recorded = product(retain_graph=True)
            return y, g, *recorded, *product()

        try:
            expected = derivatives(short._in_eager)
        except RuntimeError:  # autograd lacks a second derivative, so nothing vouches for ours
            return False
        return all_agree(derivatives(functools.partial(short._in_kernels, kernels)), expected)
