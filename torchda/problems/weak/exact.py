"""Variances of 0 in a weak constraint: known variables of x_0, and equations that are exact.

The unknowns stay the whole trajectory, but these entries depend on the others. The objective
recomputes them at each trial point, and differentiates through that: the reduced problem.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchda.core.tensors import take, widen
from torchda.engine import Linear, Point
from torchda.engine.along import Along
from torchda.engine.function import join
from torchda.problems.bounds import Bounds
from torchda.problems.weak.tangent_model import TangentModel
from torchda.problems.weak.window import WeakWindow


class Exact:
    """Which entries of the unknowns are dependent, and how they follow from the free ones."""

    def __init__(self, problem: WeakWindow, model: Along, known: Tensor, equations: Tensor) -> None:
        self.problem, self.model = problem, model
        #: Of x_0, ``(members or 1, n)``; and of the equations, ``(members or 1, T, n)``.
        self.known, self.equations = known, equations.expand(-1, problem.steps, -1)
        #: The steps that have an exact equation.
        self.steps: list[int] = self.equations.any(2).any(0).nonzero()[:, 0].tolist()
        rows = max(len(known), len(equations))
        states = torch.cat([widen(known, rows), widen(self.equations, rows).flatten(1)], 1)
        #: The dependent unknowns, ``(members or 1, unknowns)``.
        self.mask = join(states, states.new_zeros(rows, problem.estimate.size))

    @classmethod
    def of(cls, problem: WeakWindow, model: Along) -> Exact | None:
        """Return ``None`` if all variances are positive."""
        q, cov = problem.model_error_cov, problem.background_cov
        known = None if cov is None else cov.exact
        if known is None and q.cov.exact is None:
            return None
        none = torch.zeros(1, problem.n, dtype=torch.bool, device=problem.device)
        equations = none[None] if (exact := q.exact()) is None else none | exact
        return cls(problem, model, none if known is None else none | known, equations)

    @functools.cached_property
    def limits(self) -> Bounds | None:
        """The bounds on the states that exact equations give, ``(members or 1, T + 1, n)``."""
        if self.problem.bounds is None:
            return None
        given, n = pad(self.equations, (0, 0, 1, 0)), self.problem.n
        lower, upper = (bound[:, None, :n] for bound in self.problem.bounds)
        lower, upper = lower.where(given, -torch.inf), upper.where(given, torch.inf)
        return (lower, upper) if (lower.isfinite() | upper.isfinite()).any() else None

    @staticmethod
    def margin(size: Tensor) -> Tensor:
        """Return how far inside one of the ``limits`` a state of this size comes to rest."""
        return torch.finfo(size.dtype).eps ** 0.6 * size

    def at_limit(self, x: Tensor) -> Tensor:
        """Return which members have a state that rests on one of the ``limits``."""
        if self.limits is None:
            return x.new_zeros(len(x), dtype=torch.bool)
        (lower, upper), near = self.limits, self.margin(100 * x.abs().amax(1, keepdim=True))
        return ((x <= lower + near) | (x >= upper - near)).flatten(1).any(1)

    def completed(
        self,
        x: Tensor,
        theta: Tensor,
        members: Tensor | None = None,
        step: Callable[[Point], Tensor] | None = None,
    ) -> Tensor:
        """Return the trajectory with its dependent entries computed, by ``step`` if given."""
        step = step or self.model.function.value
        states, equations = list(x.unbind(1)), take(self.equations, members).unbind(1)
        background = take(self.problem.background, members)
        states[0] = background.where(take(self.known, members), states[0])
        for k in self.steps:
            forecast = step(self.model.at(k, states[k], theta, members))
            states[k + 1] = forecast.where(equations[k], states[k + 1])
        return torch.stack(states, 1)

    def on_tape(self, x: Tensor, theta: Tensor) -> Tensor:
        """Return what ``completed`` does for all members, with gradients."""
        return self.completed(x, theta, step=self.model.function.binding)


class Tangent:
    """The derivative of ``Exact.completed`` at a trajectory, on ``(rows, unknowns)``."""

    def __init__(self, exact: Exact, x: Tensor, theta: Tensor, members: Tensor | None) -> None:
        self.exact, self.x, self.theta, self.members = exact, x, theta, members
        self.mask, self.equations = take(exact.mask, members), take(exact.equations, members)

    @functools.cached_property
    def _model(self) -> TangentModel:
        exact = self.exact
        return TangentModel.at(exact.model, self.x, self.theta, self.members, exact.steps)

    def _split(self, v: Tensor) -> tuple[Tensor, Tensor]:
        states, theta = v.tensor_split([self.x[0].numel()], 1)
        return states.unflatten(1, self.x.shape[1:]), theta

    def push(self, v: Tensor) -> Tensor:
        """Return the change of all unknowns, given that of the free ones."""
        free = v.masked_fill(self.mask, 0)
        if not self.exact.steps:
            return free
        states, theta = self._split(free)
        return join(self._model.forward(states, self.equations, theta).flatten(1), theta)

    def pull(self, gradient: Tensor) -> Tensor:
        """Return the gradient on the free unknowns, which is 0 on the others."""
        if self.exact.steps:
            states, theta = self._split(gradient)
            adjoint, theta = self._model.backward(states, self.equations, theta)
            gradient = join(adjoint.flatten(1), theta)
        return gradient.masked_fill(self.mask, 0)

    def reduced(self, linear: Linear) -> Linear:
        """Return the linearization with respect to the free unknowns."""
        return Linear(
            linear.value, lambda v: linear.push(self.push(v)), lambda w: self.pull(linear.pull(w))
        )
