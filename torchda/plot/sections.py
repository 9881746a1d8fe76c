"""Which part of a gridded solution a map shows, and the fields and observations on it."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchda.grids.grid import Grid
from torchda.plot.canvas import array, checked
from torchda.problems.analysis import Unavailable
from torchda.problems.strong.analysis import StrongAnalysis
from torchda.results.points import Points, background_run, points
from torchda.results.solution import Solution
from torchda.results.stored import MAX_OPERATIONS

#: The draws for a standard deviation that is too costly to compute. They give it to about 10%.
SAMPLES = 50
_HORIZONTAL, _VERTICAL = ("x", "lon", "longitude"), ("y", "lat", "latitude")


class Seen(NamedTuple):
    """The observations of a section's member and channel, at all steps."""

    positions: np.ndarray  #: ``(count, 1 or 2)``, along the section's axes
    values: np.ndarray
    steps: np.ndarray
    rejected: np.ndarray


@dataclass(frozen=True)
class Section:
    """One member's field at one step, along one or two of the grid's coordinates.

    Attributes:
        axes: The indices of those coordinates, the horizontal one first.
        fixed: The cell that is taken along each other coordinate, by its index.
    """

    solution: Solution
    grid: Grid
    member: int
    step: int
    channel: int
    axes: tuple[int, ...]
    fixed: dict[int, int]

    @classmethod
    def of(cls, solution: Solution, member: Any, step: Any, channel: Any, at: Any) -> Section:
        """Check the arguments of a map."""
        if (grid := checked(solution).labels.grid) is None:
            raise ValueError(
                "the solution has no grid: give its problem grid=, or use da.plot.analysis"
            )
        fixed = _fixed(grid, {} if at is None else at)
        free = [i for i in range(len(grid.cells)) if i not in fixed]
        names = [name.lower() for name in grid.coords]
        # Longitude goes across and latitude up. Other axes lie as the rows and columns of an image.
        free.sort(key=lambda i: (names[i] not in _HORIZONTAL + _VERTICAL, -i))
        shown = sorted(free[:2], key=lambda i: (names[i] in _VERTICAL) - (names[i] in _HORIZONTAL))
        if len(shown) == 2 and names[shown[0]] not in _HORIZONTAL + _VERTICAL and len(names) > 2:
            shown.reverse()  # latitude goes across a vertical section
        return cls(
            solution,
            grid,
            _position(member, solution.cost.numel(), "member"),
            _position(step, (solution.labels.steps or 0) + 1, "step"),
            _channel(solution, grid, channel),
            tuple(shown),
            fixed | dict.fromkeys(free[2:], 0),
        )

    def coordinate(self, index: int) -> np.ndarray:
        """Return the points of one of the grid's axes, with no jump where longitudes wrap."""
        axis = self.grid.axes[index]
        return np.asarray(axis.origin + axis.spacing * np.arange(axis.size))

    def cut(self, states: Tensor) -> np.ndarray:
        """Return ``(members or 1, n)`` along ``axes``, with NaN on masked cells."""
        rows = array(states, 1)
        state = np.where(self.grid.active().numpy(), rows[self.member % len(rows)], np.nan)
        field = state.reshape(-1, *self.grid.cells)[self.channel]
        return field.transpose(*self.axes, *self.fixed)[(..., *self.fixed.values())]

    def analysis(self) -> np.ndarray:
        return self.cut(self.solution.states([self.step])[..., 0, :])

    def background(self) -> np.ndarray:
        return self.cut(background_run(self.solution)[:, self.step])

    def truth(self, given: Any) -> np.ndarray:
        """Return the section of a true trajectory, or of one true state."""
        states, solution = self.grid.flatten(given, "truth"), self.solution
        whole = ((solution.labels.steps or 0) + 1, self.grid.size)
        if states.shape in (whole, (*solution.batch_shape, *whole)):
            return self.cut(states[..., self.step, :])
        if states.shape in (whole[1:], (*solution.batch_shape, whole[1])):
            return self.cut(states)
        raise ValueError(
            f"truth has shape {tuple(states.shape)} with its fields flattened, but must be a "
            f"trajectory, {(*solution.batch_shape, *whole)}, or the state at the step"
        )

    def std(self, samples: int | None) -> tuple[np.ndarray, int | None]:
        """Return the posterior standard deviation, and the number of draws if it was sampled."""
        solution, analysis = self.solution, self.solution._analysis
        if samples is None and not self._is_costly():
            try:
                return self.cut(self._exact_std()), None
            except MemoryError:
                pass
        samples, generator = samples or SAMPLES, torch.Generator().manual_seed(0)
        if isinstance(analysis, StrongAnalysis):
            std = solution._compute(analysis.sampled_state_std, self.step, samples, generator)
        else:
            std = solution.sample_std(samples, generator)[0][..., self.step, :]
        return self.cut(std), samples

    def _is_costly(self) -> bool:
        solution = self.solution
        if solution.problem is None or "trajectory_std" in vars(solution):
            return False
        steps = (solution.labels.steps or 0) + 1
        slow = solution.cost.numel() * steps * self.grid.size**3 > MAX_OPERATIONS
        return slow and not hasattr(solution, "ensemble")

    def _exact_std(self) -> Tensor:
        solution = self.solution
        is_strong = solution.x.ndim == len(solution.batch_shape) + 1
        try:
            return solution.trajectory_std[..., self.step, :]
        except Unavailable:
            if is_strong and self.step:
                raise
        return solution.std if is_strong else solution.std[..., self.step, :]

    @functools.cached_property
    def _points(self) -> Points | None:
        return points(self.solution)

    def heading(self) -> tuple[str, str]:
        """Return the name and the units of the field, each ``""`` if it is not known."""
        known = {} if self._points is None else self._points.channel_labels
        name, units = known.get(self.channel, ("", ""))
        return self.grid.channels[self.channel] if self.grid.channels else name, units

    def observations(self) -> Seen | None:
        """Return those within half a cell of the section, if there are any."""
        if (found := self._points) is None:
            return None
        row = self.member % len(found.values)
        values, positions = found.values[row].numpy(), found.positions.numpy().copy()
        own = ~np.isnan(values) & (found.channels.numpy() == self.channel)
        for i, axis in enumerate(self.grid.axes):
            cells = (positions[:, i] - axis.origin) / axis.spacing
            if axis.wraps:  # the last half cell is the first cell's
                cells = (cells + 0.5) % axis.size - 0.5
                positions[:, i] = axis.origin + axis.spacing * cells
            if i in self.fixed:
                own &= np.floor(cells + 0.5) == self.fixed[i]
        rejected = np.zeros_like(own)
        if found.rejected is not None:
            rejected = found.rejected[self.member % len(found.rejected)].numpy()
        steps = found.steps.numpy()[own]
        return Seen(positions[own][:, self.axes], values[own], steps, rejected[own])


