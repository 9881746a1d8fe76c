"""``plot.field``: all variables against time, in color."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from torchda.core.extras import require
from torchda.core.tensors import as_real
from torchda.plot.canvas import array, checked_index, literal, stacked, with_units
from torchda.plot.series import hide_time_labels, note, time_axis
from torchda.plot.variables import Variables
from torchda.problems.labels import Labels
from torchda.results.points import points
from torchda.results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The most rows of a panel that are labeled by name.
NAMED_ROWS = 12


def field(states: Solution | Any, ax: Axes | None = None, *, member: int = 0) -> Axes:
    """Draw one member's variables against time in color, from a solution or ``(..., T + 1, n)``.

    Variables of different units, and a grid's channels, get a panel and a color bar each, and the
    top panel is returned. On a given ``ax``, each such group is scaled to its own range.
    """
    solution = states if isinstance(states, Solution) else None
    tensor = solution.trajectory if solution else as_real(states, "states")
    if tensor.ndim < 2:
        raise ValueError(f"states has shape {tuple(tensor.shape)}, but must be (..., T + 1, n)")
    batch = array(tensor, 2)
    member = checked_index(member, len(batch), "member")
    values, labels = batch[member], solution.labels if solution else Labels()
    everything = list(range(values.shape[1]))
    variables = Variables(labels, len(everything), None, points(solution) if solution else None)
    groups = variables.by_units(everything)
    captions = [_caption(variables, group) for group in groups]
    if len(groups) > 1 and sum(map(bool, captions)) < 2:  # nothing says that their units differ
        groups, captions = [everything], [""]
    elif len(groups) > 1 and ax is not None:
        values = _scaled(values, groups)
        groups, captions = [everything], ["scaled to each quantity's range"]

    panels = stacked(ax, len(groups))
    for panel, group, caption in zip(panels, groups, captions, strict=True):
        times = time_axis(panel, labels.clock, np.arange(len(values)))
        _draw_rows(panel, times, values[:, group], caption)
        if labels.names and len(group) <= NAMED_ROWS:
            has_units = len(variables.by_units(group)) == 1  # the color bar gives them
            ticks = [
                literal(variables.names[j]) if has_units else variables.label(j) for j in group
            ]
            panel.set_yticks(range(len(group)), ticks)
        elif len(groups) > 1:
            _number_rows(panel, group)
    hide_time_labels(panels[:-1])
    note(panels[-1], [f"member {member} of {len(batch):,}"] if len(batch) > 1 else [])
    return panels[0]


def _caption(variables: Variables, group: list[int]) -> str:
    """Return what the colors of a group of variables measure."""
    units = variables.units(group[0])
    channels = ", ".join(dict.fromkeys(map(variables.channel, group)))
    return literal(with_units(channels, units) if channels else units)


def _scaled(values: np.ndarray, groups: list[list[int]]) -> np.ndarray:
    """Map the range of each group of columns onto 0 to 1."""
    scaled = values.copy()
    for group in groups:
        part = values[:, group]
        if len(finite := part[np.isfinite(part)]):
            scaled[:, group] = (part - finite.min()) / (np.ptp(finite) or 1.0)
    return scaled


def _draw_rows(ax: Axes, times: Any, values: np.ndarray, caption: str) -> None:
    finite = values[np.isfinite(values)]
    reach = np.abs(finite).max(initial=0)
    signed = finite.min(initial=0) < 0 < finite.max(initial=0)
    colors: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if signed else {}
    across = _edges(np.asarray(ax.convert_xunits(times), float))
    up = _edges(np.arange(values.shape[1]))
    mesh = ax.pcolormesh(across, up, values.T, rasterized=True, **colors)
    ax.figure.colorbar(mesh, ax=ax, label=caption)
    ax.set_ylabel("variable")
    ax.locator_params(axis="y", integer=True, min_n_ticks=1)


def _number_rows(ax: Axes, group: list[int]) -> None:
    """Label rows with their variables' positions in the whole state."""

    def position(row: float, _: Any) -> str:
        return str(group[round(row)]) if 0 <= round(row) < len(group) else ""

    ax.yaxis.set_major_formatter(require("matplotlib.ticker", "plot").FuncFormatter(position))


def _edges(centers: np.ndarray) -> np.ndarray:
    """Return the edges of cells. Left to Matplotlib, a lone cell would have no width."""
    if len(centers) == 1:
        return centers[0] + np.array([-0.5, 0.5])
    halves = np.diff(centers) / 2
    return np.append(centers[0] - halves[0], centers + np.append(halves, halves[-1]))
