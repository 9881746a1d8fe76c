"""Abedini and Dubinkina's conditions on α, their two searches for one, and their error bounds.

Everything here is for a problem from ``WeakConstraint.from_alpha``. With M = G'ᵀG' + α HᵀH, the
conditions are on two norms, which Lanczos finds from solves with M:

    gain = |M⁻¹ G'ᵀ| ≤ 1 / (L c),    and for noisy observations    |Hᵀη| |M⁻¹| ≤ c / 2, α < 1.

The arguments are the same throughout, each a number or one per member: ``c`` bounds the norm of the
first guess's error; ``noise`` is |Hᵀη|, the norm of all the observations' errors; and ``lipschitz``
is L, the Lipschitz constant of G', which is known for the Lorenz models with Euler steps.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchda.core.factorizations import svdvals
from torchda.core.memory import pieces
from torchda.core.tensors import as_count, as_real, fixed_noise, per_member, widen
from torchda.engine import Engine
from torchda.linalg.lanczos import largest_eigenvalue
from torchda.models.lorenz import Lorenz63, Lorenz96
from torchda.problems.base import Objective, Problem
from torchda.problems.system import System
from torchda.problems.weak.objective import WeakObjective
from torchda.problems.weak.problem import WeakConstraint
from torchda.problems.weak.system import ChainSystem
from torchda.solvers.steps.base import Direct

__all__ = ["Checked", "Conditions", "ParameterBounds", "choose", "conditions", "parameter_bounds"]

#: An α at which the gain has reached its limit, and how near to that a search gives up.
LIMIT, PLATEAU = 1e8, 1.02


class Conditions(NamedTuple):
    """The assumptions of Theorems 1 and 2 at one trajectory, with a value per member."""

    alpha: Tensor  #: NaN where ``choose`` found none
    gain: Tensor  #: |M⁻¹ G'ᵀ|, or inf if M is singular
    inverse_norm: Tensor  #: |M⁻¹|; it is left NaN if no member has noise
    c: Tensor
    lipschitz: Tensor
    noise: Tensor

    @property
    def largest_c(self) -> Tensor:
        """The largest c that the condition on the gain admits."""
        return 1 / (self.lipschitz * self.gain)

    @property
    def smallest_c(self) -> Tensor:
        """The smallest c that the condition on the noise admits."""
        return (2 * self.noise * self.inverse_norm).where(self.noise > 0, 0)

    @property
    def gain_holds(self) -> Tensor:
        """Where |M⁻¹ G'ᵀ| ≤ 1 / (L c)."""
        return self.c <= self.largest_c

    @property
    def noise_holds(self) -> Tensor:
        """Where |Hᵀη| |M⁻¹| ≤ c / 2."""
        return self.c >= self.smallest_c

    @property
    def holds(self) -> Tensor:
        """Where all that the theorem asks holds."""
        in_range = self.alpha < torch.where(self.noise > 0, 1, torch.inf)
        return self.gain_holds & self.noise_holds & in_range

    def bound(self, iteration: int | None = None) -> Tensor:
        """Return the bound on the error after an iteration, or in the limit; inf if there is none.

        It is c / 2^(2^k - 1) without noise, and c / 2^k + α c / (1 - α) with it. Both need the
        conditions at every iterate, which ``Checked`` looks at.
        """
        k = math.inf if iteration is None else as_count(iteration, "iteration")
        noisy = 0.5**k + self.alpha / (1 - self.alpha)
        bound = self.c * noisy.where(self.noise > 0, 0.5 ** (2 ** min(k, 64) - 1))
        return bound.where(self.holds, torch.inf)

    def __repr__(self) -> str:
        def span(values: Tensor) -> str:
            low, high = f"{values.min():.3g}", f"{values.max():.3g}"
            return low if low == high else f"{low} to {high}"

        holds, total = self.holds, self.holds.numel()
        lines = [f"The conditions hold for {int(holds.sum())} of {total} members."]
        for where, text, values in (
            (holds, "have alpha", self.alpha),
            (self.alpha.isnan(), "have no alpha for c", self.c),
            (~self.gain_holds, "fail on the gain: the largest admissible c is", self.largest_c),
            (~self.noise_holds, "fail on the noise: the smallest admissible c is", self.smallest_c),
        ):
            if where.any():
                lines.append(f"  {int(where.sum())} {text} {span(values[where])}")
        return "\n".join(lines)


def _per_member(problem: WeakConstraint, value: Any, name: str, zero: bool = False) -> Tensor:
    given = as_real(value, name).detach()
    if not (given.isfinite() & (given >= 0 if zero else given > 0)).all():
        sign = "not negative" if zero else "positive"
        raise ValueError(f"{name} must be finite and {sign}, but it is {value}")
    flat = per_member(given, name, problem.batch_shape, (), problem.dtype, problem.device)
    return widen(flat, problem.count)


