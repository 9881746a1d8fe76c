"""Gradients of a solution, by the implicit function theorem.

At a minimum g(z, p) = ∇J = 0, whatever the weights and data p. So a loss whose gradient on z is b
has the gradient -λᵀ ∂g/∂p on p, where H λ = b and H is the true Hessian of J. The cost and g are
put on autograd's tape once, at the solution. A backward pass solves for λ and hands -λ to g.
``solve`` calls this after the solver has ended: the iterations are not differentiated.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchda.core.calling import lock, owner
from torchda.core.memory import pieces
from torchda.core.tensors import row_sums
from torchda.engine import Engine
from torchda.engine.accelerated import all_agree
from torchda.engine.double_backward import keep_zeros
from torchda.engine.native.function import LoopedFunction
from torchda.engine.native.hessian_kernels import worth_recording
from torchda.engine.native.operation import HessianRecords
from torchda.linalg.elimination import eliminate
from torchda.linalg.krylov import Iterate, conjugate_gradient
from torchda.problems.base import Objective, Problem
from torchda.problems.differentiable import Estimates, diagonal_terms, differentiable_results
from torchda.problems.estimate import Estimate
from torchda.problems.linearized.quadratic import FEW_UNKNOWNS
from torchda.problems.strong.analysis import StrongAnalysis
from torchda.problems.weak.objective import WeakObjective
from torchda.problems.window import Window
from torchda.solvers.base import Outcome, Solver
from torchda.solvers.status import ConvergenceWarning, Status
from torchda.solvers.steps.base import Step
from torchda.solvers.steps.sizing import step_for

#: The most products with the Hessian in one backward pass.
MAX_PRODUCTS = 2000
#: With fewer unknowns than this in all, a product takes as long for any number of members.
SMALL_BATCH = 4096
#: With up to this many unknowns, forming the Hessian takes no more products than iterating does.
MAX_DENSE = 4


class _Iterated(NamedTuple):
    """Where conjugate gradients on H x = b ended."""

    x: Tensor
    norm: Tensor  #: of the residual
    first_norm: Tensor  #: of b


class _Carried(NamedTuple):
    """The ``members`` that give gradients, with a row for each of them."""

    members: Tensor
    carriers: Estimates
    states: Tensor  #: their trajectories, with no gradient


@torch.enable_grad()
def with_gradients(
    problem: Problem, solver: Solver, engine: Engine, outcome: Outcome
) -> tuple[Outcome, int]:
    """Return the outcome with its ``carriers``, and the number of members that they leave out.

    A carrier is a tensor of zeros with the implicit gradient. ``Solution`` adds it to a result.
    """
    analysis = outcome.analysis
    objective, z = _minimum(problem, engine, outcome)
    step = getattr(solver, "step", None)
    step = step if isinstance(step, Step) else step_for(problem)
    direct = step.need == "matrix" or z.shape[1] <= FEW_UNKNOWNS
    size = objective.direct_bytes() if direct else objective.product_bytes()
    usable = outcome.final.status == Status.CONVERGED
    if isinstance(objective, WeakObjective) and objective.exact is not None:
        usable &= ~objective.exact.at_limit(objective.decode(z)[0])  # its multiplier is not kept
    converged = usable.nonzero()[:, 0]
    runs = pieces(len(converged), size, z.device) if len(converged) else ()
    parts = [part for rows in runs if (part := _carried(objective, z, converged[rows], direct))]
    if not parts:
        # A backward pass must still reach every weight: other processes may be waiting for it.
        zero = sum((t.flatten()[:0].sum().to(z) for t in _tensors(problem)), _leaf(z[:0]).sum())
        names = ("cost", "x", "trajectory", *(f"parameters.{name}" for name in analysis.parameters))
        return outcome._replace(carriers=dict.fromkeys(names, zero)), problem.count
    left_out = problem.count - sum(len(part.members) for part in parts)
    if not left_out and isinstance(analysis, StrongAnalysis):
        # A model with layers or transforms costs more to run again than its states do to keep.
        costly = isinstance(analysis.step, LoopedFunction) and worth_recording(analysis.step)
        analysis.known_trajectory = torch.cat([part.states for part in parts]) if costly else None
    cost, x, theta, trajectory = _of_all_members(parts, problem.count)
    carriers = {"cost": cost, "x": x, "trajectory": trajectory if trajectory.numel() else x}
    if isinstance(problem, Window):
        carriers |= {f"parameters.{k}": v for k, v in problem.estimate.unpack(theta).items()}
    return outcome._replace(carriers=carriers), left_out


@torch.no_grad()
def _minimum(problem: Problem, engine: Engine, outcome: Outcome) -> tuple[Objective, Tensor]:
    """Return the cost and the unknowns at the solution, also for a solver that used neither."""
    analysis = outcome.analysis
    if isinstance(objective := getattr(analysis, "objective", None), Objective):
        return objective, outcome.final.z
    objective, shape = problem.bind(engine, "matrix"), problem.batch_shape
    named = {k: v.reshape(shape + v.shape[1:]) for k, v in analysis.parameters.items()}
    return objective, objective.encode(analysis.x.reshape(shape + analysis.x.shape[1:]), named)


def _of_all_members(parts: Sequence[_Carried], count: int) -> Estimates:
    """Join the carriers. The rows of members that are in no part have no gradient."""
    members = torch.cat([part.members for part in parts])

    def joined(*tensors: Tensor) -> Tensor:
        rows = tensors[0] if len(tensors) == 1 else torch.cat(tensors)
        if len(rows) == count:
            return rows
        return rows.new_zeros(count, *rows.shape[1:]).index_copy(0, members, rows)

    return Estimates._make(map(joined, *(part.carriers for part in parts)))


def _leaf(z: Tensor) -> Tensor:
    return z.detach().requires_grad_()


@torch.enable_grad()
def _on_tape(objective: Objective, z: Tensor, at_bound: Tensor | None) -> tuple[Estimates, Tensor]:
    """Return the results at the leaf ``z``, and the gradient of the cost there."""
    results = differentiable_results(objective, z, at_bound)
    with HessianRecords().by_unknowns():
        (gradient,) = torch.autograd.grad(results.cost.sum(), z, create_graph=True)
    keep_zeros(gradient, results.cost)
    return results, gradient


def _vjp(outputs: Sequence[Tensor], weights: Sequence[Tensor], z: Tensor) -> Tensor:
    return torch.autograd.grad(outputs, z, weights, retain_graph=True, materialize_grads=True)[0]


def _carried(objective: Objective, z: Tensor, members: Tensor, direct: bool) -> _Carried | None:
    """Put these members on autograd's tape, without any whose derivatives are not finite."""
    part = objective if len(members) == len(z) else objective.select(members)
    point, at_bound = _leaf(z[members]), None
    if part.bounds is not None:
        at_bound = (point <= part.bounds[0]) | (point >= part.bounds[1])
    results, gradient = _on_tape(part, point, at_bound)
    # Zero times NaN would reach the weights that all members share.
    finite = (row_sums(gradient) + row_sums(results.trajectory[:, -1:].flatten(1))).isfinite()
    if finite.all():
        carriers = _ImplicitGradient.apply(part, direct, at_bound, point, gradient, *results)
        return _Carried(members, Estimates._make(carriers), results.trajectory.detach())
    return _carried(objective, z, members[finite], direct) if finite.any() else None


