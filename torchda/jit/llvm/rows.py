"""Tensors with one row per member, and the transposition between their rows and a kernel's lanes.

``Builder.rows`` declares one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from torchda.jit.llvm.instructions import FLAG, INDEX, Array, FunctionBuilder, Size, Value


@dataclass(frozen=True)
class Rows:
    """A tensor with one row per member, moved between memory and lanes in runs of columns."""

    pointer: Value
    stride: Value
    index: Value
    #: The numbers from one column to the next, if the target interleaves members.
    pitch: Value | None = None
    name: str = ""  #: of the kernel's argument

    def _move(self, verb: str, array: Array, count: Size, column: Size) -> None:
        k = self.pointer.builder
        if self.pitch is not None:
            row = self.row(k.first).at(column)
            source, target = (row, array) if verb == "read" else (array, row)
            with k.range(count) as i:
                replace(target, shape=(0,))[i] = replace(source, shape=(0,))[i]
            return
        start = Array(self.pointer, k.scalar).at(column).pointer
        arguments = (array.pointer, start, self.stride, self.index, k.first, k.count)
        listed = ", ".join(map(str, (*arguments, k.like(count, INDEX))))
        k.lines.append(f"call void @{verb}({listed})")

    def row(self, member: Value) -> Array:
        """Return one member's row as it lies in memory."""
        k = self.pointer.builder
        row = k.cell(member)
        with k.when(k.emit(FLAG, f"icmp ne {self.index}, null")):
            row[0] = Array(self.index, INDEX)[member]
        return replace(
            Array(self.pointer, k.scalar).at(row[0] * self.stride), pitch=self.pitch or 1
        )

    def read(self, array: Array, count: Size, column: Size = 0) -> None:
        """Copy ``count`` columns, from ``column`` on, of the current members into ``array``."""
        self._move("read", array, count, column)

    def write(self, array: Array, count: Size, column: Size = 0) -> None:
        """Copy the first ``count`` entries of ``array`` to the columns from ``column`` on."""
        self.pointer.builder.written.add(self.name)
        self._move("write", array, count, column)


def transposer(k: FunctionBuilder, verb: str) -> str:
    """Define ``read`` or ``write``. Lanes past the end of the batch repeat its last member."""
    lanes, rows, index = (Value(k, "ptr", name) for name in ("%lanes", "%rows", "%index"))
    stride, first, count, n = (Value(k, INDEX, f"%{x}") for x in ("stride", "first", "count", "n"))
    values = lanes, rows, stride, index, first, count, n
    side = min(k.lanes, 4)
    square, whole = k.narrowed(side), n & -side
    with k.range(0, k.lanes, side) as lane:
        members = (k.minimum(first + lane + offset, count - 1) for offset in range(side))
        starts = [Rows(rows, stride, index).row(member) for member in members]
        vectors = Array(Array(lanes, k.scalar).at(lane).pointer, k.scalar, (0, k.lanes))
        with k.range(0, whole, side) as column:
            ends = [s.at(column) for s in starts], [vectors.at(column + i) for i in range(side)]
            _move_square(square, *(ends if verb == "read" else ends[::-1]))
        with k.range(whole, n) as column:
            vector = vectors.at(column)
            for offset, start in enumerate(starts):
                pair = start.at(column).pointer, vector.at(offset).pointer
                source, target = pair if verb == "read" else pair[::-1]
                number = k.emit(k.scalar, f"load {k.scalar}, {source}")
                k.lines.append(f"store {number}, {target}")
    return k.function(f"internal void @{verb}({', '.join(map(str, values))}) noinline")


def _move_square(k: FunctionBuilder, sources: Sequence[Array], targets: Sequence[Array]) -> None:
    """Transpose in registers: each round swaps the blocks off the diagonal, of twice the size."""
    vectors = [k.emit(k.real, f"load {k.real}, {source.pointer}, align 1") for source in sources]
    side, bit = len(vectors), 1

    def mixed(row: int) -> Value:
        picks = (side * bool(c & bit) + (c & ~bit | row & bit) for c in range(side))
        mask = f"<{side} x i32> <{', '.join(f'i32 {pick}' for pick in picks)}>"
        return k.emit(k.real, f"shufflevector {vectors[row & ~bit]}, {vectors[row | bit]}, {mask}")

    while bit < side:
        vectors, bit = [mixed(row) for row in range(side)], 2 * bit
    for target, vector in zip(targets, vectors, strict=True):
        k.lines.append(f"store {vector}, {target.pointer}, align 1")
