"""The ensemble Kalman analysis, in the smaller of ensemble space and observation space.

``FilterPass`` and LM-EnKS call it. It knows nothing of models or of time.

Observations enter as ``misfit``, R^(-1/2) (H(x_i) - y) for each member, ``(rows, N, p)``. Its
anomalies over sqrt(N - 1) are Y. With ``noise``, white and shaped like ``misfit``, each member gets
perturbed observations. Without it the anomalies are multiplied by (I + Y Yᵀ)^(-1/2), the symmetric
square root. The small matrices are in float64, since forming Y Yᵀ squares the condition.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core.factorizations import qr
from torchda.linalg.root import inverse_root, inverse_root_and_values

#: The most numbers in the products of pairs of members that a local analysis holds at once.
MAX_PRODUCTS = 2**22


class Patch(NamedTuple):
    """Some places, the observations within reach of any, and the weight of each pair."""

    #: A run of variables with a place each, or the variables at each place, ``(places, channels)``.
    variables: slice | Tensor
    nearby: Tensor  #: ``(q,)``
    taper: Tensor  #: ``(places, q)``, in float64


class Innovation(NamedTuple):
    """What an analysis tells of the density of its innovation d."""

    chi2: Tensor  #: dᵀ (I + Yᵀ Y)⁻¹ d, ``(rows,)``
    factors: Tensor  #: ``(rows, count)`` in float64, whose product is det(I + Yᵀ Y)


def _root_and_factors(gram: Tensor, lanes: bool) -> tuple[Tensor, Tensor]:
    """Return (I + G)^(-1/2), and numbers whose product is det(I + G)."""
    root, values = inverse_root_and_values(gram, lanes)
    if values is None:
        factor, failed = torch.linalg.cholesky_ex(root)
        values = factor.diagonal(0, 1, 2).pow(-4).where(failed[:, None] == 0, torch.nan)
    return root, values


def centered(ensemble: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean over axis 1, which keeps that axis, and the anomalies."""
    mean = ensemble.mean(1, keepdim=True)
    return mean, ensemble - mean


def innovation_and_anomalies(misfit: Tensor) -> tuple[Tensor, Tensor, float]:
    """Return the innovation ``(rows, 1, p)``, Y, and 1 / sqrt(N - 1)."""
    mean, anomalies = centered(misfit.double())
    scale = 1 / math.sqrt(misfit.shape[1] - 1)
    return -mean, anomalies * scale, scale


def _squared_mean(vectors: Tensor) -> Tensor:
    """Return the squared norm of the mean of ``(rows, count, width)``."""
    mean = vectors if vectors.shape[1] == 1 else vectors.mean(1, keepdim=True)
    return (mean * mean).sum((1, 2))


def update(
    anomalies: Tensor, misfit: Tensor, noise: Tensor | None, lanes: bool
) -> tuple[Tensor, Innovation]:
    """Analyze ``(rows, N, columns)`` anomalies.

    Returns each member's new departure from the old mean, and the ``Innovation``.
    """
    innovation, y, scale = innovation_and_anomalies(misfit)
    targets = innovation if noise is None else (noise - misfit).double()
    dtype, p = anomalies.dtype, y.shape[2]
    if y.shape[1] <= p:  # no more members than observations
        root, factors = _root_and_factors(y.bmm(y.mT), lanes)
        projected = targets.bmm(y.mT).bmm(root)
        transformed = root.to(dtype).bmm(anomalies)
        chi2 = _squared_mean(innovation) - _squared_mean(projected)
        base = transformed if noise is None else anomalies
        moved = base.add(projected.to(dtype).bmm(transformed), alpha=scale)
        return moved, Innovation(chi2.to(dtype), factors)
    root, factors = _root_and_factors(y.mT @ y, lanes)
    projected = targets @ root
    weights = scale * projected
    if noise is None:
        # With Z the root, (I + Y Yᵀ)^(-1/2) = I - Y Z (I + Z)⁻¹ Z Yᵀ.
        identity = torch.eye(p, dtype=root.dtype, device=root.device)
        weights = weights - y @ torch.linalg.solve_ex(identity + root, root).result
    gains = (root @ y.mT).to(dtype) @ anomalies
    moved = torch.baddbmm(anomalies, weights.to(dtype), gains)
    return moved, Innovation(_squared_mean(projected).to(dtype), factors)


