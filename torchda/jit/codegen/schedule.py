"""Divide the nodes of a graph of arrays into phases, and lay out their memory, for ``AlongState``.

The loops of a phase, which ``fusion`` forms, can run tile by tile. A total, a scattered move or an
``ArrayOperation`` needs its operands whole, and so opens the next phase.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from torchda.jit.codegen.fusion import FusedLoop, Store, fused_loops
from torchda.jit.ir.array_graph import ArrayGraph, Total
from torchda.jit.ir.array_operations import ArrayOperation
from torchda.jit.ir.moves import BITS, Move


class ArrayCall(NamedTuple):
    """An ``ArrayOperation``. An operand is a place and a position in it; the result a place."""

    node: int
    operands: list[tuple[int, int]]
    result: int


class Phase(NamedTuple):
    """Calls, and then loops that can run tile by tile."""

    calls: list[ArrayCall]
    loops: list[FusedLoop]
    places: dict[int, int]  #: the input node that holds each node computed before the loops

    def touched(self) -> list[int]:
        """Return the places that the loops write or read."""
        written = (store.place for loop in self.loops for store in loop.stores)
        reads = (a for loop in self.loops for read in loop.reads.values() for a in read.sources)
        return [*written, *(self.places[a] for a in reads if a in self.places)]


class Schedule(NamedTuple):
    phases: list[Phase]
    #: Where in the working memory each array starts that passes from one phase to a later one.
    spills: dict[str, int]
    spill_size: int


class _Scheduler:
    """Calls and totals come as early as they can, and other nodes as late, so that loops fuse."""

    def __init__(
        self, graph: ArrayGraph, stores: Mapping[int, int], given: Mapping[int, int]
    ) -> None:
        self.graph, self.stores = graph, stores
        needed = graph.needed(stores.values(), given)
        self.places = {a: a for a in needed if graph.nodes[a][0] == "input"} | dict(given)
        self.order = [node for node in needed if node not in self.places]
        #: The nodes that lie in memory when the loops of their phase begin.
        self.whole = set(self.places)
        self.whole |= {a for a in self.order if self._is(a, Total | ArrayOperation)}
        self.phase = dict.fromkeys(self.places, 0)
        #: The place in the working memory of a node that is stored at some length.
        self.spills: dict[tuple[int, int], int] = {}
        #: By phase, what its loops store, and its calls.
        self.work: dict[int, list[Store]] = {}
        self.calls: dict[int, list[ArrayCall]] = {}

    def _is(self, node: int, kind: Any) -> bool:
        return node not in self.places and isinstance(self.graph.nodes[node][0], kind)

    def _is_free(self, node: int) -> bool:
        """Whether any loop can get the node with no more work than reading it."""
        if self._is(node, Move) and not self.graph.nodes[node][0].scattered:
            return all(a in self.whole or self._is_constant(a) for a in self.graph.operands(node))
        return self._is_constant(node)

    def _is_constant(self, node: int) -> bool:
        return self.graph.nodes[node][0] == "constant"

    def _view(self, node: int, length: int) -> tuple[int, int] | None:
        """Return the node in memory of which this one is a part, and where that part starts."""
        if self.graph.length(node) != length:
            return None
        if node in self.whole:
            return node, 0
        move, source = self.graph.nodes[node][:2]
        if isinstance(move, Move) and len(move.ids) == 1 and move.strides[0]:
            return (source, int(move.ids[0]) >> BITS) if source in self.whole else None
        return None

    def _waits(self, node: int) -> list[tuple[int, bool]]:
        """Return each operand, and whether a loop must have finished it a phase earlier."""
        operation, operands = self.graph.nodes[node][0], self.graph.operands(node)
        if isinstance(operation, ArrayOperation):
            pairs = zip(operands, operation.operand_lengths, strict=True)
            return [(a, self._view(a, length) is None) for a, length in pairs]
        scattered = isinstance(operation, Move) and operation.scattered
        total = isinstance(operation, Total)
        return [(a, total or (scattered and a not in self.whole)) for a in operands]

    def _assign_phases(self) -> None:
        phase = self.phase
        for node in self.order:
            phase[node] = max((phase[a] + waits for a, waits in self._waits(node)), default=0)
        latest = {node: phase[node] for node in self.stores.values()}
        for node in reversed(self.order):
            if node not in self.whole:
                phase[node] = latest[node]
            for a, waits in self._waits(node):
                latest[a] = min(latest.get(a, phase[node]), phase[node] - waits)

    def _spill(self, node: int, length: int) -> int:
        """Return the place of a node in the working memory, and have its loop store it there."""
        if (node, length) not in self.spills:
            (place,) = self.graph.inputs(f"spill{len(self.spills)}", length)
            self.spills[node, length] = place
            if node not in self.whole or length > self.graph.length(node):
                self.work.setdefault(self.phase[node], []).append(Store(node, place, length))
        return self.spills[node, length]

    def _operand(self, node: int, length: int) -> tuple[int, int]:
        source, start = self._view(node, length) or (node, 0)
        if source in self.places and self.graph.length(source) >= length:
            return self.places[source], start
        return self._spill(source, max(length, self.graph.length(source))), start

    def _add(self, node: int) -> None:
        graph, phase = self.graph, self.phase
        operation, operands = graph.nodes[node][0], graph.operands(node)
        if isinstance(operation, ArrayOperation):
            places = list(map(self._operand, operands, operation.operand_lengths))
            call = ArrayCall(node, places, self._spill(node, operation.length))
            self.calls.setdefault(phase[node], []).append(call)
        elif isinstance(operation, Total):
            store = Store(operands[0], self._spill(node, 1), operation.length, summed=True)
            self.work.setdefault(phase[operands[0]], []).append(store)
        else:
            for a, waits in self._waits(node):
                later = phase[a] < phase[node] and not self._is_free(a)
                if a not in self.whole and (waits or later):
                    self._spill(a, graph.length(a))

    def phases(self) -> list[Phase]:
        self._assign_phases()
        for node in self.order:
            self._add(node)
        for place, node in self.stores.items():
            store = Store(node, place, self.graph.length(place))
            self.work.setdefault(self.phase[node], []).append(store)
        phases = []
        for index in sorted({*self.work, *self.calls}):
            ready = dict(self.places)
            for (node, length), place in self.spills.items():
                own = self.phase[node]
                done = own <= index if node in self.whole else own < index
                if done and length == self.graph.length(node):
                    ready[node] = place
            loops = fused_loops(self.graph, self.work.get(index, []), ready)
            phases.append(Phase(self.calls.get(index, []), loops, ready))
        return phases


def _touched(phases: list[Phase]) -> Iterator[list[int]]:
    """Yield the places that each call, and each phase's loops, read or write."""
    for phase in phases:
        for call in phase.calls:
            yield [call.result, *(place for place, _ in call.operands)]
        yield phase.touched()


