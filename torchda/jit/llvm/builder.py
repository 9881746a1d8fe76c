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
import mmap
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch

from torchda.jit.llvm.transposing import transposer
from torchda.jit.llvm.values import FLAG, INDEX, Array, Operand, Rows, Size, Value

# The argument block opens with the next unclaimed row, the number of rows and an error flag.
HEADER = 3
#: The bytes from which glibc maps a request anew, where small pages take long to fault in.
REMAPPED = 2**25
_COLUMNS = {torch.int64: ("table", INDEX), torch.bool: ("flags", "i8")}
# Without a frame pointer LLVM does not align the stack, and spills straddle cache lines.
_ATTRIBUTES = 'nounwind "min-legal-vector-width"="512" "frame-pointer"="all"'


class Builder:
    """One kernel under construction. Declare arguments and scratch before ``members``."""

    def __init__(self, dtype: torch.dtype, lanes: int) -> None:
        self.dtype, self.scalar = dtype, "double" if dtype == torch.float64 else "float"
        self._set_lanes(lanes)
        self.together = lanes
        #: Whether to hide counters from LLVM's strength reduction, which is slow on deep nests.
        self.plain_loops = False
        #: Whether a product and a sum may round once.
        self.fused_rounding = True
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

    def any(self, mask: Value) -> Value:
        """Return whether ``mask`` holds in some lane."""
        bits = self.emit(f"i{self.lanes}", f"bitcast {mask} to i{self.lanes}")
        return self.emit(FLAG, f"icmp ne {bits}, 0")

    def dot(self, a: Array, b: Array, count: Size, start: Operand = 0.0) -> Value:
        total = self.cell(start)
        with self.range(count) as i:
            total[0] += a[i] * b[i]
        return total[0]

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

    def column(self, name: str, dtype: torch.dtype) -> Array:
        """Declare a tensor of one real, int64 or truth value per member, as it lies in memory."""
        kind, element = _COLUMNS.get(dtype, ("shared", self.scalar))
        self.arguments.append((name, kind))
        return Array(self._slot("ptr"), element)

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
            self._ask_for_huge_pages(address, size)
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

    def _ask_for_huge_pages(self, address: Value, size: Value) -> None:
        advice, page = getattr(mmap, "MADV_HUGEPAGE", None), mmap.PAGESIZE
        if advice is not None:
            with self.when(size > REMAPPED):
                start = self.emit("ptr", f"inttoptr {(address / page + 1) * page} to ptr")
                self.call("madvise", start, size - 2 * page, f"i32 {advice}", type="i32")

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
        parts += [
            transposer(self.helper(), verb) for verb in ("read", "write") if f"@{verb}(" in kernel
        ]
        return "\n".join((*parts, *self.definitions.values(), kernel))