def _position(index: Any, count: int, name: str) -> int:
    index = index.item() if isinstance(index, Tensor) and index.numel() == 1 else index
    if not isinstance(index, numbers.Integral) or not -count <= int(index) < count:
        raise ValueError(f"{name} must be a whole number from 0 to {count - 1}, not {index!r}")
    return int(index) % count


def _channel(solution: Solution, grid: Grid, channel: Any) -> int:
    """Return the index of a channel: by default the first that is observed."""
    names = grid.channels or ()
    if channel is None:
        found = points(solution) if len(names) > 1 else None
        return 0 if found is None else int(found.channels.min())
    if not isinstance(channel, str):
        return _position(channel, len(names) or 1, "channel")
    if channel not in names:
        raise ValueError(f"channel is {channel!r}, but the grid's channels are {list(names)}")
    return names.index(channel)


def _fixed(grid: Grid, at: Any) -> dict[int, int]:
    """Return the nearest cell along each coordinate that ``at`` names."""
    names, fixed = list(grid.coords), {}
    if not isinstance(at, Mapping) or not set(at) < set(names):
        raise ValueError(
            f"at must be a dict of positions along some but not all of {names}, but it is {at!r}"
        )
    for name, value in at.items():
        axis = grid.axes[index := names.index(name)]
        position = torch.tensor([float(value)], dtype=torch.float64, device="cpu")
        if math.isnan(cell := float(axis.in_cells(position, 1e-6 * position.abs()))):
            first, last = grid.coords[name][[0, -1]]
            raise ValueError(f"at has {value} for {name!r}, which runs from {first:g} to {last:g}")
        fixed[index] = round(cell) % axis.size
    return fixed
