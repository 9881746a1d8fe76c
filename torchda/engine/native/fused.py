"""Many small tensor operations on a batch, as one kernel.

``solvers/loop/compiled.py`` uses it for the outer loop's bookkeeping. The function is traced like a
model, and its kernel is checked against torch before it takes over.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.engine.native.deferred import Deferred
from torchda.jit.codegen.emit import Emitter
from torchda.jit.ir.graph import Graph
from torchda.jit.ir.tape import record
from torchda.jit.ir.trace import Trace, trace
from torchda.jit.llvm import HOST, Array, Builder, Kernel, Target, Value

Function = Callable[..., Sequence[Tensor]]


class Fused:
    """Calls ``function``, which takes and returns tensors with a row per member.

    They are ``(rows,)`` of reals, small integers or truth values, or ``(rows, n)`` of reals. The
    first is real. ``key`` stands for all else that the function reads; ``None`` keeps it in torch,
    as does an operation that cannot be lowered. The kernel rounds as torch does.
    """

    def __init__(self, function: Function, key: Hashable | None, target: Target = HOST) -> None:
        self.function, self._key, self._target = function, key, target
        self._kernel: Deferred | None = None

    @property
    def in_kernel(self) -> bool:
        """Whether its kernel has taken over."""
        return self._kernel is not None and self._kernel.built is not None

    def __call__(self, *inputs: Tensor) -> Sequence[Tensor]:
        if self._key is None:
            return self.function(*inputs)
        kernel = self._kernel = self._kernel or Deferred.of((self._key, self._target), inputs)
        if kernel.built is None:
            # On a GPU each operation is a launch, so the kernel pays at once.
            rows = inputs[0].shape[0] if self._target is HOST else math.inf
            kernel.charge(rows, lambda: _build(self.function, inputs, self._target))
        built: _FusedKernel | None = kernel.built
        return self.function(*inputs) if built is None else built.run(inputs)


class _FusedKernel(NamedTuple):
    """A compiled function, and what it takes to call it."""

    kernel: Kernel
    names: list[str]
    #: For each result, a tensor of its type, and the shape of a row.
    results: list[tuple[Tensor, tuple[int, ...]]]
    work: int

    def run(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        rows = inputs[0].shape[0]
        results = [self.kernel.target.empty(like, rows, *shape) for like, shape in self.results]
        self.kernel(rows, self.work, **dict(zip(self.names, (*inputs, *results), strict=True)))
        return results


def _build(function: Function, inputs: Sequence[Tensor], target: Target) -> _FusedKernel | None:
    """Compile ``function``. Return ``None`` if the kernel differs from it on these inputs."""
    dtype, expected = inputs[0].dtype, function(*inputs)
    given = {f"in{i}": tensor[:1] for i, tensor in enumerate(inputs)}
    results = {f"out{i}": tensor[:1] for i, tensor in enumerate(expected)}

    def joined(*row: Tensor) -> Tensor:
        return torch.cat([result.reshape(-1).to(dtype) for result in function(*row)])

    traced = trace(record(joined, given, dtype), Graph)
    kernel = _kernel(traced, given, results, target)
    shapes = [(tensor.new_empty(0), tuple(tensor.shape[1:])) for tensor in expected]
    built = _FusedKernel(kernel, [*given, *results], shapes, traced.size)
    pairs = zip(built.run(inputs), expected, strict=True)
    tolerance = 16 * torch.finfo(dtype).eps
    right = all(a.double().allclose(b.double(), tolerance, 0, equal_nan=True) for a, b in pairs)
    return built if right else None


def _move(k: Builder, column: Array, held: Array, inward: bool) -> None:
    """Copy the current members from a column to a vector, or back, as ``Rows`` does."""

    def copy(type: str, *ends: Array) -> None:
        target, source = ends if inward else ends[::-1]
        value = k.emit(type, f"load {type}, {source.pointer}, align 1")
        k.lines.append(f"store {value}, {target.pointer}, align 1")

    left, lanes = k.count - k.first, Array(held.pointer, column.element)
    with k.when(left >= k.lanes):
        copy(held.element, held, column.at(k.first))
    with k.when(left < k.lanes), k.range(k.lanes) as lane:
        copy(column.element, lanes.at(lane), column.at(k.first + k.minimum(lane, left - 1)))


def _load(k: Builder, column: Array) -> Value:
    """Read the current members of a column as reals, which is all that a graph computes in."""
    held, whole = k.cell(type=f"<{k.lanes} x {column.element}>"), f"<{k.lanes} x i32>"
    _move(k, column, held, inward=True)
    if column.element == k.scalar:
        return held[0]
    value = k.emit(whole, f"{'zext' if column.element == 'i8' else 'trunc'} {held[0]} to {whole}")
    return k.emit(k.real, f"sitofp {value} to {k.real}")


def _store(k: Builder, column: Array, value: Value) -> None:
    """Write reals to the current members of a column, in the column's type."""
    if column.element != k.scalar:
        stored, whole = f"<{k.lanes} x {column.element}>", f"<{k.lanes} x i32>"
        value = k.emit(whole, f"fptosi {value} to {whole}")
        cast = "trunc" if column.element == "i8" else "sext"
        value = k.emit(stored, f"{cast} {value} to {stored}")
    _move(k, column, k.cell(value), inward=False)


def _kernel(
    traced: Trace, inputs: dict[str, Tensor], outputs: dict[str, Tensor], target: Target
) -> Kernel:
    graph, dtype = traced.graph, inputs["in0"].dtype
    k = Builder(dtype, target.lanes(dtype, 2), target)
    k.fused_rounding, k.bound["shared"] = False, traced.shared
    read = {graph.nodes[a][1] for a in graph.needed(traced.outputs) if not graph.operands(a)}
    used = {name: like for name, like in inputs.items() if name in read} | outputs
    arrays = {name: k.scratch(like.numel()) for name, like in used.items()}
    columns = {name: k.column(name, like.dtype) for name, like in used.items() if like.ndim == 1}
    rows = {name: k.rows(name) for name in used if name not in columns}
    emitter = Emitter(k, graph, arrays | {"shared": k.shared("shared")})
    nodes = iter(traced.outputs)
    with k.members():
        for name, like in used.items():
            if name in outputs:
                emitter.store([next(nodes) for _ in range(like.numel())], arrays[name])
            if name in rows:
                copy = rows[name].write if name in outputs else rows[name].read
                copy(arrays[name], like.numel())
            elif name in outputs:
                _store(k, columns[name], arrays[name][0])
            else:
                arrays[name][0] = _load(k, columns[name])
    return Kernel(k, "bookkeeping")
