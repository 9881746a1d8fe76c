"""Maps of a solution on a grid: ``plot.maps`` and ``plot.map``. ``sections`` gives the numbers."""

from __future__ import annotations

import functools
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from torchda.core.clock import Clock
from torchda.core.extras import require
from torchda.core.tensors import as_count
from torchda.grids.axis import LONGITUDE_NAMES
from torchda.plot import canvas
from torchda.plot.canvas import literal, with_units
from torchda.plot.sections import Section, Seen
from torchda.problems.analysis import Unavailable
from torchda.results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

QUANTITIES = ("background", "analysis", "increment", "error")
#: The most observations that are drawn of one step, and of the others. More would hide the field.
MAX_POINTS = 5000

Shown = Literal["step", "all"] | bool | None


class _Panel(NamedTuple):
    title: str
    values: np.ndarray
    #: What the colors mean: values of the "state", a "difference" of two, or a "spread".
    kind: str


class _Painter:
    """Draws the quantities of one section, each computed once."""

    def __init__(self, section: Section, truth: Any, samples: Any, observations: Shown) -> None:
        if observations not in ("step", "all", True, False, None):
            raise ValueError(f"observations must be 'step', 'all' or None, not {observations!r}")
        if truth is not None and samples is not None:
            raise ValueError("truth and samples each choose what the error is: keep one")
        self.section, self.shown = section, observations
        self.samples = None if samples is None else as_count(samples, "samples", minimum=2)
        self.truth = None if truth is None else section.truth(truth)
        self.seen = section.observations() if observations else None
        self.analysis = functools.cache(section.analysis)
        self.background = functools.cache(section.background)

    def panel(self, quantity: str) -> _Panel:
        advice = "quantities= can leave it out"
        if quantity == "error":
            advice += ", samples= cut it short"
        with self.section.solution._activity(f"map, {quantity}", advice):
            return self._computed(quantity)

    def _computed(self, quantity: str) -> _Panel:
        if quantity == "background":
            return _Panel(quantity, self.background(), "state")
        if quantity == "analysis":
            return _Panel(quantity, self.analysis(), "state")
        if quantity == "increment":
            return _Panel(quantity, self.analysis() - self.background(), "difference")
        if self.truth is not None:
            return _Panel("error: analysis - truth", self.analysis() - self.truth, "difference")
        std, draws = self.section.std(self.samples)
        return _Panel("error: std" + (f" of {draws} draws" if draws else ""), std, "spread")

    def when(self) -> str:
        """Return the time, and what else tells the section from others."""
        section, labels = self.section, self.section.solution.labels
        parts = [f"step {section.step}"]
        if labels.clock is not None and labels.clock.dated:
            time = str(np.datetime_as_string(labels.clock.times(section.step), "auto"))
            parts = [f"{time.replace('T', ' ')} (step {section.step})"]
        elif labels.clock is not None and labels.clock != Clock():
            time = f"time {labels.clock.times(section.step):.10g} {labels.clock.units}".rstrip()
            parts = [f"{time} (step {section.step})"]
        if len(channels := section.grid.channels or ()) > 1:
            parts.append(f"{channels[section.channel]} (1 of {len(channels)} channels)")
        coords = list(section.grid.coords.items())
        parts += [f"{coords[i][0]} {coords[i][1][cell]:g}" for i, cell in section.fixed.items()]
        if section.solution.cost.numel() > 1:
            member = section.member
            parts.append(str(labels.members[member]) if labels.members else f"member {member}")
        return literal(", ".join(parts))

    def draw(self, ax: Axes, panel: _Panel, beside: Sequence[_Panel] = ()) -> None:
        """Draw a panel. A state shares its scale with the states ``beside`` it."""
        section = self.section
        lines = [section.coordinate(i) for i in section.axes]
        ax.set_xlabel(self._axis_label(section.axes[0]))
        if len(lines) == 1:
            ax.plot(lines[0], panel.values)
            ax.set_ylabel(self._field_label())
            if panel.kind == "state" and self.truth is not None:
                ax.plot(lines[0], self.truth, "--", color="black", linewidth=0.8, label="truth")
            if panel.kind == "state" and self.seen is not None:
                self._mark(ax, self.seen, self.seen.positions[:, 0], self.seen.values, None)
            return
        colors = _colors(panel, beside)
        mesh = ax.pcolormesh(*lines, panel.values.T, shading="nearest", rasterized=True, **colors)
        ax.figure.colorbar(mesh, ax=ax, label=self._field_label())
        ax.set_ylabel(self._axis_label(section.axes[1]))
        ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())  # markers must add no margin
        if panel.title == "analysis" and self.truth is not None and not beside:
            ax.contour(*lines, self.truth.T, colors="black", linestyles="--", linewidths=0.8)
        if self.seen is not None:
            x, y = self.seen.positions.T
            self._mark(ax, self.seen, x, y, mesh if panel.kind == "state" else None)

    def _mark(self, ax: Axes, seen: Seen, x: np.ndarray, y: np.ndarray, mesh: Any) -> None:
        """Draw the observations, in the colors of ``mesh`` if it shows what they measure."""
        now = (seen.steps == self.section.step) | (self.shown == "all")
        used, is_map = now & ~seen.rejected, len(self.section.axes) == 2
        label = "observed"
        if (stride := math.ceil(used.sum() / MAX_POINTS)) > 1:
            used, label = used & (used.cumsum() % stride == 0), f"observed, 1 in {stride}"
        size = float(np.clip(4000 / max(used.sum(), 1), 1, 24))
        style: dict[str, Any] = {"linewidths": 0, "rasterized": len(x) > MAX_POINTS, "zorder": 3}
        if is_map and 0 < (others := ~now & ~seen.rejected).sum() <= MAX_POINTS:
            ax.scatter(x[others], y[others], 2, "0.35", label="at other steps", **style)
        if used.any() and mesh is None:
            ax.scatter(x[used], y[used], size / 3, "black", label=label, **style)
        elif used.any():
            # The rims go beneath all the faces, or those along a track would cover them.
            rim = (size**0.5 + 1.2) ** 2 if size > 1 else size
            ax.scatter(x[used], y[used], rim, "black", label=label, **style)
            colors = {"cmap": mesh.cmap, "norm": mesh.norm}
            ax.scatter(x[used], y[used], size, seen.values[used], **colors, **style)
        if (rejected := now & seen.rejected).any():
            ax.scatter(x[rejected], y[rejected], 30, "red", marker="x", label="rejected", zorder=4)

    def _axis_label(self, index: int) -> str:
        name, points = list(self.section.grid.coords.items())[index]
        units = str(self.section.grid.attrs[name].get("units", "")).replace("_", " ")
        # A grid takes such coordinates for degrees, unless they reach too far for that.
        if name.lower() in LONGITUDE_NAMES and np.ptp(points) <= 360:
            units = units or "degrees east"
        elif name.lower() in ("lat", "lats", "latitude", "latitudes") and abs(points).max() <= 90:
            units = units or "degrees north"
        return _label(name, units)

    def _field_label(self) -> str:
        return _label(*self.section.heading())


