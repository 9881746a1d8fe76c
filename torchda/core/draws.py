"""Random numbers for a batch, in which no member's draws depend on how the others fare.

The ensemble and probabilistic solvers draw through this.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchda.core.tensors import draw_seed, take


def forked(generator: torch.Generator | None, device: torch.device) -> torch.Generator:
    """Return a private generator, seeded by one draw from the user's, or else by a constant."""
    return torch.Generator(device).manual_seed(draw_seed(generator))


def restored(state: Tensor, device: torch.device) -> torch.Generator:
    """Return a generator that goes on from another's ``get_state()``."""
    return torch.Generator(device).set_state(state)


class Draws:
    """Always draws for all ``count`` members, and hands out the rows that are asked for."""

    def __init__(self, generator: torch.Generator, count: int, dtype: torch.dtype) -> None:
        self.generator, self.count, self.dtype = generator, count, dtype

    def normal(self, members: Tensor | None, *shape: int) -> Tensor:
        """Return standard normal numbers, ``(rows, *shape)``."""
        # Single precision is four times as fast, and gives both precisions the same sample.
        noise = torch.randn(
            (self.count, *shape),
            generator=self.generator,
            dtype=torch.float32,
            device=self.generator.device,
        )
        return take(noise, members).to(self.dtype)

    def centered(self, members: Tensor | None, size: int, width: int) -> Tensor:
        """Return a white ensemble whose mean is exactly zero, ``(rows, size, width)``."""
        noise = self.normal(members, size, width)
        return noise - noise.mean(1, keepdim=True)

    def uniform(self, members: Tensor | None) -> Tensor:
        """Return one number in [0, 1) for each row."""
        generator = self.generator
        numbers = torch.rand(
            self.count, generator=generator, dtype=torch.float32, device=generator.device
        )
        return take(numbers, members)
