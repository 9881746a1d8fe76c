"""Run ATen operations on tensors of node ids, which adds their nodes to a graph.

``trace`` calls ``lower`` with every tensor argument replaced by its ids, except those that index.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.core.errors import Unsupported
from torchda.jit.ir import layers
from torchda.jit.ir.broadcasting import elementwise, first_largest, sum_of, terms_along
from torchda.jit.ir.elementwise import FORMULAS, norm
from torchda.jit.ir.graph import ZERO, Graph
from torchda.jit.ir.moves import without_repeats
from torchda.jit.ir.term import Term

# These only move data, so they run on the ids themselves, where 0 is the node for zero.
MOVES = frozenset(
    "clone cat stack roll flip repeat index index_select gather tril triu diag_embed slice_scatter "
    "select_scatter index_copy take embedding pixel_shuffle pixel_unshuffle".split()
)
#: Overloads that have a rule under another name.
OVERLOADS = {
    "max.default": "amax",
    "min.default": "amin",
    "max.dim": "max_along",
    "min.dim": "min_along",
    "clamp.Tensor": "clamp_by_tensors",
    "clamp_min.Tensor": "clamp_by_tensors",
    "clamp_max.Tensor": "clamp_max_by_tensor",
}
#: These return more than one tensor. Only the first has a rule, and a use of another is refused.
FIRST_ONLY = frozenset(
    "max_along min_along native_layer_norm native_batch_norm native_group_norm "
    "max_pool2d_with_indices max_pool3d_with_indices".split()
)


@dataclass(frozen=True)
class IndexArgument:
    """An argument that selects elements, and so is not replaced by ids."""

    values: np.ndarray[Any, Any]

    def __repr__(self) -> str:
        return f"IndexArgument({self.values.dtype}, {self.values.shape})"


def _reduce(
    graph: Graph,
    combine: Callable[[list[Term]], Term],
    ids: Tensor,
    dim: Any = None,
    keepdim: bool = False,
    **_: Any,
) -> Tensor:
    dims = [dim] if isinstance(dim, int) else dim or range(ids.ndim)
    axes = sorted(d % ids.ndim for d in dims) if ids.ndim else []
    kept = [d for d in range(ids.ndim) if d not in axes]
    shape = [1 if d in axes else size for d, size in enumerate(ids.shape) if keepdim or d in kept]
    groups = ids.permute([*kept, *axes]).reshape(math.prod(shape), -1)
    result = graph.totals(groups) if combine is sum_of else None
    if result is None:
        result = elementwise(
            graph, lambda *terms: combine(list(terms)), *terms_along(graph, groups, 1)
        )
    return result.reshape(shape)


def _largest(terms: list[Term]) -> Term:
    """The maximum, with the derivative shared equally among ties, as in ``torch.amax``."""
    top = functools.reduce(lambda a, b: (a > b).where(a, b), terms)
    below = [term < top for term in terms]
    ties = sum_of([1 - flag for flag in below])
    return sum_of([flag.where(0, term) for flag, term in zip(below, terms, strict=True)]) / ties


def _reduction(combine: Callable[[list[Term]], Term]) -> Callable[..., Tensor]:
    return lambda graph, *args, **kwargs: _reduce(graph, combine, *args, **kwargs)


def _mean(graph: Graph, ids: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    total = _reduce(graph, sum_of, ids, *args, **kwargs)
    return elementwise(graph, Term.__truediv__, total, ids.numel() // total.numel())


def _variance(
    graph: Graph, ids: Tensor, dim: Any = None, correction: float = 1, keepdim: bool = False
) -> Tensor:
    squares = elementwise(graph, lambda a, b: (a - b) * (a - b), ids, _mean(graph, ids, dim, True))
    total = _reduce(graph, sum_of, squares, dim, keepdim)
    return elementwise(graph, Term.__truediv__, total, ids.numel() // total.numel() - correction)


def _normalized(
    graph: Graph, ids: Tensor, mean: Any, variance: Any, weight: Any, bias: Any, eps: float
) -> Tensor:
    def formula(
        x: Term, mean: Term, variance: Term, weight: Term | None, bias: Term | None
    ) -> Term:
        return (x - mean) / (variance + eps).apply("sqrt") * (weight or 1) + (bias or 0)

    return elementwise(graph, formula, ids, mean, variance, weight, bias)


def _layer_norm(
    graph: Graph, ids: Tensor, shape: Sequence[int], weight: Any, bias: Any, eps: float
) -> Tensor:
    axes = list(range(-len(shape), 0))
    mean, variance = _mean(graph, ids, axes, True), _variance(graph, ids, axes, 0, True)
    return _normalized(graph, ids, mean, variance, weight, bias, eps)


def _batch_norm(
    graph: Graph,
    ids: Tensor,
    weight: Any,
    bias: Any,
    mean: Any,
    variance: Any,
    training: bool,
    momentum: float,
    eps: float,
) -> Tensor:
    if training:
        raise Unsupported("it normalizes by the statistics of its input")
    shape = (-1, *[1] * (ids.ndim - 2))
    mean, variance, weight, bias = (
        a if a is None else a.reshape(shape) for a in (mean, variance, weight, bias)
    )
    return _normalized(graph, ids, mean, variance, weight, bias, eps)


def _group_norm(graph: Graph, ids: Tensor, weight: Any, bias: Any, *sizes: Any) -> Tensor:
    rows, channels, _, groups, eps = sizes
    grouped = ids.reshape(rows, groups, channels // groups, -1)
    mean, variance = _mean(graph, grouped, [2, 3], True), _variance(graph, grouped, [2, 3], 0, True)
    weight, bias = (a if a is None else a.reshape(groups, -1, 1) for a in (weight, bias))
    return _normalized(graph, grouped, mean, variance, weight, bias, eps)


def _vector_norm(graph: Graph, ids: Tensor, ord: float = 2, *args: Any, **kwargs: Any) -> Tensor:
    if ord not in (1, 2):
        raise Unsupported(f"it takes a norm of order {ord}")
    powers = elementwise(graph, lambda a: a * a if ord == 2 else a.apply("fabs"), ids)
    total = _reduce(graph, sum_of, powers, *args, **kwargs)
    return elementwise(graph, norm, total) if ord == 2 else total


def _softmax(graph: Graph, ids: Tensor, dim: int, half_to_float: bool) -> Tensor:
    top = _reduce(graph, lambda x: _largest(x).apply("stop"), ids, dim, True)
    weights = elementwise(graph, lambda a, b: (a - b).apply("exp"), ids, top)
    return elementwise(graph, Term.__truediv__, weights, _reduce(graph, sum_of, weights, dim, True))


def _cumsum(graph: Graph, ids: Tensor, dim: int, **_: Any) -> Tensor:
    sums = list(terms_along(graph, ids, dim))
    for i in range(1, len(sums)):
        sums[i] = elementwise(graph, Term.__add__, sums[i - 1], sums[i])
    return torch.stack(sums, dim)


def _positions(ids: Tensor) -> Tensor:
    return torch.arange(ids.numel(), device="cpu").reshape(ids.shape)


def _accumulate(graph: Graph, ids: Tensor, targets: Tensor, values: Tensor) -> Tensor:
    result, values = ids.flatten().clone(), values.expand(targets.shape).flatten()
    for group in map(torch.from_numpy, without_repeats(targets.flatten().numpy())):
        at = targets.flatten()[group]
        result[at] = elementwise(graph, Term.__add__, result[at], values[group])
    return result


def _index_put(
    graph: Graph, ids: Tensor, indices: Any, values: Tensor, accumulate: bool = False
) -> Tensor:
    if accumulate:
        return _accumulate(graph, ids, torch.ops.aten.index(_positions(ids), indices), values)
    result: Tensor = torch.ops.aten.index_put(ids.contiguous(), indices, values)
    return result


def _index_add(
    graph: Graph, ids: Tensor, dim: int, index: Tensor, source: Tensor, alpha: float = 1
) -> Tensor:
    scaled = elementwise(graph, Term.__mul__, source, alpha)
    return _accumulate(graph, ids, _positions(ids).index_select(dim, index), scaled)


def _cross(graph: Graph, a: Tensor, b: Tensor, dim: int = -1) -> Tensor:
    return elementwise(
        graph,
        lambda p, q, r, s: p * q - r * s,
        a.roll(-1, dim),
        b.roll(-2, dim),
        a.roll(-2, dim),
        b.roll(-1, dim),
    )


#: The operators that are not elementwise: ``rule(graph, *args, **kwargs)`` gives the ids.
RULES: dict[str, Callable[..., Tensor]] = {
    "sum": _reduction(sum_of),
    "mean": _mean,
    "var": _variance,
    "std": lambda graph, *args, **kwargs: elementwise(
        graph, norm, _variance(graph, *args, **kwargs)
    ),
    "prod": _reduction(lambda x: functools.reduce(Term.__mul__, x)),
    "amax": _reduction(_largest),
    "amin": _reduction(lambda x: -_largest([-a for a in x])),
    "max_along": _reduction(first_largest),
    "min_along": _reduction(lambda x: -first_largest([-a for a in x])),
    "native_layer_norm": _layer_norm,
    "native_batch_norm": _batch_norm,
    "linalg_vector_norm": _vector_norm,
    "linalg_cross": _cross,
    "_softmax": _softmax,
    "cumsum": _cumsum,
    "native_group_norm": _group_norm,
    **layers.RULES,
    "index_put": _index_put,
    "index_add": _index_add,
    "constant_pad_nd": lambda graph, ids, pad, value=0: torch.constant_pad_nd(
        ids, pad, graph.constant(value)
    ),
    "_to_copy": lambda graph, ids, **_: ids,
    "copy": lambda graph, ids, source, *_: source.expand(ids.shape),
    "zero": lambda graph, ids: torch.full_like(ids, ZERO),
    "fill": lambda graph, ids, value: elementwise(graph, lambda _, b: b, ids, value),
}


def lower(graph: Graph, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Tensor:
    """Return the ids of an operation's result, in order but not always in shape."""
    if name in MOVES:
        result: Tensor = getattr(torch.ops.aten, name)(*args, **kwargs)
        return result
    if name in RULES:
        return RULES[name](graph, *args, **kwargs)
    return elementwise(graph, FORMULAS[name], *args, **kwargs)


def supported(name: str) -> bool:
    return name in MOVES or name in RULES or name in FORMULAS
