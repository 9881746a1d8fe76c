"""The covariance of independent fields, each with a variance per cell and a correlation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar, Protocol

import torch
from torch import Tensor

from torchda.covariance.base import Covariance, log_product
from torchda.covariance.explicit import DiagonalCovariance


class Root(Protocol):
    """A square root F of one field's correlation, which does not mix in cells of variance 0."""

    def apply(self, x: Tensor, inverse: bool, transposed: bool) -> Tensor:
        """Multiply ``(rows, cells)`` by F, F⁻¹ or the transpose of either."""

    def to(self, device: torch.device | str, dtype: torch.dtype) -> Root:
        """Return it on this device and in this precision."""

    def log_determinant(self) -> Tensor:
        """Return log det(F Fᵀ), in float64."""


class FieldCovariance(Covariance):
    """C = S F Fᵀ S, with standard deviations S, and a block of F for each field.

    Args:
        variance: ``(*batch_shape, n)``.
        roots: The distinct blocks.
        choice: The index in ``roots`` for each field, ``(*batch_shape, fields)``; -1 for the
            identity.
    """

    per_member: ClassVar[dict[str, int]] = {"variance": 1, "choice": 1}

    def __init__(self, variance: Tensor, roots: Sequence[Root], choice: Tensor) -> None:
        self.variance, self.roots, self.choice = variance, tuple(roots), choice
        self.size, self.batch_shape = variance.shape[-1], tuple(variance.shape[:-1])
        self._has_zeros = not variance.all()
        self._one_root = not choice.any()

    @property
    def exact(self) -> Tensor | None:
        return zero if self._has_zeros and (zero := self.variance == 0).any() else None

    @property
    def std(self) -> Tensor:
        """The standard deviations, ``(*batch_shape, n)``."""
        return self._scaled(torch.ones_like(self.variance), 0.5)

    def to(self, device: torch.device | str, dtype: torch.dtype) -> Covariance:
        moved = super().to(device, dtype)
        vars(moved)["roots"] = tuple(root.to(device, dtype) for root in self.roots)
        return moved

    def color(self, v: Tensor) -> Tensor:
        return self._scaled(self._mixed(v, inverse=False, transposed=False), 0.5)

    def color_transposed(self, x: Tensor) -> Tensor:
        return self._mixed(self._scaled(x, 0.5), inverse=False, transposed=True)

    def whiten(self, x: Tensor) -> Tensor:
        return self._mixed(self._scaled(x, -0.5), inverse=True, transposed=False)

    def whiten_transposed(self, v: Tensor) -> Tensor:
        return self._scaled(self._mixed(v, inverse=True, transposed=True), -0.5)

    def log_determinant(self, like: Tensor) -> Tensor:
        total = log_product(self.variance, like.shape[-1])
        blocks = [root.log_determinant().to(total.device) for root in self.roots]
        return total + torch.stack([*blocks, total.new_zeros(())])[self.choice].sum(-1)

    def _scaled(self, x: Tensor, power: float) -> Tensor:
        variance = self.aligned(self.variance, x.ndim).to(x.dtype)
        if not self._has_zeros:
            return x * variance**power
        positive = variance > 0  # the root's derivative is infinite at 0
        return x.where(positive, 0) * variance.where(positive, 1) ** power

    def _mixed(self, x: Tensor, inverse: bool, transposed: bool) -> Tensor:
        if x.shape[-1] != self.size:
            raise ValueError(
                f"the last axis of {tuple(x.shape)} must hold the covariance's {self.size} "
                "variables. Use grid.flatten for a field"
            )
        x = x if x.is_floating_point() else x.to(self.variance.dtype)
        fields = x.unflatten(-1, (self.choice.shape[-1], self.size // self.choice.shape[-1]))
        if self._one_root:
            return self.roots[0].apply(fields.flatten(0, -2), inverse, transposed).reshape(x.shape)
        fields, choice = torch.broadcast_tensors(
            fields, self.aligned(self.choice, x.ndim)[..., None]
        )
        mixed = fields.clone()
        for index in self.choice[self.choice >= 0].unique().tolist():
            chosen = choice[..., 0] == index
            mixed[chosen] = self.roots[index].apply(fields[chosen], inverse, transposed)
        return mixed.flatten(-2)


def stacked_fields(covs: Sequence[Covariance]) -> FieldCovariance | None:
    """Join covariances along a new last batch axis, if all are of the same fields or diagonal."""
    fields = [cov for cov in covs if isinstance(cov, FieldCovariance)]
    if len({cov.choice.shape[-1] for cov in fields}) != 1:
        return None
    roots = {id(root): root for cov in fields for root in cov.roots}
    place = {key: index for index, key in enumerate(roots)}
    first, variances, choices = fields[0], [], []
    for cov in covs:
        if isinstance(cov, FieldCovariance):
            renumbered = cov.choice.new_tensor([*(place[id(root)] for root in cov.roots), -1])
            choices.append(renumbered[cov.choice])
        elif isinstance(cov, DiagonalCovariance):
            choices.append(first.choice.new_full((*cov.batch_shape, 1), -1))
        else:
            return None
        variances.append(cov.variance.to(first.variance.device))
    variance, choice = (torch.stack(torch.broadcast_tensors(*t), -2) for t in (variances, choices))
    return FieldCovariance(variance, list(roots.values()), choice)
