"""Plots of a solution's states against time: ``plot.analysis`` and ``plot.field``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torchda.core.extras import require
from torchda.core.tensors import as_real
from torchda.plot.canvas import array, axes, checked, literal
from torchda.plot.fields import map as draw_map
from torchda.problems.analysis import Unavailable
from torchda.results.measured import Measured, measured
from torchda.results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The most variables that are drawn unasked, and the most other members drawn behind one.
VARIABLES, OTHERS = 4, 30
#: The most rows of a field that are labeled by name.
NAMED_ROWS = 12


def _index(index: int, count: int, name: str) -> int:
    if not -count <= index < count:
        raise ValueError(f"{name} is {index}, but there are {count}")
    return index % count


def _time_axis(ax: Axes, solution: Solution | None, length: int) -> Any:
    """Label the horizontal axis, and return the time of each step."""
    clock = solution.labels.clock if solution else None
    if clock is None:
        ax.set_xlabel("step")
        return np.arange(length)
    ax.set_xlabel(literal(_with_units("time", clock.units)))
    times = clock.times(np.arange(length))
    if clock.dated:  # full dates would run into each other
        dates = require("matplotlib.dates", "plot")
        ax.xaxis.update_units(times)
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=8))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return times


def _with_units(name: str, units: str) -> str:
    return f"{name} ({units})" if units else name


def _chosen(variables: Any, names: Sequence[str], seen: Measured | None) -> list[int]:
    """Return the positions of the variables to draw: by default, the observed ones first."""
    if variables is None:
        observed = [] if seen is None else seen.variables[seen.values[0].isfinite()].tolist()
        first = [*sorted(set(observed)), *range(min(len(names), VARIABLES))]
        return sorted(list(dict.fromkeys(first))[:VARIABLES])
    chosen, lower = [], [name.casefold() for name in names]
    for given in np.atleast_1d(np.array(variables, dtype=object)):
        if not isinstance(given, str):
            chosen.append(_index(int(given), len(names), "a variable"))
        elif given.casefold() in lower:
            chosen.append(names.index(given) if given in names else lower.index(given.casefold()))
        else:
            raise ValueError(f"variables has {given!r}, but the names are {list(names[:30])}")
    return chosen


def _draw_observations(ax: Axes, seen: Measured, own: Tensor, times: Any, color: Any) -> None:
    """Draw the first member's ``own`` observations, given the time of each step."""
    if seen.positions is None:
        at = times[seen.steps[own].numpy()]
    else:
        own = own & ~seen.positions[0].isnan()
        fractions, steps = np.modf(seen.positions[0, own].numpy())
        before = steps.astype(int)
        after = np.minimum(before + 1, len(times) - 1)
        at = times[before] + fractions * (times[after] - times[before])
    values, is_few = seen.values[0, own].numpy(), len(at) < 200
    ax.plot(at, values, "o", color=color, markersize=4 if is_few else 1.5)
    if seen.std is not None and (known := seen.std[0, own].isfinite().numpy()).any():
        style: dict[str, Any] = {"ecolor": color, "elinewidth": 1 if is_few else 0.3}
        ax.errorbar(
            at[known], values[known], 2 * seen.std[0, own].numpy()[known], fmt="none", **style
        )


def analysis(
    solution: Solution,
    ax: Axes | None = None,
    *,
    variables: int | str | Sequence[int | str] | None = None,
    member: int | None = None,
    truth: Any = None,
    names: Sequence[str] | None = None,
    band: bool = True,
) -> Axes:
    """Draw the trajectory, a band of two standard deviations, and the observations.

    An observation shows if it measures a single variable, through any invertible function. If
    errors differ from row to row, it has a bar of two standard deviations. A solution on a grid is
    drawn as a ``map`` of its last step, unless ``variables`` or ``names`` is given.

    Args:
        solution: A solution with a trajectory.
        ax: Where to draw.
        variables: Which to draw, by position or name. By default four, the observed ones first.
        member: Which one of the flattened batch. By default the first, with up to 30 others faint.
        truth: ``(..., T + 1, n)``, drawn dashed.
        names: A name for each variable of the state.
        band: ``False`` saves computing ``trajectory_std``.
    """
    if checked(solution).labels.grid is not None and variables is None and names is None:
        return draw_map(solution, ax, member=member or 0, truth=truth)
    states = array(solution.trajectory, 2)
    count, length, n = states.shape
    first = _index(member or 0, count, "member")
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
    seen = measured(solution, slice(first, first + 1))
    chosen = _chosen(variables, names, seen)
    try:
        std = array(solution.trajectory_std, 2)[first] if band else None
    except (Unavailable, MemoryError):
        std = None
    ax = axes(ax)
    times = _time_axis(ax, solution, length)
    for j in chosen:
        mean = states[first, :, j]
        color = ax.plot(times, mean, label=literal(_with_units(names[j], units[j])))[0].get_color()
        if member is None and count > 1:
            others, limits = states[1 : OTHERS + 1, :, j].T, ax.dataLim.frozen()
            ax.plot(times, others, color=color, alpha=0.12, linewidth=0.6, zorder=1)
            ax.dataLim.set(limits)  # one that diverged must not set the limits of the axis
        if std is not None:
            low, high = mean - 2 * std[:, j], mean + 2 * std[:, j]
            ax.fill_between(times, low, high, color=color, alpha=0.25, linewidth=0)
        if seen is not None and (own := seen.variables == j).any():
            _draw_observations(ax, seen, own, times, color)
        if truth is not None:
            ax.plot(times, truth[first % len(truth), :, j], "--", color="black", linewidth=0.8)
    ax.set_ylabel("analysis" if std is None else "analysis ± 2 std")
    labels = solution.labels.members
    title = literal(labels[first]) if labels else f"member {first} of {count}"
    ax.legend(title=title if count > 1 else None, ncols=1 + len(chosen) // 6)
    return ax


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
    values = batch[_index(member, len(batch), "member")]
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
    ax.locator_params(axis="y", integer=True, min_n_ticks=1)
    if solution and solution.names and len(rows) <= NAMED_ROWS:
        ax.set_yticks(rows, [literal(name) for name in solution.names])
    return ax
