"""The result of shooting: the segments' starts, from which any state is computed when asked for."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core.memory import require_memory
from torchda.engine.along import Along
from torchda.problems.analysis import Analysis, require_within
from torchda.solvers.shooting.recursion import Recursion
from torchda.solvers.shooting.segments import Segments


class Group(NamedTuple):
    """Members that were solved on the same segments."""

    members: Tensor
    segments: Segments
    z: Tensor  #: ``(rows, K, 2, d)``


class ShootingAnalysis(Analysis):
    """What ``Shooting`` returns. Every request for states runs the recursion again."""

    def __init__(self, recursion: Recursion, groups: Sequence[Group]) -> None:
        self.recursion, self.groups = recursion, groups
        self.n = recursion.n
        #: Puts the groups' rows, laid end to end, in the order of the members.
        self.order = torch.cat([group.members for group in groups]).argsort()
        self.start = self._merged([group.z[:, 0, 0] for group in groups])
        self.parameters = recursion.problem.estimate.unpack(self.start[:, self.n :].clone())

    def _merged(self, parts: list[Tensor] | tuple[Tensor, ...]) -> Tensor:
        return parts[0] if len(parts) == 1 else torch.cat(parts)[self.order]

    @property
    def x(self) -> Tensor:  # type: ignore[override]
        return self.trajectory()

    def trajectory(self) -> Tensor:
        return self.states(range(self.recursion.problem.steps + 1))

    def states(self, steps: Sequence[int]) -> Tensor:
        require_within(max(steps), self.recursion.problem.steps)
        needed = len(steps) * self.start.numel() * self.start.element_size()
        require_memory(needed, self.start.device, "the trajectory", "Use solution.stream()")
        self.recursion.engine.require_unchanged()
        return self._merged([g.segments.states(g.z, steps)[..., : self.n] for g in self.groups])

    def stream(self) -> Iterator[Tensor]:
        self.recursion.engine.require_unchanged()
        streams = zip(*(group.segments.stream(group.z) for group in self.groups), strict=True)
        return (self._merged(parts)[:, : self.n].clone() for parts in streams)

    def model_error(self) -> Tensor:
        problem, x = self.recursion.problem, self.trajectory()
        model = Along(self.recursion.model, range(problem.steps), problem.timeline)
        return x[:, 1:] - model.value(x[:, :-1], self.start[:, self.n :])
