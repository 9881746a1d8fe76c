"""Run a filter or a sequence of windows over a record, for ``cycle`` and ``Cycled.resume``."""

from __future__ import annotations

import bisect
import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core.progress import Progress
from torchda.cycling import advice
from torchda.cycling.carried import Carried
from torchda.cycling.envar import EnVar, HybridWindows
from torchda.cycling.extension import may_change_at_end
from torchda.cycling.likelihood import ERRORS, TERMS, has_cheap_errors, normalizations
from torchda.cycling.rejections import Rejections
from torchda.cycling.task import Analyzed, Task
from torchda.cycling.tracking import lost_track_warning, remedy
from torchda.cycling.windows import Windows, with_static_prior
from torchda.engine import Backend, Engine, Workload
from torchda.problems.window import Window
from torchda.solvers.base import Run, Solver
from torchda.solvers.ensemble.divergence import lost_times
from torchda.solvers.ensemble.dynamics import Dynamics, measured, schedule
from torchda.solvers.ensemble.filter_pass import Carry, Tables, assimilate
from torchda.solvers.ensemble.methods import EnsembleMethod
from torchda.solvers.ensemble.record import DEVIANCE, mask_failures, record
from torchda.solvers.status import expected_ends
from torchda.solvers.stopping import Limits

#: The tables that are made anew for the whole record when a run is resumed.
WHOLE_RUN = ("lost", "rejected_count")


class Results(NamedTuple):
    """What a run has found so far, on the flat batch."""

    steps: list[int]  #: the K model steps that have observations
    tables: Tables  #: ``(members, K, ...)`` by name
    innovations: list[Tensor]  #: ``(members, S, p)`` for each instrument
    residuals: list[Tensor]
    carry: Carry  #: where a resumed run starts
    backend: Backend
    #: Earlier carries, for later data that alter what has been assimilated. The earliest is first.
    restarts: tuple[Carry, ...] = ()
    #: The user's number for each of the record's instruments.
    sources: tuple[int, ...] = ()
    #: With ``reject``, what was left out: for each instrument, shaped like the user's values.
    rejected: list[Tensor] | None = None

    def carry_before(self, step: int) -> Carry:
        """Return the latest carry that has assimilated nothing at ``step`` or after it."""
        times = bisect.bisect_left(self.steps, step)
        for carry in (self.carry, *reversed(self.restarts)):
            if carry.done <= times:
                return carry
        raise ValueError(
            f"observations goes back to step {step}, but this run, which an earlier release "
            f"saved, can go on only after step {self.steps[-1]}: cycle over the whole record"
        )


