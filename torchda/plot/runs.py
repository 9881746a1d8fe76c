"""``plot.cycled``: a run's estimates, its parameters and its χ² against time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torchda.core.clock import Clock
from torchda.core.extras import require
from torchda.cycling.cycled import Cycled
from torchda.cycling.outline import measured_in_run
from torchda.cycling.run_results import ESTIMATES
from torchda.grids.grid import Grid
from torchda.plot.canvas import array, checked_index, literal
from torchda.plot.series import draw_observations, draw_truth, member_name, note, time_axis
from torchda.plot.variables import MAX_DRAWN, Variables
from torchda.results.measured import Measured
from torchda.results.points import Points, points_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The most parameters that get a panel, and the most entries of one that are drawn.
PARAMETERS, ENTRIES = 3, 8
#: The running mean of χ² is drawn for this many analyses or more, over a twentieth of them.
LONG_RUN = 40


def cycled(
    run: Cycled,
    ax: Axes | Sequence[Axes] | None = None,
    *,
    variables: int | str | Sequence[int | str] | None = None,
    member: int = 0,
    truth: Any = None,
    names: Sequence[str] | None = None,
    of: str = "mean",
) -> Any:
    """Draw a run's estimates with the observations, its parameters, and χ², in a column of panels.

    Variables of different units, and a grid's channels, get a panel each. Bands are two standard
    deviations wide, where the method gives them. Times at which the run had lost track are shaded.
    On a grid, an observation at a point is drawn with its nearest cell. It returns the panels'
    axes, or ``ax``.

    Args:
        run: What ``cycle`` or ``load`` returns.
        ax: One ``Axes`` for all estimates and nothing else, or a list with one for each panel.
        variables: Which to draw, by position or name. By default four, the observed ones first.
        member: Which one of the flattened batch.
        truth: As for ``Cycled.rmse``, drawn dashed.
        names: A name for each variable of the state.
        of: ``"mean"``, ``"prior"`` or ``"smoothed"``.
    """
    if not isinstance(run, Cycled):
        raise TypeError(f"run must be what cycle or load returns, not {type(run).__name__}")
    if of not in ESTIMATES:
        raise ValueError(f"of must be one of {ESTIMATES}, but it is {of!r}")
    states = array(getattr(run, of), 2)
    (count, _, n), labels = states.shape, run.labels
    member = checked_index(member, count, "member")
    at_points = points_of(run.problem, None) if run._file is None else run._file.outline.points
    described = Variables(labels, n, names, at_points)
    if truth is not None:
        truth = _true_states(run, truth, member)
    with run._activity("plot, observations"):
        seen = _measured(run, member) or _at_nearest_cells(at_points, run.grid, member)
    if variables is None and run.grid is not None:
        chosen = _most_observed(run.grid, seen)
    else:
        chosen = described.chosen(variables, seen)
    groups, parameters = described.by_units(chosen), list(run.parameters)[:PARAMETERS]
    panels = _panels(ax, len(groups), len(parameters))
    if len(panels) == 1:
        groups = [chosen]

    clock = labels.clock or Clock()
    times, step_times = clock.times(run.steps), clock.times(np.arange(run.steps[-1] + 2))
    std = getattr(run, "std" if of == "mean" else f"{of}_std", None)
    for panel, group in zip(panels, groups, strict=False):
        for j in group:
            band = None if std is None else array(std[..., j], 1)[member]
            color = _draw_estimate(panel, times, states[member, :, j], band, described.label(j))
            if seen is not None and (own := seen.variables == j).any():
                draw_observations(panel, seen, own, step_times, color)
            if truth is not None:
                draw_truth(panel, times, truth[:, j])
        label = described.axis_label("analysis" if of == "mean" else of, std is not None, group)
        panel.set_ylabel(label.replace(" (", "\n(", 1) if len(groups) > 1 else label)
    if len(panels) > 1:
        for panel, name in zip(panels[len(groups) : -1], parameters, strict=True):
            _draw_parameter(panel, times, run, name, member)
        _draw_chi2(panels[-1], times, array(run.chi2, 1)[member])
    _shade(panels, times, array(run.lost, 1)[member])
    _legends(panels[: len(groups)], member_name(labels, member, count), run.grid)
    time_axis(panels[-1], clock, run.steps)

    notes = []
    if variables is None and len(chosen) < n:
        notes.append(f"{len(chosen)} of {n:,} variables are shown")
    if len(panels) > 1 and len(parameters) < len(run.parameters):
        notes.append(f"{len(parameters)} of {len(run.parameters)} parameters are shown")
    if truth is not None:
        notes.append("dashed lines are the truth")
    note(panels[-1], notes)
    return panels if ax is None else ax


def _true_states(run: Cycled, truth: Any, member: int) -> Any:
    """Return one member's part of ``truth`` at the run's steps, ``(K, n)``."""
    states, (length, n) = run._truth_at_steps(truth), run.mean.shape[-2:]
    if states.shape[-2:] != (length, n):
        raise ValueError(
            f"truth must have every step up to {run.steps[-1]} or the {length} that are "
            f"observed, and {n} variables, but has shape {tuple(states.shape)}"
        )
    return array(states.expand_as(run.mean), 2)[member]


def _measured(run: Cycled, member: int) -> Measured | None:
    """Return a member's observations of single variables."""
    members = slice(member, member + 1)
    if run._file is None:
        return measured_in_run(run.problem, run._results, members)
    seen = run._file.outline.measured
    return seen and seen.select(members)


