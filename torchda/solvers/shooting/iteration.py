"""Iterations that drive the mismatch to zero: damped Newton, and the paper's two secant methods.

``Shooting`` makes one for each group of members. ``ActiveSet`` tracks which are still running.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from torchda.core.tensors import finite_rows, take
from torchda.engine.function import join
from torchda.linalg.secant import LBFGS, Broyden, Secant
from torchda.solvers.base import FinalState, Run
from torchda.solvers.loop.active_set import ActiveSet, Running
from torchda.solvers.shooting.linearization import DIFFERENCE, BlockSolve, Linearization
from torchda.solvers.shooting.segments import Segments, Units, rms
from torchda.solvers.status import Status
from torchda.solvers.stopping import DEFAULT_ITERATIONS, ended

#: The mismatch that ends a solve: relative, and in the background's standard deviations.
TIGHT_RELATIVE, TIGHT_WHITENED = 1e-11, 1e-8
#: The same two, where rounding allows no further progress.
LOOSE_RELATIVE, LOOSE_WHITENED = 1e-9, 1e-4
#: A relative mismatch that is rounding alone.
ROUNDING = 1e-13
#: The share of 1 + J by which a minimum may lie above a point that was visited.
COST_MARGIN = 1e-6


class RootSearch(ActiveSet, ABC):
    """Tries one step of each member per iteration, and halves those that fail."""

    #: Rejections in a row after which a member has stalled.
    max_rejections: ClassVar[int]
    #: What it means if no finite step is found.
    breakdown = Status.STALLED

    def __init__(
        self, segments: Segments, z: Tensor, run: Run, fallback: Sequence[Status] = ()
    ) -> None:
        self.segments = segments
        members = torch.arange(len(z), device=z.device)
        self.units = Units(segments.recursion, self.starts(z, members)[:, :, 0])
        self.mismatch, cost = self.evaluate(z, members)
        super().__init__(z, cost, 1.0, run, DEFAULT_ITERATIONS, fallback)
        self.lowest_cost = torch.full_like(cost, torch.inf)
        self._log(members, {})

    @abstractmethod
    def starts(self, z: Tensor, members: Tensor) -> Tensor:
        """Return the segments' starts, ``(rows, K, 2, d)``, for the iteration's unknowns."""

    @abstractmethod
    def evaluate(self, z: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        """Return what must vanish, and J."""

    @abstractmethod
    def full_mismatch(self, members: Tensor) -> Tensor:
        """Return the members' mismatch, ``(rows, K, 2, d)``."""

    @abstractmethod
    def direction(self) -> Tensor:
        """Return the full step of each running member, shaped like ``z``."""

    @abstractmethod
    def accepts(self, trial: Tensor, mismatch: Tensor, cost: Tensor) -> Tensor:
        """Return which members accept their trial, and learn from it."""

    def details(self, members: Tensor) -> dict[str, Tensor]:
        """Return further columns for the history."""
        return {}

    def solve(self) -> FinalState:
        """Iterate until every member has ended."""
        overflow = ~(finite_rows(self.mismatch) & self.now.cost.isfinite())
        status = ended(self._fresh_status(), overflow, Status.OVERFLOW)
        self._retire(self._within_budget(self._check_convergence(status, overflow)))
        while len(self.now.members):
            self._retire(self._within_budget(self._iterate()))
        return self._ending()

    def _iterate(self) -> Tensor:
        """Try one step of each running member, and return their statuses."""
        trial = self.direction()
        members, cost = self.now.members, self.now.cost
        length = self.now.control
        step_norm = trial.norm(dim=1) * length
        # The model never starts from a state that is not finite: it might raise for the batch.
        trial = self.now.z.addcmul(trial.nan_to_num_(0, 0, 0), length[:, None])
        mismatch, trial_cost = self.evaluate(trial, members)
        accept = self.accepts(trial, mismatch, trial_cost) & step_norm.isfinite()
        self.mismatch[members[accept]] = mismatch[accept]
        z, new_cost = trial.where(accept[:, None], self.now.z), trial_cost.where(accept, cost)
        del trial, mismatch
        evaluations, rejections = self.now.after(self.trials), (self.now.rejections + 1) * ~accept
        next_length = (length / 2).masked_fill_(accept, 1)
        self.now = Running(members, z, new_cost, next_length, rejections, evaluations)
        self.iteration += 1
        self._keep_best()
        columns = {"trial_cost": trial_cost, "accepted": accept, "step_norm": step_norm}
        self._log(members, {**columns, "step_length": length, **self.details(members)})

        settled = self.limits.small_change(cost - new_cost, new_cost, step_norm, z) & accept
        if self.limits.gtol is None:
            settled |= self.at_rounding_level()
        status = self._check_convergence(self._fresh_status(), settled)
        status = ended(status, ~step_norm.isfinite(), self.breakdown)
        return ended(status, rejections >= self.max_rejections, Status.STALLED)

    def at_rounding_level(self) -> Tensor:
        """Return which members would be at the level of rounding, if their mismatch is small."""
        return self.now.rejections >= self.max_rejections

    def _gradient_norm(self, members: Tensor) -> Tensor:
        mismatch = self.full_mismatch(members)
        return mismatch[:, :, 1].norm(dim=(1, 2)).hypot(mismatch[:, 0, 0].norm(dim=1))

    def _check_convergence(self, status: Tensor, settled: Tensor) -> Tensor:
        """End the members whose mismatch is small. Those ``settled`` meet the looser bounds."""
        members = self.now.members
        starts = self.starts(self.now.z, members)
        states, multipliers, white = self.units.errors(starts, self.full_mismatch(members), members)
        error = states.maximum(multipliers)
        small = (error <= TIGHT_RELATIVE) & (white <= TIGHT_WHITENED)
        if self.limits.gtol is not None:
            small = (self._gradient_norm(members) <= self.limits.gtol) & (states <= LOOSE_RELATIVE)
        enough = ((error <= LOOSE_RELATIVE) & (white <= LOOSE_WHITENED)) | (error <= ROUNDING)
        done, above = small | (settled & enough), self._above_lowest_cost()
        status = ended(status, done & ~above, Status.CONVERGED)
        return ended(status, done & enough, Status.STALLED)

    def _above_lowest_cost(self) -> Tensor:
        """Return which members have had a lower J, as those at a maximum or a saddle may."""
        members, cost = self.now.members, self.now.cost
        errors = self.segments.recursion.problem.model_error_cov
        # A jump in an exact equation costs nothing, so there J can fall below its minimum.
        if self.segments.count == 1 or errors.cov.exact is None:
            self.lowest_cost[members] = self.lowest_cost[members].fmin(cost)
        return cost - self.lowest_cost[members] > COST_MARGIN * (1 + cost)

    def _log(self, members: Tensor, columns: dict[str, Tensor]) -> None:
        if self.run.history:
            columns |= {
                "cost": self.now.cost,
                "residual_norm": self._gradient_norm(members),
                "evaluations": self.now.evaluations,
                "segments": torch.full_like(members, self.segments.count),
            }
            self.log.add(self.iteration, members, columns)


