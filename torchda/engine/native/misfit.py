"""A flow's weighted misfits and their Jacobian, each in one kernel.

For a small model, scaling the inputs and outputs in torch takes longer than the model run.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.engine.flow import Flow
from torchda.engine.function import join
from torchda.engine.native.flow import NativeFlow
from torchda.engine.native.flow_kernels import FlowKernel, Writer
from torchda.engine.native.function import NativeFunction, TracedFunction
from torchda.engine.native.layout import Size
from torchda.simd import Array, Value

#: The most entries in a Jacobian, which a kernel holds whole.
MAX_ENTRIES = 2**16


class Scaling(NamedTuple):
    """r = weight (flow(origin + spread z) - target). Each has a row per member."""

    origin: Tensor
    spread: Tensor
    target: Tensor
    weight: Tensor  #: where it is 0, so are r and its derivative, whatever the flow gives


class _Writer(Writer):
    def __init__(self, kind: str, functions: Sequence[TracedFunction]) -> None:
        super().__init__(kind, functions)
        k, width = self.k, self.width
        self.scaling, self.residual = k.scratch((self.size + width) * 2), k.scratch(self.size)
        self.matrix = k.scratch(self.size, 0 if kind == "values" else width)
        self.z, self.squares = k.scratch(width), k.cell(0.0)

    @contextmanager
    def _members(self) -> Iterator[None]:
        k, width, size, scaling = self.k, self.width, self.size, self.scaling
        z, given, value = k.rows("z"), k.rows("scaling"), k.rows("value")
        prior, cost, self.memory = k.shared("prior"), k.shared("cost"), k.scratch(self.length)
        with k.members():
            z.read(self.z, width)
            given.read(scaling, (size + width) * 2)
            self.squares[0] = 0.0
            for target, start, stop in ((self._now(), 0, self.n), (self.theta, self.n, width)):
                with k.range(start, stop) as j:
                    target[j - start] = scaling[j] + scaling[j + width] * self.z[j]
                    self.squares[0] += prior[j] * self.z[j] * self.z[j]
            self._values()
            value.write(self.residual, size)
            cost.set_vector(k.first, 0.5 * self.squares[0])
            yield
            if self.kind != "values":
                self.result.write(self.matrix, size * width)

    def _weighted(self, output: Value, number: Value) -> Value:
        weight = self.scaling[output + self.size + 2 * self.width]
        return self.k.where(weight.equals(0.0), 0.0, weight * number)

    def _put_values(self, count: int, first: Value) -> None:
        with self.k.range(count) as i:
            misfit = self.y[i] - self.scaling[first + i + 2 * self.width]
            self.residual[first + i] = r = self._weighted(first + i, misfit)
            self.squares[0] += r * r

    def _put_entry(self, output: Value, unknown: Value, number: Value) -> None:
        spread = self.scaling[unknown + self.width]
        self.matrix[output, unknown] = self._weighted(output, number * spread)

    def _put_column(self, unknown: Value, count: Size, first: Value) -> None:
        with self.k.range(count) as i:
            self._put_entry(first + i, unknown, self.y[i])

    def _put_row(self, output: Value, row: Array) -> None:
        with self.k.range(self.width) as j:
            self._put_entry(output, j, row[j])


class ScaledFlow(NativeFlow):
    """Its kernels take the unknowns z, with the members that they belong to."""

    writer = _Writer

    @classmethod
    def of(cls, flow: Flow) -> ScaledFlow | None:
        """Return a flow of the same functions, if they are unrolled and its Jacobian is small."""
        if not isinstance(flow, NativeFlow) or not isinstance(flow.step, NativeFunction):
            return None
        small = flow.size * flow.step.inputs <= MAX_ENTRIES
        return cls(flow.step, flow.outputs, flow.dt, flow.start_time) if small else None

    def scale(self, scaling: Scaling, prior: Tensor) -> None:
        """``prior``, ``(n + k,)``, weights the squares of z in the cost."""
        self._scaling = torch.cat(scaling, 1), prior

    @functools.cached_property
    def _scaling(self) -> tuple[Tensor, Tensor]:
        """The identity, with which kernels are checked."""
        sizes = [self.step.inputs] * 2 + [self.size] * 2
        parts = [self.step.trace.shared.new_full((1, n), i % 2) for i, n in enumerate(sizes)]
        return torch.cat(parts, 1), parts[0][0]

    def _launch(
        self, built: FlowKernel, z: Tensor, members: Tensor | None, work: int, **more: object
    ) -> Tensor:
        rows, (scaling, prior) = z.shape[0], self._scaling
        cost = z.new_empty(rows + built.together)
        arguments = {"z": z, "scaling": (scaling, members), "prior": prior, "cost": cost}
        built.kernel(rows, work, **arguments, **more)
        return cost[:rows]

    def _value(self, built: FlowKernel, x0: Tensor, theta: Tensor, **more: Tensor) -> Tensor:
        value = x0.new_empty(len(x0), self.size)
        self._launch(built, join(x0, theta), None, self._work, value=value)
        return value

    def _jacobian(
        self, kind: str, built: FlowKernel, x0: Tensor, theta: Tensor
    ) -> tuple[Tensor, Tensor]:
        value, result = self.empty(x0)
        work, sweeps = self._sweeps(kind, built)
        self._launch(built, join(x0, theta), None, work, value=value, result=result, **sweeps)
        return value, result

    def empty(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return z.new_empty(len(z), self.size), z.new_empty(len(z), self.size, self.step.inputs)

    def misfits(self, z: Tensor, members: Tensor | None) -> tuple[Tensor, ...]:
        """Return r, ``(rows, m)``, and the cost (|r|² + |prior z|²) / 2, if there is a kernel."""
        built = self._built("values")
        if not built:
            return ()
        value = z.new_empty(z.shape[0], self.size)
        return value, self._launch(built[0], z, members, self._work, value=value)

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
        work, sweeps = self._sweeps(self._direction, built)
        self._launch(built, z, members, work, value=(out[0], rows), result=(out[1], rows), **sweeps)
        return True
