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
#: What is left of λ² - 1 after an analysis that tells nothing, so that λ can return to 1.
DAMPING = 0.995
#: The weight of the newest score in ``Inflation.excess``, the most that one can be, and the mean
#: above which the ensemble is clearly too narrow. Under a right spread the mean is 0 ± 1/3.
SCORE_WEIGHT, MAX_SCORE, CLEAR_EXCESS = 0.2, 5.0, 2.0


class Inflation(NamedTuple):
    """What the scheme carries from one analysis to the next."""

    squared: Tensor  #: λ², ``(rows, 1)``
    excess: Tensor  #: a running mean of the score over its standard deviation, ``(rows, 1)``
    #: The spread up to which each variable is inflated, ``(rows, m)``: its largest in a forecast.
    #: Without it, a variable that the observations do not constrain would grow without bound.
    ceiling: Tensor

    @classmethod
    def unpack(cls, packed: Tensor | None, held: Tensor) -> Inflation:
        """Invert ``pack``. ``None`` starts with λ = 1, for an ensemble ``(rows, N, L, m)``."""
        if packed is None:
            one = held.new_ones(len(held), 1)
            return cls(one, torch.zeros_like(one), torch.zeros_like(held[:, 0, 0]))
        return cls(*packed.tensor_split([1, 2], 1))

    def pack(self) -> Tensor:
        """Return one tensor, ``(rows, 2 + m)``."""
        return torch.cat(list(self), 1)

    def updated(self, forecast: Tensor, misfit: Tensor, local: bool) -> Inflation:
        """Learn from a forecast, ``(rows, N, m)``, and its whitened misfits, ``(rows, N, p)``."""
        score, information = (part[:, None] for part in score_and_information(misfit, local))
        deviation = information.clamp(min=1e-60).sqrt()
        standardized = (score / deviation).detach().nan_to_num(0).clamp(-MAX_SCORE, MAX_SCORE)
        excess = self.excess.lerp(standardized.to(forecast.dtype), SCORE_WEIGHT)
        narrow = excess > CLEAR_EXCESS

        # A collapsed ensemble has almost no information, and would never regrow: give it that of 1.
        boost = deviation.reciprocal().clamp(min=1).where(narrow, 1)
        change = boost * score / (boost**2 * information + 1 / CHANGE_VARIANCE)
        ratio = (1 + change.nan_to_num(0)).clamp(0.5, 2).to(forecast.dtype)
        squared = (1 + DAMPING * (self.squared * ratio - 1)).clamp(1, MAX_FACTOR**2)

        spread, factor = ensemble_std(forecast), squared.sqrt()
        ceiling = self.ceiling.maximum(spread)
        # If the ceiling alone keeps the whole ensemble too narrow, the first prior was too narrow.
        too_low = narrow & (factor * spread >= ceiling).all(1, keepdim=True)
        return Inflation(squared, excess, ceiling.where(~too_low, factor * ceiling))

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
