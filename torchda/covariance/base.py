"""The interface of a covariance. Problems and filters use B, Q and R only through it."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar

import torch
from torch import Tensor

from torchda.core.calling import converted
from torchda.core.memory import require_memory
from torchda.core.tensors import flatten_batch, take


class Covariance(ABC):
    """A covariance C = L Lᵀ, known through products with a square matrix L and its inverse.

    To write your own, set ``size`` and define ``color`` and ``whiten`` in torch operations. The
    transposes then come from autograd. Every method acts on the last axis of ``(batch, ..., n)``.
    """

    #: The number of variables, or ``None`` if it fits any number.
    size: int | None = None
    #: The batch axes of a covariance that differs by member.
    batch_shape: tuple[int, ...] = ()
    #: The attributes that lead with the batch axes, and how many further axes each has.
    per_member: ClassVar[dict[str, int]] = {}

    @property
    def exact(self) -> Tensor | None:
        """Which variables have a variance of 0, ``(*batch_shape, n or 1)``; ``None`` if none has.

        L has zero rows and columns there, and ``whiten`` is its pseudo-inverse.
        """
        return None

    @abstractmethod
    def color(self, v: Tensor) -> Tensor:
        """Return L v, which has this covariance if ``v`` is white noise."""

    @abstractmethod
    def whiten(self, x: Tensor) -> Tensor:
        """Return L⁻¹ x."""

    def color_transposed(self, x: Tensor) -> Tensor:
        """Return Lᵀ x."""
        return _transposed(self.color, x)

    def whiten_transposed(self, v: Tensor) -> Tensor:
        """Return L⁻ᵀ v."""
        return _transposed(self.whiten, v)

    def matrix(self, like: Tensor) -> Tensor:
        """Return C as ``(batch or 1, n, n)``, for vectors such as ``like``, ``(..., n)``."""
        n = like.shape[-1]
        needed = 3.0 * math.prod(self.batch_shape) * n * n * like.element_size()
        what = f"the covariance matrix of {n:,} variables"
        require_memory(needed, like.device, what, "Use color and whiten, which form no matrix")
        identity = torch.eye(n, dtype=like.dtype, device=like.device)
        root = self.color(identity.expand(*(self.batch_shape or (1,)), n, n))
        return root.mT @ root

    def log_determinant(self, like: Tensor) -> Tensor:
        """Return log det C as ``(batch or 1,)`` in float64, for vectors such as ``like``.

        Variables with a variance of 0 are left out. By default it forms and factors L.
        """
        n = like.shape[-1]
        needed = 24.0 * math.prod(self.batch_shape) * n * n
        what = f"the determinant of a {type(self).__name__} of {n:,} variables"
        require_memory(needed, like.device, what, "Define its method log_determinant(like)")
        identity = torch.eye(n, dtype=like.dtype, device=like.device)
        root = self.color(identity.expand(*(self.batch_shape or (1,)), n, n)).double()
        if (exact := self.exact) is not None:
            root = root + identity * exact[..., None]
        total: Tensor = 2 * torch.linalg.slogdet(root).logabsdet
        return total

    def to(self, device: torch.device | str, dtype: torch.dtype) -> Covariance:
        """Return a copy with its tensors on ``device``, the real ones as ``dtype``."""
        moved = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                vars(moved)[name] = converted(value, dtype, torch.device(device))
        return moved

    def flatten(self, batch_shape: Sequence[int]) -> Covariance:
        """Return a copy whose batch is broadcast to ``batch_shape`` and made one axis."""
        return self._map(lambda tensor, axes: flatten_batch(tensor, batch_shape, axes))

    def select(self, members: Tensor | None) -> Covariance:
        """Return the covariance of these members of a flat batch."""
        return self._map(lambda tensor, axes: take(tensor, members))

    def _map(self, change: Callable[[Tensor, int], Tensor]) -> Covariance:
        if not self.batch_shape:
            return self
        if not self.per_member:
            raise TypeError(f"{type(self).__name__} has a batch_shape, so it must list per_member")
        changed = copy.copy(self)
        for name, axes in self.per_member.items():
            vars(changed)[name] = tensor = change(getattr(self, name), axes)
            changed.batch_shape = tuple(tensor.shape[:1])
        return changed

    def as_rows(self, x: Tensor) -> Tensor:
        """Return ``x`` as one matrix of rows for each member, or one for all if they share C."""
        return x.reshape(*x.shape[: len(self.batch_shape)], -1, x.shape[-1])

    def aligned(self, tensor: Tensor, axes: int) -> Tensor:
        """Give a per-member tensor ``axes`` axes, by inserting them after the batch."""
        if not self.batch_shape:
            return tensor
        split = len(self.batch_shape)
        return tensor.reshape(
            *tensor.shape[:split], *[1] * (axes - tensor.ndim), *tensor.shape[split:]
        )


def _transposed(linear: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    keep = torch.is_grad_enabled()
    with torch.enable_grad():
        origin = torch.zeros_like(x, requires_grad=True)
        return torch.autograd.grad((linear(origin) * x).sum(), origin, create_graph=keep)[0]


def log_product(diagonal: Tensor, n: int) -> Tensor:
    """Return Σ log over the entries of ``(..., n or 1)`` but 0, as ``(batch or 1,)`` in float64."""
    logs = torch.atleast_2d(diagonal.double().where(diagonal != 0, 1).log())
    return logs.sum(-1) * (n // logs.shape[-1])
