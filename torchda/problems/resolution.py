"""Compare fits at two lengths of the time step, in units of the problem's stated errors.

The residuals are whitened, so the length of their change between two estimates bounds the change
of every quantity in units of its posterior standard deviation.
"""

from __future__ import annotations

import copy

import torch
from torch import Tensor

from torchda.core.refinement import Refinement
from torchda.core.tensors import widen
from torchda.engine import Engine
from torchda.problems.analysis import Analysis
from torchda.problems.window import Window
from torchda.problems.window_objective import WindowObjective


class Level:
    """A problem at one length of the step, and its residuals there."""

    def __init__(self, problem: Window, refinement: Refinement, backend: str) -> None:
        self.problem, engine = problem.refined(refinement), Engine(backend)
        engine.evaluations = 8
        objective = self.problem.unshared().bind(engine, "values")
        assert isinstance(objective, WindowObjective)
        self.objective = objective

    def residual(self, z: Tensor, members: Tensor) -> Tensor:
        """Return the whitened residuals of these members, given their rows of the unknowns."""
        return self.objective.residual(self.objective.clip(z, members), members)

    def cost(self, z: Tensor, members: Tensor) -> Tensor:
        """Return J, which is infinite where it is not a number."""
        cost = self.objective.cost(self.objective.clip(z, members), members)
        return cost.nan_to_num(torch.inf, torch.inf)

    def distance(self, z: Tensor, other: Tensor, members: Tensor) -> Tensor:
        """Return how far two estimates lie apart, in posterior standard deviations."""
        change = self.residual(z, members) - self.residual(other, members)
        return change.norm(dim=1).hypot(((z - other) * self.objective.prior).norm(dim=1))

    def unknowns(self, analysis: Analysis, members: Tensor) -> Tensor:
        """Return z for an analysis of these members."""
        return self.objective.select(members).encode(analysis.x, analysis.parameters).detach()

    def part(self, members: Tensor) -> Window:
        """Return the problem of these members, which are in order."""
        return self.problem if len(members) == self.problem.count else self.problem.select(members)

    def started_at(self, z: Tensor, members: Tensor) -> Window:
        """Return the problem of these members, with ``z`` as their first guess."""
        part, objective = copy.copy(self.part(members)), self.objective.select(members)
        z = objective.clip(z)
        part.first_guess = objective.analysis(z).x
        part.parameter_guess = widen(objective.theta(z), len(z)).clone()
        if hasattr(part, "insert_observations"):
            part.insert_observations = False
        return part
