"""A covariance times factors that differ by member, which calibration poses problems with."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchda.core.tensors import flatten_batch, take, widen
from torchda.covariance.base import Covariance
from torchda.covariance.explicit import DenseCovariance, DiagonalCovariance
from torchda.covariance.fields import FieldCovariance
from torchda.covariance.per_step import StepCovariance
from torchda.covariance.structured import FFTCovariance, LowRankCovariance

#: For each class, the attribute that sets its scale, and the power of a factor that it takes.
_SCALES: dict[type, tuple[str, float]] = {
    DiagonalCovariance: ("variance", 1.0),
    FieldCovariance: ("variance", 1.0),
    DenseCovariance: ("root", 0.5),
    FFTCovariance: ("std", 0.5),
    LowRankCovariance: ("std", 0.5),
}


def rescaled(cov: Covariance, factor: Tensor) -> Covariance:
    """Return a flat batch's ``cov`` times ``factor``, ``(members, n or 1)``.

    Only variables that are independent of each other may have different factors.
    """
    # A user's subclass may have a scale of its own. That of a grid only builds its fields.
    kind = FieldCovariance if isinstance(cov, FieldCovariance) else type(cov)
    if kind not in _SCALES:
        return Multiple(cov, factor)
    changed, (scale, power) = copy.copy(cov), _SCALES[kind]
    changed.batch_shape = (len(factor),)
    for name, axes in cov.per_member.items():
        tensor = getattr(cov, name)
        tensor = widen(tensor if tensor.ndim > axes else tensor[None], len(factor))
        if name == scale:
            tensor = tensor * (factor.to(tensor) ** power).view(len(factor), *[1] * (axes - 1), -1)
        setattr(changed, name, tensor)
    if factor.shape[1] > 1:
        changed.size = factor.shape[1]
    return changed


def rescaled_steps(cov: StepCovariance, factor: Tensor) -> StepCovariance:
    """As ``rescaled``, with the same factors at every step."""
    inner, rows = cov.cov, len(factor)
    if cov.varies:
        if cov.shared:
            inner = inner.select(torch.arange(cov.steps, device=factor.device).repeat(rows))
        factor = factor.repeat_interleave(cov.steps, 0)
    return replace(cov, cov=rescaled(inner, factor), batch_shape=(rows,))


class Multiple(Covariance):
    """A user's own covariance times ``factor``, ``(members, 1)``."""

    def __init__(self, cov: Covariance, factor: Tensor) -> None:
        self.cov, self.factor = cov, factor
        self.size, self.batch_shape = cov.size, tuple(factor.shape[:-1])

    @property
    def exact(self) -> Tensor | None:
        exact = self.cov.exact
        return None if exact is None else exact.expand(*self.batch_shape, -1)

    def _root(self, like: Tensor) -> Tensor:
        return self.aligned(self.factor.sqrt().to(like), like.ndim)

    def color(self, v: Tensor) -> Tensor:
        return self.cov.color(v) * self._root(v)

    def color_transposed(self, x: Tensor) -> Tensor:
        return self.cov.color_transposed(x) * self._root(x)

    def whiten(self, x: Tensor) -> Tensor:
        return self.cov.whiten(x) / self._root(x)

    def whiten_transposed(self, v: Tensor) -> Tensor:
        return self.cov.whiten_transposed(v) / self._root(v)

    def log_determinant(self, like: Tensor) -> Tensor:
        n, exact = like.shape[-1], self.exact
        count = n if exact is None else (~exact).expand(-1, n).sum(1)
        return self.cov.log_determinant(like) + count * self.factor[:, 0].double().log()

    def to(self, device: torch.device | str, dtype: torch.dtype) -> Covariance:
        return Multiple(self.cov.to(device, dtype), self.factor.to(device, dtype))

    def flatten(self, batch_shape: Sequence[int]) -> Covariance:
        return Multiple(self.cov.flatten(batch_shape), flatten_batch(self.factor, batch_shape, 1))

    def select(self, members: Tensor | None) -> Covariance:
        return Multiple(self.cov.select(members), take(self.factor, members))
