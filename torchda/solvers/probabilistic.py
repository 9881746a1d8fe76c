"""Levenberg-Marquardt for gradients that are accurate only with some probability.

It is the outer loop with ``ProbabilisticSearch``, and a step of ``probabilistic_step``.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchda.core.draws import forked
from torchda.core.tensors import as_count
from torchda.problems.base import Objective, Problem
from torchda.problems.weak.problem import WeakConstraint
from torchda.solvers.base import FinalState, Outcome, Run, Solver
from torchda.solvers.newton import GaussNewton
from torchda.solvers.probabilistic_search import ProbabilisticSearch, Rule
from torchda.solvers.probabilistic_step import FactoredStep, KrylovStep, StepSettings
from torchda.solvers.searches import require_between, require_numbers
from torchda.solvers.steps.base import Step
from torchda.solvers.tails import minimize_without_tails
from torchda.solvers.users_gradient import minimize_with_gradient

STEPS = ("exact", "cauchy", "cg", "inexact")


@dataclass(frozen=True)
class ProbabilisticLM(Rule, Solver):
    """Levenberg-Marquardt with a random gradient g (Bergou, Gratton and Vicente, 3.1 and 6.1).

    Each iteration draws a new g and minimizes gᵀs + |J s|² / 2 + γ² |s|² / 2. After a success γ is
    divided by λ^((1 - p) / p), and after a failure multiplied by λ. A member ends with the status
    ``MAX_DAMPING`` once γ passes its limit. ``history.damping`` is γ².

    So that units do not matter, s and g are in the solver's variables: prior standard deviations,
    or for an unknown with no prior a scale from J at the first guess.

    Args:
        gradient: ``gradient(x, *args, generator=...)`` returns a noisy gradient of J shaped like
            ``x``, which is ``(batch, unknowns)``: the state or flat trajectory, then any estimated
            parameters. ``args`` are those of a ``LeastSquares``. Rows that have ended stay in
            ``x``, so that no member's draws depend on when another ends.
        noise: σ, the standard deviation of the error in each entry of g. Without ``gradient``, g
            is the exact gradient plus such noise, in the solver's variables.
        probability: p, the chance that g is accurate: a number, ``"chi2"`` for the bound p̃ from
            ``noise``, or a function of the iteration and γ. By default p̃, or 1/2 without ``noise``.
        exact_probability: The chance that an iteration uses the exact gradient; p is at least that.
        step: ``"exact"``; ``"cauchy"``; ``"cg"``, truncated at ``cg_tolerance`` or
            ``cg_iterations``; or ``"inexact"``, to a relative residual of
            min(θ / γ^α, sqrt(β γ² / (|J|² + γ²))).
        cg_tolerance: The relative residual at which ``"cg"`` stops.
        cg_iterations: The most iterations of ``"cg"``.
        inexact_scale: θ.
        inexact_share: β.
        regularization: γ₀. ``min_regularization`` and ``max_regularization`` are its limits.
        growth: λ.
        successful: η₁, the least ratio of the actual to the predicted decrease.
        gradient_threshold: η₂. Even a success raises γ if |g| < η₂ / γ².
        exponent: α.
        accuracy: κ. A gradient is accurate if its error is within κ / γ^α.

    Example:
        >>> problem = da.LeastSquares(lambda x: x**2 - 4, [1.0])
        >>> solver, generator = da.ProbabilisticLM(noise=0.01), torch.Generator().manual_seed(0)
        >>> round(da.solve(problem, solver, generator=generator, max_iterations=20).x.item(), 2)
        2.0
    """

    gradient: Callable[..., Tensor] | None = None
    _: dataclasses.KW_ONLY
    noise: float | None = None
    exact_probability: float = 0.0
    step: str = "exact"
    cg_tolerance: float = 0.1
    cg_iterations: int = 50
    inexact_scale: float = 1.0
    inexact_share: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.gradient is None and self.noise is None:
            raise TypeError(
                "ProbabilisticLM needs gradient= or noise=. For exact gradients, use "
                "LevenbergMarquardt"
            )
        if self.gradient is not None and not callable(self.gradient):
            raise TypeError(f"gradient must be a function, not {type(self.gradient).__name__}")
        if self.noise is not None:
            require_between(self, 0, math.inf, "noise")
        elif self.probability == "chi2":
            raise ValueError('probability="chi2" needs noise=, the error of the gradient')
        require_numbers(self, "exact_probability")
        if not 0 <= self.exact_probability <= 1:
            raise ValueError(
                f"exact_probability must lie from 0 to 1, but it is {self.exact_probability}"
            )
        if self.step not in STEPS:
            raise ValueError(f"step must be one of {STEPS}, but it is {self.step!r}")
        require_between(self, 0, 1, "cg_tolerance", "inexact_share")
        require_between(self, 0, math.inf, "inexact_scale")
        as_count(self.cg_iterations, "cg_iterations", minimum=1)

    def run(self, problem: Problem, run: Run) -> Outcome:
        step = self._step(problem)
        objective = problem.bind(run.engine, step.need)
        run = dataclasses.replace(run, generator=forked(run.generator, problem.device))
        if self.gradient is None:
            return Outcome.of(objective, minimize_without_tails(objective, run, self._minimize))
        final = minimize_with_gradient(
            objective,
            run,
            self.gradient,
            lambda gradient: dataclasses.replace(self, gradient=gradient)._minimize,
            step.member_bytes(objective),
        )
        return Outcome.of(objective, final)

    def _step(self, problem: Problem) -> Step:
        factored = self.step == "exact" and not isinstance(problem, WeakConstraint)
        settings = StepSettings._make(getattr(self, name) for name in StepSettings._fields)
        return FactoredStep(settings) if factored else KrylovStep(settings)

    def _minimize(self, objective: Objective, run: Run, start: Tensor | None) -> FinalState:
        guess = self.guess(len(objective.prior), self.noise)
        search = ProbabilisticSearch(self, guess, floor=self.exact_probability)
        solver = GaussNewton(search, self._step(objective.problem))
        # Noisy steps are short, and most of them fail.
        return solver.minimize(objective, run, start, default_iterations=20_000)
