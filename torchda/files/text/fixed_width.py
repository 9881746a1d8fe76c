"""Find the columns of a fixed-width table from the character positions of its cells.

``reader`` needs this where cells are blank, as splitting at spaces would shift the later ones.
"""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

#: Where a cell starts and ends in its line.
Span = tuple[int, int]


class AlignedColumns(NamedTuple):
    """The range of characters that each column covers."""

    extents: list[Span]
    #: Where the last number starts. Only remarks stand further right.
    reach: int

    def under(self, line: str, names: Sequence[str]) -> tuple[list[Span], list[str]] | None:
        """Return the extents, with any that are all blank, and their names if these stand above."""
        own = spans(line, names)
        joint = merged([*self.extents, *own])
        if positions(self.extents, joint) is None or positions(own, joint) != [*range(len(names))]:
            return None
        if joint[len(names) - 1][1] <= self.reach:  # the last numbers have no name above them
            return None
        return joint, placed(line, names, joint)


def spans(line: str, cells: Sequence[str]) -> list[Span]:
    """Return where each cell stands in its line."""
    found, end = [], 0
    for cell in cells:
        start = line.find(cell, end)
        end = start + len(cell)
        found.append((start, end))
    return found


def columns(rows: Iterable[tuple[str, Sequence[str]]]) -> AlignedColumns | None:
    """Return the columns, or ``None`` unless the lines plainly have fixed widths.

    They do if cells are padded, no two of a row overlap one column, and the numbers of each column
    line up at their start, their end or their decimal mark.
    """
    shapes: set[tuple[Span, ...]] = set()
    numbers: set[tuple[int, int, int]] = set()
    for line, cells in rows:
        if "\t" in line or not all(cells):
            return None
        shapes.add(tuple(shape := spans(line, cells)))
        numbers.update(
            (start, end, start + len(cell.replace(",", ".").partition(".")[0]))
            for cell, (start, end) in zip(cells, shape, strict=True)
            if cell[-1].isdigit()
        )
    extents = merged(span for shape in shapes for span in shape)
    padded = any(b[0] - a[1] > 1 for row in shapes for a, b in itertools.pairwise(row))
    if not padded or any(positions(shape, extents) is None for shape in shapes):
        return None
    edges: dict[int, list[tuple[int, int, int]]] = {}
    for number in numbers:
        edges.setdefault(_column(number[0], extents), []).append(number)
    lined_up = (any(len(set(e)) == 1 for e in zip(*own, strict=True)) for own in edges.values())
    return AlignedColumns(extents, max(numbers)[0]) if numbers and all(lined_up) else None


def merged(cells: Iterable[Span]) -> list[Span]:
    """Return the stretches that the cells cover."""
    extents: list[Span] = []
    for start, end in sorted(set(cells)):
        if extents and start < extents[-1][1]:
            start, before = extents.pop()
            end = max(end, before)
        extents.append((start, end))
    return extents


def _column(character: int, extents: Sequence[Span]) -> int:
    return bisect.bisect_right(extents, character, key=lambda extent: extent[0]) - 1


def positions(cells: Sequence[Span], extents: Sequence[Span]) -> list[int] | None:
    """Return the last column that starts before each cell ends, or ``None`` if two share one."""
    found = [_column(end - 1, extents) for _, end in cells]
    return found if len(set(found)) == len(found) and -1 not in found else None


def placed(line: str, cells: Sequence[str], extents: Sequence[Span]) -> list[str]:
    """Return one cell for each column. They are all blank if the line does not fit."""
    row = [""] * len(extents)
    for position, cell in zip(positions(spans(line, cells), extents) or (), cells, strict=False):
        row[position] = cell
    return row
