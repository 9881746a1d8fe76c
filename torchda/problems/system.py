"""The linearized problem that a solver's loop asks for steps.

``linearized/dense.py`` and ``weak/system.py`` implement it by factorization, and ``solvers/steps``
by other means. ``members`` lists the members of the batch that the rows belong to.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

from torch import Tensor

from torchda.linalg.direction import Direction


class System(ABC):
    """The linearized problem of each member, kept until that member moves.

    With residuals r and Jacobian J at z, a step s minimizes
    |r + J s|² / 2 + |prior (z + s)|² / 2 + damping |D s|² / 2. ``z`` is ``(rows, unknowns)``, and
    ``members`` and ``damping`` are ``(rows,)``.
    """

    #: Whether its gradient is random, and so says nothing of convergence.
    noisy: bool = False
    #: The loop ends a member whose gradient is no larger than this, so it needs no step.
    gtol: float = 0.0
    #: The evaluations of the cost that each iteration takes.
    trials: int = 1
    #: Whether ``solve`` and ``inspect`` leave in place the unknowns that ``held`` marks.
    holds: bool = False
    #: Whether it has a ``response``.
    responds: bool = False
    #: ``(members, unknowns)`` flags for the whole batch, set for a problem with bounds.
    held: Tensor | None = None

    @property
    def in_kernels(self) -> bool:
        """Whether each of these is one kernel call and no more: the objective's ``cost``,
        ``linearize``, ``solve``, and ``inspect`` with no damping.
        """
        return False

    @abstractmethod
    def linearize(self, members: Tensor, z: Tensor) -> None:
        """Linearize these members at ``z``. The others keep what they have."""

    @abstractmethod
    def solve(self, members: Tensor, z: Tensor, damping: Tensor) -> Direction:
        """Minimize the linearized cost plus ``damping`` |D s|² / 2, for the system's scaling D."""

    def inspect(self, members: Tensor, z: Tensor, damping: float) -> Direction:
        """Solve for a test of convergence, with ``damping`` relative to the Hessian's diagonal."""
        return self.solve(members, z, z.new_full(members.shape, damping))

    def response(self, members: Tensor, z: Tensor, damping: Tensor, force: Tensor) -> Tensor:
        """Return roughly the inverse of the damped Hessian at another ``z``, times ``force``."""
        raise NotImplementedError

    def singular(self, members: Tensor, z: Tensor) -> Tensor:
        """Return which members have an unknown that the data do not determine."""
        return self.inspect(members, z, 0.0).singular > 0

    def nearly_singular(self, members: Tensor, z: Tensor) -> Tensor:
        """Return which members have an unknown too weakly determined to trust a full step."""
        return self.singular(members, z)

    def failed_conditions(self, members: Tensor) -> Tensor | None:
        """Return which members must end where they were last linearized, if the step says so."""
        return None

    def details(self, members: Tensor) -> dict[str, Tensor]:
        """Return further columns for the history, about the last ``solve``: ``(rows, ...)``."""
        return {}
