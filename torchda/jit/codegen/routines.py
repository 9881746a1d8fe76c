"""Call the function that computes an ``ArrayOperation``, and write it if the kernel has none yet.

``loops`` calls this between its loops. The code itself is in ``products``, ``fourier``
and ``indirect``.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence

import numpy as np

from torchda.jit.codegen import fourier, indirect
from torchda.jit.codegen.products import Strided, correlation, inner_products
from torchda.jit.ir.array_operations import (
    ArrayOperation,
    Correlation,
    Fourier,
    Literal,
    Product,
    RealFourier,
    Take,
)
from torchda.jit.ir.callbacks import Callback
from torchda.jit.llvm import memory
from torchda.jit.llvm.builder import Builder
from torchda.jit.llvm.instructions import INDEX, Array, FunctionBuilder, Size, Value
from torchda.jit.llvm.python_calls import PythonCall
from torchda.jit.llvm.subroutines import call_subroutine


def _call(
    k: FunctionBuilder, key: object, write: Callable[..., None], *arguments: Array | Size
) -> None:
    """Call ``write(builder, *arguments)`` as a function that is defined once for each ``key``."""

    def on_arrays(helper: FunctionBuilder, *parameters: Value) -> None:
        write(helper, *(Array(a, k.scalar) if a.type == "ptr" else a for a in parameters))

    values = [a.pointer if isinstance(a, Array) else k.like(a, INDEX) for a in arguments]
    name = "routine." + hashlib.sha256(repr(key).encode()).hexdigest()[:16]
    call_subroutine(k, name, on_arrays, *values)


def work_size(operation: ArrayOperation) -> int:
    """Return how many numbers of working memory an operation takes."""
    return fourier.work_size(operation) if isinstance(operation, Fourier | RealFourier) else 0


def call(
    k: Builder,
    operation: ArrayOperation,
    operands: Sequence[Array],
    result: Array,
    work: Array,
) -> None:
    """Compute an operation for one member."""
    if isinstance(operation, Callback):
        lengths = operation.length, *operation.operand_lengths
        k.python_calls.append(PythonCall(operation.run, lengths, k.dtype))
        k.python_calls[-1].write(k, [result, *operands])
        return

    def write(k: FunctionBuilder, result: Array, work: Array, *operands: Array) -> None:
        if isinstance(operation, Literal):
            memory.copy(k, result, k.constants(np.frombuffer(operation.data)), operation.length)
        elif isinstance(operation, Product):
            _product(k, operation, operands[0], operands[1], result)
        elif isinstance(operation, Take):
            indirect.take(k, operation, operands[0], operands[1], result)
        elif isinstance(operation, Fourier):
            fourier.complex_transform(k, operation, operands[0], operands[1], result, work)
        elif isinstance(operation, RealFourier) and operation.inverse:
            fourier.real_transform(k, operation, result, fourier.Split(*operands), work)
        else:
            assert isinstance(operation, RealFourier)
            modes = fourier.Split(result, result.at(operation.modes))
            fourier.real_transform(k, operation, operands[0], modes, work)

    _call(k, operation, write, result, work, *operands)


def _product(k: FunctionBuilder, shape: Product, first: Array, x: Array, result: Array) -> None:
    taps = len(shape.offsets)
    each = {operand: size // shape.groups for operand, size in shape.sizes.items()}
    w, y = (first, result) if isinstance(shape, Correlation) else (result, first)
    with k.range(shape.groups) as group:
        filters = Strided(w.at(group * each["W"]), taps if shape.transposed else taps * shape.inner)
        rows, x = Strided(y.at(group * each["Y"]), shape.width), x.at(group * each["X"])
        if isinstance(shape, Correlation):
            correlation(k, shape, shape.rows, filters, x, rows)
        else:
            inner_products(k, shape, shape.rows, rows, x, filters)


def call_for_members(
    k: FunctionBuilder, shape: Product, members: int, first: Strided, x: Array, result: Strided
) -> None:
    """Compute a product of one row for several members, which share its second operand."""

    def write(
        k: FunctionBuilder, a: Array, a_step: Value, x: Array, b: Array, b_step: Value
    ) -> None:
        code = correlation if isinstance(shape, Correlation) else inner_products
        code(k, shape, members, Strided(a, a_step), x, Strided(b, b_step))

    _call(k, (shape, members), write, *first, x, *result)
