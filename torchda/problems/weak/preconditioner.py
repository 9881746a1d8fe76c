"""An approximate inverse of the weak constraint's Hessian that stays good as Q shrinks.

The exact inverse is T Tᵀ, where T runs forward: x_{k+1} = G M_k x_k + (G Q)^(1/2) χ_k, with the
gain G = (I + Q S)⁻¹, and S the information that later observations hold about x_{k+1}. Here Q S
is replaced by one number per step. For a small Q the gain is 1, and T is the change of variable
from model errors to states. For a large Q, or a long chaotic window, it keeps the run from growing.
"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from torchda.core.tensors import fixed_noise, take, widen
from torchda.covariance import Covariance, DiagonalCovariance
from torchda.covariance.fields import FieldCovariance
from torchda.engine import Linear
from torchda.engine.function import join
from torchda.linalg.krylov import dot
from torchda.problems.weak.residuals import WeakResiduals
from torchda.problems.weak.tangent_model import TangentModel

_PROBES = 8


class PriorRuns:
    """The runs that make T and Tᵀ, with a gain of 1. Then T Tᵀ is the trajectory's prior."""

    def __init__(self, objective: WeakResiduals, z: Tensor, members: Tensor) -> None:
        self.objective, self.members = objective, members
        self.q, background = objective.problem.model_error_cov, objective.problem.background_cov
        x, theta = objective.decode(z)
        #: The covariance that precedes x_0: B, or the first Q if there is none.
        self.first = (
            self.q.at(0, z.device, members) if background is None else background.select(members)
        )
        self.model = TangentModel.at(objective.model, x, theta, members, objective.model.steps)
        self.gain, self.theta_variance = torch.ones_like(x[..., :1]), torch.ones_like(theta)

    def scale_parameters(self, linear: Linear, z: Tensor) -> None:
        """Take each parameter's inverse curvature for its variance."""
        if self.theta_variance.shape[1]:
            pulled = [self._backward(probe)[1] for probe in self._probes(linear, z)]
            curvature = torch.stack(pulled).square().mean(0)
            self.theta_variance = curvature.reciprocal().where(curvature > 0, 0)

    def _probes(self, linear: Linear, z: Tensor) -> Iterator[Tensor]:
        """Yield Jᵀ times random signs, whose mean square is the Hessian's diagonal."""
        for noise in fixed_noise(z.new_empty(_PROBES, 1, self.objective.outputs)).sign():
            yield linear.pull(widen(noise, len(z)))

    def _color(self, v: Tensor) -> Tensor:
        return torch.cat([self.first.color(v[:, :1]), self.q.color(v[:, 1:], self.members)], 1)

    def _color_transposed(self, x: Tensor) -> Tensor:
        first = self.first.color_transposed(x[:, :1])
        return torch.cat([first, self.q.color_transposed(x[:, 1:], self.members)], 1)

    def _backward(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """Run the adjoint, and return its state at each step and its part for theta."""
        given, theta = self.objective.decode(gradient)
        return self.model.backward(given, self.gain[:, 1:], theta)

    def push(self, white: Tensor) -> Tensor:
        """Return T χ."""
        errors, theta = self.objective.decode(white)
        return self._forward(self._color(errors), self.theta_variance.sqrt() * theta)

    def pull(self, gradient: Tensor) -> Tensor:
        """Return Tᵀ times a gradient."""
        adjoint, theta = self._backward(gradient)
        theta = self.theta_variance.sqrt() * theta
        return self.objective.pack(self._color_transposed(adjoint), theta)

    def std(self) -> Tensor:
        """Estimate each variable's spread under T Tᵀ over the window, ``(rows, n + k)``."""
        theta, n = self.theta_variance, self.objective.problem.n
        noises = fixed_noise(theta.new_empty(_PROBES, 1, len(self.model.steps) + 1, n))
        total = theta.new_zeros(len(theta), n)
        for noise in noises:
            forcing = self.gain.sqrt() * self._color(widen(noise, len(theta)))
            x, _ = self.objective.decode(self._forward(forcing, torch.zeros_like(theta)))
            total += x.square().mean(1)
        return join(total / _PROBES, theta).sqrt()

    def _forward(self, forcing: Tensor, theta: Tensor) -> Tensor:
        """Run the tangent model with the gain, and return all unknowns."""
        return self.objective.pack(self.model.forward(forcing, self.gain[:, 1:], theta), theta)


class WeakPreconditioner(PriorRuns):
    """Multiplies ``(rows, unknowns)`` by T Tᵀ, for one tangent and one adjoint run."""

    def __init__(self, objective: WeakResiduals, z: Tensor, members: Tensor) -> None:
        linear = objective.linearize(z, members)
        super().__init__(objective, z, members)
        problem, (x, theta) = objective.problem, objective.decode(z)
        if (background := problem.background_cov) is None:
            self.first = self._filled(self.first, linear, z)

        # Information is measured against the variance that precedes a state: B, and then Q.
        signs = widen(fixed_noise(x[:1]).sign(), len(x))
        growth = self._growth(signs[:, 0])
        observed = self._observed_information(signs, theta, linear)
        information = [observed[:, -1]]
        for step in reversed(range(problem.steps)):
            later = information[-1]
            information.append(observed[:, step] + growth[step] * later / (1 + later))
        precision = torch.stack(information[::-1], 1)[..., None] + 1
        precision[:, 0] = information[-1][:, None] + (background is not None)
        self.gain = precision.reciprocal().where(precision > 0, 1)
        if objective.exact is not None:  # a dependent entry follows the model in full
            dependent = objective.decode(take(objective.exact.mask, members))[0]
            self.gain = self.gain.where(~dependent, 1)
        self.scale_parameters(linear, z)

    def _filled(self, q: Covariance, linear: Linear, z: Tensor) -> Covariance:
        """Return Q, or if it has zeros its variances with x_0's inverse curvature for those."""
        if q.exact is None:
            return q
        n = self.objective.problem.n
        if isinstance(q, DiagonalCovariance | FieldCovariance):
            variance = q.variance.expand(*q.batch_shape, n)
        else:
            variance = q.matrix(z[:, :n]).diagonal(dim1=1, dim2=2)
        curvature = torch.stack([p[:, :n].square() for p in self._probes(linear, z)]).mean(0)
        inverse = curvature.reciprocal().nan_to_num(1, 1)
        return DiagonalCovariance(variance.where(variance > 0, inverse.where(inverse > 0, 1)))

    def _observed_information(self, signs: Tensor, theta: Tensor, linear: Linear) -> Tensor:
        """Return the mean information in the observations at each step, ``(rows, T + 1)``."""
        objective = self.objective
        image = linear.push(objective.pack(self._color(signs), torch.zeros_like(theta)))
        total = signs.new_zeros(signs.shape[:2])
        # Instruments past the user's stand for bounds, and their large weights would mislead.
        measured = objective.times[: len(objective.problem.observations)]
        for times, part in zip(measured, image.split(objective.sizes, 1)[2:], strict=False):
            total.index_add_(1, times, part.unflatten(1, (len(times), -1)).square().sum(2))
        return total / signs.shape[2]

    def _growth(self, signs: Tensor) -> list[Tensor]:
        """Return the factor on the variance of a bred vector at each step, each ``(rows,)``."""
        bred, factors = self.first.color(signs), []
        for step in self.model.steps:
            bred = self.model.step(step, bred)
            white = self.q.at(step, bred.device, self.members).whiten(bred)
            factors.append(dot(white, white) / bred.shape[1])
            bred = bred * factors[-1].rsqrt().where(factors[-1] > 0, 0)[:, None]
        return factors

    def __call__(self, gradient: Tensor) -> Tensor:
        adjoint, theta = self._backward(self.objective.free(gradient, self.members))
        white = self._color_transposed(adjoint)
        forcing, theta = self.gain * self._color(white), self.theta_variance * theta
        return self.objective.free(self._forward(forcing, theta), self.members)
