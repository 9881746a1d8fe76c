"""What the plots of variables against time share: the axes, the notes, and the observations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torchda.core.clock import Clock
from torchda.core.extras import require
from torchda.plot.canvas import literal, with_units
from torchda.problems.labels import Labels
from torchda.results.measured import Measured

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: From this many observations on, the dots are small and pale.
MANY = 200


def time_axis(ax: Axes, clock: Clock | None, steps: Any) -> Any:
    """Label the horizontal axis, and return the times of ``steps``."""
    times = np.asarray(steps) if clock is None else clock.times(steps)
    ax.set_xlabel("step" if clock is None else literal(with_units("time", clock.units)))
    if clock is not None and clock.dated:  # full dates would run into each other
        dates = require("matplotlib.dates", "plot")
        ax.xaxis.update_units(times)
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=8))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return times
    # Left to Matplotlib, years would read 1902.5, or 0.5 beside an offset of 2.02e3.
    ticker, is_whole = require("matplotlib.ticker", "plot"), bool((times % 1 == 0).all())
    ax.xaxis.set_major_locator(
        ticker.MaxNLocator(
            "auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1 if is_whole else 3
        )
    )
    if np.abs(times).max() < 1e5:
        ax.xaxis.set_major_formatter(ticker.ScalarFormatter(useOffset=False))
    return times


def hide_time_labels(panels: Sequence[Axes]) -> None:
    """Clear the horizontal axis of panels that share it with one below."""
    for panel in panels:
        panel.tick_params(labelbottom=False)
        panel.xaxis.get_offset_text().set_visible(False)
        panel.set_xlabel("")


def member_name(labels: Labels, member: int, count: int) -> str | None:
    """Return the title of a legend, which a batch of one does not need."""
    if count == 1:
        return None
    return literal(labels.members[member]) if labels.members else f"member {member} of {count}"


def draw_truth(ax: Axes, times: Any, values: Any) -> None:
    """Draw a variable's true values, dashed."""
    ax.plot(times, values, "--", color="black", linewidth=0.8)


def note(ax: Axes, parts: Sequence[str]) -> None:
    """Say under the axes' lower right corner what is shown, of all that there is."""
    if parts:
        place: dict[str, Any] = {"xycoords": ("axes fraction", ax.xaxis.label), "ha": "right"}
        text = ("; " if len(parts) < 3 else "\n").join(parts)
        ax.annotate(
            text,
            (1, 0),
            (0, -3),
            textcoords="offset points",
            va="top",
            size="small",
            color="0.3",
            **place,
        )


def draw_observations(ax: Axes, seen: Measured, own: Tensor, times: Any, color: Any) -> None:
    """Draw the first member's ``own`` observations, given the time of each step."""
    if seen.positions is None:
        at = times[seen.steps[own].numpy()]
    else:
        own = own & ~seen.positions[0].isnan()
        fractions, steps = np.modf(seen.positions[0, own].numpy())
        before = steps.astype(int)
        after = np.minimum(before + 1, len(times) - 1)
        at = times[before] + fractions * (times[after] - times[before])
    values, is_few = seen.values[0, own].numpy(), len(at) < MANY
    # Dots go beneath every line. Many are pale too, or they would merge with that of their color.
    if not is_few:
        color = 0.6 + 0.4 * np.array(require("matplotlib.colors", "plot").to_rgb(color))
    beneath: dict[str, Any] = {"zorder": 1.5 if is_few else 0.9, "rasterized": len(at) > 5000}
    ax.plot(at, values, "o", color=color, markersize=4 if is_few else 2, **beneath)
    if seen.std is not None and (known := seen.std[0, own].isfinite().numpy()).any():
        style: dict[str, Any] = {"ecolor": color, "elinewidth": 1 if is_few else 0.3, **beneath}
        ax.errorbar(
            at[known], values[known], 2 * seen.std[0, own].numpy()[known], fmt="none", **style
        )
