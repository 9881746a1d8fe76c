"""A flow of native functions, with one kernel call per evaluation or product.

This side binds a window's data, checks the kernels and launches them. ``flow_kernels`` writes them.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchda.core.memory import large_empty
from torchda.core.tensors import fixed_noise
from torchda.core.timeline import Timeline
from torchda.engine.accelerated import all_agree, checked_kernel
from torchda.engine.flow import Flow, Output, record_fits
from torchda.engine.function import Linear, join
from torchda.engine.native.flow_kernels import COLUMN, SORTED, FlowKernel, WindowWriter
from torchda.engine.native.function import TracedFunction
from torchda.engine.native.stepping import StepInputs, padded
from torchda.jit.ir.tape import OVERRUN

#: The bytes of vectors that go through a step together. They share its coefficients in the cache.
BLOCK_BYTES = 32768


class NativeFlow(Flow):
    """Where a kernel cannot be had, or its record does not fit, it runs as its base class does."""

    step: TracedFunction
    writer: ClassVar[type[WindowWriter]] = WindowWriter

    def __init__(self, step: TracedFunction, outputs: Sequence[Output], timeline: Timeline) -> None:
        super().__init__(step, outputs, timeline)
        self.functions = [f for f, _, _ in outputs if isinstance(f, TracedFunction)]
        table = torch.from_numpy(self.table.copy())
        sizes = table[:, SORTED] - table[:, COLUMN]
        table[:, SORTED] = sizes.cumsum(0) - sizes
        self._table, self._sizes = table, sizes
        self.arguments = {
            "count": len(table),
            "steps": self.steps,
            "size": self.size,
            "readings": table,
        }
        self._parts = {str(i): along for i, along in enumerate((self.model, *self.sensors))}
        for label, along in self._parts.items():
            self.arguments |= StepInputs.arguments(along, label)
        self._kernels: dict[tuple[str, ...], list[FlowKernel] | None] = {}
        self._chosen: FlowKernel | None = None

    def tables(self, members: Tensor | None) -> dict[str, Any]:
        """Return the inputs and given parameters of all functions, as a kernel's arguments."""
        found: dict[str, Any] = {}
        for label, along in self._parts.items():
            if along.tables:
                found |= StepInputs.tables(along, members, label)
        return found

    def _built(self, *kinds: str) -> list[FlowKernel] | None:
        """Return kernels that were checked together, or ``None`` to go on without them."""
        if kinds not in self._kernels:
            functions = [self.step, *self.functions]
            found = checked_kernel(
                self.step.engine,
                self.step.binding.name,
                (type(self).__name__, kinds, *(f.key for f in functions)),
                lambda: [self.writer(kind, functions).write() for kind in kinds],
                functools.partial(self._check, kinds),
            )
            self._kernels[kinds] = found and self._bound(kinds, found)
        return self._kernels[kinds]

    def _bound(self, kinds: Sequence[str], kernels: list[FlowKernel]) -> list[FlowKernel]:
        return list(map(self.bind, kinds, kernels))

    def bind(self, kind: str, built: FlowKernel) -> FlowKernel:
        """Fix the window, and for a Jacobian the blocks in which its vectors go through it."""
        arguments, work = self.arguments, (self.steps + 1) * self.step.trace.size
        if kind in ("forward", "reverse"):
            vectors = self.step.inputs if kind == "forward" else self.size
            each = self.step.inputs * built.together * self.step.dtype.itemsize
            arguments = {**arguments, "block": min(vectors, max(8, BLOCK_BYTES // each))}
            work *= 2 + vectors
        if kind == "reverse":
            arguments["order"] = self._by_time()
        return built._replace(kernel=built.kernel.bind(**arguments), work=work)

    def _check_timeline(self) -> Timeline:
        given = self.timeline.given
        timeline = self.step.check_timeline(self.timeline)
        return replace(timeline, given=None if given is None else given[:1].detach())

    def short_window(self) -> tuple[NativeFlow, Flow, Tensor, Tensor]:
        """Return these functions over a few steps, native and eager, with an x0 and a theta."""
        point = self.step.check_points()
        x, theta = point.x, point.theta
        steps = [2, 0] if len(x) > 1 else [1]
        timeline = self._check_timeline()
        inputs = [f.check_timeline(timeline).inputs for f in self.functions]
        outputs = list(map(Output, self.functions, [steps] * len(inputs), inputs))
        native = type(self)(self.step, outputs, timeline)
        outputs = [
            o._replace(function=f.eager) for o, f in zip(outputs, self.functions, strict=True)
        ]
        return native, Flow(self.step.eager, outputs, timeline), x, theta

    def _check(self, kinds: Sequence[str], kernels: list[FlowKernel]) -> bool:
        """Compare with autograd, over a short window and along one direction."""
        native, eager, x, theta = self.short_window()
        kernels = native._bound(kinds, kernels)
        if kinds[0] == "values":
            return all_agree((native._value(kernels[0], x, theta),), (eager.value(x, theta),))
        expected = eager.linearize(x, theta)
        w = fixed_noise(expected.value)
        pulled = expected.pull(w)
        if kinds[0] != "record":
            value, jacobian = native._jacobian(kinds[0], kernels[0], x, theta)
            return all_agree((value, (w[:, None] @ jacobian)[:, 0]), (expected.value, pulled))
        linear, v = native._linear(kernels, x, theta), fixed_noise(join(x, theta), seed=1)
        # The tangent is right if it is the adjoint's transpose. The second column is the scale.
        scale = (pulled * v).abs().sum(1)
        sides = [torch.stack([p.sum(1), scale], 1) for p in (linear.push(v) * w, pulled * v)]
        found = linear.value, linear.pull(w), sides[0]
        return all_agree(found, (expected.value, pulled, sides[1]))

    def _record_size(self, built: FlowKernel, members: int) -> int:
        length = self.steps * built.per_step + len(self.table) * built.per_reading
        return padded(members, built.together) * length + OVERRUN

    def fits(self, built: FlowKernel, members: int) -> bool:
        """Whether there is room for the record. If not, the loop over time runs in Python."""
        needed = self._record_size(built, members) * self.step.dtype.itemsize
        return record_fits(needed, self.step.target.device)

    def _value(
        self,
        built: FlowKernel,
        x0: Tensor,
        theta: Tensor,
        members: Tensor | None = None,
        **more: Any,
    ) -> Tensor:
        value = self.step.target.empty(x0, x0.shape[0], self.size)
        more |= self.tables(members)
        built.kernel(x0.shape[0], built.work, x0=x0, theta=theta, value=value, **more)
        return value

    def value(self, x0: Tensor, theta: Tensor, members: Tensor | None = None) -> Tensor:
        built = self._built("values")
        if not built:
            return super().value(x0, theta, members)
        return self._value(built[0], x0, theta, members)

    def _by_time(self) -> Tensor:
        """Return the column of each output, in the order of time."""
        shifts = (self._table[:, COLUMN] - self._table[:, SORTED]).repeat_interleave(self._sizes)
        return shifts + torch.arange(self.size, device="cpu")

    def _jacobian(
        self, kind: str, built: FlowKernel, x0: Tensor, theta: Tensor, members: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        rows, width = x0.shape[0], self.step.inputs
        shape = (width, self.size) if kind == "forward" else (self.size, width)
        value = self.step.target.empty(x0, rows, self.size)
        result = self.step.target.empty(x0, rows, *shape)
        tables = self.tables(members)
        built.kernel(rows, built.work, x0=x0, theta=theta, value=value, result=result, **tables)
        return value, result.mT if kind == "forward" else result

    @functools.cached_property
    def _direction(self) -> str:
        return "reverse" if self.adjoint_is_cheaper(margin=1.2) else "forward"

    def _jacobian_kernel(self) -> FlowKernel | None:
        if self._chosen is None:
            built = self._built(self._direction)
            if built and self.fits(built[0], built[0].together * torch.get_num_threads()):
                self._chosen = built[0]
        return self._chosen

    def jacobian(
        self, x0: Tensor, theta: Tensor, members: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        built = self._jacobian_kernel()
        if built is None:
            return super().jacobian(x0, theta, members)
        return self._jacobian(self._direction, built, x0, theta, members)

    def _linear(
        self, built: list[FlowKernel], x0: Tensor, theta: Tensor, members: Tensor | None = None
    ) -> Linear:
        rows, theta = x0.shape[0], theta.clone()
        tables = self.tables(None if members is None else members.clone())
        recording, push, pull = built
        record = large_empty(x0, self._record_size(recording, rows))
        kept = {"theta": theta, "record": record, **tables}

        def product(which: FlowKernel, size: int, vector: Tensor) -> Tensor:
            result = which.kernel.target.empty(record, rows, size)
            which.kernel(rows, which.work, vector=vector, result=result, **kept)
            return result

        return Linear(
            self._value(recording, x0, theta, members, record=record),
            functools.partial(product, push, self.size),
            functools.partial(product, pull, self.step.inputs),
        )

    def linearize(self, x0: Tensor, theta: Tensor, members: Tensor | None = None) -> Linear:
        built = self._built("record", "push", "pull")
        if not built or not self.fits(built[0], x0.shape[0]):
            return super().linearize(x0, theta, members)
        return self._linear(built, x0, theta, members)
