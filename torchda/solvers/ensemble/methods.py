"""The public sequential filters and smoothers.

Each reduces to the ``Settings`` of a ``FilterPass``. ``solve`` runs that over one window through
``EnsembleMethod.run``, and ``cycle`` over a long record.
"""

from __future__ import annotations

import dataclasses
import math
import numbers
from abc import abstractmethod
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchda.core.draws import forked
from torchda.core.memory import require_memory
from torchda.core.tensors import as_count, finite_rows, widen
from torchda.engine import Engine, Workload
from torchda.problems.base import Objective, Problem
from torchda.problems.differentiable import differentiable_results
from torchda.problems.strong.objective import StrongObjective
from torchda.problems.weak.objective import WeakObjective
from torchda.problems.window import Window
from torchda.solvers.base import FinalState, Outcome, Run, Solver
from torchda.solvers.ensemble.analysis import EnsembleAnalysis
from torchda.solvers.ensemble.divergence import lost_times
from torchda.solvers.ensemble.dynamics import Dynamics, as_window, require_priors
from torchda.solvers.ensemble.filter_pass import Carry, FilterPass, Settings, Tables, assimilate
from torchda.solvers.ensemble.localization import GaspariCohn
from torchda.solvers.history import Log
from torchda.solvers.status import Status

#: The names of the analyses, and whether each perturbs the observations.
UPDATES = {"sqrt": False, "square_root": False, "perturbed": True, "stochastic": True}


@dataclass(frozen=True)
class EnsembleMethod(Solver):
    """A method that takes an ensemble through the observations once, in order of time."""

    members: int = 100
    _: dataclasses.KW_ONLY
    inflation: float | Literal["adaptive"] = 1.0
    rotate: bool = False
    unrolls = True

    def __post_init__(self) -> None:
        given = self.inflation
        positive = isinstance(given, numbers.Real) and 0 < float(given) < math.inf
        if not positive and not (isinstance(given, str) and given == "adaptive"):
            raise ValueError(
                f"inflation must be a positive number or 'adaptive', but it is {given!r}"
            )
        self.settings()

    @abstractmethod
    def settings(self) -> Settings:
        """Return the checked settings."""

    def _settings(self, lag: int | None, least_lag: int = 0) -> Settings:
        members = as_count(self.members, "members", minimum=2)
        lag = None if lag is None else as_count(lag, "lag", least_lag)
        adaptive = self.inflation == "adaptive"
        inflation = 1.0 if adaptive else float(self.inflation)
        return Settings(members, lag, inflation, bool(self.rotate), adaptive=adaptive)

    def dynamics(
        self, problem: Window, engine: Engine, steps: int, held: int, differentiable: bool
    ) -> Dynamics:
        """Check the problem, and prepare a run of ``steps`` that holds ``held`` states at once."""
        name, settings = type(self).__name__, self.settings()
        if any(instrument.loss for instrument in problem.instruments):
            raise ValueError(f"{name} assumes Gaussian errors: for a robust loss, use LMEnKS")
        width, rows = problem.n + problem.estimate.size, problem.count * settings.members
        # The numbers per member in N × N matrices.
        square = settings.members * bool(settings.rotate or settings.iterations)
        if settings.localization is not None:
            square = 8 * settings.members
        require_memory(
            4.0 * rows * (held * width + square) * problem.background.itemsize,
            problem.device,
            f"{name} with {settings.members:,} members for {problem.count:,} problems",
            "Use fewer members, a smaller batch, or cycle with a lag",
        )
        work = Workload(rows, max(steps, 1), 0, evaluations=1 + settings.iterations)
        return Dynamics(problem, engine, work, differentiable)

    def run(self, problem: Problem, run: Run) -> Outcome:
        window = as_window(problem, type(self).__name__)
        require_priors(window, type(self).__name__)
        carry = Carry(forked(run.generator, window.device).get_state())
        with torch.set_grad_enabled(run.differentiable):
            dynamics = self.dynamics(
                window, run.engine, window.steps, window.steps + 1, run.differentiable
            )
            settings = self.settings()._replace(skip_gaps=True)
            tables, _ = assimilate(settings, dynamics, carry, _whole_window)
            objective = window.bind(dynamics.prepared(), "values")
            mean = tables["states"].mean(1)
            finite = finite_rows(mean)
            mean = mean.where(finite[:, None, None], dynamics.placeholder)
            z, error = _unknowns(objective, mean[..., : window.n], mean[:, -1, window.n :], finite)
            cost = _cost(objective, z, finite, run.differentiable)
            analysis = EnsembleAnalysis(window, tables["states"], error)
        run.progress(window.count)
        status = pass_status(window, finite).masked_fill(finite & tables["lost"], Status.LOST_TRACK)
        final = _one_pass(z.detach(), cost, status, run.history)
        return Outcome(analysis, final, objective.degrees_of_freedom())


