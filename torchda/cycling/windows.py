"""Cycle a variational solver: each window's analysis is the background of the next.

This module cuts a record into windows, and solves them in turn for a ``Plan``.
"""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core.draws import restored
from torchda.core.tensors import widen
from torchda.cycling.likelihood import window_tables
from torchda.cycling.task import Analyzed, Task
from torchda.engine.along import with_parameters
from torchda.engine.function import join
from torchda.engine.prepared import Prepared
from torchda.problems import screening
from torchda.problems.weak.problem import WeakConstraint
from torchda.problems.window import Window
from torchda.solvers.base import Outcome, Run, Solver
from torchda.solvers.ensemble.dynamics import Dynamics, Time, measured, schedule
from torchda.solvers.ensemble.filter_pass import Carry, Tables
from torchda.solvers.ensemble.screening import rejected_key


class Windows(NamedTuple):
    """A window is ``length`` observation times long, and takes in the newest ``shift`` of them."""

    solver: Solver
    length: int
    shift: int

    def first_time(self, done: int) -> int:
        """Return the time at which the window after ``done`` times starts; below 0, step 0."""
        return done + self.shift - 1 - self.length

    def assimilate(
        self,
        dynamics: Dynamics,
        carry: Carry,
        settled: int,
        run: Run,
        progress: Callable[[int], None],
        analyze: Callable[[Task], Analyzed],
        reject: float | None = None,
        likelihood: bool = False,
    ) -> tuple[Tables, Carry]:
        """Solve window after window. Each table ends at the last time, ``(members, times, ...)``.

        A last window that lacks some of its times, or goes past the first ``settled``, is solved
        but left out of the carry. A resumed run then solves it again, as an unbroken run would.
        """
        problem, times = dynamics.problem, schedule(dynamics.problem)
        generator = restored(carry.random, problem.device)
        # By the name of a table, its column at each time. A later window may revise one.
        columns: dict[str, dict[int, Tensor]] = defaultdict(dict)
        rejected: Tables = {}
        for done in range(carry.done, len(times), self.shift):
            start, new = carry.steps[0], times[done : done + self.shift]
            stop, kept = done + len(new), done + self.shift <= settled
            first = self.first_time(stop) if kept else stop - 1
            following = 0 if first < 0 else times[first].step
            task = Task(
                window=subwindow(problem, start, new, _background(problem, carry)),
                carry=carry,
                steps=[time.step - start for time in times[max(self.first_time(done), 0) : stop]],
                new=len(new),
                following=following - start,
                run=replace(run, engine=dynamics.prepared(), generator=generator),
                reject=reject,
                likelihood=likelihood,
            )
            found = analyze(task)
            for name, table in _tables(found, len(new)).items():
                columns[name].update(enumerate(table.unbind(1), stop - table.shape[1]))
            for index, marked in enumerate(found.rejected or ()):
                if (key := rejected_key(index)) not in rejected:
                    shape = problem.instruments[index].values.shape[1:]
                    rejected[key] = marked.new_zeros(problem.count, *shape)
                if rows := _rows(new, index):
                    rejected[key][:, rows] = marked
            if kept:
                random = generator.get_state()
                carry = found.carry._replace(random=random, steps=[following], done=stop)
            progress(len(new))
        tables = {name: torch.stack(list(part.values()), 1) for name, part in columns.items()}
        return tables | rejected, carry


def _rows(times: Sequence[Time], index: int) -> list[int]:
    """Return the rows that an instrument has at these times."""
    return [row for time in times for source, row in time.readings if source == index]


def _background(problem: Window, carry: Carry) -> Tensor:
    """Return the state and parameters that a window starts from, ``(members, n + k)``."""
    if carry.held is not None:  # an ensemble at one step, if only of one state
        return widen(carry.held[:, :, 0].mean(1), problem.count)
    return join(
        *(widen(part, problem.count) for part in (problem.background, problem.first_theta()))
    )


def _tables(found: Analyzed, new: int) -> Tables:
    """Return all of a window's tables. Each ends at its last time."""
    tables = found.tables | {
        "chi2": found.chi2[:, None].expand(-1, new),
        "status": found.status[:, None].expand(-1, new),
    }
    for name in tables.keys() & {"smoothed", "smoothed_std"}:
        tables[name.replace("smoothed", "mean")] = tables[name][:, -new:]
    return tables


def with_static_prior(solver: Solver, dynamics: Dynamics, task: Task) -> Analyzed:
    """Analyze a window with the problem's own ``background_cov`` and priors of the parameters."""
    window, start = task.window, task.carry.steps[0]
    flags = None
    if task.reject is not None:
        functions = dynamics.functions[: 1 + len(window.observations)]
        flags = screening.rejected(window, task.reject, Prepared(dynamics.engine, functions))
        window = screening.without(window, flags)
    outcome = solver.run(window, task.run)
    states = _analyzed_states(outcome, [task.following, *task.steps])
    background = join(window.background, window.parameter_guess)[:, None]
    forecast = dynamics.run(background, start, [start + step for step in task.steps[-task.new :]])
    tables = {"prior": forecast[:, 0], "smoothed": states[:, 1:]}
    if task.likelihood:
        tables |= window_tables(outcome.analysis.valid_log_likelihood(), outcome.final, task)
    carry = task.carry._replace(held=states[:, None, :1])
    return Analyzed(tables, _chi2(outcome), outcome.final.status, carry, flags)


def _analyzed_states(outcome: Outcome, steps: list[int]) -> Tensor:
    """Return the analysis at ``steps``, followed by the parameters, ``(members, S, n + k)``."""
    states = outcome.analysis.states(steps)
    parameters = [p.reshape(len(states), -1) for p in outcome.analysis.parameters.values()]
    return with_parameters(states, torch.cat([states.new_zeros(len(states), 0), *parameters], 1))


def _chi2(outcome: Outcome) -> Tensor:
    """Return 2 J over the degrees of freedom, ``(members,)``, or NaN where there are none."""
    cost, freedom = outcome.final.cost, outcome.degrees_of_freedom
    chi2 = cost * (torch.nan if freedom is None else 2 / freedom.to(cost.dtype))
    return chi2.where(~chi2.isinf(), torch.nan)


def subwindow(problem: Window, start: int, times: Sequence[Time], background: Tensor) -> Window:
    """Return the problem from the step ``start`` and its augmented state, with these times only."""
    window = copy.copy(problem)
    window.steps = times[-1].step - start
    window.start_time, window.first_row = problem.time(start), problem.first_row + start
    window.background = background[:, : problem.n]
    window.parameter_guess = background[:, problem.n :]
    vars(window)["first_guess"] = None
    instruments = []
    for index, instrument in enumerate(measured(problem)):
        rows = _rows(times, index)
        part = instrument.take_rows(rows or [0])
        if rows:
            instruments.append(replace(part, steps=[step - start for step in part.steps]))
        else:  # it keeps its index, with one row of NaN
            step = window.steps if part.fractions is None else 0
            instruments.append(
                replace(part, values=part.values * torch.nan, steps=[step], loss=None)
            )
    for background_term in problem.instruments[len(instruments) :]:
        instruments.append(replace(background_term, values=window.background[:, None]))
    window.instruments = tuple(instruments)
    if isinstance(window, WeakConstraint):
        window.steps = max(1, *(instrument.end for instrument in instruments))
        cov = window.model_error_cov
        window.model_error_cov = cov.during(start, start + window.steps, window.device)
    return window
