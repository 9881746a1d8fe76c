"""LM-EnKS: Levenberg-Marquardt whose linearized problems an ensemble solves, with no derivative.

Everything is done in terms of the noise v: the whitened initial error, parameters and model errors,
which determine a trajectory. Running the model from v + τ ξ, for each member ξ, gives by finite
differences the anomalies U of the trajectory and Y of the whitened misfits r. The outer loop is
``GaussNewton``'s, with a ``ProbabilisticSearch`` and the step defined here.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core.draws import Draws, forked
from torchda.core.factorizations import qr, qr_triangle
from torchda.core.memory import pieces, require_memory
from torchda.core.tensors import as_count
from torchda.engine import Workload
from torchda.linalg.direction import Direction
from torchda.problems.base import Objective, Problem
from torchda.problems.scales import prior_std
from torchda.problems.system import System
from torchda.problems.weak.objective import WeakObjective
from torchda.solvers.base import FinalState, Outcome, Run, Solver
from torchda.solvers.ensemble.analysis import EnsembleAnalysis
from torchda.solvers.ensemble.dynamics import Dynamics, as_window, require_priors
from torchda.solvers.ensemble.noise_map import NoiseMap
from torchda.solvers.ensemble.update import centered, update
from torchda.solvers.newton import GaussNewton
from torchda.solvers.probabilistic_search import ProbabilisticSearch, Rule
from torchda.solvers.searches import require_between
from torchda.solvers.steps.base import Step
from torchda.solvers.tails import minimize_without_tails

#: The largest τ, and θ and β of the rule for it, as in the paper.
MAX_TAU, INEXACT_SCALE, INEXACT_SHARE = 1e-3, 1.0, 0.5
#: J is a log-probability, so a gain this small means nothing, whatever the problem's units.
NEGLIGIBLE = 1e-4
#: The most that the ensemble may spread, in the scale by which a variable's step is damped.
MAX_SPREAD = 100.0


@dataclass(frozen=True)
class LMEnKS(Rule, Solver):
    """Derivative-free 4D-Var, strong or weak (Bergou, Gratton and Vicente, Algorithm 7.1).

    Each iteration draws a new ensemble, and steps by the weights w of its members that minimize
    gᵀw + (|w|² + |Yᵀw|² + γ² |Uᵀw|²) / 2. U and Y are finite differences of the trajectory and the
    whitened misfits, g is the gradient of J in the weights, and γ is the regularization. U is in
    each variable's prior standard deviations, so that units do not matter.

    A member of the batch ends with the status ``MAX_DAMPING``.
    The solution's ensemble is the posterior linearized about the estimate.

    Args:
        members: N. It may be far below the number of unknowns, at the price of more iterations.
        amended: Damp the whole step, predict its gain from J, and take it in the noise, rerunning
            the model. ``False`` is the algorithm as printed, which needs a good first guess.
        tau: τ, the finite difference in prior standard deviations. By default the paper's rule.
        probability: As for ``ProbabilisticLM``, like the other constants. By default the χ² bound.

    Example:
        >>> observations = da.Observations([[2.0]], steps=[1], cov=1.0)
        >>> problem = da.StrongConstraint(lambda x: x, observations, [0.0], 1.0)
        >>> solution = da.solve(problem, da.LMEnKS(10), generator=torch.Generator().manual_seed(0))
        >>> round(solution.x.item(), 1)
        1.0
    """

    members: int = 100
    _: dataclasses.KW_ONLY
    amended: bool = True
    tau: float | None = None
    min_regularization: float = 1e-5
    growth: float = 8.0
    successful: float = 1e-6
    gradient_threshold: float = 1e-6
    accuracy: float = 1.0
    unrolls = True

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "members", as_count(self.members, "members", minimum=2))
        if self.tau is not None:
            require_between(self, 0, math.inf, "tau")

    def run(self, problem: Problem, run: Run) -> Outcome:
        window = as_window(problem, "LMEnKS")
        require_priors(window, "LMEnKS")
        if run.differentiable:
            raise ValueError(
                "differentiable=True is not possible with LMEnKS, which takes no derivative: use "
                "IEnKS, EnKS or LevenbergMarquardt"
            )
        work = Workload(window.count * self.members, max(window.steps, 1), 0, evaluations=100)
        dynamics = Dynamics(window, run.engine, work)
        objective = window.bind(dynamics.prepared(), "values")
        step = EnsembleStep(self, dynamics)
        generator = forked(run.generator, window.device)
        size = step.member_bytes(objective)
        needed = size + 3.0 * window.count * self.members * step.width * objective.prior.itemsize
        what = f"LMEnKS with {self.members:,} members for {window.count:,} problems"
        require_memory(needed, window.device, what, "Use fewer members, or a smaller batch")

        minimize = functools.partial(self._minimize, dynamics, objective)
        run = dataclasses.replace(run, generator=generator)
        final = minimize_without_tails(objective, run, minimize)
        parts = [
            step.system(objective.select(rows), False, generator).posterior(final.z[rows])
            for rows in pieces(window.count, size, window.device)
        ]
        estimate, states = map(torch.cat, zip(*parts, strict=True))
        error = None
        if isinstance(objective, WeakObjective):
            error = objective.model_error(*objective.decode(final.z.nan_to_num(1, 1, 1)))
        analysis = EnsembleAnalysis(window, states, error, estimate)
        return Outcome(analysis, final, objective.degrees_of_freedom())

    def _minimize(
        self, dynamics: Dynamics, whole: Objective, part: Objective, run: Run, start: Tensor | None
    ) -> FinalState:
        """Minimize ``part``, which is ``whole`` or some of its members on a shorter window."""
        window = as_window(part.problem, "LMEnKS")
        if isinstance(whole, WeakObjective) and isinstance(part, WeakObjective):
            kept = [i for i, operator in enumerate(whole.operators) if operator in part.operators]
            dynamics = dynamics.with_instruments(window, kept)
        tables = (instrument.values for instrument in window.instruments)
        observed = sum(int((~y.isnan()).any(2).any(0).sum()) * y.shape[2] for y in tables)
        guess = self.guess(max(observed, 1), self.members**-0.5)
        search = ProbabilisticSearch(self, guess, negligible=NEGLIGIBLE * self.amended)
        solver = GaussNewton(search, EnsembleStep(self, dynamics))
        # A small ensemble searches a few directions at a time.
        return solver.minimize(part, run, start, default_iterations=2_000)


@dataclass(frozen=True)
class EnsembleStep(Step):
    """The ``Step`` of LM-EnKS, which needs only the values of the model and the operators."""

    method: LMEnKS
    dynamics: Dynamics
    need = "values"

    @property
    def width(self) -> int:
        """The numbers in a trajectory."""
        problem = self.dynamics.problem
        return (problem.steps + 1) * (problem.n + problem.estimate.size)

    def system(
        self, objective: Objective, scaled: bool, generator: torch.Generator | None
    ) -> EnsembleSystem:
        return EnsembleSystem(self.method, self.dynamics, objective, generator)

    def member_bytes(self, objective: Objective) -> float:
        members = self.method.members
        return 64.0 * members * (self.width + objective.outputs + min(members, self.width))


def _minimizer(gram: Tensor, gradient: Tensor) -> Tensor:
    """Return -g (I + G)⁻¹ for rows g, ``(rows, 1, k)``. It overwrites G."""
    # Under heavy damping, rounding in the product would outweigh the identity.
    gram.diagonal(dim1=1, dim2=2).mul_(1 + 1e-13).add_(1)
    root = torch.linalg.cholesky_ex(gram).L
    return -torch.cholesky_solve(gradient.mT.double(), root).mT.to(gradient.dtype)


class _WeightedStep(NamedTuple):
    """A step, ``(rows, unknowns)``, with g and w in the members' weights, ``(rows, 1, k)``."""

    step: Tensor
    gradient: Tensor
    weights: Tensor


