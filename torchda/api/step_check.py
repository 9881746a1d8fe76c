"""Find the members whose fit depends on a fixed time step, as it is unstable or plainly too coarse.

Each of three tests sees only the members that the one before suspects: two tendencies at the first
state, single substeps along the trajectory, and a short fit at half the step.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.api.refined import Fit
from torchda.core.refinement import Refinement
from torchda.core.tensors import fixed_noise
from torchda.engine import Binding, Engine, RowFunction
from torchda.engine.along import Along
from torchda.models.integrator import Stepper
from torchda.problems.resolution import Level
from torchda.problems.substepping import integrators
from torchda.problems.window import Window
from torchda.solvers.base import Outcome, Run, Solver
from torchda.solvers.default.local_minima import implausible
from torchda.solvers.default.solver import Default
from torchda.solvers.newton import Iterative
from torchda.solvers.status import Status, expected_ends
from torchda.solvers.stopping import Limits


class Thresholds(NamedTuple):
    """What makes a substep of length h suspect, for a tendency f with the Jacobian J."""

    rate: float  #: h |J f| / |f| at the first state
    error: float  #: the change from halving it, as a share of the distance that it goes
    radius: float  #: h times the largest eigenvalue of J: a little inside the limit of stability


#: By explicit scheme. Rosenbrock's is stable at any step, and controls its own error.
THRESHOLDS = {
    "euler": Thresholds(0.35, 0.1, 1.6),
    "rk2": Thresholds(0.8, 0.05, 1.6),
    "rk4": Thresholds(0.8, 0.005, 2.2),
}
#: With no parameter to take up the step's error, the long steps of twin experiments pass.
WITHOUT_PARAMETERS = THRESHOLDS | {
    "rk2": Thresholds(1.5, 0.2, 1.6),
    "rk4": Thresholds(1.0, 0.03, 2.2),
}
#: The trajectory is looked at anyway in a window of so many substeps.
LONG_WINDOW = 10_000
#: A fit of parameters that meets the limit of stability has at least so many steps rejected.
MANY_REJECTIONS = 4
#: A plausible fit of the state alone, with so many degrees of freedom, shows that the step is fine.
MANY_DATA = 100
#: The states that are tested, the steps of the power iteration, and those of the last fit.
SAMPLES, POWERS, ITERATIONS = 8, 6, 10

#: Maps states ``(rows, S, n)`` to those one substep later.
Substep = Callable[[Tensor], Tensor]


def too_coarse(
    problem: Window, solver: Solver, run: Run, outcome: Outcome, fit: Fit
) -> Tensor | None:
    """Return which members' fits depend on the step, or ``None`` if the model has no such step."""
    fixed = [
        p for p in integrators(problem.model) if p.substeps != "auto" and p.scheme in THRESHOLDS
    ]
    if not fixed or not problem.steps:
        return None
    cost, freedom = outcome.final.cost.detach(), outcome.degrees_of_freedom
    flagged, candidates = torch.zeros_like(cost, dtype=torch.bool), cost.isfinite()
    if not problem.estimate.size:
        if freedom is not None and freedom.max() >= MANY_DATA:
            candidates &= implausible(cost, freedom) | (freedom < MANY_DATA)
        # An unfinished iterate may lie far from any likely state.
        candidates &= ~_cut_short(outcome, run)
    if not candidates.any():
        return flagged
    check = _Check(problem, run.engine, outcome, fixed)
    members = (check.worth_sampling() & candidates).nonzero()[:, 0]
    if len(members):
        members = members[check.suspect(members)]
    if len(members) and isinstance(solver, Default | Iterative):
        if problem.shared:
            members = outcome.final.cost.isfinite().nonzero()[:, 0]
        members = members[_moves_when_halved(problem, run, outcome, fit, members)]
    return flagged.index_fill_(0, members, True)


def _cut_short(outcome: Outcome, run: Run) -> Tensor:
    """Return which members ended at a limit that the user set."""
    ends = expected_ends(run.limits.max_iterations is not None) - {Status.CONVERGED}
    return torch.isin(outcome.final.status, outcome.final.status.new_tensor(list(ends)))


