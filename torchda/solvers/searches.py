"""Searches: whether to accept a trial step, and the next step length or damping.

The outer loop calls a search once per iteration, for all running members.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchda.linalg.direction import Direction


class Trial(NamedTuple):
    """One trial step of each running member. Tensors are ``(batch,)``."""

    direction: Direction  #: the step, with its slope and its predicted decrease
    decrease: Tensor  #: the fall of the cost; NaN or -inf if the trial's cost is not finite
    rejections: Tensor  #: how many trials in a row were rejected before this one
    iteration: int  #: how many trials came before this one


class Search(ABC):
    """A rule on one number per member, its control: a damping, or else a step length.

    A subclass sets ``initial`` and defines ``judge``. It holds settings only, and works with any
    ``Step``. This one is Marquardt's rule:

    >>> class Tenfold(Search):
    ...     initial = 1.0
    ...
    ...     def judge(self, trial, control):
    ...         accept = trial.decrease > 0
    ...         return accept, torch.where(accept, control / 10, control * 10)
    >>> problem = da.LeastSquares(lambda x: x**2 - 4, [1.0])
    >>> round(da.solve(problem, da.GaussNewton(Tenfold())).x.item(), 4)
    2.0
    """

    #: Whether the control is a damping.
    damped: ClassVar[bool] = True
    #: Whether the damping should be scaled to the unknowns.
    scaled: ClassVar[bool] = False
    #: Whether the cost never rises. If not, a rejected step is the end.
    monotone: ClassVar[bool] = True
    #: The first control.
    initial: float

    @abstractmethod
    def judge(self, trial: Trial, control: Tensor) -> tuple[Tensor, Tensor]:
        """Return which members accept, and each one's next control, both ``(batch,)``.

        Write the test as "accept if", so that a NaN cost rejects.
        """

    def exhausted(self, control: Tensor) -> Tensor | None:
        """Return which members end because their control has passed a limit, if there is one."""
        return None


def require_numbers(owner: object, *names: str) -> None:
    """Raise unless the named settings are numbers, which include NumPy's and torch's scalars."""
    for name in names:
        value = getattr(owner, name)
        if isinstance(value, str) or not hasattr(value, "__float__"):
            raise TypeError(f"{name} must be a number, but it is {value!r}")


def require_between(owner: object, low: float, high: float, *names: str) -> None:
    """Raise unless the named settings lie strictly between ``low`` and ``high``."""
    require_numbers(owner, *names)
    for name in names:
        value = getattr(owner, name)
        if not low < value < high:
            raise ValueError(f"{name} must lie between {low} and {high}, but it is {value}")


@dataclass(frozen=True)
class FullStep(Search):
    """Take every step whose cost is finite, even if the cost rises."""

    damped, monotone, initial = False, False, 1.0

    def judge(self, trial: Trial, control: Tensor) -> tuple[Tensor, Tensor]:
        return trial.decrease.isfinite(), control


@dataclass(frozen=True)
class Armijo(Search):
    """Backtracking line search (LS in Cartis et al.): shorten the step until the cost falls enough.

    Args:
        sufficient_decrease: β, for the test J(z) - J(z + α s) ≥ -β α gᵀs.
        shrink: τ, the factor on the length after a rejection.
        initial: α₀, the first length along each direction.
    """

    sufficient_decrease: float = 0.1
    shrink: float = 0.5
    initial: float = 1.0
    damped = False

    def __post_init__(self) -> None:
        require_between(self, 0, 1, "sufficient_decrease", "shrink")
        require_between(self, 0, math.inf, "initial")

    def judge(self, trial: Trial, control: Tensor) -> tuple[Tensor, Tensor]:
        accept = trial.decrease >= -self.sufficient_decrease * control * trial.direction.slope
        return accept, torch.where(accept, self.initial, self.shrink * control)


@dataclass(frozen=True)
class Regularization(Search):
    """Halve, keep or double the damping γ (REG in Cartis et al.).

    The rule reads ρ, the cost's fall over the fall of the damped quadratic model.

    Args:
        initial: γ₀.
        successful: η₁. A step is accepted if ρ ≥ η₁; otherwise γ doubles.
        very_successful: η₂. γ halves if ρ ≥ η₂.
    """

    initial: float = 1.0
    successful: float = 0.1
    very_successful: float = 0.9

    def __post_init__(self) -> None:
        require_between(self, 0, math.inf, "initial")
        require_between(self, 0, 1, "successful", "very_successful")
        if self.successful > self.very_successful:
            raise ValueError(
                f"successful must not exceed very_successful, but they are {self.successful} and "
                f"{self.very_successful}"
            )

    def judge(self, trial: Trial, control: Tensor) -> tuple[Tensor, Tensor]:
        ratio = trial.decrease / trial.direction.decrease
        accept = ratio >= self.successful
        kept = torch.where(accept, control, control + control)
        return accept, torch.where(ratio >= self.very_successful, 0.5 * control, kept)


@dataclass(frozen=True)
class SmoothDamping(Search):
    """Nielsen's rule: damping follows the gain ratio smoothly, and rises ever faster on failure.

    A step with gain ratio ρ > 0.001 is accepted, and the damping is multiplied by
    max(0.1, 1 - (2ρ - 1)³). The k-th rejection in a row multiplies it by 2ᵏ.

    Args:
        initial: The first damping, relative to the scale of the unknowns.
    """

    initial: float = 1e-3
    scaled = True

    def __post_init__(self) -> None:
        require_between(self, 0, math.inf, "initial")

    def judge(self, trial: Trial, control: Tensor) -> tuple[Tensor, Tensor]:
        # For an exact step, this is the fall of the undamped model up to a factor of two.
        ratio = trial.decrease / trial.direction.decrease
        accept = ratio > 1e-3
        relief = (1 - (2 * ratio - 1) ** 3).clamp(min=0.1)
        growth = (trial.rejections + 1).to(control.dtype).exp2()
        least = torch.finfo(control.dtype).eps ** 2
        return accept, (control * torch.where(accept, relief, growth)).clamp(min=least)
