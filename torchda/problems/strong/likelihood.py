"""The strong constraint's log likelihood. ``linearized/laplace.py`` has the formula."""

from __future__ import annotations

import torch
from torch import Tensor

from torchda.core.memory import pieces, require_memory
from torchda.core.tensors import take, widen
from torchda.covariance import Covariance, DiagonalCovariance
from torchda.linalg.determinant import dense_log_determinant
from torchda.problems.analysis import Likelihood
from torchda.problems.linearized.dense import DenseObjective
from torchda.problems.linearized.laplace import LOG_TWO_PI, misfit_terms, require_gaussian
from torchda.problems.strong.control import FreeControl, known_variables
from torchda.problems.window import Window
from torchda.problems.window_objective import WindowObjective


def strong_likelihood(objective: DenseObjective, control: FreeControl, z: Tensor) -> Likelihood:
    """Return Laplace's approximation about ``z``."""
    assert isinstance(objective, WindowObjective)
    problem = objective.problem
    require_gaussian(problem.instruments)
    objective.engine.require_unchanged()
    fixed = objective.fixed()
    fixed = torch.zeros_like(z[:1], dtype=torch.bool) if fixed is None else fixed
    total = misfit_terms(objective, z)
    total = total - LOG_TWO_PI * ((objective.prior == 0) & ~fixed).sum(1).double()
    if (cov := _observed_background(problem)) is not None:
        total = total + _background_terms(problem, cov)
    total = total + _exact(objective, z, fixed)
    return Likelihood(-total / 2, torch.zeros_like(total))


def _exact(objective: DenseObjective, z: Tensor, fixed: Tensor) -> Tensor:
    m, n = objective.outputs, z.shape[1]
    needed = 32.0 * (m + n) * (min(m, n) if objective.definite else n)
    parts = []
    for members in pieces(len(z), needed, z.device):
        jacobian = objective.jacobian(z[members], members)[1]
        parts.append(dense_log_determinant(jacobian, objective.prior, take(fixed, members)))
    return torch.cat(parts)


def _observed_background(problem: Window) -> Covariance | None:
    """Return B, if bounds on x0 have made the background the last instrument."""
    cov = problem.instruments[-1].cov
    return cov if problem._roles[-1] == "background" and isinstance(cov, Covariance) else None


def _background_terms(problem: Window, cov: Covariance) -> Tensor:
    """Return log det(2π B). Variables with equal bounds are conditioned on, so theirs is less."""
    assert problem.bounds is not None
    lower, upper = (bound[:, : problem.n] for bound in problem.bounds)
    known = known_variables(problem)
    uncertain = torch.ones_like(lower[:1], dtype=torch.bool) if known is None else ~known
    held = (lower == upper) & uncertain
    total = (
        cov.log_determinant(problem.background) + LOG_TWO_PI * (uncertain & ~held).sum(1).double()
    )
    if not held.any():
        return total
    departure = widen((lower - problem.background).where(held, 0), problem.count)
    if isinstance(cov, DiagonalCovariance):
        variance = cov.variance.double().where(held, 1)
        return total - (variance.log() + departure.square() / variance).sum(1)
    columns = held.any(0).nonzero()[:, 0]
    needed = 24.0 * problem.count * len(columns) * problem.n
    what = f"the likelihood with equal bounds on {len(columns):,} variables"
    require_memory(needed, problem.device, what, "Give them a variance of 0 in background_cov")
    units = (columns[:, None] == torch.arange(problem.n, device=problem.device)) & held[:, None]
    rows = cov.color_transposed(widen(units.to(problem.dtype), problem.count)).double()
    root = torch.linalg.cholesky_ex(rows @ rows.mT + (~held[:, columns]).diag_embed()).L
    white = torch.linalg.solve_triangular(root, departure[:, columns, None].double(), upper=False)
    marginal: Tensor = 2 * root.diagonal(0, 1, 2).log().sum(1) + white.square().sum((1, 2))
    return total - marginal
