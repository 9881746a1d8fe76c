"""Find the work in a graph that is the same at every step, so that a kernel does it only once."""

from __future__ import annotations

from collections.abc import Container, Iterable

from torchda.jit.ir.graph import Graph

#: Fewer operations than this, all sums and products, cost no more than loading their results.
WORTHWHILE = 16
_CHEAP = ("add", "sub", "mul", "neg")


def invariants(graph: Graph, outputs: Iterable[int], fixed: Container[str]) -> list[int]:
    """Return the operations on the inputs named ``fixed`` alone that the rest of the graph reads.

    >>> graph = Graph()
    >>> (x,), (rate,) = graph.inputs("x", 1), graph.inputs("theta", 1)
    >>> decay = graph.apply("exp", graph.apply("neg", rate))
    >>> invariants(graph, [graph.apply("mul", decay, x)], ["theta"]) == [decay]
    True
    """
    read = set(outputs)
    order = graph.needed(read)
    inputs = (node for node in order if graph.nodes[node][0] == "input")
    varying = graph.dependents((a for a in inputs if graph.place(a)[0] not in fixed), order)
    work = [node for node in order if node not in varying and graph.operands(node)]
    operations = [graph.nodes[node][0] for node in work if isinstance(graph.nodes[node][0], str)]
    if len(operations) < WORTHWHILE and all(operation in _CHEAP for operation in operations):
        return []
    read.update(a for node in varying for a in graph.operands(node))
    for node in reversed(work):
        if node in read and graph.recomputed(node):
            read.remove(node)
            read.update(graph.operands(node))
    return [node for node in work if node in read]
