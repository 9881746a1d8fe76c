"""The steps of ``ProbabilisticLM``: systems that draw a new gradient for each trial.

``FactoredStep`` solves with a triangular factor of J, and ``KrylovStep`` by conjugate gradients.
"""

from __future__ import annotations

import functools
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core.draws import Draws, forked
from torchda.core.factorizations import qr_triangle
from torchda.core.tensors import fixed_noise
from torchda.engine.function import join
from torchda.linalg.direction import Direction
from torchda.linalg.krylov import conjugate_gradient, dot
from torchda.problems.base import Objective
from torchda.problems.least_squares import LeastSquaresObjective
from torchda.problems.linearized.dense import DenseObjective
from torchda.problems.linearized.quadratic import Quadratic
from torchda.problems.scales import prior_std
from torchda.problems.strong.objective import StrongObjective
from torchda.problems.system import System
from torchda.problems.weak.objective import WeakObjective
from torchda.solvers.steps.base import Direct, Step
from torchda.solvers.users_gradient import call_gradient

#: Steps of the power method for |J| in each iteration. It goes on from where it last stood.
POWER_STEPS = 3
#: A ``LeastSquares`` keeps its variables, as in the paper, where J's columns have such norms.
WELL_SCALED = 1.0, 100.0

GradientAndStep = tuple[Tensor, Tensor]


class StepSettings(NamedTuple):
    """The arguments of ``ProbabilisticLM`` that bear on its steps. It documents them."""

    gradient: Callable[..., Tensor] | None
    noise: float | None
    exact_probability: float
    step: str
    cg_tolerance: float
    cg_iterations: int
    inexact_scale: float
    inexact_share: float
    exponent: float


class NoisySystem(System):
    """Draws a gradient for each trial, and leaves the step to a subclass."""

    noisy = True

    def __init__(
        self, method: StepSettings, objective: Objective, generator: torch.Generator | None
    ) -> None:
        self.method, self.objective = method, objective
        problem = objective.problem
        self.draws = Draws(forked(generator, problem.device), problem.count, problem.dtype)
        self.points = objective.prior.new_zeros(problem.count, len(objective.prior))
        #: The size of each of the solver's variables, in the objective's unknowns.
        self.scale = torch.ones_like(self.points)
        self._started = False
        #: The members of the last ``solve``, and the history's columns about it.
        self._solved = self.points.new_empty(0, dtype=torch.int64)
        self._details: dict[str, Tensor] = {}

    def linearize(self, members: Tensor, z: Tensor) -> None:
        self.points[members] = z
        if not self._started and not self.objective.prior.all():
            scale = self._first_scale(members, z)
            self.scale[members] = scale.where(scale.isfinite() & (scale > 0), 1)
        self._started = True

    def _first_scale(self, members: Tensor, z: Tensor) -> Tensor:
        """Return ``scale`` for an objective whose unknowns are not all whitened by a prior."""
        objective = self.objective
        if isinstance(objective, WeakObjective):
            problem, n = objective.problem, objective.problem.n
            std = prior_std(problem)[members]
            if not objective.definite:
                estimated = objective.preconditioner(z, members).std()
                std = estimated.where(std == 0, std)
                if problem.background_cov is None:
                    std[:, :n] = std[:, :n].maximum(estimated[:, :n])
            return join(std[:, :n].repeat(1, problem.steps), std)
        norms = self.column_norms(members, z)
        wanted = norms.clamp(*WELL_SCALED) if isinstance(objective, LeastSquaresObjective) else 1
        # An unknown that has no effect yet can only be measured by itself.
        return (wanted / norms).where(norms > 0, z.abs()).where(objective.prior == 0, 1)

    @abstractmethod
    def column_norms(self, members: Tensor, z: Tensor) -> Tensor:
        """Return the norms of J's columns, or an estimate, ``(rows, unknowns)``."""

    def _users_gradient(self, function: Callable[..., Tensor]) -> Tensor:
        """Call it in the user's variables, for all members, and return it in the objective's."""
        objective, x = self.objective, self.points.clone()
        args: list[object] = []
        if isinstance(objective, StrongObjective):
            x = join(*objective.control.decode(x))
        elif isinstance(objective, LeastSquaresObjective):
            arrays = iter(objective.point(x, None).data.values())
            args = [next(arrays) if isinstance(a, Tensor) else a for a in objective.problem.args]
        gradient = call_gradient(function, x, *args, generator=self.draws.generator)
        if isinstance(objective, StrongObjective):
            return objective.control.pull(gradient)
        if isinstance(objective, WeakObjective):
            tangent = objective.tangent(self.points, None)
            return gradient if tangent is None else tangent.pull(gradient)
        return gradient

    def drawn(self, members: Tensor, exact: Tensor) -> Tensor:
        """Return a random gradient g, given the ``exact`` one. Both are in units of ``scale``."""
        method, scale = self.method, self.scale[members]
        if method.gradient is not None:
            gradient = self._users_gradient(method.gradient)[members] * scale
        else:
            gradient = exact + self.draws.normal(members, exact.shape[1]) * (method.noise or 0)
        if isinstance(self.objective, WeakObjective):
            gradient = self.objective.free(gradient, members)
        if not method.exact_probability:
            return gradient
        use_exact = self.draws.uniform(members) < method.exact_probability
        self._details["exact_gradient"] = use_exact
        return exact.where(use_exact[:, None], gradient)

    @abstractmethod
    def step(self, members: Tensor, z: Tensor, damping: Tensor, exact: bool) -> GradientAndStep:
        """Return a drawn gradient, and a step that minimizes the model along its own line.

        With ``exact``, nothing is drawn and the step is solved for in full.
        """

    def solve(self, members: Tensor, z: Tensor, damping: Tensor) -> Direction:
        self._solved, self._details = members, {}
        return self._direction(members, *self.step(members, z, damping, exact=False))

    def inspect(self, members: Tensor, z: Tensor, damping: float) -> Direction:
        least = z.new_full(members.shape, max(damping, torch.finfo(z.dtype).eps))
        direction = self._direction(members, *self.step(members, z, least, exact=True))
        weights = self.column_norms(members, z).hypot(self.objective.prior)
        return direction._replace(magnitude=(weights * z).norm(dim=1))

    def _direction(self, members: Tensor, gradient: Tensor, step: Tensor) -> Direction:
        slope, zeros = dot(gradient, step), torch.zeros_like(step[:, 0])
        return Direction.exact(step * self.scale[members], gradient, magnitude=zeros, slope=slope)

    def details(self, members: Tensor) -> dict[str, Tensor]:
        if len(members) == len(self._solved):
            return self._details
        tried = torch.isin(self._solved, members)  # ``gtol`` ends members before their trial
        return {name: column[tried] for name, column in self._details.items()}


