"""The default solver's stopping test for a large state: stop far below the analysis error.

A Gauss-Newton step that predicts a decrease d is √(2 d) posterior standard deviations long. Going
on to the rounding of the cost would take several times as many outer loops, and change nothing.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchda.linalg.direction import Direction
from torchda.problems.base import Problem
from torchda.problems.strong.problem import StrongConstraint
from torchda.problems.window import Window
from torchda.solvers.base import Run
from torchda.solvers.steps.base import Direct, Step
from torchda.solvers.steps.krylov_system import INSPECTED_TOLERANCE
from torchda.solvers.steps.sizing import LARGE_STATE, window_unknowns
from torchda.solvers.stopping import NEGLIGIBLE_DECREASE, Limits

#: A step is negligible up to ``NEGLIGIBLE_DECREASE``, or up to this root mean square over the
#: state, in standard deviations.
NEGLIGIBLE_STEP = 1e-3
#: On a kink, as from a ReLU, the prediction never vanishes. A step that fails brackets the minimum,
#: and may predict this many times as much, or as much as half a standard deviation gives.
KINK_FACTOR, KINK_DECREASE = 10, 0.125
#: The most by which misfits above the stated errors may raise the posterior variance.
MAX_INFLATION = 4
#: A step that gains what it predicted to within this share shows the problem to be linear.
LINEAR_MISMATCH = 1e-3
#: Each outer loop then gains a digit, and users compare with closed forms: it gets three more.
LINEAR_FACTOR = 1e-6


@dataclass(frozen=True)
class AnalysisLimits(Limits):
    """The user's limits, and the test of a negligible step."""

    ends_on_negligible_steps = True
    #: The decrease that a negligible step predicts, if the stated errors are right.
    decrease: float = 0.0
    values: int = 1  #: observed by each member
    #: The share of the gradient that an inner loop may leave, where the Hessian is at least I.
    unresolved: float = 0.0

    def negligible_decrease(self, cost: Tensor, decrease: Tensor, predicted: Tensor) -> Tensor:
        failed = max(KINK_FACTOR * self.decrease, KINK_DECREASE)
        linear = (decrease - predicted).abs() <= LINEAR_MISMATCH * predicted
        bound = torch.full_like(cost, self.decrease).masked_fill_(decrease <= 0, failed)
        bound.masked_fill_(linear, LINEAR_FACTOR * self.decrease)
        # 2 J per value estimates the true error variances over the stated ones.
        return bound * (cost * (2 / self.values)).clamp(max=MAX_INFLATION)

    def remaining_decrease(self, full: Direction) -> Tensor:
        return full.decrease + (self.unresolved * full.gradient_norm).square() / 2

    def expected_iterations(self) -> int:
        return min(8, super().expected_iterations())


def limits_for(problem: Problem, step: Step, run: Run) -> Limits:
    """Return the user's limits, with this test if the state is large and they name no other.

    An implicit gradient is only as exact as the minimum. With no background, an inner loop cannot
    bound what it has missed. Both keep the test of rounding alone.
    """
    limits = run.limits
    named = any(tolerance is not None for tolerance in (limits.ftol, limits.gtol, limits.xtol))
    if named or run.differentiable:
        return limits
    if not isinstance(problem, Window) or problem.background_cov is None:
        return limits
    direct = isinstance(step, Direct)
    if direct and window_unknowns(problem) <= LARGE_STATE:
        return limits
    whitened = isinstance(problem, StrongConstraint) and problem.estimate.variance.isfinite().all()
    return AnalysisLimits(
        limits.max_iterations,
        limits.max_evaluations,
        decrease=max(NEGLIGIBLE_DECREASE, NEGLIGIBLE_STEP**2 / 2 * window_unknowns(problem)),
        values=sum(instrument.record.values[0].numel() for instrument in problem.instruments),
        unresolved=INSPECTED_TOLERANCE if whitened and not direct else 0.0,
    )
