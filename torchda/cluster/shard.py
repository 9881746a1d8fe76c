"""One shard: what it holds, and how it is solved wherever it lands."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch

from torchda.api.solution import Solution
from torchda.api.solve import solve
from torchda.api.stored import OPTIONAL, Stored
from torchda.problems.analysis import Analysis
from torchda.problems.base import Problem
from torchda.solvers.base import Solver
from torchda.solvers.status import ConvergenceWarning

#: The entry in a shard's settings which says that its solver kept an ensemble.
ENSEMBLE = "has_ensemble"


@dataclass(frozen=True)
class Sweep:
    """A problem, cut into runs of ``size`` members, and all that decides their results."""

    problem: Problem
    solver: Solver | None
    #: Keyword arguments of ``solve``.
    options: Mapping[str, Any]
    include: frozenset[str]
    size: int
    seed: int

    def __len__(self) -> int:
        return -(-self.problem.count // self.size)

    def members(self, index: int) -> range:
        return range(index * self.size, min((index + 1) * self.size, self.problem.count))

    def shard(self, index: int) -> Shard:
        members = self.members(index)
        part = self.problem.select(torch.arange(members.start, members.stop, device="cpu"))
        return Shard(part, self.solver, self.options, self.include, self.seed + index)

    def blame(self, error: BaseException, index: int) -> None:
        """Name the shard in an exception, which keeps its type and traceback."""
        members = self.members(index)
        where = f"in shard {index} of {len(self)}, members {members[0]} to {members[-1]}"
        plain = type(error).__str__ is BaseException.__str__
        if plain and len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (f"{error.args[0]} ({where})",)
        else:
            error.add_note(f"Raised {where}")


@dataclass(frozen=True)
class Shard:
    """All that a worker gets."""

    problem: Problem
    solver: Solver | None
    options: Mapping[str, Any]
    include: frozenset[str]
    seed: int

    def solve(self) -> Solution:
        # The whole batch warns once. A filter for this module alone can stay in place, which
        # catch_warnings cannot do safely among a worker's threads.
        warnings.filterwarnings("ignore", category=ConvergenceWarning, module=__name__)
        generator = torch.Generator("cpu").manual_seed(self.seed)
        return solve(self.problem, self.solver, generator=generator, progress=False, **self.options)

    def results(self) -> Stored:
        """Solve, and keep the estimates and what was asked for."""
        solution, kept = self.solve(), {"history", *self.include}
        ensemble = type(solution._outcome.analysis).ensemble is not Analysis.ensemble
        if ensemble:
            kept.add("std")  # cheap now, and a second solve later
        stored = Stored.of(solution, kept, set(OPTIONAL) - kept)
        stored.settings = {**stored.settings, ENSEMBLE: ensemble}
        return stored
