"""Tensors with one row per member, and the transposition between their rows and a kernel's lanes.

``Builder.rows`` declares one.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

from torchda.jit.llvm.instructions import FLAG, INDEX, Array, FunctionBuilder, Size, Value
from torchda.jit.llvm.shuffles import transposed
from torchda.jit.llvm.subroutines import call_subroutine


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
        arguments = array.pointer, start, self.stride, self.index, k.first, k.count
        write = functools.partial(_transpose, verb == "read")
        call_subroutine(k, f"rows.{verb}", write, *arguments, k.like(count, INDEX))

    def row(self, member: Value) -> Array:
        """Return one member's row as it lies in memory."""
        k = self.pointer.builder
        row = k.cell(member)
        with k.when(k.emit(FLAG, f"icmp ne {self.index}, null")):
            row[0] = Array(self.index, INDEX)[member]
        start = Array(self.pointer, k.scalar).at(row[0] * self.stride)
        return replace(start, pitch=self.pitch or 1)

    def read(self, array: Array, count: Size, column: Size = 0) -> None:
        """Copy ``count`` columns, from ``column`` on, of the current members into ``array``."""
        self._move("read", array, count, column)

    def write(self, array: Array, count: Size, column: Size = 0) -> None:
        """Copy the first ``count`` entries of ``array`` to the columns from ``column`` on."""
        self.pointer.builder.written.add(self.name)
        self._move("write", array, count, column)


def _transpose(
    reads: bool,
    k: FunctionBuilder,
    lanes: Value,
    rows: Value,
    stride: Value,
    index: Value,
    first: Value,
    count: Value,
    columns: Value,
) -> None:
    """Copy from ``rows`` to ``lanes`` if it ``reads``, and else back, in squares where it can.

    Lanes past the end of the batch repeat its last member.
    """
    side = min(k.lanes, 4)
    square, whole = k.narrowed(side), columns & -side
    with k.range(0, k.lanes, side) as lane:
        members = (k.minimum(first + lane + offset, count - 1) for offset in range(side))
        starts = [Rows(rows, stride, index).row(member) for member in members]
        vectors = Array(Array(lanes, k.scalar).at(lane).pointer, k.scalar, (0, k.lanes))
        with k.range(0, whole, side) as column:
            in_rows = [start.at(column) for start in starts]
            in_lanes = [vectors.at(column + i) for i in range(side)]
            sources, targets = (in_rows, in_lanes) if reads else (in_lanes, in_rows)
            loads = (f"load {square.real}, {source.pointer}, align 1" for source in sources)
            loaded = [square.emit(square.real, load) for load in loads]
            for target, value in zip(targets, transposed(square, loaded), strict=True):
                k.lines.append(f"store {value}, {target.pointer}, align 1")
        with k.range(whole, columns) as column:
            vector = vectors.at(column)
            for offset, start in enumerate(starts):
                in_row, in_lane = start.at(column), vector.at(offset)
                source, target = (in_row, in_lane) if reads else (in_lane, in_row)
                number = k.emit(k.scalar, f"load {k.scalar}, {source.pointer}")
                k.lines.append(f"store {number}, {target.pointer}")
