"""What the default solver's restarts share, and the restarts of a regression.

A ``Strategy`` says which members to restart, and how. Those of the two constraints subclass it.
"""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchda.core.memory import pieces
from torchda.problems.base import Objective
from torchda.solvers.base import FinalState, Run, uncounted
from torchda.solvers.default.local_minima import implausible
from torchda.solvers.default.model_error import linear, misfits_make_minima
from torchda.solvers.newton import LevenbergMarquardt, descend
from torchda.solvers.searches import Regularization, Search, SmoothDamping
from torchda.solvers.status import Status
from torchda.solvers.steps.base import Direct, Step
from torchda.solvers.steps.curvature import Curved
from torchda.solvers.steps.geodesic import Geodesic
from torchda.solvers.stopping import DEFAULT_ITERATIONS, Limits, StageLimits

#: What a restart gets on the whole problem, after any stages.
FINAL_LIMITS = StageLimits(max_iterations=30, ftol=1e-5)
#: More rejected steps than this show a window to be far from linear.
MAX_REJECTIONS = 3


@dataclass
class Descents:
    """Runs short descents, and adds up their evaluations."""

    solver: LevenbergMarquardt
    run: Run
    functions: Tensor
    jacobians: Tensor

    def __call__(
        self,
        objective: Objective,
        limits: Limits,
        start: Tensor | None = None,
        search: Search | None = None,
    ) -> FinalState:
        """Descend once. States that exact equations determine may end outside their bounds."""
        solver = self.solver if search is None else replace(self.solver, search=search)
        return self._counted(descend(solver, objective, self._quiet(limits), start))

    def last(self, objective: Objective, start: Tensor) -> FinalState:
        """End a restart on the whole problem, within all its bounds."""
        return self._counted(self.solver.minimize(objective, self._quiet(FINAL_LIMITS), start))

    def _quiet(self, limits: Limits) -> Run:
        return replace(uncounted(self.run), limits=limits, history=False)

    def _counted(self, final: FinalState) -> FinalState:
        self.functions += final.function_evaluations
        self.jacobians += final.jacobian_evaluations
        return final


def passing(
    test: Callable[[Tensor, Tensor], Tensor], member_bytes: float, z: Tensor, members: Tensor
) -> Tensor:
    """Return the members that pass ``test(their z, members)``, which gets them piece by piece."""
    if not len(members):
        return members
    parts = (members[rows] for rows in pieces(len(members), member_bytes, z.device))
    return torch.cat([part[test(z[part], part)] for part in parts])


#: One way to minimize an objective of its strategy's kind, by a sequence of descents.
Restart = Callable[[Any, Descents], FinalState]


class Strategy(ABC):
    """What the default solver does with one kind of problem. The defaults suit a window."""

    #: The iterations before any restart, and in all.
    first_iterations, max_iterations = 30, DEFAULT_ITERATIONS

    def __init__(self, step: Step) -> None:
        self.direct = isinstance(step, Direct)
        #: The step up to and in the restarts, and the step after them.
        self.step = step
        self.last_step = Curved() if self.direct else step

    def search(self, objective: Any) -> Search:
        """Return the search of every descent that names no other."""
        return SmoothDamping()

    @abstractmethod
    def restarts(self, objective: Any) -> Iterator[Restart]:
        """Yield the restarts, in the order in which they are tried."""

    def looks_like_local_minimum(
        self, objective: Any, z: Tensor, cost: Tensor, status: Tensor
    ) -> Tensor:
        """Return which members should be restarted, judging by where they ended."""
        return implausible(cost, objective.degrees_of_freedom())

    def descent_was_hard(self, final: FinalState) -> Tensor:
        """Return whose first descent was so hard that even a plausible fit may not be the best."""
        return final.function_evaluations - final.jacobian_evaluations > MAX_REJECTIONS + 1

    def worth_restarting(self, objective: Any, final: FinalState, members: Tensor) -> Tensor:
        """Return those of these suspect members whom a restart could help."""
        problem = objective.problem
        if problem.bounds is not None:  # a factor held at 0 can hide a nonlinear term
            return members
        if misfits_make_minima(problem):
            return members
        converged = members[final.status[members] == Status.CONVERGED]
        test = functools.partial(linear, objective)
        spared = passing(test, objective.product_bytes(), final.z, converged)
        final.charge(converged, torch.full_like(converged, 3), torch.zeros_like(converged))
        return members[~torch.isin(members, spared)]

    def confirmable(self, status: Tensor) -> Tensor:
        """Return who needs no more restarts once one has reached the same cost."""
        return torch.ones_like(status, dtype=torch.bool)


class RegressionStrategy(Strategy):
    """A regression states no errors, so it is restarted only if it has not converged."""

    def __init__(self, step: Step) -> None:
        super().__init__(step)
        if self.direct:
            self.step = self.last_step = Geodesic()
            self.first_iterations, self.max_iterations = 300, 3000

    def restarts(self, objective: Objective) -> Iterator[Restart]:
        """Damp more: a long first step can move an unknown to where it has no effect."""
        limits = Limits(max_iterations=300)
        yield lambda part, descents: descents(part, limits, search=SmoothDamping(1e3))
        yield lambda part, descents: descents(part, limits, search=Regularization())

    def looks_like_local_minimum(
        self, objective: Objective, z: Tensor, cost: Tensor, status: Tensor
    ) -> Tensor:
        return (status != Status.CONVERGED) & (status != Status.NONFINITE_START)

    def descent_was_hard(self, final: FinalState) -> Tensor:
        return torch.zeros_like(final.status, dtype=torch.bool)

    def confirmable(self, status: Tensor) -> Tensor:
        return status != Status.STALLED
