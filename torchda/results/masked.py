"""A cause of failure that no status names: a model that is not finite on a grid's masked cells."""

from __future__ import annotations

from collections.abc import Collection

import torch

from torchda.problems.base import Problem
from torchda.problems.window import Window
from torchda.solvers.status import Status


@torch.no_grad()
def masked_cell_advice(problem: Problem | None, failures: Collection[Status]) -> list[str]:
    """Return a sentence for the warning of ``failures``, if one model step shows this cause."""
    if Status.DIVERGED not in failures and Status.NONFINITE_START not in failures:
        return []
    if not isinstance(problem, Window) or problem.grid is None or problem.grid.mask is None:
        return []
    if not problem.steps or (active := problem.grid.active()).all():
        return []
    model = problem.bindings()[0]
    start = model.sample._replace(x=model.sample.x.clone())
    nonfinite = ~model(start).isfinite().all(0).cpu()
    on_masked, on_active = nonfinite[~active], nonfinite[active]
    # NaN may spread from masked cells within the step. Where it is everywhere, it has other causes.
    if on_masked.double().mean() <= on_active.double().mean():
        return []
    return [
        f"The model returns NaN or infinity for {int(on_masked.sum()):,} of the {len(on_masked):,} "
        "variables on masked cells. They are part of the state, and must stay finite: end the "
        "model with torch.where(mask, x, 0), where mask = torch.tensor(grid.mask)."
    ]
