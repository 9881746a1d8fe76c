"""A window's posterior in O(n rank) numbers, from products with the tangent and the adjoint.

Two approximations are made. The observations are reduced to ``rank`` combinations. Then the
covariance P at a step is kept exactly for the parameters and for ``rank`` functionals of the state,
with everything; given those, the rest has the static B. With the functionals as columns of F and
of G, the latter without the parameters, that is

    P F (Fᵀ P F)⁻¹ Fᵀ P + B - B G (Gᵀ B G)⁻¹ Gᵀ B,

which is positive semidefinite whatever they are. They are sought among those of the observations
and of the last window, moved along by the tangent model, where P differs most from B.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchda.core.factorizations import eigh
from torchda.core.tensors import fixed_noise, widen
from torchda.covariance import DiagonalCovariance, FFTCovariance, LowRankCovariance
from torchda.covariance.fields import FieldCovariance
from torchda.cycling.gaussian import Posterior, Prior, finite, tolerance
from torchda.cycling.objective import each_row
from torchda.engine import Linear
from torchda.linalg.krylov import conjugate_gradient
from torchda.problems.window import Window

#: For the combination of the observations that tells most about a parameter.
TOLERANCE, MAX_ITERATIONS = 1e-5, 100


def _orthonormalizer(rows: Tensor) -> Tensor:
    """Return the matrix that makes rows orthonormal, with zero rows for dependent ones."""
    wide = finite(rows.double())
    gram = wide @ wide.mT
    norms = gram.diagonal(0, 1, 2).sqrt()[:, None]
    scale = norms.reciprocal().where(norms > 0, 0)
    values, vectors = eigh(finite(gram * scale * scale.mT))
    weights = values.rsqrt().where(values > tolerance(rows.dtype), 0)
    return (vectors.mT * weights[..., None] * scale).to(rows.dtype)


def _orthonormal(rows: Tensor) -> Tensor:
    for _ in range(2):  # the second pass restores the digits that a Gram matrix loses
        rows = _orthonormalizer(rows) @ rows
    return rows


def static_variance(problem: Window) -> Tensor:
    """Return the diagonal of B, ``(members, n)``. A user's own class is asked column by column."""
    cov, like = problem.background_cov, widen(problem.background, problem.count)
    assert cov is not None
    if type(cov) is DiagonalCovariance or isinstance(cov, FieldCovariance):
        return cov.variance.expand_as(like)
    if type(cov) is LowRankCovariance:
        added = (cov.basis.square() * (cov.gain.square() - 1)).sum(-1)
        return (cov.std.square() * (1 + added)).expand_as(like)
    if isinstance(cov, FFTCovariance):
        return cov.std.square().expand_as(like)
    total, together = torch.zeros_like(like), max(1, 2**22 // like.numel())
    for first in range(0, problem.n, together):
        units = like.new_zeros(problem.count, min(together, problem.n - first), problem.n)
        units.diagonal(first, 1, 2).fill_(1)
        total += cov.color(units).square().sum(1)
    return total


def _parameter_units(prior: Prior) -> Tensor:
    units = torch.ones_like(prior.mean[:, prior.n : prior.m]).diag_embed()
    return pad(units, (prior.n, prior.mean.shape[1] - prior.m))


def reduced_jacobian(prior: Prior, misfits: Linear, rank: int) -> Tensor:
    """Return the Jacobian of orthonormal combinations of the misfits, by the control vector.

    ``rank`` of them span the directions of the largest signal. Each parameter adds the one that
    holds all that the window says of it.
    """
    like, parameters = misfits.value, prior.m - prior.n
    if like.shape[1] <= rank + parameters:
        return each_row(misfits.pull, torch.ones_like(like).diag_embed())

    def signal(w: Tensor) -> Tensor:
        return misfits.push(prior.push(prior.pull(misfits.pull(w)[:, None]))[:, 0])

    noise = fixed_noise(like.new_empty(1, rank, like.shape[1])).expand(len(like), -1, -1)
    found = [each_row(signal, noise)]
    patterns = torch.cat([prior.push(prior.pull(_parameter_units(prior))), prior.diffuse], 1)
    for pattern in patterns.unbind(1):
        if pattern.any():
            target = misfits.push(pattern.contiguous())
            end = conjugate_gradient(lambda w: w + signal(w), target, TOLERANCE, MAX_ITERATIONS)
            found.append(end.x[:, None])
    return each_row(misfits.pull, _orthonormal(torch.cat(found, 1)))


class Truncated(NamedTuple):
    """The parts of a ``Prior`` in low rank, and the functionals for which it is exact."""

    root: Tensor
    diffuse: Tensor
    basis: Tensor
    functionals: Tensor


def truncated(
    posterior: Posterior, target: Linear, functionals: Tensor, variance: Tensor, rank: int
) -> Truncated:
    """Return the posterior of ``target``: a later state, theta, and the model errors after it.

    The ``functionals`` act on the control vector. ``variance``, ``(members, n)``, is B's diagonal,
    which turns a functional into a pattern and back, so that units do not matter.
    """
    prior, width = posterior.prior, target.value.shape[1]
    errors = width - prior.m
    weights = pad(variance, (0, prior.mean.shape[1] - prior.n))
    weights[:, weights.shape[1] - errors :] = 1
    moved = each_row(target.push, functionals * weights[:, None])
    weights = pad(pad(variance, (0, prior.m - prior.n)), (0, errors), value=1)[:, None]
    moved = (moved / weights).where(weights > 0, 0)

    static = prior.static_product(moved, transposed=True)
    change = _orthonormalizer(static)
    moved, static = change @ moved, change @ static
    spread = posterior.pull(each_row(target.pull, moved))
    # A dependent functional gets the ratio -1, which sets it apart from all others.
    gram = finite(spread.double() @ spread.double().mT) - (~change.any(2)).double().diag_embed()
    ratios, vectors = eigh(gram)
    gain = ratios.clamp(min=1e-300).log().abs().where(ratios > -0.5, -1)
    gain, order = gain.topk(min(rank, gain.shape[1]))
    chosen = (vectors.mT.take_along_dim(order[..., None], 1) * (gain >= 0)[..., None]).to(moved)

    exact = torch.cat([chosen @ spread, posterior.pull(_parameter_units(prior))], 1)
    root = each_row(target.push, posterior.push(_orthonormal(exact)))
    diffuse = each_row(target.push, posterior.diffuse)
    return Truncated(root, diffuse, _orthonormal(chosen @ static), chosen @ moved)


def truncated_std(prior: Prior, part: Truncated, variance: Tensor) -> Tensor:
    """Return the standard deviations of the state and theta, ``(members, n + k)``."""
    removed = prior.static_product(part.basis, transposed=False)
    rest = (variance - removed[..., : prior.n].square().sum(1)).clamp(min=0)
    total = part.root[..., : prior.m].square().sum(1) + pad(rest, (0, prior.m - prior.n))
    return total.sqrt().masked_fill(part.diffuse[..., : prior.m].any(1), torch.inf)
