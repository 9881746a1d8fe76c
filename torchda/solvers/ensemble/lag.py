"""Which times a pass analyzes, and how far back, if rows without data are to count for nothing."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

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


def lag_starts(times: Sequence[Time], seen: Tensor, lag: int | None) -> Tensor:
    """Return the first step that each analysis changes in each realization, ``(times, rows)``.

    ``seen``, ``(rows, times)``, says where there are data. The lag counts those times alone, and at
    the others the result is the step after the present.
    """
    steps = torch.tensor([time.step for time in times], device=seen.device)
    back = seen.cumsum(1) - 1 - (len(times) if lag is None else lag)
    own_steps = steps[(~seen).argsort(dim=1, stable=True)]
    starts = own_steps.gather(1, back.clamp(min=0)).where(back >= 0, 0)
    return starts.where(seen, steps + 1).T