def _unmeasured(problem: Problem, c: Any, lipschitz: Any, noise: Any) -> Conditions:
    """Check the arguments, and return flat conditions whose norms are still to be found."""
    if not isinstance(problem, WeakConstraint) or problem.alpha is None:
        raise ValueError("problem has no alpha: build it with WeakConstraint.from_alpha")
    if lipschitz is None:
        factor = {Lorenz63: 2, Lorenz96: 6}.get(type(problem.model))
        if not factor or (problem.model.scheme, problem.model.substeps) != ("euler", 1):  # type: ignore[attr-defined]
            raise ValueError(
                "lipschitz is needed: it is known only for the Lorenz models with one Euler step. "
                "Pass lipschitz=L, the Lipschitz constant of the model's Jacobian"
            )
        lipschitz = math.sqrt(factor) * problem.dt
    alpha = widen(problem.alpha.detach(), problem.count).clone()
    return Conditions(
        alpha=alpha,
        gain=torch.full_like(alpha, torch.nan),
        inverse_norm=torch.full_like(alpha, torch.nan),
        c=_per_member(problem, c, "c"),
        lipschitz=_per_member(problem, lipschitz, "lipschitz"),
        noise=_per_member(problem, noise, "noise", zero=True),
    )


def _select(found: Conditions, members: Tensor) -> Conditions:
    return Conditions._make(values[members] for values in found)


def _reshaped(found: Conditions, problem: Problem) -> Conditions:
    return Conditions._make(values.reshape(problem.batch_shape) for values in found)


def _measure(found: Conditions, system: ChainSystem, members: Tensor, z: Tensor) -> Conditions:
    """Fill in the norms, for these members of a system that is linearized at ``z``."""
    objective, no_damping = system.objective, torch.zeros_like(z[:, 0])
    linear = objective.linearize(z, members)

    def inverse(rhs: Tensor) -> Tensor:
        solved = system.solve_states(members, z, no_damping, rhs)
        return solved.step.masked_fill_(solved.singular[:, None] > 0, torch.nan)

    def squared(v: Tensor) -> Tensor:
        residuals = linear.push(inverse(v))
        residuals[:, : -objective.model_errors] = 0  # what is left is G' M⁻¹ v
        return inverse(linear.pull(residuals))

    start = fixed_noise(z[:1]).expand_as(z)
    found = found._replace(gain=largest_eigenvalue(squared, start).sqrt())
    if found.noise.any():
        found = found._replace(inverse_norm=largest_eigenvalue(inverse, start))
    return found


def _update(found: Conditions, objective: WeakObjective, z: Tensor, members: Tensor) -> None:
    """Find the norms of these members, each at its ``found.alpha``."""
    for rows in pieces(len(members), objective.direct_bytes(), z.device):
        chosen = members[rows]
        part, own = objective.select(chosen), _select(found, chosen)
        assert isinstance(part.problem, WeakConstraint)
        part.problem = part.problem.with_alpha(own.alpha)
        system = part.direct(scaled=False)
        all_of_part = torch.arange(len(rows), device=rows.device)
        system.linearize(all_of_part, z[chosen])
        own = _measure(own, system, all_of_part, z[chosen])
        found.gain[chosen], found.inverse_norm[chosen] = own.gain, own.inverse_norm


def _objective_at(
    problem: WeakConstraint, x: Any, backend: str
) -> tuple[WeakObjective, Tensor, Tensor]:
    """Return the objective, the unknowns for the trajectory ``x``, and the index of all members."""
    objective = problem.bind(Engine(backend), "matrix")
    z = objective.start() if x is None else objective.encode(x)
    return objective, z, torch.arange(problem.count, device=problem.device)


@torch.no_grad()
def conditions(
    problem: WeakConstraint,
    c: Any,
    lipschitz: Any = None,
    noise: Any = 0.0,
    *,
    x: Any = None,
    backend: str = "auto",
) -> Conditions:
    """Test the problem's own α at the trajectory ``x``, by default its first guess."""
    found = _unmeasured(problem, c, lipschitz, noise)
    objective, z, members = _objective_at(problem, x, backend)
    _update(found, objective, z, members)
    return _reshaped(found, problem)


