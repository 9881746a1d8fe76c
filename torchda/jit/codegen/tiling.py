"""Cut the loops of a phase into tiles that stay in the cache, and tiles into segments.

Each tile owns a part of what the phase stores, and computes all that this part depends on: a
stencil's halo is computed twice. Within a segment, every operand is one run of memory, which
``loops`` reads by whole vectors.

An element of a tile is named by a key, ``tile << _TILE | position``.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchda.jit.codegen.fusion import FusedLoop
from torchda.jit.ir.moves import ARRAY, BITS, Integers, Move

TILE_SIZES = (1024, 4096, 16384, 65536)
#: The most work that tiles may do, relative to plain loops.
REDUNDANCY = 1.2
#: The columns of a segment before those of its reads.
LENGTH, OWNED, POSITION, LOCAL, READS = range(5)
_TILE = 32
_POSITION = (1 << _TILE) - 1


class Tiling(NamedTuple):
    """For each loop, its segments and where each tile's begin.

    A segment is a row: its length, how many elements from its start on the tile owns, its position
    in the whole array and in the tile's temporaries, and twice the id at which each read starts,
    plus that read's stride.
    """

    segments: list[Integers]
    bounds: list[Integers]
    temporary_size: int


class _Spans(NamedTuple):
    """Sorted intervals of keys that do not overlap."""

    low: Integers
    high: Integers

    @classmethod
    def union(cls, parts: Sequence[tuple[Integers, Integers]]) -> _Spans:
        low, high = (np.concatenate(ends) for ends in zip(*parts, strict=True))
        order = np.argsort(low)
        low, high = low[order], np.maximum.accumulate(high[order])
        gap = low[1:] > high[:-1]
        return cls(low[np.append(True, gap)[: len(low)]], high[np.append(gap, True)[: len(low)]])

    def split(self, cuts: Integers, mask: int = -1) -> _Spans:
        """Split wherever the bits of a key under ``mask`` are one of the sorted ``cuts``."""
        first = np.searchsorted(cuts, self.low & mask, "right")
        counts = np.searchsorted(cuts, self.high & mask) - first
        span = np.repeat(np.arange(len(counts)), counts)
        index = np.arange(len(span)) + (first - (np.cumsum(counts) - counts))[span]
        inner = self.low[span] & ~mask | cuts[index]
        return _Spans(np.sort(np.append(self.low, inner)), np.sort(np.append(self.high, inner)))

    def find(self, keys: Integers) -> Integers:
        """Return the last span that starts at or before each key, or -1."""
        return np.searchsorted(self.low, keys, "right") - 1


def _owned(length: int, tiles: int, channels: int) -> _Spans:
    """Give every tile the same interval of each channel, from a multiple of 16 on.

    Channels are the equal parts of an array that holds several fields, one after another.
    """
    channels = 1 if length % channels else channels
    size = length // channels
    edges = np.append(np.arange(tiles) * size // tiles // 16 * 16, size)
    origin = (np.arange(tiles)[:, None] << _TILE) + size * np.arange(channels)
    low, high = (origin + edges[:-1, None]).ravel(), (origin + edges[1:, None]).ravel()
    return _Spans.union([(low[low < high], high[low < high])])


def _starts(move: Move, keys: Integers) -> tuple[Integers, Integers]:
    """Return the id that a move reads at each key, and its stride there."""
    position = keys & _POSITION
    run = np.searchsorted(move.starts, position, "right") - 1
    strides = move.strides[run]
    return move.ids[run] + ((position - move.starts[run]) * strides << BITS), strides


class _TilePlan:
    """What each of ``tiles`` tiles computes of each loop, worked back from the last loop."""

    def __init__(self, loops: list[FusedLoop], tiles: int, channels: int, lanes: int) -> None:
        self.loops, self.tiles, self.lanes = loops, tiles, lanes
        self.producer = {node: loop for loop in loops for node in loop.temporaries}
        self.owned = {loop: _owned(loop.length, tiles, channels) for loop in loops if loop.stores}
        wanted: dict[FusedLoop, list[tuple[Integers, Integers]]] = {
            loop: [self.owned[loop]] if loop.stores else [] for loop in loops
        }
        self.spans: dict[FusedLoop, _Spans] = {}
        self.segments: dict[FusedLoop, _Spans] = {}
        for loop in reversed(loops):
            self.spans[loop] = spans = _Spans.union(wanted[loop])
            if loop.stores:
                spans = spans.split(np.unique(self.owned[loop]))
            in_runs = [read for read in loop.reads.values() if not read.move.scattered]
            cuts = np.unique(np.concatenate([[0], *(read.move.starts for read in in_runs)]))
            self.segments[loop] = low, high = spans.split(cuts, _POSITION)
            for move, sources in in_runs:
                ids, strides = _starts(move, low)
                first = low & ~_POSITION | ids >> BITS
                last = first + np.where(strides, high - low, 1)
                for index, source in enumerate(sources):
                    if source in self.producer:
                        reads = ids & ARRAY == index
                        wanted[self.producer[source]].append((first[reads], last[reads]))
        self.work = sum(int((spans.high - spans.low).sum()) for spans in self.spans.values())

    def _local(self, loop: FusedLoop, keys: Integers) -> Integers:
        """Return where a tile keeps these elements. A gap follows each span, for the overrun."""
        spans = self.spans[loop]
        sizes = (spans.high - spans.low + 2 * self.lanes - 2) // self.lanes * self.lanes
        before = np.cumsum(sizes) - sizes
        origins = before - before[np.searchsorted(spans.low, spans.low & ~_POSITION)]
        span = spans.find(keys)
        return np.asarray(origins[span] + keys - spans.low[span])

    def _table(self, loop: FusedLoop) -> Integers:
        """Return a loop's segments, as ``Tiling`` describes them."""
        low, high = self.segments[loop]
        owned = np.zeros_like(low)
        if loop.stores:
            span = self.owned[loop].find(low)
            owned = (self.owned[loop].high[span] - low).clip(0) * (span >= 0)
        columns = [high - low, owned, low & _POSITION, self._local(loop, low)]
        for move, sources in loop.reads.values():
            ids, strides = _starts(move, low)
            for index, source in enumerate(sources):
                if source in self.producer:
                    reads = ids & ARRAY == index
                    keys = low[reads] & ~_POSITION | ids[reads] >> BITS
                    ids[reads] = self._local(self.producer[source], keys) << BITS | index
            columns.append(2 * ids + strides)
        return np.stack(columns, 1)

    def tiling(self) -> Tiling:
        tables = [self._table(loop) for loop in self.loops]
        edges = np.arange(self.tiles + 1) << _TILE
        bounds = [np.searchsorted(self.segments[loop].low, edges) for loop in self.loops]
        ends = [
            int((table[:, LOCAL] + table[:, LENGTH]).max(initial=0))
            for loop, table in zip(self.loops, tables, strict=True)
            if loop.temporaries
        ]
        return Tiling(tables, bounds, (max(ends, default=0) // self.lanes + 2) * self.lanes)


def tile(loops: list[FusedLoop], lanes: int) -> Tiling:
    """Return the smallest tiles that repeat little work. One tile is always possible."""
    plain = _TilePlan(loops, 1, 1, lanes)
    longest = max(loop.length for loop in loops)
    for size in (size for size in TILE_SIZES if plain.producer and longest >= 2 * size):
        for channels in (c for c in (1, 2, 3, 4) if longest % c == 0):
            plan = _TilePlan(loops, longest // size, channels, lanes)
            if plan.work <= REDUNDANCY * plain.work:
                return plan.tiling()
    return plain.tiling()
