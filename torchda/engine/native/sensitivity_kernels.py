"""A kernel that carries the state and its sensitivity to a few unknowns through a window together.

It keeps no record, so its memory does not grow with the window. ``SensitivityFlow`` launches it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import torch

from torchda.engine.native.flow_kernels import COLUMN, OUTPUT, ROW, SORTED, STEP
from torchda.engine.native.function import TracedFunction
from torchda.engine.native.stepping import DoubleBuffer, Hoisted, MemberRows, StepInputs
from torchda.jit.codegen.emit import Emitter
from torchda.jit.codegen.layout import AcrossMembers, Routine
from torchda.jit.ir.graph import ONE
from torchda.jit.ir.sensitivities import sensitivities
from torchda.jit.llvm import HOST, Array, Builder, Kernel, Value, vector_lanes

#: The most operations in a step whose values are computed two registers at a time.
MAX_INTERLEAVED = 2000


def _routine(function: TracedFunction, columns: Sequence[int]) -> tuple[Routine, Hoisted]:
    """From ``x``, a state and then its tangents, to ``target``, the outputs and then theirs."""
    graph, n, outputs = function.graph, len(function.x), function.trace.outputs
    directions = []
    for index, column in enumerate(columns, start=1):
        direction = dict(zip(function.x, graph.inputs("x", n, index * n), strict=True))
        directions.append(direction | ({function.unknowns[column]: ONE} if column >= n else {}))
    nodes = [*outputs, *(a for row in sensitivities(graph, outputs, directions) for a in row)]
    hoisted = Hoisted(graph, nodes)
    stores = dict(zip(graph.inputs("target", len(nodes)), nodes, strict=True))
    return Routine(graph, stores, hoisted.places), hoisted


class _Interleaved(AcrossMembers):
    """Two registers of members, whose instructions alternate.

    One step is a chain of dependent operations, too long for the processor to overlap with the
    next register's by itself. Tangents are independent of each other, and gain little from this.
    """

    def __init__(self, dtype: torch.dtype) -> None:
        self.k = Builder(dtype, 2 * vector_lanes(dtype))
        self.together = self.k.lanes

    def run(self, routine: Routine, arrays: Mapping[str, Array]) -> None:
        graph, stores, given, _ = routine

        def cell(place: int) -> tuple[Array, int]:
            name, position = graph.place(place)
            return arrays[name], position

        emitter = Emitter(self.k, graph, arrays, {node: cell(at) for node, at in given.items()})
        emitter.write([(node, cell(at)) for at, node in stores.items()])


class SensitivityWriter:
    """Writes r = weight (outputs - target), |r|² / 2, and ∂r/∂(x0, theta)[columns] times spread.

    ``functions`` are the step and then the outputs. Where a weight is 0, so are r and its row of
    the Jacobian, whatever the model gives. r is written only if ``keep`` is not 0.
    """

    def __init__(self, functions: Sequence[TracedFunction], columns: Sequence[int]) -> None:
        self.functions, self.columns, step = functions, columns, functions[0]
        self.routines, self.hoisted = zip(*(_routine(f, columns) for f in functions), strict=True)
        self.n, self.parameters, d = step.outputs, step.inputs - step.outputs, len(columns)
        size = step.graph.size(self.routines[0].stores.values()) + step.trace.repeated
        layout: AcrossMembers
        if not columns and size <= MAX_INTERLEAVED and step.target is HOST:
            layout = _Interleaved(step.dtype)
        else:
            layout = AcrossMembers(step.dtype, size, step.target)
        self.layout = layout
        self.k = k = layout.k
        self.count, self.keep = k.size("count"), k.size("keep")
        self.readings = k.table("readings", self.count, SORTED + 1)
        self.inputs = [
            StepInputs(k, f, str(i), layout, in_lanes=True) for i, f in enumerate(functions)
        ]
        self.theta, self.spread = k.scratch(self.parameters), k.scratch(d)
        self.state = DoubleBuffer(k, k.scratch(1, 2, (1 + d) * self.n))
        self.y = k.scratch((1 + d) * max(f.outputs for f in functions[1:]))
        self.arrays = [
            inputs.arrays | {"theta": self.theta, "hoisted": k.scratch(hoisted.size)}
            for inputs, hoisted in zip(self.inputs, self.hoisted, strict=True)
        ]

    def write(self) -> Kernel:
        k, readings, d = self.k, self.readings, len(self.columns)
        streamed = ("target", "weight", "value", *(["result"] if d else []))
        rows = {name: k.rows(name) for name in (*streamed, "x0", "theta", "spread")}
        cost = k.shared("cost")
        with k.members():
            rows["theta"].read(self.theta, self.parameters)
            rows["spread"].read(self.spread, d)
            rows["x0"].read(self.state.now(), self.n)
            self._start()
            self.rows = {name: MemberRows(k, rows[name]) for name in streamed}
            self.squares, reached = k.cell(0.0), k.cell(0, self.count.type)
            with k.range(self.count) as reading:
                with k.range(reached[0], readings[reading, STEP]) as step:
                    self._run(0, step, self.state.next())
                    self.state.swap()
                reached[0] = readings[reading, STEP]
                for index, function in enumerate(self.functions[1:]):
                    with k.when(readings[reading, OUTPUT].equals(index)):
                        self._run(index + 1, readings[reading, ROW], self.y)
                        self._put(function.outputs, readings[reading, COLUMN])
            cost.set_members(0.5 * self.squares[0])
        return Kernel(k, "window_sensitivities" if d else "window_cost")

    def _start(self) -> None:
        """Seed the tangents, and do the work that is the same at every step."""
        tangents = self.state.now().at(self.n)
        self.layout.clear(tangents, len(self.columns) * self.n)
        for index, column in enumerate(self.columns):
            if column < self.n:
                tangents[index * self.n + column] = 1.0
        for inputs, hoisted, arrays in zip(self.inputs, self.hoisted, self.arrays, strict=True):
            inputs.load_member()
            hoisted.compute(self.layout, arrays)

    def _run(self, part: int, row: Value, target: Array) -> None:
        self.inputs[part].at(row)
        arrays = self.arrays[part] | {"x": self.state.now(), "target": target}
        self.layout.run(self.routines[part], arrays)

    def _put(self, count: int, first: Value) -> None:
        k, rows, d = self.k, self.rows, len(self.columns)
        with k.range(count) as i:
            output = first + i
            weight = rows["weight"][output]
            gap = weight.equals(0.0)
            r = k.where(gap, 0.0, weight * (self.y[i] - rows["target"][output]))
            self.squares[0] += r * r
            with k.when(self.keep > 0):
                rows["value"][output] = r
            for j in range(d):
                slope = self.y[i + (1 + j) * count] * (weight * self.spread[j])
                unused = gap | self.spread[j].equals(0.0)
                rows["result"][output * d + j] = k.where(unused, 0.0, slope)
