"""Restarted GMRES, for a batch of systems known by their products.

Shooting uses it for its Newton steps, and to invert a large model's Jacobian.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Solved(NamedTuple):
    """The result of ``gmres``."""

    x: Tensor  #: ``(batch, n)``
    residual: Tensor  #: |rhs - A x| / |rhs| as the recurrence has it, ``(batch,)``
    products: Tensor  #: how many products each system used


def gmres(
    product: Callable[[Tensor], Tensor],
    rhs: Tensor,
    tolerance: Tensor | float,
    memory: int,
    cycles: int,
) -> Solved:
    """Solve A x = ``rhs``, ``(batch, n)``, to a relative residual of ``tolerance``.

    Each system stops by itself: at its tolerance, when it stops being finite, when a whole cycle
    gains under 1%, or after ``cycles`` cycles of ``memory`` products. From then on ``product`` gets
    zeros in its row. It holds ``memory + 2`` vectors. The method is Saad and Schultz's.

    Example:
        >>> matrix, rhs = torch.tensor([[2.0, 1.0], [0.0, 1.0]]), torch.tensor([[4.0, 2.0]])
        >>> gmres(lambda v: v @ matrix.T, rhs, 1e-6, memory=2, cycles=1).x.round().tolist()
        [[1.0, 2.0]]
    """
    rows, n = rhs.shape
    memory = min(memory, n)
    scale = rhs.norm(dim=1)
    target, residual = tolerance * scale, scale
    x, products = torch.zeros_like(rhs), torch.zeros_like(scale, dtype=torch.int64)
    basis = rhs.new_empty(rows, memory + 1, n)
    basis[:, 0] = rhs
    active = residual > target
    for _ in range(cycles):
        if not active.any():
            break
        before = residual
        basis[:, 0] = _unit(basis[:, 0], before, active)
        # The Hessenberg matrix is kept as rotationᵀ triangle.
        rotation = torch.diag_embed(rhs.new_ones(rows, memory + 1))
        triangle = torch.diag_embed(rhs.new_ones(rows, memory))
        used = torch.zeros_like(products)
        for j in range(memory):
            column, height = _extend(basis[:, : j + 2], product(basis[:, j]))
            column = (rotation[:, : j + 1, : j + 1] @ column)[..., 0]
            pivot = column[:, j].hypot(height)
            active = active & (pivot > 0) & pivot.isfinite()
            cos, sin = (column[:, j] / pivot).where(active, 1), (height / pivot).where(active, 0)
            column[:, j] = pivot
            triangle[:, : j + 1, j] = column.where(active[:, None], triangle[:, : j + 1, j])
            givens = torch.stack([cos, sin, -sin, cos], 1).view(rows, 2, 2)
            rotation[:, j : j + 2] = givens @ rotation[:, j : j + 2]
            used, residual = used + active, (residual * sin).where(active, residual)
            active = active & (residual > target)
            basis[:, j + 1] = _unit(basis[:, j + 1], height, active)
            if not active.any():
                break
        j += 1
        taken = torch.arange(j, device=rhs.device) < used[:, None]
        rotated = rotation[:, :, :1] * before[:, None, None]
        given = rotated[:, :j].where(taken[..., None], 0)
        weights = torch.linalg.solve_triangular(triangle[:, :j, :j], given, upper=True)
        x += (weights.mT @ basis[:, :j])[:, 0]
        # The residual lies in the basis, so that a restart costs no product.
        basis[:, :1] = (rotated[:, j : j + 1] * rotation[:, j : j + 1, : j + 1]) @ basis[:, : j + 1]
        products, active = products + used, active & (residual < 0.99 * before)
    return Solved(x, (residual / scale).where(scale != 0, 0), products)


def _unit(vector: Tensor, norm: Tensor, active: Tensor) -> Tensor:
    return (vector / norm[:, None]).where(active[:, None], 0)


def _extend(basis: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    """Put last in ``basis`` what is new in ``vector``. Return its old part, and the rest's norm."""
    known, rest = basis[:, :-1], vector[:, None]
    # Classical Gram-Schmidt is as exact as the modified one if it is done twice.
    first = rest @ known.mT
    rest = torch.baddbmm(rest, first, known, alpha=-1)
    second = rest @ known.mT
    basis[:, -1:] = torch.baddbmm(rest, second, known, alpha=-1)
    return (first + second).mT, basis[:, -1].norm(dim=1)
