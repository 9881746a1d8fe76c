"""Plots of a solution's states against time: ``plot.analysis`` and ``plot.field``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchda.core.tensors import as_real
from torchda.plot.canvas import array, axes, checked, literal, stacked, with_units
from torchda.plot.fields import map as draw_map
from torchda.plot.series import (
    checked_index,
    chosen_variables,
    draw_observations,
    note,
    time_axis,
    value_label,
)
from torchda.problems.analysis import Unavailable
from torchda.results.measured import measured
from torchda.results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The most other members that are drawn behind one.
OTHERS = 30
#: The most rows of a field that are labeled by name.
NAMED_ROWS = 12


def _time_axis(ax: Axes, solution: Solution | None, length: int) -> Any:
    return time_axis(ax, solution.labels.clock if solution else None, np.arange(length))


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
    if names is not None and len(names) != n:
        raise ValueError(f"names has {len(names)} entries, but the state has {n} variables")
    if truth is not None:
        truth = as_real(truth, "truth")
        if truth.shape[-2:] != (length, n):
            raise ValueError(f"truth has shape {tuple(truth.shape)}, not (..., {length}, {n})")
        truth = array(truth, 2)
    given = solution.names if names is None else names
    names = [f"x[{j}]" for j in range(n)] if given is None else list(map(str, given))
    units = solution.units or [""] * n
    with solution._activity("plot, observations"):
        seen = measured(solution, slice(first, first + 1))
    chosen = chosen_variables(variables, names, seen)
    try:
        with solution._activity("plot, trajectory_std", "band=False skips it"):
            std = array(solution.trajectory_std, 2)[first] if band else None
    except (Unavailable, MemoryError):
        std = None
    groups = [chosen]
    if split or (split is None and ax is None):
        kinds = dict.fromkeys(units[j] for j in chosen)
        groups = [[j for j in chosen if units[j] == kind] for kind in kinds] or groups
    panels = stacked(ax, len(groups))
    others = states[1 : OTHERS + 1] if member is None else states[:0]
    for panel, group in zip(panels, groups, strict=True):
        times, bands = _time_axis(panel, solution, length), []
        for j in group:
            mean, label = states[first, :, j], literal(with_units(names[j], units[j]))
            color = panel.plot(times, mean, label=label)[0].get_color()
            _draw_others(panel, times, others[..., j], color)
            if std is not None:
                bands.append((mean - 2 * std[:, j], mean + 2 * std[:, j], color))
            if seen is not None and (own := seen.variables == j).any():
                draw_observations(panel, seen, own, times, color)
            if truth is not None:
                dashed = truth[first % len(truth), :, j]
                panel.plot(times, dashed, "--", color="black", linewidth=0.8)
        _draw_bands(panel, times, bands)
        label = value_label("analysis", std is not None, [units[j] for j in group])
        panel.set_ylabel(label.replace(" (", "\n(", 1) if len(panels) > 1 else label)
        _legend(panel, _member_name(solution, first) if panel is panels[0] else None)
    for panel in panels[:-1]:
        panel.tick_params(labelbottom=False)
        panel.xaxis.get_offset_text().set_visible(False)
        panel.set_xlabel("")
    notes = [] if truth is None else ["dashed lines are the truth"]
    if variables is None and len(chosen) < n:
        notes.append(f"{len(chosen)} of {n:,} variables are shown")
    if len(others):
        some = f"{OTHERS} of the {count - 1:,}" if count - 1 > OTHERS else "the"
        notes.append(f"faint lines are {some} other members")
    note(panels[-1], notes)
    return panels[0]


def _member_name(solution: Solution, member: int) -> str | None:
    if (count := solution.cost.numel()) == 1:
        return None
    labels = solution.labels.members
    return literal(labels[member]) if labels else f"member {member} of {count}"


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


def _edges(centers: Any) -> Any:
    """Return the edges of cells. Left to Matplotlib, a lone cell would have no width."""
    halves = np.diff(centers) / 2 if len(centers) > 1 else np.array([0.5])
    return np.append(
        centers[0] - halves[0], centers + np.append(halves, halves[-1])[: len(centers)]
    )


def field(states: Solution | Any, ax: Axes | None = None, *, member: int = 0) -> Axes:
    """Draw one member's variables against time in color, from a solution or ``(..., T + 1, n)``."""
    solution = states if isinstance(states, Solution) else None
    tensor = solution.trajectory if solution else as_real(states, "states")
    if tensor.ndim < 2:
        raise ValueError(f"states has shape {tuple(tensor.shape)}, but must be (..., T + 1, n)")
    batch = array(tensor, 2)
    values = batch[checked_index(member, len(batch), "member")]
    finite = values[np.isfinite(values)]
    reach = np.abs(finite).max(initial=0)
    signed = finite.min(initial=0) < 0 < finite.max(initial=0)
    colors: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if signed else {}
    ax = axes(ax)
    times, rows = _time_axis(ax, solution, len(values)), np.arange(values.shape[1])
    across = _edges(np.asarray(ax.convert_xunits(times), float))
    mesh = ax.pcolormesh(across, _edges(rows), values.T, rasterized=True, **colors)
    units = set(solution.units or ()) if solution else set()
    ax.figure.colorbar(mesh, ax=ax, label=literal(units.pop()) if len(units) == 1 else "")
    ax.set_ylabel("variable")
    note(ax, [f"member {member % len(batch)} of {len(batch):,}"] if len(batch) > 1 else [])
    ax.locator_params(axis="y", integer=True, min_n_ticks=1)
    if solution and solution.names and len(rows) <= NAMED_ROWS:
        own = (
            solution.units if solution.units and len(set(solution.units)) > 1 else [""] * len(rows)
        )
        pairs = zip(solution.names, own, strict=True)
        ax.set_yticks(rows, [literal(with_units(*pair)) for pair in pairs])
    return ax
