"""Hybrid 4D-EnVar: its public settings, and the analysis of one window."""

from __future__ import annotations

import math
import numbers
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from torchda.core.tensors import take, widen
from torchda.cycling.likelihood import control_likelihood, window_tables
from torchda.cycling.objective import ControlProblem, Sensors, Transform, chi2, require_general
from torchda.cycling.screening import outliers
from torchda.cycling.taper_root import TaperRoot
from torchda.cycling.task import Analyzed, Task
from torchda.engine import Linear, Workload
from torchda.problems.base import Problem
from torchda.problems.control import Control
from torchda.problems.screening import without
from torchda.problems.window import Window
from torchda.solvers.base import Outcome, Run, Solver
from torchda.solvers.default.solver import Default
from torchda.solvers.ensemble.analysis import ensemble_std
from torchda.solvers.ensemble.dynamics import Dynamics
from torchda.solvers.ensemble.filter_pass import Carry, FilterPass, Tables
from torchda.solvers.ensemble.localization import GaspariCohn
from torchda.solvers.ensemble.methods import EnKF, EnsembleMethod, pass_status
from torchda.solvers.ensemble.record import record


@dataclass(frozen=True)
class EnVar(Solver):
    """Hybrid four-dimensional ensemble-variational assimilation (Buehner; Lorenc), for ``cycle``.

    In each window the increment to the forecast is

        δx(t) = sqrt(1 - β) B^(1/2) v + sqrt(β) Σ_i x'_i(t) ∘ C^(1/2) α_i,

    where B is ``background_cov``, C the localization, and x'_i(t) the forecast members' departures
    from their mean, over sqrt(N - 1). The cost is (|v|² + Σ_i |α_i|²) / 2 plus the misfits. So the
    prior is (1 - β) B + β C ∘ P(t, t'), and the model needs no derivative. The ensemble is analyzed
    by the LETKF, and recentered on the variational analysis at the window's end. Estimated
    parameters are the filter's.

    Args:
        members: N, the size of each ensemble.
        ensemble_weight: β, from 0 for B alone to 1 for the ensemble alone.
        localization: A ``GaspariCohn`` taper, for C and for the filter.
        inflation: As for the filter, ``EnKF``. So is ``rotate``.
        solver: What minimizes the cost. By default Levenberg-Marquardt with conjugate gradients.

    Example:
        With B alone, the prior N(0, 1) and an observation of 2 with variance 1 give 1.

        >>> observations = da.Observations([[2.0]], steps=[1], cov=1.0)
        >>> problem = da.StrongConstraint(lambda x: x, observations, [0.0], 1.0)
        >>> round(da.cycle(problem, da.EnVar(10, ensemble_weight=0.0)).mean.item(), 4)
        1.0
    """

    members: int = 20
    _: KW_ONLY
    ensemble_weight: float = 0.75
    localization: GaspariCohn | None = None
    inflation: Any = 1.0
    rotate: bool = False
    solver: Solver | None = None

    def __post_init__(self) -> None:
        weight, solver = self.ensemble_weight, self.solver
        if not isinstance(weight, numbers.Real) or not 0 <= weight <= 1:
            raise ValueError(f"ensemble_weight must be a number from 0 to 1, but it is {weight!r}")
        if solver is not None:
            if not isinstance(solver, Solver) or isinstance(solver, EnsembleMethod | EnVar):
                raise TypeError(f"solver must be a minimizer such as GaussNewton(), not {solver!r}")
            require_general(solver, "EnVar")
        self.filter()

    def filter(self) -> EnKF:
        """Return the filter that cycles the ensemble."""
        options = {name: getattr(self, name) for name in ("inflation", "rotate", "localization")}
        return EnKF(self.members, **options)

    def run(self, problem: Problem, run: Run) -> Outcome:
        raise TypeError(
            "EnVar gets its ensemble from earlier windows, which solve does not have: use "
            "cycle(problem, EnVar(...), window=...)"
        )


class HybridTransform(Transform):
    """The forecast plus the increment. Its unknowns are v, and then each member's α."""

    def __init__(
        self, window: Window, forecast: Tensor, ensemble: Tensor, weight: float, taper: TaperRoot
    ) -> None:
        count, self._size, _, m = ensemble.shape
        self._forecast, self._taper, self._control = forecast, taper, Control(window)
        self._static_scale = math.sqrt(1 - weight)
        #: The length of v.
        self._static = m if weight < 1 else 0
        anomalies = ensemble - ensemble.mean(1, keepdim=True)
        self._anomalies = anomalies * math.sqrt(weight / (self._size - 1)) if weight else None
        self.white = self._static + (self._size * taper.size if weight > 0 else 0)
        self.idle = forecast.new_zeros(count, 0, dtype=torch.bool)

    def value(self, z: Tensor, members: Tensor | None) -> Tensor:
        return self.linearize(z, members).value

    def linearize(self, z: Tensor, members: Tensor | None) -> Linear:
        forecast, static = take(self._forecast, members), self._static
        anomalies = None if self._anomalies is None else take(self._anomalies, members)

        def push(v: Tensor) -> Tensor:
            total = forecast.new_zeros(len(v), *forecast.shape[1:])
            if static:
                total += self._static_scale * self._control.push(v[:, :static], members)[:, None]
            if anomalies is not None:
                alpha = self._taper.push(v[:, static:].unflatten(1, (self._size, -1)))
                total += (anomalies * alpha[:, :, None]).sum(1)
            return total

        def pull(w: Tensor) -> Tensor:
            parts = [self._static_scale * self._control.pull(w.sum(1), members)] if static else []
            if anomalies is not None:
                parts.append(self._taper.pull((anomalies * w[:, None]).sum(2)).flatten(1))
            return torch.cat(parts, 1)

        return Linear(forecast + push(z), push, pull)