def local_update(
    anomalies: Tensor, misfit: Tensor, noise: Tensor | None, patches: Iterable[Patch], lanes: bool
) -> tuple[Tensor, Innovation]:
    """Analyze each variable of ``(rows, N, L, m)`` on its own, with R⁻¹ tapered (Hunt et al.).

    Returns what ``update`` does. Its χ² leaves out the correlations between observations, which a
    small ensemble cannot tell. A variable that is in no patch stays as it is.
    """
    innovation, y, scale = innovation_and_anomalies(misfit)
    variances = 1 + y.square().sum(1)
    chi2 = (innovation[:, 0].square() / variances).sum(1)
    targets = innovation if noise is None else -misfit.double()
    every = torch.arange(anomalies.shape[3], device=anomalies.device)
    columns, parts = [every[:0]], [anomalies[..., :0]]
    for variables, nearby, taper in patches:
        near = y.mT[:, nearby]
        root = inverse_root(_tapered(taper, near, near), lanes)
        projected = _tapered(taper, targets.mT[:, nearby], near)
        if noise is not None:
            # A taper divides an observation's variance, so its perturbation grows to match.
            projected = projected + _tapered(taper.sqrt(), noise.mT[:, nearby].double(), near)
        index = every[variables].view(len(taper), -1)
        old = anomalies[..., index].permute(0, 3, 4, 2, 1).flatten(2, 3).double()
        projected, transformed = _small_matmul(projected, root), _small_matmul(old, root)
        base = transformed if noise is None else old
        new = base + scale * _small_matmul(transformed, projected.mT)
        new = new.reshape(len(new), index.numel(), anomalies.shape[2], -1)
        columns.append(index.flatten())
        parts.append(new.permute(0, 3, 2, 1).to(anomalies.dtype))
    moved = anomalies.index_copy(3, torch.cat(columns), torch.cat(parts, 3))
    return moved, Innovation(chi2.to(anomalies.dtype), variances)


def _tapered(weights: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Return leftᵀ diag(w) right for each row w of ``weights``, from two ``(rows, q, ...)``."""
    length = max(1, MAX_PRODUCTS // (len(left) * left.shape[2] * right.shape[2]))
    pieces = zip(
        weights.split(length, 1), left.split(length, 1), right.split(length, 1), strict=True
    )
    products = (w @ (a[..., None] * b[:, :, None]).flatten(2) for w, a, b in pieces)
    return functools.reduce(torch.add, products).unflatten(2, (-1, right.shape[2]))


def _small_matmul(rows: Tensor, matrix: Tensor) -> Tensor:
    """Multiply many tiny matrices. For a single row, broadcasting beats ``bmm``."""
    if rows.shape[-2] > 1:
        return rows @ matrix
    return (rows * matrix.mT).sum(-1).unsqueeze(-2)


def zero_sum_basis(members: int, like: Tensor) -> Tensor:
    """Return orthonormal columns, ``(N, N - 1)``, that span the vectors whose sum is zero."""
    identity = torch.eye(members, dtype=like.dtype, device=like.device)
    normal = identity[-1] - members**-0.5  # this reflection takes the last axis to the mean's
    return torch.addr(identity, normal, normal, alpha=-1 / (1 - members**-0.5))[:, :-1]


def rotation(noise: Tensor, basis: Tensor, lanes: bool = False) -> Tensor:
    """Turn white ``(rows, N - 1, N - 1)`` into uniformly random rotations of N anomalies.

    They keep the covariance, and take any mean to zero. ``basis`` is ``zero_sum_basis`` per row.
    """
    q, triangle = qr(noise, lapack=lanes)
    q = q * triangle.diagonal(0, 1, 2).sign().unsqueeze(1)
    return basis.bmm(q).bmm(basis.mT)
