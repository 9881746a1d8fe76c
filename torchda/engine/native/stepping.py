"""What every kernel that walks through time needs: the inputs of a step, and two buffers.

The writers of window, derivative and chain kernels all take a step's time and inputs from here.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchda.engine.along import Along
from torchda.engine.binding import GIVEN, INPUTS
from torchda.engine.native.function import TracedFunction
from torchda.jit.codegen.layout import Layout, Routine
from torchda.jit.ir.graph import Graph
from torchda.jit.ir.hoisting import invariants
from torchda.jit.llvm import INDEX, Array, Builder, Rows, Size, Value

_TABLES = (INPUTS, GIVEN)
#: The inputs of a function that are the same at every step.
FIXED = ("shared", "theta", GIVEN)
#: Up to this many inputs are read one by one. More are transposed in blocks.
FEW_INPUTS = 8


def padded(members: int, together: int) -> int:
    """Round up to whole groups of the members that a kernel takes ``together``."""
    return -(-members // together) * together


class Places(dict[int, int]):
    """For each of some nodes, the input node of its place. They lie in a row in one array."""

    def __init__(self, graph: Graph, array: str, nodes: Iterable[int]) -> None:
        super().__init__()
        #: The numbers in the array.
        self.size = 0
        for node in nodes:
            (self[node],) = graph.inputs(array, graph.length(node), self.size)
            self.size += graph.length(node)

    def stores(self) -> dict[int, int]:
        """Return the ``stores`` of a ``Routine`` that fills the array."""
        return {place: node for node, place in self.items()}


class MemberRows:
    """The rows of the members in hand, found once, to read or write one column at a time."""

    def __init__(self, k: Builder, rows: Rows) -> None:
        self.k, self._name, last = k, rows.name, k.count - 1
        self._rows = [rows.row(k.minimum(k.first + lane, last)) for lane in range(k.lanes)]

    def __getitem__(self, column: Size) -> Value:
        return self.k.from_lanes([row.at(column) for row in self._rows])

    def __setitem__(self, column: Size, value: Value) -> None:
        self.k.written.add(self._name)
        for lane, row in enumerate(self._rows):
            row[column] = self.k.emit(self.k.scalar, f"extractelement {value}, i32 {lane}")


class Hoisted:
    """The part of a graph's ``nodes`` that is computed once per member, into ``hoisted``."""

    def __init__(self, graph: Graph, nodes: Sequence[int]) -> None:
        self.graph = graph
        self.places = Places(graph, "hoisted", invariants(graph, nodes, FIXED))
        self.size = self.places.size

    def compute(self, layout: Layout, arrays: Mapping[str, Array]) -> None:
        if self.places:
            layout.run(Routine(self.graph, self.places.stores()), arrays)


class StepInputs:
    """In a kernel, what a function reads beside its unknowns: weights, time, inputs, given values.

    ``label`` tells apart the functions of one kernel. ``arguments`` and ``tables`` give the values
    at run time, so that new ones need no new kernel. ``in_lanes`` says that each lane is a member.
    """

    def __init__(
        self,
        k: Builder,
        function: TracedFunction,
        label: str = "",
        layout: Layout | None = None,
        in_lanes: bool = False,
    ) -> None:
        array = k.scratch if layout is None else layout.array
        self._read = Rows.read if layout is None else layout.read
        self.widths = {name: function.widths[name] for name in _TABLES if name in function.widths}
        self.arrays = {name: array(width) for name, width in self.widths.items()}
        self.arrays |= {"shared": k.shared(f"shared{label}"), "t": array(1)}
        self._times = k.shared(f"times{label}") if function.binding.timed else None
        self._tables = {name: k.rows(f"{name}_table{label}") for name in self.widths}
        if INPUTS in self.widths:
            self._stride = k.size(f"stride{label}")
        self._k, self._direct = k, in_lanes and 0 < self.widths.get(INPUTS, 0) <= FEW_INPUTS

    def load_member(self) -> None:
        """Load what holds at all steps for the members in hand."""
        if GIVEN in self.widths:
            self._read(self._tables[GIVEN], self.arrays[GIVEN], self.widths[GIVEN], 0)
        if self._direct:
            self._rows = MemberRows(self._k, self._tables[INPUTS])

    def at(self, row: Value) -> dict[str, Array]:
        """Load the inputs of the function's ``row``-th step, and return the arrays by name."""
        if self._times is not None:
            self.arrays["t"][0] = self._times[row]
        if self._direct:
            first = row * self._stride
            for column in range(self.widths[INPUTS]):
                self.arrays[INPUTS][column] = self._rows[first + column]
        elif INPUTS in self.widths:
            table, width = self._tables[INPUTS], self.widths[INPUTS]
            self._read(table, self.arrays[INPUTS], width, row * self._stride)
        return self.arrays

    @staticmethod
    def arguments(
        along: Along, label: str = "", dtype: torch.dtype | None = None
    ) -> dict[str, Any]:
        """Return the kernel's arguments that all members share."""
        assert isinstance(along.function, TracedFunction)
        shared = along.function.shared.to(dtype)
        found: dict[str, Any] = {f"shared{label}": shared}
        if along.function.binding.timed:
            found[f"times{label}"] = along.timeline.times(along.steps, shared)
        if (inputs := along.tables.get(INPUTS)) is not None:
            found[f"stride{label}"] = inputs.shape[2] if inputs.shape[1] > 1 else 0
        return found

    @staticmethod
    def tables(
        along: Along, members: Tensor | None, label: str = "", dtype: torch.dtype | None = None
    ) -> dict[str, Any]:
        """Return the kernel's arguments that have a row for each member."""
        assert isinstance(along.function, TracedFunction)
        tables = along.arranged(along.function.target, dtype)
        return {f"{name}_table{label}": (table, members) for name, table in tables.items()}


class DoubleBuffer:
    """Two arrays that take turns, since a routine may not write what it reads.

    ``memory`` is ``(rows, 2, size)``, for as many vectors as go through a step together.
    """

    def __init__(self, k: Builder, memory: Array) -> None:
        self._memory = memory
        self._turn = k.cell(0, INDEX)

    def now(self, row: Size = 0) -> Array:
        return self._memory.at(row, self._turn[0])

    def next(self, row: Size = 0) -> Array:
        return self._memory.at(row, 1 - self._turn[0])

    def swap(self) -> None:
        self._turn[0] = 1 - self._turn[0]
