"""The interface between ``solve`` and a solver: a ``Run`` goes in, an ``Outcome`` comes back.

Every solver subclasses ``Solver``. Members lie along one flat batch axis here.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchda.engine import Engine
from torchda.problems.analysis import Analysis
from torchda.problems.base import Objective, Problem
from torchda.problems.factors import Factors
from torchda.solvers.history import Log
from torchda.solvers.stopping import Limits


@dataclass(frozen=True)
class Run:
    """The settings of one solve, which ``solve`` builds from its arguments."""

    #: The back end, for ``problem.bind``.
    engine: Engine
    #: The user's ``max_iterations``, ``max_evaluations``, ``ftol``, ``gtol`` and ``xtol``.
    limits: Limits
    #: The source of all of the solver's random numbers.
    generator: torch.Generator | None = None
    #: Whether to log each iteration.
    history: bool = True
    #: Called once per iteration, with the number of members that ended in it.
    progress: Callable[[int], None] = lambda ended: None
    #: Whether the results are to carry gradients. It concerns only a solver that ``unrolls``.
    differentiable: bool = False

    def limited(self, iterations: int) -> Run:
        """Return the run with another ``max_iterations``."""
        return replace(self, limits=replace(self.limits, max_iterations=iterations))


def uncounted(run: Run) -> Run:
    """Return the run of an inner descent, whose members are not done when they end in it."""
    return replace(run, progress=lambda _: run.progress(0))


class FinalState(NamedTuple):
    """Where the members of a flat batch ended. All but ``z`` and ``log`` are ``(members,)``."""

    z: Tensor  #: ``(members, unknowns)``, in the objective's variables
    cost: Tensor
    status: Tensor  #: values of ``Status``, as int64 like the three counts
    iterations: Tensor
    function_evaluations: Tensor
    jacobian_evaluations: Tensor
    log: Log  #: becomes ``Solution.history``; ``Log(members)`` is an empty one

    @classmethod
    def joined(cls, parts: Sequence[FinalState]) -> FinalState:
        """Lay several batches end to end."""
        if len(parts) == 1:
            return parts[0]
        *tensors, logs = zip(*parts, strict=True)
        return cls._make([*map(torch.cat, tensors), Log.joined(logs)])

    def extend(self, members: Tensor, sequel: FinalState) -> None:
        """Take in a further run of these members, in place."""
        spent = self.function_evaluations + self.jacobian_evaluations
        self.log.extend(sequel.log, members, self.iterations[members], spent[members])
        self.move(members, sequel.z, sequel.cost, sequel.status)
        self.iterations.index_add_(0, members, sequel.iterations)
        self.charge(members, sequel.function_evaluations, sequel.jacobian_evaluations)

    def move(self, members: Tensor, z: Tensor, cost: Tensor, status: Tensor) -> None:
        """Put these members at another point, in place."""
        self.z[members], self.cost[members], self.status[members] = z, cost, status

    def charge(self, members: Tensor, functions: Tensor, jacobians: Tensor) -> None:
        """Add to the evaluations of these members, in place."""
        self.function_evaluations.index_add_(0, members, functions)
        self.jacobian_evaluations.index_add_(0, members, jacobians)


class Outcome(NamedTuple):
    """What a solver returns, and ``solve`` turns into a ``Solution``. See ``Outcome.of``."""

    #: The states and parameters that the final unknowns stand for.
    analysis: Analysis
    final: FinalState
    #: The mean of 2 J at the minimum, ``(members or 1,)``, where the problem states its errors.
    degrees_of_freedom: Tensor | None = None
    #: Zeros that carry the implicit gradient, each to be added to the result of its name.
    carriers: Mapping[str, Tensor] | None = None
    #: What ``calibrate=`` found.
    factors: Factors | None = None
    #: ``(members,)``: what ``substeps="auto"`` came to.
    substeps: Tensor | None = None
    #: ``(members,)``: whose fit depends on a fixed step, if that was checked.
    step_too_coarse: Tensor | None = None

    @classmethod
    def of(cls, objective: Objective, final: FinalState) -> Outcome:
        """Return the outcome of a minimization, with the objective's own analysis."""
        return cls(objective.analysis(final.z), final, objective.degrees_of_freedom())


class Solver(ABC):
    """A method. It holds settings only, so one instance serves any number of solves.

    A subclass defines ``run``. A method that only changes how a Gauss-Newton step is found, or how
    it is judged, is better written as a ``Step`` or a ``Search``. This one takes two full steps,
    and goes on with damping:

    >>> from dataclasses import replace
    >>> class WarmStarted(Solver):
    ...     def run(self, problem, run):
    ...         objective = problem.bind(run.engine, "matrix")
    ...         brief = replace(run, limits=Limits(max_iterations=2))
    ...         start = da.GaussNewton().minimize(objective, brief).z
    ...         final = da.LevenbergMarquardt().minimize(objective, run, start)
    ...         return Outcome.of(objective, final)
    >>> round(da.solve(da.LeastSquares(lambda x: x**2 - 4, [1.0]), WarmStarted()).x.item(), 4)
    2.0
    """

    #: Whether it may be given a problem with bounds.
    takes_bounds: ClassVar[bool] = False
    #: Whether its gradients go through its own operations, and not through a minimum.
    unrolls: ClassVar[bool] = False

    @abstractmethod
    def run(self, problem: Problem, run: Run) -> Outcome:
        """Solve every member. Keep to ``run.limits``. This is called without gradients."""
