"""What the log likelihoods of the strong and the weak constraint share.

With the prior of the unknowns whitened, N observed values and d unknowns that have no prior,

    -2 log p(y) = 2 J + log det H + log det R + (N - d) log 2π,

where H is the Gauss-Newton Hessian. An unknown with no prior has the density 1 in its own units.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchda.core.memory import pieces
from torchda.core.tensors import take
from torchda.problems.analysis import Unavailable
from torchda.problems.base import Objective
from torchda.problems.instrument import Instrument
from torchda.problems.window import Window
from torchda.problems.window_objective import WindowObjective

LOG_TWO_PI = math.log(2 * math.pi)


def require_gaussian(instruments: Sequence[Instrument]) -> None:
    """Raise if an instrument has a robust loss."""
    if any(instrument.loss for instrument in instruments):
        raise Unavailable(
            "log_likelihood needs Gaussian errors, but the observations have a robust loss. Leave "
            "out loss=, and screen outliers with reject="
        )


def normalization(instrument: Instrument) -> Tensor:
    """Return log det(2π R) of what each row observes, ``(members or 1, S)``, in float64."""
    return instrument.log_determinants() + LOG_TWO_PI * (~instrument.values.isnan()).sum(2).double()


def fixed_parameters(problem: Window) -> Tensor:
    """Return which entries of theta have equal bounds, ``(members or 1, k)``."""
    if problem.bounds is None:
        return torch.zeros(1, problem.estimate.size, dtype=torch.bool, device=problem.device)
    return (problem.bounds[0] == problem.bounds[1])[:, problem.n :]


def misfit_terms(objective: WindowObjective, z: Tensor) -> Tensor:
    """Return 2 J + log det(2π R), ``(members,)``."""
    problem, parts = objective.problem, []
    for members in pieces(len(z), 24.0 * (objective.outputs + z.shape[1]), z.device):
        part = take(z, members)
        residual = objective.residual(part, members).double()
        parts.append(residual.square().sum(1) + (part.double() * objective.prior).square().sum(1))
    total = torch.cat(parts)
    for role, instrument in zip(problem._roles, problem.instruments, strict=False):
        if role != "background":
            total = total + normalization(instrument).sum(1)
    return total


def on_bound(objective: Objective, z: Tensor) -> Tensor:
    """Return which members have an unknown that rests on one of two unequal bounds."""
    if objective.bounds is None:
        return z.new_zeros(len(z), dtype=torch.bool)
    lower, upper = objective.bounds
    return (((z <= lower) | (z >= upper)) & (lower < upper)).any(1)