def _label(name: str, units: str) -> str:
    return literal(with_units(name, units))


def _colors(panel: _Panel, beside: Sequence[_Panel]) -> dict[str, Any]:
    alike = [other.values for other in beside if other.kind == panel.kind == "state"]
    values = np.stack([panel.values, *alike])
    if not len(finite := values[np.isfinite(values)]):
        return {}
    if panel.kind == "difference":
        reach = np.abs(finite).max() or 1.0
        return {"cmap": "coolwarm", "vmin": -reach, "vmax": reach}
    if panel.kind == "spread":
        return {"cmap": "YlOrBr", "vmin": 0, "vmax": finite.max() or 1.0}
    return {"cmap": "viridis", "vmin": finite.min(), "vmax": finite.max()}


def _checked_quantity(quantity: str, name: str) -> str:
    if quantity not in QUANTITIES:
        raise ValueError(f"{name} has {quantity!r}, but the choices are {QUANTITIES}")
    return quantity


def _legend(ax: Axes, section: Section) -> None:
    if ax.get_legend_handles_labels()[0]:
        place: Any = "upper right" if len(section.axes) == 2 else "best"
        ax.legend(loc=place, fontsize="small", framealpha=0.7, handletextpad=0.2)


def map(
    solution: Solution,
    ax: Axes | None = None,
    *,
    quantity: str = "analysis",
    step: int = -1,
    channel: int | str | None = None,
    member: int = 0,
    at: Mapping[str, float] | None = None,
    truth: Any = None,
    samples: int | None = None,
    observations: Shown = "step",
) -> Axes:
    """Draw one of the panels of ``maps``, which describes the other arguments.

    Args:
        quantity: ``"background"``, ``"analysis"``, ``"increment"`` or ``"error"``.
        truth: On a map of the analysis, it is drawn as dashed contours.
    """
    _checked_quantity(quantity, "quantity")
    painter = _Painter(
        Section.of(solution, member, step, channel, at), truth, samples, observations
    )
    panel = painter.panel(quantity)
    ax = canvas.axes(ax)
    painter.draw(ax, panel)
    ax.set_title(f"{panel.title}, {painter.when()}")
    _legend(ax, painter.section)
    return ax


