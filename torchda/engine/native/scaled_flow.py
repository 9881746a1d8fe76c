"""A flow's weighted misfits and their Jacobian, each in one kernel.

For a small model, scaling the inputs and outputs in torch takes longer than the model run.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchda.core.timeline import Timeline
from torchda.engine.flow import Flow, Output
from torchda.engine.function import join
from torchda.engine.native.flow import NativeFlow
from torchda.engine.native.flow_kernels import FlowKernel, WindowWriter
from torchda.engine.native.function import TracedFunction, UnrolledFunction
from torchda.jit.llvm import Array, Size, Value

#: The most entries in a Jacobian, which a kernel holds whole.
MAX_ENTRIES = 2**16


class Scaling(NamedTuple):
    """r = weight (flow(origin + spread z) - target). Each has a row per member."""

    origin: Tensor
    spread: Tensor
    target: Tensor
    weight: Tensor  #: where it is 0, so are r and its derivative, whatever the flow gives


class _ScaledWriter(WindowWriter):
    """Reads z and a ``Scaling`` in place of x0 and theta, and writes r in place of the outputs."""

    def __init__(self, kind: str, functions: Sequence[TracedFunction]) -> None:
        super().__init__(kind, functions)
        k, width = self.k, self.width
        self.scaling, self.residual = k.scratch((self.size + width) * 2), k.scratch(self.size)
        self.matrix = k.scratch(self.size, 0 if kind == "values" else width)
        self.z, self.squares = k.scratch(width), k.cell(0.0)
        #: Where the later parts of a ``Scaling`` start in ``scaling``. The origin comes first.
        self.spread, self.target, self.weight = width, 2 * width, 2 * width + self.size

    @contextmanager
    def _members(self) -> Iterator[None]:
        k, width, size, scaling = self.k, self.width, self.size, self.scaling
        z, given, value = k.rows("z"), k.rows("scaling"), k.rows("value")
        prior, cost, self.memory = k.shared("prior"), k.shared("cost"), k.scratch(self.length)
        with k.members():
            z.read(self.z, width)
            given.read(scaling, (size + width) * 2)
            self.squares[0] = 0.0
            for part, start, stop in ((self.state.now(), 0, self.n), (self.theta, self.n, width)):
                with k.range(start, stop) as j:
                    part[j - start] = scaling[j] + scaling[j + self.spread] * self.z[j]
                    self.squares[0] += prior[j] * self.z[j] * self.z[j]
            self._load_members()
            self._values()
            value.write(self.residual, size)
            cost.set_members(0.5 * self.squares[0])
            yield
            if self.kind != "values":
                self.result.write(self.matrix, size * width)

    def _weighted(self, output: Value, number: Value) -> Value:
        weight = self.scaling[output + self.weight]
        return self.k.where(weight.equals(0.0), 0.0, weight * number)

    def _put_values(self, count: int, first: Value) -> None:
        with self.k.range(count) as i:
            misfit = self.y[i] - self.scaling[first + i + self.target]
            self.residual[first + i] = r = self._weighted(first + i, misfit)
            self.squares[0] += r * r

    def _put_entry(self, output: Value, unknown: Value, number: Value) -> None:
        spread = self.scaling[unknown + self.spread]
        self.matrix[output, unknown] = self._weighted(output, number * spread)

    def _put_column(self, unknown: Value, count: Size, first: Value) -> None:
        with self.k.range(count) as i:
            self._put_entry(first + i, unknown, self.y[i])

    def _put_row(self, output: Value, row: Array) -> None:
        with self.k.range(self.width) as j:
            self._put_entry(output, j, row[j])


class ScaledFlow(NativeFlow):
    """Its kernels take the unknowns z, with the members that they belong to."""

    writer = _ScaledWriter

    def __init__(self, step: TracedFunction, outputs: Sequence[Output], timeline: Timeline) -> None:
        super().__init__(step, outputs, timeline)
        zeros, ones = step.shared.new_zeros, step.shared.new_ones
        identity = Scaling(
            origin=zeros(1, step.inputs),
            spread=ones(1, step.inputs),
            target=zeros(1, self.size),
            weight=ones(1, self.size),
        )
        self._scale(identity, identity.origin[0])  # kernels are checked with this

    @classmethod
    def of(cls, flow: Flow, scaling: Callable[[], Scaling], prior: Tensor) -> ScaledFlow | None:
        """Return the flow between two scalings, if it is unrolled and its Jacobian is small.

        ``prior``, ``(n + k,)``, weights the squares of z in the cost.
        """
        if not isinstance(flow, NativeFlow) or not isinstance(flow.step, UnrolledFunction):
            return None
        if flow.size * flow.step.inputs > MAX_ENTRIES:
            return None
        scaled = cls(flow.step, flow.outputs, flow.timeline)
        scaled._scale(scaling(), prior)
        return scaled

    def _scale(self, scaling: Scaling, prior: Tensor) -> None:
        self._scaling = self.step.target.arranged(torch.cat(scaling, 1))
        self.arguments["prior"] = prior

    def _launch(
        self, built: FlowKernel, z: Tensor, members: Tensor | None, **results: object
    ) -> Tensor:
        cost = z.new_empty(z.shape[0])
        results |= self.tables(members)
        built.kernel(
            z.shape[0], built.work, z=z, scaling=(self._scaling, members), cost=cost, **results
        )
        return cost

    def _value(
        self,
        built: FlowKernel,
        x0: Tensor,
        theta: Tensor,
        members: Tensor | None = None,
        **more: Any,
    ) -> Tensor:
        value = self.step.target.empty(x0, len(x0), self.size)
        self._launch(built, join(x0, theta), members, value=value)
        return value

    def _jacobian(
        self, kind: str, built: FlowKernel, x0: Tensor, theta: Tensor, members: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        value, result = self.empty(x0)
        self._launch(built, join(x0, theta), members, value=value, result=result)
        return value, result

    @property
    def in_kernels(self) -> bool:
        """Whether ``misfits`` and ``derive`` have their kernels."""
        return bool(self._built("values") and self._jacobian_kernel())

    def empty(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return room for r and its Jacobian, with a row for each of ``z``."""
        empty, shape = self.step.target.empty, (len(z), self.size)
        return empty(z, *shape), empty(z, *shape, self.step.inputs)

    def misfits(self, z: Tensor, members: Tensor | None) -> tuple[Tensor, ...]:
        """Return r, ``(rows, m)``, and the cost (|r|² + |prior z|²) / 2; with no kernel, ``()``."""
        built = self._built("values")
        if not built:
            return ()
        value = self.step.target.empty(z, z.shape[0], self.size)
        return value, self._launch(built[0], z, members, value=value)

    def derive(
        self,
        z: Tensor,
        members: Tensor | None,
        out: tuple[Tensor, Tensor],
        rows: Tensor | None = None,
    ) -> bool:
        """Write r and its Jacobian to these ``rows`` of ``out``. Return whether that was done."""
        built = self._jacobian_kernel()
        if built is None:
            return False
        self._launch(built, z, members, value=(out[0], rows), result=(out[1], rows))
        return True
