"""Analyze a window whose prior is the last one's posterior, for ``carry_covariance=True``.

That posterior is of the state at this window's start, the parameters, and the model errors which
both windows hold. It is linearized at the analysis, as in the iterated extended Kalman filter.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchda.core.factorizations import qr_triangle
from torchda.core.memory import require_memory
from torchda.cycling import low_rank
from torchda.cycling.gaussian import DiffuseSplit, Posterior, Prior, cancelled, split_diffuse
from torchda.cycling.likelihood import control_likelihood, window_likelihood, window_tables
from torchda.cycling.model_run import ExactRun, model_run
from torchda.cycling.objective import ControlProblem, Sensors, Transform, chi2, each_row
from torchda.cycling.screening import outliers
from torchda.cycling.task import Analyzed, Task
from torchda.engine import Linear
from torchda.engine.function import join
from torchda.problems.analysis import Likelihood
from torchda.problems.linearized.laplace import LOG_TWO_PI
from torchda.problems.screening import without
from torchda.problems.window import Window
from torchda.solvers.base import FinalState, Solver
from torchda.solvers.ensemble.dynamics import Dynamics
from torchda.solvers.ensemble.filter_pass import Tables
from torchda.solvers.status import Status

#: The most variables whose covariance is carried whole unless a rank is given, and the rank above.
MAX_WHOLE, DEFAULT_RANK = 500, 32


def rank_for(problem: Window, rank: int | None) -> int | None:
    """Return the rank in which the covariance is carried, or ``None`` if it is carried whole."""
    if problem.bounds is not None:
        raise ValueError(
            "carry_covariance=True carries a Gaussian, which cannot keep to bounds or "
            "parameter_bounds: leave them out, and let the model transform what must be bounded, "
            "such as exp(log_rate)"
        )
    if rank is None and problem.n > MAX_WHOLE:
        rank = DEFAULT_RANK
    if rank is None or rank >= problem.n:
        return None
    cov, remedy = problem.background_cov, f"or pass rank={problem.n} to carry the whole covariance"
    if cov is None:
        raise ValueError(
            f"carry_covariance=True in rank {rank} updates background_cov, but that is None: give "
            f"one, {remedy}"
        )
    errors = getattr(problem, "model_error_cov", None)
    if errors is not None and cov.exact is not None:
        certain = errors.cov.exact
        if certain is None or (cov.exact & ~certain.reshape(-1, certain.shape[-1]).all(0)).any():
            raise ValueError(
                f"carry_covariance=True in rank {rank} takes background_cov for the usual error of "
                "a forecast, but it is 0 where model_error_cov is not: give it a positive variance "
                f"there, {remedy}"
            )
    return rank


class CarriedTransform(Transform):
    """The model's run from a draw of the prior."""

    def __init__(self, prior: Prior, run: ExactRun) -> None:
        self.prior, self.run, self.dense = prior, run, prior.basis is None
        self.white, self.idle = prior.white, ~prior.diffuse.any(2)

    def zeros(self) -> Tensor:
        """Return the unknowns of the prior's mean."""
        return self.prior.mean.new_zeros(len(self.idle), self.white + self.idle.shape[1])

    def _diffuse(self, members: Tensor | None) -> Tensor:
        return self.prior.diffuse if members is None else self.prior.diffuse[members]

    def _push(self, z: Tensor, members: Tensor | None) -> Tensor:
        white, free = z[:, None].tensor_split([self.white], 2)
        return (self.prior.push(white, members) + free @ self._diffuse(members))[:, 0]

    def _pull(self, w: Tensor, members: Tensor | None) -> Tensor:
        diffuse = self._diffuse(members)
        free = w.where(diffuse.any(1, keepdim=True), 0) @ diffuse.mT
        return join(self.prior.pull(w, members), free)

    def control(self, z: Tensor, members: Tensor | None = None) -> Tensor:
        """Return the control vector of these unknowns."""
        mean = self.prior.mean
        return (mean if members is None else mean[members]) + self._push(z, members)

    def value(self, z: Tensor, members: Tensor | None) -> Tensor:
        return self.run.value(self.control(z, members), members)

    def linearize(self, z: Tensor, members: Tensor | None) -> Linear:
        linear = self.run.linearize(self.control(z, members), members)
        return Linear(
            linear.value,
            lambda v: linear.push(self._push(v, members)),
            lambda w: self._pull(linear.pull(w)[:, None], members)[:, 0],
        )

    def jacobian(self, z: Tensor, members: Tensor | None) -> tuple[Tensor, Tensor]:
        states, slopes = self.run.jacobian(self.control(z, members), members)
        return states, self._pull(slopes.flatten(1, 2), members).unflatten(1, slopes.shape[1:3])