@torch.no_grad()
def choose(
    problem: WeakConstraint,
    c: Any,
    lipschitz: Any = None,
    noise: Any = 0.0,
    *,
    backend: str = "auto",
) -> Conditions:
    """Double the problem's α until the conditions hold at its first guess.

    This is Algorithm 1, and with ``noise`` Algorithm 2, corrected so that it ends and its α meets
    both conditions. Where there is none, ``alpha`` is NaN, and ``largest_c`` and ``smallest_c``
    are the best that any α allows: those of α → ∞, or with noise of the last α below 1.
    Pass the result's ``alpha`` to ``problem.with_alpha``.
    """
    found = _unmeasured(problem, c, lipschitz, noise)
    objective, z, members = _objective_at(problem, None, backend)
    limit = _select(found, members)  # a copy
    limit.alpha.fill_(LIMIT)
    noisy = found.noise > 0
    if not noisy.all():
        _update(limit, objective, z, members[~noisy])
    unattainable = ~noisy & ~limit.gain_holds
    while len(members):
        _update(found, objective, z, members)
        # The gain falls to a plateau, on which the printed algorithm would double α for ever.
        flat = unattainable & (found.gain <= PLATEAU * limit.gain)
        ended = found.holds | flat | (2 * found.alpha >= torch.where(noisy, 1, LIMIT))
        members = members[~ended[members]]
        found.alpha[members] *= 2
    holds = found.holds
    gain = limit.gain.minimum(found.gain).where(unattainable & ~holds, found.gain)
    found = found._replace(alpha=found.alpha.where(holds, torch.nan), gain=gain)
    return _reshaped(found, problem)


@dataclass(frozen=True)
class Checked(Direct):
    """The direct step, with the conditions tested at every iterate that it starts from.

    The history gains the columns ``gain``, ``inverse_norm`` and ``conditions_hold``. A member goes
    on where they fail, as they are sufficient and far from necessary. With ``stop`` it ends there
    as ``CONDITION_FAILED``, which is the paper's rule. The other arguments are numbers.
    """

    c: float
    lipschitz: float | None = None
    noise: float = 0.0
    stop: bool = False

    def system(
        self, objective: Objective, scaled: bool, generator: torch.Generator | None
    ) -> System:
        found = _unmeasured(objective.problem, self.c, self.lipschitz, self.noise)
        assert isinstance(objective, WeakObjective)
        return _CheckedSystem(objective, scaled, found, self.stop)


class _CheckedSystem(ChainSystem):
    """The direct system, which also measures the norms each time it is linearized."""

    def __init__(
        self, objective: WeakObjective, scaled: bool, found: Conditions, stop: bool
    ) -> None:
        super().__init__(objective, scaled)
        self.found, self.stop = found, stop

    def linearize(self, members: Tensor, z: Tensor) -> None:
        super().linearize(members, z)
        own = _measure(_select(self.found, members), self, members, z)
        self.found.gain[members], self.found.inverse_norm[members] = own.gain, own.inverse_norm

    def failed_conditions(self, members: Tensor) -> Tensor | None:
        return ~_select(self.found, members).holds if self.stop else None

    def details(self, members: Tensor) -> dict[str, Tensor]:
        own = _select(self.found, members)
        return {"gain": own.gain, "inverse_norm": own.inverse_norm, "conditions_hold": own.holds}


class ParameterBounds(NamedTuple):
    """Theorem 3's bounds on the errors in the limit, per member: inf unless it ``holds``."""

    state: Tensor
    parameters: Tensor
    holds: Tensor


@torch.no_grad()
def parameter_bounds(
    problem: WeakConstraint,
    c: Any,
    model_lipschitz: Any,
    lipschitz: Any = None,
    *,
    x: Any = None,
    backend: str = "auto",
) -> ParameterBounds:
    """Bound the errors of ``Alternating()`` on exact observations, for G(u; θ) = 𝒢(u) + A θ.

    ``model_lipschitz`` is L₀, the Lipschitz constant of 𝒢. With b = L₀ / L, the theorem needs
    b < c and a gain of at most 1 / (2 L c). The state's error is then below (b / 2) / (1 - b / c),
    and the parameters' below L₀ |A⁺| times that. The gain and A are taken at ``x``, by default the
    first guess. That the parameters enter so is for the caller to know.
    """
    found = _unmeasured(problem, c, lipschitz, 0.0)
    if not problem.estimate.size:
        raise ValueError("problem estimates no parameter: name some in estimate=")
    slope = _per_member(problem, model_lipschitz, "model_lipschitz")
    objective, z, members = _objective_at(problem, x, backend)
    _update(found, objective, z, members)
    a = objective.parameter_jacobian(z, members)[1][:, -objective.model_errors :]
    least = svdvals(a.nan_to_num(0, 0, 0))[:, -1]
    b = slope / found.lipschitz  # the paper's further factor is the norm of a projection, 1
    holds = (2 * found.c <= found.largest_c) & (b < found.c) & (least > 0)
    state = (b / 2 / (1 - b / found.c)).where(holds, torch.inf)
    shape = problem.batch_shape
    return ParameterBounds(
        state=state.reshape(shape),
        parameters=(slope / least * state).reshape(shape),
        holds=holds.reshape(shape),
    )
