"""Native kernels as operations that autograd differentiates twice, and by the weights as well.

``engine.differentiable`` applies them. ``derivative_kernels`` and ``hessian_kernels`` write them.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchda.core.memory import large_empty
from torchda.engine.flow import record_fits
from torchda.engine.native.derivative_kernels import DerivativeKernels
from torchda.engine.native.function import TracedFunction
from torchda.engine.native.hessian_kernels import HessianKernels
from torchda.engine.native.stepping import padded
from torchda.jit.ir.tape import OVERRUN


class KernelOperation(NamedTuple):
    """A function's kernels at S ``steps``. With ``picks``, ascending steps, it is a model run."""

    function: TracedFunction
    kernels: DerivativeKernels
    hessian: HessianKernels | None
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
        kernel, work = getattr(self.kernels, name), 4 * self.steps * self.function.trace.size
        kernel(len(own), work, **arguments)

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
        record = own.new_empty(padded(len(own), together) * (steps + 1) * n + OVERRUN)
        record[-OVERRUN:] = 0
        return record


class Recorded:
    """An operation's second derivatives at one point, for a ``push`` and then a ``pull``."""

    def __init__(
        self, operation: KernelOperation, kernels: HessianKernels, own: Tensor, sizes: list[int]
    ) -> None:
        self.operation, self.kernels, self.own = operation, kernels, own
        self.arguments = {"own": own, "steps": operation.steps, **operation.inputs}
        for name, size in zip(kernels.sizes, sizes, strict=True):
            self.arguments[name] = large_empty(own, size)
        self.work = 2 * operation.steps * operation.function.trace.size

    @classmethod
    def at(cls, operation: KernelOperation, x: Tensor, own: Tensor, w: Tensor) -> Recorded | None:
        """Record the point, if there are kernels for that and there is room."""
        if (kernels := operation.hessian) is None:
            return None
        rows, steps = len(own), operation.steps
        entries = padded(rows, kernels.together) * steps
        sizes = [entries * size + OVERRUN for size in kernels.sizes.values()]
        if not record_fits(sum(sizes) * own.element_size(), own.device):
            return None
        if operation.picks is not None:
            x, w = (record[:-OVERRUN].view(rows, steps + 1, -1) for record in (x, w))
            w = w[:, 1:]
        recorded = cls(operation, kernels, own, sizes)
        kernels.record(rows, recorded.work, x=x, w=w, **recorded.arguments)
        return recorded

    def _at_all_steps(self) -> tuple[int, int, int]:
        operation = self.operation
        times = operation.steps + (operation.picks is not None)
        return len(self.own), times, operation.function.outputs

    def push(self, v: Tensor, v_own: Tensor) -> Tensor:
        y, picks = v.new_empty(self._at_all_steps()), self.operation.picks
        self.arguments["v_theta"], self.shape = v_own, v.shape
        self.kernels.push(len(v), self.work, v=v, y=y, **self.arguments)
        return y if picks is None else y.index_select(1, picks)

    def pull(self, u: Tensor) -> tuple[Tensor, Tensor]:
        if (picks := self.operation.picks) is not None:
            u = u.new_zeros(self._at_all_steps()).index_copy_(1, picks, u)
        g, summed = u.new_empty(self.shape), u.new_empty(self.own.shape)
        self.kernels.pull(len(u), self.work, u=u, g=g, summed=summed, **self.arguments)
        return g, summed

    def solve(
        self, spread: Tensor, weight: Tensor, rhs: Tensor, limit: Tensor, most: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return H⁻¹ ``rhs``, the square of its residual, and H ``rhs``. See ``_SolveWriter``."""
        assert self.kernels.solve is not None
        x, energy = rhs.new_empty(rhs.shape), rhs.new_empty(len(rhs))
        first = rhs.new_zeros(rhs.shape)
        given = {"spread": spread, "weight": weight, "r": rhs, "limit": limit, "most": most}
        results = {"x": x, "energy": energy, "first": first}
        self.kernels.solve(len(rhs), most * self.work, **given, **results, **self.arguments)
        return x, energy, first


class HessianRecords:
    """What the kernel operations of a tape keep from one product with its Hessian to the next."""

    def __init__(self) -> None:
        #: By the autograd node of an operation's adjoint.
        self.recorded: dict[Any, Recorded | None] = {}
        #: By an operation's ``id``, those that have been pushed and not yet pulled.
        self.pushed: dict[int, Recorded] = {}

    def only_run(self) -> Recorded | None:
        """Return the record of a model run, if the products have met no other operation."""
        if len(self.recorded) != 1:
            return None
        (only,) = self.recorded.values()
        return only if only is not None and only.kernels.solve is not None else None

    @contextmanager
    def by_unknowns(self) -> Iterator[None]:
        """Mark a backward pass in which no weight's gradient is wanted.

        If the pass is through a gradient, then the part of it on each operation's result must
        depend on that result, as it does for a sum of squares.
        """
        token = _records.set(self)
        try:
            yield
        finally:
            _records.reset(token)
        if self.pushed:
            raise RuntimeError("a product with the Hessian did not reach an operation's value")


_records: ContextVar[HessianRecords | None] = ContextVar("records", default=None)


class _Value(torch.autograd.Function):
    """A run also returns its record, through which second derivatives come back."""

    @staticmethod
    def forward(
        ctx: Any, operation: KernelOperation, x: Tensor, own: Tensor, weights: Tensor
    ) -> Any:
        y = operation.outputs(own)
        record = None if operation.picks is None else operation.states(own)
        states = x if record is None else record
        operation.launch("value", own, x0=x, x=states, y=y)
        ctx.operation = operation
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(states, own, weights)
        return y, record

    @staticmethod
    def backward(ctx: Any, w: Tensor | None, forcing: Tensor | None) -> Any:
        records = _records.get()
        pushed = None if records is None else records.pushed.pop(id(ctx.operation), None)
        if w is None and forcing is None and pushed is None:
            return None, None, None, None
        x, own, weights = ctx.saved_tensors
        w = ctx.operation.outputs(own).zero_() if w is None else w
        if pushed is not None:
            return None, *pushed.pull(w), None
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
        more |= {"x": x, "w": w, "g": g, "adjoint": adjoint}
        if operation.kernels.pull_unknowns is not None and _records.get() is not None:
            on_own, on_weights = own.new_empty(own.shape), None
            operation.launch("pull_unknowns", own, summed=on_own, **more)
        else:
            on_own, on_weights = operation.gradients("pull", own, weights, **more)
            ctx.mark_non_differentiable(on_weights)
        ctx.operation = operation
        ctx.save_for_backward(x, own, weights, w if operation.picks is None else adjoint)
        return g, on_own, on_weights

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, v: Tensor, v_own: Tensor, _: Tensor) -> Any:
        operation, (x, own, weights, w) = ctx.operation, ctx.saved_tensors
        if (records := _records.get()) is not None:
            if ctx not in records.recorded:
                records.recorded[ctx] = Recorded.at(operation, x, own, w)
            if (recorded := records.recorded[ctx]) is not None:
                # The terms on x and own come later, in one sweep with the adjoint of ``_Value``.
                records.pushed[id(operation)] = recorded
                return None, None, None, None, recorded.push(v, v_own), None
        y, g = operation.outputs(own), operation.states(own)
        sums = operation.gradients("curve", own, weights, x=x, w=w, v=v, v_theta=v_own, y=y, g=g)
        return None, g, *sums, y, None
