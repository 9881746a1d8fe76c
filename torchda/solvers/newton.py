"""Gauss-Newton and Levenberg-Marquardt: a step and a search on the shared loop."""

from __future__ import annotations

from dataclasses import dataclass, field

from torch import Tensor

from torchda.core.memory import pieces
from torchda.problems.base import Objective, Problem
from torchda.solvers.base import FinalState, Outcome, Run, Solver
from torchda.solvers.loop.iteration import Loop
from torchda.solvers.searches import FullStep, Search, SmoothDamping
from torchda.solvers.steps.base import Direct, Step
from torchda.solvers.stopping import DEFAULT_ITERATIONS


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
        objective = problem.bind(run.engine, self.step.need)
        return Outcome.of(objective, self.minimize(objective, run))

    def minimize(
        self,
        objective: Objective,
        run: Run,
        start: Tensor | None = None,
        default_iterations: int = DEFAULT_ITERATIONS,
    ) -> FinalState:
        """Run the loop on pieces of the batch that fit in memory, from ``start`` if given."""
        problem, finals = objective.problem, []
        for members in pieces(problem.count, self.step.member_bytes(objective), problem.device):
            part = objective if len(members) == problem.count else objective.select(members)
            system = self.step.system(part, self.search.scaled, run.generator)
            first = None if start is None else start[members]
            loop = Loop(part, system, self.search, run, first, default_iterations)
            finals.append(loop.minimize())
        return FinalState.joined(finals)


@dataclass(frozen=True)
class GaussNewton(Iterative):
    """Gauss-Newton. With its defaults it takes full steps, and may diverge.

    Args:
        search: ``Armijo()`` or ``Regularization()``, to make the cost fall at every step.
        step: ``ConjugateGradient()``, for incremental 4D-Var with no matrix.
    """

    search: Search = field(default_factory=FullStep)
    step: Step = field(default_factory=Direct)


@dataclass(frozen=True)
class LevenbergMarquardt(Iterative):
    """Gauss-Newton with Moré's scaled damping and Nielsen's smooth update of it.

    Args:
        search: ``SmoothDamping(initial=...)``, to set the first damping.
        step: ``ConjugateGradient()``, to form no matrix.
    """

    search: Search = field(default_factory=SmoothDamping)
    step: Step = field(default_factory=Direct)
