"""The code of reads and sums at positions that are known only at run time, for ``routines``."""

from __future__ import annotations

import math

from torchda.jit.ir.array_operations import Take
from torchda.jit.llvm import memory
from torchda.jit.llvm.instructions import FLAG, INDEX, Array, FunctionBuilder, Value


def take(k: FunctionBuilder, shape: Take, source: Array, positions: Array, result: Array) -> None:
    """Write a ``Take``. A position out of range, or NaN, moves a NaN from or to the first entry."""
    real = k.scalar

    def load(array: Array) -> Value:
        return k.emit(real, f"load {real}, {array.pointer}")

    if shape.transposed:
        memory.clear(k, result, shape.size)
    with k.range(shape.count) as i:
        number = load(positions.at(i))
        above = k.emit(FLAG, f"fcmp oge {number}, 0.0")
        below = k.emit(FLAG, f"fcmp olt {number}, {k.like(shape.size, real).name}")
        inside = k.emit(FLAG, f"and {above}, {below.name}")
        position = k.emit(INDEX, f"fptosi {k.where(inside, number, 0.0)} to i64")
        read, written = (i, position) if shape.transposed else (position, i)
        value, target = k.where(inside, load(source.at(read)), math.nan), result.at(written)
        if shape.transposed:
            value = k.emit(real, f"fadd {value}, {load(target).name}")
        k.lines.append(f"store {value}, {target.pointer}")
