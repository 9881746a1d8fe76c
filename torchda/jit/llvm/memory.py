"""Clear and copy runs of real numbers, with LLVM's intrinsics."""

from __future__ import annotations

from torchda.jit.llvm.instructions import INDEX, Array, FunctionBuilder, Size


def clear(k: FunctionBuilder, array: Array, count: Size) -> None:
    """Set the first ``count`` numbers to 0."""
    size = k.like(count * k.dtype.itemsize, INDEX)
    k.call("llvm.memset.p0.i64", array.pointer, "i8 0", size, "i1 false")


def copy(k: FunctionBuilder, target: Array, source: Array, count: Size) -> None:
    """Copy the first ``count`` numbers between arrays that do not overlap."""
    size = k.like(count * k.dtype.itemsize, INDEX)
    k.call("llvm.memcpy.p0.p0.i64", target.pointer, source.pointer, size, "i1 false")
