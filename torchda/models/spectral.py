"""Two pseudo-spectral models on periodic domains: Kuramoto-Sivashinsky, and plane vorticity.

Both take the values on their grid as the state, and step the Fourier modes.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor, fft, nn

from torchda.core.tensors import as_count, require_positive
from torchda.models.arguments import as_parameter, require_size


class KuramotoSivashinsky(nn.Module):
    """u_t = -u u_x - u_xx - u_xxxx, at ``n`` points of a ring of this ``length``.

    A step of ``dt`` is one of Cox and Matthews' ETDRK4, whose coefficients are contour integrals,
    as in Kassam and Trefethen. The defaults are chaotic.

    Example:
        >>> model = da.models.KuramotoSivashinsky()
        >>> da.rollout(model, (model.grid / 16).cos(), steps=4).shape
        torch.Size([5, 128])
    """

    grid: Tensor
    wavenumbers: Tensor
    coefficients: Tensor

    def __init__(self, n: int = 128, dt: float = 0.25, *, length: float = 32 * math.pi) -> None:
        super().__init__()
        require_positive(dt=dt, length=length)
        self.n, self.dt = as_count(n, "n", minimum=4), float(dt)
        spacing = float(length) / self.n
        k = 2 * math.pi * fft.rfftfreq(self.n, spacing, dtype=torch.float64)
        rate = self.dt * (k**2 - k**4)
        half_circle = (1j * math.pi * (torch.arange(32, dtype=torch.float64) + 0.5) / 32).exp()
        z = rate[:, None] + half_circle
        integrands = [
            ((z / 2).exp() - 1) / z,
            (-4 - z + z.exp() * (4 - 3 * z + z**2)) / z**3,
            2 * (2 + z + z.exp() * (z - 2)) / z**3,
            (-4 - 3 * z - z**2 + z.exp() * (4 - z)) / z**3,
        ]
        weights = [self.dt * integrand.mean(1).real for integrand in integrands]
        if self.n % 2 == 0:
            k[-1] = 0  # the shortest wave has no derivative on the grid
        self.register_buffer("grid", spacing * torch.arange(self.n, dtype=torch.float64))
        self.register_buffer("wavenumbers", k)
        self.register_buffer("coefficients", torch.stack([rate.exp(), (rate / 2).exp(), *weights]))

    def forward(self, x: Tensor) -> Tensor:
        require_size(self, x, self.n)
        whole, half, stage, first, middle, last = self.coefficients.to(x)
        derivative = -0.5j * self.wavenumbers.to(x)

        def advection(modes: Tensor) -> Tensor:
            return derivative * fft.rfft(fft.irfft(modes, self.n).square())

        v, at_start = fft.rfft(x), derivative * fft.rfft(x.square())
        a = half * v + stage * at_start
        at_a = advection(a)
        at_b = advection(half * v + stage * at_a)
        at_c = advection(half * a + stage * (2 * at_b - at_start))
        modes = whole * v + first * at_start + middle * (at_a + at_b) + last * at_c
        result: Tensor = fft.irfft(modes, self.n)
        return result

    def extra_repr(self) -> str:
        return f"n={self.n}, dt={self.dt}"


class Vorticity(nn.Module):
    """ω_t + u ω_x + v ω_y = viscosity ∇²ω, with (u, v) = (ψ_y, -ψ_x) and ∇²ψ = -ω.

    The domain is a periodic square of side 2π, with ``n`` by ``n`` points. The state is ω(y, x),
    flat or as ``(batch, n, n)``. A step of ``dt`` is one of RK4, with Orszag's two-thirds rule.

    Example:
        >>> da.rollout(da.models.Vorticity(16), torch.ones(256), steps=2).shape
        torch.Size([3, 256])
    """

    kx: Tensor
    ky: Tensor
    kept: Tensor

    def __init__(self, n: int = 32, dt: float = 0.02, *, viscosity: float = 0.01) -> None:
        super().__init__()
        require_positive(dt=dt)
        self.n, self.dt = as_count(n, "n", minimum=4), float(dt)
        self.viscosity = as_parameter(viscosity, "viscosity")
        along_y = fft.fftfreq(self.n, 1 / self.n, dtype=torch.float64)
        ky, kx = torch.meshgrid(along_y, along_y[: self.n // 2 + 1].abs(), indexing="ij")
        self.register_buffer("kx", kx.contiguous())
        self.register_buffer("ky", ky.contiguous())
        self.register_buffer("kept", (3 * kx.maximum(ky.abs()) < self.n - 0.5).double())

    def forward(self, x: Tensor) -> Tensor:
        shape, h = (self.n, self.n), self.dt
        if x.shape[-2:] != shape:
            require_size(self, x, self.n**2)
        kx, ky, kept = self.kx.to(x), self.ky.to(x), self.kept.to(x)
        squared = kx**2 + ky**2
        inverse = kept / squared.clamp(min=1)
        to_u, to_v = 1j * ky * inverse, -1j * kx * inverse
        stretch, shear = kept * kx * ky, kept * (kx**2 - ky**2)
        damping = self.viscosity.to(x) * squared

        def tendency(modes: Tensor) -> Tensor:
            # Basdevant's form of the advection takes four transforms, and not five.
            u, v = fft.irfft2(to_u * modes, shape), fft.irfft2(to_v * modes, shape)
            return stretch * fft.rfft2(v * v - u * u) + shear * fft.rfft2(u * v) - damping * modes

        start = fft.rfft2(x.reshape(-1, *shape))
        k1 = tendency(start)
        k2 = tendency(start + h / 2 * k1)
        k3 = tendency(start + h / 2 * k2)
        k4 = tendency(start + h * k3)
        result: Tensor = fft.irfft2(start + h / 6 * (k1 + 2 * (k2 + k3) + k4), shape)
        return result.reshape(x.shape)

    def extra_repr(self) -> str:
        return f"n={self.n}, dt={self.dt}"
