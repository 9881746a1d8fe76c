"""Estimated states over time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchda.api.solution import Solution
from torchda.plot.canvas import array, axes, literal
from torchda.plot.measured import measurements, time_axis
from torchda.problems.analysis import Unavailable
from torchda.tensors import as_real

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The most variables that are drawn unasked, and the most other members drawn behind one.
VARIABLES, OTHERS = 4, 30


def _index(index: int, count: int, name: str) -> int:
    if not -count <= index < count:
        raise ValueError(f"{name} is {index}, but there are {count}")
    return index % count


def analysis(
    solution: Solution,
    ax: Axes | None = None,
    *,
    variables: int | Sequence[int] | None = None,
    member: int | None = None,
    truth: Any = None,
    names: Sequence[str] | None = None,
    band: bool = True,
) -> Axes:
    """Draw the trajectory, a band of two standard deviations, and the observations.

    An observation shows if it measures a single variable, through any invertible function.

    Args:
        solution: A solution with a trajectory.
        ax: Where to draw.
        variables: Which to draw; by default the first four.
        member: Which one of the flattened batch. By default the first, with up to 30 others faint.
        truth: ``(..., T + 1, n)``, drawn dashed.
        names: A name for each variable of the state.
        band: ``False`` saves computing ``trajectory_std``.
    """
    states = array(solution.trajectory, 2)
    count, length, n = states.shape
    first = _index(member or 0, count, "member")
    wanted = range(min(n, VARIABLES)) if variables is None else np.atleast_1d(variables).tolist()
    chosen = [_index(j, n, "a variable") for j in wanted]
    if names is not None and len(names) != n:
        raise ValueError(f"names has {len(names)} entries, but the state has {n} variables")
    try:
        std = array(solution.trajectory_std, 2)[first] if band else None
    except (Unavailable, MemoryError):
        std = None
    ax, (times, label) = axes(ax), time_axis(solution, length)
    measured = measurements(solution, first)
    for j in chosen:
        seen = [m for m in measured if m.variable == j]
        name = names[j] if names else next((m.name for m in seen if m.name), f"x[{j}]")
        mean = states[first, :, j]
        color = ax.plot(times, mean, label=literal(name))[0].get_color()
        if member is None and count > 1:
            others = states[1 : OTHERS + 1, :, j].T
            ax.plot(times, others, color=color, alpha=0.12, linewidth=0.6, zorder=1, scaley=False)
        if std is not None:
            low, high = mean - 2 * std[:, j], mean + 2 * std[:, j]
            ax.fill_between(times, low, high, color=color, alpha=0.25, linewidth=0)
        for m in seen:
            size = 4 if len(m.steps) < 200 else 1.5
            ax.plot(times[m.steps], m.values, "o", color=color, markersize=size)
        if truth is not None:
            true = array(as_real(truth, "truth"), 2)
            ax.plot(times, true[first % len(true), :, j], "--", color="black", linewidth=0.8)
    ax.set(xlabel=literal(label), ylabel="analysis" if std is None else "analysis ± 2 std")
    ax.legend(title=f"member {first} of {count}" if count > 1 else None, ncols=1 + len(chosen) // 6)
    return ax


def field(states: Solution | Any, ax: Axes | None = None, *, member: int = 0) -> Axes:
    """Draw one member's variables against time in color, from a solution or ``(..., T + 1, n)``."""
    solution = states if isinstance(states, Solution) else None
    tensor = solution.trajectory if solution else as_real(states, "states")
    if tensor.ndim < 2:
        raise ValueError(f"states has shape {tuple(tensor.shape)}, but must be (..., T + 1, n)")
    batch = array(tensor, 2)
    values = batch[_index(member, len(batch), "member")]
    times, label = time_axis(solution, len(values))
    finite = values[np.isfinite(values)]
    reach = np.abs(finite).max(initial=0)
    signed = finite.min(initial=0) < 0 < finite.max(initial=0)
    colors: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if signed else {}
    ax = axes(ax)
    mesh = ax.pcolormesh(times, np.arange(values.shape[1]), values.T, rasterized=True, **colors)
    ax.figure.colorbar(mesh, ax=ax)
    ax.set(xlabel=literal(label), ylabel="variable")
    return ax
