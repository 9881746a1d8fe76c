"""Where each member's unknowns lie in the one vector of a joint problem."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor


class Layout:
    """The joint vector holds the own unknowns of member after member, and then the shared ones.

    ``prior`` is a member's, and ``shared`` marks entries of theta, with which its unknowns end.
    Each member bears an equal part of a shared parameter's prior. So a whitened one is √members
    times larger in the joint vector, where it bears the whole.
    """

    def __init__(self, count: int, prior: Tensor, shared: Tensor) -> None:
        self.count, self.width = count, len(prior)
        #: Which of a member's unknowns are shared, ``(width,)``.
        self.mask = torch.zeros_like(prior, dtype=torch.bool)
        self.mask[self.width - len(shared) :] = shared
        self.own, self.shared = (~self.mask).nonzero()[:, 0], self.mask.nonzero()[:, 0]
        #: The change of a member's shared unknowns for a unit change of the joint ones.
        self.unit = (1 + prior[self.shared] * (count - 1)).rsqrt()

    def split(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the own entries, ``(rows * members, own)``, and the shared, ``(rows, shared)``."""
        own, shared = z.tensor_split([self.count * len(self.own)], 1)
        return own.reshape(len(z) * self.count, len(self.own)), shared

    def placed(self, own: Tensor, shared: Tensor) -> Tensor:
        """Return a member's unknowns, ``(..., width)``, from their two parts."""
        whole = own.new_empty(*own.shape[:-1], self.width)
        whole[..., self.own], whole[..., self.shared] = own, shared
        return whole

    def each(self, z: Tensor, factor: Tensor | float | None = None) -> Tensor:
        """Return every member's unknowns, ``(rows * members, width)``."""
        own, shared = self.split(z)
        shared = shared * (self.unit if factor is None else factor)
        return self.placed(own, shared.repeat_interleave(self.count, 0))

    def joined(self, each: Tensor, reduce: Callable[[Tensor], Tensor]) -> Tensor:
        """Return joint rows, whose shared entries ``reduce`` the members' along axis 1."""
        each = each.unflatten(0, (-1, self.count))
        return torch.cat([each[..., self.own].flatten(1), reduce(each[..., self.shared])], 1)

    def tied(self, each: Tensor) -> Tensor:
        """Undo ``each``. The first member gives the shared entries."""
        return self.joined(each, lambda shared: shared[:, 0] / self.unit)

    def summed(self, gradients: Tensor) -> Tensor:
        """The transpose of ``each``."""
        return self.joined(gradients, lambda shared: shared.sum(1) * self.unit)
