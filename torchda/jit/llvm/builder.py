"""A kernel under construction: its arguments, its scratch memory and its loop over the batch.

``codegen`` and the kernels of ``linalg`` and ``engine`` write into one, and ``Kernel`` compiles it.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from torchda.jit.llvm.host import HOST
from torchda.jit.llvm.instructions import INDEX, Array, FunctionBuilder, Size, Value
from torchda.jit.llvm.python_calls import PythonCall
from torchda.jit.llvm.rows import Rows
from torchda.jit.llvm.target import COUNT, HEADER, Module, Target

_COLUMNS = {torch.int64: ("table", INDEX), torch.bool: ("flags", "i8")}


class Builder(FunctionBuilder):
    """One kernel. Declare its arguments and scratch before ``members``.

    This one doubles every row of a matrix:

    >>> from torchda.jit.llvm import Kernel
    >>> k = Builder(torch.float64, lanes=4)
    >>> n, source, result = k.size("n"), k.rows("source"), k.rows("result")
    >>> x = k.scratch(n)
    >>> with k.members():
    ...     source.read(x, n)
    ...     with k.range(n) as i:
    ...         x[i] = 2.0 * x[i]
    ...     result.write(x, n)
    >>> a = torch.eye(2, dtype=torch.float64)
    >>> Kernel(k)(len(a), n=2, source=a, result=a)
    >>> a.tolist()
    [[2.0, 0.0], [0.0, 2.0]]
    """

    def __init__(self, dtype: torch.dtype, lanes: int, target: Target = HOST) -> None:
        super().__init__(dtype, lanes, target.attributes)
        self.target, self.together = target, lanes
        #: Arguments that are the same in every call, by name.
        self.bound: dict[str, Any] = {}
        #: The calls into Python that it makes, which must live as long as its code.
        self.python_calls: list[PythonCall] = []
        self.arguments: list[tuple[str, str]] = []
        self._slots: list[str] = []
        self._block = Array(Value(self, "ptr", "%block"), INDEX)
        self._scratch_end: Size = 0
        self._pending: list[tuple[str, Size]] = []
        self.first = self.count = self._block[COUNT]

    def math(self, name: str, *values: Value) -> Value:
        """Apply the function that C's ``math.h`` calls ``name``."""
        return self.target.math(name, *values)

    def select(self, condition: Value, a: Value, b: Value) -> Value:
        """As ``where``, but the condition may also be a number, which holds unless it is zero."""
        if condition.type == self.mask:
            return self.where(condition, a, b)
        return self.where(condition.equals(0.0), b, a)

    def lookup(self, table: Array, index: Value, length: Value) -> Value:
        """Return each lane's entry of ``table``. An index out of range, or NaN, gets the first."""
        safe = self.where((index >= 0.0) & (index < length), index, 0.0)
        numbers = (
            self.emit(self.scalar, f"extractelement {safe}, i32 {i}") for i in range(self.lanes)
        )
        table = Array(Value(self, "ptr", table.pointer.name), self.scalar)
        return self.from_lanes([table.at(self.emit(INDEX, f"fptosi {x} to i64")) for x in numbers])

    def round_to_single(self, value: Value) -> Value:
        single = f"<{self.lanes} x float>"
        rounded = self.emit(single, f"fptrunc {value} to {single}")
        return self.emit(self.real, f"fpext {rounded} to {self.real}")

    def _slot(self, type: str) -> Value:
        place = self._block.at(HEADER + len(self._slots))
        self._slots.append(type)
        return self.emit(type, f"load {type}, {place.pointer}")

    def _declare(self, name: str, kind: str, type: str = "ptr") -> Value:
        self.arguments.append((name, kind))
        return self._slot(type)

    def size(self, name: str) -> Value:
        """Declare an integer argument."""
        return self._declare(name, "size", INDEX)

    def table(self, name: str, *shape: Size) -> Array:
        """Declare an int64 tensor that all members share."""
        return Array(self._declare(name, "table"), INDEX, shape or (0,))

    def shared(self, name: str, *shape: Size) -> Array:
        """Declare a real tensor that all members share. Reading an entry fills every lane."""
        return Array(self._declare(name, "shared"), self.scalar, shape or (0,))

    def column(self, name: str, dtype: torch.dtype) -> Array:
        """Declare a tensor of one real, int64 or truth value per member, as it lies in memory."""
        kind, element = _COLUMNS.get(dtype, ("shared", self.scalar))
        return Array(self._declare(name, kind), element)

    def rows(self, name: str) -> Rows:
        """Declare a tensor with a row per member; a single row serves all.

        Passing ``(tensor, index)`` gives member ``i`` the row ``index[i]``, with no copy.
        """
        slots = self._declare(name, "rows"), self._slot(INDEX), self._slot("ptr")
        return Rows(*slots, self._slot(INDEX) if self.target.pitch > 1 else None, name)

    def scratch(self, *shape: Size) -> Array:
        """Reserve uninitialized working memory, one lane vector per entry."""
        name = self._name()
        self._pending.append((name, self._scratch_end))
        size: Size = 1
        for extent in shape:
            size = size * extent
        self._scratch_end = self._scratch_end + size
        return Array(Value(self, "ptr", name), self.real, shape, self.target.pitch)

    @contextmanager
    def members(self, together: int | None = None) -> Iterator[None]:
        """Loop over the batch, ``together`` members at a time: by default, one in each lane."""
        self.together = together or self.lanes
        width = self.lanes * self.dtype.itemsize
        size = self.like((self._scratch_end + 1) * width, INDEX)
        with self.target.scratch(self._block, size, width) as base:
            for name, offset in self._pending:
                at = self.like(offset * self.target.pitch, INDEX)
                self.lines.append(f"{name} = getelementptr inbounds {self.real}, {base}, {at}")
            with self.target.members(self, self.together) as self.first:
                yield

    def module(self, name: str, optimize: bool) -> Module:
        """Return what the target compiles."""
        return Module(
            name, self.source(), self.definitions, self.subroutines, self._slots, optimize
        )

    def source(self) -> str:
        """Return the whole module as LLVM IR."""
        kernel = self.function("void @kernel(ptr %block)")
        return "\n".join((*self.definitions.values(), kernel))
