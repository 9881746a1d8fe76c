"""A graph of scalar operations that folds constants and shares equal nodes as it grows."""

from __future__ import annotations

import copy
import operator
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchda.core.errors import Unsupported

ZERO, ONE = 0, 1
LEAVES = ("constant", "input")
MAX_NODES = 400_000

Node = tuple[Any, ...]

_FOLD: dict[str, Callable[..., float]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
}


class Graph:
    """Nodes are integers that index ``nodes``; operands always come before their users.

    A node is ``("constant", value)``, ``("input", name, position)`` or ``(operation, *operands)``.
    Truth values are the numbers 0 and 1. Every node here has length 1; in ``ArrayGraph``,
    nodes are arrays.
    """

    limit: ClassVar[int] = MAX_NODES
    limit_unit: ClassVar[str] = "scalar operations"
    #: The most terms in a sum.
    max_terms: ClassVar[int] = MAX_NODES

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._known: dict[Node, int] = {}
        self.constant(0.0)
        self.constant(1.0)

    def _intern(self, node: Node) -> int:
        found = self._known.get(node)
        if found is None:
            found = self._known[node] = len(self.nodes)
            self.nodes.append(node)
            if found > self.limit:
                self.require_room(found)
        return found

    def require_room(self, nodes: int) -> None:
        if nodes > self.limit:
            raise Unsupported(f"it takes more than {self.limit:,} {self.limit_unit}")

    def copy(self) -> Self:
        other = copy.copy(self)
        other.nodes, other._known = self.nodes.copy(), self._known.copy()
        return other

    def length(self, node: int) -> int:
        return 1

    def nodes_of(self, ids: Tensor) -> list[int]:
        """Return the nodes that hold the elements ``ids``, in order."""
        self.require_room(ids.numel())
        return ids.reshape(-1).tolist()

    def ids_of(self, nodes: Sequence[int], shape: Sequence[int]) -> Tensor:
        """Return the ids of the elements of ``nodes``. The id of a scalar is its node."""
        return torch.tensor(nodes, dtype=torch.int64, device="cpu").reshape(tuple(shape))

    def constants(self, values: Tensor) -> list[int] | None:
        """Return the nodes of these numbers, or ``None`` if they are better read from memory."""
        self.require_room(len(values))
        return [self.constant(value) for value in values.tolist()]

    def totals(self, groups: Tensor) -> Tensor | None:
        """Return the ids of the sums of the rows, or ``None`` to have them added term by term."""
        return None

    def narrowed(self, change: int, length: int, operand: int) -> int:
        """Return the adjoint of an operand that was broadcast to ``length``."""
        return change

    def transposed(self, node: int, index: int, weight: int) -> int:
        """Return the adjoint of operand ``index`` of a linear operation on arrays."""
        raise NotImplementedError

    def recomputed(self, node: int) -> bool:
        """Whether a node is cheaper to compute again than to store."""
        return False

    def constant(self, value: float) -> int:
        return self._intern(("constant", float(value)))

    def inputs(self, name: str, count: int, start: int = 0) -> list[int]:
        self.require_room(count)
        return [self._intern(("input", name, i)) for i in range(start, start + count)]

    def operands(self, node: int) -> Sequence[int]:
        entry = self.nodes[node]
        return () if entry[0] in LEAVES else entry[1:]

    def apply(self, operation: Any, *operands: int) -> int:
        """Return the node for an operation, simplified where that changes no finite value."""
        entries = [self.nodes[a] for a in operands]
        if operation in _FOLD and all(e[0] == "constant" for e in entries):
            return self.constant(_FOLD[operation](*(e[1] for e in entries)))
        simpler = self._simplify(operation, operands, entries)
        if simpler is not None:
            return simpler
        if operation in ("add", "mul"):
            operands = tuple(sorted(operands))
        return self._intern((operation, *operands))

    def _simplify(self, operation: str, operands: Sequence[int], entries: list[Node]) -> int | None:
        a, b, first, last = operands[0], operands[-1], entries[0], entries[-1]
        if operation == "add":
            if ZERO in operands:
                return a + b
            if last[0] == "neg":
                return self.apply("sub", a, last[1])
            if first[0] == "neg":
                return self.apply("sub", b, first[1])
        elif operation == "sub":
            if b == ZERO:
                return a
            if a == ZERO:
                return self.apply("neg", b)
            if last[0] == "neg":
                return self.apply("add", a, last[1])
        elif operation == "mul":
            if ZERO in operands:
                return ZERO
            for factor, entry, other in ((a, first, b), (b, last, a)):
                if factor == ONE:
                    return other
                if entry == ("constant", -1.0):
                    return self.apply("neg", other)
                if entry[0] == "neg":
                    return self.apply("neg", self.apply("mul", entry[1], other))
        elif operation == "div" and b == ONE:
            return a
        elif operation == "neg" and first[0] == "neg":
            return int(first[1])
        elif operation == "where":
            if first[0] == "constant":
                return operands[1] if first[1] else b
            if operands[1] == b:
                return b
        elif operation == "stop" and first[0] in ("constant", "stop"):
            return a
        return None

    def total(self, terms: Iterable[int]) -> int:
        result = ZERO
        for term in terms:
            result = self.apply("add", result, term)
        return result

    def needed(self, outputs: Iterable[int], given: Container[int] = ()) -> list[int]:
        """Return the nodes that ``outputs`` depend on, operands first, back to those ``given``."""
        seen, stack = set(), list(outputs)
        while stack:
            node = stack.pop()
            if node not in seen:
                seen.add(node)
                if node not in given:
                    stack.extend(self.operands(node))
        return sorted(seen)

    def size(self, outputs: Iterable[int]) -> int:
        """Return the number of operations on single numbers behind ``outputs``."""
        return sum(self.length(node) for node in self.needed(outputs) if self.operands(node))

    def dependents(self, inputs: Iterable[int], among: Iterable[int]) -> set[int]:
        """Return ``inputs`` and the nodes of the ordered ``among`` that depend on them."""
        found = set(inputs)
        for node in among:
            if not found.isdisjoint(self.operands(node)):
                found.add(node)
        return found


class Term:
    """A node with arithmetic operators, for writing formulas. Other functions go by name."""

    __slots__ = ("graph", "node")

    def __init__(self, graph: Graph, node: int) -> None:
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
