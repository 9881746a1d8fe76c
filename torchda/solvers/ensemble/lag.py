"""Which times a pass analyzes, and how far back each analysis reaches."""

from __future__ import annotations

from collections.abc import Sequence

from torchda.problems.window import Window
from torchda.solvers.ensemble.dynamics import Time, schedule


def times_with_data(problem: Window) -> list[Time]:
    """Return the ``schedule`` without the rows that are empty in all realizations."""
    empty = [item.values.isnan().all(2).all(0).tolist() for item in problem.instruments]
    times = (
        Time(step, [(index, row) for index, row in readings if not empty[index][row]])
        for step, readings in schedule(problem)
    )
    return [time for time in times if time.readings]


def lag_starts(problem: Window, times: Sequence[Time], lag: int | None) -> list[int]:
    """Return the first step that the analysis at each of these times changes.

    The lag counts every time of the ``schedule``, with data or without. So a batch shares one
    window, and a long gap does not lengthen it.
    """
    steps = [time.step for time in schedule(problem)]
    starts = {} if lag is None else dict(zip(steps[lag:], steps, strict=False))
    return [starts.get(time.step, 0) for time in times]