def _unknowns(
    objective: Objective, x: Tensor, theta: Tensor, finite: Tensor
) -> tuple[Tensor, Tensor | None]:
    """Return the unknowns of a trajectory and parameters, and a weak constraint's model errors."""
    if isinstance(objective, StrongObjective):
        return objective.control.encode(x[:, 0], theta, len(x)), None
    assert isinstance(objective, WeakObjective)
    z = objective.pack(x, theta)
    error = objective.model_error(*objective.decode(z.detach()))
    return objective.clip(z), error.where(finite[:, None, None], torch.nan)


def _cost(objective: Objective, z: Tensor, finite: Tensor, differentiable: bool) -> Tensor:
    """Return J, or NaN for a realization that is not ``finite``."""
    with torch.no_grad():
        cost = objective.cost(z).where(finite, torch.nan)
    if differentiable and len(rows := cost.isfinite().nonzero()[:, 0]):
        results = differentiable_results(objective.select(rows), z[rows], None)
        return cost.index_copy(0, rows, results.cost)
    return cost


def pass_status(problem: Window, finite: Tensor) -> Tensor:
    """Return the status of realizations, given which stayed finite to the end."""
    status = torch.where(finite, Status.CONVERGED, Status.DIVERGED)
    bad_start = ~finite & ~widen(finite_rows(problem.background), problem.count)
    return status.masked_fill(bad_start, Status.NONFINITE_START)


def _whole_window(filter_pass: FilterPass) -> Tables:
    """Collect the ensemble at every step. It is NaN after a realization's last finite analysis."""
    parts, last = [], filter_pass.dynamics.problem.steps
    reached = torch.where(filter_pass.alive, 0, -1)
    chi2 = torch.zeros_like(filter_pass.counts)
    for k, time in enumerate(filter_pass.remaining):
        parts.append(filter_pass.advance(time.step, every_step=True).clone())
        chi2[:, k] = filter_pass.analyze().chi2.detach()
        reached = reached.masked_fill(filter_pass.alive, time.step)
    filter_pass.advance(last, every_step=True)
    reached = reached.masked_fill(filter_pass.alive, last)
    failed = torch.arange(last + 1, device=reached.device) > reached[:, None]
    states = torch.cat([*parts, filter_pass.held], 2)
    return {
        "states": states.masked_fill(failed[:, None, :, None], torch.nan),
        "lost": lost_times(chi2 / filter_pass.counts, filter_pass.counts, None, 1).any(1),
    }


def _one_pass(z: Tensor, cost: Tensor, status: Tensor, history: bool) -> FinalState:
    """Report the pass as one iteration, with one evaluation and no Jacobian."""
    log, ones = Log(len(z)), torch.ones_like(status)
    if history:
        members = torch.arange(len(z), device=z.device)
        log.add(1, members, {"cost": cost.detach(), "evaluations": ones})
    return FinalState(z, cost, status, ones, ones.clone(), torch.zeros_like(ones), log)


