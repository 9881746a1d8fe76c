"""Write a ``Loop`` of a scalar graph into a kernel, for the ``Emitter``.

The tangent of the body is written once, inside a loop over the directions, so the length of the
code depends neither on the number of passes nor on that of the directions.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

from torchda.jit.ir.graph import ZERO, Graph
from torchda.jit.ir.loop import Loop, Result, Tangents
from torchda.jit.llvm import Array, Builder, Value, memory

#: Computes a node as a number per lane.
Compute = Callable[[int], Value]


class _Directions:
    """The changes of a loop's variables and fixed nodes, along each direction."""

    def __init__(self, k: Builder, tangents: Tangents, outer: Compute) -> None:
        self.k, self.tangents, self.count = k, tangents, len(tangents.seeds)
        #: A change with one nonzero seed is selected by the direction, and takes no memory.
        self.single: dict[int, tuple[int, Value]] = {}
        self.columns: dict[int, int] = {}
        seeds = dict(zip(tangents.changes, zip(*tangents.seeds, strict=True), strict=True))
        for j, (change, column) in enumerate(seeds.items()):
            nonzero = [d for d, seed in enumerate(column) if seed != ZERO]
            if j >= len(tangents.carried) and len(nonzero) == 1:
                self.single[change] = nonzero[0], outer(column[nonzero[0]])
            else:
                self.columns[change] = len(self.columns)
        size = self.count * len(self.columns)
        self.memory = Array(k.cell(count=size).pointer, k.real, (self.count, len(self.columns)))
        memory.clear(k, self.memory, size * k.lanes)
        for change, j in self.columns.items():
            for d, seed in enumerate(seeds[change]):
                if seed != ZERO:
                    self.memory[d, j] = outer(seed)

    def at(self, direction: Value) -> dict[int, Value]:
        row = self.memory.at(direction)
        found = {change: row[j] for change, j in self.columns.items()}
        for change, (own, seed) in self.single.items():
            found[change] = self.k.where(direction.equals(own), seed, 0.0)
        return found


def write_loop(
    k: Builder,
    graph: Graph,
    loop: Loop,
    outer: Compute,
    scope: Callable[[Mapping[int, Value]], Compute],
) -> Callable[[Result], Value]:
    """Write the loop, and return what reads its results. ``scope`` starts from known nodes."""
    fixed = {node: outer(node) for node in loop.fixed}
    cells = [k.cell(outer(node)) for node in loop.initial]
    directions = loop.tangents and _Directions(k, loop.tangents, outer)
    head = k.label()
    body = scope(fixed | {node: cell[0] for node, cell in zip(loop.variables, cells, strict=True)})
    values = [body(node) for node in loop.updated]
    running = k.any(body(loop.running) > 0.0)
    if directions is not None:
        tangents = directions.tangents
        known = {node: body(node) for node in graph.frontier(tangents.updated, tangents.changes)}
        with k.range(directions.count) as d:
            linear = scope(known | directions.at(d))
            for j, node in enumerate(tangents.updated):
                directions.memory[d, j] = linear(node)
    for cell, value in zip(cells, values, strict=True):
        cell[0] = value
    with k.when(running, repeat=head):
        pass

    def read(result: Result) -> Value:
        if directions is None or result.direction is None:
            return cells[result.position][0]
        return directions.memory[result.direction, result.position]

    return read
