"""The interface of a step, the direct step, and the reuse of one direction by a line search.

``Iterative.minimize`` asks a ``Step`` for a ``System``, and hands that to the outer loop.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchda.core.memory import require_memory
from torchda.core.tensors import take
from torchda.linalg.direction import Direction
from torchda.problems.base import Need, Objective
from torchda.problems.system import System


class Step(ABC):
    """The settings of a way to solve the linearized problem. Its state lives in a ``System``.

    With residuals r, Jacobian J and damping γ, the system returns as a ``Direction`` the s that
    minimizes |r + J s|² / 2 + |prior (z + s)|² / 2 + γ |D s|² / 2, exactly or roughly. A subclass
    sets ``need`` and defines ``system``. It works with any ``Search``, as in
    ``GaussNewton(step=...)``.
    """

    #: What it asks of the objective: ``"values"``, ``"products"`` with J, or the ``"matrix"`` J.
    need: ClassVar[Need]

    @abstractmethod
    def system(
        self, objective: Objective, scaled: bool, generator: torch.Generator | None
    ) -> System:
        """Return an empty system for all of the objective's members.

        Args:
            objective: The cost of a piece of the batch that fits in memory.
            scaled: Whether D should follow the scale of the unknowns. If not, it is the identity.
            generator: The source of any random numbers.
        """

    def member_bytes(self, objective: Objective) -> float:
        """Return the bytes that a member takes, or raise if even one cannot fit.

        The default suits a step that forms no matrix.
        """
        return objective.product_bytes()

    def evaluations(self) -> int:
        """Return about how many passes over the model a step takes, to choose a back end by."""
        return 20 if self.need == "products" else 1


@dataclass(frozen=True)
class Direct(Step):
    """Factor the Jacobian: dense for a strong constraint, block by block for a weak one."""

    need = "matrix"

    def system(
        self, objective: Objective, scaled: bool, generator: torch.Generator | None
    ) -> System:
        return objective.direct(scaled)

    def member_bytes(self, objective: Objective) -> float:
        needed = objective.direct_bytes()
        alternative = "Use GaussNewton(step=ConjugateGradient()), which forms no matrix"
        require_memory(needed, objective.problem.device, "a direct step", alternative)
        return needed


class InexactSystem(System):
    """A system whose ``solve`` is approximate, so that convergence is tested by ``inspect``."""


class Undamped(System):
    """Solves once per linearization, for a line search that tries one direction many times."""

    def __init__(self, system: System, z: Tensor) -> None:
        self.system, self.noisy = system, system.noisy
        self._steps = z.new_empty(z.shape)
        #: The other fields of each member's ``Direction``, a row for each field.
        self._scalars = z.new_empty(len(Direction._fields) - 1, len(z))

    def linearize(self, members: Tensor, z: Tensor) -> None:
        self.system.linearize(members, z)
        step, *scalars = self.system.solve(members, z, z.new_zeros(len(z)))
        if len(members) == len(self._steps):
            self._steps = step
        else:
            self._steps.index_copy_(0, members, step)
        self._scalars.index_copy_(1, members, torch.stack(scalars))

    def solve(self, members: Tensor, z: Tensor, damping: Tensor) -> Direction:
        return self._stored(members)

    def _stored(self, members: Tensor) -> Direction:
        steps = take(self._steps, None if len(members) == len(self._steps) else members)
        return Direction(steps, *self._scalars.index_select(1, members))

    def inspect(self, members: Tensor, z: Tensor, damping: float) -> Direction:
        if damping or isinstance(self.system, InexactSystem):
            return self.system.inspect(members, z, damping)
        return self._stored(members)

    def singular(self, members: Tensor, z: Tensor) -> Tensor:
        return self.system.singular(members, z)

    def details(self, members: Tensor) -> dict[str, Tensor]:
        return self.system.details(members)
