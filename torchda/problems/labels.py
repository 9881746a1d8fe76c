"""What the axes of a problem's results mean. Solutions carry this to saved files and plots."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchda.core.clock import Clock
from torchda.grids.grid import Grid, require_grid


@dataclass(frozen=True)
class Labels:
    """Each is ``None`` where the problem does not tell.

    Attributes:
        clock: The times of the steps: the file's if observations were read, else the model's.
        steps: T, the length of the window.
        names: Of each state variable.
        units: Of each state variable.
        state_shape: The shape of one state, for a grid.
        members: The label of each series of a file that was read with ``batch``.
        input_names: Of each input, if they were read from a file.
        input_units: Of each input, likewise.
        grid: Where the state's variables lie.
    """

    clock: Clock | None = None
    steps: int | None = None
    names: tuple[str, ...] | None = None
    units: tuple[str, ...] | None = None
    state_shape: tuple[int, ...] | None = None
    members: tuple[Any, ...] | None = None
    input_names: tuple[str, ...] | None = None
    input_units: tuple[str, ...] | None = None
    grid: Grid | None = None

    @property
    def times(self) -> np.ndarray | None:
        """The time of each step, ``(T + 1,)``."""
        if self.clock is None or self.steps is None:
            return None
        return self.clock.times(np.arange(self.steps + 1))

    @classmethod
    def of(cls, problem: Any) -> Labels:
        """Return what a problem, and the files that it was read from, tell."""
        if not hasattr(problem, "observations"):
            return cls()
        names, units = _variables(problem.observations, problem.n)
        series = (getattr(item, "members", None) or () for item in problem.observations)
        members = next((tuple(s) for s in series if (len(s),) == tuple(problem.batch_shape)), None)
        input_names, input_units = getattr(problem, "input_labels", (None, None))
        return cls(
            clock=shared_clock(problem.observations) or Clock(problem.start_time, problem.dt),
            steps=problem.steps,
            names=names,
            units=units,
            state_shape=problem.state_shape,
            members=members,
            input_names=input_names,
            input_units=input_units,
            grid=getattr(problem, "grid", None),
        )


def _variables(
    observations: Sequence[Any], n: int
) -> tuple[tuple[str, ...], tuple[str, ...]] | tuple[None, None]:
    """Return each variable's name and units: those of a column that observes it directly."""
    found: dict[int, tuple[str, str]] = {}
    for item in reversed(observations):
        if getattr(item, "names", None) is None:
            continue
        operator = getattr(item.operator, "linear_part", item.operator)
        indices: Sequence[int] = range(n) if operator is None else ()
        if isinstance(operator, Tensor) and operator.ndim == 1:
            indices = (operator % n).tolist()
        found.update(zip(indices, zip(item.names, item.units, strict=True), strict=False))
    if not found:
        return None, None
    names, units = zip(*(found.get(i, (f"x{i}", "")) for i in range(n)), strict=True)
    return names, units


def shared_clock(observations: Sequence[Any]) -> Clock | None:
    """Return the clock of those observations that have one. They must agree on it."""
    clocks = [item.clock for item in observations if getattr(item, "clock", None) is not None]
    for clock in clocks[1:]:
        if not clock.agrees(clocks[0]):
            raise ValueError(
                f"observations count their steps differently, one {clocks[0]} and another "
                f"{clock}: read them with the same start= and step="
            )
    return clocks[0] if clocks else None


def shared_grid(
    grid: Any, observations: Sequence[Any], state_shape: tuple[int, ...] | None
) -> Grid | None:
    """Return the problem's ``grid``, or else that of the observations. All must agree."""
    grids = [] if grid is None else [require_grid(grid)]
    grids += [item.grid for item in observations if item.grid is not None]
    for other in grids[1:]:
        if other is not grids[0] and other != grids[0]:
            raise ValueError(
                f"observations lie on {other}, but the state on {grids[0]}: use one grid for all"
            )
    if grids and state_shape not in (None, grids[0].shape, (grids[0].size,)):
        raise ValueError(
            f"state_shape is {state_shape}, but the grid has the shape {grids[0].shape}. Leave it "
            f"out, or pass ({grids[0].size},) for a model that takes flat states"
        )
    return grids[0] if grids else None


def require_same_axes(observations: Sequence[Any], inputs: Any) -> None:
    """Raise if inputs from a file count other steps, or other members, than the observations."""
    advice = "read the inputs with like=observations"
    clock, own = shared_clock(observations), getattr(inputs, "clock", None)
    if clock is not None and own is not None and not own.agrees(clock):
        raise ValueError(f"inputs count their steps {own}, but observations {clock}: {advice}")
    if (members := getattr(inputs, "members", None)) is None:
        return
    for labels in filter(None, (getattr(item, "members", None) for item in observations)):
        if list(map(str, labels)) != list(map(str, members)):
            raise ValueError(
                f"inputs have the members {members[:12]}, but observations {labels[:12]}: {advice}"
            )
