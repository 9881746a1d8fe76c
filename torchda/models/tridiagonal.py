"""Tridiagonal systems with a unit diagonal, one per row of a batch, for ``Burgers``."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad


def solve_tridiagonal(lower: Tensor, upper: Tensor, rhs: Tensor) -> Tensor:
    """Solve lower_j y_{j-1} + y_j + upper_j y_{j+1} = rhs_j, with zero beyond both ends.

    All are ``(batch, n)``. A singular system gives a row that is not finite. There is no gradient.
    """
    if not rhs.is_cpu:
        return cyclic_reduction(lower, upper, rhs)
    from scipy.linalg import lapack

    solve = lapack.dgtsv if rhs.dtype == torch.float64 else lapack.sgtsv
    result, diagonal = torch.empty_like(rhs), rhs.new_ones(rhs.shape[1]).numpy()
    rows = zip(*(tensor.detach().numpy() for tensor in (lower, upper, rhs, result)), strict=True)
    # Row by row, since in one long system a NaN would spread to the other members.
    for below, above, given, target in rows:
        *_, solution, failed = solve(below[1:], diagonal, above[:-1], given)
        target[:] = torch.nan if failed else solution
    return result


def cyclic_reduction(lower: Tensor, upper: Tensor, rhs: Tensor) -> Tensor:
    """Solve the same in log₂ n rounds of whole-tensor operations, without pivoting."""
    n, reach = rhs.shape[1], 1
    while reach < n:
        terms = torch.stack([lower, upper, rhs])
        before = pad(terms[..., :-reach], (reach, 0)) * lower
        after = pad(terms[..., reach:], (0, reach)) * upper
        pivot = 1 - before[1] - after[0]
        lower, upper = -before[0] / pivot, -after[1] / pivot
        rhs = (rhs - before[2] - after[2]) / pivot
        reach *= 2
    return rhs
