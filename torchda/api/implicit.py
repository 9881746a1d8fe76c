"""Gradients of a solution, by the implicit function theorem.

At a minimum g(z, p) = ∇J = 0, whatever the weights and data p. So a loss whose gradient on z is b
has the gradient -λᵀ ∂g/∂p on p, where H λ = b and H is the true Hessian of J. The cost and g are
put on autograd's tape once, at the solution. A backward pass solves for λ by conjugate gradients,
and hands -λ to g. Nothing of the iterations is used.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from torchda.calling import owner
from torchda.engine import Engine
from torchda.engine.taped import gradient
from torchda.linalg.krylov import Iterate, conjugate_gradient
from torchda.memory import pieces
from torchda.problems.base import Objective, Problem
from torchda.problems.precondition import gauss_newton_inverse
from torchda.problems.quadratic import FEW_UNKNOWNS
from torchda.problems.taped import Results, taped_results
from torchda.problems.window import Window
from torchda.solvers.base import Outcome, Solver
from torchda.solvers.sizing import step_for
from torchda.solvers.status import ConvergenceWarning, Status
from torchda.tensors import finite_rows

#: The most products with the Hessian in one backward pass.
MAX_PRODUCTS = 2000


@torch.enable_grad()
def with_gradients(
    problem: Problem, solver: Solver, engine: Engine, outcome: Outcome
) -> tuple[Outcome, int]:
    """Return the outcome with its ``carriers``, and the number of members that they leave out."""
    analysis = outcome.analysis
    with torch.no_grad():
        objective = getattr(analysis, "objective", None)
        if isinstance(objective, Objective):
            z = outcome.ending.z
        else:
            objective = problem.bind(engine, "matrix")
            z = objective.encode(analysis.x, analysis.parameters)
    step = getattr(solver, "step", None) or step_for(problem)
    direct = step.need == "matrix" or z.shape[1] <= FEW_UNKNOWNS
    size = objective.direct_bytes() if direct else objective.product_bytes()
    converged = (outcome.ending.status == Status.CONVERGED).nonzero()[:, 0]
    runs = pieces(len(converged), size, z.device) if len(converged) else ()
    parts = [part for rows in runs if (part := _piece(objective, z, converged[rows], direct))]
    if not parts:
        # A backward pass must still reach every weight: other processes may be waiting for it.
        nothing = sum((t.flatten()[:0].sum().to(z) for t in _tensors(problem)), _leaf(z[:0]).sum())
        names = ("cost", "x", "trajectory", *(f"parameters.{name}" for name in analysis.parameters))
        return outcome._replace(carriers=dict.fromkeys(names, nothing)), problem.count
    members, *columns = (c[0] if len(c) == 1 else torch.cat(c) for c in zip(*parts, strict=True))
    if len(members) < problem.count:
        columns = [c.new_zeros(len(z), *c.shape[1:]).index_copy(0, members, c) for c in columns]
    cost, x, theta, trajectory = columns
    carriers = {"cost": cost, "x": x, "trajectory": trajectory if trajectory.numel() else x}
    if isinstance(problem, Window):
        carriers |= {f"parameters.{k}": v for k, v in problem.estimate.unpack(theta).items()}
    return outcome._replace(carriers=carriers), problem.count - len(members)


def _leaf(z: Tensor) -> Tensor:
    return z.detach().requires_grad_()


def _piece(objective: Objective, z: Tensor, members: Tensor, direct: bool) -> list[Tensor] | None:
    """Return the members that give gradients, followed by their carriers of ``Results``."""
    part = objective if len(members) == len(z) else objective.select(members)
    point, held = _leaf(z[members]), None
    if part.bounds is not None:
        held = (point <= part.bounds[0]) | (point >= part.bounds[1])
    results = taped_results(part, point, held)
    slope = gradient([results.cost], [torch.ones_like(results.cost)], point, create_graph=True)
    # Zero times NaN would reach the weights that all members share.
    sound = finite_rows(slope) & results.trajectory.detach().flatten(1).sum(1).isfinite()
    if sound.all():
        return [members, *_Implicit.apply(part, direct, held, point, slope, *results)]
    return _piece(objective, z, members[sound], direct) if sound.any() else None


class _Implicit(torch.autograd.Function):
    """Returns zeros shaped like ``Results``, which are added to the solver's own numbers."""

    @staticmethod
    def forward(ctx: Any, objective: Objective, direct: bool, held: Any, *tensors: Tensor) -> Any:
        ctx.objective, ctx.direct, ctx.held = objective, direct, held
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors)
        return tuple(result.new_zeros(()).expand(result.shape) for result in tensors[2:])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *given: Any) -> Any:
        z, slope, *results = ctx.saved_tensors
        # The cost is stationary, so its gradient needs no solve.
        moving = [i for i, w in enumerate(given) if w is not None and Results._fields[i] != "cost"]
        if not moving:
            return *[None] * 5, *given
        force = gradient([results[i] for i in moving], [given[i] for i in moving], z)
        adjoint, failed = _solve(ctx.objective, ctx.direct, ctx.held, z, slope, force)
        if count := int(failed.sum()):
            warnings.warn(
                f"{count} of {len(z)} members give no gradient, as their Hessians are not positive "
                "definite or are too ill-conditioned. Solve to a tighter tolerance, use float64, "
                "or add a background_cov or a prior variance.",
                ConvergenceWarning,
                stacklevel=1,
            )
            adjoint, *rest = (w if w is None else _without(failed, w) for w in (adjoint, *given))
            given = tuple(rest)
        return *[None] * 4, -adjoint, *given


def _without(members: Tensor, tensor: Tensor) -> Tensor:
    return tensor.masked_fill(members.view(-1, *[1] * (tensor.ndim - 1)), 0)


def _solve(
    objective: Objective, direct: bool, held: Tensor | None, z: Tensor, slope: Tensor, force: Tensor
) -> tuple[Tensor, Tensor]:
    """Return H⁻¹ ``force``, and which members have none. A force that is not finite gives NaN."""
    inverse = gauss_newton_inverse(objective, z.detach(), held, direct)
    tolerance = torch.finfo(z.dtype).eps ** 0.5  # the minimum itself is known no better
    rows: Tensor | None = None

    def precondition(residual: Tensor) -> Tensor:
        smoothed = inverse(residual, rows)
        return smoothed if held is None else smoothed.masked_fill(held, 0)

    def product(v: Tensor) -> Tensor:
        return gradient([slope], [v], z)

    def watch(now: Iterate) -> None:
        nonlocal rows
        rows = now.unfinished.nonzero()[:, 0]
        rows = rows if len(rows) < len(z) else None

    # A loss may have any scale, and its square must not overflow or vanish.
    scale = force.abs().amax(1, keepdim=True)
    unit, limit = force / scale.where(scale > 0, 1), min(20 + 10 * z.shape[1], MAX_PRODUCTS)
    end = conjugate_gradient(
        product, unit, tolerance, limit, precondition, natural_norm=True, watch=watch
    )
    solved = (end.norm <= 30 * tolerance * end.first_norm) & finite_rows(end.x)
    return end.x * scale, ~solved & scale[:, 0].isfinite()


def _tensors(value: Any) -> Iterator[Tensor]:
    """Yield the weights and data in a problem that take gradients."""
    if isinstance(value, Tensor):
        yield from [value] * value.requires_grad
    elif isinstance(module := owner(value), nn.Module):
        yield from _tensors(tuple(module.parameters()))
    elif isinstance(value, tuple):
        for item in value:
            yield from _tensors(item)
    elif hasattr(value, "select"):
        yield from _tensors(tuple(vars(value).values()))
