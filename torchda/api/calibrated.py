"""A solve with ``calibrate=``: fit, maximize the likelihood, and fit again at the factors found.

The user's solver makes the first fit and the last. Those between are warm starts.
"""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.engine import Engine
from torchda.problems.analysis import Analysis
from torchda.problems.base import Problem
from torchda.problems.factors import Factors, Groups, Request, with_factors
from torchda.problems.screening import rejected, without
from torchda.problems.strong.objective import StrongObjective
from torchda.problems.window import Window
from torchda.solvers.base import Outcome, Run, Solver
from torchda.solvers.calibration.ascent import Maximum, maximize
from torchda.solvers.calibration.joint import JointLikelihood
from torchda.solvers.calibration.likelihood import Likelihood, Point
from torchda.solvers.default.solver import Default
from torchda.solvers.newton import Iterative
from torchda.solvers.status import Status
from torchda.solvers.stopping import Limits

#: The most maximizations. One more follows if a fit from the first guess finds a lower minimum.
MAX_ROUNDS = 3
#: The most times that ``reject`` screens anew.
MAX_SCREENINGS = 5
#: Costs that differ by less than this, and than this share, belong to the same minimum.
SAME_COST, SAME_SHARE = 0.01, 1e-5


def checked_groups(
    problem: Problem, solver: Solver, request: Request | None, differentiable: bool = False
) -> Groups | None:
    """Return what ``calibrate`` asks for, if anything, once it is clear that it can be found."""
    if request is None or not (groups := Groups(problem, request)).size:
        return None
    if not isinstance(solver, Default | Iterative):
        raise ValueError(
            f"{type(solver).__name__} cannot take calibrate: use the default solver, GaussNewton "
            "or LevenbergMarquardt, and then pass solution.problem to this one"
        )
    if differentiable:
        raise ValueError(
            "differentiable=True cannot be used with calibrate: calibrate first, and then "
            "differentiate a solve of solution.problem"
        )
    return groups


def calibrated(
    problem: Problem, groups: Groups, fit: Callable[[Window], Outcome], run: Run
) -> Outcome:
    """Return the outcome of ``fit`` at the factors of greatest likelihood, with those factors."""
    assert isinstance(problem, Window)
    outcome = fit(problem)
    everyone = torch.arange(problem.count, device=problem.device)
    # Members that share parameters have one likelihood, without those that could not start.
    joint = everyone[:0]
    if problem.shared:
        joint = everyone[outcome.final.status != Status.NONFINITE_START]
    likelihood = _likelihood(problem, groups, run, len(joint))
    log_factor = likelihood.problem.background.new_zeros(problem.count, groups.size)
    rows = joint if len(joint) else everyone
    best: Maximum | None = None
    for _ in range(MAX_ROUNDS):
        z = _unknowns(likelihood, outcome.analysis, rows, log_factor[rows])
        best = _merged(best, rows, maximize(likelihood, rows, log_factor[rows], z), problem.count)
        log_factor = best.point.log_factor
        posed = with_factors(problem, groups.tables(log_factor.exp()))
        run.progress(-problem.count)
        outcome = fit(posed)
        excess = _excess_cost(problem, outcome, best, joint)
        rows = (excess < -1).nonzero()[:, 0]
        if not len(rows):
            break
    assert best is not None

    # Where the fit from the first guess misses the search's minimum, it is started there.
    reached = (outcome.final.status == Status.CONVERGED) & (excess <= 1)
    missed = best.converged & ~(excess < -1) & ~reached
    if missed.any():
        warm = likelihood.posed(everyone, log_factor).analysis(best.point.z)
        run.progress(-problem.count)
        chosen = best.converged if len(joint) else missed
        outcome = fit(_starting_at(posed, warm, outcome.analysis, chosen))
        excess = _excess_cost(problem, outcome, best, joint)
    return _reported(problem, groups, outcome, best, best.converged & (excess.abs() <= 1))


def _excess_cost(problem: Window, outcome: Outcome, best: Maximum, joint: Tensor) -> Tensor:
    """Return each fit's cost less the search's. Within ±1, both are at the same minimum."""
    cost, searched = outcome.final.cost.double(), best.point.cost
    if len(joint):
        cost, searched = (c.index_fill(0, joint, c[joint].sum()) for c in (cost, searched))
    share = max(SAME_SHARE, torch.finfo(problem.dtype).eps ** 0.5)
    return (cost - searched) / (SAME_COST + share * searched)


