"""The standard deviation that the priors give each variable: a scale that follows its units.

LM-EnKS, probabilistic LM and shooting divide by it wherever they take a norm across variables.
So does the first guess that is fitted to the observations.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchda.core.tensors import fixed_noise
from torchda.covariance import Covariance, DiagonalCovariance
from torchda.covariance.fields import FieldCovariance
from torchda.engine.function import join
from torchda.problems.window import Window

#: The products with the root of a covariance that give its diagonal, and the steps of Q sampled.
PROBES = 16


def _variance(cov: Covariance, like: Tensor) -> Tensor:
    """Return the diagonal, shaped ``like``. Beyond ``PROBES`` variables it is an estimate."""
    if isinstance(cov, DiagonalCovariance):
        return cov.color(torch.ones_like(like)).square()
    if isinstance(cov, FieldCovariance):
        return cov.variance.expand_as(like)
    if like.shape[1] <= PROBES:
        return cov.matrix(like).diagonal(dim1=1, dim2=2).expand_as(like)
    total = torch.zeros_like(like)
    for seed in range(PROBES):
        total += cov.color(fixed_noise(like[:1], seed).sign().expand_as(like)).square()
    return total / PROBES


def model_error_std(problem: Window) -> Tensor:
    """Return the size of the window's summed model errors, ``(members, n + k)``; 0 for theta."""
    total = problem.background.new_zeros(problem.count, problem.n)
    if (errors := getattr(problem, "model_error_cov", None)) is not None and problem.steps:
        if (variances := errors.variances()) is not None:
            total = total + variances[:, : problem.steps].mean(1)
        else:
            steps = range(0, problem.steps, -(-problem.steps // PROBES)) if errors.varies else [0]
            for step in steps:
                total = total + _variance(errors.at(step, problem.device), total) / len(steps)
    theta = total.new_zeros(problem.count, problem.estimate.size)
    return join((problem.steps * total).sqrt(), theta)


def prior_std(problem: Window) -> Tensor:
    """Return sqrt(diag(B + ΣQ)) and the parameters' priors, ``(members, n + k)``.

    What has no prior adds nothing, so an entry may be 0.
    """
    state = problem.background.new_zeros(problem.count, problem.n)
    if problem.background_cov is not None:
        state = _variance(problem.background_cov, state)
    theta = problem.estimate.variance.to(state).nan_to_num(posinf=0).expand(problem.count, -1)
    return join(state, theta).sqrt().hypot(model_error_std(problem)).detach()
