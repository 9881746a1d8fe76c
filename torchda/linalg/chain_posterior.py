"""The Gaussian over a chain's states that ``ChainSolver.posterior`` finds, and its moments.

The symbols are those of ``chain``.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchda.core.factorizations import eigh
from torchda.core.tensors import finite_rows
from torchda.linalg.rank import Spread


class Posterior(NamedTuple):
    """The Gaussian whose precision is the Hessian: v_{t+1} = F_t v_t + noise."""

    first: Spread  #: of v_0
    transitions: list[Tensor]  #: the states' rows of F, ``(rows, n, m)``
    noises: list[Tensor]  #: the covariances of the noise, ``(rows, n, n)``

    def moments(self, step: int) -> tuple[Tensor, Tensor]:
        """Return the variances of every v_t, ``(rows, T + 1, m)``, and the covariance at ``step``.

        An undetermined entry has inf on the diagonal, and NaN in the rest of its row and column.
        """
        variances = []
        for t, (matrix, undetermined) in enumerate(self._covariances()):
            variances.append(matrix.diagonal(dim1=1, dim2=2).masked_fill(undetermined, torch.inf))
            if t == step:
                chosen = ((matrix + matrix.mT) / 2).masked_fill(
                    undetermined[:, None] | undetermined[..., None], torch.nan
                )
                chosen.diagonal(dim1=1, dim2=2).copy_(variances[-1])
        return torch.stack(variances, 1), chosen

    def _covariances(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the covariance of each v_t, and which of its entries are undetermined."""
        root, null, scale = self.first
        covariance, n = root.mT @ root, self.noises[0].shape[-1]
        rank_deficient, eps = bool(null.any()), torch.finfo(root.dtype).eps
        unseen = self.first.std().isinf()
        yield covariance, unseen
        basis = scale[:, 0].diag_embed()
        for transition, noise in zip(self.transitions, self.noises, strict=True):
            mixed = transition @ covariance
            covariance = covariance.clone()
            covariance[:, :n], covariance[:, n:, :n] = mixed, mixed[..., n:].mT
            covariance[:, :n, :n] = torch.baddbmm(noise, mixed, transition.mT)
            if rank_deficient:
                null, basis = (torch.cat([v @ transition.mT, v[..., n:]], 2) for v in (null, basis))
                unseen = null.norm(dim=1) > eps**0.5 * basis.norm(dim=1)
            yield covariance, unseen


def first_spread(information: Tensor, tolerance: float, known: Tensor | None = None) -> Spread:
    """Decompose the precision of v_0, ``(rows, m, m)``. NaN stays with its member.

    The entries that ``known`` marks, ``(rows or 1, n or m)``, get no spread.
    """
    if known is not None:
        known = pad(known, (0, information.shape[1] - known.shape[1]))[:, None]
        spread = first_spread(decoupled(information, known), tolerance)
        return Spread._make(part.masked_fill(known, 0) for part in spread)
    diagonal = information.diagonal(dim1=1, dim2=2)[:, None]
    scale = diagonal.where(diagonal > 0, 1).rsqrt()
    finite = finite_rows(information)[:, None, None]
    values, vectors = eigh((information * scale * scale.mT).where(finite, 0))
    seen, directions = (values > tolerance)[..., None], vectors.mT * scale
    root = (directions * values[..., None].rsqrt()).where(seen, 0).where(finite, torch.nan)
    return Spread(root, directions.where(~seen & finite, 0), scale)


def decoupled(matrix: Tensor, marked: Tensor) -> Tensor:
    """Give the variables that are ``marked``, ``(rows, 1, n)``, the identity's rows and columns."""
    return matrix.masked_fill(marked | marked.mT, 0) + marked[:, 0].diag_embed()
