"""The looped layout for several members at a time, so that they share each read of a dense layer.

A product of one row by a matrix is bound by the cache. With a row for each of a few members it is
bound by arithmetic. All else runs member after member, as in ``loops``.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from torchda.jit.codegen import routines
from torchda.jit.codegen.loops import AlongState, located
from torchda.jit.codegen.products import Strided
from torchda.jit.codegen.schedule import ArrayCall, Phase
from torchda.jit.ir.array_graph import ArrayGraph
from torchda.jit.ir.array_operations import Product
from torchda.jit.llvm import INDEX, Array, Rows, Size, Value
from torchda.jit.llvm.memory import clear, copy

MEMBERS = 4
#: The weights, in all, from which blocks gain more than their larger working memory loses.
MANY_WEIGHTS = 1024


def _is_dense_layer(graph: ArrayGraph, node: int) -> bool:
    """Whether a node multiplies one row by a matrix that all members share."""
    product = graph.nodes[node][0]
    if not isinstance(product, Product) or product.groups * product.rows > 1:
        return False
    return graph.nodes[graph.operands(node)[1]][:2] == ("input", "shared")


def suits_blocks(graph: ArrayGraph, outputs: list[int]) -> bool:
    layers = {graph.operands(a)[1] for a in graph.needed(outputs) if _is_dense_layer(graph, a)}
    return sum(map(graph.length, layers)) >= MANY_WEIGHTS


@dataclass(frozen=True)
class _PerMember(Array):
    """An array of each member of a block, ``stride`` numbers apart. A write reaches them all."""

    stride: Size = field(kw_only=True)

    def at(self, *indices: Size) -> _PerMember:
        view = super().at(*indices)
        return replace(self, pointer=view.pointer, shape=view.shape)

    def __setitem__(self, index: Size | tuple[Size, ...], value: Value | float) -> None:
        for member in range(MEMBERS):
            _own(self, member)[index] = value


def _own(array: Array, member: Size) -> Array:
    if not isinstance(array, _PerMember):
        return array
    start = Array(array.pointer, array.element).at(member * array.stride)
    return Array(start.pointer, array.element, array.shape)


def _strided(array: Array) -> Strided:
    return Strided(_own(array, 0), array.stride if isinstance(array, _PerMember) else 0)


class InBlocks(AlongState):
    """Takes ``MEMBERS`` members at a time. The last block of a batch may have fewer."""

    together = MEMBERS

    def array(self, *shape: Size) -> Array:
        memory = super().array(MEMBERS, *shape)
        stride: Size = 1
        for extent in memory.shape[1:]:
            stride = stride * extent
        return _PerMember(memory.pointer, memory.element, memory.shape[1:], stride=stride)

    def own_part(self, memory: Array, size: Size) -> Array:
        return _PerMember(super().own_part(memory, size).pointer, memory.element, stride=size)

    def _present(self) -> Value:
        return self.k.minimum(self.k.count - self.k.first, MEMBERS)

    def read(self, rows: Rows, array: Array, count: Size, column: Size = 0) -> None:
        with self.k.range(self._present()) as member:
            copy(self.k, _own(array, member), rows.row(self.k.first + member).at(column), count)

    def write(self, rows: Rows, array: Array, count: Size, column: Size = 0) -> None:
        with self.k.range(self._present()) as member:
            copy(self.k, rows.row(self.k.first + member).at(column), _own(array, member), count)

    def any(self, array: Array) -> Value:
        found = self.k.cell(0, INDEX)
        with self.k.range(self._present()) as member:
            found[0] = self.k.where(super().any(_own(array, member)), 1, found[0])
        return found[0] > 0

    def clear(self, array: Array, count: int) -> None:
        with self.k.range(self._present()) as member:
            clear(self.k, _own(array, member), count)

    def _call(
        self, graph: ArrayGraph, call: ArrayCall, arrays: Mapping[str, Array], work: Array
    ) -> None:
        k, singly = self.k, self._present()  # the members that are left to take one by one
        operands = [located(graph, arrays, place).at(start) for place, start in call.operands]
        product, result = graph.nodes[call.node][0], located(graph, arrays, call.result)
        if _is_dense_layer(graph, call.node):
            # The rows of absent members hold what an earlier block left, and are not read again.
            with k.when(singly > 1):
                row, matrix = _strided(operands[0]), operands[1]
                routines.call_for_members(k, product, MEMBERS, row, matrix, _strided(result))
            singly = k.where(singly > 1, 0, singly)
        with k.range(singly) as member:
            own = [_own(operand, member) for operand in operands]
            routines.call(k, product, own, _own(result, member), _own(work, 0))

    def _loops(
        self, graph: ArrayGraph, phase: Phase, arrays: Mapping[str, Array], work: Array
    ) -> int:
        names = {graph.place(place)[0] for place in phase.touched()}
        with self.k.range(self._present()) as member:
            own = {name: _own(a, member) if name in names else a for name, a in arrays.items()}
            size = super()._loops(graph, phase, own, _own(work, 0))
        return size
