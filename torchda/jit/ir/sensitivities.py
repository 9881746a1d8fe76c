"""The tangents of a scalar graph along several directions at once, as further nodes of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from torchda.jit.ir.derivatives import edges, loop_changes
from torchda.jit.ir.graph import ZERO, Graph
from torchda.jit.ir.loop import Result
from torchda.jit.ir.singularities import singularities


def sensitivities(
    graph: Graph, outputs: Sequence[int], directions: Sequence[Mapping[int, int]]
) -> list[list[int]]:
    """Return the outputs' change along each direction, which maps inputs to their changes.

    A change of 0 stays 0 through a root at 0: a store that is known to be empty has no tangent.
    """
    changes = [dict(direction) for direction in directions]
    order = graph.needed(outputs)
    singular = singularities(graph, order)
    for node in order:
        if not any(a in change for change in changes for a in graph.operands(node)):
            continue
        if isinstance(result := graph.nodes[node][0], Result):
            for change, total in zip(changes, loop_changes(graph, result, changes), strict=True):
                if total != ZERO:
                    change[node] = total
            continue
        maps = list(edges(graph, node, graph.operands(node), singular))
        for change in changes:
            total = graph.total(carry(change[a]) for a, carry in maps if a in change)
            if total != ZERO:
                change[node] = total
    return [[change.get(y, ZERO) for y in outputs] for change in changes]
