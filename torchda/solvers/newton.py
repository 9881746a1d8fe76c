"""Gauss-Newton and Levenberg-Marquardt: each is a ``Step`` and a ``Search`` on the outer loop.

The default solver and the probabilistic ones call ``Iterative.minimize`` too.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from torch import Tensor

from torchda.core.memory import pieces
from torchda.problems.base import Objective, Problem
from torchda.problems.weak.objective import WeakObjective
from torchda.solvers.base import FinalState, Outcome, Run, Solver, uncounted
from torchda.solvers.loop.compiled import with_kernels
from torchda.solvers.loop.iteration import OuterLoop
from torchda.solvers.multipliers import within_dependent_bounds
from torchda.solvers.searches import FullStep, Search, SmoothDamping
from torchda.solvers.steps.base import Direct, Step
from torchda.solvers.stopping import DEFAULT_ITERATIONS
from torchda.solvers.tails import minimize_without_tails


class Iterative(Solver):
    """A solver that is a ``step`` and a ``search``."""

    step: Step
    search: Search
    takes_bounds = True

    def __post_init__(self) -> None:
        if not isinstance(self.step, Step):
            raise TypeError(f"step must be a step such as ConjugateGradient(), not {self.step!r}")
        if not isinstance(self.search, Search):
            raise TypeError(f"search must be a search such as Armijo(), not {self.search!r}")

    def run(self, problem: Problem, run: Run) -> Outcome:
        objective = bind_for(self.step, problem, run)
        return Outcome.of(objective, minimize_without_tails(objective, run, self.minimize))

    def minimize(
        self,
        objective: Objective,
        run: Run,
        start: Tensor | None = None,
        default_iterations: int = DEFAULT_ITERATIONS,
    ) -> FinalState:
        """Minimize a bound problem, from ``start`` if given."""
        final = descend(self, objective, run, start, default_iterations)
        enforce_dependent_bounds(self, objective, run, final, default_iterations)
        return final


def bind_for(step: Step, problem: Problem, run: Run) -> Objective:
    """Bind the problem on the back end that suits a descent by this step."""
    run.engine.iterations = run.limits.expected_iterations()
    run.engine.evaluations = run.engine.iterations * step.evaluations()
    return problem.bind(run.engine, step.need)


def descend(
    solver: Iterative,
    objective: Objective,
    run: Run,
    start: Tensor | None,
    default_iterations: int = DEFAULT_ITERATIONS,
) -> FinalState:
    """Run the outer loop once, on pieces of the batch that fit in memory."""
    problem, finals = objective.problem, []
    for members in pieces(problem.count, solver.step.member_bytes(objective), problem.device):
        part = objective if len(members) == problem.count else objective.select(members)
        system = solver.step.system(part, solver.search.scaled, run.generator)
        first = None if start is None else start[members]
        loop = OuterLoop(part, system, solver.search, run, first, default_iterations)
        finals.append(with_kernels(loop).minimize())
    return FinalState.joined(finals)


def enforce_dependent_bounds(
    solver: Iterative,
    objective: Objective,
    run: Run,
    final: FinalState,
    default_iterations: int = DEFAULT_ITERATIONS,
) -> None:
    """Go on from ``final`` until states that exact equations determine keep to their bounds."""
    if isinstance(objective, WeakObjective):
        inner = uncounted(run)
        within_dependent_bounds(
            objective, final, lambda part, z: descend(solver, part, inner, z, default_iterations)
        )


@dataclass(frozen=True)
class GaussNewton(Iterative):
    """Gauss-Newton. With its defaults it takes full steps, and may diverge.

    For the cost |r(z)|² / 2, whose residuals have the Jacobian J, a step solves JᵀJ s = -Jᵀr.

    Args:
        search: ``Armijo()`` or ``Regularization()``, to make the cost fall at every step.
        step: ``ConjugateGradient()``, for incremental 4D-Var with no matrix.

    >>> problem = da.LeastSquares(lambda x: x**2 - 4, [[1.0], [-3.0]])  # two members
    >>> da.solve(problem, da.GaussNewton(da.Armijo())).x.round(decimals=4).tolist()
    [[2.0], [-2.0]]
    """

    search: Search = field(default_factory=FullStep)
    step: Step = field(default_factory=Direct)


@dataclass(frozen=True)
class LevenbergMarquardt(Iterative):
    """Gauss-Newton with Moré's scaled damping and Nielsen's smooth update of it.

    A step solves (JᵀJ + γ D²) s = -Jᵀr, where γ is the damping and D the scale of the unknowns.

    Args:
        search: ``SmoothDamping(initial=...)``, to set the first damping.
        step: ``ConjugateGradient()``, to form no matrix.

    >>> problem = da.LeastSquares(lambda x: x.exp() - 1, [5.0])
    >>> bool(da.solve(problem, da.LevenbergMarquardt()).x.abs() < 1e-5)
    True
    """

    search: Search = field(default_factory=SmoothDamping)
    step: Step = field(default_factory=Direct)
