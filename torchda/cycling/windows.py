"""Cycle a variational solver: each window's analysis is the background of the next.

This module cuts a record into windows, solves them in turn for a ``Plan``, and lengthens the record
when a run resumes.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchda.core.draws import restored
from torchda.core.tensors import broadcast_batch, widen
from torchda.engine.along import with_parameters
from torchda.observations import Observations
from torchda.problems.instrument import Instrument
from torchda.problems.weak.problem import WeakConstraint
from torchda.problems.window import Window
from torchda.solvers.base import Outcome, Run, Solver
from torchda.solvers.ensemble.dynamics import Dynamics, Time, schedule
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
        self, dynamics: Dynamics, carry: Carry, run: Run, progress: Callable[[int], None]
    ) -> tuple[Tables, Carry]:
        """Solve window after window. Each table ends at the last time, ``(members, times, ...)``.

        A last window that lacks some of its times is solved, but left out of the carry. A resumed
        run then solves it again with all of them, as an unbroken run would.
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
            if len(new) == self.shift:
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
    least_steps = 1 if isinstance(problem, WeakConstraint) else 0
    window.steps = max(times[-1].step - start, least_steps)
    window.start_time, window.first_row = problem.time(start), problem.first_row + start
    window.background = background[:, : problem.n]
    window.parameter_guess = background[:, problem.n :]
    vars(window)["first_guess"] = None
    instruments = []
    for index, instrument in enumerate(problem.instruments):
        rows = [row for time in times for source, row in time.readings if source == index]
        steps = [instrument.steps[row] - start for row in rows]
        # An instrument with no rows in this window keeps its index, with one row of NaN.
        values = instrument.values[:, rows] if rows else instrument.values[:, :1] * torch.nan
        instruments.append(replace(instrument, values=values, steps=steps or [window.steps]))
    window.instruments = tuple(instruments)
    if isinstance(window, WeakConstraint):
        cov = window.model_error_cov
        window.model_error_cov = cov.during(start, start + window.steps, window.device)
    return window


def extended(problem: Window, later: Observations | Sequence[Observations | None]) -> Window:
    """Return the record with later observations from the same instruments after its own."""
    listed = list(later) if isinstance(later, Sequence) else [later]
    if not any(listed) or not all(isinstance(item, Observations | None) for item in listed):
        raise TypeError("observations must be an Observations, or a list of them")
    if len(listed) != len(problem.instruments):
        raise ValueError(
            f"observations lists {len(listed)} instruments, but the record has "
            f"{len(problem.instruments)}: pass None for one that has nothing new"
        )
    last = max(max(instrument.steps) for instrument in problem.instruments)
    longer = copy.copy(problem)
    longer.instruments = tuple(
        old if new is None else _appended(problem, old, new, last)
        for old, new in zip(problem.instruments, listed, strict=True)
    )
    longer.steps = max(problem.steps, *(max(i.steps) for i in longer.instruments))
    vars(longer)["first_guess"] = None
    if isinstance(longer, WeakConstraint):
        longer.model_error_cov = longer.model_error_cov.during(0, longer.steps, longer.device)
    return longer


def _appended(problem: Window, old: Instrument, later: Observations, last: int) -> Instrument:
    if min(later.steps) <= last:
        raise ValueError(
            f"observations has the step {min(later.steps)}, but the record already reaches step "
            f"{last}. Steps count from its start"
        )
    batch, p = problem.batch_shape, old.values.shape[2]
    shapes = {"the record": batch, "values": later.values.shape[:-2], "cov": later.cov.batch_shape}
    if broadcast_batch(shapes) != batch or later.values.shape[-1] != p:
        raise ValueError(
            f"values has shape {tuple(later.values.shape)}, but the record has the batch shape "
            f"{batch} and {p} columns"
        )
    new = Instrument.of(later, batch, problem.n).to(problem.device, problem.dtype)
    if not _same_operator(old.operator, new.operator, problem):
        raise ValueError("observations must have the operator that the record has had so far")
    rows = max(len(old.values), len(new.values))
    values = torch.cat([widen(old.values, rows), widen(new.values, rows)], 1)
    return replace(new, values=values, steps=[*old.steps, *new.steps])


def _same_operator(old: Any, new: Any, problem: Window) -> bool:
    if isinstance(old, Tensor) and isinstance(new, Tensor):
        return old.shape == new.shape and bool((old == new).all())
    # Functions cannot be compared. Another one is refused only if it could hold the parameters.
    if callable(old) and callable(new) and not problem.estimate.size:
        return True
    return old is new or (old == new) is True
