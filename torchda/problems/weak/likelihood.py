"""The weak constraint's log likelihood. ``linearized/laplace.py`` has the formula."""

from __future__ import annotations

import torch
from torch import Tensor

from torchda.core.memory import pieces
from torchda.core.tensors import take
from torchda.problems.analysis import Likelihood, Unavailable
from torchda.problems.linearized.laplace import (
    LOG_TWO_PI,
    fixed_parameters,
    misfit_terms,
    require_gaussian,
)
from torchda.problems.weak.residuals import WeakResiduals
from torchda.problems.weak.system import ChainSystem, chain_bytes


def weak_likelihood(objective: WeakResiduals, z: Tensor) -> Likelihood:
    """Return Laplace's approximation about ``z``."""
    problem = objective.problem
    require_gaussian(problem.instruments)
    if (held := objective.fixed()) is not None and objective.decode(held)[0].any():
        raise Unavailable(
            "log_likelihood is not defined for a weak constraint with equal bounds on its state. "
            "Give such a variable a variance of 0 in background_cov and model_error_cov instead"
        )
    objective.engine.require_unchanged()
    fixed, variance = fixed_parameters(problem), problem.estimate.variance.to(z.device)
    diffuse = (variance.isinf() & ~fixed).sum(1) + problem.n * (problem.background_cov is None)
    total = misfit_terms(objective, z) - LOG_TWO_PI * diffuse.double() + _exact(objective, z, fixed)
    return Likelihood(-total / 2, torch.zeros_like(total))


def _exact(objective: WeakResiduals, z: Tensor, fixed: Tensor) -> Tensor:
    """Return log det H, for unknowns whose priors are whitened."""
    problem, parts = objective.problem, []
    for members in pieces(len(z), 2 * chain_bytes(objective, store=True), z.device):
        part = objective if len(members) == len(z) else objective.select(members)
        system, rows = ChainSystem(part, scaled=False, store=True), members - members[0]
        system.linearize(rows, z[members])
        parts.append(system.log_determinant(rows, take(fixed, members)))
    variance = problem.estimate.variance.to(z.device)
    total = torch.cat(parts) + variance.log().where(variance.isfinite() & ~fixed, 0).sum(1)
    cov = problem.background_cov
    return total if cov is None else total + cov.log_determinant(problem.background)
