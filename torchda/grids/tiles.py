"""The order in which a grid's cells are drawn, in tiles, and what each tile is conditioned on.

Cells are merged into boxes of about one length scale, each represented by one cell that takes
part. These cells come first. Each further level halves the boxes, and adds the cells that
represent the new ones. A level is cut into tiles, and tiles that lie apart form one stage.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.int64]

#: Up to this many boxes that are not empty, the coarsest level is one tile, and so exact.
MAX_DENSE = 2048
#: By the number of axes: the boxes in a tile, and the earlier cells that it is conditioned on,
#: on the coarsest level and on the others.
_SIZES = {1: ((64, 64), (32, 32)), 2: ((144, 400), (64, 200)), 3: ((216, 1200), (216, 900))}
#: The boxes searched for each of those cells. Many are masked, or not yet drawn.
_SEARCH = 6


class Stage(NamedTuple):
    """Tiles that depend on earlier stages alone. Rows hold flat indices of cells, and then -1."""

    own: Indices  #: ``(tiles, cells)``
    given: Indices  #: the earlier cells in and around each tile, ``(tiles, cells)``


@dataclass(frozen=True)
class _Level:
    cell: Indices  #: the cell that represents each box; -1 if it is empty
    widths: NDArray[np.float64]  #: of a box, in length scales


def stages(
    active: NDArray[np.bool_], lengths: Sequence[float], periodic: Sequence[bool], width: float
) -> Iterator[Stage]:
    """Yield all ``active`` cells, for length scales in cells.

    Boxes are merged while they are narrower than ``width`` length scales.
    """
    levels = _levels(active, lengths, width)
    drawn = np.zeros(active.size + 1, dtype=bool)  # the last entry answers for -1
    coarsest, finer = _SIZES[min(max(1, sum(size > 1 for size in active.shape)), 3)]
    for level in levels:
        cells = level.cell[level.cell >= 0]
        if len(cells) > MAX_DENSE or level is not levels[0]:
            yield from _tiled(level, periodic, drawn, *(coarsest if level is levels[0] else finer))
        elif len(cells):
            drawn[cells] = True
            yield Stage(cells[None], cells[None, :0])


def _levels(active: NDArray[np.bool_], lengths: Sequence[float], width: float) -> list[_Level]:
    """Return the levels, from the coarsest to the grid itself."""
    cell = np.where(active, np.arange(active.size).reshape(active.shape), -1)
    levels = [_Level(cell, 1 / np.array(lengths))]
    while (cell >= 0).sum() > MAX_DENSE:
        widths = np.where(np.array(cell.shape) > 1, levels[-1].widths, np.inf)
        merged = widths < min(width, 1.5 * widths.min())
        if not merged.any():
            break
        for axis in np.flatnonzero(merged):
            fine = np.moveaxis(cell, axis, 0)
            coarse, odd = fine[::2].copy(), fine[1::2]
            np.copyto(coarse[: len(odd)], odd, where=coarse[: len(odd)] < 0)
            cell = np.moveaxis(coarse, 0, axis)
        levels.append(_Level(cell, levels[-1].widths * (1 + merged)))
    return levels[::-1]


def _tiled(
    level: _Level, periodic: Sequence[bool], drawn: NDArray[np.bool_], inside: int, around: int
) -> Iterator[Stage]:
    """Yield the cells of a level that are not yet ``drawn``, and mark them."""
    sizes, tile = np.array(level.cell.shape), np.ones(level.cell.ndim, dtype=np.int64)
    while tile.prod() < inside and (tile < sizes).any():
        axis = np.where(tile < sizes, tile * level.widths, np.inf).argmin()
        tile[axis] = min(tile[axis] + 2, sizes[axis]) if tile[axis] > 1 else 2
    window = _window(level, periodic, tile, _SEARCH * around)
    reach = -window[: tile.prod() + around].min(0)
    for corners in itertools.product(*map(_colors, sizes, tile.tolist(), reach, periodic)):
        origins = _product(corners)
        own = _cells(level, origins, window[: tile.prod()], [False] * len(tile))
        own = np.where(drawn[own], -1, own)
        needed = (own >= 0).any(1)
        if needed.any():
            given = _cells(level, origins[needed], window, periodic)
            nearest = drawn[given] & (drawn[given].cumsum(1) <= around)
            yield Stage(_packed(own[needed], own[needed] >= 0), _packed(given, nearest))
            drawn[own[own >= 0]] = True


def _window(level: _Level, periodic: Sequence[bool], tile: Indices, around: int) -> Indices:
    """Return the offsets from a tile's corner of its boxes, and then of the nearest others."""
    sizes, radius = np.array(level.cell.shape), level.widths.min()
    # On a periodic axis, no box may be reached from both sides.
    before = np.where(periodic, (sizes - tile + 1) // 2, (sizes - 1) // tile * tile)
    after = np.where(periodic, (sizes - tile) // 2, sizes - tile)
    count = tile.prod() + around
    while True:
        reach = np.minimum(radius / level.widths, sizes).astype(int)
        ends = -np.minimum(reach, before), tile + np.minimum(reach, after)
        offsets = _product(list(map(np.arange, *ends)))
        distance = np.linalg.norm((offsets - offsets.clip(0, tile - 1)) * level.widths, axis=1)
        if (distance <= radius).sum() >= count or (reach >= before).all():
            return offsets[distance.argsort(kind="stable")[:count]]
        radius *= 1.5


def _colors(size: int, tile: int, reach: int, periodic: bool) -> list[Indices]:
    """Split the tiles' corners on one axis into groups of tiles that do not reach each other."""
    corners, period = np.arange(0, size, tile), 1 + -(-reach // tile)
    # Those left over before the axis wraps would be too near to the first of their group.
    whole = size // (tile * period) * period if periodic else len(corners)
    return [*(corners[k:whole:period] for k in range(min(period, whole))), *corners[whole:, None]]


def _product(axes: Sequence[Indices]) -> Indices:
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


def _cells(level: _Level, origins: Indices, offsets: Indices, periodic: Sequence[bool]) -> Indices:
    """Return the cells at these offsets from each origin, or -1 beyond an edge."""
    boxes = [origins[:, axis, None] + offsets[:, axis] for axis in range(level.cell.ndim)]
    cells = level.cell.ravel()[np.ravel_multi_index(boxes, level.cell.shape, mode="wrap")]
    for box, size, wraps in zip(boxes, level.cell.shape, periodic, strict=True):
        if not wraps:
            cells[(box < 0) | (box >= size)] = -1
    return cells


def _packed(cells: Indices, kept: NDArray[np.bool_]) -> Indices:
    """Move the ``kept`` entries of each row to its front, and fill it up with -1."""
    counts = kept.sum(1, keepdims=True)
    packed = np.full((len(cells), counts.max()), -1)
    packed[np.arange(packed.shape[1]) < counts] = cells[kept]
    return packed
