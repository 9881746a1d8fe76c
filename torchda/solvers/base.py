"""What ``solve`` gives a solver, and what it gets back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchda.engine import Engine
from torchda.problems.analysis import Analysis
from torchda.problems.base import Objective, Problem
from torchda.solvers.history import Log
from torchda.solvers.stopping import Limits


def _ignore(finished: int) -> None:
    pass


@dataclass(frozen=True)
class Run:
    """The settings of one solve."""

    engine: Engine
    limits: Limits
    generator: torch.Generator | None = None
    history: bool = True
    #: Called once per iteration, with the number of members that ended in it.
    progress: Callable[[int], None] = _ignore
    #: Whether the results are to carry gradients. It concerns only a solver that ``unrolls``.
    differentiable: bool = False


class FinalState(NamedTuple):
    """Where the members of a flat batch ended. All but ``z`` and ``log`` are ``(members,)``."""

    z: Tensor
    cost: Tensor
    status: Tensor
    iterations: Tensor
    function_evaluations: Tensor
    jacobian_evaluations: Tensor
    log: Log

    @classmethod
    def joined(cls, parts: Sequence[FinalState]) -> FinalState:
        """Lay several batches end to end."""
        if len(parts) == 1:
            return parts[0]
        *tensors, logs = zip(*parts, strict=True)
        return cls._make([*map(torch.cat, tensors), Log.joined(logs)])

    def extend(self, members: Tensor, sequel: FinalState) -> None:
        """Take in a further run of these members, in place."""
        spent = self.function_evaluations + self.jacobian_evaluations
        self.log.extend(sequel.log, members, self.iterations[members], spent[members])
        for kept, new in zip(self[:3], sequel[:3], strict=True):
            kept.index_copy_(0, members, new)
        for counter, more in zip(self[3:6], sequel[3:6], strict=True):
            counter.index_add_(0, members, more)


class Outcome(NamedTuple):
    analysis: Analysis
    final: FinalState
    #: The mean of 2 J at the minimum, ``(members or 1,)``, where the problem states its errors.
    degrees_of_freedom: Tensor | None = None
    #: Zeros that carry the implicit gradient, each to be added to the result of its name.
    carriers: Mapping[str, Tensor] | None = None

    @classmethod
    def of(cls, objective: Objective, final: FinalState) -> Outcome:
        """Return the outcome of a minimization, with the objective's own analysis."""
        return cls(objective.analysis(final.z), final, objective.degrees_of_freedom())


class Solver(ABC):
    """A method. It holds settings only, so one instance serves any number of solves."""

    #: Whether it may be given a problem with bounds.
    takes_bounds: ClassVar[bool] = False
    #: Whether its gradients go through its own operations, and not through a minimum.
    unrolls: ClassVar[bool] = False

    @abstractmethod
    def run(self, problem: Problem, run: Run) -> Outcome:
        """Solve every member. This is called without gradients."""
