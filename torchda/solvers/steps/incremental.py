"""Incremental 4D-Var: the linearized problem is solved in part, by conjugate gradients.

This holds the user's settings. ``krylov_system`` runs the inner loop, and ``inner_model`` puts it
on another model.
"""

from __future__ import annotations

import copy
import functools
import math
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import torch
from torch import Tensor

from torchda.core.calling import Model
from torchda.core.tensors import as_count
from torchda.engine import Flow
from torchda.linalg.krylov import Iterate, Operator, dot
from torchda.problems.base import Objective
from torchda.problems.linearized.quadratic import Quadratic, Quadratics
from torchda.problems.strong.objective import StrongObjective
from torchda.problems.system import System
from torchda.solvers.steps.base import Step
from torchda.solvers.steps.inner_model import inner_quadratics
from torchda.solvers.steps.krylov_system import InnerLoop, KrylovSystem

Criterion = Literal["relative_gradient", "absolute_gradient", "relative_cost"]
#: Lawless and Nichols's name for each rule.
PAPER_NAMES = {"C1": "absolute_gradient", "C2": "relative_cost", "C3": "relative_gradient"}
CRITERIA = tuple(PAPER_NAMES.values())


@dataclass(frozen=True)
class ConjugateGradient(Step):
    """Minimize the linearized cost J̃ by conjugate gradients, with no matrix.

    The rules that stop the inner loop are those of Lawless and Nichols. Each member stops on its
    own, after one iteration at least. Where the cost is about to converge to rounding and the
    problem may be ill-conditioned, it goes on past its rule, to be sure of that.

    The history gains ``inner_iterations``, ``inner_ratio`` (the last inner gradient norm over the
    first, which their Theorem 1 bounds), and ``inner_cost`` and ``inner_gradient_norm`` with a
    further axis for the inner iterations.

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

    >>> solver = da.GaussNewton(step=da.ConjugateGradient(tolerance=0.01))
    >>> solution = da.solve(da.LeastSquares(lambda x: x**2 - 4, [1.0, -3.0]), solver)
    >>> solution.x.round(decimals=4).tolist()
    [2.0, -2.0]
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
        criterion = PAPER_NAMES.get(str(self.criterion).upper(), self.criterion)
        if criterion not in CRITERIA:
            raise ValueError(f"criterion must be one of {CRITERIA}, but it is {self.criterion!r}")
        object.__setattr__(self, "criterion", criterion)
        limit = 1 if criterion == "relative_gradient" else math.inf
        if not hasattr(self.tolerance, "__float__") or not 0 <= self.tolerance < limit:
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

    def done(self, cost: Tensor, inner: Iterate) -> Tensor:
        """Return which members meet the rule, where J̃ started at ``cost``."""
        if self.criterion == "relative_cost":
            before = cost - (inner.decrease - inner.last_decrease)
            return inner.last_decrease < self.tolerance * (1 + before)
        absolute = self.criterion == "absolute_gradient"
        return inner.norm < self.tolerance * (1 if absolute else inner.first_norm)

    def evaluations(self) -> int:
        usual = super().evaluations() * (1 if self.tolerance >= 0.01 else 3)
        return 1 + min(usual, self.max_iterations or usual)

    def system(
        self, objective: Objective, scaled: bool, generator: torch.Generator | None
    ) -> System:
        if self.checkpoint is not None and isinstance(objective, StrongObjective):
            objective, flow = copy.copy(objective), objective.flow
            # Kernels that run the whole window keep every state, so checkpoints go step by step.
            kind = Flow if self.checkpoint else type(flow)
            objective.flow = kind(flow.step, flow.outputs, flow.timeline)
            objective.flow.checkpoint, objective.flow.coarser = self.checkpoint, flow.coarser
        quadratics: Quadratics = functools.partial(Quadratic, objective)
        if self.model is not None:
            quadratics = inner_quadratics(
                objective, self.model, self.restrict, self.prolong, self.exact_gradient
            )
        preconditioner = self.preconditioner and functools.partial(_checked, self.preconditioner)
        rule = InnerLoop(self.done, self.max_iterations, preconditioner, self._kernel_tolerances())
        return KrylovSystem(objective, quadratics, rule, scaled)

    def _kernel_tolerances(self) -> tuple[float, float] | None:
        """Return the gradient's relative and absolute tolerance, if a kernel may run the loop."""
        plain = self.model is None and self.preconditioner is None and not self.checkpoint
        if not plain or self.criterion == "relative_cost":
            return None
        return (self.tolerance, 0) if self.criterion == "relative_gradient" else (0, self.tolerance)


def _checked(preconditioner: Operator, gradient: Tensor) -> Tensor:
    """Apply the user's preconditioner, and raise if its result cannot be right."""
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
