"""The viscous Burgers equation, with implicit diffusion."""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchda.core.tensors import as_count, require_positive
from torchda.models.arguments import as_parameter, require_size
from torchda.models.tridiagonal import solve_tridiagonal


class Burgers(nn.Module):
    """u_t + (u² / 2)_x = viscosity u_xx on (0, 1), with u = 0 at both ends.

    This is the scheme of Anitescu, Zeng and Constantinescu. With dx = 1 / (n + 1), a step solves
    P u⁺ = u - dt (u²_{j+1} - u²_{j-1}) / (4 dx), where P = tridiag(-r, 1 + 2r, -r) and
    r = viscosity dt / dx². It takes O(n log n) time, and forms no matrix.

    Args:
        n: The number of interior points.
        dt: The time step. The default is the paper's, dx / 1000.
        viscosity: μ, a parameter that can be estimated.
    """

    def __init__(self, n: int = 500, dt: float | None = None, *, viscosity: float = 0.01) -> None:
        super().__init__()
        self.n = as_count(n, "n", minimum=2)
        self.dt = self.dx / 1000 if dt is None else float(dt)
        self.viscosity = as_parameter(viscosity, "viscosity")
        require_positive(dt=self.dt)
        if self.viscosity.ndim or not 0 <= self.viscosity < math.inf:
            raise ValueError(f"viscosity must be one number, not negative, but it is {viscosity}")

    @property
    def dx(self) -> float:
        return 1 / (self.n + 1)

    @property
    def grid(self) -> Tensor:
        """The positions of the interior points, ``(n,)``."""
        like = self.viscosity
        return torch.arange(1, self.n + 1, dtype=like.dtype, device=like.device) * self.dx

    def forward(self, u: Tensor) -> Tensor:
        require_size(self, u, self.n)
        if u.ndim != 2:
            return self.forward(u.reshape(-1, self.n)).reshape(u.shape)
        mu, n, ratio = self.viscosity, self.n, self.dt / self.dx**2
        # Reading the number is safe only where nothing differentiates, traces or maps over it.
        plain = isinstance(mu, nn.Parameter) and not torch.overrides.has_torch_function((mu,))
        if plain and mu.is_cpu and not torch.is_grad_enabled():
            gains, walls = _cached_factors(n, mu.item() * ratio, u.dtype)
        else:
            gains, walls = _factors(n, mu.to(u.dtype) * ratio)
        # Diffuse on a ring of a fast length, then take away what the ring has at the two walls.
        size = _ring_size(n)
        u = torch.fft.irfft(torch.fft.rfft(self._advected(u), size) * gains, size)
        return torch.addmm(u[:, :n], u[:, n :: size - 1 - n], walls, alpha=-1)

    def _advected(self, u: Tensor) -> Tensor:
        flux = pad(u * u, (1, 1))
        return u.add(flux[:, :-2] - flux[:, 2:], alpha=self.dt / (4 * self.dx))

    @torch.no_grad()
    def solve_transposed(self, u: Tensor, w: Tensor) -> Tensor:
        """Return A⁻ᵀ w, where A is the step's Jacobian at ``u``. All are ``(batch, n)``."""
        courant = u * (self.dt / (2 * self.dx))
        w = solve_tridiagonal(-courant, courant, w)
        curvature = courant.copy_(w).mul_(-2)
        curvature[:, 1:].add_(w[:, :-1])
        curvature[:, :-1].add_(w[:, 1:])
        return w.addcmul_(curvature, self.viscosity, value=-self.dt / self.dx**2)

    def extra_repr(self) -> str:
        return f"n={self.n}, dt={self.dt}"


def _ring_size(n: int) -> int:
    """Return the least power of two with room for ``n`` points and two walls."""
    return 1 << (n + 1).bit_length()


def _factors(n: int, r: Tensor) -> tuple[Tensor, Tensor]:
    """Return the spectrum of P⁻¹ on the ring, and the response to the right and left walls."""
    size = _ring_size(n)
    j = torch.arange(size + 1, dtype=r.dtype, device=r.device)
    gains = 1 / (1 + r * (2 * (j[: size // 2 + 1] * (math.pi / size)).sin()) ** 2)
    decay = 2 * r / (1 + 2 * r + (1 + 4 * r).sqrt())
    powers = decay ** j[1 : n + 1]
    across = decay ** (n + 1)
    left = powers / (1 - across * across) - powers.flip(0) * (across / (1 - across * across))
    # Subnormal numbers would slow every step.
    left = left.where(left.abs() > torch.finfo(r.dtype).eps ** 2, 0)
    return gains, torch.stack([left.flip(0), left])


@functools.lru_cache(maxsize=4)
def _cached_factors(n: int, r: float, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    with torch.inference_mode(False):
        return _factors(n, torch.tensor(r, dtype=dtype, device="cpu"))
