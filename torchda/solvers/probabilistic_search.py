"""Bergou, Gratton and Vicente's rule for the regularization, when the gradient is random.

``ProbabilisticLM`` and ``LMEnKS`` take their settings from ``Rule``, and share its search.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchda.solvers.searches import Search, Trial, require_between, require_numbers

#: p, from the number of the iteration, which starts at 0, and each member's γ.
Probability = Callable[[int, Tensor], Tensor | float]


@dataclass(frozen=True, kw_only=True)
class Rule:
    """The constants of Algorithm 3.1. ``ProbabilisticLM`` documents them."""

    probability: float | str | Probability | None = None
    regularization: float = 1.0
    min_regularization: float = 1e-6
    max_regularization: float = 1e6
    growth: float = 2.0
    successful: float = 1e-3
    gradient_threshold: float = 1e-3
    exponent: float = 0.5
    accuracy: float = 100.0

    def __post_init__(self) -> None:
        require_between(self, 0, 1, "successful")
        require_between(self, 1, math.inf, "growth")
        require_between(self, 0, math.inf, "gradient_threshold", "accuracy")
        require_between(self, 0, 1e15, "min_regularization", "max_regularization")
        require_numbers(self, "regularization", "exponent")
        if not self.min_regularization <= self.regularization <= self.max_regularization:
            raise ValueError(
                "regularization must lie from min_regularization to max_regularization, but it is "
                f"{self.regularization}"
            )
        if not 0 < self.exponent <= 2:
            raise ValueError(f"exponent must lie in (0, 2], but it is {self.exponent}")
        p = self.probability
        constant = isinstance(p, numbers.Real) and 0 < float(p) <= 1
        if not (constant or callable(p) or p is None or p == "chi2"):
            raise ValueError(f'probability must lie in (0, 1], or be "chi2" or a function: {p!r}')

    def chi_square_bound(self, iteration: int, freedom: int, noise: float) -> float:
        """Return p̃: the chance that Gaussian ``noise`` in each entry stays within κ / γ^α.

        γ is taken as high as it can have grown by this iteration.
        """
        log_gamma = math.log(self.regularization) + iteration * math.log(self.growth)
        gamma = math.exp(min(log_gamma, math.log(self.max_regularization)))
        radius = self.accuracy / (noise * gamma**self.exponent)
        shape, x = torch.tensor([freedom, radius * radius], dtype=torch.float64, device="cpu") / 2
        return float(torch.special.gammainc(shape, x))

    def guess(self, freedom: int, noise: float | None) -> Probability:
        """Return ``probability`` as a function."""
        p = self.probability
        if callable(p):
            return p
        if noise is not None and p in (None, "chi2"):
            return lambda iteration, _: self.chi_square_bound(iteration, freedom, noise)
        return lambda *_: 0.5 if p is None else float(p)


@dataclass(frozen=True)
class ProbabilisticSearch(Search):
    """Algorithm 3.1. Its control is the damping γ².

    p is at least ``floor``. A step that gains no more than ``negligible`` is taken, but raises γ,
    unless the damping is what kept it short. To tell, a direction's ``magnitude`` holds the
    decrease that the undamped step predicts, or 0.
    """

    rule: Rule
    probability: Probability
    floor: float = 0.0
    negligible: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "initial", self.rule.regularization**2)

    def _probability(self, iteration: int, control: Tensor) -> Tensor:
        given = self.probability(iteration, control.sqrt())
        p = torch.as_tensor(given, dtype=control.dtype, device=control.device)
        if p.shape not in ((), control.shape) or not ((p >= 0) & (p <= 1)).all():
            raise ValueError(
                f"probability must return a number from 0 to 1, or one for each γ, but gave {given}"
            )
        return p.clamp(min=self.floor)

    def judge(self, trial: Trial, control: Tensor) -> tuple[Tensor, Tensor]:
        rule, direction = self.rule, trial.direction
        accept = (trial.decrease >= rule.successful * direction.decrease) & (trial.decrease > 0)
        large_gradient = direction.gradient_norm * control >= rule.gradient_threshold
        # In logarithms, so that a p that has underflowed to zero sends γ to its minimum.
        p = self._probability(trial.iteration, control)
        shrink = ((1 - 1 / p) * (2 * math.log(rule.growth))).exp()
        lower = (control * shrink).clamp(min=rule.min_regularization**2)
        # Where the damping outweighs the curvature, the gain is twice the predicted one.
        overdamped = trial.decrease > 1.5 * direction.decrease
        overdamped &= direction.magnitude > self.negligible
        good = accept & large_gradient & ((trial.decrease > self.negligible) | overdamped)
        return accept, lower.where(good, control * rule.growth**2)

    def exhausted(self, control: Tensor) -> Tensor:
        return control > self.rule.max_regularization**2
