"""Adaptive inflation: one factor λ for each realization, learned from the innovations.

It follows Anderson's hierarchical scheme, with a Gaussian prior of fixed variance on the factor.
Here the update is one step of Fisher scoring, and λ acts on the analysis, as a fixed factor does.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchda.solvers.ensemble.analysis import ensemble_std
from torchda.solvers.ensemble.update import innovation_and_anomalies

#: The prior variance of the relative change in λ² at one analysis.
CHANGE_VARIANCE = 0.03
MAX_FACTOR = 2.0
#: An ensemble whose gain has a smaller norm learns as if it had this, or else it could not regrow.
MIN_GAIN = 0.1


class Inflation(NamedTuple):
    """What the scheme carries from one analysis to the next."""

    squared: Tensor  #: λ², ``(rows, 1)``
    #: The spread up to which each variable is inflated, ``(rows, m)``: its largest in a forecast.
    #: Without it, a variable that the observations do not constrain would grow without bound.
    ceiling: Tensor

    @classmethod
    def unpack(cls, packed: Tensor | None, held: Tensor) -> Inflation:
        """Invert ``pack``. ``None`` starts with λ = 1, for an ensemble ``(rows, N, L, m)``."""
        if packed is None:
            return cls(held.new_ones(len(held), 1), torch.zeros_like(held[:, 0, 0]))
        return cls(packed[:, :1], packed[:, 1:])

    def pack(self) -> Tensor:
        """Return one tensor, ``(rows, 1 + m)``."""
        return torch.cat([self.squared, self.ceiling], 1)

    def updated(self, forecast: Tensor, misfit: Tensor, local: bool) -> Inflation:
        """Learn from a forecast, ``(rows, N, m)``, and its whitened misfits, ``(rows, N, p)``."""
        score, information = score_and_information(misfit, local)
        boost = (MIN_GAIN * (2 * information).clamp(min=1e-60).rsqrt()).clamp(min=1)
        change = boost * score / (boost**2 * information + 1 / CHANGE_VARIANCE)
        ratio = (1 + change.nan_to_num(0)).clamp(0.5, 2).to(forecast.dtype)[:, None]
        squared = (self.squared * ratio).clamp(1, MAX_FACTOR**2)

        spread = ensemble_std(forecast)
        ceiling = self.ceiling.maximum(spread)
        # If the ceiling alone keeps the whole ensemble too narrow, the first prior was too narrow.
        too_low = (squared == MAX_FACTOR**2) & (MAX_FACTOR * spread >= ceiling).all(1, keepdim=True)
        return Inflation(squared, ceiling.where(~too_low, MAX_FACTOR * ceiling))

    def factors(self, analysis: Tensor) -> Tensor:
        """Return the factor on each variable's anomalies in ``analysis``, ``(rows, m)``."""
        spread = ensemble_std(analysis)
        room = self.ceiling / spread.where(spread > 0, 1)
        return room.clamp(min=1).minimum(self.squared.sqrt())


def score_and_information(misfit: Tensor, local: bool) -> tuple[Tensor, Tensor]:
    """Return the slope of log N(d; 0, I + a YᵀY) in a at a = 1, and its Fisher information.

    Each is ``(rows,)``. If ``local``, only the diagonal of YᵀY counts, since an ensemble that needs
    localization cannot tell the correlations between observations.
    """
    innovation, y, _ = innovation_and_anomalies(misfit)
    if local:
        variance = y.square().sum(1)
        gain = variance / (1 + variance)
        excess = innovation[:, 0].square() / (1 + variance) - 1
        return (gain * excess).sum(1) / 2, gain.square().sum(1) / 2
    few_members = y.shape[1] <= y.shape[2]
    gram = y @ y.mT if few_members else y.mT @ y
    identity = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
    inverse = torch.linalg.inv_ex(identity + gram).inverse
    weights = innovation @ y.mT @ inverse if few_members else innovation @ inverse @ y.mT
    gain = gram @ inverse
    score = weights.square().sum((1, 2)) - gain.diagonal(dim1=1, dim2=2).sum(1)
    return score / 2, gain.square().sum((1, 2)) / 2
