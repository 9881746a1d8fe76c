"""When a member ends: the user's limits, and the default test. The loops apply both.

The default test has no scale. A member has converged once the full Gauss-Newton step predicts a
decrease of the cost that rounding would hide.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchda.core.tensors import as_count, widen
from torchda.linalg.direction import Direction
from torchda.problems.base import Objective
from torchda.problems.linearized.quadratic import Quadratic
from torchda.problems.system import System
from torchda.solvers.status import RUNNING, Status

DEFAULT_ITERATIONS = 500
#: Steps in a row below the level of rounding that may fail to shrink the gradient.
PATIENCE = 8
#: The fall of the cost that a step of a tenth of a posterior standard deviation gives.
NEGLIGIBLE_DECREASE = 0.005
#: The least level of a long record, as a share of its cost. With m values, a step that gains this
#: much is about √(m / 1e11) posterior standard deviations long.
LONG_RECORD_LEVEL = 1e-11
#: The factor by which the undamped step may miss an ``ftol`` or ``xtol`` that the step taken met.
TOLERANCE_MARGIN = 100
#: An ``ftol`` or ``xtol`` of at least this ends a descent long before the default test.
LOOSE_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Limits:
    """The user's stopping options; ``None`` is off. ``solve`` documents them."""

    max_iterations: int | None = None
    max_evaluations: int | None = None
    ftol: float | None = None
    gtol: float | None = None
    xtol: float | None = None
    #: Whether the undamped step must bear out ``ftol`` and ``xtol``.
    confirms: ClassVar[bool] = True
    #: Whether the loop applies ``negligible_decrease``.
    ends_on_negligible_steps: ClassVar[bool] = False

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

    def expected_iterations(self) -> int:
        """Return about how many iterations an easy problem takes, to choose a back end by."""
        loose = max(self.ftol or 0, self.xtol or 0) >= LOOSE_TOLERANCE
        affordable = math.inf if self.max_evaluations is None else self.max_evaluations // 2
        return int(max(1, min(6 if loose else 20, self.iterations(), affordable)))

    def negligible_decrease(self, cost: Tensor, decrease: Tensor, predicted: Tensor) -> Tensor:
        """Return the ``remaining_decrease`` that ends each member, given what its trial gained."""
        return torch.zeros_like(cost)

    def remaining_decrease(self, full: Direction) -> Tensor:
        """Return the most that the linearized cost can still fall, given the undamped step."""
        return full.decrease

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

    def little_remains(self, full: Direction, z: Tensor, cost: Tensor, unit: Tensor) -> Tensor:
        """Return where the undamped step from ``z`` nearly meets ``ftol`` or ``xtol`` too.

        Damping, a bound or a short inner loop can make a step small anywhere. ``unit`` stands in
        for the 1 of 1 + J, which a problem in small units would never exceed.
        """
        little = torch.zeros_like(cost, dtype=torch.bool)
        if self.ftol is not None:
            share = min(TOLERANCE_MARGIN * self.ftol, max(self.ftol, self.ftol**0.5))
            little = full.decrease <= share * (unit + cost)
        if self.xtol is not None:
            share = min(TOLERANCE_MARGIN * self.xtol, max(self.xtol, self.xtol**0.5))
            short = full.step_norm <= share * (self.xtol + z.norm(dim=1))
            # The same with each unknown weighted by its effect, which does not depend on units.
            little = little | (short & ((2 * full.decrease).sqrt() <= share * full.magnitude))
        return little


class StageLimits(Limits):
    """The limits of a descent that only prepares another, so that any small step may end it."""

    confirms = False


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
        self.objective, self.system = objective, system
        self.by_gradient = limits.gtol is not None
        self.eps = torch.finfo(z.dtype).eps
        self._scales = [widen(objective.data_norm(), len(z))]
        if not objective.definite:
            self._scales += [self.eps**2 * cost, self.eps**0.5 * z.norm(dim=1)]
        #: Whether to go on below the level while the gradient shrinks.
        self.refine = objective.worth_polishing and not objective.definite
        self.has_model_errors = objective.model_errors > 0
        long_record = not (objective.worth_polishing or self.has_model_errors or self.by_gradient)
        #: The part of the level that is a share of the cost.
        self.share = max(4 * self.eps, LONG_RECORD_LEVEL * long_record)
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
        level = cost * self.share + error * ((cost + cost).sqrt() + error)
        if zero_cost is None or zero_norm is None:
            return level
        # Where the unknowns and the cost both go to zero, only the first guess gives a scale.
        return level.where((cost > zero_cost) | (z.norm(dim=1) > zero_norm), cost + cost)

    def most_rounding(self, level: Tensor, cost: Tensor) -> Tensor:
        """Return the level with its slack. What a long record adds to it gets no slack."""
        added = cost * (self.share - 4 * self.eps)
        return (level - added) * self.slack + added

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
            stationary = self._stationary(members, z, cost, level, full, stuck)
            status = ended(status, stuck & stationary, Status.CONVERGED)
            status = ended(status, stuck, Status.STALLED)
        return status

    def _stationary(
        self,
        members: Tensor,
        z: Tensor,
        cost: Tensor,
        level: Tensor,
        full: Direction,
        stuck: Tensor,
    ) -> Tensor:
        """Return which ``stuck`` members are at a minimum, given the undamped step ``full``."""
        # A long model run rounds more than the estimate.
        hidden = self.eps**0.5 * cost + self.most_rounding(level, cost)
        stationary = full.decrease <= hidden
        if (doubtful := stuck & ~stationary).any():
            # At a minimum with a large residual the Jacobian may lose rank, so that only a damped
            # step is telling. But damping also hides the fall along a flat valley.
            step = full.step.clone()
            doubtful &= self.system.inspect(members, z, self.eps**0.25).decrease <= hidden
            if len(rows := doubtful.nonzero()[:, 0]):
                stationary[rows] = self._curves_up(
                    members[rows], z[rows], step[rows], cost[rows], level[rows]
                )
        return stationary

    def _curves_up(
        self, members: Tensor, z: Tensor, step: Tensor, cost: Tensor, level: Tensor
    ) -> Tensor:
        """Return where the cost rises a short way along the undamped step, as past a minimum.

        With the unknowns scaled by their effect, the squared distance is √(level J) / 4. Curvature
        that the Jacobian lacks shows there, and the quartic rise from a valley's bend does not.
        """
        diagonal = Quadratic(self.objective, z, members).diagonal
        length = ((level * cost).sqrt() / 4 / (diagonal * step.square()).sum(1)).sqrt()
        probe = self.objective.clip(z + (length[:, None] * step).nan_to_num(0, 0, 0), members)
        return self.objective.cost(probe, members) - cost > 2 * level
