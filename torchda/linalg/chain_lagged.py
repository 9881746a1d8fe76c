"""A chain whose terms read two states in a row, as a chain of the states (s_t, s_{t-1}).

The second half is a copy, kept by a constraint. At time 0 it stands for nothing, and is held.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchda.linalg.chain import Links, Request
from torchda.linalg.direction import Direction


@dataclass(frozen=True)
class Lagged:
    """Converts to and from the longer states, for ``steps`` links between ``n`` variables."""

    n: int
    steps: int

    def root(self, root: Tensor) -> Tensor:
        """Return L or L⁻¹, with zeros for the copy."""
        return pad(root, (0, self.n) * (root.ndim - 2))

    def columns(self, matrix: Tensor) -> Tensor:
        """Turn a derivative by (s_t, u) into one by (s_t, s_{t-1}, u)."""
        return torch.cat([pad(matrix[..., : self.n], (0, self.n)), matrix[..., self.n :]], -1)

    def links(self, links: Links) -> Links:
        jacobian = pad(self.columns(links.jacobian), (0, 0, 0, self.n))
        jacobian.diagonal(-self.n, 2, 3)[..., : self.n] = 1
        return Links(jacobian, pad(links.defect, (0, self.n)))

    def known(self, known: Tensor) -> Tensor:
        """Add the copy to the variables of s_0 that are held."""
        return pad(known, (0, self.n), value=True)

    def longer(self, vector: Tensor, copied: bool = False) -> Tensor:
        """Make room for the copies in a vector of all unknowns: zeros, unless ``copied``."""
        size = (self.steps + 1) * self.n
        states = vector[:, :size].unflatten(1, (-1, self.n))
        copies = pad(states[:, :-1], (0, 0, 1, 0)) if copied else torch.zeros_like(states)
        return torch.cat([torch.cat([states, copies], 2).flatten(1), vector[:, size:]], 1)

    def request(self, request: Request) -> Request:
        held, force = (None if v is None else self.longer(v) for v in (request.held, request.force))
        return request._replace(z=self.longer(request.z, copied=True), held=held, force=force)

    def direction(self, direction: Direction) -> Direction:
        """Drop the copies from a step."""
        size = (self.steps + 1) * 2 * self.n
        states = direction.step[:, :size].unflatten(1, (-1, 2 * self.n))[..., : self.n]
        step = torch.cat([states.flatten(1), direction.step[:, size:]], 1)
        return direction._replace(step=step, step_norm=step.norm(dim=1))

    def vector(self, v: Tensor) -> Tensor:
        """Drop the copy from the last axis, which is that of one time."""
        return torch.cat([v[..., : self.n], v[..., 2 * self.n :]], -1)

    def block(self, matrix: Tensor) -> Tensor:
        """Drop the copy from the rows and columns of one time's matrix."""
        return self.vector(self.vector(matrix).mT).mT
