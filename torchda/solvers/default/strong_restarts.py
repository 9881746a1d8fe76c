"""The default solver's restarts of a strong constraint: quasi-static growth of the window.

Each stage fits a longer part of the window, from the fit before (Pires, Vautard and Talagrand).
"""

from __future__ import annotations

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from torchda.core.tensors import fixed_noise
from torchda.problems.strong.objective import StrongObjective
from torchda.solvers.base import FinalState
from torchda.solvers.default.local_minima import autocorrelated
from torchda.solvers.default.model_error import misfits_make_minima, response
from torchda.solvers.default.restarts import Descents, Restart, Strategy, passing
from torchda.solvers.searches import Search, SmoothDamping, Trial
from torchda.solvers.status import Status, converged_or_stalled
from torchda.solvers.stopping import StageLimits

#: The numbers of stages in which a window is grown, one attempt after another.
STAGES = (16, 64, 256)
#: A calibration's record can be of any length, so its stages double from at most this many times.
FIRST_STAGE = 16
#: The attempts from a background that is moved, and by how many of its standard deviations.
OTHER_STARTS, SHIFT = 5, 0.5
#: While the window grows, a parameter with no prior gets one of this share of its value.
PRIOR_WIDTH = 0.25
STAGE_LIMITS = StageLimits(max_iterations=4, ftol=1e-3)


class PriorDamping(SmoothDamping):
    """After a rejection, the damping is at least the prior's own weight.

    Less would hardly change a step in whitened unknowns, and each trial takes an inner loop.
    """

    def judge(self, trial: Trial, control: Tensor) -> tuple[Tensor, Tensor]:
        accept, damping = super().judge(trial, control)
        return accept, damping.where(accept, damping.clamp(min=1))


class StrongStrategy(Strategy):
    """Also restarts the members whose residuals are correlated in time."""

    def search(self, objective: StrongObjective) -> Search:
        return PriorDamping() if objective.definite and not self.direct else SmoothDamping()

    def looks_like_local_minimum(
        self, objective: StrongObjective, z: Tensor, cost: Tensor, status: Tensor
    ) -> Tensor:
        implausible = super().looks_like_local_minimum(objective, z, cost, status)
        return implausible | autocorrelated(objective, z)

    def worth_restarting(
        self, objective: StrongObjective, final: FinalState, members: Tensor
    ) -> Tensor:
        if not len(members) or misfits_make_minima(objective.problem):
            return members
        if self.direct and _is_calibration(objective):
            members = members[~torch.isin(members, _mild(objective, final, members))]
        return super().worth_restarting(objective, final, members)

    def restarts(self, objective: StrongObjective) -> Iterator[Restart]:
        """Grow the window in ever finer stages, and then from other backgrounds."""
        control = objective.control
        schedules = _schedules(objective, STAGES if self.direct else (4,))
        if not schedules:
            return
        if not control.theta_prior.all():  # an added prior misleads if a value is far off
            yield functools.partial(_grow, schedules[0], add_prior=False)
        for schedule in schedules:
            yield functools.partial(_grow, schedule)
        if self.direct and control.cov is not None and control.states:
            medium = schedules[min(1, len(schedules) - 1)]
            for seed in range(OTHER_STARTS):
                yield functools.partial(_grow, medium, seed=seed)


def _is_calibration(objective: StrongObjective) -> bool:
    return objective.problem.inputs is not None or objective.free is not None


def _mild(objective: StrongObjective, final: FinalState, members: Tensor) -> Tensor:
    """Return the members that have ended, with a model that a shorter window makes no more linear.

    Such a model forgets. It also fits closely, or responds gently both here and at the first guess.
    """

    def test(z: Tensor, members: Tensor) -> Tensor:
        at_end = response(objective, z, members)
        mild = at_end.forgets & at_end.close & (final.status[members] == Status.CONVERGED)
        rows = (at_end.forgets & at_end.gentle & ~mild).nonzero()[:, 0]
        jacobians = torch.ones_like(members).index_fill_(0, rows, 2)
        final.charge(members, torch.zeros_like(members), jacobians)
        if len(rows):
            start = objective.clip(objective.start())[members[rows]]
            at_start = response(objective, start, members[rows])
            mild[rows] = at_start.forgets & at_start.gentle
        return mild

    ended = members[converged_or_stalled(final.status[members])]
    return passing(test, objective.direct_bytes(), final.z, ended)


def _schedules(objective: StrongObjective, stages: tuple[int, ...]) -> list[list[int]]:
    """Return for each number of stages the steps at which all but the last of them end."""
    steps = torch.cat(
        [
            torch.tensor(instrument.steps, device="cpu").repeat(instrument.values.shape[2])
            for instrument in objective.problem.instruments
        ]
    )
    # A stage needs more values than there are unknowns with no prior.
    times = steps.sort().values[int((objective.prior == 0).sum()) :].unique().tolist()
    counts = sorted({min(count, len(times)) for count in stages} - {0, 1})
    ends = [[len(times) * i // count for i in range(1, count)] for count in counts]
    if _is_calibration(objective):
        for schedule in ends:
            while schedule[0] > FIRST_STAGE:
                schedule.insert(0, schedule[0] // 2)
    return [[times[end - 1] for end in schedule] for schedule in ends]


def _grow(
    schedule: list[int],
    objective: StrongObjective,
    descend: Descents,
    *,
    seed: int | None = None,
    add_prior: bool = True,
) -> FinalState:
    """Fit ever more of the window, so that each stage starts near its minimum."""
    # A short window says little of a parameter, which would run far to fit the noise.
    staged = objective
    if add_prior and not objective.definite:
        staged = objective.with_parameter_prior(PRIOR_WIDTH)
    z = staged.start()
    if seed is not None:
        # Short windows have one minimum, so it takes another background to find another path. All
        # members move by the same numbers, so that none depends on its neighbors.
        shift = SHIFT * fixed_noise(objective.prior, seed)
        staged = staged.shifted(shift[: objective.control.states])
    for step in schedule:
        z = descend(staged.until(step), STAGE_LIMITS, z).z
    start = objective.control.encode(*staged.control.decode(z), len(z))
    return descend.last(objective, start)
