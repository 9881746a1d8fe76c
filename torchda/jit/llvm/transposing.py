"""The functions that move numbers between a tensor's rows and a kernel's lanes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from torchda.jit.llvm.values import INDEX, Array, Rows, Value

if TYPE_CHECKING:
    from torchda.jit.llvm.builder import Builder


def transposer(k: Builder, verb: str) -> str:
    """Define ``read`` or ``write``. Lanes past the end of the batch repeat its last member."""
    types = dict.fromkeys(("lanes", "rows", "stride", "index", "first", "count", "n"), INDEX)
    types.update(lanes="ptr", rows="ptr", index="ptr")
    lanes, rows, stride, index, first, count, n = values = [
        Value(k, type, f"%{name}") for name, type in types.items()
    ]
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


def _move_square(k: Builder, sources: Sequence[Array], targets: Sequence[Array]) -> None:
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