def _reported(
    problem: Window, groups: Groups, outcome: Outcome, best: Maximum, settled: Tensor
) -> Outcome:
    """Add the factors to the outcome. A fit that has not ``settled`` is ``UNCALIBRATED``."""
    status = outcome.final.status
    status = status.masked_fill(~settled & (status == Status.CONVERGED), Status.UNCALIBRATED)
    std = best.std.where(settled[:, None], torch.nan).masked_fill(groups.exact(problem), 0)
    factors = Factors(
        value=groups.tables(best.point.log_factor.exp().to(problem.dtype)),
        std=groups.tables(std.to(problem.dtype)),
        zero=groups.tables(best.zero & settled[:, None]),
    )
    return outcome._replace(final=outcome.final._replace(status=status), factors=factors)


def as_calibrated(problem: Problem, outcome: Outcome) -> Window:
    """Return the problem with its covariances times the outcome's factors."""
    assert isinstance(problem, Window) and outcome.factors is not None
    return with_factors(problem, outcome.factors.value)


class ScreenedFit(NamedTuple):
    """A problem without the values that ``reject`` left out, and its fit."""

    problem: Problem
    outcome: Outcome
    rejected: list[Tensor]  #: for each of the user's observations, in its own rows


def screened_again(
    whole: Problem,
    reject: float,
    fit: Callable[[Problem], Outcome],
    run: Run,
    last: ScreenedFit,
) -> ScreenedFit:
    """Screen by the calibrated errors and calibrate anew, until the same values are left out.

    Stated errors that are too small would otherwise reject good values, and so stay too small.
    """
    assert isinstance(whole, Window)
    for _ in range(MAX_SCREENINGS):
        flags = rejected(as_calibrated(whole, last.outcome), reject, Engine(run.engine.requested))
        pairs = zip(whole.instruments, flags, strict=False)
        now = [item.in_given_rows(flag.float()) == 1 for item, flag in pairs]
        if all(map(torch.equal, now, last.rejected)):
            break
        run.progress(-whole.count)
        kept = without(whole, flags)
        last = ScreenedFit(kept, fit(kept), now)
    return last


def _likelihood(problem: Window, groups: Groups, run: Run, joint: int) -> Likelihood:
    """Return the likelihood, in float64 if the model runs in it, of so many ``joint`` members."""

    def bind(posed: Window) -> Likelihood:
        engine = Engine(run.engine.requested)
        quiet = Run(engine, Limits(), history=False, progress=lambda _: run.progress(0))
        if joint:
            return JointLikelihood(posed, groups, quiet, joint)
        return Likelihood(posed.unshared(), groups, quiet)

    if problem.dtype != torch.float64:
        # A function may close over tensors in float32, which cannot be converted.
        with contextlib.suppress(RuntimeError, TypeError, ValueError):
            return bind(problem.to(torch.float64))
    return bind(problem)


def _unknowns(likelihood: Likelihood, found: Analysis, rows: Tensor, log_factor: Tensor) -> Tensor:
    """Return some members' estimates as the unknowns of their objective at these factors."""
    objective = likelihood.posed(rows, log_factor)
    x, theta = (part[rows].to(log_factor.dtype) for part in _estimates(found))
    if isinstance(objective, StrongObjective):
        return objective.control.encode(x, theta, len(rows))
    return torch.cat([x.flatten(1), theta], 1)


def _estimates(found: Analysis) -> tuple[Tensor, Tensor]:
    theta = [value.reshape(len(value), -1) for value in found.parameters.values()]
    return found.x, torch.cat([found.x.new_zeros(len(found.x), 0), *theta], 1)


def _merged(old: Maximum | None, rows: Tensor, new: Maximum, count: int) -> Maximum:
    """Put ``new`` into these rows. The others start with factors of 1, not converged."""

    def zeros(like: Tensor) -> Tensor:
        return like.new_zeros(count, *like.shape[1:])

    if old is None:
        point = Point._make(map(zeros, new.point))
        old = Maximum(point, zeros(new.converged), zeros(new.std), zeros(new.zero))
    for whole, part in zip(old.point, new.point, strict=True):
        whole[rows] = part
    old.converged[rows], old.std[rows], old.zero[rows] = new.converged, new.std, new.zero
    return old


def _starting_at(problem: Window, warm: Analysis, cold: Analysis, chosen: Tensor) -> Window:
    """Return the problem with a first guess: ``warm`` for the ``chosen``, and else ``cold``."""
    changed = copy.copy(problem)
    changed.first_guess, changed.parameter_guess = (
        a.to(b).where(chosen.view(-1, *[1] * (b.ndim - 1)), b)
        for a, b in zip(_estimates(warm), _estimates(cold), strict=True)
    )
    if hasattr(changed, "insert_observations"):
        changed.insert_observations = False
    return changed
