"""Reductions on tensors of node ids, and what is made of them: normalization and attention.

``lowering`` lists these rules.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchda.core.errors import Unsupported
from torchda.jit.ir import layers
from torchda.jit.ir.broadcasting import elementwise, first_largest, sum_of, terms_along
from torchda.jit.ir.elementwise import FORMULAS, norm
from torchda.jit.ir.graph import Graph
from torchda.jit.ir.term import Term

#: A maximum of up to this many terms is written out.
FEW_TERMS = 16


def _reduce(
    graph: Graph,
    combine: Callable[[list[Term]], Term],
    ids: Tensor,
    dim: Any = None,
    keepdim: bool = False,
    **_: Any,
) -> Tensor:
    """Combine the terms along ``dim``. A ``dtype`` is left to the rounding of the result."""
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


def _larger(a: Term, b: Term) -> Term:
    return (a > b).where(a, b)


def _largest(terms: list[Term]) -> Term:
    """The maximum, with the derivative shared equally among ties, as in ``torch.amax``."""
    top = functools.reduce(_larger, terms)
    below = [term < top for term in terms]
    ties = sum_of([1 - flag for flag in below])
    return sum_of([flag.where(0, term) for flag, term in zip(below, terms, strict=True)]) / ties


def _top(graph: Graph, ids: Tensor, dim: Any) -> Tensor:
    """Return the maximum, with no derivative and with its axes kept, by halving them in turn."""
    for axis in [dim] if isinstance(dim, int) else dim or range(ids.ndim):
        if not ids.ndim or ids.shape[axis] == 1:
            continue
        ids = ids.movedim(axis, 0)
        while len(ids) > 1:
            half = (len(ids) + 1) // 2
            ids = elementwise(graph, _larger, ids[:half], ids[-half:])
        ids = ids.movedim(0, axis)
    return elementwise(graph, FORMULAS["stop"], ids)


def _amax(graph: Graph, ids: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
    if ids.numel() <= FEW_TERMS * ids.amax(() if dim is None else dim).numel():
        return _reduce(graph, _largest, ids, dim, keepdim)
    below = elementwise(graph, Term.__lt__, ids, _top(graph, ids, dim))
    largest = elementwise(graph, Term.where, below, 0, ids)
    is_largest = elementwise(graph, Term.__rsub__, below, 1)
    total, ties = (_reduce(graph, sum_of, terms, dim, keepdim) for terms in (largest, is_largest))
    return elementwise(graph, Term.__truediv__, total, ties)


def _amin(graph: Graph, ids: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    largest = _amax(graph, elementwise(graph, Term.__neg__, ids), *args, **kwargs)
    return elementwise(graph, Term.__neg__, largest)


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
    shape = (-1, *[1] * (ids.ndim - 2))
    if training:  # as instance normalization asks for it, with a channel for each row
        axes = [0, *range(2, ids.ndim)]
        mean, variance = _mean(graph, ids, axes), _variance(graph, ids, axes, 0)
    mean, variance, weight, bias = (
        a if a is None else a.reshape(shape) for a in (mean, variance, weight, bias)
    )
    return _normalized(graph, ids, mean, variance, weight, bias, eps)


def _group_norm(
    graph: Graph,
    ids: Tensor,
    weight: Any,
    bias: Any,
    rows: int,
    channels: int,
    points: int,
    groups: int,
    eps: float,
) -> Tensor:
    grouped = ids.reshape(rows, groups, channels // groups, points)
    mean, variance = _mean(graph, grouped, [2, 3], True), _variance(graph, grouped, [2, 3], 0, True)
    weight, bias = (a if a is None else a.reshape(groups, -1, 1) for a in (weight, bias))
    return _normalized(graph, grouped, mean, variance, weight, bias, eps)


def _vector_norm(graph: Graph, ids: Tensor, ord: float = 2, *args: Any, **kwargs: Any) -> Tensor:
    if ord not in (1, 2):
        raise Unsupported(f"it takes a norm of order {ord}")
    powers = elementwise(graph, lambda a: a * a if ord == 2 else a.apply("fabs"), ids)
    total = _reduce(graph, sum_of, powers, *args, **kwargs)
    return elementwise(graph, norm, total) if ord == 2 else total


def _exponentials(graph: Graph, ids: Tensor, dim: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Return a finite shift that keeps exp(x - shift) from overflowing, those, and their sum."""
    top = _top(graph, ids, dim)
    shift = elementwise(graph, lambda a: (a.apply("fabs") < math.inf).where(a, 0), top)
    terms = elementwise(graph, lambda a, b: (a - b).apply("exp"), ids, shift)
    return shift, terms, _reduce(graph, sum_of, terms, dim, True)


