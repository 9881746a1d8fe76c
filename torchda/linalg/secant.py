"""Limited-memory estimates of an inverse Jacobian, from steps s and the changes y that they cause.

Each member has its own pairs. ``members`` lists which members the rows of the vectors belong to.
Single shooting takes its steps from them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import torch
from torch import Tensor


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1, keepdim=True)


class Secant(ABC):
    """H: ``scale`` times the identity, changed by at most ``memory`` pairs of vectors.

    ``like`` is ``(members, n)``. Pairs are kept oldest first, and an empty one is zero.
    """

    def __init__(self, like: Tensor, memory: int) -> None:
        self.scale = like.new_ones(len(like), 1)
        self.pairs = [(torch.zeros_like(like), torch.zeros_like(like)) for _ in range(memory)]
        self.count = torch.zeros_like(self.scale[:, 0], dtype=torch.int64)

    @abstractmethod
    def apply(self, members: Tensor, vector: Tensor) -> Tensor:
        """Return H ``vector``."""

    @abstractmethod
    def update(self, members: Tensor, s: Tensor, y: Tensor) -> None:
        """Make H y = s, for the members where that is safe."""

    def _append(self, members: Tensor, usable: Tensor, *new: Tensor) -> None:
        rows = usable.nonzero()[:, 0]
        members = members[rows]
        self.count[members] = (self.count[members] + 1).clamp(max=len(self.pairs))
        for side, vector in enumerate(new):
            for older, newer in zip(self.pairs, self.pairs[1:], strict=False):
                older[side][members] = newer[side][members]
            self.pairs[-1][side][members] = vector[rows]


class LBFGS(Secant):
    """Nocedal's two-loop recursion. Pairs are (s, y) / sqrt(sᵀy), and need sᵀy > 0."""

    def apply(self, members: Tensor, vector: Tensor) -> Tensor:
        vector, weights = vector.clone(), []
        for s, y in reversed(self.pairs):
            weights.append(_dot(s[members], vector))
            vector.addcmul_(y[members], weights[-1], value=-1)
        vector *= self.scale[members]
        for s, y in self.pairs:
            vector.addcmul_(s[members], weights.pop() - _dot(y[members], vector))
        return vector

    def update(self, members: Tensor, s: Tensor, y: Tensor) -> None:
        curvature, size = _dot(s, y), _dot(y, y)
        usable = curvature > torch.finfo(s.dtype).eps * (size * _dot(s, s)).sqrt()
        self.scale[members] = (curvature / size).where(usable, self.scale[members])
        self._append(members, usable[:, 0], s * curvature.rsqrt(), y * curvature.rsqrt())


class Broyden(Secant):
    """Broyden's first method, H = scale I + Σ u vᵀ. A full memory is emptied before an update."""

    def apply(self, members: Tensor, vector: Tensor, transposed: bool = False) -> Tensor:
        result = vector * self.scale[members]
        for pair in self.pairs:
            u, v = reversed(pair) if transposed else pair
            weight = _dot(v[members], vector)
            result.addcmul_(u[members], weight)
        return result

    def update(self, members: Tensor, s: Tensor, y: Tensor) -> None:
        full = members[self.count[members] == len(self.pairs)]
        self.count[full] = 0
        for u, v in self.pairs:
            u[full] = v[full] = 0
        v = self.apply(members, s, transposed=True)
        overlap = _dot(v, y)
        usable = overlap.abs() > torch.finfo(s.dtype).eps * (_dot(v, v) * _dot(y, y)).sqrt()
        self._append(members, usable[:, 0], self.apply(members, y).neg_().add_(s), v.div_(overlap))
