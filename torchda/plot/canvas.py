"""Argument checks and conversions that the plots share. Matplotlib is imported on first use."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchda.core.extras import require
from torchda.results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes(ax: Axes | None) -> Axes:
    """Return the given axes, or those of a new figure."""
    if ax is not None:
        if not isinstance(ax, require("matplotlib.axes", "plot").Axes):
            raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}")
        return ax
    return require("matplotlib.pyplot", "plot").subplots(figsize=(7, 4), layout="constrained")[1]


def stacked(ax: Axes | None, count: int) -> list[Axes]:
    """Divide ``ax``, or new axes, into ``count`` panels, of which it becomes the top one."""
    top = axes(ax)
    if count == 1:
        return [top]
    if (place := top.get_subplotspec()) is None:
        raise ValueError("split=True needs an ax from subplots or add_subplot, not from add_axes")
    figure: Any = top.figure
    if ax is None:
        figure.set_figheight(1 + 1.7 * count)
    rows = place.subgridspec(count, 1)
    top.set_subplotspec(rows[0])
    return [top, *(figure.add_subplot(rows[i], sharex=top) for i in range(1, count))]


def checked(solution: Solution) -> Solution:
    """Return the argument, or raise ``TypeError`` if it is no ``Solution``."""
    if not isinstance(solution, Solution):
        raise TypeError(
            f"solution must be what solve or load returns, not {type(solution).__name__}"
        )
    return solution


def checked_index(index: int, count: int, name: str) -> int:
    """Return an index into ``count`` items, counted from the start."""
    if not -count <= index < count:
        raise ValueError(f"{name} is {index}, but there are {count}")
    return index % count


def array(tensor: Tensor, trailing: int) -> Any:
    """Return a NumPy array with one batch axis before the last ``trailing`` axes."""
    return tensor.detach().cpu().reshape(-1, *tensor.shape[tensor.ndim - trailing :]).numpy()


def literal(text: object) -> str:
    """Keep a user's label from being read as mathematics, or hidden for its underscore."""
    label = str(text).replace("$", r"\$")
    return f"\N{ZERO WIDTH SPACE}{label}" if label.startswith("_") else label


def with_units(name: str, units: str) -> str:
    """Return ``"name (units)"``, or the name alone."""
    return f"{name} ({units})".strip() if units else name
