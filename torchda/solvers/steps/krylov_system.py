"""The inner loop of ``ConjugateGradient``: one linearization, and many products with it.

It rests on ``Quadratic`` for the products, and on ``linalg.krylov`` for the iteration.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.engine.native.whitened_flow import InnerResult, InnerRule
from torchda.linalg.direction import Direction
from torchda.linalg.krylov import Iterate, Operator, conjugate_gradient, dot
from torchda.problems.base import Objective
from torchda.problems.linearized.dense import MEMORY
from torchda.problems.linearized.quadratic import Quadratic, Quadratics, jacobi
from torchda.problems.weak.objective import WeakObjective
from torchda.solvers.steps.base import InexactSystem

#: The most inner iterations, unless the user says otherwise.
MAX_INNER = 1000
#: The relative tolerance in a test of convergence, where priors bound the Hessian below.
INSPECTED_TOLERANCE = 0.1
#: The relative tolerance of a ``response``, which only corrects a trial point.
RESPONSE_TOLERANCE = 0.03
_COLUMNS = ("inner_iterations", "inner_ratio", "inner_cost", "inner_gradient_norm")


class InnerLoop(NamedTuple):
    """The user's settings of an inner loop."""

    done: Callable[[Tensor, Iterate], Tensor]  #: which members stop, given their first cost
    max_iterations: int | None
    preconditioner: Operator | None
    #: If a kernel may run the loop: the relative and the absolute tolerance of its gradient.
    tolerances: tuple[float, float] | None = None


