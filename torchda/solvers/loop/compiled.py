"""Run the outer loop's elementwise work as kernels, which saves torch's overhead per operation.

``Iterative.minimize`` applies this to each loop. It changes no result, and the loop runs without.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import islice

from torch import Tensor

from torchda.core.tensors import keep_rows
from torchda.engine import Fused
from torchda.linalg.direction import Direction
from torchda.solvers.loop.acceptance import Attempt, StepResult
from torchda.solvers.loop.active_set import Running
from torchda.solvers.loop.iteration import OuterLoop, advance
from torchda.solvers.loop.replay import Replay
from torchda.solvers.searches import Armijo, FullStep, Regularization, SmoothDamping

#: The searches that read only their settings and a trial's tensors. A subclass may read more.
COMPILABLE = (FullStep, Armijo, Regularization, SmoothDamping)

Judge = Callable[..., StepResult]


def _settings(loop: OuterLoop) -> tuple[float | None, ...]:
    """Return the numbers that are compiled into its kernels, and so tell them apart."""
    limits = loop.limits
    return limits.ftol, limits.xtol, limits.max_evaluations, loop.trials


def with_kernels(loop: OuterLoop) -> OuterLoop:
    """Replace the loop's elementwise parts by fused forms where allowed, and return it."""
    if not loop.run.engine.allows_kernels(on_any_target=True):
        return loop
    if not loop.native:
        if type(loop.search) in COMPILABLE:
            norms = loop.limits.xtol is not None or not loop.objective.definite
            judge, _ = _fused_judge(loop)
            loop.judge = _on_long_rows(judge, norms)
        return loop
    fused_advance = Fused(lambda *columns: [advance(*columns)], key=advance)
    loop.advance = lambda *columns: fused_advance(*columns)[0]
    loop.confirm = fused_confirm = Fused(loop.confirm, key=_settings(loop))
    if type(loop.search) not in COMPILABLE:
        return loop
    loop.judge, fused_judge = _fused_judge(loop)

    def take_over(loop: OuterLoop) -> None:
        if fused_advance.in_kernel and fused_judge.in_kernel and Replay.is_ready(loop):
            Replay(loop, confirms=lambda: fused_confirm.in_kernel).finish()

    if Replay.suits(loop):
        loop.take_over = take_over
    return loop


def _fused_judge(loop: OuterLoop) -> tuple[Judge, Fused]:
    """Return what stands in for the loop's ``judge``, and the ``Fused`` that it calls."""
    # No closure may hold the loop: the cycle would keep its linearizations until it is collected.
    judge = loop.judge

    def judge_columns(*columns: Tensor) -> StepResult:
        rest = iter(columns)
        attempt = Attempt._make(islice(rest, len(Attempt._fields)))
        now = Running._make(islice(rest, len(Running._fields)))
        direction = Direction._make(islice(rest, len(Direction._fields)))
        return judge(attempt, now, direction, scales=tuple(rest), iteration=0)

    rounding = None if loop.system.noisy else (loop.rounding.slack, loop.rounding.share)
    key = (loop.search, _settings(loop), rounding)
    fused = Fused(judge_columns, key, loop.run.engine.target)

    def call(
        attempt: Attempt, now: Running, direction: Direction, scales: Sequence[Tensor], _: int
    ) -> StepResult:
        return StepResult._make(fused(*attempt, *now, *direction, *scales))

    return call, fused


def _on_long_rows(judge: Judge, norms: bool) -> Judge:
    """A judge reads no step, and of the unknowns at most their ``norms``: it gets only those."""

    def call(attempt: Attempt, now: Running, direction: Direction, *rest: object) -> StepResult:
        old = new = unread = now.cost.unsqueeze(1)
        if norms:
            old, new = (z.norm(dim=1, keepdim=True) for z in (now.z, attempt.z))
        short = attempt._replace(z=new), now._replace(z=old), direction._replace(step=unread)
        result = judge(*short, *rest)
        return result._replace(z=keep_rows(attempt.z, result.rejections.logical_not(), now.z))

    return call
