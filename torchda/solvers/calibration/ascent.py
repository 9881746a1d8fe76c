"""Newton's method on the log factors, with the average information in place of the Hessian.

Each member has its own trust radius, and leaves the batch when it ends.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core.factorizations import eigh
from torchda.solvers.calibration.likelihood import PROBES, Likelihood, Point

MAX_ITERATIONS = 100
#: About the most that a log factor moves in one step: at first, at best, and before giving up.
FIRST_RADIUS, MAX_RADIUS, MIN_RADIUS = 2.0, 3.0, 1e-3
#: A member that is stuck has converged if a full step would gain less: a tenth of a standard error.
NEGLIGIBLE_GAIN = 5e-3
#: The gain that ends a member whose score is estimated, with an error that is far larger.
ESTIMATED_GAIN = 1e-3


class _Tolerances(NamedTuple):
    #: A member ends if a full step predicts less gain, or less than ``noise`` and no longer falls.
    gain: float
    #: A smaller difference of log likelihoods may come from the last digits of the fits.
    noise: float
    #: A variance counts as 0 once setting it to 0 would change the log likelihood by less.
    vanishing: float
    #: A group whose whitened residuals have a smaller sum of squares has none but rounding.
    no_residual: float
    #: An eigenvalue of the information, scaled to a unit diagonal, that counts as 0.
    singular: float


_TOLERANCES = {
    torch.float64: _Tolerances(1e-12, noise=1e-6, vanishing=1e-5, no_residual=1e-20, singular=1e-7),
    torch.float32: _Tolerances(1e-6, noise=5e-4, vanishing=5e-3, no_residual=1e-10, singular=1e-4),
}


class Maximum(NamedTuple):
    """Where each member ended. ``std`` and ``zero`` are ``(members, groups)``."""

    point: Point
    converged: Tensor
    std: Tensor  #: of the factor; infinite if the data do not determine it
    zero: Tensor


class _Roles(NamedTuple):
    """The factors that Newton's step moves, those at 0, and those too small to show any effect."""

    free: Tensor
    zero: Tensor
    rising: Tensor


def _finite(point: Point) -> Tensor:
    return point.score.isfinite().all(1) & point.information.isfinite().all(2).all(1)


def _roles(point: Point, fell: Tensor) -> _Roles:
    """Sort the factors. ``fell`` says which have had a clearly negative score."""
    tol = _TOLERANCES[point.score.dtype]
    score, squares = point.score, point.squares
    no_effect = (score > -tol.vanishing) & (score < tol.noise) & (squares < 2 * tol.vanishing)
    # Data with no noise have a likelihood with no upper bound.
    unbounded = point.rounded[:, None] & (score < -10 * squares)
    zero = unbounded | (no_effect & (fell | (score < -tol.noise)))
    return _Roles(~(no_effect | zero), zero, rising=no_effect & ~zero & (squares > tol.no_residual))


def _newton(information: Tensor, score: Tensor, free: Tensor, radius: Tensor | None) -> Tensor:
    """Solve for the free factors. A damping of |score| / radius bounds a lone factor's step."""
    score, diagonal = score.where(free, 0), information.diagonal(dim1=1, dim2=2)
    damping = _TOLERANCES[score.dtype].singular * (diagonal + score.abs())
    if radius is not None:
        damping = damping + score.abs() / radius[:, None]
    matrix = information.where(free[:, None] & free[..., None], 0)
    matrix = matrix + damping.where(free & (damping > 0), 1).diag_embed()
    return torch.linalg.solve_ex(matrix, score).result.where(free, 0)


def _with_secant(information: Tensor, step: Tensor, fall: Tensor) -> Tensor:
    """Apply the BFGS update for the last step and the ``fall`` of the score, if it was short.

    The average information alone converges linearly, and slowly for a weakly determined factor.
    """
    image = (information @ step[..., None])[..., 0]
    modeled, observed = (step * image).sum(1), (step * fall).sum(1)
    usable = (step.abs().amax(1) < 1) & (modeled > 0) & (observed < 20 * modeled)
    # Powell's damping keeps the matrix definite where the likelihood is flat or convex.
    share = (0.9 * modeled / (modeled - observed)).where(observed < modeled / 10, 1)[:, None]
    fall = share * fall + (1 - share) * image
    observed = (step * fall).sum(1)

    def outer(v: Tensor, scale: Tensor) -> Tensor:
        return v[:, None] * v[..., None] / scale[:, None, None]

    updated = information - outer(image, modeled) + outer(fall, observed)
    return updated.where(usable[:, None, None], information)