class EnsembleSystem(System):
    """Finds the weights w of the members' directions, with no matrix of the trajectory's size."""

    noisy = True

    def __init__(
        self,
        method: LMEnKS,
        dynamics: Dynamics,
        objective: Objective,
        generator: torch.Generator | None,
    ) -> None:
        problem = as_window(objective.problem, "LMEnKS")
        self.method, self.objective = method, objective
        self.dynamics = dynamics.with_problem(problem)
        self.draws = Draws(forked(generator, problem.device), problem.count, problem.dtype)
        self.noise = problem.background.new_empty(problem.count, len(objective.prior))
        # Below this the differences are mostly rounding, whatever the rule says.
        self.min_tau = torch.finfo(problem.dtype).eps ** 0.4
        self.prior_std = prior_std(problem)
        #: |g|, |Y|² and |U|² of each member's last ensemble, which choose the next τ.
        self.gradient_norm = self.noise.new_full((problem.count,), torch.inf)
        self.y_squares, self.u_squares = self.noise.new_zeros(2, problem.count)
        #: What each member's last step would gain without damping, and about how long it would be.
        self.undamped_gain, self.undamped_norm = self.noise.new_zeros(2, problem.count)
        self.last_tau = self.noise.new_zeros(problem.count)

    def _noise_map(self, members: Tensor) -> NoiseMap:
        return NoiseMap(self.dynamics.select(members), self.objective)

    def linearize(self, members: Tensor, z: Tensor) -> None:
        self.noise[members] = self._noise_map(members).of(z)

    def tau(self, members: Tensor, damping: Tensor) -> Tensor:
        """Return the paper's bound (32), in the ensemble's weights, whose covariance is I."""
        if self.method.tau is not None:
            return torch.full_like(damping, self.method.tau)
        tolerance = (INEXACT_SHARE * damping / (1 + damping)).sqrt()
        tolerance = tolerance.minimum(INEXACT_SCALE * damping ** (-self.method.exponent / 2))
        curvature = 1 + self.y_squares[members] + damping * self.u_squares[members]
        bound = tolerance * self.gradient_norm[members] / curvature
        return bound.nan_to_num(0).clamp(max=MAX_TAU).clamp(min=self.min_tau)

    def _standardized(self, members: Tensor, u: Tensor) -> Tensor:
        """Divide U by each variable's prior standard deviation, or by what others pass on to it."""
        std = self.prior_std[members, None, None]
        u = u.unflatten(2, (-1, std.shape[-1]))
        spread = u.norm(dim=(1, 2), keepdim=True) / u.shape[2] ** 0.5
        std = std.maximum(spread / MAX_SPREAD).where(std > 0, spread)
        return (u / std.where(std > 0, 1)).flatten(2)

    def _weights(
        self, members: Tensor, gradient: Tensor, y: Tensor, u: Tensor, damping: Tensor
    ) -> Tensor:
        """Minimize gᵀw + (|w|² + |Yᵀw|² + γ² |Uᵀw|²) / 2. Vectors are rows, ``(rows, 1, k)``."""
        u = self._standardized(members, u)
        self.gradient_norm[members] = gradient.norm(dim=(1, 2))
        self.y_squares[members] = y.norm(dim=(1, 2)) ** 2
        self.u_squares[members] = u.norm(dim=(1, 2)) ** 2
        observed, spread = (part @ part.mT for part in (y.double(), u.double()))
        weights = _minimizer(observed + damping[:, None, None] * spread, gradient)
        self.undamped_gain[members] = -(gradient * _minimizer(observed, gradient)).sum((1, 2)) / 2
        return weights

    def solve(self, members: Tensor, z: Tensor, damping: Tensor) -> Direction:
        self.last_tau[members] = self.tau(members, damping)
        variant = self._amended_step if self.method.amended else self._published_step
        step, gradient, weights = variant(members, z, damping)
        slope, norm = (gradient * weights).sum((1, 2)), step.norm(dim=1)
        # A step along which the model overflows is only too long: a zero step gets it rejected.
        step, norm = step.where(norm.isfinite()[:, None], 0), norm.nan_to_num(0, 0)
        gain = self.undamped_gain[members]
        self.undamped_norm[members] = (norm * 2 * gain / -slope).nan_to_num(0)
        return Direction(
            step,
            slope,
            decrease=-slope / 2,
            gradient_norm=gradient.norm(dim=(1, 2)),
            step_norm=norm,
            magnitude=gain,  # as `ProbabilisticSearch` reads it
            singular=torch.zeros_like(norm),
        )

    def inspect(self, members: Tensor, z: Tensor, damping: float) -> Direction:
        """Give the size of the last step without damping. It draws nothing, and has no ``step``."""
        v = self.noise[members]
        # A few random directions hold only their share of what all would gain.
        share = min(1, (self.method.members + 1) / v.shape[1])
        gain = self.undamped_gain[members] / share
        return Direction(
            torch.zeros_like(z),
            slope=-2 * gain,
            decrease=gain,
            gradient_norm=self.gradient_norm[members],
            step_norm=self.undamped_norm[members] / share,
            magnitude=v.norm(dim=1),
            singular=torch.zeros_like(gain),
        )

    def _amended_step(self, members: Tensor, z: Tensor, damping: Tensor) -> _WeightedStep:
        """Step in an orthonormal basis of the members and the direction to the background.

        Then |w|² is the true curvature of the prior in their span, however few they are.
        """
        noise, v = self._noise_map(members), self.noise[members]
        size = v.shape[1]
        if self.method.members + 1 < size:
            drawn = self.draws.normal(members, self.method.members, size)
            basis = qr(torch.cat([drawn, v[:, None]], 1).mT)[0].mT
        else:
            basis = torch.eye(size, dtype=v.dtype, device=v.device).expand(len(v), -1, -1)
        _, r, u, y = noise.differences(v, basis, self.last_tau[members])
        gradient = v[:, None] @ basis.mT + r @ y.mT
        weights = self._weights(members, gradient, y, u, damping)
        change = weights @ basis
        if noise.weak is None:
            return _WeightedStep(change[:, 0], gradient, weights)
        states = noise.states(v[:, None] + change.nan_to_num(0, 0, 0))
        return _WeightedStep(noise.unknowns(states[:, 0]) - z, gradient, weights)

    def _published_step(self, members: Tensor, z: Tensor, damping: Tensor) -> _WeightedStep:
        """The step is u + Z_b, where Z_b leads back to the background and only u is damped."""
        noise, v = self._noise_map(members), self.noise[members]
        count = self.method.members
        basis = self.draws.centered(members, count, v.shape[1]) / math.sqrt(count - 1)
        if count > v.shape[1]:  # fewer runs give the same sample covariance
            basis = qr_triangle(basis)
        directions = torch.cat([-v[:, None], basis], 1)  # the first gives Z_b
        x, r, u, y = noise.differences(v, directions, self.last_tau[members])
        mean_perturbation = self.draws.normal(members, 1, r.shape[2]) / math.sqrt(count)
        gradient = (r + y[:, :1] + mean_perturbation) @ y[:, 1:].mT
        weights = self._weights(members, gradient, y[:, 1:], u[:, 1:], damping)
        if noise.weak is None:
            return _WeightedStep((weights @ basis)[:, 0] - v, gradient, weights)
        change = (u[:, :1] + weights @ u[:, 1:]).view(x.shape)
        return _WeightedStep(noise.unknowns(change), gradient, weights)

    def details(self, members: Tensor) -> dict[str, Tensor]:
        return {"tau": self.last_tau[members]}

    def posterior(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the trajectory of every member's ``z``, and an ensemble about it."""
        noise, count = NoiseMap(self.dynamics, self.objective), self.method.members
        v = noise.of(z.nan_to_num(1, 1, 1))
        tau = v.new_full((len(v),), self.method.tau or self.min_tau)
        x, _, u, y = noise.differences(v, self.draws.centered(None, count, v.shape[1]), tau)
        if noise.weak is not None:  # a chaotic rerun drifts from the estimate
            x[..., : self.dynamics.problem.n] = noise.weak.decode(z)[0]
        x = x.masked_fill(~z.isfinite().all(1)[:, None, None], torch.nan)
        anomalies, _ = update(centered(u)[1], centered(y)[1], None, self.dynamics.lanes)
        return x, x[:, None] + anomalies.unflatten(2, x.shape[1:])
