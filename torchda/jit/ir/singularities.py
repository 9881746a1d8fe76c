"""Find where forward mode could multiply a change of zero by an infinite partial derivative.

In ``x.clamp(min=0).sqrt()`` at a negative x, reverse mode makes an infinity, and the clamp then
drops it. Forward mode meets the two in the other order, and 0 × ∞ is NaN. The guard may lie in an
earlier step, so ``derivatives`` treats every such operation, whether its graph has a guard or not.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from torchda.jit.ir.graph import Graph

#: Operations that are finite where their derivative is not.
ROOTS = frozenset({"sqrt", "asin", "acos", "acosh"})
#: Operations that are infinite at some value of one operand, with that operand's position.
POLES = {"div": 1, "log": 0, "log1p": 0, "atanh": 0, "pow": 0}
#: Operations that are finite at an infinite operand.
BOUNDED = frozenset({"lt", "le", "eq", "tanh", "atan", "atan2", "sigmoid", "erf", "erfc"})
#: The inputs that are the same at every step. Only a guard in this graph holds them at a pole.
FIXED = ("theta", "shared", "given")


class Singularities(NamedTuple):
    """The nodes of a graph whose partial derivatives may not be finite."""

    #: Roots and poles, each with the operand at which it is singular.
    sources: dict[int, int]
    #: The poles, and the nodes that read a value which a pole may have made infinite.
    unbounded: set[int]


def singularities(graph: Graph, order: Sequence[int]) -> Singularities:
    """Return those among the nodes ``order``, in which operands come first.

    >>> graph = Graph()
    >>> (x,) = graph.inputs("x", 1)
    >>> root = graph.apply("sqrt", graph.apply("mul", x, x))
    >>> list(singularities(graph, graph.needed([root])).sources) == [root]
    True
    """
    found, nodes = Singularities({}, set()), graph.nodes
    if not any(nodes[node][0] in ROOTS or nodes[node][0] in POLES for node in order):
        return found
    starts = [a for a in order if nodes[a][0] == "where"]
    starts += [a for a in order if nodes[a][0] == "input" and graph.place(a)[0] not in FIXED]
    varying, infinite = graph.dependents(starts, order), set[int]()
    for node in order:
        operation, operands = nodes[node][0], graph.operands(node)
        root, pole = operation in ROOTS, operation in POLES
        if operation == "pow":
            exponent = graph.number(operands[1])
            root, pole = exponent is None or exponent < 1, exponent is None or exponent < 0
        pole = pole and operands[POLES[operation]] in varying
        if pole or root:
            found.sources[node] = operands[POLES.get(operation, 0)]
        if pole or not infinite.isdisjoint(operands):
            found.unbounded.add(node)
            if operation not in BOUNDED:
                infinite.add(node)
    return found