@dataclass(frozen=True)
class Plan:
    """The checked arguments of ``cycle``."""

    scheme: EnsembleMethod | Windows
    limits: Limits
    backend: str
    keep_ensembles: bool
    differentiable: bool
    progress: bool | None
    reject: float | None = None
    carry_covariance: bool = False
    rank: int | None = None

    @property
    def method(self) -> Solver:
        """The filter, or the solver of each window."""
        return self.scheme.solver if isinstance(self.scheme, Windows) else self.scheme

    @property
    def filter(self) -> EnsembleMethod | None:
        """The method that cycles the ensemble, if there is one."""
        if not isinstance(self.scheme, Windows):
            return self.scheme
        return self.scheme.solver.filter() if isinstance(self.scheme.solver, EnVar) else None

    @contextlib.contextmanager
    def grad_mode(self) -> Iterator[None]:
        """Record gradients if they were asked for, unless the caller has since turned them off."""
        wanted = self.differentiable and torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(wanted):
            yield

    def _dynamics(self, problem: Window, steps: int, times: int) -> Dynamics:
        """Prepare the model for ``steps`` more steps, and ``times`` more observation times."""
        scheme, engine = self.scheme, Engine(self.backend)
        if isinstance(scheme, Windows) and isinstance(scheme.solver, EnVar):
            held = 1 + (times if self.keep_ensembles else min(3 * scheme.length, times))
            return scheme.solver.filter().dynamics(problem, engine, 2 * steps, held, False)
        if isinstance(scheme, Windows):
            calls = max(1, steps * scheme.length // scheme.shift)
            return Dynamics(problem, engine, Workload(problem.count, calls, min(problem.n, 10)))
        lag = scheme.settings().lag
        holds_all = lag is None or self.keep_ensembles or torch.is_grad_enabled()
        held = 1 + (times if holds_all else min(lag or 0, times))
        return scheme.dynamics(problem, engine, steps, held, torch.is_grad_enabled())

    def _analysis(self, solver: Solver, dynamics: Dynamics) -> Callable[[Task], Analyzed]:
        """Return what analyzes one window."""
        if isinstance(solver, EnVar):
            return HybridWindows(solver, dynamics, self.keep_ensembles)
        if self.carry_covariance:
            return Carried(solver, dynamics, self.rank)
        return functools.partial(with_static_prior, solver, dynamics)

    def _warn_of_settings(self, problem: Window, before: int, times: int) -> None:
        """Give each warning once, as the record grows from ``before`` times to ``times``."""
        scheme = self.scheme
        if not isinstance(scheme, Windows):
            return
        is_hybrid = isinstance(scheme.solver, EnVar)
        if (is_hybrid or self.rank is not None) and not before:
            advice.warn_of_direct_steps(problem, scheme, times)
        reaches_second_window = before <= scheme.shift < times
        if not is_hybrid and not self.carry_covariance and reaches_second_window:
            advice.warn_of_static_priors(problem)

    def _finds_likelihood(self, problem: Window, earlier: Results | None) -> bool:
        """Whether it costs little, or the run that goes on has it."""
        if earlier is not None:
            return TERMS in earlier.tables and not any(i.loss for i in problem.instruments)
        whole = self.carry_covariance and self.rank is None
        return (whole or not isinstance(self.scheme, Windows)) and has_cheap_errors(problem)

    def run(
        self,
        problem: Window,
        carry: Carry,
        earlier: Results | None = None,
        likelihood: bool = False,
    ) -> Results:
        """Assimilate the times that ``carry`` has not seen, and append them to ``earlier``.

        ``likelihood`` asks for that table at any cost.
        """
        likelihood = likelihood or self._finds_likelihood(problem, earlier)
        times, scheme = schedule(problem), self.scheme
        steps = [time.step for time in times]
        remaining = len(steps) - carry.done
        tables = {} if earlier is None else earlier.tables
        restarts = (carry,) if earlier is None else earlier.restarts[:1]
        dropped = WHOLE_RUN if likelihood else (*WHOLE_RUN, TERMS, ERRORS)
        tables = {name: table for name, table in tables.items() if name not in dropped}
        rejections = Rejections(problem, steps, carry.done)
        # The times whose analyses no later data can alter.
        settled = len(steps) - 1 if may_change_at_end(problem) else len(steps)
        self._warn_of_settings(problem, len(earlier.steps) if earlier else 0, len(steps))
        with self.grad_mode(), Progress(remaining, self.progress, "cycle") as bar:
            dynamics = self._dynamics(problem, steps[-1] - carry.steps[-1], remaining)
            if isinstance(scheme, Windows):
                run = Run(dynamics.engine, self.limits, history=False)
                analyze = self._analysis(scheme.solver, dynamics)
                later, carry = scheme.assimilate(
                    dynamics, carry, settled, run, bar, analyze, self.reject, likelihood
                )
                tables = _appended(tables, rejections.take(later), len(steps))
            else:
                run_until = functools.partial(self._filter, dynamics, bar, rejections, likelihood)
                tables, carry = run_until(settled, carry, tables)
                if settled < len(steps):
                    restarts += (carry,)
                    tables, carry = run_until(len(steps), carry, tables)
            innovations = _departures(dynamics, tables["prior"], steps)
            residuals = _departures(dynamics, tables["mean"], steps)
        rejected = None
        if self.reject is not None:
            rejected = rejections.in_given_rows(earlier and earlier.rejected)
            before = None if earlier is None else earlier.tables["rejected_count"]
            tables["rejected_count"] = rejections.counts(before)
        tables["lost"] = lost_times(
            tables["chi2"],
            dynamics.counts(times),
            tables.get("rejected_count"),
            scheme.shift if isinstance(scheme, Windows) else 1,
        )
        self._warn_of_failures(problem, tables, steps)
        return Results(
            steps=steps,
            tables=tables,
            innovations=innovations,
            residuals=residuals,
            carry=carry,
            backend=dynamics.engine.backend,
            restarts=restarts,
            sources=tuple(range(len(innovations))),
            rejected=rejected,
        )

    def _filter(
        self,
        dynamics: Dynamics,
        progress: Callable[[int], None],
        rejections: Rejections,
        likelihood: bool,
        stop: int,
        carry: Carry,
        earlier: Tables,
    ) -> tuple[Tables, Carry]:
        """Run the ensemble on until ``stop`` times are done."""
        assert isinstance(self.scheme, EnsembleMethod)
        if carry.done >= stop:
            return earlier, carry
        collect = functools.partial(
            record,
            stop=stop,
            keep_ensembles=self.keep_ensembles,
            progress=progress,
            likelihood=likelihood,
        )
        settings = self.scheme.settings()._replace(reject=self.reject)
        tables, carry = assimilate(settings, dynamics, carry, collect)
        tables = rejections.take(tables)
        if likelihood:
            deviance, problem = tables.pop(DEVIANCE), dynamics.problem
            steps = rejections.steps[stop - deviance.shape[1] : stop]
            total = deviance + normalizations(problem, steps, rejections.found)
            tables[TERMS] = (-total / 2).to(problem.dtype)
        return mask_failures(_appended(earlier, tables, stop)), carry

    def _warn_of_failures(self, problem: Window, tables: Tables, steps: list[int]) -> None:
        lost_track = []
        if tables["lost"].any():
            text = remedy(self.scheme, self.reject, self.carry_covariance)
            lost_track.append(lost_track_warning(tables["lost"], steps, text))
        expected = expected_ends(self.limits.max_iterations is not None)
        advice.warn_of_failures(problem, self.scheme, tables["status"], expected, lost_track)


def _appended(earlier: Tables, later: Tables, times: int) -> Tables:
    """Return tables of ``times`` columns. Where the two overlap, ``later`` has revised them."""
    return later | {
        name: torch.cat([old[:, : times - later[name].shape[1]], later[name]], 1)
        for name, old in earlier.items()
    }


def _departures(dynamics: Dynamics, states: Tensor, steps: list[int]) -> list[Tensor]:
    """Return y - H(x) for each instrument, in the order of its rows."""
    column = {step: k for k, step in enumerate(steps)}
    departures = []
    for index, instrument in enumerate(measured(dynamics.problem)):
        x = states[:, [column[step] for step in instrument.steps]]
        finite = x.isfinite().all(2, keepdim=True)
        predicted = dynamics.predict(index, x.where(finite, dynamics.placeholder))
        departures.append((-instrument.departure(predicted)).where(finite, torch.nan))
    return departures
