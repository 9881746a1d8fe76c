"""Numerical rank, and the covariance of a least-squares fit that may lack it.

The problems' posterior covariances and the rank tests of ``ridge`` and ``chain`` rest on it.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core.factorizations import qr_triangle, svd, svdvals
from torchda.core.tensors import finite_rows


def rank_tolerance(dtype: torch.dtype) -> float:
    """Columns of unit length count as dependent within this: above what rounding leaves in J."""
    return float(torch.finfo(dtype).eps ** 0.8)


class Spread(NamedTuple):
    """The Gaussian with precision JᵀJ, as ``(batch, directions, n)`` rows of unknowns."""

    root: Tensor  #: rootᵀ root is the covariance of what J determines
    null: Tensor  #: the directions that J does not see, and zero rows
    scale: Tensor  #: ``(batch, 1, n)``, the natural size of each unknown, or 0 if it is fixed

    def _by_free(self, through: Tensor) -> Tensor:
        # The derivative by a fixed unknown may be infinite, as a square root's is at 0.
        return through.where(self.scale != 0, 0)

    def std(self, through: Tensor | None = None) -> Tensor:
        """Return the standard deviations, of ``through @ unknowns`` if given; inf if unknown."""
        root, null, scale = self
        if through is not None:
            through = self._by_free(through)
            root, null = root @ through.mT, null @ through.mT
            scale = (scale.square() @ through.mT.square()).sqrt()
        unseen = null.norm(dim=1) > torch.finfo(root.dtype).eps ** 0.5 * scale[:, 0]
        return root.norm(dim=1).masked_fill(unseen, torch.inf)

    def covariance(self, through: Tensor | None = None) -> Tensor:
        """Return the matrix. An undetermined unknown has inf on the diagonal and NaN beside it."""
        root = self.root if through is None else self.root @ self._by_free(through).mT
        std = self.std(through)
        unseen = std.isinf()
        matrix = (root.mT @ root).masked_fill(unseen[:, None] | unseen[..., None], torch.nan)
        matrix.diagonal(dim1=1, dim2=2).copy_(std.square())
        return matrix


def spread(jacobian: Tensor, prior: Tensor, fixed: Tensor | None = None) -> Spread:
    """Decompose ``(batch, m, n)`` stacked on the diagonal ``prior``. NaN stays with its member.

    The result is conditional on the unknowns that ``fixed`` marks, ``(batch or 1, n)``.
    """
    if fixed is not None:
        columns = fixed[:, None]
        decoupled = spread(jacobian.masked_fill(columns, 0), prior.where(~fixed, 1))
        return Spread._make(part.masked_fill(columns, 0) for part in decoupled)
    stacked = torch.cat([jacobian, prior.diag_embed().expand(len(jacobian), -1, -1)], 1)
    norms = stacked.norm(dim=1, keepdim=True)
    finite = finite_rows(norms)[:, None, None]
    scale = 1 / norms.where(norms > 0, 1)
    triangle = qr_triangle((stacked * scale).where(finite, 0))
    root = _inverse(triangle).mT
    null, tolerance = torch.zeros_like(root), rank_tolerance(root.dtype)
    regular = _surely_regular(root, tolerance) | prior.all(-1) | ~finite[:, 0, 0]
    if len(rows := (~regular).nonzero()[:, 0]):
        _, values, directions = svd(triangle[rows])
        seen = (values > tolerance)[..., None]
        root[rows] = (directions / values[..., None]).where(seen, 0)
        null[rows] = directions.where(~seen, 0)
    return Spread((root * scale).where(finite, torch.nan), null * scale, scale)


def has_full_rank(triangle: Tensor, tolerance: float) -> Tensor:
    """Tell which upper triangles, ``(batch, n, n)``, have no singular value up to ``tolerance``."""
    regular = _surely_regular(_inverse(triangle), tolerance)
    if len(rows := (~regular).nonzero()[:, 0]):
        regular[rows] = svdvals(triangle[rows])[:, -1] > tolerance
    return regular


def _inverse(triangle: Tensor) -> Tensor:
    identity = torch.eye(triangle.shape[1], dtype=triangle.dtype, device=triangle.device)
    inverse: Tensor = torch.linalg.solve_triangular(triangle, identity, upper=True)
    return inverse


def _surely_regular(inverse: Tensor, tolerance: float) -> Tensor:
    """The inverse's Frobenius norm bounds 1 / the least singular value, which spares an SVD."""
    return inverse.square().sum((1, 2)) < tolerance**-2
