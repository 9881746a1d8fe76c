"""Run the outer loop's elementwise work as kernels, which saves torch's overhead per operation.

``Iterative.minimize`` applies this to each loop. It changes no result, and the loop runs without.
"""

from __future__ import annotations

from itertools import islice

from torch import Tensor

from torchda.engine import Fused
from torchda.linalg.direction import Direction
from torchda.solvers.loop.acceptance import Attempt, StepResult
from torchda.solvers.loop.active_set import Running
from torchda.solvers.loop.iteration import OuterLoop, advance
from torchda.solvers.loop.replay import Replay
from torchda.solvers.searches import Armijo, FullStep, Regularization, SmoothDamping

#: The searches that read only their settings and a trial's tensors. A subclass may read more.
COMPILABLE = (FullStep, Armijo, Regularization, SmoothDamping)


def _settings(loop: OuterLoop) -> tuple[float | None, ...]:
    limits = loop.limits
    return limits.ftol, limits.xtol, limits.max_evaluations, loop.trials


def with_kernels(loop: OuterLoop) -> OuterLoop:
    """Replace the loop's elementwise parts by fused forms where allowed, and return it."""
    if not loop.native:
        return loop
    fused_advance = Fused(lambda *columns: [advance(*columns)], key=advance)
    loop.advance = lambda *columns: fused_advance(*columns)[0]
    loop.confirm = fused_confirm = Fused(loop.confirm, key=_settings(loop))
    if type(loop.search) not in COMPILABLE:
        return loop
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
    fused_judge = Fused(judge_columns, key)
    loop.judge = lambda attempt, now, direction, scales, iteration: StepResult._make(
        fused_judge(*attempt, *now, *direction, *scales)
    )

    def take_over(loop: OuterLoop) -> None:
        if fused_advance.in_kernel and fused_judge.in_kernel and Replay.is_ready(loop):
            Replay(loop, confirms=lambda: fused_confirm.in_kernel).finish()

    if Replay.suits(loop):
        loop.take_over = take_over
    return loop
