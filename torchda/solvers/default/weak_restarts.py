"""Other ways to a weak constraint's minimum, for members whose first descent is in doubt."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchda.core.tensors import fixed_noise
from torchda.covariance import DiagonalCovariance
from torchda.problems.weak.objective import WeakObjective
from torchda.solvers.base import FinalState
from torchda.solvers.default.restarts import WHOLE, Descents, Restart, Strategy
from torchda.solvers.searches import FullStep
from torchda.solvers.status import Status
from torchda.solvers.stopping import Limits

#: Q R⁻¹ per step and variable, roughly, in each stage of a descent that starts with a loose Q.
LOOSENESS = (1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6)
#: The numbers of stages in which a window is grown, each with its looseness.
GROWTH = ((32, 1e-3), (128, 1e-4), (128, 1e-2))
STAGE, POLISH = Limits(max_iterations=10, ftol=1e-3), Limits(max_iterations=15, ftol=1e-7)


class WeakStrategy(Strategy):
    def troubled(self, final: FinalState) -> Tensor:
        return super().troubled(final) | (final.status == Status.MAX_ITERATIONS)

    def restarts(self, objective: WeakObjective) -> Iterator[Restart]:
        """Tighten a loose Q, then grow the window, and last take full steps from the start."""
        if self.direct or isinstance(objective.problem.model_error_cov.cov, DiagonalCovariance):
            yield _from_rest
        for stages, looseness in GROWTH if self.direct else ():
            yield functools.partial(_grow, stages, looseness)
        yield lambda part, descend: _finish(part, descend, part.start())


def _looseness(objective: WeakObjective, z: Tensor) -> Tensor:
    """Estimate the mean of Q Hᵀ R⁻¹ H over steps and variables, ``(members,)``."""
    x, theta = objective.decode(z)
    errors = objective.problem.model_error_cov.color(
        fixed_noise(x[:1, 1:]).sign().expand_as(x[:, 1:])
    )
    change = objective.pack(torch.cat([errors[:, :1], errors], 1), torch.zeros_like(theta))
    seen = objective.linearize(z.nan_to_num(1, 1, 1)).push(change).split(objective.sizes, 1)[2:-1]
    return torch.cat(seen, 1).square().sum(1) / x[0].numel()


def _loosened(objective: WeakObjective, factor: Tensor) -> WeakObjective:
    return objective.with_scaled_q(factor.nan_to_num(1, 1).clamp(min=1))


def _from_rest(objective: WeakObjective, descend: Descents) -> FinalState:
    """With a loose Q the trajectory follows the observations.

    It starts standing still, since a run that has strayed misleads about what is not observed.
    """
    x, theta = objective.decode(objective.start())
    rest = x.where(x.isfinite(), torch.nan).nanmean(1, keepdim=True)
    return _tighten(objective, descend, objective.pack(rest.expand_as(x), theta), math.inf)


def _grow(stages: int, looseness: float, objective: WeakObjective, descend: Descents) -> FinalState:
    """Fit ever more of the window, and go on from each fit with a short forecast."""
    problem, (x, theta) = objective.problem, objective.decode(objective.start())
    x = x[:, :1]
    own = _looseness(objective, objective.pack(x.expand(-1, problem.steps + 1, -1), theta))
    loose = _loosened(objective, looseness / own)
    times = sorted({problem.steps, *(at for i in problem.instruments for at in i.steps if at)})
    for step in sorted({times[-1 - len(times) * i // stages] for i in range(stages)}):
        part = loose.until(step)
        x = torch.cat([x[:, :-1], part.run(x[:, -1], theta, x.shape[1] - 1)], 1)
        x, theta = part.decode(descend(part, STAGE, part.pack(x, theta)).z)
    return _tighten(objective, descend, objective.pack(x, theta), looseness)


def _tighten(objective: WeakObjective, descend: Descents, z: Tensor, below: float) -> FinalState:
    own = _looseness(objective, z)
    for looseness in LOOSENESS:
        if looseness < below:
            z = descend(_loosened(objective, looseness / own), STAGE, z).z
    return _finish(objective, descend, z)


def _finish(objective: WeakObjective, descend: Descents, z: Tensor) -> FinalState:
    """A small Q weighs a step's second-order error so heavily that only full steps move fast."""
    full = descend(objective, POLISH, z, FullStep())
    better = full.cost < objective.cost(z)
    return descend(objective, WHOLE, full.z.where(better[:, None], z))
