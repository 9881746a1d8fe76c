"""Which members are still running, what they have spent, and where the others ended."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.solvers.base import Ending, Run
from torchda.solvers.history import Log
from torchda.solvers.status import RUNNING, Status
from torchda.tensors import rows_where


class Running(NamedTuple):
    """The members that are still in the batch."""

    members: Tensor
    z: Tensor
    cost: Tensor
    control: Tensor
    rejections: Tensor  #: in a row; 0 means that the member has moved since its linearization
    jacobians: Tensor


class Roster:
    """The bookkeeping under any iteration that starts from ``z`` with a first ``control``.

    A member whose status is in ``fallback`` ends at the best iterate kept, not at its last.
    """

    #: The evaluations of the cost that each iteration takes.
    trials = 1

    def __init__(
        self,
        z: Tensor,
        cost: Tensor,
        control: float,
        run: Run,
        default_iterations: int,
        fallback: Sequence[Status] = (),
    ) -> None:
        self.run, self.limits, self.fallback = run, run.limits, fallback
        self.default_iterations, self.iteration = default_iterations, 0
        #: By member, the further pairs of a function and a Jacobian evaluation, if any can be.
        self.corrections: Tensor | None = None
        members = torch.arange(len(z), device=z.device)
        zeros = torch.zeros_like(members)
        self.now = Running(members, z, cost, torch.full_like(cost, control), zeros, zeros)
        counters = (zeros.clone() for _ in range(4))
        self.ending = Ending._make([z.clone(), cost.clone(), *counters, Log(len(z))])
        if run.history:
            self.ending.log.add(0, members, {"cost": cost, "evaluations": zeros + 1})

    def _fresh_status(self) -> Tensor:
        return torch.full_like(self.now.members, RUNNING)

    def _within_limits(self, status: Tensor) -> Tensor:
        # The next iteration takes a function evaluation, and a Jacobian if the member has moved.
        functions = self.trials * (self.iteration + 1) + 1
        needed: Tensor | None = None
        most = functions + self.iteration + 1 if self.corrections is None else math.inf
        if most > (self.limits.max_evaluations or math.inf):
            needed = self._further() + (self.now.rejections == 0) + functions
        return self.limits.spent(status, self.iteration, needed, self.default_iterations)

    def _further(self) -> Tensor:
        """Return the running members' evaluations, but for those of the first guess and trials."""
        if self.corrections is None:
            return self.now.jacobians
        return self.now.jacobians + 2 * self.corrections[self.now.members]

    def _keep_best(self) -> None:
        members, z, cost, *_ = self.now
        better = (cost < self.ending.cost[members]).nonzero()[:, 0]
        if len(better) < len(members):
            members, z, cost = (tensor.index_select(0, better) for tensor in (members, z, cost))
        self.ending.z.index_copy_(0, members, z)
        self.ending.cost.index_copy_(0, members, cost)

    def _retire(self, status: Tensor) -> Tensor | None:
        """Record the members that have ended. Return the rows that stay, or ``None`` for all."""
        running = status == RUNNING
        kept = rows_where(running)
        self.run.progress(len(status) - len(kept))
        if len(kept) == len(status):
            return None
        rows = rows_where(~running)
        now, ending = self.now, self.ending
        members, z, cost, status, jacobians = (
            tensor.index_select(0, rows)
            for tensor in (now.members, now.z, now.cost, status, now.jacobians)
        )
        if self.fallback:
            lost = torch.isin(status, status.new_tensor(self.fallback)).nonzero()[:, 0]
            z[lost], cost[lost] = ending.z[members[lost]], ending.cost[members[lost]]
        ending.z.index_copy_(0, members, z)
        ending.cost.index_copy_(0, members, cost)
        ending.status.index_copy_(0, members, status)
        ending.jacobian_evaluations.index_copy_(0, members, jacobians)
        ending.iterations.index_fill_(0, members, self.iteration)
        self.now = Running._make(tensor.index_select(0, kept) for tensor in now)
        return kept
