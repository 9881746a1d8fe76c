"""Rearrangements of arrays, kept as runs of neighboring elements: the gathers of ``ArrayGraph``.

An element is named by an id, ``position << BITS | array``.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

Integers = np.ndarray[Any, np.dtype[np.int64]]

BITS = 20
NEXT, ARRAY = 1 << BITS, (1 << BITS) - 1
#: Below this mean length, runs cost more than looking up every element.
SHORTEST_RUNS = 6


@dataclass(frozen=True, eq=False)
class Move:
    """An array whose run ``i`` covers ``starts[i]`` to ``starts[i + 1]``.

    The run begins at element ``ids[i]`` of the sources, which are numbered from 0. It goes on along
    that source where ``strides[i]`` is 1, and repeats the element where it is 0.
    """

    starts: Integers
    ids: Integers
    strides: Integers

    @classmethod
    def of(cls, ids: Integers) -> Move:
        """Return the runs of these ids."""
        steps = np.diff(ids)
        advances, stays = steps == NEXT, steps == 0
        cut = ~(advances | stays)
        cut[1:] |= (advances[1:] & stays[:-1]) | (stays[1:] & advances[:-1])
        first = np.concatenate([[0], np.flatnonzero(cut) + 1])
        starts = np.append(first, len(ids))
        repeats = np.append(stays, False)[first] & (np.diff(starts) > 1)
        return cls(starts, ids[first], 1 - repeats.astype(np.int64))

    @classmethod
    def single_run(cls, length: int, stride: int) -> Move:
        return cls(np.array([0, length]), np.array([0]), np.array([stride]))

    @property
    def length(self) -> int:
        return int(self.starts[-1])

    @property
    def scattered(self) -> bool:
        """Whether the runs are so short that a kernel looks up each element."""
        return len(self.ids) > 4 + self.length / SHORTEST_RUNS

    def key(self) -> tuple[bytes, ...]:
        return self.starts.tobytes(), self.ids.tobytes(), self.strides.tobytes()

    def elements(self) -> Integers:
        """Return the id of every element."""
        counts, steps = np.diff(self.starts), self.strides << BITS
        origins = np.repeat(self.ids - self.starts[:-1] * steps, counts)
        return np.asarray(origins + np.arange(self.length) * np.repeat(steps, counts))


def without_repeats(targets: Integers) -> Iterator[Integers]:
    """Split the positions of ``targets`` into the fewest groups in which no target repeats."""
    left, first = np.arange(len(targets)), np.empty(targets.max(initial=0) + 1, np.int64)
    while len(left):
        wanted = targets[left]
        first[wanted[::-1]] = left[::-1]
        is_first = first[wanted] == left
        yield left[is_first]
        left = left[~is_first]