class FactoredSystem(NoisySystem):
    """Keeps a triangular factor of J, so that a trial costs nothing of the residuals' size."""

    objective: DenseObjective

    def __init__(
        self, method: StepSettings, objective: Objective, generator: torch.Generator | None
    ) -> None:
        super().__init__(method, objective, generator)
        count, n = self.points.shape
        self.factor = self.points.new_empty(count, min(objective.outputs, n), n)
        self.exact = torch.empty_like(self.points)

    def linearize(self, members: Tensor, z: Tensor) -> None:
        residual, jacobian = self.objective.jacobian(z, members)
        self.exact[members] = (residual[:, None] @ jacobian)[:, 0] + self.objective.prior * z
        tall = jacobian.shape[1] > jacobian.shape[2]
        self.factor[members] = qr_triangle(jacobian) if tall else jacobian
        super().linearize(members, z)

    def column_norms(self, members: Tensor, z: Tensor) -> Tensor:
        norms: Tensor = self.factor[members].norm(dim=1)
        return norms

    def step(self, members: Tensor, z: Tensor, damping: Tensor, exact: bool) -> GradientAndStep:
        gradient = self.exact[members] * self.scale[members]
        gradient = gradient if exact else self.drawn(members, gradient)
        weights = (self.objective.prior + damping[:, None]).sqrt().diag_embed()
        factor = self.factor[members] * self.scale[members, None]
        triangle = qr_triangle(torch.cat([factor, weights], 1))
        return gradient, -torch.cholesky_solve(gradient[..., None], triangle, upper=True)[..., 0]


class NoisyKrylovSystem(NoisySystem):
    """Forms no matrix. The Cauchy step is the first iterate of conjugate gradients."""

    @functools.cached_property
    def dominant(self) -> Tensor:
        """Each member's estimate of the Hessian's dominant eigenvector."""
        return fixed_noise(self.points[:1]).repeat(len(self.points), 1)

    def column_norms(self, members: Tensor, z: Tensor) -> Tensor:
        return Quadratic(self.objective, z, members).diagonal.sqrt()

    def _squared_norm(self, members: Tensor, hessian: Callable[[Tensor], Tensor]) -> Tensor:
        """Estimate |J|² by the power method."""
        vector = self.dominant[members]
        for _ in range(POWER_STEPS):
            vector = hessian(vector / vector.norm(dim=1, keepdim=True)).nan_to_num()
        norm = vector.norm(dim=1, keepdim=True)
        self.dominant[members] = vector.where(norm > 0, self.dominant[members])
        return norm[:, 0]

    def step(self, members: Tensor, z: Tensor, damping: Tensor, exact: bool) -> GradientAndStep:
        method, prior = self.method, self.objective.prior
        quadratic = Quadratic(self.objective, z, members)
        scale, kind = self.scale[members], "exact" if exact else method.step
        gradient = quadratic.gradient * scale
        gradient = gradient if exact else self.drawn(members, gradient)

        def hessian(v: Tensor) -> Tensor:
            return scale * quadratic.product(scale * v, prior)

        tolerance: Tensor | float = torch.finfo(z.dtype).eps ** 0.75
        most = 10 * len(prior)
        if kind == "cauchy":
            most = 1
        elif kind == "cg":
            tolerance, most = method.cg_tolerance, int(method.cg_iterations)
        elif kind == "inexact":
            share = damping / (self._squared_norm(members, hessian) + damping)
            bound = method.inexact_scale * damping ** (-method.exponent / 2)
            tolerance = bound.minimum((method.inexact_share * share).sqrt())
        found = conjugate_gradient(
            lambda v: torch.addcmul(hessian(v), damping[:, None], v),
            -gradient,
            lambda now: now.norm <= tolerance * now.first_norm,
            most,
        )
        if not exact:
            self._details["inner_iterations"] = found.iterations
        return gradient, found.x


@dataclass(frozen=True)
class FactoredStep(Direct):
    """Makes a ``FactoredSystem``."""

    method: StepSettings

    def system(
        self, objective: Objective, scaled: bool, generator: torch.Generator | None
    ) -> System:
        return FactoredSystem(self.method, objective, generator)


@dataclass(frozen=True)
class KrylovStep(Step):
    """Makes a ``NoisyKrylovSystem``."""

    method: StepSettings
    need = "products"

    def system(
        self, objective: Objective, scaled: bool, generator: torch.Generator | None
    ) -> System:
        return NoisyKrylovSystem(self.method, objective, generator)