class HybridWindows:
    """Analyzes the windows of one record. Its carry is a filter's, whose mean is the analysis."""

    def __init__(self, method: EnVar, dynamics: Dynamics, keep_ensembles: bool) -> None:
        self.method, self.dynamics, self.keep_ensembles = method, dynamics, keep_ensembles
        self._settings = method.filter().settings()
        self._taper = TaperRoot.of(method.localization, dynamics.problem)

    def _filter_pass(self, task: Task, window: Window) -> FilterPass:
        """Return the ensemble at the window's start. Each call gives the same draws."""
        assert task.run.generator is not None
        dynamics = Dynamics(window, task.run.engine, Workload(window.count, 1, 0))
        carry = _shifted(task.carry, -task.carry.steps[0])
        carry = carry._replace(random=task.run.generator.get_state(), done=0)
        return FilterPass(self._settings, dynamics, carry.map(lambda t: widen(t, window.count)))

    def _tables(
        self, states: Tensor, forecast: Tensor, ensemble: Tensor, filtered: Tables
    ) -> Tables:
        """Return the tables at the times of the analyzed ``states``, with the filter's spread."""
        new = slice(-states.shape[1], None)
        tables = {
            "prior": forecast,
            "prior_std": ensemble_std(ensemble),
            "smoothed": states,
            "smoothed_std": filtered["mean_std"][:, new],
        }
        if "inflation" in filtered:
            tables["inflation"] = filtered["inflation"][:, new]
        if self.keep_ensembles:
            tables["ensembles"] = _recentered(filtered["ensembles"][:, new], states, 2)
        return tables

    def __call__(self, task: Task) -> Analyzed:
        window, method, rejected = task.window, self.method, None
        # The time at which the window starts keeps the last window's analysis.
        steps = task.steps[-task.new :]
        sensors = Sensors(window, self.dynamics, steps)
        free = self._filter_pass(task, window)
        start = free.held[:, :, 0].mean(1, keepdim=True)
        forecast = free.dynamics.run(start, 0, sensors.steps)[:, 0]
        ensemble = free.forecast(sensors.steps)
        transform = HybridTransform(window, forecast, ensemble, method.ensemble_weight, self._taper)
        first = forecast.new_zeros(window.count, transform.white)
        if task.reject is not None:
            rejected = outliers(sensors, transform, first, task.reject)
            window = without(window, rejected)
            sensors = Sensors(window, self.dynamics, steps)

        filter_pass = self._filter_pass(task, window)
        filter_pass.alive = filter_pass.alive & free.alive
        filtered = record(filter_pass, len(filter_pass.times), self.keep_ensembles, lambda _: None)
        carry, alive = filter_pass.carry(), filter_pass.alive
        assert task.run.generator is not None and carry.held is not None
        task.run.generator.set_state(carry.random)
        problem = ControlProblem(sensors, transform, first)
        final = problem.minimize(method.solver or Default(), task.run)

        columns = [sensors.column[step] for step in steps]
        states = transform.value(final.z, None)[:, columns]
        # No localized weight stands for a parameter, which acts everywhere: it is the filter's.
        states[..., window.n :] = filtered["mean"][:, -task.new :, window.n :]
        tables = self._tables(states, forecast[:, columns], ensemble[:, :, columns], filtered)
        if task.likelihood:
            found = control_likelihood(problem, task.run.engine, final.z)
            tables |= window_tables(found, final, task)
        alive = alive & states.isfinite().flatten(1).all(1)
        tables = {name: _where(alive, table, torch.nan) for name, table in tables.items()}
        held = _where(alive, _recentered(carry.held, states[:, -1:], 1), free.dynamics.placeholder)
        carry = _shifted(carry._replace(held=held, alive=alive), task.carry.steps[0])
        status = final.status.where(alive, pass_status(self.dynamics.problem, alive))
        return Analyzed(
            tables, _where(alive, chi2(window, final.cost), torch.nan), status, carry, rejected
        )


def _shifted(carry: Carry, steps: int) -> Carry:
    errors = {step + steps: error for step, error in carry.errors.items()}
    return carry._replace(steps=[step + steps for step in carry.steps], errors=errors)


def _recentered(ensemble: Tensor, mean: Tensor, axis: int) -> Tensor:
    return ensemble - ensemble.mean(axis, keepdim=True) + mean.unsqueeze(axis)


def _where(alive: Tensor, table: Tensor, otherwise: Tensor | float) -> Tensor:
    return table.where(alive.view(-1, *[1] * (table.ndim - 1)), otherwise)
