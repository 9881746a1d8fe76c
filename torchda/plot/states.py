"""``plot.analysis``: a solution's states against time."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchda.core.tensors import as_real
from torchda.models.arguments import flat_state
from torchda.plot.canvas import array, checked, checked_index, stacked
from torchda.plot.fields import map as draw_map
from torchda.plot.series import (
    draw_observations,
    draw_truth,
    hide_time_labels,
    member_name,
    note,
    time_axis,
)
from torchda.plot.variables import Variables
from torchda.problems.analysis import Unavailable
from torchda.results.measured import measured
from torchda.results.points import points
from torchda.results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The most other members that are drawn behind one.
OTHERS = 30


def analysis(
    solution: Solution,
    ax: Axes | None = None,
    *,
    variables: int | str | Sequence[int | str] | None = None,
    member: int | None = None,
    truth: Any = None,
    names: Sequence[str] | None = None,
    band: bool = True,
    split: bool | None = None,
) -> Axes:
    """Draw the trajectory, a band of two standard deviations, and the observations.

    An observation shows if it measures a single variable, through any invertible function. If
    errors differ from row to row, it has a bar of two standard deviations. A solution on a grid is
    drawn as a ``map`` of its last step, unless ``variables`` or ``names`` is given.

    Args:
        solution: A solution with a trajectory.
        ax: Where to draw.
        variables: Which to draw, by position or name. By default four, the observed ones first,
            with a note if there are more.
        member: Which one of the flattened batch. By default the first, with up to 30 others faint.
        truth: ``(..., T + 1, n)``, drawn dashed.
        names: A name for each variable of the state.
        band: ``False`` saves computing ``trajectory_std``.
        split: Whether variables of different units get a panel each, of which the top one is
            returned. By default they do, unless ``ax`` is given.
    """
    if checked(solution).labels.grid is not None and variables is None and names is None:
        return draw_map(solution, ax, member=member or 0, truth=truth)
    states = array(solution.trajectory, 2)
    count, length, n = states.shape
    first = checked_index(member or 0, count, "member")
    labels = solution.labels
    described = Variables(labels, n, names, points(solution))
    if truth is not None:
        truth = _true_states(solution, truth, first)
    with solution._activity("plot, observations"):
        seen = measured(solution, slice(first, first + 1))
    chosen = described.chosen(variables, seen)
    std = _std(solution, first) if band else None
    splits = ax is None if split is None else split
    groups = described.by_units(chosen) if splits else [chosen]
    panels = stacked(ax, len(groups))
    others = states[1 : OTHERS + 1] if member is None else states[:0]
    for panel, group in zip(panels, groups, strict=True):
        times, bands = time_axis(panel, labels.clock, np.arange(length)), []
        for j in group:
            mean = states[first, :, j]
            color = panel.plot(times, mean, label=described.label(j))[0].get_color()
            _draw_others(panel, times, others[..., j], color)
            if std is not None:
                bands.append((mean - 2 * std[:, j], mean + 2 * std[:, j], color))
            if seen is not None and (own := seen.variables == j).any():
                draw_observations(panel, seen, own, times, color)
            if truth is not None:
                draw_truth(panel, times, truth[:, j])
        _draw_bands(panel, times, bands)
        label = described.axis_label("analysis", std is not None, group)
        panel.set_ylabel(label.replace(" (", "\n(", 1) if len(panels) > 1 else label)
        _legend(panel, member_name(labels, first, count) if panel is panels[0] else None)
    hide_time_labels(panels[:-1])
    notes = [] if truth is None else ["dashed lines are the truth"]
    if variables is None and len(chosen) < n:
        notes.append(f"{len(chosen)} of {n:,} variables are shown")
    if len(others):
        some = f"{OTHERS} of the {count - 1:,}" if count - 1 > OTHERS else "the"
        notes.append(f"faint lines are {some} other members")
    note(panels[-1], notes)
    return panels[0]


def _true_states(solution: Solution, truth: Any, member: int) -> np.ndarray:
    """Return one member's part of ``truth``, ``(T + 1, n)``."""
    states = flat_state(as_real(truth, "truth"), solution.labels.state_shape, "truth")
    length, n = solution.trajectory.shape[-2:]
    if states.shape[-2:] != (length, n):
        raise ValueError(f"truth has shape {tuple(states.shape)}, not (..., {length}, {n})")
    with contextlib.suppress(RuntimeError):  # a batch of another shape counts as flattened
        states = states.expand_as(solution.trajectory)
    rows = array(states, 2)
    return rows[member % len(rows)]


def _std(solution: Solution, member: int) -> np.ndarray | None:
    """Return one member's ``trajectory_std``, if there is one and it fits in memory."""
    try:
        with solution._activity("plot, trajectory_std", "band=False skips it"):
            return array(solution.trajectory_std, 2)[member]
    except (Unavailable, MemoryError):
        return None


def _legend(ax: Axes, title: str | None) -> None:
    # Over many points, the search for the best place takes seconds and warns.
    is_small = sum(np.size(line.get_xdata()) for line in ax.lines) < 1e5
    place: Any = "best" if is_small else "upper right"
    ax.legend(title=title, ncols=1 + len(ax.get_legend_handles_labels()[0]) // 6, loc=place)


def _draw_others(ax: Axes, times: Any, others: Any, color: Any) -> None:
    """Draw faint lines, of which one that diverged must not set the limits of the axis."""
    if len(others):
        limits, alpha = ax.dataLim.frozen(), 0.4 if len(others) <= 5 else 0.12
        ax.plot(times, others.T, color=color, alpha=alpha, linewidth=0.6, zorder=1)
        ax.dataLim.set(limits)


def _draw_bands(ax: Axes, times: Any, bands: Sequence[tuple[Any, Any, Any]]) -> None:
    """Fill between each lower and upper edge, with no band so wide that it flattens the fit."""
    bottom, top = ax.dataLim.intervaly
    for low, high, color in bands:
        ax.fill_between(times, low, high, color=color, alpha=0.25, linewidth=0)
    # The narrowest band may be wide too, and is then what the plot has to show.
    widths = [(high - low)[np.isfinite(high - low)] for low, high, _ in bands]
    if typical := [np.median(width) for width in widths if width.any()]:
        reach = max(top - bottom, min(typical))
        lowest, highest = ax.dataLim.intervaly
        ax.dataLim.intervaly = max(lowest, bottom - reach), min(highest, top + reach)