class Carried:
    """Analyzes windows with ``solver``, carrying the covariance whole or in this ``rank``."""

    def __init__(self, solver: Solver, dynamics: Dynamics, rank: int | None) -> None:
        self.solver, self.dynamics, self.rank = solver, dynamics, rank
        if rank is not None:
            self._variance = low_rank.static_variance(dynamics.problem)

    def _prior(self, task: Task) -> Prior:
        window, kept = task.window, task.carry.covariance
        if not kept:
            return Prior.first(window, low_rank=self.rank is not None)
        assert task.carry.held is not None
        mean = join(task.carry.held[:, 0, 0], kept["model_errors"])
        return Prior(
            mean,
            kept["root"],
            kept["diffuse"],
            n=window.n,
            m=window.n + window.estimate.size,
            fresh=mean.shape[1],
            basis=kept.get("basis"),
            static=window.background_cov,
        )

    def _require_memory(self, sensors: Sensors, run: ExactRun) -> None:
        window = sensors.window
        rows = 3 * len(sensors.steps) * run.m + 6 * sum(sensors.sizes)
        what = f"carry_covariance=True for {run.m:,} variables over {window.steps:,} steps"
        advice = "Use a lower rank=, a shorter window, or a smaller batch"
        if self.rank is not None:
            rows = 16 * (self.rank + window.estimate.size)
        require_memory(8.0 * window.count * rows * run.width, window.device, what, advice)

    def __call__(self, task: Task) -> Analyzed:
        window, wanted, rejected = task.window, [task.following, *task.steps], None
        sensors = Sensors(window, self.dynamics, wanted)
        run = model_run(window, self.dynamics, sensors.steps)
        self._require_memory(sensors, run)
        prior = self._prior(task).widened(run.width)
        transform = CarriedTransform(prior, run)
        if task.reject is not None:
            rejected = outliers(sensors, transform, transform.zeros(), task.reject)
            window = without(window, rejected)
            sensors = Sensors(window, self.dynamics, wanted)
        log_volume: Tensor | float = 0.0
        if prior.diffuse.shape[1]:
            split = self._split_diffuse(sensors, run, prior)
            log_volume = split.log_volume
            # Directions with no prior that this window does not determine stay put.
            transform = CarriedTransform(replace(prior, diffuse=split.seen), run)
        problem = ControlProblem(sensors, transform, _first_guess(task, transform))
        final = problem.minimize(self.solver, task.run)

        control = transform.control(final.z)
        update = self._whole if self.rank is None else self._truncated
        posterior, tables, kept = update(task, sensors, run, prior, control)
        columns, states = [sensors.column[step] for step in task.steps], run.value(control, None)
        tables["smoothed"] = states[:, columns]
        tables["prior"] = run.value(prior.mean, None)[:, columns[-task.new :]]
        for name in tables.keys() & {"smoothed_std", "prior_std"}:
            failed = tables[name.removesuffix("_std")].isnan().any(2, keepdim=True)
            tables[name].masked_fill_(failed, torch.nan)
        kept["diffuse"] = kept["diffuse"][:, kept["diffuse"].any(2).any(0)]
        kept["model_errors"] = control[:, _later_errors(task, run) :].clone()
        held = states[:, sensors.column[task.following]][:, None, None].clone()
        if task.likelihood:
            found = self._likelihood(task, problem, final, posterior, log_volume)
            tables |= window_tables(found, final, task)
        undetermined = posterior.diffuse.flatten(1).any(1) & (final.status == Status.CONVERGED)
        return Analyzed(
            tables,
            chi2(window, final.cost, posterior.determined),
            final.status.masked_fill(undetermined, Status.SINGULAR),
            task.carry._replace(held=held, covariance=kept),
            rejected,
        )

    def _likelihood(
        self,
        task: Task,
        problem: ControlProblem,
        final: FinalState,
        posterior: Posterior,
        log_volume: Tensor | float,
    ) -> Likelihood:
        """Return the window's term. ``log_volume`` is that of the basis of ``problem``."""
        if self.rank is None:
            log_volume = posterior.log_volume
            window = problem.sensors.window
            value = window_likelihood(window, final.cost, posterior.log_determinant())
            error = torch.zeros_like(value)
        else:  # that posterior knows only some combinations of the observations
            value, error = control_likelihood(problem, task.run.engine, final.z)
        return Likelihood(
            value + log_volume + LOG_TWO_PI / 2 * posterior.determined.double(), error
        )

    def _split_diffuse(self, sensors: Sensors, run: ExactRun, prior: Prior) -> DiffuseSplit:
        """Tell which directions with no prior this window determines, at the prior's mean."""
        if self.rank is None:
            jacobian = sensors.jacobian(*run.jacobian(prior.mean, None), None)[1]
            slopes = cancelled(prior.diffuse, jacobian.mT, jacobian.dtype)
        else:
            slopes = each_row(
                _misfits(sensors, run.linearize(prior.mean, None)).push, prior.diffuse
            )
        return split_diffuse(prior.diffuse, slopes)

    def _whole(
        self, task: Task, sensors: Sensors, run: ExactRun, prior: Prior, control: Tensor
    ) -> tuple[Posterior, Tables, Tables]:
        """Return the posterior, its standard deviations, and what is carried of it."""
        states, slopes = run.jacobian(control, None)
        posterior = Posterior(prior, sensors.jacobian(states, slopes, None)[1])
        covered = slopes[:, [sensors.column[step] for step in task.steps]]
        tables = {
            "smoothed_std": _std(posterior.pull, posterior.diffuse, covered),
            "prior_std": _std(prior.pull, prior.diffuse, covered[:, -task.new :]),
        }
        first = _later_errors(task, run)
        errors = pad(torch.ones_like(control[:, first:]).diag_embed(), (first, 0))
        target = torch.cat([slopes[:, sensors.column[task.following]], errors], 1)
        kept = {
            "root": qr_triangle(posterior.pull(target).mT),
            "diffuse": cancelled(posterior.diffuse, target.mT, target.dtype),
        }
        return posterior, tables, kept

    def _truncated(
        self, task: Task, sensors: Sensors, run: ExactRun, prior: Prior, control: Tensor
    ) -> tuple[Posterior, Tables, Tables]:
        """Return what ``_whole`` does, in low rank."""
        linear, rank = run.linearize(control, None), self.rank
        assert rank is not None
        functionals = low_rank.reduced_jacobian(prior, _misfits(sensors, linear), rank)
        posterior = Posterior(prior, functionals)
        if (earlier := task.carry.covariance.get("functionals")) is not None:
            functionals = torch.cat(
                [pad(earlier, (0, run.width - earlier.shape[2])), functionals], 1
            )

        def at(step: int, first: int) -> low_rank.Truncated:
            target = _target(linear, sensors.column[step], control, first)
            return low_rank.truncated(posterior, target, functionals, self._variance, rank)

        kept = at(task.following, _later_errors(task, run))
        parts = (kept if step == task.following else at(step, run.width) for step in task.steps)
        std = [low_rank.truncated_std(prior, part, self._variance) for part in parts]
        return posterior, {"smoothed_std": torch.stack(std, 1)}, kept._asdict()


