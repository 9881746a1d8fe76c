"""A graph whose nodes are whole arrays, so that its size does not grow with the state.

Elementwise operations are those of the scalar graph, and a node of length 1 broadcasts. Linear
operations join them: a ``Move`` of elements, the ``Total`` of an array, and ``array_operations``.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchda.jit.ir.array_operations import ArrayOperation, InnerProducts, Literal
from torchda.jit.ir.graph import ONE, ZERO, Graph
from torchda.jit.ir.moves import ARRAY, BITS, NEXT, Integers, Move, without_repeats
from torchda.jit.ir.term import Node

#: The most terms of a sum that are written out one by one.
MAX_TERMS = 64
#: Sums of up to this many terms always are.
FEW_TERMS = 16
#: Up to this many long sums are each a ``Total``. More are the rows of one product.
FEW_SUMS = 4


@dataclass(frozen=True)
class Total:
    """The sum of an array of ``length`` elements."""

    length: int


def _inverse(readers: Integers, positions: Integers, length: int) -> Move:
    """Return the move that takes each reader's weight back to its position, where none repeats.

    The weights are source 0. The other positions read source 1, which is to be zero.
    """
    ids = np.ones(length, np.int64)
    ids[positions] = readers << BITS
    return Move.of(ids)


class ArrayGraph(Graph):
    """An input node is ``("input", name, start, length)``. Elements have the ids of ``moves``."""

    limit, limit_unit, max_terms = 6_000, "array operations", MAX_TERMS

    def __init__(self) -> None:
        self.lengths: list[int] = []
        self._moves: dict[tuple[bytes, ...], Move] = {}
        self._transposes: dict[tuple[Move, int, int], list[Move]] = {}
        super().__init__()

    def copy(self) -> Self:
        other = super().copy()
        other.lengths, other._moves = self.lengths.copy(), self._moves.copy()
        return other

    def _intern(self, node: Node) -> int:
        found = super()._intern(node)
        if found == len(self.lengths):
            operation = node[0]
            if isinstance(operation, Move | ArrayOperation):
                self.lengths.append(operation.length)
            elif operation == "input":
                self.lengths.append(node[3])
            elif operation == "constant" or isinstance(operation, Total):
                self.lengths.append(1)
            else:
                self.lengths.append(max(self.lengths[a] for a in node[1:]))
        return found

    def length(self, node: int) -> int:
        return self.lengths[node]

    def inputs(self, name: str, count: int, start: int = 0) -> list[int]:
        return [self._intern(("input", name, start, count))] if count else []

    def constants(self, values: Tensor) -> list[int] | None:
        equal = len(values) and bool((values == values[0]).all())
        return [self.constant(float(values[0]))] if equal else None

    def literal(self, values: Tensor) -> Tensor:
        nodes = self.constants(values.flatten())
        literal = Literal(values.double().contiguous().numpy().tobytes())
        return self.ids_of(nodes or [self.apply(literal)], values.shape)

    def size(self, outputs: Iterable[int]) -> int:
        operations = [self.nodes[node][0] for node in self.needed(outputs)]
        routines = sum(op.work for op in operations if isinstance(op, ArrayOperation))
        return super().size(outputs) + routines

    def _elements(self, node: int, length: int) -> Integers:
        """Return the ids of a node's elements: those of its sources, if it only moves them."""
        move = self.nodes[node][0]
        if not isinstance(move, Move) or move.length != length:
            return self.ids_of([node], (length,)).numpy()
        ids = move.elements()
        return np.asarray(ids & ~ARRAY | np.array(self.operands(node))[ids & ARRAY])

    def part(self, node: int, start: int, length: int) -> int:
        """Return the node of ``length`` neighboring elements of another.

        The gradient on an array that is read in parts is a sum of those parts, each padded with
        zeros. Taking it apart again here leaves nothing of that to compute.
        """
        operation, operands = self.nodes[node][0], self.operands(node)
        if self.lengths[node] == 1:
            return node
        if operation in ("add", "sub", "neg"):
            return self.apply(operation, *(self.part(a, start, length) for a in operands))
        return self._gather(self._elements(node, self.lengths[node])[start : start + length])

    def padded(self, node: int, rows: int, width: int, margin: int) -> int:
        """Return the node of a matrix with ``margin`` zeros before and after each row."""
        ids = self._elements(node, rows * width).reshape(rows, width)
        return self._gather(np.pad(ids, ((0, 0), (margin, margin))).ravel())

    def nodes_of(self, ids: Tensor) -> list[int]:
        return [self._gather(ids.reshape(-1).numpy())] if ids.numel() else []

    def ids_of(self, nodes: Sequence[int], shape: Sequence[int]) -> Tensor:
        count = math.prod(shape)
        if not count or self.lengths[nodes[0]] == 1:
            return super().ids_of(nodes[:1] or [ZERO], ()).expand(tuple(shape))
        ids = torch.arange(nodes[0], count * NEXT, NEXT, device="cpu")
        return ids.reshape(tuple(shape))

    def _gather(self, ids: Integers) -> int:
        """Return the node of the array whose elements have these ids."""
        runs = Move.of(ids)
        sources, which = np.unique(runs.ids & ARRAY, return_inverse=True)
        numbered = Move(runs.starts, runs.ids & ~ARRAY | which, runs.strides)
        return self.apply(numbered, *sources.tolist())

    def apply(self, operation: Any, *operands: int) -> int:
        if isinstance(operation, Move):
            return self._move(operation, operands)
        if isinstance(operation, ArrayOperation):
            return ZERO if operation.vanishes(operands) else self._intern((operation, *operands))
        if not isinstance(operation, Total):
            return super().apply(operation, *operands)
        if self.lengths[operands[0]] == 1:
            return self.apply("mul", self.constant(operation.length), *operands)
        return self._intern((operation, *operands))

    def _move(self, move: Move, sources: Sequence[int]) -> int:
        """Return the node of a move, or a simpler one with the same elements."""
        first = sources[0]
        uniform = np.array([self.lengths[source] == 1 for source in sources])
        if uniform.all() and len(set(sources)) == 1:
            return first
        if len(move.ids) == 1 and move.strides[0] and move.length == self.lengths[first]:
            return first
        if len(move.ids) == 1 and not move.strides[0] and move.length > 1:
            return self._gather(move.ids | first)
        if all(self.nodes[s][0] == "neg" or s == ZERO for s in sources):
            # Negating afterward saves storing the array twice.
            return self.apply("neg", self._move(move, [self.apply("neg", s) for s in sources]))
        if uniform.any():
            fixed = uniform[move.ids & ARRAY]
            ids = np.where(fixed, move.ids & ARRAY, move.ids)
            move = Move(move.starts, ids, move.strides * ~fixed)
        return self._intern((self._moves.setdefault(move.key(), move), *sources))

    def totals(self, groups: Tensor) -> Tensor | None:
        count, terms = groups.shape
        if terms > FEW_TERMS and count > FEW_SUMS:
            adjacent = groups[0, 1] - groups[0, 0] == NEXT
            if terms > MAX_TERMS or adjacent:
                return self.ids_of([self._row_sums(groups.numpy())], (count,))
        if terms <= max(FEW_TERMS, count) or count > MAX_TERMS:
            return None
        nodes = [self.apply(Total(terms), *self.nodes_of(group)) for group in groups]
        return super().ids_of(nodes, (count,))

    def _row_sums(self, ids: Integers) -> int:
        return self.apply(InnerProducts(1, 1, *ids.shape), ONE, self._gather(ids.ravel()))

    def linear_tangent(self, node: int, changes: Sequence[int]) -> int:
        operation = self.nodes[node][0]
        if isinstance(operation, ArrayOperation):
            return operation.tangent(self, self.operands(node), changes)
        return self.apply(operation, *changes)

    def unbroadcast(self, change: int, length: int, operand: int) -> int:
        return self.apply(Total(length), change) if self.lengths[operand] < length else change

    def transposed(self, node: int, index: int, weight: int) -> int:
        operation, source = self.nodes[node][0], self.operands(node)[index]
        if isinstance(operation, Total):
            return weight
        if isinstance(operation, ArrayOperation):
            gradient = operation.adjoint(self, self.operands(node), index, weight)
            return self.unbroadcast(gradient, operation.operand_lengths[index], source)
        return self._transposed_move(operation, index, self.lengths[source], weight)

    def _transposed_move(self, move: Move, index: int, length: int, weight: int) -> int:
        """Give each position of a move's source the sum of the weights of those that read it."""
        key = move, index, length
        if key not in self._transposes:
            ids = move.elements()
            readers = np.flatnonzero(ids & ARRAY == index)
            positions = ids[readers] >> BITS
            if (sums := self._long_sums(readers, positions, length, weight)) is not None:
                return sums
            self._transposes[key] = [
                _inverse(readers[group], positions[group], length)
                for group in without_repeats(positions)
            ]
        return self.total(
            self.apply(back, weight, ZERO) if (back.ids & ARRAY).any() else self.apply(back, weight)
            for back in self._transposes[key]
        )

    def _long_sums(
        self, readers: Integers, positions: Integers, length: int, weight: int
    ) -> int | None:
        """Return the sums of ``_transposed_move``, or ``None`` if they are better written out."""
        counts = np.bincount(positions)
        most = int(counts.max())
        if most <= FEW_TERMS:
            return None
        little_padding = np.count_nonzero(counts) * most <= 4 * len(readers)
        if length > FEW_SUMS and little_padding:
            return self._sums_of_readers(readers, positions, length, weight)
        if length <= min(most, MAX_TERMS):
            return self._sums_by_position(readers, positions, length, weight)
        if most <= MAX_TERMS:
            return None
        # Positions with like numbers of readers go together, so that little is padded.
        sizes = np.log2(counts[positions]).astype(np.int64) // 2
        return self.total(
            self._sums_of_readers(readers[alike], positions[alike], length, weight)
            for alike in (sizes == size for size in np.unique(sizes))
        )

    def _sums_of_readers(
        self, readers: Integers, positions: Integers, length: int, weight: int
    ) -> int:
        """Gather the weights of each position's readers into a row, and add the rows up."""
        read, counts = np.unique(positions, return_counts=True)
        rows = np.zeros((len(read), counts.max()), np.int64)
        in_order = readers[np.argsort(positions, kind="stable")]
        rows[np.arange(counts.max()) < counts[:, None]] = in_order << BITS | weight
        sums = np.zeros(length, np.int64)
        sums[read] = self.ids_of([self._row_sums(rows)], read.shape).numpy()
        return self._gather(sums)

    def _sums_by_position(
        self, readers: Integers, positions: Integers, length: int, weight: int
    ) -> int:
        """Add up the weights of each position's readers in a ``Total`` of its own."""
        groups = (readers[positions == position] << BITS for position in range(length))
        sums = [
            self.apply(Total(len(group)), self._gather(group | weight)) if len(group) else ZERO
            for group in groups
        ]
        return self._gather(np.array(sums))

    def _is_weight(self, node: int) -> bool:
        return self.nodes[node][:2] in (("input", "shared"), ("input", "theta"))

    def recomputed(self, node: int) -> bool:
        # A shift of a stored array, or the difference of two, is cheaper than one more array.
        operation = self.nodes[node][0]
        if isinstance(operation, Move):
            return not operation.scattered or all(map(self._is_weight, self.operands(node)))
        if isinstance(operation, Literal):
            return True
        cheap = operation in ("add", "sub", "neg")
        return cheap and all(isinstance(self.nodes[a][0], Move) for a in self.operands(node))
