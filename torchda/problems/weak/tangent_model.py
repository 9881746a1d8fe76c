"""Runs of the model's tangent and adjoint along a trajectory, with a forcing and a gain.

The forward run is δx_0 = f_0 and δx_{k+1} = f_{k+1} + g_k M_k (δx_k, δθ), where M_k is the Jacobian
of step k. The preconditioner and exact equations both have this form.

States and forcings are ``(rows, T + 1, n)``, and the gain g is ``(rows or 1, T, n or 1)``. A gain
of flags picks entries: those take the model's value alone, and the others the forcing.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from torchda.engine.along import Along
from torchda.engine.function import join

#: Up to this many variables and parameters, each M_k is kept as a matrix: one call applies it.
MAX_DENSE = 64


def _forced(forcing: Tensor, gain: Tensor, carried: Tensor) -> Tensor:
    if gain.dtype == torch.bool:
        return carried.where(gain, forcing)
    return torch.addcmul(forcing, gain, carried)


def _weighted(gain: Tensor, adjoint: Tensor) -> Tensor:
    return adjoint.where(gain, 0) if gain.dtype == torch.bool else gain * adjoint


def _by_step(table: Tensor) -> list[Tensor]:
    return list(table[:, :, None].unbind(1))


class TangentModel(ABC):
    """The Jacobians of a model's ``steps``. The gain of any other step must be 0."""

    steps: Sequence[int]

    @staticmethod
    def at(
        model: Along, x: Tensor, theta: Tensor, members: Tensor | None, steps: Sequence[int]
    ) -> TangentModel:
        """Linearize the model along the trajectory ``x``."""
        form = _ByMatrices if model.function.inputs <= MAX_DENSE else _ByProducts
        return form(model, x, theta, members, steps)

    @abstractmethod
    def step(self, k: int, change: Tensor) -> Tensor:
        """Return M_k (δx, 0), ``(rows, n)``."""

    @abstractmethod
    def forward(self, forcing: Tensor, gain: Tensor, theta: Tensor) -> Tensor:
        """Return δx at every step, for the change ``theta`` of the parameters."""

    @abstractmethod
    def backward(self, gradient: Tensor, gain: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the adjoint at every step, and ``theta`` plus its part for the parameters."""


class _ByProducts(TangentModel):
    def __init__(
        self, model: Along, x: Tensor, theta: Tensor, members: Tensor | None, steps: Sequence[int]
    ) -> None:
        self.steps, self._no_change = steps, torch.zeros_like(theta)
        self._linear = {
            k: model.function.linearize(model.at(k, x[:, k], theta, members)) for k in steps
        }

    def step(self, k: int, change: Tensor) -> Tensor:
        return self._linear[k].push(join(change, self._no_change))

    def forward(self, forcing: Tensor, gain: Tensor, theta: Tensor) -> Tensor:
        states, gains = list(forcing.unbind(1)), gain.unbind(1)
        for k in self.steps:
            carried = self._linear[k].push(join(states[k], theta))
            states[k + 1] = _forced(states[k + 1], gains[k], carried)
        return torch.stack(states, 1)

    def backward(self, gradient: Tensor, gain: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        states, gains, n = list(gradient.unbind(1)), gain.unbind(1), gradient.shape[2]
        for k in reversed(self.steps):
            earlier = self._linear[k].pull(_weighted(gains[k], states[k + 1]))
            states[k] = states[k] + earlier[:, :n]
            if theta.shape[1]:
                theta = theta + earlier[:, n:]
        return torch.stack(states, 1), theta


class _ByMatrices(TangentModel):
    """A step takes two calls of torch: states are ``(rows, 1, n)``, and theta is done at once."""

    def __init__(
        self, model: Along, x: Tensor, theta: Tensor, members: Tensor | None, steps: Sequence[int]
    ) -> None:
        self.steps = steps
        jacobians = model.jacobian(x[:, :-1], theta, members)[1]
        by_state, by_theta = jacobians.tensor_split([x.shape[2]], 3)
        self._matrices, self._transposes = by_state.unbind(1), by_state.mT.unbind(1)
        self._by_theta = by_theta.flatten(1, 2).contiguous()  # (rows, T n, k)

    def step(self, k: int, change: Tensor) -> Tensor:
        return change[:, None].bmm(self._transposes[k])[:, 0]

    def forward(self, forcing: Tensor, gain: Tensor, theta: Tensor) -> Tensor:
        states, gains = _by_step(forcing), _by_step(gain)
        from_theta: Sequence[Tensor] = ()
        if theta.shape[1]:
            from_theta = theta[:, None].bmm(self._by_theta.mT).split(forcing.shape[2], 2)
        for k in self.steps:
            if from_theta:
                carried = torch.baddbmm(from_theta[k], states[k], self._transposes[k])
            else:
                carried = states[k].bmm(self._transposes[k])
            states[k + 1] = _forced(states[k + 1], gains[k], carried)
        return torch.cat(states, 1)

    def backward(self, gradient: Tensor, gain: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        states, gains = _by_step(gradient), _by_step(gain)
        for k in reversed(self.steps):
            later = _weighted(gains[k], states[k + 1])
            states[k] = torch.baddbmm(states[k], later, self._matrices[k])
        adjoint = torch.cat(states, 1)
        if theta.shape[1]:
            weighted = _weighted(gain, adjoint[:, 1:]).flatten(1)
            theta = theta + weighted[:, None].bmm(self._by_theta)[:, 0]
        return adjoint, theta
