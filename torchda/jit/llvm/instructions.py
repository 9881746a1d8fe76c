"""The values, arrays and control flow of one LLVM function, written with Python operators.

``Builder`` adds a kernel's arguments and its loop over the batch. The IR is written as text, since
llvmlite's own builder takes longer than LLVM does on large kernels.
"""

from __future__ import annotations

import copy
import ctypes
import hashlib
import itertools
import struct
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import torch

INDEX, FLAG = "i64", "i1"


@dataclass(eq=False, slots=True)  # not frozen, which would make each instruction slower to write
class Value:
    """An index, or one number per lane. Comparisons give a flag, or a mask per lane."""

    builder: FunctionBuilder
    type: str
    name: str

    def _binary(self, other: Operand, on_index: str, on_real: str, swap: bool = False) -> Value:
        k = self.builder
        a, b = self.name, k.like(other, self.type).name
        if swap:
            a, b = b, a
        code = on_index if self.type == INDEX else on_real
        code = code if k.fused_rounding else code.removesuffix(" contract")
        truth = FLAG if self.type == INDEX else k.mask
        return k.emit(truth if "cmp" in code else self.type, f"{code} {self.type} {a}, {b}")

    def __add__(self, other: Operand) -> Value:
        return self._binary(other, "add nsw", "fadd contract")

    def __sub__(self, other: Operand) -> Value:
        return self._binary(other, "sub nsw", "fsub contract")

    def __rsub__(self, other: Operand) -> Value:
        return self._binary(other, "sub nsw", "fsub contract", swap=True)

    def __mul__(self, other: Operand) -> Value:
        return self._binary(other, "mul nsw", "fmul contract")

    def __truediv__(self, other: Operand) -> Value:
        return self._binary(other, "sdiv", "fdiv")

    def __rtruediv__(self, other: Operand) -> Value:
        return self._binary(other, "sdiv", "fdiv", swap=True)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Value:
        return self.builder.emit(self.type, f"fneg {self}")

    def __lt__(self, other: Operand) -> Value:
        return self._binary(other, "icmp slt", "fcmp olt")

    def __le__(self, other: Operand) -> Value:
        return self._binary(other, "icmp sle", "fcmp ole")

    def __gt__(self, other: Operand) -> Value:
        return self._binary(other, "icmp sgt", "fcmp ogt")

    def __ge__(self, other: Operand) -> Value:
        return self._binary(other, "icmp sge", "fcmp oge")

    def equals(self, other: Operand) -> Value:
        return self._binary(other, "icmp eq", "fcmp oeq")

    def __and__(self, other: Operand) -> Value:
        return self._binary(other, "and", "and")

    def __or__(self, other: Value) -> Value:
        return self._binary(other, "or", "or")

    def __invert__(self) -> Value:
        return self.builder.emit(self.type, f"xor {self}, splat (i1 true)")

    def __floordiv__(self, other: Size) -> Value:
        return self._binary(other, "sdiv", "")

    def __rshift__(self, other: Size) -> Value:
        return self._binary(other, "lshr", "")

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
    pitch: Size = 1  #: the elements from one entry to the next

    def at(self, *indices: Size) -> Array:
        """Return the view that starts at these leading indices."""
        k = self.pointer.builder
        offset: Size = indices[0] if indices else 0
        for axis in range(1, len(self.shape)):
            offset = offset * self.shape[axis]
            if axis < len(indices):
                offset = offset + indices[axis]
        offset = offset * self.pitch if self.pitch != 1 else offset
        where = f"getelementptr inbounds {self.element}, {self.pointer}, {k.like(offset, INDEX)}"
        shape = self.shape[len(indices) :] or (0,)
        return Array(k.emit("ptr", where), self.element, shape, self.pitch)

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

    def part(self, narrow: FunctionBuilder, index: Size) -> Array:
        """Return the view of the ``index``-th run of ``narrow.lanes`` lanes in every entry."""
        k, pointer = self.pointer.builder, Value(narrow, "ptr", self.pointer.name)
        if self.element != k.real:
            return Array(pointer, self.element)
        start = Array(pointer, narrow.real).at(index).pointer
        return Array(start, narrow.real, (0, k.lanes // narrow.lanes), self.pitch)

    def vector(self, index: Size) -> Value:
        """Return the neighboring numbers from ``index`` on, one in each lane."""
        k = self.pointer.builder
        return k.emit(k.real, f"load {k.real}, {self.at(index).pointer}, align 1")

    def set_members(self, value: Value) -> None:
        """Write a number for each current member, to an array that has one for every member."""
        k = self.pointer.builder
        if k.lanes == 1:
            self[k.first] = value
            return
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


class Subroutine(NamedTuple):
    """A function that ``subroutines`` has written. It is the same in every kernel that has it."""

    name: str
    signature: str
    definition: str


class FunctionBuilder:
    """One LLVM function under construction, on vectors of ``lanes`` numbers."""

    #: In a kernel, the number of members, and the first of those that are being computed.
    count: Value
    first: Value

    def __init__(self, dtype: torch.dtype, lanes: int, attributes: str) -> None:
        self.dtype, self.scalar = dtype, "double" if dtype == torch.float64 else "float"
        self._set_lanes(lanes)
        self._attributes = attributes
        #: Whether to hide counters from LLVM's strength reduction, which is slow on deep nests.
        self.plain_loops = False
        #: Whether a product and a sum may round once.
        self.fused_rounding = True
        self.lines: list[str] = []
        #: The other functions of the module, defined or declared, by symbol.
        self.definitions: dict[str, str] = {}
        self.subroutines: list[Subroutine] = []
        #: The names of the arguments with a row per member that it writes.
        self.written: set[str] = set()
        self._cells: list[str] = []
        self._names = itertools.count()

    def _set_lanes(self, lanes: int) -> None:
        self.lanes, self.suffix = lanes, f"v{lanes}f{torch.finfo(self.dtype).bits}"
        self.real, self.mask = f"<{lanes} x {self.scalar}>", f"<{lanes} x i1>"

    def narrowed(self, lanes: int) -> Self:
        """Return a builder that writes into the same kernel, on vectors of fewer lanes."""
        narrow = copy.copy(self)
        narrow._set_lanes(lanes)
        return narrow

    def emit(self, type: str, instruction: str) -> Value:
        """Append one instruction and return its result."""
        name = self._name()
        self.lines.append(f"{name} = {instruction}")
        return Value(self, type, name)

    def _name(self) -> str:
        return f"%v{next(self._names)}"

    def like(self, value: Operand, type: str) -> Value:
        """Return a Python number as a constant of ``type``; a ``Value`` passes through."""
        if isinstance(value, Value):
            return value
        if type == INDEX:
            return Value(self, INDEX, str(int(value)))
        if self.scalar == "float":
            value = ctypes.c_float(value).value
        number = "0x" + struct.pack(">d", value).hex()
        return Value(
            self, type, number if type == self.scalar else f"splat ({self.scalar} {number})"
        )

    def broadcast(self, value: Value) -> Value:
        """Put a scalar, or an index as a number, in every lane."""
        if value.type == INDEX:
            value = self.emit(self.scalar, f"sitofp {value} to {self.scalar}")
        one = self.emit(self.real, f"insertelement {self.real} poison, {value}, i32 0")
        zeros = f"<{self.lanes} x i32> zeroinitializer"
        return self.emit(self.real, f"shufflevector {one}, {self.real} poison, {zeros}")

    def where(self, condition: Value, a: Operand, b: Operand) -> Value:
        """Return ``a`` where a flag or a mask holds, and ``b`` elsewhere."""
        type = INDEX if condition.type == FLAG else self.real
        type = next((v.type for v in (a, b) if isinstance(v, Value)), type)
        return self.emit(type, f"select {condition}, {self.like(a, type)}, {self.like(b, type)}")

    def minimum(self, a: Value, b: Operand) -> Value:
        return self.where(a < b, a, b)

    def maximum(self, a: Value, b: Operand) -> Value:
        return self.where(a > b, a, b)

    def lanes_below(self, count: Value) -> Value:
        """Return the mask of the first ``count`` lanes."""
        numbers = ", ".join(str(self.like(lane, self.scalar)) for lane in range(self.lanes))
        return Value(self, self.real, f"<{numbers}>") < self.broadcast(count)

    def from_lanes(self, cells: Sequence[Array]) -> Value:
        """Return the vector of the first number of each array."""
        vector = Value(self, self.real, "poison")
        for lane, cell in enumerate(cells):
            number = self.emit(self.scalar, f"load {self.scalar}, {cell.pointer}")
            vector = self.emit(self.real, f"insertelement {vector}, {number}, i32 {lane}")
        return vector

    def shuffle(self, a: Value, b: Value, lanes: Iterable[int]) -> Value:
        """Return the vector of these ``lanes`` of ``a`` followed by ``b``."""
        listed = ", ".join(f"i32 {lane}" for lane in lanes)
        return self.emit(self.real, f"shufflevector {a}, {b}, <{self.lanes} x i32> <{listed}>")

    def constants(self, values: Any) -> Array:
        """Return whole or real numbers that are known now as an array of the module."""
        numbers = np.asarray(values)
        element = INDEX if numbers.dtype.kind == "i" else self.scalar
        kind = np.int64 if element == INDEX else f"f{self.dtype.itemsize}"
        data = np.append(numbers, 0).astype(kind).tobytes()  # no array may be empty
        symbol = "@constants." + hashlib.sha256(data).hexdigest()[:16]
        text = "\\" + data.hex("\\")
        self.definitions[symbol] = (
            f'{symbol} = internal constant [{len(data)} x i8] c"{text}", align 64'
        )
        return Array(Value(self, "ptr", symbol), element)

    def sum_of_lanes(self, value: Value) -> Value:
        zero = self.like(0.0, self.scalar)
        return self.call(f"llvm.vector.reduce.fadd.{self.suffix}", zero, value, type=self.scalar)

    def any(self, mask: Value) -> Value:
        """Return whether ``mask`` holds in some lane."""
        bits = self.emit(f"i{self.lanes}", f"bitcast {mask} to i{self.lanes}")
        return self.emit(FLAG, f"icmp ne {bits}, 0")

    def dot(self, a: Array, b: Array, count: Size, start: Operand = 0.0) -> Value:
        """Return start + Σᵢ a[i] b[i] over the first ``count`` entries."""
        total = self.cell(start)
        with self.range(count) as i:
            total[0] += a[i] * b[i]
        return total[0]

    def call(self, name: str, *arguments: Value | str, type: str = "void") -> Value:
        """Call an external function. An argument in text is a type and a constant."""
        types = ", ".join(a.type if isinstance(a, Value) else a.split()[0] for a in arguments)
        self.definitions[f"@{name}"] = f"declare {type} @{name}({types})"
        return self.call_defined(name, *arguments, type=type)

    def call_defined(self, name: str, *arguments: Value | str, type: str = "void") -> Value:
        """Call a function that the module already defines or declares."""
        instruction = f"call {type} @{name}({', '.join(map(str, arguments))})"
        if type != "void":
            return self.emit(type, instruction)
        self.lines.append(instruction)
        return Value(self, type, "")

    def intrinsic(self, name: str, *values: Value) -> Value:
        """Call an LLVM intrinsic on lanes, such as ``sqrt``, ``fabs``, ``floor`` or ``maxnum``."""
        return self.call(f"llvm.{name}.{self.suffix}", *values, type=self.real)

    def cell(
        self, initial: Operand | None = None, type: str | None = None, count: int = 1
    ) -> Array:
        """Return a mutable variable, read and written as ``cell[0]``, that lives in a register."""
        type = type or (initial.type if isinstance(initial, Value) else self.real)
        name = self._name()
        self._cells.append(f"{name} = alloca {type}" + (f", i32 {count}" if count > 1 else ""))
        cell = Array(Value(self, "ptr", name), type)
        if initial is not None:
            cell[0] = initial
        return cell

    @contextmanager
    def when(self, flag: Value, repeat: str | None = None) -> Iterator[None]:
        """Run the body if ``flag`` holds, then go on, or jump back to the label ``repeat``."""
        body, after = self._name(), self._name()
        self.lines += [f"br {flag}, label {body}, label {after}", f"{body[1:]}:"]
        yield
        self.lines += [f"br label {repeat or after}", f"{after[1:]}:"]

    def label(self) -> str:
        """Start a basic block, which ``when`` can jump back to."""
        label = self._name()
        self.lines += [f"br label {label}", f"{label[1:]}:"]
        return label

    @contextmanager
    def range(self, start: Size, stop: Size | None = None, step: Size = 1) -> Iterator[Value]:
        """Loop as Python's ``range`` does. A step that is not known yet must be positive."""
        if stop is None:
            start, stop = 0, start
        counter = self.cell(start, INDEX)
        head = self.label()
        i = counter[0]
        if self.plain_loops:
            i = self.emit(INDEX, f'call i64 asm "", "=r,0"({i}) nounwind memory(none)')
        with self.when(i > stop if isinstance(step, int) and step < 0 else i < stop, repeat=head):
            yield i
            counter[0] = i + step

    def function(self, signature: str, result: Value | None = None) -> str:
        """Return what was written as the definition of a function."""
        end = f"ret {result}" if result else "ret void"
        body = "\n".join((*self._cells, *self.lines, end))
        return f"define {signature} {self._attributes} {{\n{body}\n}}"

    def helper(self) -> FunctionBuilder:
        """Return an empty builder for a function that this kernel calls."""
        helper = FunctionBuilder(self.dtype, self.lanes, self._attributes)
        helper.definitions, helper.subroutines = self.definitions, self.subroutines
        return helper
