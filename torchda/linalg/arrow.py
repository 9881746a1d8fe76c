"""Least squares in which some unknowns are eliminated first, by QR.

Members that share parameters have a block-arrow Jacobian. ``eliminate`` takes out each member's own
unknowns, and then once more the shared ones from what all members leave.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchda.core.factorizations import qr_triangle
from torchda.core.tensors import finite_rows
from torchda.linalg.rank import rank_tolerance
from torchda.linalg.ridge import cached_triangle_kernel

#: A kernel is built for up to this many columns, and from this many members on.
KERNEL_COLUMNS, KERNEL_MEMBERS = 16, 256


class Elimination(NamedTuple):
    """The best a for each b in |A a + B b + r|: a = ``step`` + b ``response``."""

    step: Tensor  #: ``(batch, a)``
    response: Tensor  #: ``(batch, b, a)``
    rest: Tensor  #: ``(batch, rows, b + 1)``: the [B r] that is left
    decrease: Tensor  #: of half the square, by ``step``
    singular: Tensor  #: where an entry of a that is not determined was left in place


def triangle(left: Tensor, right: Tensor, lanes: bool = False) -> Tensor:
    """Return R of [``left`` ``right``], ``(batch, n + 1, n + 1)``. NaN stays with its member.

    ``left`` is ``(batch, m, n)``, and ``right`` one more column. With ``lanes`` a kernel may serve.
    """
    batch, m, n = left.shape
    if lanes and 0 < n <= KERNEL_COLUMNS and batch >= KERNEL_MEMBERS and m:
        kernel = cached_triangle_kernel(left.dtype, n)
        found = {"left": left.new_empty(batch, n + 1, n), "right": left.new_empty(batch, n + 1)}
        kernel(batch, m * n * n, m=m, jacobian=left, residual=right, **found)
        return torch.cat([found["left"], found["right"][..., None]], 2)
    rows = torch.cat([left, right[..., None]], 2)
    finite = finite_rows(rows)[:, None, None]
    upper = qr_triangle(rows.where(finite, 0))
    return pad(upper, (0, 0, 0, n + 1 - upper.shape[1])).where(finite, torch.nan)


def stacked(*blocks: Tensor) -> Tensor:
    """Return the one triangle, ``(1, n, n)``, of all rows of ``(batch, m, n)`` blocks."""
    rows = torch.cat([block.flatten(0, 1) for block in blocks])[None]
    return triangle(rows[..., :-1], rows[..., -1])


def eliminate(
    rows: Tensor, weight: Tensor, held: Tensor | None, rounding: torch.dtype, lanes: bool = False
) -> Elimination:
    """Minimize |[A B r] (a, b, 1)|² + Σ weight a² over a, but for its entries that are ``held``.

    ``rows`` is [A B r], of numbers rounded to ``rounding``. ``weight`` is ``(batch, a)``.
    """
    count = weight.shape[1]
    norms = rows[..., :count].square().sum(1).sqrt()
    least = norms.where(norms > 0, 1) * rank_tolerance(rounding)
    # A weight far below the rank tolerance changes no determined unknown, and bounds the others.
    ridge = pad(weight.sqrt().maximum(least / 64).diag_embed(), (0, rows.shape[2] - count))

    def factored(dropped: Tensor | None) -> Tensor:
        kept = rows
        if dropped is not None:
            kept = rows.masked_fill(pad(dropped, (0, rows.shape[2] - count))[:, None], 0)
        whole = torch.cat([kept, ridge], 1)
        return triangle(whole[..., :-1], whole[..., -1], lanes)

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
