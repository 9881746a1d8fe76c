"""The layout for large states: one member at a time, with vectors along its state.

A loop computes whole vectors, and so runs past the end of a segment. Reads there fall in padding,
and what is written there is either overwritten by the next segment or masked.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch

from torchda.jit.codegen import routines, tiling
from torchda.jit.codegen.emit import Emitter
from torchda.jit.codegen.fusion import FusedLoop
from torchda.jit.codegen.layout import Layout, Routine
from torchda.jit.codegen.schedule import ArrayCall, Phase, schedule
from torchda.jit.ir.array_graph import ArrayGraph
from torchda.jit.ir.moves import ARRAY, BITS, Integers, Move
from torchda.jit.llvm import INDEX, Array, Builder, Rows, Size, Value, vector_lanes
from torchda.jit.llvm.memory import copy

#: Gives an operand's vector at an offset into the segment.
Loader = Callable[[Value], Value]


class AlongState(Layout):
    """Loops over the arrays of an ``ArrayGraph``, as ``schedule`` and ``tiling`` arrange them."""

    together = 1

    def __init__(self, dtype: torch.dtype) -> None:
        self.k = k = Builder(dtype, vector_lanes(dtype))
        k.plain_loops = True
        self._tables, self._work = k.table("tables"), self.array(k.size("work"))
        self._contents: list[Integers] = [np.zeros(1, np.int64)]
        k.bound.update(work=0, tables=torch.from_numpy(self._contents[0]))

    def array(self, *shape: Size) -> Array:
        k = self.k
        vectors = (shape[-1] + (2 * k.lanes - 1)) // k.lanes  # the last is for the overrun
        memory = k.scratch(*shape[:-1], vectors)
        return Array(memory.pointer, k.scalar, (*shape[:-1], vectors * k.lanes))

    def own_part(self, memory: Array, size: Size) -> Array:
        return memory.at(self.k.first * size)

    def read(self, rows: Rows, array: Array, count: Size, column: Size = 0) -> None:
        copy(self.k, array, rows.row(self.k.first).at(column), count)

    def write(self, rows: Rows, array: Array, count: Size, column: Size = 0) -> None:
        copy(self.k, rows.row(self.k.first).at(column), array, count)

    def table(self, values: Integers) -> Array:
        """Return numbers that are known now as an array of the kernel."""
        start = sum(map(len, self._contents))
        self._contents.append(values.ravel())
        return Array(self._tables.at(start).pointer, INDEX, values.shape)

    def run(self, routine: Routine, arrays: Mapping[str, Array]) -> None:
        k, graph = self.k, routine.graph
        assert isinstance(graph, ArrayGraph)
        plan = schedule(graph, routine.stores, routine.given, k.lanes)
        arrays = {**arrays, **{name: self._work.at(start) for name, start in plan.spills.items()}}
        work = self._work.at(plan.spill_size)
        for phase in plan.phases:
            sizes = [routines.work_size(graph.nodes[call.node][0]) for call in phase.calls]
            for call in phase.calls:
                self._call(graph, call, arrays, work)
            if phase.loops:
                sizes.append(self._loops(graph, phase, arrays, work))
            k.bound["work"] = max(k.bound["work"], plan.spill_size + max(sizes))
        k.bound["tables"] = torch.from_numpy(np.concatenate(self._contents))

    def _call(
        self, graph: ArrayGraph, call: ArrayCall, arrays: Mapping[str, Array], work: Array
    ) -> None:
        operands = [located(graph, arrays, place).at(start) for place, start in call.operands]
        result = located(graph, arrays, call.result)
        routines.call(self.k, graph.nodes[call.node][0], operands, result, work)

    def _loops(
        self, graph: ArrayGraph, phase: Phase, arrays: Mapping[str, Array], work: Array
    ) -> int:
        """Write a phase's loops, and return how much of ``work`` they take."""
        return _PhaseWriter(self, graph, phase, arrays).write(work)


def located(graph: ArrayGraph, arrays: Mapping[str, Array], place: int) -> Array:
    """Return the memory of an input node."""
    name, start = graph.place(place)
    return arrays[name].at(start)


class _LoopEmitter(Emitter):
    """Emits a loop's body, in which the nodes of ``loaders`` are read at the offset ``i``."""

    def __init__(
        self,
        k: Builder,
        graph: ArrayGraph,
        arrays: Mapping[str, Array],
        loaders: Mapping[int, Loader],
        i: Value,
    ) -> None:
        super().__init__(k, graph, arrays)
        self.loaders, self.i = loaders, i

    def _operands(self, node: int) -> Sequence[int]:
        return () if node in self.loaders else self.graph.operands(node)

    def _emit(self, node: int) -> Value:
        return self.loaders[node](self.i) if node in self.loaders else super()._emit(node)