def maximize(likelihood: Likelihood, members: Tensor, log_factor: Tensor, z: Tensor) -> Maximum:
    """Maximize the likelihood of these members, from their factors and their fits there."""
    point = likelihood.at(members, log_factor, z, z.new_full((len(z),), -torch.inf))
    tol = _TOLERANCES[point.score.dtype]
    running = _finite(point)
    converged, fell = torch.zeros_like(running), point.score < -tol.noise
    radius = torch.full_like(point.cost, FIRST_RADIUS)
    last_gain = torch.full_like(point.cost, torch.inf)
    curvature = point.information.clone()
    tight, noisy = (tol.gain, tol.noise) if likelihood.exact else (ESTIMATED_GAIN, ESTIMATED_GAIN)
    for iteration in range(MAX_ITERATIONS + 1):
        roles = _roles(point, fell)
        full = _newton(point.information, point.score, roles.free, None)
        gain = (full * point.score).sum(1) / 2
        stuck = (radius < MIN_RADIUS) | (iteration == MAX_ITERATIONS)
        done = (gain < tight) | ((gain < noisy) & (gain > last_gain / 2))
        done = (done & ~roles.rising.any(1)) | (stuck & (gain < NEGLIGIBLE_GAIN))
        if likelihood.coupled:
            done = (done & running).all().expand_as(done)
            stuck = stuck | ~running.all()
        converged |= running & done
        running &= ~(done | stuck)
        if not len(rows := running.nonzero()[:, 0]):
            break
        likelihood.run.progress(0)
        last_gain, free, reach = gain, roles.free[rows], radius[rows, None]
        step = _newton(curvature[rows], point.score[rows], free, radius[rows])
        step = step * (reach / step.abs().amax(1, keepdim=True)).clamp(max=1)
        step = reach.where(roles.rising[rows], step)
        trial, accepted = _tried(likelihood, members, point, rows, step)
        fall = (point.score[rows] - trial.score).where(free, 0)
        curvature[rows[accepted]] = _with_secant(trial.information, step * free, fall)[accepted]
        for old, new in zip(point, trial, strict=True):
            old[rows[accepted]] = new[accepted]
        length = step.abs().max() if likelihood.coupled else step.abs().amax(1)
        shorter = length.minimum(radius[rows]) / 4
        radius[rows] = (2 * radius[rows]).clamp(max=MAX_RADIUS).where(accepted, shorter)
        fell |= point.score < -tol.noise
    roles = _roles(point, fell)
    std = _std(point, roles) * (1 if likelihood.exact else 1 + 1 / PROBES) ** 0.5
    return Maximum(point, converged, std.where(converged[:, None], torch.nan), roles.zero)


def _tried(
    likelihood: Likelihood, members: Tensor, point: Point, rows: Tensor, step: Tensor
) -> tuple[Point, Tensor]:
    """Return the point after a step, and whose likelihood has not fallen."""
    tol = _TOLERANCES[point.score.dtype]
    start, least = likelihood.carried(point.z[rows], step), point.value[rows] - tol.noise
    trial = likelihood.at(members[rows], point.log_factor[rows] + step, start, least)
    accepted = _finite(trial)
    change = ((point.score[rows] + trial.score) * step).sum(1) / 2  # by the trapezoidal rule
    if likelihood.coupled:
        return trial, (accepted.all() & (change.sum() > -tol.noise)).expand_as(accepted)
    return trial, accepted if likelihood.exact else accepted & (change > -tol.noise)


def _std(point: Point, roles: _Roles) -> Tensor:
    """Return the standard errors. A factor at 0 gets the value that lowers the maximum by 1/2."""
    tol = _TOLERANCES[point.score.dtype]
    diagonal = point.information.diagonal(dim1=1, dim2=2)
    free = roles.free & (diagonal > tol.no_residual)
    unit = diagonal.rsqrt().where(free, 0)
    scaled = (point.information * unit[:, None] * unit[..., None]).nan_to_num(0, 0, 0)
    values, vectors = eigh(scaled + (~free).to(scaled).diag_embed())
    null, shares = values[:, None] < tol.singular, vectors.square()
    relative = (shares / values[:, None]).where(~null, 0).sum(2).sqrt() * unit
    relative = relative.where(free & ((shares * null).sum(2) < 1e-4), torch.inf)
    slope = (-point.score).clamp(min=0)
    at_zero = 1 / (slope + (slope.square() + diagonal).sqrt())
    return point.log_factor.exp() * at_zero.where(roles.zero, relative)
