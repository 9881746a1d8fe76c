"""A root of a grid's correlation that keeps what it was built from."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchda.covariance.fields import Root
from torchda.grids.roots import correlation_root


@dataclass(eq=False)
class GridRoot:
    """The arguments of ``correlation_root``, and its result.

    A saved run and a sweep's fingerprint hold the arguments alone. The factors are large, and their
    last digits depend on the machine.
    """

    active: NDArray[np.bool_]
    kernel: str
    lengths: Tensor
    periodic: tuple[bool, ...]
    nugget: float | None
    device: torch.device
    dtype: torch.dtype

    @classmethod
    def of(
        cls,
        active: NDArray[np.bool_],
        kernel: str,
        lengths: Tensor,
        periodic: tuple[bool, ...],
        nugget: float | None,
    ) -> GridRoot:
        """Build the root now, on the CPU in float64."""
        root = cls(active, kernel, lengths, periodic, nugget, torch.device("cpu"), torch.float64)
        root.factors = correlation_root(active, kernel, lengths, periodic, nugget)
        return root

    @functools.cached_property
    def factors(self) -> Root:
        """The root itself. Only one that was read from a file is built here."""
        with torch.inference_mode(False):
            root = correlation_root(
                self.active, self.kernel, self.lengths, self.periodic, self.nugget
            )
            return root.to(self.device, self.dtype)

    def apply(self, x: Tensor, inverse: bool, transposed: bool) -> Tensor:
        return self.factors.apply(x, inverse, transposed)

    def log_determinant(self) -> Tensor:
        return self.factors.log_determinant()

    def to(self, device: torch.device | str, dtype: torch.dtype) -> GridRoot:
        moved = replace(self, device=torch.device(device), dtype=dtype)
        moved.factors = self.factors.to(device, dtype)
        return moved
