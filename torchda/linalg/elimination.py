"""Gauss-Jordan elimination for a batch of symmetric systems too small for LAPACK to be quick on.

Implicit differentiation uses it for problems with few unknowns.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchda.linalg.krylov import Operator


def eliminate(product: Operator, rhs: Tensor) -> tuple[Tensor, Tensor]:
    """Form A by n products, and solve A x = ``rhs``, ``(batch, n)``, without pivoting.

    Returns:
        x, and each member's least pivot as a share of its diagonal entry. That is positive if A is
        positive definite, and near zero if x is not to be trusted.
    """
    units = torch.ones_like(rhs[0]).diag()
    # Members lie along the last axis, so that each operation is one long loop.
    rows = [
        torch.cat([product(unit.expand_as(rhs)).T, rhs.T[i, None]]) for i, unit in enumerate(units)
    ]
    diagonal, least = [row[i].abs() for i, row in enumerate(rows)], torch.ones_like(rhs[:, 0])
    for i, entry in enumerate(diagonal):
        least, lead = least.minimum(rows[i][i] / entry), rows[i] / rows[i][i]
        rows = [lead if j == i else row - row[i] * lead for j, row in enumerate(rows)]
    return torch.stack([row[-1] for row in rows], 1), least
