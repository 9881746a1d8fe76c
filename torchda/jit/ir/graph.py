"""A graph of scalar operations that folds constants and shares equal nodes as it grows.

``trace`` builds one from ``primitives``, and ``codegen`` or the interpreter turns it into code.
"""

from __future__ import annotations

import copy
from collections.abc import Container, Iterable, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchda.core.errors import Unsupported
from torchda.jit.ir.loop import Loop, Result, Tangents
from torchda.jit.ir.primitives import PRIMITIVES
from torchda.jit.ir.term import ONE, ZERO, Node

__all__ = ["ONE", "ZERO", "Graph"]

LEAVES = ("constant", "input")
MAX_NODES = 400_000


class Graph:
    """Nodes are integers that index ``nodes``; operands always come before their users.

    A node is ``("constant", value)``, ``("input", name, position)`` or ``(operation, *operands)``.
    Truth values are the numbers 0 and 1. Every node here has length 1; in ``ArrayGraph``,
    nodes are arrays.

    >>> graph = Graph()
    >>> x, y = graph.inputs("x", 2)
    >>> graph.apply("add", x, y) == graph.apply("add", y, graph.apply("mul", ONE, x))
    True
    """

    limit: ClassVar[int] = MAX_NODES
    limit_unit: ClassVar[str] = "scalar operations"
    #: The most terms in a sum.
    max_terms: ClassVar[int] = MAX_NODES

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        #: The nodes behind an index. They round one by one, as in torch, or a row could be missed.
        self.unfused: frozenset[int] = frozenset()
        #: The loops that carry the tangents of others, by what was asked for.
        self.derived: dict[Any, Loop] = {}
        self._known: dict[Node, int] = {}
        self.constant(0.0)
        self.constant(1.0)

    def _intern(self, node: Node) -> int:
        found = self._known.get(node)
        if found is None:
            found = self._known[node] = len(self.nodes)
            self.nodes.append(node)
            if found > self.limit:  # tested here too, to save a call for each node
                self.require_within_limit(found)
        return found

    def require_within_limit(self, nodes: int) -> None:
        if nodes > self.limit:
            raise Unsupported(f"it takes more than {self.limit:,} {self.limit_unit}")

    def copy(self) -> Self:
        other = copy.copy(self)
        other.nodes, other._known = self.nodes.copy(), self._known.copy()
        other.derived = self.derived.copy()
        return other

    def length(self, node: int) -> int:
        return 1

    def nodes_of(self, ids: Tensor) -> list[int]:
        """Return the nodes that hold the elements ``ids``, in order."""
        self.require_within_limit(ids.numel())
        return ids.reshape(-1).tolist()

    def ids_of(self, nodes: Sequence[int], shape: Sequence[int]) -> Tensor:
        """Return the ids of the elements of ``nodes``. The id of a scalar is its node."""
        return torch.tensor(nodes, dtype=torch.int64, device="cpu").reshape(tuple(shape))

    def constants(self, values: Tensor) -> list[int] | None:
        """Return the nodes of these numbers, or ``None`` if they are better read from memory."""
        self.require_within_limit(len(values))
        return [self.constant(value) for value in values.tolist()]

    def literal(self, values: Tensor) -> Tensor:
        """Return the ids of numbers that a lowering rule has computed."""
        nodes = self.constants(values.flatten())
        assert nodes is not None
        return self.ids_of(nodes, values.shape)

    def linear_tangent(self, node: int, changes: Sequence[int]) -> int:
        """Return the change of an operation on arrays, given those of its operands."""
        raise NotImplementedError

    def totals(self, groups: Tensor) -> Tensor | None:
        """Return the ids of the sums of the rows, or ``None`` to have them added term by term."""
        return None

    def unbroadcast(self, change: int, length: int, operand: int) -> int:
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

    def number(self, node: int) -> float | None:
        """Return the value of a constant node, and ``None`` for any other."""
        return self.nodes[node][1] if self.nodes[node][0] == "constant" else None

    def place(self, node: int) -> tuple[str, int]:
        """Return the name of the array that an input node reads, and its position there."""
        return self.nodes[node][1], self.nodes[node][2]

    def inputs(self, name: str, count: int, start: int = 0) -> list[int]:
        """Return the nodes of ``count`` numbers of the array ``name``, from ``start`` on."""
        self.require_within_limit(count)
        return [self._intern(("input", name, i)) for i in range(start, start + count)]

    def placeholders(self, count: int) -> list[int]:
        """Return new input nodes that read no array, for the variables of a loop."""
        return self.inputs(f"variable{len(self.nodes)}", count)

    def loop(
        self,
        variables: Sequence[int],
        initial: Sequence[int],
        updated: Sequence[int],
        running: int,
        singular: bool,
        tangents: Tangents | None = None,
    ) -> Loop:
        """Return a ``Loop``, with what it reads from outside."""
        more = tangents or Tangents((), (), (), ())
        outputs = [*updated, running, *more.updated]
        fixed = self.frontier(outputs, [*variables, *more.changes])
        read = {*initial, *fixed, *(seed for row in more.seeds for seed in row)}
        operands = tuple(sorted(a for a in read if self.number(a) is None))
        body = set(self.needed(outputs, set(fixed))).difference(fixed)
        size = sum(bool(self.operands(node)) for node in body)
        nodes = tuple(variables), tuple(initial), tuple(updated)
        return Loop(*nodes, running, tuple(fixed), operands, size, singular, tangents)

    def result(self, result: Result) -> int:
        return self._intern((result, *result.loop.operands))

    def loops(self, outputs: Iterable[int]) -> set[Loop]:
        """Return the outermost loops behind ``outputs``."""
        operations = (self.nodes[node][0] for node in self.needed(outputs))
        return {operation.loop for operation in operations if isinstance(operation, Result)}

    def frontier(self, outputs: Sequence[int], inputs: Iterable[int]) -> list[int]:
        """Return what is read on the way from ``inputs`` to ``outputs``, but for constants."""
        inner = self.dependents(inputs, self.needed(outputs))
        read = {*outputs, *(a for node in inner for a in self.operands(node))}
        return sorted(a for a in read - inner if self.number(a) is None)

    def operands(self, node: int) -> Sequence[int]:
        entry = self.nodes[node]
        return () if entry[0] in LEAVES else entry[1:]

    def apply(self, operation: Any, *operands: int) -> int:
        """Return the node for an operation, simplified where that changes no finite value."""
        primitive, nodes = PRIMITIVES[operation], self.nodes
        # The last operand alone rules out most nodes, at less cost than looking at all.
        if primitive.fold and nodes[operands[-1]][0] == "constant":
            numbers = [self.number(a) for a in operands]
            if None not in numbers:
                return self.constant(primitive.fold(*numbers))
        if primitive.simplify and (simpler := primitive.simplify(self, *operands)) is not None:
            return simpler
        return self._intern((operation, *(sorted(operands) if primitive.commutes else operands)))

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
