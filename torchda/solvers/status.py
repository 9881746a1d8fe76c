"""How a member's solve ended, and what to try next. Solvers set it, and ``Solution`` shows it."""

from __future__ import annotations

import enum

from torch import Tensor

#: The status of a member that has not ended yet.
RUNNING = -1


class Status(enum.IntEnum):
    """How a member ended. ``Solution.status`` holds these as integers."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    MAX_EVALUATIONS = 2
    STALLED = 3
    DIVERGED = 4
    NONFINITE_START = 5
    SINGULAR = 6
    OVERFLOW = 7
    MAX_DAMPING = 8
    LOST_TRACK = 9
    UNCALIBRATED = 10
    MAX_SUBSTEPS = 11
    CONDITION_FAILED = 12

    @property
    def advice(self) -> str:
        """What happened, and what to try."""
        return _ADVICE[self]


_ADVICE = {
    Status.CONVERGED: "The stopping test was met.",
    Status.MAX_ITERATIONS: "The iterations ran out: raise max_iterations, or start closer.",
    Status.MAX_EVALUATIONS: "The evaluations ran out: raise max_evaluations, or start closer.",
    Status.STALLED: (
        "No step lowers the cost, yet the gradient is not small enough: the fit may rest on a "
        "kink of the model, as from clamp, abs or where, and can then still be a minimum; or an "
        "unknown may be running off to infinity, and needs bounds or a prior. Otherwise check the "
        "model with taylor_test, use float64, or ask for a looser gtol."
    ),
    Status.DIVERGED: (
        "The cost or its derivative stopped being finite, and the best iterate was kept: use "
        "LevenbergMarquardt or a line search, a shorter window, or a smaller time step."
    ),
    Status.NONFINITE_START: (
        "The cost is NaN or infinite at the first guess: check it and the data, and that the model "
        "and operators can run from it."
    ),
    Status.SINGULAR: (
        "The system is singular, or nearly so, as the data do not determine every unknown: observe "
        "more, or add a background_cov or a prior variance."
    ),
    Status.CONDITION_FAILED: (
        "An iterate failed a sufficient condition for convergence, and stop=True ends there: "
        "choose alpha with alpha.choose, start closer, or leave stop out."
    ),
    Status.MAX_SUBSTEPS: (
        'substeps="auto" reached its limit, and the answer still depends on the step: use a '
        'smaller dt, a scheme of higher order, or scheme="rosenbrock" if the model is stiff.'
    ),
    Status.OVERFLOW: "The shooting recursion overflowed: use more segments.",
    Status.MAX_DAMPING: (
        "The damping passed its limit, the usual end when gradients are noisy: for more accuracy, "
        "lower the noise or use more ensemble members."
    ),
    Status.UNCALIBRATED: (
        "The fit converged, but variance_factors are not a maximum of the likelihood: start from "
        "variances nearer the truth, calibrate fewer factors, or give every unknown a prior."
    ),
    Status.LOST_TRACK: (
        "The forecasts lost track of the observations, as χ² per observation stayed above 2: use "
        'inflation="adaptive", more members, localization, or larger error covariances.'
    ),
}


def converged_or_stalled(status: Tensor) -> Tensor:
    """Return who ended because no step lowers the cost, and not by a limit or a failure."""
    return (status == Status.CONVERGED) | (status == Status.STALLED)


def expected_ends(iterations_limited: bool) -> set[Status]:
    """Return the ends that deserve no warning: convergence, and the limits that the user set."""
    ends = {Status.CONVERGED, Status.MAX_EVALUATIONS, Status.MAX_DAMPING, Status.CONDITION_FAILED}
    return ends | {Status.MAX_ITERATIONS} if iterations_limited else ends


class ConvergenceWarning(RuntimeWarning):
    """Some members of a batch failed. ``Solution.status`` says which."""
