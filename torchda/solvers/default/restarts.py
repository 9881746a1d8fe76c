"""Other ways to a minimum, for members whose first descent is in doubt."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchda.problems.base import Objective
from torchda.solvers.base import FinalState, Run
from torchda.solvers.default.local_minima import implausible
from torchda.solvers.newton import LevenbergMarquardt
from torchda.solvers.searches import Regularization, Search, SmoothDamping
from torchda.solvers.status import Status
from torchda.solvers.steps.base import Direct, Step
from torchda.solvers.steps.curvature import Curved
from torchda.solvers.steps.geodesic import Geodesic
from torchda.solvers.stopping import DEFAULT_ITERATIONS, Limits

#: What a restart gets on the whole problem, after any stages.
WHOLE = Limits(max_iterations=30, ftol=1e-5)
#: More rejected steps than this show a window to be far from linear.
REJECTIONS = 3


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
        solver = self.solver if search is None else replace(self.solver, search=search)
        quiet = replace(
            self.run, limits=limits, history=False, progress=lambda _: self.run.progress(0)
        )
        final = solver.minimize(objective, quiet, start)
        self.functions += final.function_evaluations
        self.jacobians += final.jacobian_evaluations
        return final


#: Descends in its own way, on an objective of its strategy's kind.
Restart = Callable[[Any, Descents], FinalState]


class Strategy(ABC):
    """What the default solver does with one kind of problem. As written here, with a window."""

    #: The iterations before members are judged, and in all.
    first, most = 30, DEFAULT_ITERATIONS

    def __init__(self, step: Step) -> None:
        self.direct = isinstance(step, Direct)
        #: The step up to and in the restarts, and the step after them.
        self.step, self.last_step = step, Curved() if self.direct else step

    @abstractmethod
    def restarts(self, objective: Any) -> Iterator[Restart]:
        """Yield the restarts, in the order in which they are tried."""

    def suspect(self, objective: Any, z: Tensor, cost: Tensor, status: Tensor) -> Tensor:
        """Return which fits do not look sound."""
        return implausible(cost, objective.degrees_of_freedom())

    def troubled(self, final: FinalState) -> Tensor:
        """Return whose first descent was so hard that even a sound fit may not be the best."""
        return final.function_evaluations - final.jacobian_evaluations > REJECTIONS + 1

    def confirmable(self, status: Tensor) -> Tensor:
        """Return who is settled if a restart reaches the same cost."""
        return torch.ones_like(status, dtype=torch.bool)


class RegressionStrategy(Strategy):
    """A regression states no errors, so only its status can raise a doubt."""

    def __init__(self, step: Step) -> None:
        super().__init__(step)
        if self.direct:
            self.step = self.last_step = Geodesic()
            self.first, self.most = 300, 3000

    def restarts(self, objective: Objective) -> Iterator[Restart]:
        """A long first step can throw an unknown to where it has no effect. These start timidly."""
        limits = Limits(max_iterations=300)
        yield lambda part, descend: descend(part, limits, search=SmoothDamping(1e3))
        yield lambda part, descend: descend(part, limits, search=Regularization())

    def suspect(self, objective: Objective, z: Tensor, cost: Tensor, status: Tensor) -> Tensor:
        return (status != Status.CONVERGED) & (status != Status.NONFINITE_START)

    def troubled(self, final: FinalState) -> Tensor:
        return torch.zeros_like(final.status, dtype=torch.bool)

    def confirmable(self, status: Tensor) -> Tensor:
        return status != Status.STALLED