@dataclass(frozen=True, kw_only=True)
class EnKF(EnsembleMethod):
    """The ensemble Kalman filter. It needs no derivative.

    At each observation time the mean moves by K (y - mean of H(x)), with the gain
    K = P_xy (P_yy + R)⁻¹ from the ensemble's sample covariances. The solution's ensemble is
    ``(..., N, T + 1, n)``.

    Args:
        members: N, the size of each ensemble.
        update: ``"sqrt"`` for the symmetric square root, or ``"perturbed"`` for the stochastic
            filter, with perturbed observations.
        inflation: The factor on the present anomalies after each analysis, or ``"adaptive"`` to
            learn it from the innovations, for each problem of the batch.
        rotate: Whether to mix the members after each analysis, by a random rotation that keeps
            their mean and covariance.
        localization: A ``GaspariCohn`` taper, to analyze each variable with the observations near.

    Example:
        The prior N(0, 1) and an observation of 2 with variance 1 give N(1, 1/2).

        >>> observations = da.Observations([[2.0]], steps=[1], cov=1.0)
        >>> problem = da.StrongConstraint(lambda x: x, observations, [0.0], 1.0)
        >>> generator = torch.Generator().manual_seed(0)
        >>> solution = da.solve(problem, da.EnKF(5000), generator=generator)
        >>> [round(x, 1) for x in solution.trajectory[:, 0].abs().tolist()]
        [0.0, 1.0]
    """

    update: str = "sqrt"
    localization: GaspariCohn | None = None

    def settings(self) -> Settings:
        if not isinstance(self.update, str) or self.update not in UPDATES:
            raise ValueError(f"update must be one of {list(UPDATES)}, but it is {self.update!r}")
        if not isinstance(self.localization, GaspariCohn | None):
            raise TypeError(
                f"localization must be a GaspariCohn(radius, ...), not {self.localization!r}"
            )
        settings = self._settings(getattr(self, "lag", 0))  # only ``EnKS`` has one
        return settings._replace(perturbed=UPDATES[self.update], localization=self.localization)


@dataclass(frozen=True, kw_only=True)
class LETKF(EnKF):
    """The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh).

    It is an ``EnKF`` that must be given a ``localization``: each variable has its own analysis, in
    which R⁻¹ is multiplied by the taper of each observation's distance from it.
    """

    def settings(self) -> Settings:
        if self.localization is None:
            raise TypeError("LETKF needs localization=GaspariCohn(radius, ...)")
        return super().settings()


@dataclass(frozen=True, kw_only=True)
class EnKS(EnKF):
    """The ensemble Kalman smoother: an ``EnKF`` whose analyses also correct earlier states.

    Each analysis combines the members of those states with the weights that it finds for the
    present one. For a linear model it tends to the Kalman smoother as N grows.

    Args:
        lag: How many observation times back an analysis reaches; ``None`` for all.

    Example:
        >>> observations = da.Observations([[2.0]], steps=[1], cov=1.0)
        >>> problem = da.StrongConstraint(lambda x: x, observations, [0.0], 1.0)
        >>> generator = torch.Generator().manual_seed(0)
        >>> round(da.solve(problem, da.EnKS(5000), generator=generator).x.item(), 1)
        1.0
    """

    lag: int | None = None


@dataclass(frozen=True, kw_only=True)
class IEnKS(EnsembleMethod):
    """The iterative ensemble Kalman smoother (Bocquet and Sakov), for strong nonlinearity.

    Each observation time corrects the state ``lag`` times back, and the model errors since, by
    Gauss-Newton steps in the ensemble's span. They minimize (|w|² + |R^(-1/2) (H(x) - y)|²) / 2,
    where x is the forecast from the mean plus w times the anomalies over sqrt(N - 1). Inflation
    acts on the earlier state.

    Args:
        members: N, the size of each ensemble.
        lag: The length of the window in observation times, at least 1; ``None`` for all.
        iterations: Gauss-Newton steps. Each runs the ensemble through the window.
    """

    lag: int | None = 1
    iterations: int = 10

    def settings(self) -> Settings:
        iterations = as_count(self.iterations, "iterations", minimum=1)
        return self._settings(self.lag, least_lag=1)._replace(iterations=iterations)
