"""Native kernels for one application of a function to every row."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchda.engine.accelerated import AcceleratedFunction, Fallback
from torchda.engine.binding import Binding, Point
from torchda.engine.native import derivatives
from torchda.engine.native.emit import Emitter
from torchda.engine.native.graph import ZERO, Graph
from torchda.engine.native.trace import trace
from torchda.simd import Builder, Kernel, Unsupported, vector_lanes

#: The most scalar operations that a kernel is built for. LLVM's time grows faster than this.
MAX_KERNEL_SIZE = 120_000


def lanes_for(dtype: torch.dtype, size: int) -> int:
    """A short chain of operations waits on latency, so it takes several registers side by side."""
    return vector_lanes(dtype) * (2 if size < 150 else 1)


def require_small(size: int) -> None:
    if size > MAX_KERNEL_SIZE:
        raise Unsupported(
            f"it unrolls to {size:,} operations, past the limit of {MAX_KERNEL_SIZE:,}"
        )


def map_kernel(
    graph: Graph, dtype: torch.dtype, widths: dict[str, int], outputs: Sequence[Sequence[int]]
) -> Kernel:
    """Build a kernel from rows named as the graph's inputs to rows named ``out0``, ``out1``, ..."""
    size = len(graph.needed(node for nodes in outputs for node in nodes))
    require_small(size)
    k = Builder(dtype, lanes_for(dtype, size))
    sources = {name: k.rows(name) for name, width in widths.items() if width}
    targets = [k.rows(f"out{i}") for i in range(len(outputs))]
    arrays = {name: k.scratch(widths[name]) for name in sources} | {"shared": k.shared("shared")}
    results = [k.scratch(len(nodes)) for nodes in outputs]
    with k.members():
        for name, source in sources.items():
            source.read(arrays[name], widths[name])
        emitter = Emitter(k, graph, arrays)
        for nodes, result, target in zip(outputs, results, targets, strict=True):
            emitter.store(nodes, result)
            target.write(result, len(nodes))
    return Kernel(k)


class NativeFunction(AcceleratedFunction):
    """A function traced to scalars. It is traced anew for each solve, so it is never stale."""

    def __init__(self, binding: Binding, engine: Fallback) -> None:
        super().__init__(binding, engine)
        sample = binding.sample
        inputs = {"x": sample.x[0], "theta": sample.theta[0], "t": binding.time(sample).reshape(())}
        inputs |= {f"arg{i}": arg[0] for i, arg in enumerate(sample.args)}
        self.dtype = sample.x.dtype
        self.trace = trace(binding.single, inputs, self.dtype)
        self.key, self.graph = self.trace.key, self.trace.graph
        self.widths = {name: tensor.numel() for name, tensor in inputs.items()}
        self.x = self.graph.inputs("x", self.widths["x"])
        #: The input nodes that derivatives are taken with respect to.
        self.unknowns = self.x + self.graph.inputs("theta", self.widths["theta"])
        require_small(self.trace.size)

    def tangent(self) -> tuple[list[int], list[int]]:
        """Return input nodes ``vector`` for a change of the unknowns, and the outputs' change."""
        changes = self.graph.inputs("vector", self.inputs)
        return changes, derivatives.tangent(self.graph, self.trace.outputs, self.unknowns, changes)

    def adjoint(self) -> tuple[list[int], list[int]]:
        """Return input nodes ``vector`` for weights on the outputs, and the unknowns' gradient."""
        weights = self.graph.inputs("vector", self.outputs)
        return weights, derivatives.adjoint(self.graph, self.trace.outputs, self.unknowns, weights)

    def sparse_jacobian(self) -> list[dict[int, int]]:
        """Return for each output the nodes of its nonzero derivatives, by column."""
        return derivatives.jacobian(self.graph, self.trace.outputs, self.unknowns)

    def build(self, operation: str) -> Kernel:
        widths, outputs = self.widths, [self.trace.outputs]
        if operation == "jacobian":
            require_small(self.inputs * self.outputs)
            columns = range(self.inputs)
            outputs.append([row.get(j, ZERO) for row in self.sparse_jacobian() for j in columns])
        elif operation != "value":
            vector, result = self.tangent() if operation == "push" else self.adjoint()
            widths, outputs = widths | {"vector": len(vector)}, [result]
        return map_kernel(self.graph, self.dtype, widths, outputs)

    def arguments(self, point: Point) -> dict[str, Tensor]:
        """Return a point as the arguments of a kernel built by ``map_kernel``."""
        return {
            "x": point.x,
            "theta": point.theta,
            "t": self.binding.time(point).reshape(-1, 1),
            "shared": self.trace.shared,
            **{f"arg{i}": arg.to(self.dtype) for i, arg in enumerate(point.args)},
        }

    def launch(
        self, operation: str, kernel: Kernel, point: Point, vector: Tensor | None
    ) -> tuple[Tensor, ...]:
        rows = len(point.x)
        results = [point.x.new_empty(rows, self.inputs if operation == "pull" else self.outputs)]
        if operation == "jacobian":
            results.append(point.x.new_empty(rows, self.outputs, self.inputs))
        targets = {f"out{i}": result for i, result in enumerate(results)}
        work = self.trace.size * (self.inputs if operation == "jacobian" else 2)
        kernel(rows, work, vector=vector, **self.arguments(point), **targets)
        return tuple(results)

    def jacobian(self, point: Point) -> tuple[Tensor, Tensor]:
        # Unrolled whole, a large Jacobian takes longer to build than products by unit vectors lose.
        if self.trace.size * min(self.inputs, self.outputs) > 20_000 or self.inputs > 64:
            return super().jacobian(point)
        value, jacobian = self.run("jacobian", point)
        return value, jacobian
