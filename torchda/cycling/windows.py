"""Cycling a variational solver: each window's analysis is the background of the next."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core.draws import restored
from torchda.core.tensors import broadcast_batch, widen
from torchda.engine.along import with_parameters
from torchda.observations import Observations
from torchda.problems.instrument import Instrument
from torchda.problems.weak.problem import WeakConstraint
from torchda.problems.window import Window
from torchda.solvers.base import Run, Solver
from torchda.solvers.ensemble.dynamics import Dynamics, Time, schedule
from torchda.solvers.ensemble.sweep import Carry, Tables


class Windows(NamedTuple):
    """A window is ``length`` observation times long, and takes in the newest ``shift`` of them."""

    solver: Solver
    length: int
    shift: int

    def first(self, done: int) -> int:
        """Return the time at which the window after ``done`` times starts; below 0, step 0."""
        return done + self.shift - 1 - self.length


def part(problem: Window, start: int, times: Sequence[Time], background: Tensor) -> Window:
    """Return the problem from the step ``start`` and its augmented state, with these times only."""
    window = copy.copy(problem)
    window.steps = max(times[-1].step - start, isinstance(problem, WeakConstraint))
    window.start_time = problem.time(start)
    window.background = background[:, : problem.n]
    window.parameter_guess = background[:, problem.n :]
    vars(window)["first_guess"] = None
    instruments = []
    for index, instrument in enumerate(problem.instruments):
        rows = [row for time in times for source, row in time.readings if source == index]
        steps = [instrument.steps[row] - start for row in rows]
        # An instrument with nothing to say keeps its place, as a gap.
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
    longer, last = copy.copy(problem), max(max(i.steps) for i in problem.instruments)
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
    a, b = old.operator, new.operator
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        same = a.shape == b.shape and bool((a == b).all())
    else:
        same = a is b or (callable(a) and callable(b) and not problem.estimate.size) or a == b
    if same is not True:
        raise ValueError("observations must have the operator that the record has had so far")
    rows = max(len(old.values), len(new.values))
    values = torch.cat([widen(old.values, rows), widen(new.values, rows)], 1)
    return replace(new, values=values, steps=[*old.steps, *new.steps])


def slide(
    windows: Windows, dynamics: Dynamics, carry: Carry, run: Run, progress: Callable[[int], None]
) -> tuple[Tables, Carry]:
    """Solve window after window. Each table ends at the last time, ``(rows, times, ...)``.

    A last window that lacks some of its times is solved, but not carried on: more observations will
    have it solved again, as an unbroken run would.
    """
    problem, times = dynamics.problem, schedule(dynamics.problem)
    generator = restored(carry.random, problem.device)
    if carry.held is None:
        theta = widen(problem.first_theta(), problem.count)
        first = with_parameters(widen(problem.background, problem.count)[:, None], theta)
        carry = carry._replace(held=first[:, None])
    columns: dict[str, list[Tensor]] = {"prior": [], "mean": [], "chi2": [], "status": []}
    smoothed: dict[int, Tensor] = {}
    for done in range(carry.done, len(times), windows.shift):
        assert carry.held is not None
        new, start, background = times[done : done + windows.shift], carry.steps[0], carry.held
        window = part(problem, start, new, background[:, 0, 0])
        outcome = windows.solver.run(
            window, replace(run, engine=dynamics.prepared(), generator=generator)
        )
        covered = range(max(windows.first(done), 0), done + len(new))
        analysis, final = outcome.analysis, outcome.final
        parameters = [p.reshape(problem.count, -1) for p in analysis.parameters.values()]
        theta = torch.cat([background[:, 0, 0, :0], *parameters], 1)
        states = analysis.states([0, *(times[k].step - start for k in covered)])
        states = with_parameters(states, theta)
        smoothed |= zip(covered, states[:, 1:].unbind(1), strict=True)

        freedom = outcome.degrees_of_freedom
        chi2 = final.cost * (torch.nan if freedom is None else 2 / freedom.to(final.cost.dtype))
        columns["prior"].append(
            dynamics.run(background[:, :, 0], start, [t.step for t in new])[:, 0]
        )
        columns["mean"].append(states[:, -len(new) :])
        columns["chi2"].append(chi2.where(~chi2.isinf(), torch.nan)[:, None].expand(-1, len(new)))
        columns["status"].append(final.status[:, None].expand(-1, len(new)))
        if len(new) == windows.shift:
            following = windows.first(done + len(new))
            state = states[:, 0] if following < 0 else smoothed[following]
            step = 0 if following < 0 else times[following].step
            random = generator.get_state()
            carry = Carry(random, state[:, None, None], steps=[step], done=done + len(new))
        progress(len(new))
    tables = {name: torch.cat(parts, 1) for name, parts in columns.items()}
    return tables | {"smoothed": torch.stack(list(smoothed.values()), 1)}, carry
