"""Reading a table at an index that is known only at run time, and searching a sorted one.

``recorder`` describes each such operation by a ``Selection``, and ``replay`` lowers it here. A
table that the function holds is read from memory. One that it computes is chosen from by
comparisons, unless it is a long array of the looped form.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchda.core.errors import Unsupported
from torchda.jit.ir.array_graph import ArrayGraph
from torchda.jit.ir.array_operations import Take
from torchda.jit.ir.broadcasting import elementwise
from torchda.jit.ir.dispatch import is_mask
from torchda.jit.ir.graph import Graph
from torchda.jit.ir.lowering import RULES
from torchda.jit.ir.term import Term

READS = frozenset({"index", "index_select", "gather", "take", "embedding"})
SEARCHES = frozenset({"searchsorted", "bucketize"})
#: The most entries of a computed table that one read chooses from.
MAX_CHOICES = 4096
#: The looped form stores a computed table of more entries than the first, up to the second: a
#: position is a real number, and float32 counts no further.
STORED_CHOICES = 16, 2**24


class Table(NamedTuple):
    """``length`` numbers of the array ``shared``, from ``start`` on."""

    start: int
    length: int

    def at(self, position: Term) -> Term:
        return position.apply("lookup", self.start, self.length)


class Axis(NamedTuple):
    """An axis of a table whose index varies."""

    size: int
    stride: int
    wraps: bool  #: whether a negative index counts from the end


class Selection(NamedTuple):
    """A result's element is the table's at ``offsets`` + Σ stride × index, over the ``axes``."""

    offsets: Tensor
    indices: list[Tensor]
    axes: list[Axis]
    trailing: int  #: the axes of the result that follow those of the indices


def _as_indices(name: str, positions: Tensor, args: Sequence[Any]) -> list[Tensor | None]:
    """Return the indices with which ``aten.index`` does what this operation does."""
    if name == "index":
        groups = (i.nonzero().unbind(1) if is_mask(i) else [i] for i in args[0])
        return [index for group in groups for index in group]
    if name in ("take", "embedding"):
        return [args[0]]
    axis, index = args[0] % positions.ndim, args[1]
    if name == "index_select":
        return [*[None] * axis, index]
    ranges = [torch.arange(size, device="cpu") for size in index.shape or (1,)]
    grid = torch.meshgrid(ranges, indexing="ij")
    return [index if d == axis else fixed for d, fixed in enumerate(grid)]


def selection(
    name: str, positions: Tensor, args: Sequence[Any], varies: Callable[[Tensor], bool]
) -> Selection:
    """Describe one of ``READS``, given where each element of its table lies."""
    if name == "index" and any(is_mask(i) and varies(i) for i in args[0]):
        raise Unsupported("it selects by a mask that varies")
    if name == "take" and not positions.is_contiguous():
        raise Unsupported("it uses `take` on an expanded tensor")
    positions = positions.flatten() if name == "take" else torch.atleast_1d(positions)
    indices = _as_indices(name, positions, args)
    given = {d: index for d, index in enumerate(indices) if index is not None}
    varying = {d: index for d, index in given.items() if varies(index)}
    zeroed = {
        d: torch.zeros_like(index, device="cpu") if d in varying else index.cpu()
        for d, index in given.items()
    }
    offsets = torch.ops.aten.index(positions, [zeroed.get(d) for d in range(len(indices))])
    # As in NumPy, the axes of indices that are not adjacent come first in the result.
    leading = min(given) if max(given) - min(given) < len(given) else 0
    trailing = offsets.ndim - leading - max(index.ndim for index in given.values())
    wraps = name in ("index", "take")
    axes = [Axis(positions.shape[d], positions.stride(d), wraps) for d in varying]
    return Selection(offsets, list(varying.values()), axes, trailing)


def _choose(graph: Graph, shift: Tensor, shifts: list[int], table: Tensor, at: Tensor) -> Tensor:
    """Return ``table[at + shift]`` by bisection of the ascending ``shifts`` that can occur."""
    if len(shifts) == 1:
        return table[at + shifts[0]]
    half = len(shifts) // 2
    sides = (_choose(graph, shift, part, table, at) for part in (shifts[:half], shifts[half:]))
    in_lower_half = elementwise(graph, Term.__lt__, shift, shifts[half])
    return elementwise(graph, Term.where, in_lower_half, *sides)


def read(
    graph: Graph,
    table: Table | Tensor,
    offsets: Tensor,
    indices: Sequence[Tensor],
    axes: Sequence[Axis],
    trailing: int,
) -> tuple[Tensor, Tensor]:
    """Return the ids of a selection, and of a number that is NaN if an index is out of range.

    That number is otherwise 0. ``offsets`` are ids for a ``Table``, and else plain integers.
    """

    def shifted(*terms: Term) -> Term:
        total = terms[0].lift(0)
        for i, axis in zip(terms, axes, strict=True):
            total = total + axis.stride * ((i < 0).where(i + axis.size, i) if axis.wraps else i)
        return total

    def outside(*terms: Term) -> Term:
        result = terms[0].lift(0)
        for i, axis in zip(terms, axes, strict=True):
            inside = (i >= (-axis.size if axis.wraps else 0)) * (i < axis.size)
            result = inside.where(result, math.nan)
        return result

    shift = elementwise(graph, shifted, *indices)
    shift = shift.reshape((*shift.shape, *[1] * trailing))
    guard = RULES["sum"](graph, elementwise(graph, outside, *indices))
    if isinstance(table, Table):
        return elementwise(graph, lambda a, b: table.at(a + b), shift, offsets), guard
    count = math.prod(axis.size for axis in axes)
    fewest, most = STORED_CHOICES
    if isinstance(graph, ArrayGraph) and fewest < count and table.numel() <= most:
        positions = elementwise(graph, Term.__add__, shift, graph.literal(offsets))
        take = Take(table.numel(), positions.numel())
        node = graph.apply(take, *graph.nodes_of(table), *graph.nodes_of(positions))
        return graph.ids_of([node], positions.shape), guard
    if count > min(graph.max_terms, MAX_CHOICES):
        raise Unsupported(f"its index chooses from {count:,} values that are not a fixed table")
    steps = ([i * axis.stride for i in range(axis.size)] for axis in axes)
    shifts = sorted(set(map(sum, itertools.product(*steps))))
    return _choose(graph, shift, shifts, table.flatten(), offsets), guard


def search(graph: Graph, knots: Table | Tensor, values: Tensor | float, right: bool) -> Tensor:
    """Return the ids of ``torch.searchsorted``: how many of the knots come before each value."""

    def before(knot: Term, value: Term) -> Term:
        return 1 - (knot > value if right else knot >= value)

    if not isinstance(knots, Table):
        if isinstance(values, Tensor):
            knots, values = knots.unsqueeze(-2), values.unsqueeze(-1)
        return RULES["sum"](graph, elementwise(graph, before, knots, values), -1)

    def bisect(value: Term) -> Term:
        found = value.lift(0)
        for bit in reversed(range(knots.length.bit_length())):
            trial = found + 2**bit
            passes = (trial <= knots.length) * before(knots.at(trial - 1), value)
            found = passes.where(trial, found)
        return found

    return elementwise(graph, bisect, values)