class _ImplicitGradient(torch.autograd.Function):
    """Returns zeros shaped like ``Estimates``, which are added to the solver's own numbers."""

    @staticmethod
    def forward(
        ctx: Any,
        objective: Objective,
        direct: bool,
        at_bound: Tensor | None,
        z: Tensor,
        gradient: Tensor,
        *results: Tensor,
    ) -> Any:
        ctx.objective, ctx.direct, ctx.at_bound = objective, direct, at_bound
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(z, gradient, *results)
        return tuple(result.new_zeros(()).expand(result.shape) for result in results)

    @staticmethod
    def backward(ctx: Any, *given: Any) -> Any:
        # once_differentiable would let autograd.grad return a wrong second derivative in silence.
        if torch.is_grad_enabled():
            raise RuntimeError(
                "create_graph=True is not possible through solve: the gradient of a solution "
                "cannot be differentiated again"
            )
        z, gradient, *results = ctx.saved_tensors
        # The cost, result 0, is stationary, so its gradient needs no solve.
        used = [i for i, w in enumerate(given) if i and w is not None and w.numel()]
        if not used:
            return None, None, None, None, None, *given
        with HessianRecords().by_unknowns():
            rhs = _vjp([results[i] for i in used], [given[i] for i in used], z)
        adjoint, failed = _Hessian(ctx.objective, ctx.at_bound, z, gradient, ctx.direct).solve(rhs)
        if count := int(failed.sum()):
            warnings.warn(
                f"{count} of {len(z)} members give no gradient, as their Hessians are not positive "
                "definite or are too ill-conditioned. Solve to a tighter tolerance, use float64, "
                "or add a background_cov or a prior variance.",
                ConvergenceWarning,
                stacklevel=1,
            )
            adjoint = _zeroed(failed, adjoint)
            given = tuple(w if w is None else _zeroed(failed, w) for w in given)
        return None, None, None, None, -adjoint, *given


def _zeroed(members: Tensor, tensor: Tensor) -> Tensor:
    return tensor.masked_fill(members.view(-1, *[1] * (tensor.ndim - 1)), 0)


