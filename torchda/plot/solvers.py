"""Plots that compare solvers by their histories: ``plot.convergence`` and ``plot.profiles``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from torchda.plot.canvas import array, axes, checked, literal
from torchda.results.profiles import solved
from torchda.results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Up to this many members get a line each.
FEW = 10

Solutions = Solution | Sequence[Solution] | Mapping[str, Solution]


def _named(solutions: Solutions) -> dict[str, Solution]:
    """Name those in a list after their solvers. A lone one needs no name."""
    if isinstance(solutions, Mapping):
        named = {name: checked(solution) for name, solution in solutions.items()}
    elif isinstance(solutions, list | tuple):
        solvers = [checked(s).settings["solver"].partition("(")[0] for s in solutions]
        if len(set(solvers)) < len(solvers):
            solvers = [f"{i}: {solver}" for i, solver in enumerate(solvers)]
        named = dict(zip(solvers, solutions, strict=True))
    else:
        named = {"": checked(solutions)}  # type: ignore[arg-type]
    if not named:
        raise ValueError("solutions is empty")
    return named


def convergence(solutions: Solutions, ax: Axes | None = None, *, quantity: str = "cost") -> Axes:
    """Draw a table of the history against the iteration, for one solution or several.

    A large batch shows as its median and the band from 10% to 90%. A member that has ended stays
    at its last value, so that the median is always of the whole batch.
    """
    named = _named(solutions)
    ax = axes(ax)
    for name, solution in named.items():
        if not solution.history:
            raise ValueError("the solution has no history: solve with history=True")
        if quantity not in solution.history:
            raise ValueError(
                f"quantity is {quantity!r}, but the history has {list(solution.history)}"
            )
        table = array(solution.history[quantity].double(), 1)
        iterations = np.arange(table.shape[1])
        if len(table) <= FEW:
            (line,) = ax.plot(iterations, table[0], marker=".", label=literal(name))
            ax.plot(iterations, table[1:].T, color=line.get_color(), marker=".", alpha=0.6)
            continue
        held = np.minimum(iterations, array(solution.iterations, 0)[:, None])
        table = np.nan_to_num(np.take_along_axis(table, held, 1), nan=np.inf, posinf=np.inf)
        low, median, high = np.quantile(table, [0.1, 0.5, 0.9], axis=0, method="nearest")
        (line,) = ax.plot(iterations, median, label=literal(name))
        ax.fill_between(
            iterations, low, high, color=line.get_color(), alpha=0.25 / len(named), linewidth=0
        )
    bottom, top = ax.dataLim.intervaly
    scale = "log" if 0 < 5 * bottom < top else "linear"
    ax.set(xlabel="iteration", ylabel=quantity.replace("_", " "), yscale=scale)
    ax.update_datalim([(0, top), (1, top)], updatey=False)  # for a solver of a single pass
    ax.autoscale_view()
    ax.locator_params(axis="x", integer=True)
    if any(named):
        ax.legend()
    return ax


def profiles(solutions: Solutions, ax: Axes | None = None) -> Axes:
    """Draw the share of members that each solver solved, against the tolerance of ``solved``."""
    named = _named(solutions)
    ax = axes(ax)
    digits = np.linspace(0, 5, 101)
    for i, (name, success) in enumerate(solved(named, 10.0**-digits).items()):
        share = success.reshape(len(digits), -1).double().mean(1).cpu()
        ax.plot(digits, share, ("-", "--", "-.", ":")[i % 4], label=literal(name))
    ax.set(xlabel=r"accuracy, $-\log_{10} \tau$", ylabel="share solved", ylim=(-0.03, 1.03))
    if any(named):
        ax.legend()
    return ax
