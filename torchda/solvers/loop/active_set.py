"""Which members are still running, what they have spent, and where the others ended.

``OuterLoop`` and the shooting iterations subclass ``ActiveSet``. Members that end leave the batch,
so later iterations cost less. Rows are selected by ``Sieve``, which may do it in one kernel.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchda.core.tensors import LONG_ROW
from torchda.engine import Sieve
from torchda.solvers.base import FinalState, Run
from torchda.solvers.history import Log
from torchda.solvers.status import RUNNING, Status
from torchda.solvers.stopping import ended


class Running(NamedTuple):
    """The members that are running. ``z`` is ``(rows, unknowns)``, the rest ``(rows,)``."""

    members: Tensor  #: each row's index in the whole batch, ascending
    z: Tensor
    cost: Tensor
    control: Tensor  #: the damping or the step length
    rejections: Tensor  #: in a row; 0 means that the member has moved since its linearization
    evaluations: Tensor  #: of the function and the Jacobian

    def after(self, trials: int) -> Tensor:
        """Return the evaluations after one more iteration, which evaluates ``trials`` costs."""
        return self.evaluations + (self.rejections == 0) + trials


class ActiveSet:
    """The bookkeeping under any iteration that starts from ``z`` with a first ``control``.

    An iteration sets ``now``, adds one to ``iteration``, and calls ``_keep_best`` and ``_retire``.
    Once no member is left, ``_ending`` gives the result.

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
        self.most_iterations, self.iteration = run.limits.iterations(default_iterations), 0
        #: Whether the bookkeeping may run in kernels.
        self.native = run.engine.allows_kernels() and z.shape[1] < LONG_ROW
        members = torch.arange(len(z), device=z.device)
        self.now = Running(
            members,
            z,
            cost,
            control=torch.full_like(cost, control),
            rejections=torch.zeros_like(members),
            evaluations=torch.ones_like(members),
        )
        self.log = Log(len(z))
        self._best = self.now._replace(z=z.clone(), cost=cost.clone()) if fallback else None
        # Its bins take the members' last state and their status, in the order in which they end.
        self.running_sieve = Sieve(RUNNING, self.native, binning=True)
        self.moved_sieve = Sieve(0, self.native)
        self._iterations = np.empty(len(z), np.int64)
        if run.history:
            self.log.add(0, members, {"cost": cost, "evaluations": self.now.evaluations})

    def _moved(self) -> Sequence[Tensor]:
        """Return ``members`` and ``z`` of those that have moved since their linearization."""
        return self.moved_sieve(self.now.rejections, self.now.members, self.now.z)

    def _fresh_status(self) -> Tensor:
        return torch.full_like(self.now.members, RUNNING)

    def _within_budget(self, status: Tensor) -> Tensor:
        """End the members that cannot afford another iteration."""
        if self.limits.max_evaluations is None:
            return status
        return self.limits.within_budget(status, self.now.after(self.trials))

    def _keep_best(self) -> None:
        """Note the iterates that have the lowest cost so far, if a fallback needs them."""
        if self._best is None:
            return
        members, z, cost = self.now.members, self.now.z, self.now.cost
        (better,) = (cost < self._best.cost.index_select(0, members)).nonzero(as_tuple=True)
        if better.shape != members.shape:
            members, z, cost = (tensor.index_select(0, better) for tensor in (members, z, cost))
        self._best.z.index_copy_(0, members, z)
        self._best.cost.index_copy_(0, members, cost)

    def _retire(self, status: Tensor) -> None:
        """Set aside the members that have ended, and all if the iterations have run out."""
        if self.iteration >= self.most_iterations:
            status = ended(status, status == RUNNING, Status.MAX_ITERATIONS)
        before = self.running_sieve.binned
        *fields, _ = self.running_sieve(status, *self.now, status)
        self.now = Running._make(fields)
        self.count_ended(before)

    def count_ended(self, before: int) -> None:
        """Take note of the members that have ended, but for the first ``before`` of them."""
        self._iterations[before : self.running_sieve.binned] = self.iteration
        self.run.progress(self.running_sieve.binned - before)

    def _ending(self) -> FinalState:
        """Return where all members ended, in their first order."""
        *fields, status = self.running_sieve.bins
        last = Running._make(fields)
        order = torch.empty_like(last.members)
        order[last.members] = torch.arange(len(order), device=order.device)
        z, cost, status = (field.index_select(0, order) for field in (last.z, last.cost, status))
        iterations = torch.from_numpy(self._iterations).to(order).index_select(0, order)
        if self._best is not None and not set(self.fallback).isdisjoint(status.tolist()):
            lost = torch.isin(status, status.new_tensor(self.fallback)).nonzero()[:, 0]
            z[lost], cost[lost] = self._best.z[lost], self._best.cost[lost]
        functions = self.trials * iterations + 1
        jacobians = last.evaluations.index_select(0, order) - functions
        return FinalState(z, cost, status, iterations, functions, jacobians, self.log)
