"""The model's time at each step. Whatever walks through a window asks its ``Timeline``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Timeline:
    """Step k starts at the model time ``start_time + k * dt``."""

    dt: float = 1.0
    start_time: float = 0.0

    def time(self, step: int | Tensor) -> Any:
        """Return the time at a step, or at a tensor of steps."""
        return self.start_time + step * self.dt

    def times(self, steps: Sequence[int], like: Tensor) -> Tensor:
        """Return the times at ``steps``, ``(S,)``, in the type of ``like``."""
        exact = self.time(torch.tensor(steps, dtype=torch.float64, device="cpu"))
        times: Tensor = exact.to(like.device, like.dtype)
        return times

    def starting_at(self, step: int) -> Timeline:
        """Return the timeline whose step 0 is this one's ``step``."""
        return replace(self, start_time=self.time(step))