def _first_fit(uses: list[list[int]], rooms: Mapping[int, int]) -> dict[int, range]:
    """Give each place the first gap that is free from its first use to its last."""
    last = {place: time for time, places in enumerate(uses) for place in places}
    spans: dict[int, range] = {}
    live: dict[int, range] = {}
    for time, places in enumerate(uses):
        for place in places:
            if place in live:
                continue
            start = 0
            for taken in sorted(live.values(), key=lambda span: span.start):
                if taken.start < start + rooms[place]:
                    start = taken.stop
            live[place] = spans[place] = range(start, start + rooms[place])
        live = {place: span for place, span in live.items() if last[place] > time}
    return spans


def schedule(
    graph: ArrayGraph, stores: Mapping[int, int], given: Mapping[int, int], lanes: int
) -> Schedule:
    """Return the phases that write ``stores[place]`` to each place.

    ``given`` maps nodes that are already computed to their places. An array in the working memory
    gives its room to a later one after its last use, which keeps that memory in the cache.
    """
    scheduler = _Scheduler(graph, stores, given)
    phases, spills = scheduler.phases(), set(scheduler.spills.values())
    uses = [[place for place in places if place in spills] for places in _touched(phases)]
    # A vector more than its length, since loops run past the end.
    rooms = {place: (-(-graph.length(place) // lanes) + 1) * lanes for place in spills}
    spans = _first_fit(uses, rooms)
    starts = {graph.place(place)[0]: span.start for place, span in spans.items()}
    return Schedule(phases, starts, max((span.stop for span in spans.values()), default=0))