class _Hessian:
    """The true Hessian at ``z``, whose products differentiate the cost's ``gradient`` again."""

    def __init__(
        self,
        objective: Objective,
        at_bound: Tensor | None,
        z: Tensor,
        gradient: Tensor,
        direct: bool,
    ) -> None:
        self.objective, self.at_bound, self.direct = objective, at_bound, direct
        self.all_z = z
        #: The point and the gradient of the members on the tape.
        self.z, self.gradient = z, gradient
        self.records = HessianRecords()
        #: The members that are still iterating, and those on the tape. ``None`` is all.
        self.active: Tensor | None = None
        self.taped: Tensor | None = None

    def _drop_finished(self, now: Iterate) -> None:
        if len(now.x) == 1:
            return
        rows = now.unfinished.nonzero()[:, 0]
        self.active = rows if len(rows) < len(now.x) else None
        # Once most members are done, a smaller tape soon pays for itself.
        if 0 < 3 * len(rows) <= len(self.z) and self.z.numel() > SMALL_BATCH:
            self.taped, self.z, self.records = rows, _leaf(self.all_z[rows]), HessianRecords()
            at_bound = None if self.at_bound is None else self.at_bound[rows]
            self.gradient = _on_tape(self.objective.select(rows), self.z, at_bound)[1]

    def _product(self, v: Tensor) -> Tensor:
        with self.records.by_unknowns():
            if self.taped is None:
                return _vjp([self.gradient], [v], self.z)
            product = _vjp([self.gradient], [v[self.taped]], self.z)
        return torch.zeros_like(v).index_copy_(0, self.taped, product)

    def solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """Return H⁻¹ ``rhs``, and which members have none. NaN in gives NaN out."""
        tolerance = torch.finfo(rhs.dtype).eps ** 0.5  # the minimum itself is known no better
        if rhs.shape[1] <= MAX_DENSE and self.at_bound is None:
            adjoint, pivots = eliminate(self._product, rhs)
            # Forming H squares the condition of J, which the iteration does not.
            if (pivots > tolerance).all():
                return adjoint, torch.zeros_like(rhs[:, 0], dtype=torch.bool)
        return self._iterated(rhs, tolerance)

    def _iterated(self, rhs: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
        # A loss may have any scale, and its square must not overflow or vanish.
        scale = row_sums(rhs.abs())[:, None]
        rhs = rhs / scale.where(scale > 0, 1)
        most = min(20 + 10 * rhs.shape[1], MAX_PRODUCTS)
        end = self._in_kernel(rhs, tolerance, most) or self._in_torch(rhs, tolerance, most)
        solved = (end.norm <= 30 * tolerance * end.first_norm) & row_sums(end.x).isfinite()
        return end.x * scale, ~solved & scale[:, 0].isfinite()

    def _in_kernel(self, rhs: Tensor, tolerance: float, most: int) -> _Iterated | None:
        """Run all iterations in one kernel, where there is one and nothing preconditions them."""
        if self.direct or self.at_bound is not None or self.objective.engine.backend != "native":
            return None
        if (terms := diagonal_terms(self.objective)) is None:
            return None
        expected = self._product(rhs)  # this also makes the record
        if (run := self.records.only_run()) is None:
            return None
        energy = row_sums(rhs * rhs)
        x, left, found = run.solve(*terms, rhs, tolerance**2 * energy, most)
        if not all_agree((found,), (expected,)):
            return None
        return _Iterated(x, left.sqrt(), energy.sqrt())

    def _in_torch(self, rhs: Tensor, tolerance: float, most: int) -> _Iterated:
        inverse = self.objective.gauss_newton_inverse(self.z.detach(), self.at_bound, self.direct)

        def precondition(residual: Tensor) -> Tensor:
            step = inverse(residual, self.active)
            return step if self.at_bound is None else step.masked_fill(self.at_bound, 0)

        end = conjugate_gradient(
            self._product,
            rhs,
            tolerance,
            most,
            precondition,
            natural_norm=True,
            watch=self._drop_finished,
        )
        return _Iterated(end.x, end.norm, end.first_norm)


def _tensors(value: Any) -> Iterator[Tensor]:
    """Yield the weights and data in a problem that take gradients."""
    if isinstance(value, Tensor):
        if value.requires_grad:
            yield value
    elif isinstance(module := owner(value), nn.Module):
        with lock(module):
            weights = tuple(module.parameters())
        yield from _tensors(weights)
    elif isinstance(value, tuple):
        for item in value:
            yield from _tensors(item)
    elif isinstance(value, Estimate) or hasattr(value, "select"):  # the parts of a problem
        yield from _tensors(tuple(vars(value).values()))
