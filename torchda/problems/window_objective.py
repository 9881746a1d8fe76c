"""What the objectives of the strong and the weak constraint share.

Binding a model to a back end is slow, so restarts and sub-batches reuse one binding through this.
"""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchda.core.tensors import widen
from torchda.engine import RowFunction
from torchda.problems.base import Objective
from torchda.problems.window import Window


class WindowObjective(Objective):
    """An objective whose bound model and operators serve every variant of its problem."""

    problem: Window
    step: RowFunction
    operators: list[RowFunction]  #: one for each instrument

    @abstractmethod
    def _pose(self, problem: Any) -> None:
        """Take on a problem, and set all that depends on its data."""

    @abstractmethod
    def theta(self, z: Tensor) -> Tensor:
        """Return the estimated parameters that the unknowns of all members stand for."""

    @abstractmethod
    def state_tangent(
        self, z: Tensor, steps: Sequence[int], members: Tensor | None
    ) -> Callable[[Tensor], Tensor]:
        """Return the map from a change of ``z`` to that of the states at ``steps`` and theta."""

    def with_fixed(self, z: Tensor, fixed: Tensor) -> Self:
        """Return the objective with equal bounds at ``z`` on the parameters that are ``fixed``."""
        problem, theta = copy.copy(self.problem), self.theta(z)
        free = theta.new_full((1, problem.n + theta.shape[1]), torch.inf)
        lower, upper = (widen(bound, len(z)).clone() for bound in problem.bounds or (-free, free))
        for bound in (lower, upper):
            bound[:, problem.n :] = theta.where(fixed[-theta.shape[1] :], bound[:, problem.n :])
        problem.bounds = lower, upper
        return self._posing(problem)

    def _posing(self, problem: Window) -> Self:
        variant = copy.copy(self)
        variant._pose(problem)
        return variant

    def select(self, members: Tensor) -> Self:
        return self._posing(self.problem.select(members))

    def until(self, step: int) -> Self:
        """Return the objective of the observations up to ``step``."""
        problem, kept = self.problem._until(step)
        part = copy.copy(self)
        part.operators = [self.operators[i] for i in kept]
        return part._posing(problem)

    def data_norm(self) -> Tensor:
        return self.problem.data_norm()

    def degrees_of_freedom(self) -> Tensor | None:
        return self.problem.degrees_of_freedom()
