"""Lorenz's two chaotic test systems."""

from __future__ import annotations

import torch
from torch import Tensor

from torchda.core.tensors import as_count
from torchda.models.arguments import as_parameter, require_size
from torchda.models.integrator import Stepper
from torchda.models.substeps import Substeps


class Lorenz63(Stepper):
    """x' = sigma (y - x),  y' = x (rho - z) - y,  z' = x y - beta z.

    Lorenz's model of convection, on states ``(batch, 3)``. It is chaotic at the default parameters.
    """

    n = 3

    def __init__(
        self,
        dt: float = 0.01,
        scheme: str = "rk4",
        substeps: Substeps = 1,
        *,
        sigma: float = 10.0,
        rho: float = 28.0,
        beta: float = 8 / 3,
    ) -> None:
        super().__init__(dt, scheme, substeps)
        self.sigma = as_parameter(sigma, "sigma")
        self.rho = as_parameter(rho, "rho")
        self.beta = as_parameter(beta, "beta")

    def tendency(self, state: Tensor) -> Tensor:
        require_size(self, state, self.n)
        x, y, z = state.unbind(-1)
        return torch.stack(
            [self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z], -1
        )


class Lorenz96(Stepper):
    """x_j' = (x_{j+1} - x_{j-2}) x_{j-1} - x_j + forcing, on a ring of ``n`` variables.

    Lorenz's model of a latitude circle, on states ``(batch, n)``. It is chaotic at forcing 8.
    """

    def __init__(
        self,
        n: int = 40,
        dt: float = 0.025,
        scheme: str = "rk4",
        substeps: Substeps = 1,
        *,
        forcing: float = 8.0,
    ) -> None:
        super().__init__(dt, scheme, substeps)
        self.n = as_count(n, "n", minimum=4)
        self.forcing = as_parameter(forcing, "forcing")

    def tendency(self, x: Tensor) -> Tensor:
        require_size(self, x, self.n)
        return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + self.forcing
