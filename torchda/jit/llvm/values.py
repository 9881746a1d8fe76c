"""The operands of a kernel: values, arrays in memory, and tensors with a row per member."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torchda.jit.llvm.builder import Builder

INDEX, FLAG = "i64", "i1"


@dataclass(frozen=True, eq=False)
class Value:
    """An index, or one number per lane. Comparisons give a flag, or a mask per lane."""

    builder: Builder
    type: str
    name: str

    def _pair(self, other: Operand, on_index: str, on_real: str, swap: bool = False) -> Value:
        k = self.builder
        a, b = self.name, k.like(other, self.type).name
        if swap:
            a, b = b, a
        code = on_index if self.type == INDEX else on_real
        code = code if k.fused_rounding else code.removesuffix(" contract")
        result = self.type if "cmp" not in code else FLAG if self.type == INDEX else k.mask
        return k.emit(result, f"{code} {self.type} {a}, {b}")

    def __add__(self, other: Operand) -> Value:
        return self._pair(other, "add nsw", "fadd contract")

    def __sub__(self, other: Operand) -> Value:
        return self._pair(other, "sub nsw", "fsub contract")

    def __rsub__(self, other: Operand) -> Value:
        return self._pair(other, "sub nsw", "fsub contract", swap=True)

    def __mul__(self, other: Operand) -> Value:
        return self._pair(other, "mul nsw", "fmul contract")

    def __truediv__(self, other: Operand) -> Value:
        return self._pair(other, "sdiv", "fdiv")

    def __rtruediv__(self, other: Operand) -> Value:
        return self._pair(other, "sdiv", "fdiv", swap=True)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Value:
        return self.builder.emit(self.type, f"fneg {self}")

    def __lt__(self, other: Operand) -> Value:
        return self._pair(other, "icmp slt", "fcmp olt")

    def __le__(self, other: Operand) -> Value:
        return self._pair(other, "icmp sle", "fcmp ole")

    def __gt__(self, other: Operand) -> Value:
        return self._pair(other, "icmp sgt", "fcmp ogt")

    def __ge__(self, other: Operand) -> Value:
        return self._pair(other, "icmp sge", "fcmp oge")

    def equals(self, other: Operand) -> Value:
        return self._pair(other, "icmp eq", "fcmp oeq")

    def __and__(self, other: Operand) -> Value:
        return self._pair(other, "and", "and")

    def __or__(self, other: Value) -> Value:
        return self._pair(other, "or", "or")

    def __invert__(self) -> Value:
        return self.builder.emit(self.type, f"xor {self}, splat (i1 true)")

    def __floordiv__(self, other: Size) -> Value:
        return self._pair(other, "sdiv", "")

    def __rshift__(self, other: Size) -> Value:
        return self._pair(other, "lshr", "")

    def __str__(self) -> str:
        return f"{self.type} {self.name}"


Operand = Value | float
Size = Value | int


@dataclass(frozen=True)
class Array:
    """Memory with row-major ``shape``. A partial index, through ``at``, gives a view."""

    pointer: Value
    element: str
    shape: tuple[Size, ...] = (0,)

    def at(self, *indices: Size) -> Array:
        """Return the view that starts at these leading indices."""
        k = self.pointer.builder
        offset: Size = indices[0] if indices else 0
        for axis in range(1, len(self.shape)):
            offset = offset * self.shape[axis]
            if axis < len(indices):
                offset = offset + indices[axis]
        where = f"getelementptr inbounds {self.element}, {self.pointer}, {k.like(offset, INDEX)}"
        return Array(k.emit("ptr", where), self.element, self.shape[len(indices) :] or (0,))

    def __getitem__(self, index: Size | tuple[Size, ...]) -> Value:
        k = self.pointer.builder
        cell = self.at(*index) if isinstance(index, tuple) else self.at(index)
        value = k.emit(self.element, f"load {self.element}, {cell.pointer}")
        return k.broadcast(value) if self.element == k.scalar else value

    def __setitem__(self, index: Size | tuple[Size, ...], value: Operand) -> None:
        k = self.pointer.builder
        cell = self.at(*index) if isinstance(index, tuple) else self.at(index)
        if self.element == k.scalar and isinstance(value, Value) and value.type == k.real:
            value = k.emit(k.scalar, f"extractelement {value}, i32 0")
        k.lines.append(f"store {k.like(value, self.element)}, {cell.pointer}")

    def part(self, narrow: Builder, index: Size) -> Array:
        """Return the view of the ``index``-th run of ``narrow.lanes`` lanes in every entry."""
        k, pointer = self.pointer.builder, Value(narrow, "ptr", self.pointer.name)
        if self.element != k.real:
            return Array(pointer, self.element)
        start = Array(pointer, narrow.real).at(index).pointer
        return Array(start, narrow.real, (0, k.lanes // narrow.lanes))

    def vector(self, index: Size) -> Value:
        """Return the neighboring numbers from ``index`` on, one in each lane."""
        k = self.pointer.builder
        return k.emit(k.real, f"load {k.real}, {self.at(index).pointer}, align 1")

    def set_members(self, value: Value) -> None:
        """Write a number for each member in hand, to an array that has one for every member."""
        k = self.pointer.builder
        left = k.count - k.first
        with k.when(left >= k.lanes):
            self.set_vector(k.first, value)
        with k.when(left < k.lanes):  # a masked store is slow
            self.set_vector(k.first, value, k.lanes_below(left))

    def set_vector(self, index: Size, value: Value, mask: Value | None = None) -> None:
        """Write the lanes of ``value``, or those in ``mask``, to neighboring numbers."""
        k, start = self.pointer.builder, self.at(index).pointer
        if mask is None:
            k.lines.append(f"store {value}, {start}, align 1")
        else:
            k.call(f"llvm.masked.store.{k.suffix}.p0", value, start, "i32 1", mask)


@dataclass(frozen=True)
class Rows:
    """A tensor with one row per member, moved between memory and lanes in runs of columns."""

    pointer: Value
    stride: Value
    index: Value

    def _move(self, verb: str, array: Array, count: Size, column: Size) -> None:
        k = self.pointer.builder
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
        return Array(self.pointer, k.scalar).at(row[0] * self.stride)

    def read(self, array: Array, count: Size, column: Size = 0) -> None:
        """Copy ``count`` columns, from ``column`` on, of the current members into ``array``."""
        self._move("read", array, count, column)

    def write(self, array: Array, count: Size, column: Size = 0) -> None:
        """Copy the first ``count`` entries of ``array`` to the columns from ``column`` on."""
        self._move("write", array, count, column)