class MultipleShooting(RootSearch):
    """Multiple shooting. A step must shrink the preconditioned mismatch, or else J."""

    max_rejections = 10

    def __init__(self, segments: Segments, z: Tensor, run: Run, system: Linearization) -> None:
        self.shape, self.system = z.shape[1:], system
        super().__init__(segments, z.flatten(1), run)
        self.steps, self.merit = torch.empty_like(self.now.z), torch.empty_like(self.now.cost)
        self.products = torch.zeros_like(self.now.members)
        if isinstance(system, BlockSolve) and not segments.recursion.control.prior.all():
            self.breakdown = Status.SINGULAR

    def starts(self, z: Tensor, members: Tensor) -> Tensor:
        return z.unflatten(1, self.shape)

    def evaluate(self, z: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        return self.segments.mismatch(self.starts(z, members), members)

    def full_mismatch(self, members: Tensor) -> Tensor:
        return self.mismatch[members]

    def direction(self) -> Tensor:
        moved = self.now.rejections == 0
        self.products.zero_()
        if moved.any():
            members = self.now.members[moved]
            z, mismatch = self.starts(self.now.z[moved], members), self.mismatch[members]
            units = self.units.of(z, members)
            self.system.linearize(members, z)
            solved = self.system.solve(members, mismatch, units)
            self.merit[members] = rms((solved / units).flatten(1))
            # The last step need not be solved further than the stopping test will look.
            states, multipliers, white = self.units.errors(z, mismatch, members)
            short = (TIGHT_RELATIVE / states.maximum(multipliers)).minimum(TIGHT_WHITENED / white)
            tolerance = (0.1 * short).clamp(1e-3, 0.1)
            solved, products = self.system.refine(members, z, mismatch, units, solved, tolerance)
            self.steps[members], self.products[members] = -solved.flatten(1), products
        return self.steps[self.now.members]

    def accepts(self, trial: Tensor, mismatch: Tensor, cost: Tensor) -> Tensor:
        members, before = self.now.members, self.now.cost
        units = self.units.of(self.starts(self.now.z, members), members)
        merit = rms((self.system.solve(members, mismatch, units) / units).flatten(1))
        closer = merit < (1 - 0.01 * self.now.control) * self.merit[members]
        return (closer | (cost < (1 - 1e-6) * before)) & merit.isfinite() & cost.isfinite()

    def at_rounding_level(self) -> Tensor:
        return self.now.rejections > 0

    def details(self, members: Tensor) -> dict[str, Tensor]:
        return {"inner_iterations": self.products[members]}


class SingleShooting(RootSearch):
    """The paper's method: x_0 is the only unknown, as the control variable, and θ must vanish.

    For a variable whose x_0 is known, the unknown is its w_0, times a typical model error.
    One with no prior is in units of its scale.
    """

    max_rejections = 30
    kind: ClassVar[type[Secant]]
    fallback_on: ClassVar[tuple[Status, ...]] = ()

    def __init__(self, segments: Segments, run: Run, memory: int) -> None:
        recursion, n = segments.recursion, segments.recursion.n
        self.control = recursion.control
        y = next(recursion.first_guess())
        z = self.control.encode(y[:, :n], y[:, n:], len(y))
        self.known_std = self.free_std = None
        if recursion.known is not None:
            self.known_std = recursion.scale * recursion.known
        if not self.control.prior.all():
            self.free_std = recursion.scale.where(self.control.prior == 0, 1)
            z = z / self.free_std
        del y
        super().__init__(segments, z, run, self.fallback_on)
        scale = self._first_scale()  # before the secant's pairs take their memory
        self.secant = self.kind(z, memory)
        self.secant.scale = scale

    def _pull(self, theta: Tensor, members: Tensor | None = None) -> Tensor:
        """Return θ in the units of the unknowns."""
        pulled = self.control.pull(theta, members)
        if self.free_std is not None:
            pulled = pulled * take(self.free_std, members)
        return pulled if self.known_std is None else pulled + take(self.known_std, members) * theta

    def _norm(self, theta: Tensor) -> Tensor:
        """Return the norm of the running members' θ, which no change of units alters."""
        return rms(theta * self.segments.recursion.scale_of(self.now.members))

    def _first_scale(self) -> Tensor:
        """Return the inverse slope of θ along itself. Without it the first step overflows."""
        members, z = self.now.members, self.now.z
        gradient = self._pull(self.mismatch)
        length = DIFFERENCE * (1 + z.norm(dim=1, keepdim=True))
        step = (gradient * (length / gradient.norm(dim=1, keepdim=True))).nan_to_num_(0, 0, 0)
        change = self._pull(self.evaluate(z + step, members)[0]) - gradient
        scale: Tensor = length / change.norm(dim=1, keepdim=True)
        return scale.copysign((step * change).sum(1, keepdim=True))

    def starts(self, z: Tensor, members: Tensor) -> Tensor:
        control = z if self.free_std is None else z * self.free_std[members]
        y = join(*self.control.decode(control, members))
        w = self.segments.recursion.prior(y, members)[0]
        if self.known_std is not None:
            std = take(self.known_std, members)
            w = (z / std).where(std > 0, w)
        return torch.stack([y, w], 1)[:, None]

    def evaluate(self, z: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        _, theta, cost = self.segments.sweep_from(partial(self.starts, z, members), members)
        if self.known_std is not None:
            z = z * (take(self.known_std, members) == 0)
        return theta[:, 0], cost + 0.5 * (z * z) @ self.control.prior

    def full_mismatch(self, members: Tensor) -> Tensor:
        return torch.nn.functional.pad(self.mismatch[members, None, None], (0, 0, 1, 0))

    def direction(self) -> Tensor:
        members = self.now.members
        return self.secant.apply(members, self._pull(self.mismatch[members], members)).neg_()

    def _update_secant(self, rows: Tensor, trial: Tensor, mismatch: Tensor) -> None:
        members = self.now.members[rows]
        if len(members):
            change = self._pull(mismatch[rows] - self.mismatch[members], members)
            self.secant.update(members, trial[rows] - self.now.z[rows], change)


class SingleLBFGS(SingleShooting):
    """L-BFGS that takes θ for the gradient of J, and backtracks on J."""

    kind = LBFGS

    def _first_scale(self) -> Tensor:
        return super()._first_scale().abs()

    def accepts(self, trial: Tensor, mismatch: Tensor, cost: Tensor) -> Tensor:
        members, before = self.now.members, self.now.cost
        # Once rounding hides the fall of J, the residual still shows progress.
        hidden = (cost - before).abs() <= 1e-13 * before
        smaller = self._norm(mismatch) < self._norm(self.mismatch[members])
        accept = smaller.where(hidden, cost < before) & finite_rows(mismatch)
        self._update_secant(accept, trial, mismatch)
        return accept


class SingleBroyden(SingleShooting):
    """Broyden's method for θ = 0. Neither θ nor J need fall, so a failure ends at the lowest J."""

    kind = Broyden
    fallback_on = (Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS, Status.STALLED)

    def accepts(self, trial: Tensor, mismatch: Tensor, cost: Tensor) -> Tensor:
        before = self._norm(self.mismatch[self.now.members])
        accept = (self._norm(mismatch) < 10 * before) & cost.isfinite()
        self._update_secant(accept, trial, mismatch)
        return accept
