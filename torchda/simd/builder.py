"""Write LLVM IR with Python operators.

A kernel doubles every row of a matrix like this::

    k = Builder(torch.float64, lanes=8)
    n, source, target = k.size("n"), k.rows("source"), k.rows("target")
    x = k.scratch(n)
    with k.members():
        source.read(x, n)
        with k.range(n) as i:
            x[i] = 2.0 * x[i]
        target.write(x, n)
    Kernel(k)(len(a), n=a.shape[1], source=a, target=b)

The IR is written as text: llvmlite's own builder takes longer than LLVM does on large kernels.
"""

from __future__ import annotations

import copy
import itertools
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch

INDEX, FLAG = "i64", "i1"
# The argument block opens with the next unclaimed row, the number of rows and an error flag.
HEADER = 3
# Without a frame pointer LLVM does not align the stack, and spills straddle cache lines.
_ATTRIBUTES = 'nounwind "min-legal-vector-width"="512" "frame-pointer"="all"'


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


class Builder:
    """One kernel under construction. Declare arguments and scratch before ``members``."""

    def __init__(self, dtype: torch.dtype, lanes: int) -> None:
        self.dtype, self.scalar = dtype, "double" if dtype == torch.float64 else "float"
        self._set_lanes(lanes)
        self.together = lanes
        #: Whether to hide counters from LLVM's strength reduction, which is slow on deep nests.
        self.plain_loops = False
        #: Arguments that are the same in every call, by name.
        self.bound: dict[str, Any] = {}
        self.lines: list[str] = []
        self.definitions: dict[str, str] = {}
        self.arguments: list[tuple[str, str]] = []
        self._cells: list[str] = []
        self._names = itertools.count()
        self._slots = HEADER
        self._block = Array(Value(self, "ptr", "%block"), INDEX)
        self._scratch_end: Size = 0
        self._pending: list[tuple[str, Size]] = []
        self.count = self._block[1]
        self.first = self.count

    def _set_lanes(self, lanes: int) -> None:
        self.lanes, self.suffix = lanes, f"v{lanes}f{torch.finfo(self.dtype).bits}"
        self.real, self.mask = f"<{lanes} x {self.scalar}>", f"<{lanes} x i1>"

    def narrowed(self, lanes: int) -> Builder:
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
            value = torch.tensor(value, dtype=torch.float32, device="cpu").item()
        bits = struct.pack(">d", value).hex()
        number = f"0x{bits}"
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

    def sum_of_lanes(self, value: Value) -> Value:
        zero = self.like(0.0, self.scalar)
        return self.call(f"llvm.vector.reduce.fadd.{self.suffix}", zero, value, type=self.scalar)

    def call(self, name: str, *arguments: Value | str, type: str = "void") -> Value:
        """Call an external function. An argument in text is a type and a constant."""
        types = ", ".join(a.type if isinstance(a, Value) else a.split()[0] for a in arguments)
        self.definitions[f"@{name}"] = f"declare {type} @{name}({types})"
        instruction = f"call {type} @{name}({', '.join(map(str, arguments))})"
        if type != "void":
            return self.emit(type, instruction)
        self.lines.append(instruction)
        return Value(self, type, "")

    def intrinsic(self, name: str, *values: Value) -> Value:
        """Call an LLVM intrinsic on lanes, such as ``sqrt``, ``fabs``, ``floor`` or ``maxnum``."""
        return self.call(f"llvm.{name}.{self.suffix}", *values, type=self.real)

    def _slot(self, type: str) -> Value:
        self._slots += 1
        return self.emit(type, f"load {type}, {self._block.at(self._slots - 1).pointer}")

    def size(self, name: str) -> Value:
        """Declare an integer argument."""
        self.arguments.append((name, "size"))
        return self._slot(INDEX)

    def table(self, name: str, *shape: Size) -> Array:
        """Declare an int64 tensor that all members share."""
        self.arguments.append((name, "table"))
        return Array(self._slot("ptr"), INDEX, shape or (0,))

    def shared(self, name: str, *shape: Size) -> Array:
        """Declare a real tensor that all members share. Reading an entry fills every lane."""
        self.arguments.append((name, "shared"))
        return Array(self._slot("ptr"), self.scalar, shape or (0,))

    def rows(self, name: str) -> Rows:
        """Declare a tensor with a row per member; a single row serves all.

        Passing ``(tensor, index)`` gives member ``i`` the row ``index[i]``, with no copy.
        """
        self.arguments.append((name, "rows"))
        return Rows(self._slot("ptr"), self._slot(INDEX), self._slot("ptr"))

    def scratch(self, *shape: Size) -> Array:
        """Reserve uninitialized working memory, one lane vector per entry."""
        name = self._name()
        self._pending.append((name, self._scratch_end))
        size: Size = 1
        for extent in shape:
            size = size * extent
        self._scratch_end = self._scratch_end + size
        return Array(Value(self, "ptr", name), self.real, shape)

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

    def _label(self) -> str:
        label = self._name()
        self.lines += [f"br label {label}", f"{label[1:]}:"]
        return label

    @contextmanager
    def range(self, start: Size, stop: Size | None = None, step: Size = 1) -> Iterator[Value]:
        """Loop as Python's ``range`` does. A step that is not known yet must be positive."""
        if stop is None:
            start, stop = 0, start
        counter = self.cell(start, INDEX)
        head = self._label()
        i = counter[0]
        if self.plain_loops:
            i = self.emit(INDEX, f'call i64 asm "", "=r,0"({i}) nounwind memory(none)')
        with self.when(i > stop if isinstance(step, int) and step < 0 else i < stop, repeat=head):
            yield i
            counter[0] = i + step

    @contextmanager
    def members(self, together: int | None = None) -> Iterator[None]:
        """Loop over the batch, by default a vector at a time. Threads claim their turns."""
        self.together = together or self.lanes
        width = self.lanes * torch.finfo(self.dtype).bits // 8
        size = self.like((self._scratch_end + 1) * width, INDEX)
        memory = self.emit("ptr", f"call ptr @malloc({size})")
        with self.when(self.emit(FLAG, f"icmp eq {memory}, null")):
            self._block[2] = 1
        with self.when(self.emit(FLAG, f"icmp ne {memory}, null")):
            address = self.emit(INDEX, f"ptrtoint {memory} to i64")
            padding = self.emit(INDEX, f"and {0 - address}, {width - 1}")
            base = Array(memory, "i8").at(padding).pointer
            for name, offset in self._pending:
                at = self.like(offset, INDEX)
                self.lines.append(f"{name} = getelementptr inbounds {self.real}, {base}, {at}")
            head = self._label()
            claim = f"atomicrmw add ptr %block, i64 {self.together} monotonic"
            self.first = self.emit(INDEX, claim)
            with self.when(self.first < self.count, repeat=head):
                yield
            self.lines.append(f"call void @free({memory})")

    def function(self, signature: str, result: Value | None = None) -> str:
        """Return what was written as the definition of a function."""
        end = f"ret {result}" if result else "ret void"
        body = "\n".join((*self._cells, *self.lines, end))
        return f"define {signature} {_ATTRIBUTES} {{\n{body}\n}}"

    def helper(self) -> Builder:
        """Return an empty builder for a function that this kernel calls."""
        helper = Builder(self.dtype, self.lanes)
        helper.lines, helper.definitions = [], self.definitions
        return helper

    def source(self) -> str:
        """Return the whole module as LLVM IR."""
        parts = ["declare noalias ptr @malloc(i64)", "declare void @free(ptr)"]
        kernel = self.function("void @kernel(ptr %block)")
        parts += [self._transposer(verb) for verb in ("read", "write") if f"@{verb}(" in kernel]
        return "\n".join((*parts, *self.definitions.values(), kernel))

    def _transposer(self, verb: str) -> str:
        # Lanes past the end of the batch repeat its last member, so nothing needs a mask.
        k = self.helper()
        types = dict.fromkeys(("lanes", "rows", "stride", "index", "first", "count", "n"), INDEX)
        types.update(lanes="ptr", rows="ptr", index="ptr")
        lanes, rows, stride, index, first, count, n = values = [
            Value(k, type, f"%{name}") for name, type in types.items()
        ]
        group = min(k.lanes, 4)
        with k.range(0, k.lanes, group) as lane:
            members = (k.minimum(first + lane + offset, count - 1) for offset in range(group))
            starts = [Rows(rows, stride, index).row(member) for member in members]
            with k.range(n) as column:
                vector = Array(lanes, k.scalar).at(column * k.lanes + lane)
                for offset, start in enumerate(starts):
                    ends = start.at(column).pointer, vector.at(offset).pointer
                    source, target = ends if verb == "read" else ends[::-1]
                    number = k.emit(k.scalar, f"load {k.scalar}, {source}")
                    k.lines.append(f"store {number}, {target}")
        return k.function(f"internal void @{verb}({', '.join(map(str, values))}) noinline")
