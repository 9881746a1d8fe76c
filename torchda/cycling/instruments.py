"""Let an instrument change its loss or its function between the pieces of a resumed run.

One ``Instrument`` has one of each for all its rows. So the later rows become a further instrument
of the record, as in an unbroken run, and ``Sources`` says which of the user's each one continues.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchda.core.tensors import fixed_noise
from torchda.cycling.envar import EnVar
from torchda.cycling.windows import Windows
from torchda.engine import Engine, Workload
from torchda.losses import Loss
from torchda.observations import Observations
from torchda.problems.record import Record
from torchda.problems.window import Window
from torchda.solvers.ensemble.dynamics import Dynamics, schedule
from torchda.solvers.ensemble.methods import EnKF

#: For each instrument of the record, the user's number for it.
Sources = tuple[int, ...]


def parts(sources: Sources) -> list[list[int]]:
    """Return the record's instruments for each of the user's, the earliest first."""
    return [[i for i, s in enumerate(sources) if s == source] for source in range(max(sources) + 1)]


def _same_loss(old: Loss | None, new: Loss | None) -> bool:
    # A user's subclass may have settings that the dataclass does not compare.
    return old is new or (old == new and vars(old) == vars(new))


def continues(problem: Window, index: int, later: Record, analyses: Tensor) -> bool:
    """Whether the loss and the operator of ``later`` may also serve an instrument's own rows.

    Functions cannot be compared, so both are tried at and near the ``analyses``, ``(rows, K, m)``.
    """
    instrument = problem.instruments[index]
    old = instrument.record
    if not _same_loss(old.loss, later.loss):
        return False
    if not callable(later.operator) or old.operator == later.operator:
        return True
    column = {time.step: k for k, time in enumerate(schedule(problem))}
    x = analyses.detach()[:, [column[step] for step in instrument.steps]].nan_to_num(1, 1, 1)
    states = torch.stack([x, x + 1e-3 * (x.abs() + (x == 0)) * fixed_noise(x).abs()], 1)

    @torch.no_grad()
    def predicted(record: Record) -> Tensor:
        trial = copy.copy(problem)
        trial.instruments = (problem._instrument(record),)
        dynamics = Dynamics(trial, Engine("eager"), Workload(len(states), 1, 0))
        return dynamics.predict(0, states)

    try:
        before, after = predicted(old), predicted(replace(old, operator=later.operator))
    except (RuntimeError, ValueError, TypeError, LookupError):  # it need not take the earlier rows
        return False
    return torch.allclose(before, after, rtol=0, atol=0, equal_nan=True)


def add_instrument(problem: Window, observations: Observations) -> None:
    """Put a further instrument after the user's, in place."""
    count = len(problem.observations)
    for name in (*problem.estimate.named, *problem.given.named):
        if count == 1 and name.startswith("operator."):  # a pickle would look for "operator0."
            raise ValueError(
                f"observations has another loss than the record, whose parameter {name!r} is named "
                "by its only operator: keep the loss, or cycle over a list of both Observations"
            )
    added = problem._instrument(problem._record(observations))
    problem.instruments = (*problem.instruments[:count], added, *problem.instruments[count:])
    problem.observations = (*problem.observations, observations)
    problem._roles = [*(f"operator{i}" for i in range(count + 1)), *problem._roles[count:]]


def with_positions(method: Any, problem: Window, added: Sequence[int]) -> Any:
    """Return the method for a record whose instruments ``added`` have each got a successor."""
    if isinstance(method, Windows):
        return method._replace(solver=with_positions(method.solver, problem, added))
    if not isinstance(method, EnKF | EnVar) or (taper := method.localization) is None:
        return method
    observed, taper = taper._by_instrument(problem), copy.copy(taper)
    taper.observed = [*observed, *(observed[index] for index in added)]
    return replace(method, localization=taper)
