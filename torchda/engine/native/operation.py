"""Native kernels as operations that autograd differentiates twice, and by the weights as well.

``engine.differentiable`` applies them. ``derivative_kernels`` writes them.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchda.engine.native.derivative_kernels import Kernels
from torchda.engine.native.function import TracedFunction
from torchda.jit.ir.tape import OVERRUN


class KernelOperation(NamedTuple):
    """A function's kernels at S ``steps``. With ``picks``, ascending steps, it is a model run."""

    function: TracedFunction
    kernels: Kernels
    steps: int
    inputs: dict[str, Any]  #: the arguments of its ``StepInputs``
    picks: Tensor | None

    def __call__(self, x: Tensor, own: Tensor, weights: Tensor) -> Tensor:
        """Map ``(rows, S, n)`` to ``(rows, S, m)``, or in a run ``(rows, n)`` to the picked states.

        The kernels read the traced values of ``weights``, which is here to take their gradient.
        """
        y: Tensor = _Value.apply(self, x, own, weights)[0]
        return y

    def launch(self, name: str, own: Tensor, **arguments: Any) -> None:
        arguments |= {"own": own, "steps": self.steps, **self.inputs}
        if self.picks is not None:
            arguments |= {"picks": self.picks, "count": len(self.picks)}
        getattr(self.kernels, name)(
            len(own), 4 * self.steps * self.function.trace.size, **arguments
        )

    def gradients(self, name: str, own: Tensor, weights: Tensor, **arguments: Any) -> list[Tensor]:
        """Run ``pull`` or ``curve``, and return what falls on ``own`` and on ``weights``."""
        summed = own.new_empty(len(own), own.shape[1] + len(weights))
        self.launch(name, own, summed=summed, **arguments)
        return [summed[:, : own.shape[1]].clone(), summed[:, own.shape[1] :].sum(0)]

    def outputs(self, own: Tensor) -> Tensor:
        count = self.steps if self.picks is None else len(self.picks)
        return own.new_empty(len(own), count, self.function.outputs)

    def states(self, own: Tensor) -> Tensor:
        """Return room for a vector like the state at every time: rows, or in a run a record."""
        n, steps, together = self.function.widths["x"], self.steps, self.kernels.together
        if self.picks is None:
            return own.new_empty(len(own), steps, n)
        record = own.new_empty(-(-len(own) // together) * together * (steps + 1) * n + OVERRUN)
        record[-OVERRUN:] = 0
        return record


class _Value(torch.autograd.Function):
    """A run also returns its record, through which second derivatives come back."""

    @staticmethod
    def forward(
        ctx: Any, operation: KernelOperation, x: Tensor, own: Tensor, weights: Tensor
    ) -> Any:
        y, record = (
            operation.outputs(own),
            None if operation.picks is None else operation.states(own),
        )
        states = x if record is None else record
        operation.launch("value", own, x0=x, x=states, y=y)
        ctx.operation = operation
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(states, own, weights)
        return y, record

    @staticmethod
    def backward(ctx: Any, w: Tensor | None, forcing: Tensor | None) -> Any:
        if w is None and forcing is None:
            return None, None, None, None
        x, own, weights = ctx.saved_tensors
        w = ctx.operation.outputs(own).zero_() if w is None else w
        return None, *_Pull.apply(ctx.operation, x, own, weights, w, forcing)


class _Pull(torch.autograd.Function):
    """The adjoint of ``_Value``. Only its gradients on x and theta can be differentiated again."""

    @staticmethod
    def forward(
        ctx: Any,
        operation: KernelOperation,
        x: Tensor,
        own: Tensor,
        weights: Tensor,
        w: Tensor,
        forcing: Any,
    ) -> Any:
        g = adjoint = operation.states(own)
        if operation.picks is not None:
            g = own.new_empty(len(own), operation.function.outputs)
        more = {"forced": int(forcing is not None), "forcing": x if forcing is None else forcing}
        sums = operation.gradients("pull", own, weights, x=x, w=w, g=g, adjoint=adjoint, **more)
        ctx.operation = operation
        ctx.save_for_backward(x, own, weights, w if operation.picks is None else adjoint)
        ctx.mark_non_differentiable(sums[1])
        return g, *sums

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, v: Tensor, v_own: Tensor, _: Tensor) -> Any:
        operation, (x, own, weights, w) = ctx.operation, ctx.saved_tensors
        y, g = operation.outputs(own), operation.states(own)
        sums = operation.gradients("curve", own, weights, x=x, w=w, v=v, v_theta=v_own, y=y, g=g)
        return None, g, *sums, y, None
