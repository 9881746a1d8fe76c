"""``Shooting``: which method, on how many segments, for which members.

It groups the members by their number of segments, and gives each group to an ``iteration``.
"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchda.core.memory import pieces, require_memory
from torchda.core.tensors import as_count
from torchda.problems.base import Problem
from torchda.problems.weak.problem import WeakConstraint
from torchda.solvers.base import FinalState, Outcome, Run, Solver
from torchda.solvers.history import Log
from torchda.solvers.shooting.analysis import Group, ShootingAnalysis
from torchda.solvers.shooting.error_growth import (
    ErrorGrowth,
    estimate_error_growth,
    not_invertible,
    require_inverse,
)
from torchda.solvers.shooting.inverse import DENSE
from torchda.solvers.shooting.iteration import (
    MultipleShooting,
    RootSearch,
    SingleBroyden,
    SingleLBFGS,
)
from torchda.solvers.shooting.linearization import BlockSolve, NewtonKrylov
from torchda.solvers.shooting.recursion import Recursion
from torchda.solvers.shooting.scales import variable_scales
from torchda.solvers.shooting.segments import Segments
from torchda.solvers.status import Status
from torchda.solvers.stopping import Limits
from torchda.solvers.tails import in_order, last_observed

SINGLE = {"lbfgs": SingleLBFGS, "broyden": SingleBroyden}
METHODS = (*SINGLE, "gmres", "direct")
#: The most growth, as a logarithm, that a chosen segment gets; and the most that can be solved.
CHOSEN_GROWTH, MAX_GROWTH = 6.0, 10.0
#: How often the segments of a member that fails are doubled.
RETRIES = 3


@dataclass(frozen=True)
class Shooting(Solver):
    """Solve a ``WeakConstraint`` without holding its trajectory, after Anitescu et al.

    With A the Jacobian of a model step and g the gradient of its observation term, the optimality
    conditions are w_0 = B⁻¹(x_0 - xb), w_{i+1} = A_i⁻ᵀ (w_i + g_i), x_{i+1} = M(x_i) + Q_i w_{i+1}
    and w_T + g_T = 0. They are run forward from the start of each segment, and the starts are
    moved until the segments meet. The problem must be in float64, and the model's step invertible.
    A model may offer ``solve_transposed(x, w)``, which returns A⁻ᵀ w for its Jacobian A at ``x``.
    It gets the inputs too if it has an argument ``u``.

    Args:
        segments: The most segments that the window is cut into. ``None`` picks their number from
            each member's growth of errors, and doubles it for members that fail.
        method: ``"lbfgs"`` or ``"broyden"``, the paper's, for one segment; ``"gmres"`` or
            ``"direct"`` for any number. By default it is ``"direct"`` up to 48 variables, and above
            that ``"gmres"``, or ``"broyden"`` if ``segments`` is 1.
        memory: p, the pairs of vectors that L-BFGS or Broyden keeps (4 by default), or the
            products after which GMRES restarts (10).

    Example:
        >>> values = torch.tensor([[4.0]], dtype=torch.float64)
        >>> observations = da.Observations(values, steps=[2], cov=1.0)
        >>> problem = da.WeakConstraint(lambda x: x, observations, values[0] * 0, 1.0, 1.0)
        >>> [round(x.item(), 6) for x in da.solve(problem, da.Shooting()).stream()]
        [1.0, 2.0, 3.0]
    """

    segments: int | None = None
    method: str | None = None
    memory: int | None = None

    def __post_init__(self) -> None:
        for name in ("segments", "memory"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, as_count(getattr(self, name), name, minimum=1))
        if self.method is not None:
            method = str(self.method).lower().replace("-", "").replace("lbroyden", "broyden")
            if method not in METHODS:
                raise ValueError(f"method must be one of {METHODS}, but it is {self.method!r}")
            object.__setattr__(self, "method", method)
        if self.method in SINGLE and self.segments not in (None, 1):
            raise ValueError(
                f"method={self.method!r} is single shooting, but segments is {self.segments}: use "
                '"gmres" or "direct"'
            )

    def run(self, problem: Problem, run: Run) -> Outcome:
        problem = _supported(problem)
        small = problem.n <= DENSE
        iterative = "broyden" if self.segments == 1 else "gmres"
        method = self.method or ("direct" if small else iterative)
        recursion = Recursion(problem, run.engine, low_memory=method in SINGLE and not small)
        recursion.scale = variable_scales(recursion)
        require_inverse(recursion)
        memory = self.memory or (4 if method in SINGLE else 10)
        parts, finals, groups = [], [], []
        for members, part in _without_tails(recursion):
            grouped = _GroupedSolve(part, run, method, memory, len(members) == problem.count)
            if self.segments is None and method not in SINGLE:
                grouped.choose_segments()
            else:
                grouped.solve(grouped.everyone, self.segments or 1, retries=0)
            parts.append(members)
            finals.append(grouped.final)
            groups += [group._replace(members=members[group.members]) for group in grouped.groups]
        analysis = ShootingAnalysis(recursion, groups)
        return Outcome(analysis, in_order(parts, finals), problem.degrees_of_freedom())


def _supported(problem: Problem) -> WeakConstraint:
    """Return the problem, or raise if shooting cannot solve it."""
    if not isinstance(problem, WeakConstraint):
        raise TypeError(f"Shooting solves a WeakConstraint, not a {type(problem).__name__}")
    if problem.dtype != torch.float64:
        raise TypeError(
            f"Shooting amplifies rounding and needs float64, but the problem is in "
            f"{problem.dtype}: use problem.to(torch.float64)"
        )
    if any(instrument.fractions is not None for instrument in problem.instruments):
        # Such a term joins x_k to x_{k+1}, and the step between them may have no solution.
        raise ValueError(
            "Shooting needs observations on the model's steps, but times has some between "
            "them: use GaussNewton(step=ConjugateGradient()), or a dt that divides the times"
        )
    return problem


def _without_tails(recursion: Recursion) -> Iterator[tuple[Tensor, Recursion]]:
    """Yield the members whose data end at the same step, and their recursion up to there."""
    problem = recursion.problem
    if (ends := last_observed(problem)) is None:
        yield torch.arange(problem.count, device=problem.device), recursion
        return
    for end in ends.unique().tolist():
        members = (ends == end).nonzero()[:, 0]
        part = recursion.select(members).until(end)
        part.scale = variable_scales(part)
        yield members, part


class _GroupedSolve:
    """Solves groups of members, each on its own segments, and puts their results together."""

    def __init__(
        self, recursion: Recursion, run: Run, method: str, memory: int, whole_batch: bool
    ) -> None:
        self.recursion, self.run, self.method, self.memory = recursion, run, method, memory
        self.problem, self.whole_batch = recursion.problem, whole_batch
        self.everyone = torch.arange(self.problem.count, device=self.problem.device)
        self.groups: list[Group] = []
        count, like = self.problem.count, self.problem.background
        # Its z is empty: the unknowns differ in size between groups, which keep them.
        self.final = FinalState(
            z=like.new_empty(count, 0),
            cost=like.new_empty(count),
            status=torch.zeros_like(self.everyone),
            iterations=torch.zeros_like(self.everyone),
            function_evaluations=torch.zeros_like(self.everyone),
            jacobian_evaluations=torch.zeros_like(self.everyone),
            log=Log(count),
        )

    @functools.cached_property
    def error_growth(self) -> ErrorGrowth:
        """Computed only if the segments are to be chosen, or a member fails."""
        found = estimate_error_growth(self.recursion)
        if self.whole_batch and (found.singular >= 0).all():
            raise not_invertible(int(found.singular.min()))
        return found

    def choose_segments(self) -> None:
        """Solve on a power of two of segments, so that like members stay in one batch."""
        steps = self.problem.steps
        # Segments advance together, so a few more than the growth asks for save time.
        if self.method == "direct":
            least = steps / max(steps**0.5, 8 * self.recursion.width)
        else:
            least = min(steps / 300, 4)
        wanted = (self.error_growth.growth / CHOSEN_GROWTH).nan_to_num(1, 1, 1)
        counts = wanted.clamp(max(least, 1), steps).log2().ceil().exp2().long()
        for count in counts.unique().tolist():
            self.solve(self.everyone[counts == count], count, RETRIES)

    def _states_held(self, count: int) -> float:
        """Estimate the memory of one member, in states."""
        if self.method in SINGLE:
            return 2 * self.memory + 25
        if self.method == "direct":
            return count * (24 * self.recursion.width + 20)
        return count * (2 * self.memory + 30) + self.problem.steps**0.5

    def solve(self, members: Tensor, count: int, retries: int) -> None:
        """Solve on ``count`` segments, and double them up to ``retries`` times on failure."""
        problem, count = self.problem, Segments(self.recursion, count).count
        held, state_bytes = self._states_held(count), 8 * self.recursion.width
        what = f"shooting on {count:,} segments with method={self.method!r}"
        require_memory(held * state_bytes, problem.device, what, "Use fewer segments, or GMRES")
        if held > problem.steps + 1 and (problem.steps + 1) * state_bytes > 2**20:
            warnings.warn(
                f"{what} holds about {held:,.0f} states, more than the trajectory's "
                f"{problem.steps + 1:,}: GaussNewton(step=ConjugateGradient()) may serve better",
                stacklevel=2,
            )
        for piece in pieces(len(members), held * state_bytes, problem.device):
            again = self._attempt(members[piece], count, retries > 0 and count < problem.steps)
            if len(again):
                self.run.progress(-len(again))
                self.solve(again, 2 * count, retries - 1)

    def _attempt(self, members: Tensor, count: int, retry: bool) -> Tensor:
        """Solve these members, keep the results, and return those that are to get more segments."""
        segments = Segments(self.recursion.select(members), count)
        z, final = self._iterate(
            segments, replace(self.run, limits=self._remaining_limits(members))
        )
        status = final.status
        # A system may seem singular only because its segments are too long.
        failed = (
            (status == Status.OVERFLOW) | (status == Status.STALLED) | (status == Status.SINGULAR)
        )
        if failed.any():
            found = self.error_growth
            growth, finite = found.growth[members], found.finite[members]
            singular = found.singular[members] >= 0
            status[failed & (growth / count > MAX_GROWTH)] = Status.OVERFLOW
            status[failed & singular] = Status.SINGULAR
            status[failed & ~finite] = Status.NONFINITE_START
            failed &= finite & ~singular
        self.final.extend(members, final._replace(z=z.new_empty(len(z), 0)))
        again = failed & retry
        if (budget := self.run.limits.max_evaluations) is not None:
            again &= self._evaluations(members) < budget
        if not again.all():
            if again.any():
                segments = Segments(self.recursion.select(members[~again]), count)
            self.groups.append(Group(members[~again], segments, z[~again]))
        return members[again]

    def _evaluations(self, members: Tensor) -> Tensor:
        return (self.final.function_evaluations + self.final.jacobian_evaluations)[members]

    def _remaining_limits(self, members: Tensor) -> Limits:
        """Return the user's limits, less the most that earlier attempts have spent."""
        limits = self.run.limits
        spent = {
            "max_iterations": self.final.iterations[members],
            "max_evaluations": self._evaluations(members),
        }
        remaining = {
            name: limit - int(used.max())
            for name, used in spent.items()
            if (limit := getattr(limits, name)) is not None
        }
        return replace(limits, **remaining)

    def _iterate(self, segments: Segments, run: Run) -> tuple[Tensor, FinalState]:
        if self.method in SINGLE:
            search: RootSearch = SINGLE[self.method](segments, run, self.memory)
        else:
            z = segments.first_guess()
            direct = self.method == "direct"
            system = BlockSolve(segments, z) if direct else NewtonKrylov(segments, z, self.memory)
            search = MultipleShooting(segments, z, run, system)
            del z
        final = search.solve()
        return search.starts(final.z, self.everyone[: len(final.z)]), final
