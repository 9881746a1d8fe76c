"""Run ATen operations on tensors of node ids, which adds their nodes to a graph.

``replay`` calls ``lower`` with every tensor argument replaced by its ids, except those that index.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.jit.ir import layers, reductions
from torchda.jit.ir.broadcasting import elementwise
from torchda.jit.ir.elementwise import FORMULAS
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


@dataclass(frozen=True)
class IndexArgument:
    """An argument that selects elements, and so is not replaced by ids."""

    values: np.ndarray[Any, Any]

    def __repr__(self) -> str:
        return f"IndexArgument({self.values.dtype}, {self.values.shape})"


def _glu(graph: Graph, ids: Tensor, dim: int = -1) -> Tensor:
    return elementwise(graph, lambda a, b: a * b.apply("sigmoid"), *ids.chunk(2, dim))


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
    "linalg_cross": _cross,
    "glu": _glu,
    **reductions.RULES,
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
