"""The default solver's restarts of a weak constraint: continuation in Q, and in the window.

Each stage minimizes an easier objective, with a larger Q or fewer steps, from the fit before.
"""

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
from torchda.solvers.default.restarts import Descents, Restart, Strategy
from torchda.solvers.searches import FullStep
from torchda.solvers.status import Status
from torchda.solvers.stopping import StageLimits

#: Q R⁻¹ per step and variable, roughly, in each stage of a descent that starts with a large Q.
Q_RATIOS = (1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6)
#: The numbers of stages in which a window is grown, each with its Q R⁻¹.
GROWTH = ((32, 1e-3), (128, 1e-4), (128, 1e-2))
STAGE_LIMITS = StageLimits(max_iterations=10, ftol=1e-3)
FULL_STEP_LIMITS = StageLimits(max_iterations=15, ftol=1e-7)


class WeakStrategy(Strategy):
    """Also restarts the members whose first descent has not ended."""

    def descent_was_hard(self, final: FinalState) -> Tensor:
        return super().descent_was_hard(final) | (final.status == Status.MAX_ITERATIONS)

    def restarts(self, objective: WeakObjective) -> Iterator[Restart]:
        """Shrink a large Q, then grow the window, and last take full steps from the start."""
        if any(instrument.period for instrument in objective.problem.instruments):
            yield _from_observations
        if self.direct or isinstance(objective.problem.model_error_cov.cov, DiagonalCovariance):
            yield _from_constant
        for stages, q_ratio in GROWTH if self.direct else ():
            yield functools.partial(_grow, stages, q_ratio)
        yield lambda part, descend: _finish(part, descend, part.start())


def _q_ratio(objective: WeakObjective, z: Tensor) -> Tensor:
    """Estimate the mean of Q Hᵀ R⁻¹ H over steps and variables, ``(members,)``."""
    x, theta = objective.decode(z)
    errors = objective.problem.model_error_cov.color(
        fixed_noise(x[:1, 1:]).sign().expand_as(x[:, 1:])
    )
    change = objective.pack(torch.cat([errors[:, :1], errors], 1), torch.zeros_like(theta))
    response = objective.linearize(z.nan_to_num(1, 1, 1)).push(change)
    _background, _parameters, *observed, _model_errors = response.split(objective.sizes, 1)
    return torch.cat(observed, 1).square().sum(1) / x[0].numel()


def _with_larger_q(objective: WeakObjective, factor: Tensor) -> WeakObjective:
    """Multiply each member's Q by its factor, but never make it smaller."""
    return objective.with_scaled_q(factor.nan_to_num(1, 1).clamp(min=1))


def _from_observations(objective: WeakObjective, descend: Descents) -> FinalState:
    """Angles that are unwrapped in order of time have not slipped by a turn, as a descent may."""
    return descend.last(objective, objective.start(insert=True))


def _from_constant(objective: WeakObjective, descend: Descents) -> FinalState:
    """With a large Q the trajectory follows the observations.

    It starts constant in time, since a run that has strayed misleads about what is not observed.
    """
    x, theta = objective.decode(objective.start())
    mean = x.where(x.isfinite(), torch.nan).nanmean(1, keepdim=True)
    return _shrink_q(objective, descend, objective.pack(mean.expand_as(x), theta), math.inf)


def _grow(stages: int, q_ratio: float, objective: WeakObjective, descend: Descents) -> FinalState:
    """Fit ever more of the window, and go on from each fit with a short forecast."""
    problem = objective.problem
    x, theta = objective.decode(objective.start())
    x = x[:, :1]
    own = _q_ratio(objective, objective.pack(x.expand(-1, problem.steps + 1, -1), theta))
    relaxed = _with_larger_q(objective, q_ratio / own)
    times = sorted({problem.steps, *(at for i in problem.instruments for at in i.steps if at)})
    for step in sorted({times[-1 - len(times) * i // stages] for i in range(stages)}):
        part = relaxed.until(step)
        if part.problem.steps >= x.shape[1]:
            x = torch.cat([x[:, :-1], part.run(x[:, -1], theta, x.shape[1] - 1)], 1)
        x, theta = part.decode(descend(part, STAGE_LIMITS, part.pack(x, theta)).z)
    return _shrink_q(objective, descend, objective.pack(x, theta), q_ratio)


def _shrink_q(objective: WeakObjective, descend: Descents, z: Tensor, below: float) -> FinalState:
    """Descend through the stages of ``Q_RATIOS`` that lie ``below``, and then with the true Q."""
    own = _q_ratio(objective, z)
    for q_ratio in Q_RATIOS:
        if q_ratio < below:
            z = descend(_with_larger_q(objective, q_ratio / own), STAGE_LIMITS, z).z
    return _finish(objective, descend, z)


def _finish(objective: WeakObjective, descend: Descents, z: Tensor) -> FinalState:
    """A small Q weighs a step's second-order error so heavily that only full steps move fast."""
    full = descend(objective, FULL_STEP_LIMITS, z, FullStep())
    better = full.cost < objective.cost(z)
    return descend.last(objective, full.z.where(better[:, None], z))
