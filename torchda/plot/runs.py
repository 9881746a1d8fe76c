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
from torchda.plot.canvas import array, literal, with_units
from torchda.plot.series import (
    VARIABLES,
    checked_index,
    chosen_variables,
    draw_observations,
    note,
    time_axis,
    value_label,
)
from torchda.results.measured import Measured
from torchda.results.points import points_of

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

    Bands are two standard deviations wide, where the method gives them. Times at which the run had
    lost track are shaded. On a grid, an observation at a point is drawn with its nearest cell.
    It returns the panels' axes, or ``ax``.

    Args:
        run: What ``cycle`` or ``load`` returns.
        ax: One ``Axes`` for the estimates alone, or a list with one for each panel.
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
    (count, length, n), labels = states.shape, run.labels
    member = checked_index(member, count, "member")
    if names is not None and len(names) != n:
        raise ValueError(f"names has {len(names)} entries, but the state has {n} variables")
    if truth is not None:
        truth = run._truth_at_steps(truth)
        if truth.shape[-2:] != (length, n):
            raise ValueError(
                f"truth must have every step up to {run.steps[-1]} or the {length} that are "
                f"observed, and {n} variables, but has shape {tuple(truth.shape)}"
            )
        truth = array(truth.expand(*run.batch_shape, length, n), 2)[member]
    given, seen = labels.names if names is None else names, _measured(run, member)
    names = [f"x[{j}]" for j in range(n)] if given is None else list(map(str, given))
    is_default = variables is None
    if is_default and run.grid is not None:
        variables = _most_observed(run.grid, seen)
    chosen = chosen_variables(variables, names, seen)
    if given is None and run.grid is not None:
        names = [_cell_name(run.grid, j) if j in chosen else "" for j in range(n)]
    parameters = list(run.parameters)[:PARAMETERS]
    panels = _panels(ax, len(parameters))

    clock = labels.clock or Clock()
    times, top = clock.times(run.steps), panels[0]
    std = getattr(run, "std" if of == "mean" else f"{of}_std", None)
    for j in chosen:
        label = with_units(names[j], labels.units[j] if labels.units else "")
        band = None if std is None else array(std[..., j], 1)[member]
        color = _draw_estimate(top, times, states[member, :, j], band, literal(label))
        if seen is not None and (own := seen.variables == j).any():
            every = clock.times(np.arange(run.steps[-1] + 2))
            draw_observations(top, seen, own, every, color)
        if truth is not None:
            top.plot(times, truth[:, j], "--", color="black", linewidth=0.8)
    units = [labels.units[j] if labels.units else "" for j in chosen]
    top.set_ylabel(value_label("analysis" if of == "mean" else of, std is not None, units))
    if len(panels) > 1:
        for panel, name in zip(panels[1:], parameters, strict=False):
            _draw_parameter(panel, times, run, name, member)
        _draw_chi2(panels[-1], times, array(run.chi2, 1)[member])
    _shade(panels, times, array(run.lost, 1)[member])
    title = literal(labels.members[member]) if labels.members else f"member {member} of {count}"
    place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "frameon": False}
    top.legend(title=title if count > 1 else None, ncols=5 if run.grid is None else 2, **place)
    time_axis(panels[-1], clock, run.steps)
    notes = (
        [f"{len(chosen)} of {n:,} variables are shown"] if is_default and len(chosen) < n else []
    )
    if len(panels) > 1 and len(parameters) < len(run.parameters):
        notes.append(f"{len(parameters)} of {len(run.parameters)} parameters are shown")
    note(panels[-1], notes + ["dashed lines are the truth"] * (truth is not None))
    return panels if ax is None else ax


def _measured(run: Cycled, member: int) -> Measured | None:
    """Return a member's observations of single variables, or else those at points."""
    members = slice(member, member + 1)
    if run._file is None:
        seen = measured_in_run(run.problem, run._results, members)
        found = points_of(run.problem, None) if seen is None else None
    else:
        seen, found = run._file.outline.measured, run._file.outline.points
        seen = seen and seen.select(members)
    if seen is not None or found is None or run.grid is None:
        return seen
    variables = found.channels
    for axis, along in zip(run.grid.axes, found.positions.T, strict=True):
        nearest = axis.in_cells(along, 1e-6 * along.abs()).nan_to_num().round().long() % axis.size
        variables = variables * axis.size + nearest
    return Measured(found.values[None, member % len(found.values)], found.steps, variables)


def _most_observed(grid: Grid, seen: Measured | None) -> list[int]:
    """Return the variables with the most observations, among the cells that take part."""
    counts = grid.active().long()
    if seen is not None:
        counts *= 1 + seen.variables[seen.values[0].isfinite()].bincount(minlength=grid.size)
    order = counts.argsort(descending=True, stable=True)[:VARIABLES]
    return sorted(order[counts[order] > 0].tolist())


def _cell_name(grid: Grid, variable: int) -> str:
    channel, *cell = np.unravel_index(variable, (grid.size // np.prod(grid.cells), *grid.cells))
    pairs = zip(grid.coords.items(), cell, strict=True)
    place = ", ".join(f"{name} {points[index]:g}" for (name, points), index in pairs)
    return place if grid.channels is None else f"{grid.channels[channel]} at {place}"


def _panels(ax: Any, parameters: int) -> Any:
    """Return the axes of the estimates, of each parameter and of χ², or only the first."""
    count = parameters + 2
    if ax is None:
        heights, pyplot = [2.5, *[1] * (count - 1)], require("matplotlib.pyplot", "plot")
        options = {"figsize": (7, 0.6 + 1.2 * sum(heights)), "height_ratios": heights}
        return pyplot.subplots(count, sharex=True, layout="constrained", **options)[1]
    panels, kind = list(np.ravel(ax)), require("matplotlib.axes", "plot").Axes
    if not all(isinstance(panel, kind) for panel in panels):
        raise TypeError(f"ax must be a matplotlib Axes or a list of them, not {ax!r:.60}")
    if len(panels) not in (1, count):
        raise ValueError(
            f"ax has {len(panels)} axes, but must have 1, or {count}: for the estimates, for "
            f"{parameters} parameters, and for χ²"
        )
    return panels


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