class _Check:
    """Single substeps of the model, in eager, at the estimates."""

    def __init__(
        self, problem: Window, engine: Engine, outcome: Outcome, fixed: Sequence[Stepper]
    ) -> None:
        self.problem, self.outcome, self.native = problem, outcome, engine.backend == "native"
        table = THRESHOLDS if problem.estimate.size else WITHOUT_PARAMETERS
        schemes = [table[part.scheme] for part in fixed]
        self.limits = Thresholds(
            rate=min(scheme.rate for scheme in schemes),
            error=min(scheme.error for scheme in schemes),
            radius=min(scheme.radius for scheme in schemes),
        )
        self.substeps = problem.steps * max(int(part.substeps) for part in fixed)
        bound = (binding for binding in engine.bindings if binding.name == "model")
        self.binding: Binding = next(bound, None) or problem.bindings()[0]
        values = [v.reshape(problem.count, -1) for v in outcome.analysis.parameters.values()]
        self.theta = torch.cat([problem.background.new_empty(problem.count, 0), *values], 1)

    def _substep(
        self, steps: Sequence[int], members: Tensor | None, parts: int, scheme: str | None = None
    ) -> Substep:
        """Return the first substep at these ``steps``, taken in so many equal ``parts``."""
        binding = copy.copy(self.binding)
        binding.refinement = Refinement(parts=parts, first_only=True, scheme=scheme)
        along = Along(RowFunction(binding), steps, self.problem.timeline)
        theta = self.theta if members is None else self.theta[members]
        if len(theta) == 1 and not binding.timed:
            return lambda x: binding.of_one_member(along.point(x, theta, members))[None]
        if len(steps) > 1:
            return lambda x: along.value(x, theta, members)
        return lambda x: binding(along.at(0, x[:, 0], theta, members))[:, None]

    def worth_sampling(self) -> Tensor:
        """Return the members whose trajectory is looked at. In a short native solve, few."""
        final, analysis = self.outcome.final, self.outcome.analysis
        strong = analysis.x.ndim == 2
        # Observations hold the states of a weak constraint, which no instability can carry away.
        long = self.substeps >= LONG_WINDOW and (strong or self.theta.shape[1])
        if not self.native or self.binding.timed or long:
            return torch.ones_like(final.status, dtype=torch.bool)
        euler = self._substep([0], None, 1, "euler")
        x = analysis.x[:, None] if strong else analysis.x[:, :1]
        moved = euler(x)
        change = moved - x
        fast = _norm(euler(moved) - moved - change) > self.limits.rate * _norm(change)
        if not self.theta.shape[1]:
            return fast
        rejected = final.function_evaluations - final.jacobian_evaluations - 1
        hard = (rejected >= MANY_REJECTIONS) | (final.status != Status.CONVERGED)
        return fast | hard | implausible(final.cost, self.outcome.degrees_of_freedom)

    def suspect(self, members: Tensor) -> Tensor:
        """Return which of these members have an inaccurate or nearly unstable substep."""
        last = self.problem.steps - 1
        steps = sorted({round(last * i / (SAMPLES - 1)) for i in range(SAMPLES)})
        x = self.outcome.analysis.states(steps)[members].detach()
        whole, halved = (self._substep(steps, members, parts)(x) for parts in (1, 2))
        rounding = torch.finfo(x.dtype).eps ** 0.75 * _norm(x) * 10
        suspect = _norm(whole - halved) > self.limits.error * _norm(halved - x) + rounding
        euler = self._substep(steps, members, 1, "euler")
        radius = _spectral_radius(euler, x, harmless=self.limits.radius / 4)
        return suspect | (radius > self.limits.radius).any(1)


def _norm(x: Tensor) -> Tensor:
    return x.flatten(1).norm(dim=1)


def _spectral_radius(euler: Substep, x: Tensor, harmless: float) -> Tensor:
    """Estimate the spectral radius of h J at each state, by the power method on differences.

    It stops early once all estimates are below ``harmless``.
    """
    size = x.abs().amax(-1, keepdim=True)
    size = torch.finfo(x.dtype).eps ** 0.5 * size.where(size > 0, 1)
    base, v = euler(x), fixed_noise(x[:1]).expand_as(x)
    growth = [v.norm(dim=-1, keepdim=True)]
    for _ in range(POWERS):
        v = v / growth[-1]
        v = (euler(x + size * v) - base) / size - v
        growth.append(v.norm(dim=-1, keepdim=True))
        if len(growth) > 2 and not (growth[-1].maximum(growth[-2]) > harmless).any():
            break
    # Two steps, since an oscillation in unlike units grows in one and shrinks in the next.
    return (growth[-1] * growth[-2]).sqrt()[..., 0]


def _moves_when_halved(
    problem: Window, run: Run, outcome: Outcome, fit: Fit, members: Tensor
) -> Tensor:
    """Return where half the step moves a residual, or the estimates, by a standard deviation."""
    backend, analysis = run.engine.requested, outcome.analysis
    part = problem.select(members)
    level, finer = (Level(part, Refinement(factor=factor), backend) for factor in (1, 2))
    named = {name: values[members] for name, values in analysis.parameters.items()}
    z = level.objective.encode(analysis.x[members], named)
    rows = torch.arange(len(members), device=members.device)
    flagged = ~((finer.residual(z, rows) - level.residual(z, rows)).abs().amax(1) <= 1)
    ended = ~_cut_short(outcome, run)[members]  # any other fit would move at any step
    if not (ended & ~flagged).any():
        return flagged
    brief = Run(Engine(backend), Limits(max_iterations=ITERATIONS), history=False)
    found = fit(finer.started_at(z, rows), Default(), brief).analysis
    moved = finer.distance(finer.unknowns(found, rows), z, rows)
    return flagged | (ended & ((moved.norm() if problem.shared else moved) > 1))
