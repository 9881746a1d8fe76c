"""The warnings of a cycled run: of settings that serve it badly, and of members that failed."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from torchda.core.warning import warn
from torchda.cycling.carried import MAX_WHOLE
from torchda.cycling.envar import EnVar
from torchda.cycling.windows import Windows
from torchda.problems.window import Window
from torchda.results.masked import masked_cell_advice
from torchda.solvers.ensemble.dynamics import measured
from torchda.solvers.ensemble.methods import EnsembleMethod
from torchda.solvers.probabilistic import ProbabilisticLM
from torchda.solvers.status import ConvergenceWarning, Status
from torchda.solvers.steps.base import Direct

DIVERGENCE_ADVICE = (
    "The ensemble stopped being finite, and its results are NaN from then on: check the background "
    "and the data, or use a smaller time step or less inflation."
)
#: Past this many observations in a window, an adjoint run for each costs more than an inner loop.
MAX_DIRECT_ROWS = 200


def warn_of_static_priors(problem: Window) -> None:
    """Warn if windows with a static prior pull estimated parameters back to it."""
    variances = problem.estimate.unpack(problem.estimate.variance)
    if names := [repr(name) for name, variance in variances.items() if variance.isfinite().any()]:
        warn(
            f"every window pulls {', '.join(names)} back to the first prior, so the estimate "
            "does not improve with the record: pass carry_covariance=True to cycle, which "
            "makes each window's posterior the next one's prior"
            + (" and takes no bounds" if problem.bounds else "")
        )


def warn_of_direct_steps(problem: Window, scheme: Windows, times: int) -> None:
    """Warn if a low-rank or hybrid prior, which has no matrix, gets a step that needs one.

    ``times`` is the number of the record's observation times.
    """
    solver = scheme.solver.solver if isinstance(scheme.solver, EnVar) else scheme.solver
    step = getattr(solver, "step", None)
    is_direct = step == "exact" if isinstance(solver, ProbabilisticLM) else isinstance(step, Direct)
    values = sum(instrument.values[0].numel() for instrument in measured(problem))
    rows = values * min(scheme.shift, times) // times
    if is_direct and problem.n > MAX_WHOLE and rows > MAX_DIRECT_ROWS:
        warn(
            f"the direct step of {type(solver).__name__} forms the Jacobian of {problem.n:,} "
            f"variables by an adjoint run for each of a window's {rows:,} or so observations, in "
            "every iteration, which is slow: leave the solver out, or use "
            "GaussNewton(step=ConjugateGradient())"
        )


def warn_of_failures(
    problem: Window,
    scheme: EnsembleMethod | Windows,
    statuses: Tensor,
    expected: set[Status],
    further: Sequence[str],
) -> None:
    """Warn once, of the unexpected ``statuses``, ``(members, K)``, and of ``further`` lines."""
    failures = set(map(Status, statuses.unique().tolist())) - expected
    lines = list(further)
    for status in failures:
        count = int((statuses == status).any(-1).sum())
        advice = status.advice if isinstance(scheme, Windows) else DIVERGENCE_ADVICE
        lines.append(f"{count} of {len(statuses)} members had {status.name}: {advice}")
    if lines:
        lines = sorted(lines) + masked_cell_advice(problem, failures)
        warn("\n  ".join(lines), ConvergenceWarning)
