"""``solve``: check the arguments, run a solver on an engine, and return a ``Solution``."""

from __future__ import annotations

import dataclasses
import functools
import warnings
from typing import Any

import torch

from torchda.api.calibrated import (
    ScreenedFit,
    as_calibrated,
    calibrated,
    checked_groups,
    screened_again,
)
from torchda.api.implicit import with_gradients
from torchda.api.refined import needs_refining, refined, refined_calibration
from torchda.api.step_check import too_coarse
from torchda.core.progress import Progress
from torchda.core.refinement import Refinement
from torchda.core.tensors import require_generator
from torchda.engine import Engine
from torchda.models.substeps import TimeStepWarning
from torchda.problems.base import Problem
from torchda.problems.factors import Groups, Request
from torchda.problems.screening import screened
from torchda.problems.window import Window
from torchda.results.factors import doubts
from torchda.results.masked import masked_cell_advice
from torchda.results.solution import Solution
from torchda.solvers.base import Outcome, Run, Solver
from torchda.solvers.default.solver import Default
from torchda.solvers.shared import solve_jointly
from torchda.solvers.status import ConvergenceWarning, Status, expected_ends
from torchda.solvers.stopping import Limits


def solve(
    problem: Problem,
    solver: Solver | None = None,
    *,
    max_iterations: int | None = None,
    max_evaluations: int | None = None,
    ftol: float | None = None,
    gtol: float | None = None,
    xtol: float | None = None,
    backend: str = "auto",
    generator: torch.Generator | None = None,
    history: bool = True,
    progress: bool | None = None,
    differentiable: bool = False,
    check_step: bool = True,
    reject: float | None = None,
    calibrate: Request | None = None,
) -> Solution:
    """Solve every member of a problem.

    Members stop one by one, by default when a full step could gain no more than rounding hides.
    One ``ConvergenceWarning`` sums up those that failed.

    Args:
        problem: A ``StrongConstraint``, ``WeakConstraint`` or ``LeastSquares``.
        solver: The method. The default suits most problems. An ensemble smoother such as ``EnKS``
            makes one pass, so the limits and tolerances below do not apply to it.
        max_iterations: The most trial steps, accepted or not. 500 unless a limit is given.
        max_evaluations: The most function plus Jacobian evaluations, the first ones included.
        ftol: Also stop at an accepted step with |ΔJ| / (1 + J) ≤ ``ftol``.
        gtol: Stop at |∇J| ≤ ``gtol``, in the solver's variables, in place of the default test.
        xtol: Also stop at an accepted step no longer than ``xtol`` times the unknowns.
        backend: ``"auto"``, ``"native"``, ``"cuda"``, ``"compile"`` or ``"eager"``. Only ``"auto"``
            falls back, and it never chooses ``"cuda"``, whose kernels have not run on a GPU.
        generator: The only source of randomness, for solvers that need one.
        history: ``False`` keeps no history, which is all that grows with the iterations.
        progress: Whether to show a bar. By default one appears after two seconds. ``False`` also
            hides those of slow results, such as ``solution.std``.
        differentiable: Whether ``x``, ``trajectory``, ``parameters`` and ``cost`` carry gradients
            to weights and data. Only members that converge give any.
        check_step: Whether to warn of fits that depend on an integrator's fixed time step.
            ``solution.step_too_coarse`` says which.
        reject: Leave out each observation that lies more than this many standard deviations,
            (H B Hᵀ + R)^(1/2), from the background's run. ``solution.rejected`` says which.
        calibrate: Any of ``"cov"``, ``"model_error_cov"`` and ``"background_cov"``. Each member
            gets the ``variance_factors`` on them that maximize its ``log_likelihood``, and is
            solved at those. ``{"cov": "common"}`` asks for one factor on all variables.

    Example:
        >>> problem = da.LeastSquares(lambda x: x**2 - 4, [[1.0], [-1.0]])
        >>> solution = da.solve(problem, backend="eager")
        >>> solution.x.round(decimals=4).tolist(), solution.converged.tolist()
        ([[2.0], [-2.0]], [True, True])
    """
    solver = checked_solver(problem, solver, generator)
    limits, engine = Limits(max_iterations, max_evaluations, ftol, gtol, xtol), Engine(backend)
    differentiable = bool(differentiable) and torch.is_grad_enabled()
    groups = checked_groups(problem, solver, calibrate, differentiable)
    whole = problem  # with all of its observations, as the solution keeps it
    rejected, without_gradient = None, 0
    if reject is not None:
        problem, rejected = screened(problem, reject, backend)
    with torch.inference_mode(False), torch.no_grad(), Progress(problem.count, progress) as bar:
        run = Run(engine, limits, generator, history, bar, differentiable)
        fit = functools.partial(_fit, solver, run, groups)
        outcome = fit(problem)
        if groups is not None and reject is not None and rejected is not None:
            first = ScreenedFit(problem, outcome, rejected)
            problem, outcome, rejected = screened_again(whole, reject, fit, run, first)
        if isinstance(problem, Window) and outcome.substeps is not None:
            problem = problem.refined(Refinement(int(outcome.substeps.max())))
        elif isinstance(problem, Window) and check_step:
            solved = problem if groups is None else as_calibrated(problem, outcome)
            flagged = too_coarse(solved, solver, run, outcome, outcome_of)
            outcome = outcome._replace(step_too_coarse=flagged)
        if differentiable and not solver.unrolls:
            outcome, without_gradient = with_gradients(problem, solver, engine, outcome)
        engine.freeze()
    if groups is not None:
        whole = as_calibrated(whole, outcome)
    settings = _settings(problem, solver, limits, reject, groups)
    solution = Solution(
        outcome, problem.batch_shape, engine.backend, settings, whole, rejected=rejected
    )
    solution._progress = progress is not False
    warn_of_failures(solution, without_gradient)
    return solution


