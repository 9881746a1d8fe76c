"""The strong constraint's log likelihood. ``linearized/laplace.py`` has the formula."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchda.core.memory import require_memory
from torchda.core.tensors import take, widen
from torchda.covariance import Covariance, DiagonalCovariance
from torchda.engine import Linear
from torchda.engine.function import join
from torchda.problems.analysis import Likelihood, Unavailable
from torchda.problems.linearized import determinant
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
    total -= (objective.prior * z).double().where(fixed, 0).square().sum(1)  # they are given
    total -= LOG_TWO_PI * ((objective.prior == 0) & ~fixed).sum(1).double()
    if (cov := problem.observed_background) is not None:
        total += _background_terms(problem, cov)
    if determinant.is_small(objective):
        value, error = determinant.by_matrix(objective, z, fixed)
    else:
        value, error = _by_products(objective, control, z, fixed)
    return Likelihood(-(total + value) / 2, error / 2)


def _by_products(
    objective: DenseObjective, control: FreeControl, z: Tensor, fixed: Tensor
) -> tuple[Tensor, Tensor]:
    """Return log det H and its error. A background that is an instrument whitens x0 again."""
    problem, states = objective.problem, control.states
    assert isinstance(problem, Window)
    cov, has_prior = problem.observed_background, (objective.prior > 0) | fixed
    observed = objective.outputs - (0 if cov is None else problem.n)
    if cov is not None:
        held = _held_variables(problem)
        if held.any() and not isinstance(cov, DiagonalCovariance):
            raise Unavailable(
                "log_likelihood of a large state with a correlated background_cov cannot take "
                "equal bounds on that state: give those variables a variance of 0 instead"
            )
        has_prior[:, :states] = True

    background_rows = 0, objective.outputs - observed

    def linearize(rows: Tensor) -> Linear:
        linear, given = objective.linearize(z[rows], rows), take(fixed, rows)

        def colored(v: Tensor, transposed: bool) -> Tensor:
            if cov is not None:
                root, whole = cov.select(rows), control.expanded(v)
                x = (root.color_transposed if transposed else root.color)(whole[:, : problem.n])
                v = control.reduced(join(x, whole[:, problem.n :]))
            return v.masked_fill(given, 0)

        return Linear(
            linear.value[:, :observed],
            lambda v: linear.push(colored(v, transposed=False))[:, :observed],
            lambda w: colored(linear.pull(pad(w, background_rows)), transposed=True),
        )

    value, error = determinant.by_products(linearize, z, has_prior, objective.product_bytes())
    if cov is None:
        return value, error
    if isinstance(cov, DiagonalCovariance):
        value = value + cov.variance.double().where(held, 1).log().sum(1)
    return value - cov.log_determinant(problem.background), error


def _held_variables(problem: Window) -> Tensor:
    """Return where x0 has equal bounds and a positive variance, ``(members or 1, n)``."""
    assert problem.bounds is not None
    held, known = (problem.bounds[0] == problem.bounds[1])[:, : problem.n], known_variables(problem)
    return held if known is None else held & ~known


def _background_terms(problem: Window, cov: Covariance) -> Tensor:
    """Return log det(2π B). Variables with equal bounds are conditioned on, so theirs is less."""
    assert problem.bounds is not None
    lower, held = problem.bounds[0][:, : problem.n], _held_variables(problem)
    known = known_variables(problem)
    uncertain = torch.ones_like(lower[:1], dtype=torch.bool) if known is None else ~known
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
