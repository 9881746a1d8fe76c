"""Write the nodes of a graph into a kernel, each in the form that ``primitives`` gives it.

The layouts use an ``Emitter``, as do kernels that arrange their own memory.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence

from torchda.jit.codegen.powers import in_quarters, quarter_power
from torchda.jit.codegen.repetition import write_loop
from torchda.jit.ir.graph import Graph
from torchda.jit.ir.loop import Loop, Result
from torchda.jit.ir.primitives import PRIMITIVES, Instructions
from torchda.jit.llvm import Array, Builder, Value

Place = tuple[Array, int]


class Emitter:
    """Emits nodes on demand, depth first.

    That order finishes one output before starting the next, which keeps few values alive: a
    stencil needs only its neighbors in registers. Inputs are read from ``arrays`` by name, and
    the nodes in ``stored`` from where an earlier emitter put them.
    """

    def __init__(
        self,
        builder: Builder,
        graph: Graph,
        arrays: Mapping[str, Array],
        stored: Mapping[int, Place] | None = None,
    ) -> None:
        self.builder, self.graph, self.arrays, self.stored = builder, graph, arrays, stored or {}
        self._values: dict[int, Value] = {}
        self._targets: dict[int, list[Place]] = {}
        self._loops: dict[Loop | tuple[int, ...], Callable[[Result], Value]] = {}

    def value(self, node: int) -> Value:
        """Return a node as a number per lane."""
        stack = [node]
        while stack:
            top = stack[-1]
            # Deeper operands first, so that loads sit next to their use.
            missing = sorted(a for a in self._operands(top) if a not in self._values)
            if top in self._values:
                stack.pop()
            elif missing:
                stack += missing
            else:
                self._values[stack.pop()] = self._emit(top)
                for array, position in self._targets.pop(top, ()):
                    array[position] = self._number(top)
        return self._number(node)

    def _operands(self, node: int) -> Sequence[int]:
        return () if node in self.stored else self.graph.operands(node)

    def _number(self, node: int) -> Value:
        value = self._values[node]
        return self.builder.where(value, 1.0, 0.0) if value.type == self.builder.mask else value

    def _scope(self, known: Mapping[int, Value]) -> Callable[[int], Value]:
        """Return what computes the body of a loop, whose values do not outlive it."""
        inner = Emitter(self.builder, self.graph, self.arrays)
        inner._values.update(known)
        return inner.value

    def _loop_result(self, result: Result) -> Value:
        loop = result.loop
        # A loop that carries tangents also gives the values of the one that it came from.
        key = loop.variables if result.direction is None else loop
        if key not in self._loops:
            read = write_loop(self.builder, self.graph, loop, self.value, self._scope)
            self._loops[loop] = self._loops[loop.variables] = read
        return self._loops[key](result)

    def _emit(self, node: int) -> Value:
        k = self.builder
        if node in self.stored:
            array, position = self.stored[node]
            return array[position]
        operation, *operands = self.graph.nodes[node]
        if isinstance(operation, Result):
            return self._loop_result(operation)
        if operation == "constant":
            return k.like(operands[0], k.real)
        if operation == "input":
            name, position = operands
            return self.arrays[name][position]
        if operation == "pow" and in_quarters(exponent := self.graph.number(operands[1])):
            return quarter_power(k, self._number(operands[0]), exponent or 0)
        primitive = PRIMITIVES[operation]
        # A condition stays a mask, which saves converting it to a number and back.
        values: list[Value | Array] = [
            self._values[a] if primitive.branches and i == 0 else self._number(a)
            for i, a in enumerate(operands)
        ]
        if operation == "lookup":
            start = int(self.graph.nodes[operands[1]][1])
            values = [self.arrays["shared"].at(start), values[0], values[2]]
        instructions: Instructions = k
        fused = k.fused_rounding
        k.fused_rounding = fused and node not in self.graph.unfused
        result: Value = primitive.kernel(instructions, *values)
        k.fused_rounding = fused
        return result

    def write(self, targets: Sequence[tuple[int, Place]]) -> None:
        """Write each node to its place as soon as it is computed. No input may live there."""
        for node, place in targets:
            self._targets.setdefault(node, []).append(place)
        # Loops with tangents come first, so that those without need not be written.
        for node, _ in targets:
            operation = self.graph.nodes[node][0]
            if isinstance(operation, Result) and operation.direction is not None:
                self.value(node)
        for node, _ in targets:
            self.value(node)

    def store(
        self, nodes: Iterable[int], target: Array, overwrites: Sequence[int] | None = None
    ) -> None:
        """Write ``nodes`` to ``target``, which may be where the inputs ``overwrites`` live."""
        for position, node in enumerate(nodes):
            value = self.value(node)
            if overwrites is not None:
                self.value(overwrites[position])  # loaded now, for the nodes that follow
            target[position] = value


def coefficients(
    graph: Graph,
    outputs: Sequence[int],
    changes: Sequence[int],
    always: Sequence[str] = ("shared",),
) -> list[int]:
    """Return the nodes that a linear map of ``changes`` reads but that do not depend on them.

    They are computed once and stored, however many vectors go through the map. Inputs named in
    ``always`` are always available, and are left out.
    """
    order = graph.needed(outputs)
    linear = graph.dependents(changes, order)
    read = {a for node in order if node in linear for a in graph.operands(node)} - linear
    found = []
    for node in reversed(order):
        operation = graph.nodes[node][0]
        available = operation == "input" and graph.place(node)[0] in always
        if node not in read or operation == "constant" or available:
            continue
        if graph.recomputed(node):
            read.update(graph.operands(node))
        else:
            found.append(node)
    return found[::-1]
