"""How a kernel lays out its vectors. The engine writes each kernel once, against ``Layout``.

``AcrossMembers`` suits small states, and ``loops.AlongState`` large ones.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import NamedTuple

import torch

from torchda.core.errors import Unsupported
from torchda.jit.codegen.emit import Emitter
from torchda.jit.codegen.emit_linear import LinearEmitter
from torchda.jit.ir.graph import Graph
from torchda.jit.llvm import HOST, Array, Builder, Rows, Size, Target, Value
from torchda.jit.llvm.memory import clear

#: The most scalar operations that a kernel is unrolled to. LLVM's time grows faster than this.
MAX_KERNEL_SIZE = 120_000


def _lanes_for(dtype: torch.dtype, size: int, target: Target) -> int:
    """Return the lanes for ``size`` operations: 4 registers' worth below 32, and 2 below 150.

    A short chain of operations is bound by latency, which independent registers hide.
    """
    registers = 4 if size < 32 else 2 if size < 150 else 1
    return target.lanes(dtype, registers)


def require_small(size: int) -> None:
    if size > MAX_KERNEL_SIZE:
        raise Unsupported(
            f"it unrolls to {size:,} operations, past the limit of {MAX_KERNEL_SIZE:,}"
        )


class Routine(NamedTuple):
    """Nodes to compute. A place is an input node, and so names an array and a position in it."""

    graph: Graph
    stores: Mapping[int, int]  #: the node to write to each place
    given: Mapping[int, int] = {}  #: the place of each node that was computed earlier
    linear: bool = False  #: whether all that is not given is a derivative's linear map


class Layout(ABC):
    """An entry of an array holds one variable of each of the ``together`` current members."""

    k: Builder
    together: int

    @abstractmethod
    def array(self, *shape: Size) -> Array:
        """Reserve working memory."""

    @abstractmethod
    def own_part(self, memory: Array, size: Size) -> Array:
        """Return the current members' part of memory that has ``size`` numbers for each."""

    def members(self) -> AbstractContextManager[None]:
        """Loop over the batch."""
        return self.k.members(self.together)

    @abstractmethod
    def read(self, rows: Rows, array: Array, count: Size, column: Size = 0) -> None:
        """Copy ``count`` columns of the current members' rows into ``array``."""

    @abstractmethod
    def write(self, rows: Rows, array: Array, count: Size, column: Size = 0) -> None:
        """Copy ``count`` entries of ``array`` to the current members' rows."""

    @abstractmethod
    def run(self, routine: Routine, arrays: Mapping[str, Array]) -> None:
        """Write the code of a routine. What it stores must not overlap what it reads."""

    def any(self, array: Array) -> Value:
        """Return whether the first entry is positive for some current member."""
        return self.k.any(array[0] > 0.0)

    def clear(self, array: Array, count: int) -> None:
        """Set the first ``count`` entries to 0."""
        if self.k.target.pitch > 1:
            with self.k.range(count) as i:
                replace(array, shape=(0,))[i] = 0.0
        else:
            clear(self.k, array, count * self.together)


class AcrossMembers(Layout):
    """A lane for each member, and every operation of a scalar graph written out."""

    def __init__(self, dtype: torch.dtype, size: int, target: Target = HOST) -> None:
        self.k = Builder(dtype, _lanes_for(dtype, size, target), target)
        self.together = self.k.lanes

    def array(self, *shape: Size) -> Array:
        return self.k.scratch(*shape)

    def own_part(self, memory: Array, size: Size) -> Array:
        k = self.k
        start = memory.at(k.target.offset(k.first, size))
        return Array(start.pointer, k.real, pitch=k.target.pitch)

    def read(self, rows: Rows, array: Array, count: Size, column: Size = 0) -> None:
        rows.read(array, count, column)

    def write(self, rows: Rows, array: Array, count: Size, column: Size = 0) -> None:
        rows.write(array, count, column)

    def run(self, routine: Routine, arrays: Mapping[str, Array]) -> None:
        graph, stores, given, linear = routine
        require_small(len(graph.needed(stores.values(), given)))
        places = {at: graph.place(at) for at in (*given.values(), *stores)}
        k = self.k.narrowed(self.k.target.lanes(self.k.dtype))

        # One register after another: the processor overlaps them, and nothing spills.
        for part in range(self.k.lanes // k.lanes):
            views = {name: array.part(k, part) for name, array in arrays.items()}
            cells = {at: (views[name], position) for at, (name, position) in places.items()}
            stored = {node: cells[place] for node, place in given.items()}
            emitter = (LinearEmitter if linear else Emitter)(k, graph, views, stored)
            emitter.write([(node, cells[place]) for place, node in stores.items()])