def _softmax(graph: Graph, ids: Tensor, dim: int, half_to_float: bool) -> Tensor:
    _, terms, total = _exponentials(graph, ids, dim)
    return elementwise(graph, Term.__truediv__, terms, total)


def _safe_softmax(graph: Graph, ids: Tensor, dim: int, dtype: Any = None) -> Tensor:
    """A row that is masked whole gives zeros."""
    _, terms, total = _exponentials(graph, ids, dim)
    total = elementwise(graph, lambda a: a.where(a, 1), total)
    return elementwise(graph, Term.__truediv__, terms, total)


def _log_softmax(graph: Graph, ids: Tensor, dim: int, half_to_float: bool) -> Tensor:
    shift, _, total = _exponentials(graph, ids, dim)
    logarithm = elementwise(graph, FORMULAS["log"], total)
    return elementwise(graph, lambda a, b, c: a - b - c, ids, shift, logarithm)


def _logsumexp(graph: Graph, ids: Tensor, dim: Any, keepdim: bool = False) -> Tensor:
    shift, _, total = _exponentials(graph, ids, dim)
    return elementwise(graph, lambda a, b: a + b.apply("log"), shift, total)


def _attention(
    graph: Graph,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    dropout_p: float = 0,
    is_causal: bool = False,
    attn_mask: Tensor | None = None,
    scale: float | None = None,
) -> Tensor:
    key, value = (a.repeat_interleave(query.shape[1] // a.shape[1], 1) for a in (key, value))
    scale = query.shape[-1] ** -0.5 if scale is None else scale
    products = layers.matmul(graph, query, key.mT)
    scores = elementwise(graph, lambda a, mask: a * scale + (mask or 0), products, attn_mask)
    if is_causal:
        later = torch.ones(scores.shape[-2:], dtype=torch.bool, device="cpu").triu(1)
        scores = scores.masked_fill(later, graph.constant(-math.inf))
    return layers.matmul(graph, _safe_softmax(graph, scores, -1), value)


def _cumsum(graph: Graph, ids: Tensor, dim: int, **_: Any) -> Tensor:
    sums = list(terms_along(graph, ids, dim))
    for i in range(1, len(sums)):
        sums[i] = elementwise(graph, Term.__add__, sums[i - 1], sums[i])
    return torch.stack(sums, dim)


RULES: dict[str, Callable[..., Tensor]] = {
    "sum": _reduction(sum_of),
    "mean": _mean,
    "var": _variance,
    "std": lambda graph, *args, **kwargs: elementwise(
        graph, norm, _variance(graph, *args, **kwargs)
    ),
    "prod": _reduction(lambda x: functools.reduce(Term.__mul__, x)),
    "amax": _amax,
    "amin": _amin,
    "max_along": _reduction(first_largest),
    "min_along": _reduction(lambda x: -first_largest([-a for a in x])),
    "native_layer_norm": _layer_norm,
    "native_batch_norm": _batch_norm,
    "linalg_vector_norm": _vector_norm,
    "_softmax": _softmax,
    "_safe_softmax": _safe_softmax,
    "_log_softmax": _log_softmax,
    "logsumexp": _logsumexp,
    "_scaled_dot_product_flash_attention_for_cpu": _attention,
    "cumsum": _cumsum,
    "native_group_norm": _group_norm,
}
