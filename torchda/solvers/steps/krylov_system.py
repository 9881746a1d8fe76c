"""The inner loop of ``ConjugateGradient``: one linearization, and many products with it.

It rests on ``Quadratic`` for the products, and on ``linalg.krylov`` for the iteration.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchda.linalg.direction import Direction
from torchda.linalg.krylov import Iterate, Operator, conjugate_gradient, dot, power_of_two
from torchda.problems.base import Objective
from torchda.problems.linearized.dense import MEMORY
from torchda.problems.linearized.quadratic import Quadratic, Quadratics, jacobi
from torchda.problems.weak.objective import WeakObjective
from torchda.solvers.steps.base import InexactSystem

#: The most inner iterations, unless the user says otherwise.
MAX_INNER = 1000


class InnerLoop(NamedTuple):
    """The user's settings of an inner loop."""

    done: Callable[[Tensor, Iterate], Tensor]  #: which members stop, given their first cost
    max_iterations: int | None
    preconditioner: Operator | None
    #: Gives the norm at which each member stops from its first norm, if the rule is only that.
    final_norm: Callable[[Tensor], Tensor] | None = None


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
        #: The history's columns about the last inner loop, with its ``members``.
        self._record: dict[str, Tensor] = {}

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
        quadratic, rows = self._find(members, z)
        damping = z.new_zeros(len(quadratic.z), 1).index_copy_(0, rows, damping[:, None])
        precondition = self.inner.preconditioner or quadratic.preconditioner
        shift = None
        if self.scaled and quadratic.preconditioner is not None:
            damping, shift = torch.zeros_like(damping), damping
        elif self.scaled and not self.objective.definite:
            scale = (MEMORY * self._largest_diagonal[quadratic.members]).fmax(quadratic.diagonal)
            self._largest_diagonal[quadratic.members], damping = scale, damping * scale
            if precondition is None and quadratic.small:
                precondition = jacobi(scale)
        precondition = precondition or quadratic.equilibration(damping)
        costs: list[Tensor] = []
        norms: list[Tensor] = []

        def watch(inner: Iterate) -> None:
            ran = inner.iterations == len(costs)
            costs.append((quadratic.cost - inner.decrease).where(ran, torch.nan))
            norms.append(inner.norm.where(ran, torch.nan))

        minimize = functools.partial(
            conjugate_gradient,
            stop=functools.partial(self._done, quadratic),
            max_iterations=self.inner.max_iterations or self.limit,
            precondition=precondition,
            natural_norm=self.inner.preconditioner is None,
            shift=shift,
            watch=watch,
        )
        plain = precondition is None and self.held is None and type(quadratic) is Quadratic
        if plain and (kernel := self._kernel(quadratic)):
            ridge = self.objective.prior + damping
            minimize = functools.partial(self._in_kernel, kernel, quadratic, ridge, costs, norms)
        direction, end = self._direction(quadratic, rows, damping, minimize)
        columns = {
            "inner_iterations": end.iterations,
            "inner_ratio": end.norm / end.first_norm,
            "inner_cost": torch.stack(costs, 1),
            "inner_gradient_norm": torch.stack(norms, 1),
        }
        self._record = {name: column[rows] for name, column in columns.items()} | {
            "members": members
        }
        return direction

    def _kernel(self, quadratic: Quadratic) -> Any:
        """Return what runs the whole inner loop in a kernel, if the rule to stop allows that."""
        if self.inner.final_norm is None or self._tight_tolerance(quadratic) is not None:
            return None
        return quadratic.linear.inner_loop and quadratic.linear.inner_loop()

    def _in_kernel(
        self,
        kernel: Any,
        quadratic: Quadratic,
        ridge: Tensor,
        costs: list[Tensor],
        norms: list[Tensor],
        product: Operator,
        rhs: Tensor,
    ) -> Iterate:
        """As ``conjugate_gradient``, with the inner costs and norms added to the lists."""
        assert self.inner.final_norm is not None
        unit = power_of_two(rhs)[:, None]
        scaled = rhs / unit
        first_norm = dot(scaled, scaled).sqrt() * unit[:, 0]
        limit = (self.inner.final_norm(first_norm) / unit[:, 0]).square()
        x, decreases, energies = kernel(
            ridge, scaled, limit, self.inner.max_iterations or self.limit
        )
        iterations = (~energies[:, 1:].isnan()).sum(1, keepdim=True)
        ran = slice(int(iterations.max()) + 1)
        decreases, lengths = decreases[:, ran] * unit * unit, energies[:, ran].sqrt() * unit
        costs += (quadratic.cost[:, None] - decreases).unbind(1)
        norms += lengths.unbind(1)
        decrease, norm = (column.gather(1, iterations)[:, 0] for column in (decreases, lengths))
        x = (x * unit).where(first_norm.isfinite()[:, None], torch.nan)
        return Iterate(x, iterations[:, 0], norm, first_norm, decrease, decrease, norm < 0)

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
        quadratic, rows = self._find(members, z)
        precondition, ridge = quadratic.preconditioner, z.new_zeros(())
        if precondition is None:
            ridge = damping * quadratic.diagonal if damping else ridge
            precondition = (
                jacobi(quadratic.diagonal) if quadratic.small else quadratic.equilibration(ridge)
            )
        minimize = functools.partial(
            conjugate_gradient,
            stop=self._tight_tolerance(quadratic) or 0.1,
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
            product, free * force, 0.03, limit, precondition, natural_norm=True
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
        record, self._record = self._record, {}
        if not record:
            return {}
        rows = _positions(members, record.pop("members"))
        table = {name: column[rows] for name, column in record.items()}
        for column in table.values():
            column[rows < 0] = torch.nan if column.is_floating_point() else 0
        return table


def _positions(members: Tensor, among: Tensor) -> Tensor:
    """Return where each member lies in the ascending list ``among``, or -1."""
    rows = torch.searchsorted(among, members).clamp_(max=len(among) - 1)
    return rows.where(among[rows] == members, -1)
