"""Cut a state into patches of neighboring places, and find the observations that reach each.

``FilterPass`` hands them to ``update.local_update``. They are made one at a time, from a k-d tree
of the observations, so that nothing has the size of the state times the observations.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchda.grids.grid import Grid
from torchda.problems.window import Window
from torchda.solvers.ensemble.localization import GaspariCohn
from torchda.solvers.ensemble.readings import Readings
from torchda.solvers.ensemble.update import Patch

#: The fewest and most places in a patch, and about how many numbers its matrices may hold.
MIN_PATCH, MAX_PATCH, PATCH_ENTRIES = 8, 128, 2**20
#: The most cells in a patch of a grid. In a larger one most pairs are out of reach.
MAX_TILE = 40
#: The most weights in one patch, and the most that are kept for instruments that do not move.
MAX_WEIGHTS, MAX_KEPT_WEIGHTS = 2**20, 2**24


class Patches:
    """The patches of one problem, for ensembles of ``members``, over the ``active`` cells."""

    def __init__(
        self, localization: GaspariCohn, problem: Window, members: int, active: Tensor | None = None
    ) -> None:
        self._taper = localization.placed(problem)
        self._fixed, state = self._taper.columns(problem), self._taper.coordinates
        assert state is not None
        self._state, self._parameters = state, problem.estimate.size
        length = min(max(PATCH_ENTRIES // (problem.count * members**2), MIN_PATCH), MAX_PATCH)
        if problem.grid is not None and localization.coordinates is None:
            tiles = _tiles(problem.grid, min(length, MAX_TILE), active)
            self._groups = [tile.to(state.device) for tile in tiles]
        else:
            variables = torch.arange(len(state), device=state.device)[:, None]
            self._groups = list(variables.split(length))

        # A ball around each group, in units of the radius, holds all that can reach it.
        self._radii = np.broadcast_to(self._taper.radius, state.shape[1]).clip(max=1e100)
        self._box = np.nan_to_num(self._taper.period.cpu().numpy() / self._radii, posinf=0)
        scaled = state.cpu().numpy() / self._radii
        places = [scaled[group[:, 0].cpu().numpy()] for group in self._groups]
        low, high = (np.stack([end(part, 0) for part in places]) for end in (np.min, np.max))
        self._centers = (low + high) / 2
        self._reach = 1.001 + np.linalg.norm(high - low, axis=1) / 2
        self._kept: dict[tuple[int, ...], list[Patch]] = {}
        self._room = MAX_KEPT_WEIGHTS

    def of(self, readings: Readings) -> Iterable[Patch]:
        """Return the patches for one time's observations."""
        key = tuple(index for index, _ in readings.rows)
        if key in self._kept:
            return self._kept[key]
        patches = self._find(readings.positions(self._fixed))
        moving = any(self._fixed[index] is None for index in key)
        return patches if moving else self._keeping(key, patches)

    def _keeping(self, key: tuple[int, ...], patches: Iterator[Patch]) -> Iterator[Patch]:
        """Pass the patches on, and keep them if there is room for all."""
        found, room = [], self._room
        for patch in patches:
            room -= patch.taper.numel()
            if room >= 0:
                found.append(patch)
            yield patch
        if room >= 0:
            self._kept[key], self._room = found, room

    def _candidates(self, observed: Tensor) -> Iterator[Tensor]:
        """Yield, for each group, the observations that may be within reach."""
        from scipy.spatial import KDTree

        if self._taper.distance is not None:  # a tree knows nothing of the user's distance
            every = torch.arange(len(observed), device=observed.device)
            yield from itertools.repeat(every, len(self._groups))
            return
        scaled, wraps = observed.cpu().numpy() / self._radii, self._box > 0
        # A tiny negative number leaves the first remainder at the period itself.
        scaled[:, wraps] = scaled[:, wraps] % self._box[wraps] % self._box[wraps]
        tree = KDTree(scaled, boxsize=self._box if wraps.any() else None)
        for center, reach in zip(self._centers, self._reach, strict=True):
            found = np.array(tree.query_ball_point(center, reach, return_sorted=True), np.int64)
            yield torch.from_numpy(found).to(observed.device)

    def _find(self, observed: Tensor) -> Iterator[Patch]:
        for group, candidates in zip(self._groups, self._candidates(observed), strict=True):
            if not len(candidates):
                continue
            for variables in group.split(max(1, MAX_WEIGHTS // len(candidates))):
                taper = self._weights(self._state[variables[:, 0]], observed[candidates])
                if len(reached := taper.any(0).nonzero()[:, 0]):
                    yield Patch(variables, candidates[reached], taper[:, reached])
        if self._parameters:  # they have no position, and every observation bears on them
            every = torch.arange(len(observed), device=observed.device)
            yield Patch(slice(len(self._state), None), every, observed.new_ones(1, len(every)))

    def _weights(self, places: Tensor, observed: Tensor) -> Tensor:
        taper = self._taper.weights(places[:, None], observed[None]).double()
        if taper.shape != (len(places), len(observed)) or taper.isnan().any():
            raise ValueError(
                f"distance must return {(len(places), len(observed))} numbers that are not NaN, "
                f"and its result has shape {tuple(taper.shape)}"
            )
        return taper


def _tiles(grid: Grid, length: int, active: Tensor | None) -> Iterator[Tensor]:
    """Yield the variables of blocks of about ``length`` active cells, ``(cells, channels)``."""
    sides, left = [1] * len(grid.cells), float(length)
    for done, axis in enumerate(np.argsort(grid.cells)):  # a short axis leaves more to the others
        sides[axis] = min(grid.cells[axis], max(1, round(left ** (1 / (len(sides) - done)))))
        left /= sides[axis]
    count = math.prod(grid.cells)
    numbers = np.arange(count).reshape(grid.cells)
    chosen = np.ones(count, bool) if active is None else active.cpu().numpy()
    blocks = (
        [slice(start, start + side) for start in range(0, size, side)]
        for size, side in zip(grid.cells, sides, strict=True)
    )
    for block in itertools.product(*blocks):
        cells = numbers[block].ravel()
        if len(cells := cells[chosen[cells]]):
            yield torch.from_numpy(cells[:, None] + np.arange(0, grid.size, count))
