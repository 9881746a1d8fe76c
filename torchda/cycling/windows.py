"""Cycle a variational solver: each window's analysis is the background of the next.

This module cuts a record into windows, and solves them in turn for a ``Plan``.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core.draws import restored
from torchda.core.tensors import widen
from torchda.engine.along import with_parameters
from torchda.problems.weak.problem import WeakConstraint
from torchda.problems.window import Window
from torchda.solvers.base import Outcome, Run, Solver
from torchda.solvers.ensemble.dynamics import Dynamics, Time, measured, schedule
from torchda.solvers.ensemble.filter_pass import Carry, Tables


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
    ) -> tuple[Tables, Carry]:
        """Solve window after window. Each table ends at the last time, ``(members, times, ...)``.

        A last window that lacks some of its times, or goes past the first ``settled``, is solved
        but left out of the carry. A resumed run then solves it again, as an unbroken run would.
        """
        problem, times = dynamics.problem, schedule(dynamics.problem)
        generator = restored(carry.random, problem.device)
        if carry.held is None:
            x0 = widen(problem.background, problem.count)
            theta = widen(problem.first_theta(), problem.count)
            carry = carry._replace(held=with_parameters(x0[:, None], theta)[:, None])
        columns: list[Tables] = []
        smoothed: dict[int, Tensor] = {}
        for done in range(carry.done, len(times), self.shift):
            assert carry.held is not None
            # The carry holds the background as an ensemble of one state at one step.
            start, background = carry.steps[0], carry.held[:, 0, 0]
            new = times[done : done + self.shift]
            window = subwindow(problem, start, new, background)
            settings = replace(run, engine=dynamics.prepared(), generator=generator)
            outcome = self.solver.run(window, settings)

            covered = range(max(self.first_time(done), 0), done + len(new))
            states = _analyzed_states(outcome, [0, *(times[k].step - start for k in covered)])
            smoothed |= zip(covered, states[:, 1:].unbind(1), strict=True)
            forecast = dynamics.run(background[:, None], start, [time.step for time in new])
            columns.append(
                {
                    "prior": forecast[:, 0],
                    "mean": states[:, -len(new) :],
                    "chi2": _chi2(outcome)[:, None].expand(-1, len(new)),
                    "status": outcome.final.status[:, None].expand(-1, len(new)),
                }
            )
            if done + self.shift <= settled:
                following = self.first_time(done + len(new))
                state = states[:, 0] if following < 0 else smoothed[following]
                step = 0 if following < 0 else times[following].step
                held = state[:, None, None]
                carry = Carry(generator.get_state(), held, steps=[step], done=done + len(new))
            progress(len(new))
        tables = {name: torch.cat([part[name] for part in columns], 1) for name in columns[0]}
        return tables | {"smoothed": torch.stack(list(smoothed.values()), 1)}, carry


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
        rows = [row for time in times for source, row in time.readings if source == index]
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