class _PhaseWriter:
    """Writes one phase: for each tile, each loop; for each loop, each segment."""

    def __init__(
        self, layout: AlongState, graph: ArrayGraph, phase: Phase, arrays: Mapping[str, Array]
    ) -> None:
        self.layout, self.k, self.graph = layout, layout.k, graph
        self.phase, self.arrays = phase, arrays
        self.temporaries: dict[int, Array] = {}
        self.tiled = False
        stores = (store for loop in phase.loops for store in loop.stores)
        self.sums = {store: self.k.cell(0.0) for store in stores if store.summed}

    def _place(self, place: int) -> Array:
        return located(self.graph, self.arrays, place)

    def _source(self, node: int) -> Array:
        return self.temporaries.get(node) or self._place(self.phase.places[node])

    def _assign_temporaries(self, work: Array, temporary_size: int) -> int:
        """Let a temporary take the place of one that no later loop reads. Return their number."""
        loops, count = self.phase.loops, 0
        free: list[Array] = []
        last = {a: loop for loop in loops for read in loop.reads.values() for a in read.sources}
        for loop in loops:
            for node in loop.temporaries:
                if not free:
                    free.append(work.at(count * temporary_size))
                    count += 1
                self.temporaries[node] = free.pop()
            free += [array for node, array in self.temporaries.items() if last[node] is loop]
        return count

    def write(self, work: Array) -> int:
        """Write the phase, and return how much of ``work`` it takes."""
        k, loops = self.k, self.phase.loops
        segments, bounds, temporary_size = tiling.tile(loops, k.lanes)
        count = self._assign_temporaries(work, temporary_size)
        self.tiled = len(bounds[0]) > 2
        with k.range(len(bounds[0]) - 1) as tile:
            for loop, rows, edges in zip(loops, segments, bounds, strict=True):
                locators = [self._locator(read.sources) for read in loop.reads.values()]
                if len(rows) == 1 and not self.tiled:  # LLVM folds its constants into addresses
                    self._segment(loop, [k.like(entry, INDEX) for entry in rows[0]], locators)
                    continue
                table, limits = self.layout.table(rows), self.layout.table(edges)
                with k.range(limits[tile], limits[tile + 1]) as segment:
                    row = table.at(segment)
                    self._segment(loop, [row[i] for i in range(rows.shape[1])], locators)
        for store, total in self.sums.items():
            self._place(store.place)[0] = k.sum_of_lanes(total[0])
        return count * temporary_size

    def _locator(self, sources: Sequence[int]) -> Callable[[Value], Array]:
        """Return the function from an id to the memory of that element."""
        k = self.k
        if len(sources) == 1:
            only = self._source(sources[0])
            return lambda id: only.at(id >> BITS)
        bases = k.cell(type="ptr", count=len(sources))
        for index, source in enumerate(sources):
            bases[index] = self._source(source).pointer
        return lambda id: Array(bases[id & ARRAY], k.scalar).at(id >> BITS)

    def _loader(
        self, move: Move, locate: Callable[[Value], Array], entry: Value, position: Value
    ) -> Loader:
        """Return what loads a move's vectors, given its ``entry`` in a segment of ``tiling``."""
        k = self.k
        if move.scattered:
            ids = self.layout.table(np.pad(move.elements(), (0, k.lanes), "edge")).at(position)
            return lambda i: k.from_lanes([locate(ids[i + lane]) for lane in range(k.lanes)])
        start, stride = locate(entry >> 1), entry & 1
        long = np.diff(move.starts) > 1
        if move.strides[long].all() and move.length > 1:
            return start.vector
        first = start[0]
        if not move.strides[long].any():
            return lambda i: first
        return lambda i: k.where(stride > 0, start.vector(i * stride), first)

    def _segment(
        self, loop: FusedLoop, row: list[Value], locators: list[Callable[[Value], Array]]
    ) -> None:
        """Write the loop over one segment, which a ``row`` of ``tiling`` describes."""
        k = self.k
        length, owned = row[tiling.LENGTH], row[tiling.OWNED]
        position, local = row[tiling.POSITION], row[tiling.LOCAL]
        loaders = {
            node: self._loader(read.move, locators[index], row[tiling.READS + index], position)
            for index, (node, read) in enumerate(loop.reads.items())
        }
        kept = {node: self.temporaries[node].at(local) for node in loop.temporaries}
        targets = {s: self._place(s.place).at(position) for s in loop.stores if not s.summed}

        def compute(i: Value) -> dict[Array, Value]:
            emitter = _LoopEmitter(k, self.graph, self.arrays, loaders, i)
            for node, array in kept.items():
                array.set_vector(i, emitter.value(node))
            for store in (store for store in loop.stores if store.summed):
                mask = k.lanes_below(k.minimum(length, owned) - i)
                self.sums[store][0] += k.where(mask, emitter.value(store.node), 0.0)
            return {array: emitter.value(store.node) for store, array in targets.items()}

        # The vectors that the tile owns whole come first, and need no mask. Nor does the last one
        # of an array in the working memory, which is padded.
        names = (self.graph.place(store.place)[0] for store in targets)
        masked = any(self.tiled or not name.startswith("spill") for name in names)
        whole = k.minimum(length + (k.lanes - 1), owned) & -k.lanes if masked else length
        with k.range(0, whole, k.lanes) as i:
            for array, value in compute(i).items():
                array.set_vector(i, value)
        if masked:
            with k.range(whole, length, k.lanes) as i:
                values = compute(i)
                with k.when(i < owned):
                    for array, value in values.items():
                        array.set_vector(i, value, k.lanes_below(owned - i))
