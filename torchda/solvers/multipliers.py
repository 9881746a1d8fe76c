"""Bounds on states that exact equations determine, by the method of multipliers.

Such a state cannot be moved to its bound. Each bound becomes a one-sided observation instead, whose
value is shifted from one descent to the next (Hestenes; Powell; Rockafellar).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchda.core.tensors import take
from torchda.covariance import DiagonalCovariance
from torchda.losses import Loss
from torchda.problems.instrument import Instrument
from torchda.problems.weak.objective import WeakObjective
from torchda.solvers.base import FinalState
from torchda.solvers.status import Status

#: The weight of a bound in each descent, relative to the cost over the variable's squared size.
WEIGHTS = (1e1, 1e2, 1e3, 1e4, 1e5, *[1e6] * 5, *[1e7] * 5, *[1e8] * 5)


@dataclass(frozen=True)
class _OneSided(Loss):
    """Counts only the misfits of this ``sign``."""

    sign: int = 1

    def _shape(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return torch.ones_like(z), torch.ones_like(z)

    def apply(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        value, gain = super().apply(residual)
        counted = self.sign * residual > 0
        return value * counted, gain * counted


def _penalties(
    aims: tuple[Tensor, Tensor], offset: Tensor, cov: DiagonalCovariance
) -> list[Instrument]:
    """Return one-sided observations of every state, at the lower and upper aim less ``offset``."""
    steps, losses = range(offset.shape[1]), (_OneSided(sign=-1), _OneSided(sign=1))
    return [
        Instrument((aim - offset).where(aim.isfinite(), torch.nan), steps, cov, None, loss)
        for aim, loss in zip(aims, losses, strict=True)
    ]


def within_dependent_bounds(
    objective: WeakObjective,
    final: FinalState,
    descend: Callable[[WeakObjective, Tensor], FinalState],
) -> None:
    """Move the members that converged outside such bounds to a minimum inside, or mark them."""
    if objective.exact is None or (limits := objective.exact.limits) is None:
        return
    x, eps = objective.decode(final.z)[0], torch.finfo(final.z.dtype).eps
    size = x.abs().amax(1, keepdim=True)
    excess = x - x.clamp(*limits)
    outside = (excess.abs() > 4 * eps * size).flatten(1).any(1)
    rows = (outside & (final.status == Status.CONVERGED)).nonzero()[:, 0]
    size = size.maximum(excess.abs().amax(1, keepdim=True))
    size, multipliers = size.where(size > 0, 1), torch.zeros_like(x)
    for weight in WEIGHTS:
        if not len(rows):
            return
        part, margin = objective.select(rows), objective.exact.margin(size[rows])
        lower, upper = (take(limit, rows) for limit in limits)
        # The aim lies just inside, so that a state that nearly reaches it is within its bounds.
        inset = margin.minimum((upper - lower) / 2)
        aims = lower + inset, upper - inset
        cov = DiagonalCovariance(size[rows, 0] ** 2 / (weight * (1 + final.cost[rows, None])))
        offset = multipliers[rows] * cov.variance[:, None]
        found = descend(part.with_instruments(_penalties(aims, offset, cov)), final.z[rows])
        final.extend(rows, found._replace(cost=part.cost(found.z)))
        states = part.decode(found.z)[0]
        excess = states + offset - (states + offset).clamp(*aims)
        multipliers[rows] = excess / cov.variance[:, None]
        settled = (excess - offset).abs() <= 1.01 * margin
        inside = (states - states.clamp(lower, upper)).abs() <= 4 * eps * size[rows]
        done = (settled & inside).flatten(1).all(1) & (found.status == Status.CONVERGED)
        rows = rows[~done & final.cost[rows].isfinite()]
    converged = final.status[rows] == Status.CONVERGED
    final.status[rows[converged]] = Status.STALLED
