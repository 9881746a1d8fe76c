"""Repeat an outer loop's kernel calls on arrays that stay in place.

Where each part of an iteration is one kernel, allocating its results and passing its arguments take
as long as the kernels of a small model do. ``compiled`` hands such a loop over to ``Replay``, which
makes the same calls in the same order, and so changes no result.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchda.jit.llvm.runtime import capture
from torchda.linalg.direction import Direction
from torchda.solvers.loop.acceptance import Attempt, StepResult
from torchda.solvers.loop.active_set import Running
from torchda.solvers.loop.iteration import OuterLoop
from torchda.solvers.status import RUNNING, Status


def _arrays(tensors: Iterable[Tensor]) -> list[np.ndarray]:
    """NumPy slices and gathers short arrays several times sooner than torch."""
    return [tensor.numpy() for tensor in tensors]


def _gather(sources: Sequence[np.ndarray], rows: np.ndarray, targets: Sequence[np.ndarray]) -> None:
    for source, target in zip(sources, targets, strict=True):
        source.take(rows, 0, target[: len(rows)], "clip")


class _Confirming:
    """``OuterLoop.confirm_tolerances``, on the first rows of ``now`` and ``result``."""

    def __init__(self, loop: OuterLoop, now: Running, result: StepResult, units: Tensor) -> None:
        sources = now.members, now.z, now.cost, result.evaluations
        members, z, cost, evaluations, unit = map(torch.empty_like, (*sources, now.cost))
        self.inspect, full = capture(loop.system.inspect, members, z, 0.0)
        self.confirm, (status,) = capture(loop.confirm, z, cost, unit, evaluations, *full)
        self.sources, self.targets = _arrays(sources), _arrays((members, z, cost, evaluations))
        self.members, self.units, self.unit, self.status = _arrays((members, units, unit, status))

    def __call__(self, status: np.ndarray, rows: np.ndarray) -> None:
        count = len(rows)
        _gather(self.sources, rows, self.targets)
        _gather([self.units], self.members[:count], [self.unit])
        self.inspect(count)
        self.confirm(count)
        status[rows] = self.status[:count]


class Replay:
    """The remaining iterations of a loop. The running members are the first rows of each array.

    ``confirms`` says whether the loop's ``confirm`` is a kernel by now.
    """

    @staticmethod
    def suits(loop: OuterLoop) -> bool:
        """Whether its iterations need nothing beside the calls that are repeated."""
        plain = loop.search.damped and loop.search.monotone and loop.limits.gtol is None
        plain &= not loop.limits.ends_on_negligible_steps
        return plain and loop.corrector is None and loop.objective.bounds is None

    @staticmethod
    def is_ready(loop: OuterLoop) -> bool:
        """Whether all kernels are built, once the loop's ``advance`` and ``judge`` are."""
        now = loop.now
        if not loop.system.in_kernels:
            return False
        # Both are asked, since asking brings a kernel's build nearer.
        retires = loop.running_sieve.in_kernel(*now, now.members)
        finds_moved = loop.moved_sieve.in_kernel(now.members, now.z)
        return retires and finds_moved

    def __init__(self, loop: OuterLoop, confirms: Callable[[], bool]) -> None:
        self.loop, system = loop, loop.system
        now = Running._make(t.clone(memory_format=torch.contiguous_format) for t in loop.now)
        moved = torch.empty_like(now.members), torch.empty_like(now.z)
        self.find_moved = loop.moved_sieve.between(now.rejections, (now.members, now.z), moved)
        self.linearize, _ = capture(system.linearize, *moved)
        self.solve, direction = capture(system.solve, now.members, now.z, now.control)
        sizes = direction.decrease, direction.step_norm
        self.advance, z = capture(loop.advance, now.z, direction.step, *sizes)
        self.cost, cost = capture(loop.objective.cost, z, now.members)
        attempt, scales = Attempt(z, cost, *sizes), loop.rounding.scales(now.members)
        self.judge, result = capture(loop.judge, attempt, now, direction, scales, 0)
        after = *result.running(now.members), result.status
        self.retire = loop.running_sieve.between(result.status, after, (*now, result.status))
        self.confirm: _Confirming | None = None
        self.confirming = lambda units: (
            _Confirming(loop, now, result, units) if confirms() else None
        )

        self.now, self.attempt, self.direction = map(_arrays, (now, attempt, direction))
        self.result, self.scales = _arrays(result), _arrays(scales)
        self.members = now.members.numpy()
        everyone = torch.arange(loop.objective.problem.count, device="cpu")
        self.all_scales = _arrays(loop.rounding.scales(everyone))
        self.status, self.below_rounding, self.kink_suspected = _arrays(
            (result.status, result.below_rounding, result.kink_suspected)
        )

    def finish(self) -> None:
        """Iterate until every member has ended."""
        loop, members = self.loop, self.members
        count = len(members)
        while count:
            if moved := self.find_moved(count):
                self.linearize(moved)
            self.solve(count)
            self.advance(count)
            self.cost(count)
            _gather(self.all_scales, members[:count], self.scales)
            self.judge(count)
            status = self.status[:count]
            self._conclude(status)
            if loop.iteration >= loop.most_iterations:
                status[status == RUNNING] = Status.MAX_ITERATIONS
            before = loop.running_sieve.binned
            count = self.retire(count)
            loop.count_ended(before)
        loop.now = Running._make(tensor[:0] for tensor in loop.now)

    def _conclude(self, status: np.ndarray) -> None:
        """Leave to the loop itself the history, and the tests that only some members are due."""
        loop, count, unconfirmed = self.loop, len(status), None
        if loop.cost_units is not None and len(
            rows := (status == int(Status.CONVERGED)).nonzero()[0]
        ):
            self.confirm = self.confirm or self.confirming(loop.cost_units)
            if self.confirm is None:
                unconfirmed = loop.cost_units
            else:
                self.confirm(status, rows)
        due = np.count_nonzero(self.below_rounding[:count])
        due += np.count_nonzero(self.kink_suspected[:count]) if loop.kinks else 0
        if not (due or loop.run.history or unconfirmed is not None):
            loop.iteration += 1
            return

        def tensors(arrays: list[np.ndarray]) -> list[Tensor]:
            return [torch.from_numpy(array[:count]) for array in arrays]

        before, result = Running._make(tensors(self.now)), StepResult._make(tensors(self.result))
        if unconfirmed is not None:
            loop.confirm_tolerances(before, result, unconfirmed)
        attempt, direction = Attempt._make(tensors(self.attempt)), tensors(self.direction)
        loop.conclude(before, attempt, Direction._make(direction), result)
        if loop.run.history:
            loop.log.copy_last()
