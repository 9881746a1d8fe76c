"""The result of shooting: the segments' starts, from which any state is computed when asked for."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core.memory import require_memory
from torchda.engine.along import Along
from torchda.problems.analysis import Analysis, Likelihood, Unavailable, require_within
from torchda.solvers.shooting.recursion import Recursion
from torchda.solvers.shooting.segments import Segments


class Group(NamedTuple):
    """Members that were solved on the same segments."""

    members: Tensor
    segments: Segments
    z: Tensor  #: ``(rows, K, 2, d)``

    def states(self, steps: Sequence[int]) -> Tensor:
        """Return y at ``steps``. Past the segments' end it is a forecast."""
        end = self.segments.steps
        result = self.segments.states(self.z, [min(step, end) for step in steps])
        later: dict[int, list[int]] = {}
        for place, step in enumerate(steps):
            if step > end:
                later.setdefault(step, []).append(place)
        if later:
            last = max(later)
            y = result[:, later[last][0]].clone()
            for step, state in enumerate(self.segments.recursion.forecast(y, range(end, last))):
                for place in later.get(end + step + 1, ()):
                    result[:, place] = state
        return result

    def stream(self, last: int) -> Iterator[Tensor]:
        """Yield y at each step up to ``last``."""
        for y in self.segments.stream(self.z):
            yield y
        yield from self.segments.recursion.forecast(y, range(self.segments.steps, last))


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
        return self._merged([g.states(steps)[..., : self.n] for g in self.groups])

    def stream(self) -> Iterator[Tensor]:
        self.recursion.engine.require_unchanged()
        last = self.recursion.problem.steps
        streams = zip(*(group.stream(last) for group in self.groups), strict=True)
        return (self._merged(parts)[:, : self.n].clone() for parts in streams)

    def log_likelihood(self) -> Likelihood:
        raise Unavailable(
            "Shooting gives no log_likelihood, which needs the Hessian of the whole trajectory: "
            "solve with the default solver and first_guess=solution.trajectory"
        )

    def model_error(self) -> Tensor:
        problem, x = self.recursion.problem, self.trajectory()
        model = Along(self.recursion.model, range(problem.steps), problem.timeline)
        return x[:, 1:] - model.value(x[:, :-1], self.start[:, self.n :])
