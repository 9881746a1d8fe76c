"""Population models: predators and prey, and an epidemic."""

from __future__ import annotations

import torch
from torch import Tensor

from torchda.models.arguments import as_parameter, require_size
from torchda.models.integrator import Stepper
from torchda.models.substeps import Substeps


class LotkaVolterra(Stepper):
    """Prey H and predators L: H' = (alpha - beta L) H,  L' = (delta H - gamma) L."""

    n = 2

    def __init__(
        self,
        dt: float = 0.01,
        scheme: str = "rk4",
        substeps: Substeps = 1,
        *,
        alpha: float = 0.5,
        beta: float = 0.025,
        gamma: float = 0.8,
        delta: float = 0.025,
    ) -> None:
        super().__init__(dt, scheme, substeps)
        self.alpha, self.beta = as_parameter(alpha, "alpha"), as_parameter(beta, "beta")
        self.gamma, self.delta = as_parameter(gamma, "gamma"), as_parameter(delta, "delta")

    def tendency(self, state: Tensor) -> Tensor:
        require_size(self, state, self.n)
        prey, predators = state.unbind(-1)
        growth = self.alpha - self.beta * predators, self.delta * prey - self.gamma
        return torch.stack(growth, -1) * state


class SIR(Stepper):
    """Susceptible, infected, recovered: S' = -beta S I / N,  R' = gamma I,  I' = -S' - R'.

    N is ``population``. Leave it at 1 for states that are fractions.
    """

    n = 3

    def __init__(
        self,
        dt: float = 0.1,
        scheme: str = "rk4",
        substeps: Substeps = 1,
        *,
        beta: float = 0.3,
        gamma: float = 0.1,
        population: float = 1.0,
    ) -> None:
        super().__init__(dt, scheme, substeps)
        if not population > 0:
            raise ValueError(f"population must be positive, but it is {population}")
        self.beta, self.gamma = as_parameter(beta, "beta"), as_parameter(gamma, "gamma")
        self.population = population

    def tendency(self, state: Tensor) -> Tensor:
        require_size(self, state, self.n)
        susceptible, infected, _ = state.unbind(-1)
        infections = self.beta * susceptible * infected / self.population
        recoveries = self.gamma * infected
        return torch.stack([-infections, infections - recoveries, recoveries], -1)
