"""Fourier transforms on tensors of node ids. ``complex_rules`` lists these rules.

A transform of several axes is one of each in turn, and each is one node of an ``ArrayGraph``.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core.errors import Unsupported
from torchda.jit.ir.array_graph import ArrayGraph
from torchda.jit.ir.array_operations import ArrayOperation, Fourier, RealFourier
from torchda.jit.ir.broadcasting import elementwise
from torchda.jit.ir.graph import Graph
from torchda.jit.ir.term import Term


class ComplexIds(NamedTuple):
    """A complex tensor, as the ids of its real and of its imaginary part."""

    re: Tensor
    im: Tensor

    @classmethod
    def of(cls, ids: Tensor | ComplexIds) -> ComplexIds:
        return ids if isinstance(ids, ComplexIds) else cls(ids, torch.zeros_like(ids))

    def conjugate(self, graph: Graph) -> ComplexIds:
        return ComplexIds(self.re, elementwise(graph, Term.__neg__, self.im))

    def first(self, axis: int, count: int) -> ComplexIds:
        return ComplexIds(self.re.narrow(axis, 0, count), self.im.narrow(axis, 0, count))


def _apply(
    graph: Graph, operation: ArrayOperation, operands: Sequence[Tensor], shape: Sequence[int]
) -> Tensor:
    if not isinstance(graph, ArrayGraph):
        raise Unsupported("it has a Fourier transform, which only the looped form can hold")
    node = graph.apply(operation, *(graph.nodes_of(ids)[0] for ids in operands))
    return graph.ids_of([node], shape)


def _scale(normalization: int, sizes: Sequence[int]) -> float:
    """ATen's code 0 is no factor, 1 that of an orthonormal transform, and 2 that of an inverse."""
    return float(math.prod(sizes) ** (-normalization / 2))


def _along(graph: Graph, z: ComplexIds, axes: Sequence[int], inverse: bool) -> ComplexIds:
    shape = z.re.shape
    for axis in axes:
        outer, inner = shape[:axis].numel(), shape[axis + 1 :].numel()
        z = ComplexIds(*_apply(graph, Fourier(outer, shape[axis], inner, inverse), z, (2, *shape)))
    return z


def complex_to_complex(
    graph: Graph, z: ComplexIds, axes: Sequence[int], normalization: int, forward: bool
) -> ComplexIds:
    scale = _scale(normalization, [z.re.shape[axis] for axis in axes])
    parts = _along(graph, z, axes, not forward)
    if scale == 1:
        return parts
    return ComplexIds(*(elementwise(graph, Term.__mul__, part, scale) for part in parts))


def _has_real_routine(shape: torch.Size, axis: int, n: int) -> bool:
    return n % 2 == 0 and shape[axis + 1 :].numel() == 1


def real_to_complex(
    graph: Graph, x: Tensor, axes: Sequence[int], normalization: int, onesided: bool
) -> ComplexIds:
    *others, last = axes
    n = x.shape[last]
    if not (onesided and _has_real_routine(x.shape, last, n)):
        z = complex_to_complex(graph, ComplexIds.of(x), axes, normalization, True)
        return z.first(last, n // 2 + 1) if onesided else z
    scale = _scale(normalization, [x.shape[axis] for axis in axes])
    shape = 2, *x.shape[:last], n // 2 + 1, *x.shape[last + 1 :]
    parts = _apply(graph, RealFourier(x.numel() // n, n, scale, scale, False), [x], shape)
    return _along(graph, ComplexIds(*parts), others, False)


def complex_to_real(
    graph: Graph, z: ComplexIds, axes: Sequence[int], normalization: int, n: int
) -> Tensor:
    """Each mode but the first and the last stands for itself and its conjugate, so counts twice."""
    *others, last = axes
    z = _along(graph, z.first(last, n // 2 + 1), others, True)
    shape = torch.Size([*z.re.shape[:last], n, *z.re.shape[last + 1 :]])
    scale = _scale(normalization, [shape[axis] for axis in axes])
    if _has_real_routine(shape, last, n):
        return _apply(graph, RealFourier(shape.numel() // n, n, scale, 2 * scale, True), z, shape)
    mirrored = torch.arange((n - 1) // 2, 0, -1, device="cpu")
    halves = zip(z, z.conjugate(graph), strict=True)
    whole = ComplexIds(*(torch.cat([a, b.index_select(last, mirrored)], last) for a, b in halves))
    return elementwise(graph, Term.__mul__, _along(graph, whole, [last], True).re, scale)