def _at_nearest_cells(found: Points | None, grid: Grid | None, member: int) -> Measured | None:
    """Return a member's observations at points, as if each measured its nearest cell."""
    if found is None or grid is None:
        return None
    variables = found.channels
    for axis, along in zip(grid.axes, found.positions.T, strict=True):
        nearest = axis.in_cells(along, 1e-6 * along.abs()).nan_to_num().round().long() % axis.size
        variables = variables * axis.size + nearest
    return Measured(found.values[None, member % len(found.values)], found.steps, variables)


def _most_observed(grid: Grid, seen: Measured | None) -> list[int]:
    """Return the variables with the most observations, among the cells that take part."""
    counts = grid.active().long()
    if seen is not None:
        counts *= 1 + seen.variables[seen.values[0].isfinite()].bincount(minlength=grid.size)
    order = counts.argsort(descending=True, stable=True)[:MAX_DRAWN]
    return sorted(order[counts[order] > 0].tolist())


def _panels(ax: Any, groups: int, parameters: int) -> Any:
    """Return the axes of each group of estimates, of each parameter and of χ², or only one."""
    count = groups + parameters + 1
    if ax is None:
        heights = [2.5 if groups == 1 else 1.6] * groups + [1] * (parameters + 1)
        pyplot = require("matplotlib.pyplot", "plot")
        options = {"figsize": (7, 0.6 + 1.2 * sum(heights)), "height_ratios": heights}
        return pyplot.subplots(count, sharex=True, layout="constrained", **options)[1]
    panels, kind = list(np.ravel(ax)), require("matplotlib.axes", "plot").Axes
    if not all(isinstance(panel, kind) for panel in panels):
        raise TypeError(f"ax must be a matplotlib Axes or a list of them, not {ax!r:.60}")
    if len(panels) not in (1, count):
        raise ValueError(
            f"ax has {len(panels)} axes, but must have 1, or {count}: {groups} for the estimates "
            f"by their units, {parameters} for parameters, and 1 for χ²"
        )
    return panels


def _legends(panels: Sequence[Axes], title: str | None, grid: Grid | None) -> None:
    """Put a legend above each panel. The names of cells are long, and get fewer columns."""
    for panel in panels:
        panel.legend(
            title=title if panel is panels[0] else None,
            ncols=5 if grid is None else 2,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            frameon=False,
        )


def _draw_estimate(ax: Axes, times: Any, mean: Any, std: Any, label: str | None = None) -> Any:
    """Draw a line with its band, and return its color."""
    color = ax.plot(times, mean, ".-" if len(times) < 3 else "-", label=label)[0].get_color()
    if std is not None:
        ax.fill_between(times, mean - 2 * std, mean + 2 * std, color=color, alpha=0.25, linewidth=0)
    return color


def _draw_parameter(ax: Axes, times: Any, run: Cycled, name: str, member: int) -> None:
    def entries(table: Tensor) -> Any:
        return array(table.reshape(*run.batch_shape, len(times), -1), 2)[member].T

    means, stds = entries(run.parameters[name]), getattr(run, "parameter_std", None)
    bands = [None] * len(means) if stds is None else entries(stds[name])
    for mean, std in zip(means[:ENTRIES], bands, strict=False):
        _draw_estimate(ax, times, mean, std)
    ax.set_ylabel(
        literal(name) + (f"\n({ENTRIES} of {len(means)})" if len(means) > ENTRIES else "")
    )


def _draw_chi2(ax: Axes, times: Any, chi2: Any) -> None:
    ax.axhline(1, color="black", linewidth=0.8, linestyle=":")
    ax.plot(times, chi2, ".", color="gray", markersize=4 if len(times) < 200 else 1.5)
    if len(times) >= LONG_RUN:
        known, window = np.isfinite(chi2), np.ones(max(5, len(times) // 20))
        total, count = (np.convolve(v, window, "same") for v in (np.where(known, chi2, 0), known))
        ax.plot(times, total / np.where(count > 0, count, np.nan), color="black", linewidth=1)
    ax.set_yscale("log", nonpositive="mask")
    low, high = ax.get_ylim()
    ax.set_ylim(min(low, 0.09), max(high, 11))
    ax.set_ylabel("χ² per\nobservation")


def _shade(panels: Sequence[Axes], times: Any, lost: Any) -> None:
    """Shade from each first time that is ``lost`` to the next that is not."""
    changes = np.flatnonzero(np.diff(lost, prepend=False, append=False)).reshape(-1, 2)
    for number, (first, stop) in enumerate(changes):
        ends = times[first], times[min(stop, len(times) - 1)]
        for panel in panels:
            label = "lost track" if number == 0 and panel is panels[0] else None
            panel.axvspan(*ends, color="tab:red", alpha=0.12, zorder=0, label=label)
