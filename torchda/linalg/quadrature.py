"""The log determinant of a large matrix A = diag(prior) + G, from products with a semidefinite G.

Nyström's approximation of G gives a preconditioner P whose determinant is known. The rest,
tr log(P^(-1/2) A P^(-1/2)), comes from the stochastic Lanczos quadrature of Ubaru, Chen and Saad.
Gauss's rule lies above each probe's value and Radau's below it, as Golub and Meurant show.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core.factorizations import eigh, eigvalsh, qr, svd
from torchda.core.tensors import fixed_noise

#: Multiplies rows ``(count, size)`` in float64 by a symmetric matrix.
Product = Callable[[Tensor], Tensor]

PROBES, MAX_ITERATIONS = 32, 400
#: The preconditioner's rank, and the most numbers that it may hold.
RANK, MAX_NUMBERS = 256, 2**24
#: Up to this size, forming the matrix takes no more products than an estimate may.
MAX_FORMED = 2048


class Estimate(NamedTuple):
    """A number and its standard error. Both are NaN for a matrix that is singular to rounding."""

    value: float
    error: float


FAILED = Estimate(math.nan, math.nan)


def log_determinant(gram: Product, prior: Tensor, eps: float) -> Estimate:
    """Return log det A, for a ``prior``, ``(size,)``, of 0 or 1 and products accurate to ``eps``.

    Where the prior is 0, G's diagonal should be near 1. The probes are the same on every call.
    """
    size, definite = len(prior), bool(prior.all())
    floor = 0.5 if definite else eps**0.6
    if size <= MAX_FORMED:
        matrix = gram(torch.ones_like(prior).diag()) + prior.diag()
        if not matrix.isfinite().all():
            return FAILED
        values = eigvalsh((matrix + matrix.mT) / 2)
        reliable = values[0] > max(floor, 10 * eps * float(values[-1]))
        return Estimate(float(values.log().sum()), 0.0) if reliable else FAILED
    basis, values = _nystrom(gram, prior, min(RANK, size // 4, max(1, MAX_NUMBERS // size)), eps)
    if not (values * eps < 0.1).all():  # rounding would hide the small eigenvalues
        return FAILED
    shrink = (1 + values).rsqrt() - 1

    def preconditioned(v: Tensor) -> Tensor:
        v = v + (v @ basis.mT * shrink) @ basis
        v = gram(v) + prior * v
        return v + (v @ basis.mT * shrink) @ basis

    probes = fixed_noise(prior.new_empty(PROBES, size), seed=1).sign()
    rest = _trace_of_log(preconditioned, probes, floor, definite)
    return Estimate(float(values.log1p().sum()) + rest.value, rest.error)


def _nystrom(gram: Product, like: Tensor, rank: int, eps: float) -> tuple[Tensor, Tensor]:
    """Return the eigenvectors, as rows, and the eigenvalues of an approximation of G from below."""
    basis = qr(gram(fixed_noise(like.new_empty(rank, len(like)))).mT)[0].mT
    image = gram(basis)
    if not image.isfinite().all():
        return basis, like.new_full((rank,), torch.nan)
    values, vectors = eigh(basis @ image.mT)
    weights = values.rsqrt().where(values > 100 * eps * values[-1].abs(), 0)
    columns, roots, _ = svd(image.mT @ (vectors * weights))
    return columns.mT, roots.square()


def _trace_of_log(product: Product, probes: Tensor, floor: float, definite: bool) -> Estimate:
    """Average zᵀ log(A) z over the probes, for eigenvalues above ``floor``.

    Unless A is known to be ``definite``, the two rules must meet, which a null vector prevents.
    """
    size = probes.shape[1]
    v, previous = probes / math.sqrt(size), torch.zeros_like(probes)
    beta = pivot = torch.ones_like(probes[:, 0])
    diagonal: list[Tensor] = []
    beside, check = [], 4
    for count in range(1, MAX_ITERATIONS + 1):
        w = product(v) - beta[:, None] * previous
        alpha = (w * v).sum(1).where(beta > 0, 1)  # after a breakdown the rest has no weight
        w -= alpha[:, None] * v
        pivot = alpha - floor - (beta.square() / pivot if diagonal else 0)
        beta = w.norm(dim=1)
        if not ((pivot > 0) & beta.isfinite()).all():
            return FAILED
        diagonal.append(alpha)
        beside.append(beta)
        if count == check:
            upper = size * _rule(diagonal, beside[:-1])
            lower = size * _rule([*diagonal, floor + beta.square() / pivot], beside)
            error, gap = float(upper.std()) / math.sqrt(len(v)), float((upper - lower).mean().abs())
            met = gap <= (max(0.1 * error, 1e-6) if definite else 0.1)
            if met:
                break
            check = min(MAX_ITERATIONS, check + max(2, check // 4))
        v, previous = w / beta.where(beta > 0, 1)[:, None], v
    if not (met or definite):
        return FAILED
    return Estimate(float((upper + lower).mean()) / 2, math.hypot(error, gap / 2))


def _rule(diagonal: list[Tensor], beside: list[Tensor]) -> Tensor:
    """Return the first entry of the logarithm of each probe's tridiagonal matrix."""
    matrix = torch.stack(diagonal, 1).diag_embed() + torch.stack(beside, 1).diag_embed(-1)
    values, vectors = eigh(matrix)
    total: Tensor = (vectors[:, 0].square() * values.clamp(min=1e-300).log()).sum(1)
    return total
