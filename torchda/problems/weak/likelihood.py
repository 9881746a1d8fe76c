"""The weak constraint's log likelihood. ``linearized/laplace.py`` has the formula."""

from __future__ import annotations

import torch
from torch import Tensor

from torchda.core.activity import counted
from torchda.core.memory import pieces
from torchda.core.tensors import take, widen
from torchda.covariance import DiagonalCovariance
from torchda.engine import Linear
from torchda.engine.function import join
from torchda.problems.analysis import Likelihood, Unavailable
from torchda.problems.linearized import determinant
from torchda.problems.linearized.laplace import (
    LOG_TWO_PI,
    fixed_parameters,
    misfit_terms,
    require_gaussian,
)
from torchda.problems.weak.preconditioner import PriorRuns
from torchda.problems.weak.residuals import WeakResiduals
from torchda.problems.weak.system import ChainSystem, chain_bytes

#: The Hessian is factored for up to so many variables and parameters m, or up to this T m³.
MAX_BLOCK, MAX_OPERATIONS = 256, 5e9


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
    total = misfit_terms(objective, z) - LOG_TWO_PI * diffuse.double()
    priors = objective.departures(*objective.decode(z), None)[1].double()
    total -= priors.where(fixed[:, objective.with_prior], 0).square().sum(1)  # they are given
    if is_factored(objective):
        value, error = _exact(objective, z, fixed), torch.zeros_like(total)
    else:
        value, error = _by_products(objective, z, fixed)
    return Likelihood(-(total + value) / 2, error / 2)


def is_factored(objective: WeakResiduals) -> bool:
    """Whether the determinant comes from a factorization, and so is exact."""
    m = objective.step.inputs
    return m <= MAX_BLOCK or objective.problem.steps * m**3 <= MAX_OPERATIONS


def _by_products(objective: WeakResiduals, z: Tensor, fixed: Tensor) -> tuple[Tensor, Tensor]:
    """Return log det H and its error, where the unknowns are the whitened model errors."""
    problem, variance = objective.problem, objective.problem.estimate.variance.to(z)
    states = fixed.new_ones(len(fixed), (problem.steps + 1) * problem.n)
    states[:, : problem.n] = problem.background_cov is not None
    scales = variance.where(variance.isfinite(), 1).where(~fixed, 0)

    def linearize(rows: Tensor) -> Linear:
        runs, observed = PriorRuns(objective, z[rows], rows), objective.observed(z[rows], rows)
        runs.theta_variance = widen(take(scales, rows), len(rows))
        if problem.background_cov is None:
            runs.first = DiagonalCovariance(z.new_ones(1))
        return Linear(
            observed.value,
            lambda v: observed.push(runs.push(v)),
            lambda w: runs.pull(observed.pull(w)),
        )

    has_prior = join(states, variance.isfinite() | fixed)
    return determinant.by_products(linearize, z, has_prior, objective.product_bytes())


def _exact(objective: WeakResiduals, z: Tensor, fixed: Tensor) -> Tensor:
    """Return log det H, for unknowns whose priors are whitened."""
    problem, parts = objective.problem, []
    for members in counted(pieces(len(z), 2 * chain_bytes(objective, store=True), z.device)):
        part = objective if len(members) == len(z) else objective.select(members)
        system, rows = ChainSystem(part, scaled=False, store=True), members - members[0]
        system.linearize(rows, z[members])
        parts.append(system.log_determinant(rows, take(fixed, members)))
    variance = problem.estimate.variance.to(z.device)
    total = torch.cat(parts) + variance.log().where(variance.isfinite() & ~fixed, 0).sum(1)
    cov = problem.background_cov
    return total if cov is None else total + cov.log_determinant(problem.background)
