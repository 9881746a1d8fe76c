"""``cycle``, which checks its arguments into a ``Plan`` and runs that over the record."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.core.draws import forked
from torchda.core.tensors import as_count, as_real, per_member
from torchda.cycling.carried import rank_for
from torchda.cycling.cycled import Cycled
from torchda.cycling.envar import EnVar
from torchda.cycling.objective import require_general
from torchda.cycling.plan import Plan
from torchda.cycling.windows import Windows
from torchda.models.arguments import flat_state
from torchda.problems.base import Problem
from torchda.problems.screening import as_threshold
from torchda.problems.substepping import is_automatic
from torchda.problems.window import Window
from torchda.solvers.base import Solver
from torchda.solvers.default.solver import Default
from torchda.solvers.ensemble.dynamics import as_window, require_priors
from torchda.solvers.ensemble.filter_pass import Carry
from torchda.solvers.ensemble.methods import EnKF, EnsembleMethod
from torchda.solvers.stopping import Limits


def cycle(
    problem: Problem,
    method: Solver | None = None,
    *,
    window: int | None = None,
    shift: int | None = None,
    carry_covariance: bool = False,
    rank: int | None = None,
    ensemble: Any = None,
    keep_ensembles: bool = False,
    reject: float | None = None,
    max_iterations: int | None = None,
    max_evaluations: int | None = None,
    ftol: float | None = None,
    gtol: float | None = None,
    xtol: float | None = None,
    backend: str = "auto",
    generator: torch.Generator | None = None,
    differentiable: bool = False,
    progress: bool | None = None,
) -> Cycled:
    """Assimilate a long record, one observation time or one window after another.

    Each cycle forecasts from the last analysis, x_f = M(x_a), and corrects that forecast with the
    next observations. Results are ``(..., K, n)``, at the K steps that have observations.

    A constant that is observed twice, with a prior of mean 0 and all variances 1:

    >>> observations = da.Observations([[2.0], [2.0]], steps=[1, 2], cov=1.0)
    >>> problem = da.StrongConstraint(lambda x: x, observations, [0.0], background_cov=1.0)
    >>> run = da.cycle(problem, da.GaussNewton(), window=1)
    >>> run.mean.flatten().round(decimals=6).tolist()
    [1.0, 1.5]
    >>> run.resume(da.Observations([[2.0]], steps=[3], cov=1.0)).steps
    [1, 2, 3]

    Args:
        problem: A ``StrongConstraint`` or ``WeakConstraint`` that holds the whole record.
        method: ``EnKF``, ``LETKF``, ``EnKS`` or ``IEnKS``; or any variational solver, for which
            ``background_cov`` serves in every window; or ``EnVar``, which adds an ensemble's
            covariance to that. By default ``EnKF(inflation="adaptive")``, or with ``window`` or
            ``carry_covariance`` the default of ``solve``.
        window: For a variational solver, the length of a window in observation times; by default 1.
        shift: How many times a window moves on; by default its length. It assimilates only those
            newest times, so that no observation is used twice.
        carry_covariance: For a variational solver, make each window's posterior of the state and
            the parameters the next one's prior. For a linear model that is the Kalman filter.
        rank: Carry the covariance as an update of ``background_cov`` in this rank, with no matrix.
            By default it is 32 for a state of over 500 variables. From n on, it is carried whole.
        ensemble: The first ensemble, ``(..., N, n)`` with any estimated parameters after the state,
            in place of draws from the priors.
        keep_ensembles: Keep the ensemble of every analysis, not only its mean and spread.
        reject: Leave out the observations that lie further from the forecast than this many
            standard deviations, sqrt(H P Hᵀ + R). The result's ``rejected`` says which.
        max_iterations: For a variational solver, in each window, as for ``solve``. So are
            ``max_evaluations``, ``ftol``, ``gtol`` and ``xtol``.
        backend: As for ``solve``.
        generator: The only source of randomness. Without one, a private one with a fixed seed.
        differentiable: For an ensemble method, let the results carry gradients to module weights,
            observations, background, covariances, inputs and parameters. Memory then grows with
            the record.
        progress: Whether to show a bar. By default one appears after two seconds. ``False`` also
            hides that of a slow ``save``.
    """
    record = as_window(problem, "cycle")
    if record.shared:
        raise ValueError("cycle runs each member on its own, so it cannot take shared: use solve")
    if is_automatic(record.model):
        raise ValueError(
            'cycle cannot take substeps="auto": give substeps a number, such as the '
            "solution.substeps of a solve over the first part of the record"
        )
    if method is None:
        method = Default() if window is not None or carry_covariance else EnKF(inflation="adaptive")
    if not isinstance(method, Solver):
        raise TypeError(f"method must be a filter or a solver, such as EnKF(), not {method!r}")
    if problem.bounds is not None and not method.takes_bounds:
        raise ValueError(f"{type(method).__name__} cannot keep to bounds: use a variational solver")
    limits = Limits(max_iterations, max_evaluations, ftol, gtol, xtol)
    name = type(method).__name__
    carry = Carry(forked(generator, record.device).get_state())
    scheme: EnsembleMethod | Windows
    if isinstance(method, EnsembleMethod):
        given = {"window": window, "shift": shift, **vars(limits)}
        _refuse(given, f"is for variational solvers, and method is {name}")
        scheme = method
    else:
        _refuse(
            {"differentiable": differentiable or None},
            f"is for ensemble filters, and method is {name}",
        )
        scheme = _windows(method, window, shift)
    if not isinstance(method, EnsembleMethod | EnVar):
        given = {"ensemble": ensemble, "keep_ensembles": keep_ensembles or None}
        _refuse(given, f"is for ensemble filters, and method is {name}")
    elif ensemble is None:
        require_priors(record, name)
    else:
        if isinstance(method, EnVar) and method.ensemble_weight < 1:
            require_priors(record, name)
        carry = carry._replace(held=_first_ensemble(ensemble, record, method.members)[:, :, None])
    rank = _carried_rank(record, method, carry_covariance, rank)
    plan = Plan(
        scheme,
        limits,
        backend,
        keep_ensembles=keep_ensembles,
        differentiable=differentiable,
        progress=progress,
        reject=None if reject is None else as_threshold(reject),
        carry_covariance=bool(carry_covariance),
        rank=rank,
    )
    return Cycled(plan, plan.run(record, carry), record)


def _windows(method: Solver, window: int | None, shift: int | None) -> Windows:
    length = as_count(1 if window is None else window, "window", minimum=1)
    moved = length if shift is None else as_count(shift, "shift", minimum=1)
    if moved > length:
        raise ValueError(f"shift is {moved}, but must not exceed window, which is {length}")
    if moved < length and isinstance(method, EnVar):
        raise ValueError(
            f"shift is {moved}, but the windows of EnVar do not overlap: leave shift out, or pass "
            f"window={moved}"
        )
    return Windows(method, length, moved)


def _carried_rank(problem: Window, method: Solver, carries: bool, rank: int | None) -> int | None:
    """Check ``carry_covariance`` and ``rank``, and return the rank that is used, if any."""
    if not isinstance(carries, bool | np.bool_):
        raise TypeError(
            f"carry_covariance must be True or False, but it is {carries!r}. For a low rank, pass "
            "carry_covariance=True, rank=..."
        )
    if not carries:
        _refuse({"rank": rank}, "is that of a carried covariance: pass carry_covariance=True too")
        return None
    if isinstance(method, EnsembleMethod | EnVar):
        raise ValueError(
            f"carry_covariance is for variational solvers, and method is {type(method).__name__}, "
            "whose ensemble carries the covariance: leave it out"
        )
    require_general(method, "carry_covariance=True")
    return rank_for(problem, None if rank is None else as_count(rank, "rank", minimum=1))


def _first_ensemble(ensemble: Any, problem: Window, size: int) -> Tensor:
    """Return the user's ensemble as ``(members or 1, N, n + parameters)``."""
    states = as_real(ensemble, "ensemble")
    if not problem.estimate.size:
        states = flat_state(states, problem.state_shape, "ensemble")
    shape = (size, problem.n + problem.estimate.size)
    return per_member(states, "ensemble", problem.batch_shape, shape, problem.dtype, problem.device)


def _refuse(options: dict[str, Any], reason: str) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name} {reason}")
