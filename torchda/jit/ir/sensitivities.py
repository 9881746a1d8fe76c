"""The tangents of a scalar graph along several directions at once, as further nodes of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from torchda.jit.ir.derivatives import _edges
from torchda.jit.ir.graph import ZERO, Graph


def _unbounded(graph: Graph, node: int) -> bool:
    """Whether an operation's derivative is infinite at 0, where its value is finite."""
    operation = graph.nodes[node][0]
    if operation != "pow":
        return bool(operation == "sqrt")
    exponent = graph.number(graph.operands(node)[1])
    return exponent is None or 0 < exponent < 1


def sensitivities(
    graph: Graph, outputs: Sequence[int], directions: Sequence[Mapping[int, int]]
) -> list[list[int]]:
    """Return the outputs' change along each direction, which maps inputs to their changes.

    A change of 0 stays 0 through a root at 0: a store that is known to be empty has no tangent.
    """
    changes = [dict(direction) for direction in directions]
    for node in graph.needed(outputs):
        if not any(a in change for change in changes for a in graph.operands(node)):
            continue
        edges, guarded = list(_edges(graph, node)), _unbounded(graph, node)
        for change in changes:
            terms = [(change[a], carry(change[a])) for a, carry in edges if a in change]
            total = graph.total(
                graph.apply("where", given, term, ZERO) if guarded else term
                for given, term in terms
            )
            if total != ZERO:
                change[node] = total
    return [[change.get(y, ZERO) for y in outputs] for change in changes]
