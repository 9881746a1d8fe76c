"""The layers of networks, on tensors of node ids: products, convolutions, pooling and upsampling.

``lowering`` lists these rules. In a graph of arrays a large product is one node, and in a graph of
scalars, or if it is small, it is written out term by term.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchda.core.errors import Unsupported
from torchda.jit.ir import derivatives
from torchda.jit.ir.array_graph import ArrayGraph
from torchda.jit.ir.array_operations import Correlation, InnerProducts, Product
from torchda.jit.ir.broadcasting import elementwise, first_largest, sum_of, terms_along
from torchda.jit.ir.graph import ZERO, Graph
from torchda.jit.ir.moves import NEXT
from torchda.jit.ir.term import Term

#: With up to this many weights, a product is faster as part of the elementwise loop around it.
FEW_WEIGHTS = 32
#: The longest axis that is resampled, which takes a dense matrix.
MAX_RESAMPLED = 1024


def _apply(graph: Graph, product: Product, first: Tensor, second: Tensor) -> Tensor:
    node = graph.apply(product, *graph.nodes_of(first), *graph.nodes_of(second))
    return graph.ids_of([node], (product.length,))


def _by_columns(matrices: Tensor) -> bool:
    """Whether it is the columns, and not the rows, that lie along memory."""
    if matrices.shape[1] == 1:
        return False
    return bool(matrices[0, 1, 0] - matrices[0, 0, 0] == NEXT) or matrices.shape[2] == 1


def _as_node(graph: Graph, a: Tensor, b: Tensor) -> Tensor:
    """Multiply ``(groups, rows, inner)`` by ``(groups, inner, width)``, moving the least data."""
    (groups, rows, inner), width = a.shape, b.shape[2]
    if width == 1 and rows > 1:  # the vector goes first, so that members can share the matrix
        return _as_node(graph, b.mT, a.mT)
    if _by_columns(b) or width < 4 <= inner:
        return _apply(graph, InnerProducts(groups, rows, width, inner), a, b.mT)
    transposed = _by_columns(a)
    product = Correlation(groups, rows, inner, width, transposed=transposed)
    return _apply(graph, product, a.mT if transposed else a, b)


def _term_by_term(graph: Graph, a: Tensor, b: Tensor) -> Tensor:
    columns, rows = terms_along(graph, a.unsqueeze(-1), -2), terms_along(graph, b.unsqueeze(-3), -2)

    def inner(*terms: Term) -> Term:
        return sum_of([p * q for p, q in zip(terms, terms[len(rows) :], strict=False)])

    return elementwise(graph, inner, *columns, *rows)


def matmul(graph: Graph, a: Tensor, b: Tensor) -> Tensor:
    """The product of matrices, batches of them or vectors. A vector gains an axis."""
    b = b.unsqueeze(-1) if b.ndim == 1 else b
    a = a.unsqueeze(0) if a.ndim == 1 else a
    if not isinstance(graph, ArrayGraph) or max(a.numel(), b.numel()) <= FEW_WEIGHTS:
        return _term_by_term(graph, a, b)
    if a.shape[-1] <= 4 and min(a.numel(), b.numel()) <= 16:  # it mixes a few long arrays
        return _term_by_term(graph, a, b)
    matrices = a.reshape(-1, *a.shape[-2:]), b.reshape(-1, *b.shape[-2:])
    return _as_node(graph, *matrices).reshape(*a.shape[:-1], b.shape[-1])


def affine(
    graph: Graph, bias: Tensor, a: Tensor, b: Tensor, beta: float = 1, alpha: float = 1
) -> Tensor:
    product = matmul(graph, a, b)
    product = product.squeeze(-1) if b.ndim == 1 else product
    return elementwise(graph, lambda c, p: beta * c + alpha * p, bias, product)


def _each_axis(value: int | Sequence[int], axes: int) -> list[int]:
    listed = [value] if isinstance(value, int) else list(value)
    return listed * axes if len(listed) == 1 else listed


class _Filter:
    """Where each tap of a filter falls on the last axes of an array, padded with ``fill``.

    A ``shape`` of the outputs overrides the one that a convolution would have.
    """

    def __init__(
        self,
        x: Tensor,
        sizes: Sequence[int],
        stride: Sequence[int],
        padding: Sequence[int],
        dilation: Sequence[int] = (1,),
        *,
        fill: int = ZERO,
        shape: Sequence[int] | None = None,
    ) -> None:
        axes = len(sizes)
        self.stride, padding, dilation = (_each_axis(v, axes) for v in (stride, padding, dilation))
        reach = [d * (size - 1) + 1 for d, size in zip(dilation, sizes, strict=True)]
        extents = list(zip(x.shape[-axes:], padding, reach, self.stride, strict=True))
        #: The number of outputs along each axis.
        self.shape = list(shape or [(n + 2 * p - r) // s + 1 for n, p, r, s in extents])
        margins: list[int] = []
        for (n, p, r, s), count in zip(extents, self.shape, strict=True):
            margins = [p, (count - 1) * s + r - n - p, *margins]
        self.padded = torch.constant_pad_nd(x, margins, fill)
        places = (range(0, r, d) for r, d in zip(reach, dilation, strict=True))
        self.taps = list(itertools.product(*places))

    def under(self, tap: Sequence[int], more: Sequence[int] = ()) -> Tensor:
        """Return the inputs under a tap, for every output and ``more`` along each axis."""
        counts = [n + extra for n, extra in itertools.zip_longest(self.shape, more, fillvalue=0)]
        steps = zip(tap, counts, self.stride, strict=True)
        index: tuple[Any, ...] = ..., *(slice(i, i + (n - 1) * s + 1, s) for i, n, s in steps)
        return self.padded[index]

    def phases(self) -> Iterator[tuple[list[int], Tensor, Tensor]]:
        """Yield each set of taps that read one subgrid, that subgrid, and their shifts on it."""
        taps = torch.tensor(self.taps, device="cpu")
        stride = torch.tensor(self.stride, device="cpu")
        for phase in (taps % stride).unique(dim=0):
            own = (taps % stride == phase).all(1).nonzero()[:, 0]
            first = taps[own[0]]
            shifts = (taps[own] - first) // stride
            yield own.tolist(), self.under(first.tolist(), shifts.amax(0).tolist()), shifts


def _correlate(graph: Graph, window: _Filter, weight: Tensor, groups: int) -> Tensor:
    """Apply ``(out, in / groups, taps)`` to the flattened grid, and drop what wraps around."""
    parts = []
    for taps, grid, shifts in window.phases():
        grid = grid.transpose(0, 1).contiguous()
        # Through a flat view, since an axis of length 1 may otherwise have any stride.
        strides = grid[0].view(-1).view(grid.shape[1:]).stride()
        offsets = tuple((shifts * shifts.new_tensor(strides[1:])).sum(1).tolist())
        width = grid[0].numel() - max(offsets)
        product = Correlation(groups, len(weight) // groups, weight.shape[1], width, offsets)
        flat = _apply(graph, product, weight[..., taps], grid).contiguous()
        shape = grid.shape[1], len(weight), *window.shape
        parts.append(flat.as_strided(shape, (strides[0], width, *strides[1:])))
    return elementwise(graph, lambda *terms: sum_of(terms), *parts) if len(parts) > 1 else parts[0]


def _convolve(graph: Graph, window: _Filter, weight: Tensor, groups: int) -> Tensor:
    weight = weight.flatten(2)
    if isinstance(graph, ArrayGraph) and weight.numel() > FEW_WEIGHTS:
        return _correlate(graph, window, weight, groups)
    patches = torch.stack([window.under(tap) for tap in window.taps], 2)
    filters = weight.reshape(groups, len(weight) // groups, -1)
    columns = patches.reshape(len(patches), groups, filters.shape[2], -1)
    return _term_by_term(graph, filters, columns).reshape(len(patches), -1, *window.shape)


def convolution(
    graph: Graph,
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    stride: list[int],
    padding: list[int],
    dilation: list[int],
    transposed: bool,
    output_padding: list[int],
    groups: int,
) -> Tensor:
    sizes = weight.shape[2:]
    if transposed:  # it is the adjoint of a convolution from its output to its input
        settings = (_each_axis(v, len(sizes)) for v in (stride, padding, dilation, output_padding))
        axes = zip(x.shape[2:], sizes, *settings, strict=True)
        extents = [
            (n - 1) * s - 2 * p + d * (size - 1) + 1 + more for n, size, s, p, d, more in axes
        ]
        shape = len(x), weight.shape[1] * groups, *extents
        unknown = graph.inputs("transposed", math.prod(shape))
        output = graph.ids_of(unknown, shape)
        window = _Filter(output, sizes, stride, padding, dilation, shape=x.shape[2:])
        image = graph.nodes_of(_convolve(graph, window, weight, groups))
        y = graph.ids_of(derivatives.adjoint(graph, image, unknown, graph.nodes_of(x)), shape)
    else:
        y = _convolve(graph, _Filter(x, sizes, stride, padding, dilation), weight, groups)
    if bias is None:
        return y
    return elementwise(graph, Term.__add__, y, bias.reshape(-1, *[1] * len(sizes)))


def max_pool(
    axes: int,
    graph: Graph,
    x: Tensor,
    sizes: list[int],
    stride: Sequence[int] = (),
    padding: Sequence[int] = (0,),
    dilation: Sequence[int] = (1,),
    ceil_mode: bool = False,
) -> Tensor:
    sizes, pool = _each_axis(sizes, axes), getattr(torch, f"max_pool{axes}d")
    shape = pool(x.double(), sizes, stride, padding, dilation, ceil_mode).shape[-axes:]
    lowest = graph.constant(-math.inf)
    window = _Filter(x, sizes, stride or sizes, padding, dilation, fill=lowest, shape=shape)
    return elementwise(graph, lambda *terms: first_largest(terms), *map(window.under, window.taps))


def average_pool(
    axes: int,
    graph: Graph,
    x: Tensor,
    sizes: list[int],
    stride: Sequence[int] = (),
    padding: Sequence[int] = (0,),
    *options: Any,
) -> Tensor:
    sizes, ones = _each_axis(sizes, axes), torch.ones_like(x, dtype=torch.float64)
    means = getattr(torch.ops.aten, f"avg_pool{axes}d")(ones, sizes, stride, padding, *options)
    window, inside = (
        _Filter(a, sizes, stride or sizes, padding, shape=means.shape[-axes:]) for a in (x, ones)
    )
    # The mean of ones shows the divisor of each output, whatever the options are.
    weights = graph.literal(means / sum(map(inside.under, inside.taps)))
    terms = map(window.under, window.taps)
    return elementwise(graph, lambda weight, *terms: weight * sum_of(terms), weights, *terms)


def _resample(name: str, axes: int, graph: Graph, x: Tensor, *args: Any) -> Tensor:
    """Lower a linear operator that acts on each axis alone, by the matrix that it has there."""
    operator, sizes = getattr(torch.ops.aten, name), x.shape[-axes:]
    if max(sizes) > MAX_RESAMPLED:
        raise Unsupported(f"it uses {name} on more than {MAX_RESAMPLED:,} points along an axis")
    for axis, size in enumerate(sizes):
        # The weights of every output add up to 1, so the other axes pass a constant on.
        units = torch.eye(size, dtype=torch.float64, device="cpu")
        units = units.reshape(size, 1, *(n if i == axis else 1 for i, n in enumerate(sizes)))
        images = operator(units.expand(size, 1, *sizes), *args)
        matrix = images[(slice(None), 0, *(slice(None) if i == axis else 0 for i in range(axes)))]
        place = x.ndim - axes + axis
        if axis == axes - 1:
            x = matmul(graph, x.reshape(-1, size), graph.literal(matrix)).reshape(*x.shape[:-1], -1)
            continue
        rows = x.movedim(place, 0)
        mixed = matmul(graph, graph.literal(matrix.T), rows.reshape(size, -1))
        x = mixed.reshape(-1, *rows.shape[1:]).movedim(0, place)
    return x


def _selection(name: str) -> Callable[..., Tensor]:
    """The rule of an operator that only picks elements, but that takes only real numbers."""
    return lambda graph, ids, *args: getattr(torch.ops.aten, name)(ids.double(), *args).long()


_SELECTIONS = ("reflection_pad", "replication_pad", "upsample_nearest", "_upsample_nearest_exact")
_RESAMPLINGS = {
    "upsample_linear1d": 1,
    "upsample_bilinear2d": 2,
    "upsample_bicubic2d": 2,
    "upsample_trilinear3d": 3,
    "_adaptive_avg_pool2d": 2,
    "_adaptive_avg_pool3d": 3,
}

RULES: dict[str, Callable[..., Tensor]] = {
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), matmul),
    **dict.fromkeys(("addmm", "baddbmm", "addmv"), affine),
    "convolution": convolution,
    "im2col": _selection("im2col"),
    **{f"max_pool{d}d_with_indices": functools.partial(max_pool, d) for d in (2, 3)},
    **{f"avg_pool{d}d": functools.partial(average_pool, d) for d in (2, 3)},
    **{f"{kind}{d}d": _selection(f"{kind}{d}d") for kind in _SELECTIONS for d in (1, 2, 3)},
    **{name: functools.partial(_resample, name, axes) for name, axes in _RESAMPLINGS.items()},
}
