"""The largest eigenvalue of symmetric matrices that are known only through products.

``api/alpha.py`` estimates the norms of operators with it.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchda.core.factorizations import eigh

MAX_PRODUCTS, TOLERANCE = 200, 1e-3


def largest_eigenvalue(product: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    """Run Lanczos from ``start``, ``(rows, n)``, and return ``(rows,)``; inf if a product fails.

    It ends once every residual is within ``TOLERANCE`` of its eigenvalue, whose own error is about
    the square of that. Lost orthogonality only repeats eigenvalues, so no basis is kept.
    """
    v, previous = start / start.norm(dim=1, keepdim=True), torch.zeros_like(start)
    tridiagonal = start.new_zeros(len(start), MAX_PRODUCTS + 1, MAX_PRODUCTS + 1)
    beta, failed = torch.zeros_like(start[:, :1]), torch.zeros_like(start[:, 0], dtype=torch.bool)
    for j in range(MAX_PRODUCTS):
        w = product(v) - beta * previous
        failed = failed | ~w.norm(dim=1).isfinite()
        w = w.masked_fill(failed[:, None], 0)
        tridiagonal[:, j, j] = alpha = (w * v).sum(1)
        w = w - alpha[:, None] * v
        beta = w.norm(dim=1, keepdim=True)
        tridiagonal[:, j + 1, j] = beta[:, 0]
        values, vectors = eigh(tridiagonal[:, : j + 1, : j + 1])
        if (beta[:, 0] * vectors[:, -1, -1].abs() <= TOLERANCE * values[:, -1]).all():
            break
        v, previous = w / beta.where(beta > 0, 1), v
    largest: Tensor = values[:, -1].masked_fill(failed, torch.inf)
    return largest
