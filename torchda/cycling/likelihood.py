"""The innovations' likelihood of a run: one term for each analysis, or for each window.

Filters and a covariance that is carried whole give it as they go, at almost no cost. For other
methods it would cost as much as the analyses, so it is found when it is read.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchda.covariance import Covariance
from torchda.covariance.per_step import by_step
from torchda.cycling.objective import ControlProblem
from torchda.cycling.task import Task
from torchda.engine import Engine, Linear
from torchda.problems.analysis import Likelihood
from torchda.problems.linearized import determinant
from torchda.problems.linearized.laplace import normalization
from torchda.problems.window import Window
from torchda.solvers.base import FinalState
from torchda.solvers.ensemble.dynamics import measured
from torchda.solvers.status import expected_ends

#: The names of the tables. Filters have no second one.
TERMS, ERRORS = "log_likelihood_terms", "log_likelihood_errors"
#: The largest R of a user's own class that is factored unasked.
MAX_FACTORED = 256


def has_cheap_errors(problem: Window) -> bool:
    """Whether the observations' errors are Gaussian, with determinants that cost little."""
    for instrument in measured(problem):
        kind = type(by_step(instrument.cov, 1).cov)
        factored = kind.log_determinant is Covariance.log_determinant
        if instrument.loss or (factored and instrument.values.shape[2] > MAX_FACTORED):
            return False
    return True


def normalizations(problem: Window, steps: Sequence[int], rejected: Sequence[Tensor]) -> Tensor:
    """Return log det(2π R) of what is assimilated at these ``steps``, ``(members, len(steps))``."""
    column = {step: k for k, step in enumerate(steps)}
    total = problem.background.new_zeros(problem.count, len(steps), dtype=torch.float64)
    for index, instrument in enumerate(measured(problem)):
        if rows := [row for row, step in enumerate(instrument.steps) if step in column]:
            part = instrument if len(rows) == len(instrument.steps) else instrument.take_rows(rows)
            if rejected[index].any():
                part = replace(part, values=part.values.where(~rejected[index][:, rows], torch.nan))
            where = torch.tensor([column[step] for step in part.steps], device=problem.device)
            total = total.index_add(1, where, normalization(part).expand(problem.count, -1))
    return total


def window_likelihood(window: Window, cost: Tensor, log_determinant: Tensor) -> Tensor:
    """Return a window's term, given J and log det H for whitened unknowns."""
    total = 2 * cost + log_determinant
    return -sum((normalization(item).sum(1) for item in measured(window)), total) / 2


def control_likelihood(problem: ControlProblem, engine: Engine, z: Tensor) -> Likelihood:
    """Return the term of a window whose prior has no matrix, by Laplace's approximation."""
    objective = problem.bind(engine, "products")
    has_prior = objective.prior[None] > 0

    def linearize(rows: Tensor) -> Linear:
        return objective.linearize(z[rows], rows)

    steps = problem.sensors.window.steps + 1
    value, error = determinant.by_products(
        linearize, z, has_prior, objective.product_bytes() * min(steps, 8)
    )
    return Likelihood(
        window_likelihood(problem.sensors.window, objective.cost(z), value), error / 2
    )


def window_tables(found: Likelihood, final: FinalState, task: Task) -> dict[str, Tensor]:
    """Put a window's term at the last of its times. It is NaN if the solver failed."""
    ends = expected_ends(task.run.limits.max_iterations is not None)
    valid = torch.isin(final.status, final.status.new_tensor(sorted(ends)))
    valid &= found.value.isfinite()
    columns = (pad(part.where(valid, torch.nan)[:, None], (task.new - 1, 0)) for part in found)
    return {name: c.to(final.cost) for name, c in zip((TERMS, ERRORS), columns, strict=True)}
