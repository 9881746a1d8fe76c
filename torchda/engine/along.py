"""A function applied along given trajectories, at all their times in one call.

The weak constraint uses this, since its states are unknowns and need no run.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchda.core.timeline import Timeline
from torchda.engine.binding import Point
from torchda.engine.function import Linear, RowFunction, join


class Along:
    """A function of states ``(rows, S, n)`` at S model ``steps``, and ``theta`` ``(rows, k)``."""

    def __init__(self, function: RowFunction, steps: Sequence[int], timeline: Timeline) -> None:
        self.function, self.steps, self.timeline = function, steps, timeline

    def point(self, x: Tensor, theta: Tensor) -> Point:
        rows, count = x.shape[:2]
        t: Tensor | float = self.timeline.start_time
        if self.function.binding.timed:
            t = self.timeline.times(self.steps, x).repeat(rows)
        return Point(x.flatten(0, 1), theta[:, None].expand(-1, count, -1).flatten(0, 1), t)

    def value(self, x: Tensor, theta: Tensor) -> Tensor:
        """Return ``(rows, S, m)``."""
        point, most = self.point(x, theta), self.function.rows_at_once(x.device)
        parts = [self.function.value(point.rows(i, i + most)) for i in range(0, len(point.x), most)]
        return (parts[0] if len(parts) == 1 else torch.cat(parts)).unflatten(0, x.shape[:2])

    def jacobian(self, x: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values and their derivatives, ``(rows, S, m)`` and ``(rows, S, m, n + k)``."""
        value, jacobian = self.function.jacobian(self.point(x, theta))
        return value.unflatten(0, x.shape[:2]), jacobian.unflatten(0, x.shape[:2])

    def linearize(self, x: Tensor, theta: Tensor) -> Linear:
        """Return the values, and products between ``(rows, S, n + k)`` and ``(rows, S, m)``."""
        linear, shape = self.function.linearize(self.point(x, theta)), x.shape[:2]
        return Linear(
            linear.value.unflatten(0, shape),
            lambda v: linear.push(v.flatten(0, 1)).unflatten(0, shape),
            lambda w: linear.pull(w.flatten(0, 1)).unflatten(0, shape),
        )


def with_parameters(x: Tensor, theta: Tensor) -> Tensor:
    """Put ``theta``, ``(rows, k)``, after the state at each time of ``(rows, S, n)``."""
    return join(x, theta[:, None].expand(-1, x.shape[1], -1))