def _first_guess(task: Task, transform: CarriedTransform) -> Tensor:
    """Return the prior's mean, with ``parameter_guess`` in the first window."""
    z, window = transform.zeros(), task.window
    if not task.carry.covariance:
        std = window.estimate.variance.to(z).sqrt()
        moved = ((window.first_theta() - window.mean_theta()) / std)[:, std.isfinite()]
        z[:, : moved.shape[1]] = moved
    return z


def _later_errors(task: Task, run: ExactRun) -> int:
    """Return the column at which the model errors that the next window also holds begin."""
    return min(run.m + task.following * run.n, run.width)


def _std(pull: Callable[[Tensor], Tensor], diffuse: Tensor, slopes: Tensor) -> Tensor:
    """Return the standard deviations of states, given their derivative by the control vector."""
    rows = slopes.flatten(1, 2)
    unknown = cancelled(diffuse, rows.mT, rows.dtype).any(1)
    return pull(rows).norm(dim=2).masked_fill(unknown, torch.inf).view(slopes.shape[:3])


def _misfits(sensors: Sensors, run: Linear) -> Linear:
    outer = sensors.linearize(run.value, None)
    return Linear(outer.value, lambda v: outer.push(run.push(v)), lambda w: run.pull(outer.pull(w)))


def _target(run: Linear, column: int, control: Tensor, first: int) -> Linear:
    """Return one of the run's states, followed by the control vector from ``first`` on."""
    m = run.value.shape[2]

    def pull(w: Tensor) -> Tensor:
        states = torch.zeros_like(run.value)
        states[:, column] = w[:, :m]
        return run.pull(states) + pad(w[:, m:], (first, 0))

    value = join(run.value[:, column], control[:, first:])
    return Linear(value, lambda v: join(run.push(v)[:, column].clone(), v[:, first:]), pull)
