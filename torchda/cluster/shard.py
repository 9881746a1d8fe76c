"""A ``Sweep`` and its ``Shard``s. A shard is solved the same way in the client and on a worker."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch

from torchda.api.solve import solve
from torchda.core.version import __version__
from torchda.engine import expecting_solves
from torchda.models.substeps import TimeStepWarning
from torchda.problems.analysis import Analysis
from torchda.problems.base import Problem
from torchda.results.solution import Solution
from torchda.results.stored import OPTIONAL, Stored
from torchda.solvers.base import Solver
from torchda.solvers.status import ConvergenceWarning

#: The entry in a shard's settings which says that its solver kept an ensemble.
ENSEMBLE = "has_ensemble"
#: A sweep whose ensembles have at most this many numbers in all keeps them unasked.
SMALL_ENSEMBLES = 2**24
#: The fields that follow from the problem, and so are never sent back.
ON_CLIENT = frozenset({"observations", "given", "background"})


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
        """Return the members of a shard, as indices into the flat batch."""
        return range(index * self.size, min((index + 1) * self.size, self.problem.count))

    def shard(self, index: int) -> Shard:
        members = self.members(index)
        part = self.problem.select(torch.arange(members.start, members.stop, device="cpu"))
        seed = self.seed + index
        return Shard(part, self.solver, self.options, self.include, seed, shards=len(self))

    def locate(self, error: BaseException, index: int) -> None:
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
    #: How many shards the sweep has, which all share the cost of building kernels.
    shards: int = 1
    #: The client's. It is the precision of any constant that a model makes as it runs.
    default_dtype: torch.dtype = field(default_factory=torch.get_default_dtype)

    def solve(self) -> Solution:
        # The whole batch warns once. A filter for this module alone can stay in place, which
        # catch_warnings cannot do safely among a worker's threads.
        warnings.filterwarnings("ignore", category=ConvergenceWarning, module=__name__)
        warnings.filterwarnings("ignore", category=TimeStepWarning, module=__name__)
        generator = torch.Generator("cpu").manual_seed(self.seed)
        with expecting_solves(self.shards):
            return solve(
                self.problem, self.solver, generator=generator, progress=False, **self.options
            )

    def results(self) -> Stored:
        """Solve, and keep the estimates and what was asked for."""
        solution = self.solve()
        kept = {"history", *self.include}
        has_ensemble = type(solution._outcome.analysis).ensemble is not Analysis.ensemble
        omitted = set(OPTIONAL)
        if has_ensemble:  # its statistics are cheap now, and take a second solve later
            kept.add("std")
            if solution.ensemble.numel() * self.shards <= SMALL_ENSEMBLES:
                kept |= {"ensemble", "trajectory", "trajectory_std"}
                omitted = set()
        stored = Stored.of(solution, kept, (omitted - kept) | ON_CLIENT)
        stored.settings = {**stored.settings, ENSEMBLE: has_ensemble, "release": __version__}
        return stored
