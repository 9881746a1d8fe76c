"""log det H of an objective, from its Jacobian if that is small, or else from products.

Both return the determinant's logarithm and its standard error, each ``(members,)`` in float64.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchda.core.activity import counted
from torchda.core.memory import CPU_PIECE, pieces
from torchda.core.tensors import fixed_noise, take, widen
from torchda.engine import Linear
from torchda.linalg import quadrature
from torchda.linalg.determinant import dense_log_determinant
from torchda.problems.linearized.dense import DenseObjective

#: The most entries of a wide Jacobian that is formed.
MAX_ENTRIES = 2**24


def is_small(objective: DenseObjective) -> bool:
    """Whether the Jacobian is worth forming. The size of the batch plays no part."""
    m, n = objective.outputs, len(objective.prior)
    wide = objective.definite and m <= quadrature.MAX_FORMED and m * n <= MAX_ENTRIES
    return wide or (n <= quadrature.MAX_FORMED and (n <= 64 or m * n <= 4 * MAX_ENTRIES))


def by_matrix(objective: DenseObjective, z: Tensor, fixed: Tensor) -> tuple[Tensor, Tensor]:
    """Factor the Jacobian, without the unknowns that are ``fixed``, ``(members or 1, n)``."""
    m, n = objective.outputs, z.shape[1]
    needed = 32.0 * (m + n) * (min(m, n) if objective.definite else n)
    parts = []
    for members in counted(pieces(len(z), needed, z.device)):
        jacobian = objective.jacobian(z[members], members)[1]
        parts.append(dense_log_determinant(jacobian, objective.prior, take(fixed, members)))
    total = torch.cat(parts)
    return total, torch.zeros_like(total)


def by_products(
    linearize: Callable[[Tensor], Linear], z: Tensor, prior: Tensor, row_bytes: float
) -> tuple[Tensor, Tensor]:
    """Take H = diag(prior) + JᵀJ of one member after another, with ``prior`` as flags like z's.

    ``linearize`` is given copies of a member's index, and takes ``row_bytes`` for each.
    """
    copies = max(1, min(quadrature.PROBES, int(CPU_PIECE / row_bytes)))
    found = [
        _of_member(linearize(member.repeat(copies)), flags.to(z.dtype))
        for member, flags in zip(
            torch.arange(len(z), device=z.device), widen(prior, len(z)), strict=True
        )
    ]
    value, error = torch.tensor(found, dtype=torch.float64, device=z.device).unbind(1)
    return value, error


def _of_member(linear: Linear, prior: Tensor) -> quadrature.Estimate:
    (copies, outputs), eps = linear.value.shape, torch.finfo(prior.dtype).eps

    def on_rows(product: Callable[[Tensor], Tensor]) -> quadrature.Product:
        def apply(rows: Tensor) -> Tensor:
            full = pad(rows.to(prior.dtype), (0, 0, 0, -len(rows) % copies))
            parts = [product(part.contiguous()).double().clone() for part in full.split(copies)]
            return torch.cat(parts)[: len(rows)]

        return apply

    if prior.all() and outputs < len(prior):  # det(I + JᵀJ) = det(I + J Jᵀ)
        gram = on_rows(lambda w: linear.push(linear.pull(w)))
        return quadrature.log_determinant(gram, prior.new_ones(outputs).double(), eps)
    scale = torch.ones_like(prior)
    if not prior.all():  # an unknown with no prior has no natural unit
        signs = fixed_noise(prior.new_empty(quadrature.PROBES, outputs), seed=2).sign()
        curvature = on_rows(linear.pull)(signs).square().mean(0)
        scale = scale.where(prior > 0, curvature.rsqrt().to(prior.dtype))
    gram = on_rows(lambda v: scale * linear.pull(linear.push(scale * v)))
    value, error = quadrature.log_determinant(gram, prior.double(), eps)
    return quadrature.Estimate(value - 2 * float(scale.double().log().sum()), error)
