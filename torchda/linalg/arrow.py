"""Least squares in which some unknowns are eliminated first, by QR.

Members that share parameters have a block-arrow Jacobian. ``eliminate`` takes out each member's own
unknowns, and then once more the shared ones from what all members leave.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchda.core.tensors import finite_rows
from torchda.linalg.rank import rank_tolerance


class Elimination(NamedTuple):
    """The best a for each b in |A a + B b + r|: a = ``step`` + b ``response``."""

    step: Tensor  #: ``(batch, a)``
    response: Tensor  #: ``(batch, b, a)``
    rest: Tensor  #: ``(batch, rows, b + 1)``: the [B r] that is left
    decrease: Tensor  #: of half the square, by ``step``
    singular: Tensor  #: where an entry of a that is not determined was left in place


def triangle(rows: Tensor) -> Tensor:
    """Return R of ``(batch, m, n)`` as ``(batch, n, n)``. NaN stays with its member."""
    finite = finite_rows(rows)[:, None, None]
    upper = torch.linalg.qr(rows.where(finite, 0), mode="r").R
    return pad(upper, (0, 0, 0, rows.shape[2] - upper.shape[1])).where(finite, torch.nan)


def eliminate(
    rows: Tensor, weight: Tensor, held: Tensor | None, rounding: torch.dtype
) -> Elimination:
    """Minimize |[A B r] (a, b, 1)|² + Σ weight a² over a, but for its entries that are ``held``.

    ``rows`` is [A B r], of numbers rounded to ``rounding``. ``weight`` is ``(batch, a)``.
    """
    count = weight.shape[1]
    norms = rows[..., :count].norm(dim=1)
    least = norms.where(norms > 0, 1) * rank_tolerance(rounding)
    # A weight far below the rank tolerance changes no determined unknown, and bounds the others.
    ridge = pad(weight.sqrt().maximum(least / 64).diag_embed(), (0, rows.shape[2] - count))

    def factored(dropped: Tensor | None) -> Tensor:
        if dropped is None:
            return triangle(torch.cat([rows, ridge], 1))
        columns = pad(dropped, (0, rows.shape[2] - count))[:, None]
        return triangle(torch.cat([rows.masked_fill(columns, 0), ridge], 1))

    upper = factored(held)
    dependent = (weight == 0) & (upper.diagonal(dim1=1, dim2=2)[:, :count].abs() <= least)
    if held is not None:
        dependent &= ~held
    if dependent.any():
        upper = factored(dependent if held is None else dependent | held)
    top = upper[:, :count]
    solved = torch.linalg.solve_triangular(top[..., :count], -top[..., count:], upper=True)
    return Elimination(
        step=solved[..., -1],
        response=solved[..., :-1].mT,
        rest=upper[:, count : rows.shape[1] + count, count:],
        decrease=top[..., -1].square().sum(1) / 2,
        singular=dependent.any(1),
    )