def _settings(
    problem: Problem, solver: Solver, limits: Limits, reject: float | None, groups: Groups | None
) -> dict[str, Any]:
    """Return what ``Solution.settings`` records of a call: the arguments that were given."""
    settings: dict[str, Any] = {"problem": type(problem).__name__, "solver": repr(solver)}
    settings |= {name: v for name, v in dataclasses.asdict(limits).items() if v is not None}
    if reject is not None:
        settings["reject"] = float(reject)
    if shared := getattr(problem, "shared", None):
        settings["shared"] = list(shared)
    if groups is not None:
        settings["calibrate"] = groups.request
    return settings


def _fit(solver: Solver, run: Run, groups: Groups | None, problem: Problem) -> Outcome:
    """Return ``outcome_of``, at the calibrated variances if ``groups`` asks for them."""
    if groups is None:
        return outcome_of(problem, solver, run)
    if isinstance(problem, Window) and needs_refining(problem):
        at_one_level = functools.partial(_fit, solver, run, groups)
        return refined_calibration(problem, solver, run, outcome_of, at_one_level)
    return calibrated(problem, groups, lambda at: outcome_of(at, solver, run), run)


def outcome_of(problem: Problem, solver: Solver, run: Run) -> Outcome:
    """Run the solver on each member, or on all as one if they share parameters."""
    if isinstance(problem, Window) and needs_refining(problem):
        return refined(problem, solver, run, outcome_of)
    if isinstance(problem, Window) and problem.shared:
        return solve_jointly(problem, solver, run)
    return solver.run(problem, run)


def checked_solver(
    problem: Problem, solver: Solver | None, generator: torch.Generator | None
) -> Solver:
    """Return the solver that is meant, once it is clear that it can run on these."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a problem such as StrongConstraint, not {problem!r}")
    solver = Default() if solver is None else solver
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be a solver such as GaussNewton(), not {solver!r}")
    if problem.bounds is not None and not solver.takes_bounds:
        raise ValueError(f"{type(solver).__name__} cannot keep to bounds: use the default solver")
    if generator is not None:
        require_generator(generator)
    return solver


def warn_of_failures(solution: Solution, without_gradient: int = 0) -> None:
    """Warn once, of every end but convergence and the limits that the user set.

    ``without_gradient`` counts the members of a differentiable solve that give no gradient.
    """
    limited = "max_iterations" in solution.settings
    expected = {Status.CONVERGED} if without_gradient else expected_ends(limited)
    failed = {status: count for status, count in solution.counts.items() if status not in expected}
    total, lines = solution.status.numel(), []
    if failed:
        lines = [f"{sum(failed.values())} of {total} members did not converge."]
        lines += [f"{count} {status.name}: {status.advice}" for status, count in failed.items()]
        if solution.backend.caveat:
            lines.append(solution.backend.caveat)
        if solution.problem is not None:
            lines += masked_cell_advice(solution.problem, failed)
    if without_gradient:
        lines.append(
            f"{without_gradient} of {total} members give no gradient. A member gives one only if "
            "it converged, its trajectory and derivatives are finite, and no state with an exact "
            "equation lies on a bound."
        )
    lines += doubts(solution._outcome.factors)
    if lines:
        warnings.warn("\n  ".join(lines), ConvergenceWarning, stacklevel=3)
    if coarse := int(solution.step_too_coarse.sum()):
        warnings.warn(
            f"The time step is unstable or too coarse for {coarse} of {total} members, so their "
            "estimates and errors depend on it: solution.step_too_coarse says which. Give the "
            'model substeps="auto", and scheme="rosenbrock" if it is stiff. If the discrete steps '
            "are the model that is meant, pass check_step=False.",
            TimeStepWarning,
            stacklevel=3,
        )
