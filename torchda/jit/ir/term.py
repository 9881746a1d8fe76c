"""Nodes, and arithmetic on them: the notation of ``primitives`` and ``elementwise``."""

from __future__ import annotations

from typing import Any, Protocol

#: The first two nodes of every graph are these constants.
ZERO, ONE = 0, 1

#: ``("constant", value)``, ``("input", name, position)`` or ``(operation, *operands)``.
Node = tuple[Any, ...]


class Nodes(Protocol):
    """What a formula needs of a ``Graph``."""

    nodes: list[Node]

    def constant(self, value: float) -> int:
        """Return the node of a number."""

    def number(self, node: int) -> float | None:
        """Return the value of a constant node, and ``None`` for any other."""

    def apply(self, operation: Any, *operands: int) -> int:
        """Return the node of an operation on other nodes."""


class Term:
    """A node with arithmetic operators, for writing formulas. Other functions go by name."""

    __slots__ = ("graph", "node")

    def __init__(self, graph: Nodes, node: int) -> None:
        self.graph, self.node = graph, node

    def lift(self, value: Term | float) -> Term:
        return value if isinstance(value, Term) else Term(self.graph, self.graph.constant(value))

    def apply(self, operation: str, *others: Term | float) -> Term:
        nodes = [self.lift(other).node for other in others]
        return Term(self.graph, self.graph.apply(operation, self.node, *nodes))

    def where(self, if_true: Term | float, if_false: Term | float) -> Term:
        return self.apply("where", if_true, if_false)

    def __add__(self, other: Term | float) -> Term:
        return self.apply("add", other)

    def __sub__(self, other: Term | float) -> Term:
        return self.apply("sub", other)

    def __rsub__(self, other: float) -> Term:
        return self.lift(other) - self

    def __mul__(self, other: Term | float) -> Term:
        return self.apply("mul", other)

    def __truediv__(self, other: Term | float) -> Term:
        return self.apply("div", other)

    def __rtruediv__(self, other: float) -> Term:
        return self.lift(other) / self

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Term:
        return self.apply("neg")

    def __lt__(self, other: Term | float) -> Term:
        return self.apply("lt", other)

    def __le__(self, other: Term | float) -> Term:
        return self.apply("le", other)

    def __gt__(self, other: Term | float) -> Term:
        return self.lift(other) < self

    def __ge__(self, other: Term | float) -> Term:
        return self.lift(other) <= self
