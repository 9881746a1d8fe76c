"""When a member ends: the user's limits, and the default test. The loops apply both.

The default test has no scale. A member has converged once the full Gauss-Newton step predicts a
decrease of the cost that rounding would hide.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchda.core.tensors import as_count, widen
from torchda.problems.base import Objective
from torchda.problems.system import System
from torchda.solvers.status import RUNNING, Status

DEFAULT_ITERATIONS = 500
#: Steps in a row below the level of rounding that may fail to shrink the gradient.
PATIENCE = 8
#: The fall of the cost that a step of a tenth of a posterior standard deviation gives.
NEGLIGIBLE_DECREASE = 0.005


@dataclass(frozen=True)
class Limits:
    """The user's stopping options; ``None`` is off. ``solve`` documents them."""

    max_iterations: int | None = None
    max_evaluations: int | None = None
    ftol: float | None = None
    gtol: float | None = None
    xtol: float | None = None

    def __post_init__(self) -> None:
        for name, minimum in (("max_iterations", 0), ("max_evaluations", 1)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, as_count(getattr(self, name), name, minimum))
        for name in ("ftol", "gtol", "xtol"):
            value = getattr(self, name)
            if value is not None and not hasattr(value, "__float__"):
                raise TypeError(f"{name} must be a number, but it is {value!r}")
            if value is not None and not 0 <= value < math.inf:
                raise ValueError(f"{name} must be finite and not negative, but it is {value}")

    def iterations(self, default: int = DEFAULT_ITERATIONS) -> float:
        """Return the most iterations. A budget of evaluations lifts the default."""
        if self.max_iterations is not None:
            return self.max_iterations
        return default if self.max_evaluations is None else math.inf

    def within_budget(self, status: Tensor, evaluations: Tensor) -> Tensor:
        """End the running members that cannot afford to reach so many ``evaluations``."""
        if self.max_evaluations is None:
            return status
        return ended(status, evaluations > self.max_evaluations, Status.MAX_EVALUATIONS)

    def small_change(self, decrease: Tensor, cost: Tensor, step_norm: Tensor, z: Tensor) -> Tensor:
        """Return where a step that led to ``cost`` and ``z`` meets ``ftol`` or ``xtol``."""
        small = torch.zeros_like(cost, dtype=torch.bool)
        if self.ftol is not None:
            small = decrease.abs() <= self.ftol * (1 + cost)
        if self.xtol is not None:
            small = small | (step_norm <= self.xtol * (self.xtol + z.norm(dim=1)))
        return small


def ended(status: Tensor, where: Tensor, code: Status) -> Tensor:
    """Give ``code`` to the members in ``where`` that are still running."""
    return status.masked_fill(where & (status == RUNNING), int(code))


class RoundingTest:
    """The default test of convergence, for steps that predict less than the cost can show.

    A residual is rounded by about e = ε (|diag(H)^(1/2) z| + |data|), and so J by the *level*
    4 ε J + e (√(2 J) + e).
    """

    def __init__(
        self, objective: Objective, system: System, limits: Limits, z: Tensor, cost: Tensor
    ):
        self.system, self.by_gradient = system, limits.gtol is not None
        self.eps = torch.finfo(z.dtype).eps
        self._scales = [widen(objective.data_norm(), len(z))]
        if not objective.definite:
            self._scales += [self.eps**2 * cost, self.eps**0.5 * z.norm(dim=1)]
        self.refine = objective.worth_polishing and not objective.definite
        self.has_model_errors = objective.model_errors > 0
        #: The factor by which rounding may exceed its estimated level.
        self.slack = 4.0 if self.has_model_errors else float(self.eps**-0.25)
        self.least_gradient = torch.full_like(cost, torch.inf)
        #: By member, the steps in a row that have not shrunk the gradient.
        self.stagnant = torch.zeros_like(cost)

    def scales(self, members: Tensor) -> list[Tensor]:
        """Return the last arguments of ``level`` for these members."""
        return [scale.index_select(0, members) for scale in self._scales]

    def level(
        self,
        z: Tensor,
        cost: Tensor,
        magnitude: Tensor,
        data_norm: Tensor,
        zero_cost: Tensor | None = None,
        zero_norm: Tensor | None = None,
    ) -> Tensor:
        """Return the change of the cost that rounding alone can cause.

        With no prior, J and |z| count as zero below ``zero_cost`` and ``zero_norm``.
        """
        error = (magnitude + data_norm) * self.eps
        level = cost * (4 * self.eps) + error * ((cost + cost).sqrt() + error)
        if zero_cost is None or zero_norm is None:
            return level
        # Where the unknowns and the cost both go to zero, only the first guess gives a scale.
        return level.where((cost > zero_cost) | (z.norm(dim=1) > zero_norm), cost + cost)

    def status(
        self,
        members: Tensor,
        z: Tensor,
        cost: Tensor,
        level: Tensor,
        predicted_decrease: Tensor,
        stuck: Tensor,
    ) -> Tensor:
        """Return the status of members at that level. Those that are ``stuck`` must end."""
        full = self.system.inspect(members, z, 0.0)
        least = self.least_gradient[members]
        stagnant = (self.stagnant[members] + 1).masked_fill(full.gradient_norm < 0.99 * least, 0)
        self.least_gradient[members] = least.minimum(full.gradient_norm)
        self.stagnant[members] = stagnant
        status = torch.full_like(members, RUNNING)
        if self.by_gradient:
            return ended(status, stuck | (stagnant > PATIENCE), Status.STALLED)
        # With no prior, a poorly determined unknown still gains digits while the gradient shrinks.
        refined = (full.decrease <= 1e-4 * level) | (stagnant > 0) | stuck | (not self.refine)
        if self.has_model_errors:  # go on until the damped step is as good as the full one
            # Under a tiny Q rounding can hide a gain that matters, and that is no convergence.
            level = level.minimum(NEGLIGIBLE_DECREASE + self.eps**0.5 * cost)
            undamped = full.decrease <= 1.1 * predicted_decrease + self.eps**0.75 * cost
            refined = undamped | (stagnant > PATIENCE) | stuck
        status = ended(status, (full.decrease <= level) & refined, Status.CONVERGED)
        stuck = (stuck | (stagnant > 8 * PATIENCE)) & (status == RUNNING)
        if stuck.any():
            # A long model run rounds more than the estimate. And at a minimum with a large
            # residual the Jacobian may lose rank, so that only a damped step is telling.
            damped = self.system.inspect(members, z, self.eps**0.25)
            stationary = damped.decrease <= self.eps**0.5 * cost + self.slack * level
            status = ended(
                ended(status, stuck & stationary, Status.CONVERGED), stuck, Status.STALLED
            )
        return status
