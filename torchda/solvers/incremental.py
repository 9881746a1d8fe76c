"""Incremental 4D-Var: the linearized problem is solved in part, by conjugate gradients."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import torch
from torch import Tensor

from torchda.calling import Model
from torchda.engine import Flow
from torchda.linalg.direction import Direction
from torchda.linalg.krylov import Iterate, Operator, conjugate_gradient, dot
from torchda.problems.base import Objective, System
from torchda.problems.inner import inner_quadratics
from torchda.problems.quadratic import FEW_UNKNOWNS, Quadratic, jacobi
from torchda.problems.strong import StrongObjective
from torchda.solvers.steps import InexactSystem, Step
from torchda.tensors import as_count, take

Criterion = Literal["relative_gradient", "absolute_gradient", "relative_cost"]
CRITERIA = ("absolute_gradient", "relative_cost", "relative_gradient")
#: The most inner iterations, unless the user says otherwise.
MAX_INNER = 1000


@dataclass(frozen=True)
class ConjugateGradient(Step):
    """Minimize the linearized cost J̃ by conjugate gradients, with no matrix.

    The rules that stop the inner loop are those of Lawless and Nichols. Each member stops on its
    own, after one iteration at least. The history gains ``inner_iterations``, ``inner_ratio``
    (the last inner gradient norm over the first, which their Theorem 1 bounds), and
    ``inner_cost`` and ``inner_gradient_norm`` with a further axis for the inner iterations.

    Args:
        tolerance: ε of the inner rule. The outer loop's is ``gtol`` of ``solve``.
        criterion: ``"relative_gradient"`` (their C3) stops at |∇J̃| < ε |∇J̃₀|,
            ``"absolute_gradient"`` (C1) at |∇J̃| < ε, and ``"relative_cost"`` (C2) at
            |ΔJ̃| < ε (1 + J̃). ``"C1"`` to ``"C3"`` name them too.
        max_iterations: The most iterations of one inner loop. By default, ten for each unknown,
            up to 1,000.
        preconditioner: A function of ``(batch, unknowns)`` that multiplies by a symmetric positive
            definite approximation of the inverse Hessian, in the inner loop's variables.
        model: A cheaper model for the inner loop, or for ``LeastSquares`` a cheaper residual. It
            is linearized about the true model's states. The cost stays the true one.
        restrict: A linear function from the true model's states to those of a coarser ``model``.
        prolong: A linear function from the coarser states to the true model's.
        exact_gradient: With ``model``, whether the gradient still comes from the true model, for
            one of its adjoint and tangent runs per outer loop. By default it does, if autograd
            can follow that model. If not, the result is near the minimum, not at it.
        checkpoint: Whether a strong constraint keeps only √T of its T steps, and computes the
            others again in every product. By default it does so when memory is short.
    """

    tolerance: float = 0.1
    criterion: Criterion | Literal["C1", "C2", "C3"] = "relative_gradient"
    max_iterations: int | None = None
    _: KW_ONLY
    preconditioner: Operator | None = None
    model: Model | None = None
    restrict: Model | None = None
    prolong: Model | None = None
    exact_gradient: bool | None = None
    checkpoint: bool | None = None
    need = "products"

    def __post_init__(self) -> None:
        names = {f"c{i}": name for i, name in enumerate(CRITERIA, start=1)}
        criterion = names.get(str(self.criterion).lower(), self.criterion)
        if criterion not in CRITERIA:
            raise ValueError(f"criterion must be one of {CRITERIA}, but it is {self.criterion!r}")
        object.__setattr__(self, "criterion", criterion)
        limit = 1 if criterion == "relative_gradient" else math.inf
        if isinstance(self.tolerance, str) or not 0 <= self.tolerance < limit:
            raise ValueError(
                f"tolerance must be at least 0 and below {limit}, but it is {self.tolerance!r}"
            )
        if self.max_iterations is not None:
            count = as_count(self.max_iterations, "max_iterations", minimum=1)
            object.__setattr__(self, "max_iterations", count)
        for name in ("preconditioner", "model", "restrict", "prolong"):
            if (value := getattr(self, name)) is not None and not callable(value):
                raise TypeError(f"{name} must be a module or function, not {type(value).__name__}")
        for name in ("exact_gradient", "checkpoint"):
            if not isinstance(value := getattr(self, name), bool | None):
                raise TypeError(f"{name} must be True, False or None, but it is {value!r}")
        if (self.restrict is None) != (self.prolong is None):
            raise ValueError("restrict and prolong must be given together, but only one is")
        if self.model is None and (self.restrict is not None or self.exact_gradient is False):
            raise ValueError("restrict, prolong and exact_gradient need model=, the inner model")

    def __repr__(self) -> str:
        given = {name: v for name, v in vars(self).items() if v is not None}
        shown = (
            f"{name}={getattr(v, '__name__', type(v).__name__) if callable(v) else repr(v)}"
            for name, v in given.items()
        )
        return f"ConjugateGradient({', '.join(shown)})"

    def done(self, inner: Iterate, cost: Tensor) -> Tensor:
        """Return which members meet the rule, where J̃ started at ``cost``."""
        if self.criterion == "absolute_gradient":
            return inner.norm < self.tolerance
        if self.criterion == "relative_cost":
            before = cost - (inner.decrease - inner.last_decrease)
            return inner.last_decrease < self.tolerance * (1 + before)
        return inner.norm < self.tolerance * inner.first_norm

    def system(
        self, objective: Objective, scaled: bool, generator: torch.Generator | None
    ) -> System:
        if self.checkpoint is not None and isinstance(objective, StrongObjective):
            objective, flow = copy.copy(objective), objective.flow
            # Kernels that run the whole window keep every state, so checkpoints go step by step.
            kind = Flow if self.checkpoint else type(flow)
            objective.flow = kind(flow.step, flow.outputs, flow.dt, flow.start_time)
            objective.flow.checkpoint = self.checkpoint
        return KrylovSystem(self, objective, scaled)

    def member_bytes(self, objective: Objective) -> float:
        return objective.product_bytes()


class KrylovSystem(InexactSystem):
    """Holds one linearization, of all the members that were last solved for.

    A product costs as much as its whole batch. So when any member moves, those that stay are
    linearized again with it, which is cheaper than keeping a second batch for them.
    """

    def __init__(self, step: ConjugateGradient, objective: Objective, scaled: bool) -> None:
        self.step, self.objective = step, objective
        self.quadratic: Callable[[Tensor, Tensor], Quadratic] = functools.partial(
            Quadratic, objective
        )
        if step.model is not None:
            self.quadratic = inner_quadratics(
                objective, step.model, step.restrict, step.prolong, step.exact_gradient
            )
        n = len(objective.prior)
        self.limit = min(10 * n, MAX_INNER)
        # As in the direct step, damping is Moré's unless priors give every unknown its scale.
        self.scale = None
        if scaled and not objective.definite:
            self.scale = objective.prior.new_zeros(objective.problem.count, n)
        self.held: Quadratic | None = None
        self.record: tuple[Tensor, dict[str, Tensor]] | None = None

    def linearize(self, members: Tensor, z: Tensor) -> None:
        self.held = None

    def _find(self, members: Tensor, z: Tensor) -> tuple[Quadratic, Tensor]:
        """Return a linearization that covers these members, and their rows in it."""
        if self.held is not None and 2 * len(members) >= len(self.held.members):
            rows = _positions(members, self.held.members)
            if bool((rows >= 0).all()) and torch.equal(self.held.z[rows], z):
                return self.held, rows
        self.held = None  # frees the old one first
        self.held = self.quadratic(z, members)
        return self.held, torch.arange(len(members), device=members.device)

    def solve(self, members: Tensor, z: Tensor, damping: Tensor) -> Direction:
        quadratic, rows = self._find(members, z)
        weights = z.new_zeros(len(quadratic.z), 1).index_copy_(0, rows, damping[:, None])
        scale = None
        if self.scale is not None:
            scale = self.scale[quadratic.members].fmax(quadratic.diagonal)
            self.scale[quadratic.members] = scale
        costs: list[Tensor] = []
        norms: list[Tensor] = []

        def watch(inner: Iterate) -> None:
            ran = inner.iterations == len(costs)
            costs.append((quadratic.cost - inner.decrease).where(ran, torch.nan))
            norms.append(inner.norm.where(ran, torch.nan))

        stop = functools.partial(self.step.done, cost=quadratic.cost)
        limit = self.step.max_iterations or self.limit
        direction, end = self._minimize(quadratic, rows, weights, scale, stop, limit, watch)
        columns = {
            "inner_iterations": end.iterations,
            "inner_ratio": end.norm / end.first_norm,
            "inner_cost": torch.stack(costs, 1),
            "inner_gradient_norm": torch.stack(norms, 1),
        }
        self.record = members, {name: column[rows] for name, column in columns.items()}
        return Direction._make(column[rows] for column in direction)

    def inspect(self, members: Tensor, z: Tensor, damping: float) -> Direction:
        """A loose inner loop can miss most of the decrease, so this one is tight."""
        quadratic, rows = self._find(members, z)
        small = z.shape[1] <= FEW_UNKNOWNS
        scale = quadratic.diagonal if damping or small else None
        weights = z.new_full((len(quadratic.z), 1), damping)
        tolerance = torch.finfo(z.dtype).eps ** 0.5 if small else 1e-3
        if self.objective.definite and not small:
            tolerance = 0.1  # priors bound the Hessian below, and so what is missed
        direction, _ = self._minimize(quadratic, rows, weights, scale, tolerance, self.limit)
        return Direction._make(column[rows] for column in direction)

    def _minimize(
        self,
        quadratic: Quadratic,
        rows: Tensor,
        damping: Tensor,
        scale: Tensor | None,
        stop: float | Callable[[Iterate], Tensor],
        limit: int,
        watch: Callable[[Iterate], None] | None = None,
    ) -> tuple[Direction, Iterate]:
        """Run the inner loop for these rows. The results have all the quadratic's rows."""
        ridge = self.objective.prior + (damping if scale is None else damping * scale)
        free = self._free(quadratic)

        def lift(u: Tensor) -> Tensor:
            return quadratic.lift(u) if free is None else quadratic.lift(u) * free

        def lower(gradient: Tensor) -> Tensor:
            return quadratic.lower(gradient if free is None else gradient * free)

        gradient = lower(quadratic.gradient)
        gradient_norm = dot(gradient, gradient).sqrt()
        wanted = torch.zeros_like(gradient_norm, dtype=torch.bool).index_fill_(0, rows, True)
        if watch is not None:
            wanted &= ~(gradient_norm <= self.gtol)
        precondition, natural = self._preconditioner(quadratic, gradient, scale)
        end = conjugate_gradient(
            lambda u: lower(quadratic.product(lift(u), ridge)),
            -gradient.where(wanted[:, None], 0),
            stop,
            limit,
            precondition,
            natural_norm=natural,
            watch=watch,
        )
        step, decrease = quadratic.corrected(lift(end.x), end.decrease, ridge)
        numbers = gradient_norm, dot(step, step).sqrt(), quadratic.magnitude
        return Direction(step, -2 * decrease, decrease, *numbers, torch.zeros_like(decrease)), end

    def _free(self, quadratic: Quadratic) -> Tensor | None:
        """Return which unknowns are not pressed against a bound, if there are bounds."""
        if self.objective.bounds is None:
            return None
        low, high = (take(bound, quadratic.members) for bound in self.objective.bounds)
        z, gradient = quadratic.z, quadratic.gradient
        return ~(((z <= low) & (gradient > 0)) | ((z >= high) & (gradient < 0)))

    def _preconditioner(
        self, quadratic: Quadratic, gradient: Tensor, scale: Tensor | None
    ) -> tuple[Operator | None, bool]:
        """Return one, and whether it also sets the norm in which gradients are compared."""
        if self.step.preconditioner is not None:
            return functools.partial(_checked, self.step.preconditioner), False
        own = quadratic.preconditioner()
        # An estimated diagonal is too rough for this, and a coarse inner loop has other unknowns.
        exact = gradient.shape[1] <= FEW_UNKNOWNS and self.step.prolong is None
        if own is None and scale is not None and exact:
            own = jacobi(scale)
        return own, own is not None

    def singular(self, members: Tensor, z: Tensor) -> Tensor:
        """Among many unknowns, this finds only too few data, or an unknown that has no effect."""
        objective = self.objective
        if self.step.model is not None:
            return torch.zeros_like(members, dtype=torch.bool)
        if z.shape[1] <= FEW_UNKNOWNS:
            direct = objective.direct(False)
            direct.linearize(members, z)
            return direct.singular(members, z)
        quadratic, rows = self._find(members, z)
        unused = (quadratic.diagonal[rows] == 0).any(1)
        return unused | (objective.outputs < (objective.prior == 0).sum())

    def details(self, members: Tensor) -> dict[str, Tensor]:
        # A line search tries one direction many times. Its inner loop counts for the first.
        record, self.record = self.record, None
        if record is None:
            return {}
        rows = _positions(members, record[0])
        table = {name: column[rows] for name, column in record[1].items()}
        for column in table.values():
            column[rows < 0] = torch.nan if column.is_floating_point() else 0
        return table


def _positions(members: Tensor, among: Tensor) -> Tensor:
    """Return where each member lies in the ascending list ``among``, or -1."""
    rows = torch.searchsorted(among, members).clamp_(max=len(among) - 1)
    return rows.where(among[rows] == members, -1)


def _checked(preconditioner: Operator, gradient: Tensor) -> Tensor:
    result = preconditioner(gradient.clone())
    if not isinstance(result, Tensor) or result.shape != gradient.shape:
        came = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else repr(type(result))
        raise ValueError(
            f"preconditioner must return a tensor of the shape it is given, "
            f"{tuple(gradient.shape)}, but it returned {came}"
        )
    result = result.to(gradient.dtype)
    if ((dot(gradient, result) <= 0) & (dot(gradient, gradient) > 0)).any():
        raise ValueError("preconditioner must be positive definite, but vᵀ P v is not positive")
    return result
