"""Native kernels for one application of a function to every row.

A ``TracedFunction`` also holds the graph from which the kernels of a whole window are written.
"""

from __future__ import annotations

from typing import ClassVar

import torch
from torch import Tensor

from torchda.engine.accelerated import AcceleratedFunction, Fallback
from torchda.engine.binding import Binding, Point
from torchda.jit.codegen.blocks import InBlocks, suits_blocks
from torchda.jit.codegen.layout import AcrossMembers, Layout, Routine, require_small
from torchda.jit.codegen.loops import AlongState
from torchda.jit.ir import derivatives
from torchda.jit.ir.array_graph import ArrayGraph
from torchda.jit.ir.graph import ZERO, Graph
from torchda.jit.ir.tape import Tape
from torchda.jit.ir.trace import trace
from torchda.jit.llvm import Kernel


def _kernel(
    name: str, layout: Layout, routine: Routine, widths: dict[str, int], sizes: list[int]
) -> Kernel:
    """Build a kernel from rows named as in ``widths`` to rows named ``out0``, ``out1``, ..."""
    k, outputs = layout.k, {f"out{i}": size for i, size in enumerate(sizes)}
    inputs = {name: width for name, width in widths.items() if width}
    rows = {name: k.rows(name) for name in inputs | outputs}
    arrays = {name: layout.array(width) for name, width in (inputs | outputs).items()}
    arrays["shared"] = k.shared("shared")
    with layout.members():
        for given, width in inputs.items():
            layout.read(rows[given], arrays[given], width)
        layout.run(routine, arrays)
        for result, size in outputs.items():
            layout.write(rows[result], arrays[result], size)
    return Kernel(k, name)


class TracedFunction(AcceleratedFunction):
    """A function as a graph. Its tape is checked anew for each solve, so it is never stale."""

    kind: ClassVar[type[Graph]]

    def __init__(self, binding: Binding, engine: Fallback, tape: Tape | None = None) -> None:
        super().__init__(binding, engine)
        tape = tape or binding.tape()
        self.dtype, self.trace = binding.sample.x.dtype, trace(tape, self.kind)
        self.target, self.graph = engine.target, self.trace.graph
        self.key = self.trace.key, self.target
        #: The numbers that all members share, where kernels read them.
        self.shared = self.trace.shared.to(self.target.device)
        self.indexed_by = self.trace.indexed_by
        self.widths = {name: torch.Size(x.shape).numel() for name, x in tape.inputs.items()}
        self.x = self.graph.inputs("x", self.widths["x"])
        #: The input nodes that derivatives are taken with respect to.
        self.unknowns = self.x + self.graph.inputs("theta", self.widths["theta"])

    def layout(self, in_blocks: bool = True) -> Layout:
        """Return an empty kernel that suits the graph. Looped members may run ``in_blocks``."""
        raise NotImplementedError

    def shaped(self, name: str) -> list[int]:
        """Return input nodes for a vector like the unknowns."""
        n = self.widths["x"]
        return self.graph.inputs(name, n) + self.graph.inputs(name, self.inputs - n, start=n)

    def tangent(self) -> tuple[list[int], list[int]]:
        """Return input nodes ``vector`` for a change of the unknowns, and the outputs' change."""
        changes = self.shaped("vector")
        return changes, derivatives.tangent(self.graph, self.trace.outputs, self.unknowns, changes)

    def adjoint(self) -> tuple[list[int], list[int]]:
        """Return input nodes ``vector`` for weights on the outputs, and the unknowns' gradient."""
        weights = self.graph.inputs("vector", self.outputs)
        return weights, derivatives.adjoint(self.graph, self.trace.outputs, self.unknowns, weights)

    def build(self, operation: str) -> Kernel:
        places, size = self.graph.inputs("out0", self.outputs), self.outputs
        nodes, widths = self.trace.outputs, self.widths
        if operation == "push":
            nodes, widths = self.tangent()[1], widths | {"vector": self.inputs}
        elif operation == "pull":
            nodes, widths = self.adjoint()[1], widths | {"vector": self.outputs}
            places, size = self.shaped("out0"), self.inputs
        routine = Routine(self.graph, dict(zip(places, nodes, strict=True)))
        return _kernel(operation, self.layout(), routine, widths, [size])

    def arguments(self, point: Point) -> dict[str, Tensor]:
        """Return a point as the arguments of a kernel from ``build``."""
        return {
            "x": point.x,
            "theta": point.theta,
            "t": self.binding.time(point).reshape(-1, 1),
            "shared": self.shared,
            **{name: v.to(self.dtype) for name, v in self.binding.data_of(point).items()},
        }

    def launch(
        self, operation: str, kernel: Kernel, point: Point, vector: Tensor | None
    ) -> tuple[Tensor, ...]:
        rows, width = len(point.x), self.inputs if operation == "pull" else self.outputs
        results = [self.target.empty(point.x, rows, width)]
        if operation == "jacobian":
            results.append(self.target.empty(point.x, rows, self.outputs, self.inputs))
        targets = {f"out{i}": result for i, result in enumerate(results)}
        work = self.trace.size * (self.inputs if operation == "jacobian" else 2)
        kernel(rows, work, vector=vector, **self.arguments(point), **targets)
        return tuple(results)


class UnrolledFunction(TracedFunction):
    """A function unrolled to scalars: the fastest form, but its build grows with the state."""

    kind = Graph

    def layout(self, in_blocks: bool = True) -> Layout:
        return AcrossMembers(self.dtype, self.trace.size, self.target)

    def build(self, operation: str) -> Kernel:
        if operation != "jacobian":
            return super().build(operation)
        require_small(self.inputs * self.outputs)
        graph, outputs = self.graph, self.trace.outputs
        rows = derivatives.jacobian(graph, outputs, self.unknowns)
        entries = [row.get(j, ZERO) for row in rows for j in range(self.inputs)]
        places = graph.inputs("out0", len(outputs)) + graph.inputs("out1", len(entries))
        stores = dict(zip(places, [*outputs, *entries], strict=True))
        layout = AcrossMembers(self.dtype, graph.size(stores.values()), self.target)
        sizes = [len(outputs), len(entries)]
        return _kernel(operation, layout, Routine(graph, stores), self.widths, sizes)

    def jacobian(self, point: Point) -> tuple[Tensor, Tensor]:
        # Unrolled whole, a large Jacobian takes longer to build than products by unit vectors lose.
        if self.trace.size * min(self.inputs, self.outputs) > 20_000 or self.inputs > 64:
            return super().jacobian(point)
        value, jacobian = self.run("jacobian", point)
        return value, jacobian


class LoopedFunction(TracedFunction):
    """A function kept as loops over arrays: its build takes the same time for any state."""

    kind = ArrayGraph

    def layout(self, in_blocks: bool = True) -> Layout:
        assert isinstance(self.graph, ArrayGraph)
        blocks = in_blocks and suits_blocks(self.graph, self.trace.outputs)
        return InBlocks(self.dtype) if blocks else AlongState(self.dtype)
