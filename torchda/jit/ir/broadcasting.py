"""Apply a formula to tensors of node ids, element by element. All lowering rules rest on this."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchda.core.errors import Unsupported
from torchda.jit.ir.graph import Graph
from torchda.jit.ir.term import Term


def elementwise(graph: Graph, formula: Callable[..., Term], *args: Any, **kwargs: Any) -> Tensor:
    """Apply a formula to broadcast ids. Numbers become constants; other arguments pass through."""
    shape = torch.broadcast_tensors(*(a for a in args if isinstance(a, Tensor)))[0].shape

    def column(value: Any) -> Iterable[Any]:
        if isinstance(value, Tensor):
            return [Term(graph, node) for node in graph.nodes_of(value.expand(shape))]
        if isinstance(value, int | float):
            value = Term(graph, graph.constant(value))
        return itertools.repeat(value)

    rows = zip(*map(column, args), strict=False)
    return graph.ids_of([formula(*row, **kwargs).node for row in rows], shape)


def terms_along(graph: Graph, ids: Tensor, dim: int) -> Sequence[Tensor]:
    if not 0 < ids.shape[dim] <= graph.max_terms:
        raise Unsupported(f"it combines {ids.shape[dim]:,} terms along one axis")
    return ids.unbind(dim)


def sum_of(terms: Sequence[Term]) -> Term:
    return functools.reduce(Term.__add__, terms)


def first_largest(terms: Sequence[Term]) -> Term:
    """The maximum, with the derivative of the first among ties, as in ``torch.max``."""

    def larger(a: Term, b: Term) -> Term:
        # The sum is not 0 where b is larger or NaN.
        return ((b > a) + 1 - b.apply("eq", b)).where(b, a)

    return functools.reduce(larger, terms)
