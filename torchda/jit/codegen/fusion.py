"""Group the elementwise work of one phase of a ``schedule`` into as few loops as can be.

Operations on arrays of one length share a loop. A move reads what an earlier loop has stored.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from torchda.jit.ir.array_graph import ArrayGraph
from torchda.jit.ir.moves import Move


class Load(NamedTuple):
    """How a loop gets a node from memory."""

    move: Move
    sources: tuple[int, ...]


class Store(NamedTuple):
    """A node that is written to, or summed into, the input node ``place``."""

    node: int
    place: int
    length: int
    summed: bool = False


@dataclass(eq=False)
class FusedLoop:
    """One pass over arrays of ``length`` elements."""

    length: int
    reads: dict[int, Load] = field(default_factory=dict)
    stores: list[Store] = field(default_factory=list)
    #: The nodes that later loops of the phase read.
    temporaries: list[int] = field(default_factory=list)


def fused_loops(
    graph: ArrayGraph, stores: list[Store], ready: Mapping[int, int]
) -> list[FusedLoop]:
    """Compute every node as late as it can be, which is where it is used."""
    order = [a for a in graph.needed((s.node for s in stores), ready) if a not in ready]
    depth = dict.fromkeys(order, 0)  # the number of loops that must follow
    depth |= {s.node: 1 for s in stores if s.node in depth and graph.length(s.node) < s.length}
    for node in reversed(order):
        moves = isinstance(graph.nodes[node][0], Move)
        for a in graph.operands(node):
            if a in depth:
                apart = moves or graph.length(a) < graph.length(node)
                depth[a] = max(depth[a], depth[node] + apart)
    loops: dict[tuple[int, int], FusedLoop] = {}

    def loop_at(depth: int, length: int) -> FusedLoop:
        return loops.setdefault((depth, length), FusedLoop(length))

    def loop_of(node: int) -> FusedLoop:
        return loop_at(depth[node], graph.length(node))

    def read(loop: FusedLoop, node: int, how: Load) -> None:
        loop.reads[node] = how
        for source in how.sources:
            if source in depth and source not in loop_of(source).temporaries:
                loop_of(source).temporaries.append(source)

    def use(loop: FusedLoop, node: int) -> None:
        if graph.nodes[node][0] != "constant" and (node in ready or loop_of(node) is not loop):
            stride = int(graph.length(node) == loop.length)
            read(loop, node, Load(Move.single_run(loop.length, stride), (node,)))

    for node in order:
        operation, operands = graph.nodes[node][0], graph.operands(node)
        if isinstance(operation, Move):
            read(loop_of(node), node, Load(operation, tuple(operands)))
        else:
            for a in operands:
                use(loop_of(node), a)
    for store in stores:
        own = store.node in depth and graph.length(store.node) == store.length
        loop = loop_of(store.node) if own else loop_at(0, store.length)
        use(loop, store.node)
        loop.stores.append(store)
    return [loops[key] for key in sorted(loops, reverse=True)]
