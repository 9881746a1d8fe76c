"""Covariances given by their entries. ``as_covariance`` makes one of these from a user's array."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchda.core.tensors import as_real
from torchda.covariance.base import Covariance, log_product

#: The arguments in which a variance may be 0.
SEMIDEFINITE = ("background_cov", "model_error_cov")


class DiagonalCovariance(Covariance):
    """Independent errors. ``variance`` is a number or ``(..., n)``; leading axes are batch axes.

    A last axis of size 1 gives each member one variance for all its variables. A variance of 0
    is allowed in ``background_cov`` and ``model_error_cov``.

    Example:
        >>> da.DiagonalCovariance([4.0, 16.0]).whiten(torch.tensor([[2.0, 2.0]])).tolist()
        [[1.0, 0.5]]
    """

    per_member: ClassVar[dict[str, int]] = {"variance": 1}
    _has_zeros = False

    def __init__(self, variance: Any, *, name: str = "variance") -> None:
        self.variance = torch.atleast_1d(as_real(variance, name))
        valid = self.variance.isfinite() & (self.variance >= 0)
        if not valid.all():
            raise ValueError(
                f"{name} is not positive definite: variances must be finite and not negative, but "
                f"one is {self.variance[~valid][0].item():g}"
            )
        self.size = self.variance.shape[-1] if self.variance.shape[-1] != 1 else None
        self.batch_shape = tuple(self.variance.shape[:-1])
        self._has_zeros = not self.variance.all()

    @property
    def exact(self) -> Tensor | None:
        return _marked(self.variance == 0) if self._has_zeros else None

    def _scaled(self, x: Tensor, root: Callable[[Tensor], Tensor]) -> Tensor:
        variance = self.aligned(self.variance, x.ndim)
        if not self._has_zeros:
            return x * root(variance)
        positive = variance > 0  # the root's derivative is infinite at 0
        return x * (root(variance.where(positive, 1)) * positive)

    def color(self, v: Tensor) -> Tensor:
        return self._scaled(v, torch.sqrt)

    def whiten(self, x: Tensor) -> Tensor:
        return self._scaled(x, torch.rsqrt)

    def color_transposed(self, x: Tensor) -> Tensor:
        return self.color(x)

    def whiten_transposed(self, v: Tensor) -> Tensor:
        return self.whiten(v)

    def log_determinant(self, like: Tensor) -> Tensor:
        return log_product(self.variance, like.shape[-1])


class DenseCovariance(Covariance):
    """A symmetric positive definite ``matrix``, ``(..., n, n)``; leading axes are batch axes.

    Its root L is the lower Cholesky factor. In ``background_cov`` and ``model_error_cov``, a
    variable's whole row and column may be 0.
    """

    per_member: ClassVar[dict[str, int]] = {"root": 2}
    _has_zeros = False

    def __init__(self, matrix: Any, *, name: str = "matrix") -> None:
        given = as_real(matrix, name)
        if given.ndim < 2 or given.shape[-1] != given.shape[-2]:
            raise ValueError(
                f"{name} has shape {tuple(given.shape)}, but a covariance matrix is square. For "
                "variances that differ by member, use DiagonalCovariance"
            )
        if not given.isfinite().all():
            raise ValueError(f"{name} is not positive definite: it holds NaN or infinity")
        std = given.diagonal(dim1=-2, dim2=-1).abs().sqrt()
        slack = torch.finfo(given.dtype).eps ** (1 / 3) * std[..., None] * std[..., None, :]
        if ((given - given.mT).abs() > slack).any():
            raise ValueError(f"{name} is not symmetric, so it is not positive definite")
        # Factored in float64, so that a problem promoted to it loses nothing.
        exact = ((given == 0) & (given.mT == 0)).all(-1)
        symmetric = (given + given.mT).double() / 2
        self.root, failed = torch.linalg.cholesky_ex(symmetric + exact.diag_embed())
        pivots = self.root.diagonal(dim1=-2, dim2=-1)
        failed = (failed != 0) | (pivots <= 2 * torch.finfo(torch.float64).eps ** 0.5 * std).any(-1)
        if failed.any():
            member = f" for member {tuple(failed.nonzero()[0].tolist())}" if failed.ndim else ""
            raise ValueError(f"{name} is not positive definite{member}")
        self.size, self.batch_shape = given.shape[-1], tuple(given.shape[:-2])
        self._has_zeros = bool(exact.any())
        if self._has_zeros:
            self.root = self.root * ~(exact[..., None] | exact[..., None, :])

    @property
    def exact(self) -> Tensor | None:
        return _marked(self.root.diagonal(dim1=-2, dim2=-1) == 0) if self._has_zeros else None

    def _solved(self, x: Tensor, transposed: bool) -> Tensor:
        root, rows = self.root, self.as_rows(x)
        if (exact := self.exact) is not None:
            root, rows = root + exact.diag_embed(), rows * ~exact[..., None, :]
        root = root if transposed else root.mT
        rows = torch.linalg.solve_triangular(root, rows, upper=not transposed, left=False)
        return rows.reshape(x.shape)

    def color(self, v: Tensor) -> Tensor:
        return (self.as_rows(v) @ self.root.mT).reshape(v.shape)

    def color_transposed(self, x: Tensor) -> Tensor:
        return (self.as_rows(x) @ self.root).reshape(x.shape)

    def whiten(self, x: Tensor) -> Tensor:
        return self._solved(x, transposed=False)

    def whiten_transposed(self, v: Tensor) -> Tensor:
        return self._solved(v, transposed=True)

    def log_determinant(self, like: Tensor) -> Tensor:
        return 2 * log_product(self.root.diagonal(dim1=-2, dim2=-1), like.shape[-1])


def _marked(mask: Tensor) -> Tensor | None:
    return mask if mask.any() else None


def require_definite(cov: Covariance, name: str) -> Covariance:
    """Return ``cov``, unless one of its variances is 0."""
    if cov.exact is not None:
        raise ValueError(
            f"{name} is not positive definite: variances must be positive, but one is 0. Only "
            "background_cov and model_error_cov may have a variance of 0"
        )
    return cov


def as_covariance(value: Any, size: int, name: str, holder: str = "the state") -> Covariance:
    """Return a variance, variances, a matrix or a ``Covariance`` as one for ``size`` variables.

    A variance of 0 is refused, unless ``name`` is one of ``SEMIDEFINITE`` or an entry of one.
    """
    cov = _as_semidefinite(value, size, name, holder)
    return cov if name.startswith(SEMIDEFINITE) else require_definite(cov, name)


def _as_semidefinite(value: Any, size: int, name: str, holder: str) -> Covariance:
    if isinstance(value, Covariance):
        if value.size not in (None, size):
            raise ValueError(f"{name} has size {value.size}, but {holder} has {size} variables")
        return value
    if value is None:
        raise TypeError(f"{name} must be a variance, variances, a matrix or a Covariance, not None")
    tensor = as_real(value, name)
    if tensor.ndim and tensor.shape[-1] != size:
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, but {holder} has {size} variables"
        )
    return (DiagonalCovariance if tensor.ndim < 2 else DenseCovariance)(tensor, name=name)