def maps(
    solution: Solution,
    axes: Any = None,
    *,
    quantities: Sequence[str] = QUANTITIES,
    step: int = -1,
    channel: int | str | None = None,
    member: int = 0,
    at: Mapping[str, float] | None = None,
    truth: Any = None,
    samples: int | None = None,
    observations: Shown = "step",
) -> np.ndarray:
    """Draw the background, the analysis, the increment and the error of a solution on a grid.

    The background is the model's run from it. The error is the posterior standard deviation, or
    the analysis minus ``truth``. Masked cells are blank, and a grid of one dimension gives curves.

    Args:
        solution: From a problem with a grid, or loaded. A panel that its file lacks says so.
        axes: One Matplotlib axes for each quantity.
        quantities: Which panels to draw.
        step: The model step. By default the last.
        channel: By name or position. By default the first that is observed.
        member: Which one of the flattened batch.
        at: Where to cut, such as ``{"depth": 50}``. By default, coordinates beyond two are cut at
            their first point.
        truth: The true trajectory, or the true state at ``step``.
        samples: Draws from which to estimate the standard deviation. By default it is exact where
            that is affordable, and else from 50.
        observations: ``"step"`` shows those of the step, and up to 5,000 others as gray dots.
            ``"all"`` shows those of all steps alike, and ``None`` none. Past 5,000 they are
            thinned. Rejected ones are crosses.

    Returns:
        The axes, as an array with one for each quantity.
    """
    listed = [quantities] if isinstance(quantities, str) else quantities
    if not (wanted := [_checked_quantity(quantity, "quantities") for quantity in listed]):
        raise ValueError(f"quantities is empty: choose from {QUANTITIES}")
    if axes is not None and np.size(axes) != len(wanted):
        raise ValueError(f"axes has {np.size(axes)} entries, but {wanted} need one each")
    painter = _Painter(
        Section.of(solution, member, step, channel, at), truth, samples, observations
    )
    panels: list[_Panel | Unavailable] = []
    for quantity in wanted:
        try:
            panels.append(painter.panel(quantity))
        except Unavailable as error:
            panels.append(error)
    if not (drawn := [panel for panel in panels if isinstance(panel, _Panel)]):
        raise Unavailable(str(panels[0]))
    is_own = axes is None
    found = np.ravel(_new_axes(len(wanted)) if is_own else axes)
    for ax, quantity, panel in zip(found, wanted, panels, strict=True):
        if isinstance(panel, _Panel):
            painter.draw(canvas.axes(ax), panel, drawn)
            ax.set_title(panel.title if is_own else f"{panel.title}\n{painter.when()}")
        else:
            ax.text(0.5, 0.5, textwrap.fill(str(panel), 40), ha="center", va="center")
            ax.set(title=quantity, xticks=[], yticks=[])
    first = found[[panel is drawn[0] for panel in panels].index(True)]
    if is_own:
        first.figure.suptitle(painter.when())
        if (entries := first.get_legend_handles_labels())[0]:
            first.figure.legend(*entries, loc="outside lower center", ncols=4, frameon=False)
    else:
        _legend(first, painter.section)
    return found


def _new_axes(count: int) -> Any:
    rows, columns = (2, 2) if count == 4 else (1, count)
    size = (5 * columns, 0.3 + 3.4 * rows)
    pyplot = require("matplotlib.pyplot", "plot")
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained")[1]