class KrylovSystem(InexactSystem):
    """Holds one linearization, of all the members that were last solved for.

    A product costs as much as its whole batch. So when any member moves, those that stay are
    linearized again with it, which is cheaper than keeping a second batch for them.

    Scaled damping is in the norm of the objective's preconditioner if it has one. Otherwise it is
    as in the direct step: Moré's, unless priors give every unknown its scale.
    """

    holds = responds = True

    def __init__(
        self, objective: Objective, quadratics: Quadratics, inner: InnerLoop, scaled: bool
    ) -> None:
        self.objective, self.quadratics, self.inner = objective, quadratics, inner
        self.scaled, self.limit = scaled, min(10 * len(objective.prior), MAX_INNER)
        self._quadratic: Quadratic | None = None
        #: The members of the last inner loop, and what gives the history's columns about it.
        self._last: tuple[Tensor, Callable[[], dict[str, Tensor]]] | None = None

    @functools.cached_property
    def _largest_diagonal(self) -> Tensor:
        prior = self.objective.prior
        return prior.new_zeros(self.objective.problem.count, len(prior))

    def linearize(self, members: Tensor, z: Tensor) -> None:
        self._quadratic = None

    def _find(self, members: Tensor, z: Tensor) -> tuple[Quadratic, Tensor]:
        """Return a linearization that covers these members, and their rows in it."""
        if self._quadratic is not None and 2 * len(members) >= len(self._quadratic.members):
            rows = _positions(members, self._quadratic.members)
            if bool((rows >= 0).all()) and torch.equal(self._quadratic.z[rows], z):
                return self._quadratic, rows
        self._quadratic = self.quadratics(z, members)
        return self._quadratic, torch.arange(len(members), device=members.device)

    def solve(self, members: Tensor, z: Tensor, damping: Tensor) -> Direction:
        most = self.inner.max_iterations or self.limit
        relative, absolute = self.inner.tolerances or (0, 0)
        rule = InnerRule(relative, absolute, most, self.gtol)
        if result := self._in_kernel(members, z, damping, rule):
            self._last = members, functools.partial(_history, result.iterations, result.reports)
            return result.direction
        quadratic, rows = self._find(members, z)
        damping = z.new_zeros(len(quadratic.z), 1).index_copy_(0, rows, damping[:, None])
        damping, shift, precondition = self._scaled_damping(quadratic, damping)
        costs: list[Tensor] = []
        norms: list[Tensor] = []

        def watch(inner: Iterate) -> None:
            ran = inner.iterations == len(costs)
            costs.append((quadratic.cost - inner.decrease).where(ran, torch.nan))
            norms.append(inner.norm.where(ran, torch.nan))

        minimize = functools.partial(
            conjugate_gradient,
            stop=functools.partial(self._done, quadratic),
            max_iterations=most,
            precondition=precondition,
            natural_norm=self.inner.preconditioner is None,
            shift=shift,
            watch=watch,
        )
        direction, end = self._direction(quadratic, rows, damping, minimize)
        iterations, ratio = end.iterations, end.norm / end.first_norm

        def history() -> dict[str, Tensor]:
            columns = iterations, ratio, torch.stack(costs, 1), torch.stack(norms, 1)
            return {name: column[rows] for name, column in zip(_COLUMNS, columns, strict=True)}

        self._last = members, history
        return direction

    def _scaled_damping(
        self, quadratic: Quadratic, damping: Tensor
    ) -> tuple[Tensor, Tensor | None, Operator | None]:
        """Return a damping of the diagonal, one in the norm of P, and the preconditioner P."""
        precondition, shift = self.inner.preconditioner or quadratic.preconditioner, None
        if self.scaled and quadratic.preconditioner is not None:
            damping, shift = torch.zeros_like(damping), damping
        elif self.scaled and not self.objective.definite:
            scale = (MEMORY * self._largest_diagonal[quadratic.members]).fmax(quadratic.diagonal)
            self._largest_diagonal[quadratic.members], damping = scale, damping * scale
            if precondition is None and quadratic.small:
                precondition = jacobi(scale)
        return damping, shift, precondition or quadratic.equilibration(damping)

    def _in_kernel(
        self, members: Tensor, z: Tensor, damping: Tensor, rule: InnerRule
    ) -> InnerResult | None:
        """Linearize and run the inner loop in one kernel, if the objective has one."""
        whitened = self.objective.whitened
        if whitened is None or self.inner.tolerances is None:
            return None
        return whitened.minimize(z, members, damping, rule)

    def _tight_tolerance(self, quadratic: Quadratic) -> float | None:
        """Return a tolerance that misses little of the decrease, unless any will do."""
        if quadratic.small or quadratic.preconditioner is not None:
            return float(torch.finfo(quadratic.z.dtype).eps ** 0.4)
        return None if self.objective.definite else 1e-3  # whitened priors bound H below

    def _done(self, quadratic: Quadratic, inner: Iterate) -> Tensor:
        """Return which members stop: by the user's rule, unless that could feign convergence.

        The outer loop takes a decrease near the cost's rounding for convergence. A member with so
        small a decrease therefore goes on to the tight tolerance.
        """
        done, tight = self.inner.done(quadratic.cost, inner), self._tight_tolerance(quadratic)
        if tight is None:
            return done
        size = quadratic.cost + quadratic.magnitude * quadratic.cost.sqrt()
        above_rounding = inner.decrease > 8 * torch.finfo(size.dtype).eps ** 0.75 * size
        return done & (above_rounding | (inner.norm < tight * inner.first_norm))

    def inspect(self, members: Tensor, z: Tensor, damping: float) -> Direction:
        rule = InnerRule(INSPECTED_TOLERANCE, 0, self.limit, self.gtol)
        if not damping and (result := self._in_kernel(members, z, z.new_zeros(1), rule)):
            return result.direction
        quadratic, rows = self._find(members, z)
        precondition, ridge = quadratic.preconditioner, z.new_zeros(())
        if precondition is None:
            ridge = damping * quadratic.diagonal if damping else ridge
            precondition = (
                jacobi(quadratic.diagonal) if quadratic.small else quadratic.equilibration(ridge)
            )
        minimize = functools.partial(
            conjugate_gradient,
            stop=self._tight_tolerance(quadratic) or INSPECTED_TOLERANCE,
            max_iterations=self.limit,
            precondition=precondition or self.inner.preconditioner,
            natural_norm=True,
        )
        return self._direction(quadratic, rows, ridge, minimize)[0]

    def _direction(
        self,
        quadratic: Quadratic,
        rows: Tensor,
        damping: Tensor,
        minimize: Callable[[Operator, Tensor], Iterate],
    ) -> tuple[Direction, Iterate]:
        """Return the direction of these rows, and where all rows' inner loops ended."""
        ridge = self.objective.prior + damping
        held = None if self.held is None else self.held[quadratic.members]

        def free(v: Tensor) -> Tensor:
            return v if held is None else v.masked_fill(held, 0)

        def product(u: Tensor) -> Tensor:
            return quadratic.lower(free(quadratic.product(free(quadratic.lift(u)), ridge)))

        gradient = quadratic.lower(free(quadratic.gradient))
        gradient_norm = dot(gradient, gradient).sqrt()
        skipped = torch.ones_like(gradient_norm, dtype=torch.bool).index_fill_(0, rows, False)
        if held is None:
            skipped |= gradient_norm <= self.gtol
        end = minimize(product, (-gradient).masked_fill_(skipped[:, None], 0))
        step, decrease = quadratic.corrected(free(quadratic.lift(end.x)), end.decrease, ridge)
        whole = Direction(
            step,
            slope=-2 * decrease,
            decrease=decrease,
            gradient_norm=gradient_norm,
            step_norm=dot(step, step).sqrt(),
            magnitude=quadratic.magnitude,
            singular=torch.zeros_like(decrease),
        )
        return Direction._make(column[rows] for column in whole), end

    def response(self, members: Tensor, z: Tensor, damping: Tensor, force: Tensor) -> Tensor:
        """Stopping early stands in for the damping."""
        quadratic = Quadratic(self.objective, z, members)
        free = 1 if self.held is None else ~self.held[members]

        def product(v: Tensor) -> Tensor:
            return free * quadratic.product(free * v, self.objective.prior)

        precondition = self.inner.preconditioner or quadratic.preconditioner
        limit = self.inner.max_iterations or self.limit
        end = conjugate_gradient(
            product, free * force, RESPONSE_TOLERANCE, limit, precondition, natural_norm=True
        )
        return free * end.x

    def singular(self, members: Tensor, z: Tensor) -> Tensor:
        """Among many unknowns, this finds only too few data, or an unknown that has no effect."""
        objective = self.objective
        quadratic, rows = self._find(members, z)
        free = torch.ones_like(z, dtype=torch.bool) if self.held is None else ~self.held[members]
        too_few = objective.outputs < (free & (objective.prior == 0)).sum(1)
        if type(quadratic) is not Quadratic:  # another model's Jacobian says nothing of this one's
            return too_few
        if quadratic.small:
            direct = objective.direct(False)
            direct.held = self.held
            direct.linearize(members, z)
            return direct.singular(members, z)
        idle = free & (quadratic.diagonal[rows] == 0)
        if isinstance(objective, WeakObjective):
            idle = objective.free(idle, members)
        return too_few | idle.any(1)

    def details(self, members: Tensor) -> dict[str, Tensor]:
        # A line search tries one direction many times. Its inner loop counts for the first.
        last, self._last = self._last, None
        if last is None:
            return {}
        rows = _positions(members, last[0])
        table = {name: column[rows] for name, column in last[1]().items()}
        for column in table.values():
            column[rows < 0] = torch.nan if column.is_floating_point() else 0
        return table


def _history(iterations: Tensor, reports: Tensor) -> dict[str, Tensor]:
    """Return the history's columns for the fields of an ``InnerResult``."""
    counts = iterations.long()[:, None]
    reports = reports[:, : int(counts.max()) + 1]
    ran = torch.arange(reports.shape[1], device=counts.device) <= counts
    costs, norms = reports.where(ran[..., None], torch.nan).unbind(2)
    columns = counts[:, 0], norms.gather(1, counts)[:, 0] / norms[:, 0], costs, norms
    return dict(zip(_COLUMNS, columns, strict=True))


def _positions(members: Tensor, among: Tensor) -> Tensor:
    """Return where each member lies in the ascending list ``among``, or -1."""
    rows = torch.searchsorted(among, members).clamp_(max=len(among) - 1)
    return rows.where(among[rows] == members, -1)
