"""Other ways to a strong constraint's minimum, for members whose first descent is in doubt."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from torchda.core.tensors import fixed_noise
from torchda.problems.strong.objective import StrongObjective
from torchda.solvers.base import FinalState
from torchda.solvers.default.local_minima import patterned
from torchda.solvers.default.restarts import WHOLE, Descents, Restart, Strategy
from torchda.solvers.stopping import Limits

#: The numbers of stages in which a window is grown, one attempt after another.
STAGES = (16, 64, 256)
#: The attempts from a background that is moved, and by how many of its standard deviations.
OTHER_STARTS, SHIFT = 5, 0.5
#: While the window grows, a parameter with no prior gets one of this share of its value.
TETHER = 0.25
STAGE = Limits(max_iterations=4, ftol=1e-3)


class StrongStrategy(Strategy):
    def suspect(
        self, objective: StrongObjective, z: Tensor, cost: Tensor, status: Tensor
    ) -> Tensor:
        return super().suspect(objective, z, cost, status) | patterned(objective, z)

    def restarts(self, objective: StrongObjective) -> Iterator[Restart]:
        """Grow the window in ever finer stages, and then from other backgrounds."""
        problem = objective.problem
        ladders = _ladders(objective, STAGES if self.direct else (4,))
        if not ladders:
            return
        if not objective.prior[problem.n :].all():  # a tether misleads if a value is far off
            yield functools.partial(_grow, ladders[0], None, False)
        for ladder in ladders:
            yield functools.partial(_grow, ladder, None, True)
        if self.direct and problem.background_cov is not None:
            for seed in range(OTHER_STARTS):
                yield functools.partial(_grow, ladders[:2][-1], seed, True)


def _ladders(objective: StrongObjective, stages: tuple[int, ...]) -> list[list[int]]:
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
    return [[times[len(times) * i // count - 1] for i in range(1, count)] for count in counts]


def _grow(
    ladder: list[int], seed: int | None, tether: bool, objective: StrongObjective, descend: Descents
) -> FinalState:
    """Fit ever more of the window, so that each stage starts near its minimum."""
    # A short window says little of a parameter, which would run far to fit the noise.
    guide = (
        objective.with_parameter_prior(TETHER) if tether and not objective.definite else objective
    )
    z = guide.start()
    if seed is not None:
        # Short windows have one minimum, so it takes another background to find another path. All
        # members move by the same numbers, so that none depends on its neighbors.
        shift = SHIFT * fixed_noise(objective.prior, seed)
        guide = guide.shifted(shift[: objective.problem.n])
    for step in ladder:
        z = descend(guide.until(step), STAGE, z).z
    return descend(objective, WHOLE, objective.control.encode(*guide.control.decode(z), len(z)))
