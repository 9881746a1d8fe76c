"""Shallow water flowing over an obstacle."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchda.models.integrator import require_size
from torchda.tensors import as_count, as_real

#: Corrections of the implicit equation for ln φ. A fixed number keeps the step smooth.
_CORRECTIONS = 4


class ShallowWater(nn.Module):
    """Du/Dt = -∂(φ + g h)/∂x and D(ln φ)/Dt = -∂u/∂x on a ring, as in Lawless and Nichols.

    The state is the velocity u, then the geopotential φ: ``n = 2 * points`` variables. φ_i lies at
    i dx, and u_i half a cell further. The scheme is semi-implicit and semi-Lagrangian, with
    Catmull-Rom interpolation, which unlike Lagrange's has no kink where the flow turns.

    Args:
        points: The number of grid points.
        dt: The time step, in s.
        length: That of the ring, in m.
        gravity: g, in m/s².
        orography: h at the φ points, in m, or one number for a flat bed. By default, the paper's
            parabola in the middle: 0.05 m high, over 40% of the ring.
        off_centering: The weight of the new time level, from 0.5 to 1.
        reference: The φ about which gravity waves are treated implicitly.
    """

    bed: Tensor
    inverse: Tensor

    def __init__(
        self,
        points: int = 200,
        dt: float = 0.0092,
        *,
        length: float = 2.0,
        gravity: float = 10.0,
        orography: Any = None,
        off_centering: float = 0.6,
        reference: float = 2.0,
    ) -> None:
        super().__init__()
        positive = {"dt": dt, "length": length, "gravity": gravity, "reference": reference}
        for name, value in positive.items():
            if not 0 < value < math.inf:
                raise ValueError(f"{name} must be positive and finite, but it is {value}")
        if not 0.5 <= off_centering <= 1:
            raise ValueError(f"off_centering must lie from 0.5 to 1, but it is {off_centering}")
        self.points = as_count(points, "points", minimum=4)
        self.n, self.dt, self.dx = 2 * self.points, float(dt), length / self.points
        self.off_centering, self.reference = float(off_centering), float(reference)

        share = torch.arange(self.points, dtype=torch.float64) / self.points
        if orography is None:
            orography = 0.05 * (1 - ((share - 0.5) / 0.2) ** 2).clamp(min=0)
        height = as_real(orography, "orography").double()
        if height.shape not in ((), share.shape) or not height.isfinite().all():
            raise ValueError(
                f"orography must be one finite height or {self.points} of them, but it has shape "
                f"{tuple(height.shape)}" + ("" if height.isfinite().all() else " and is not finite")
            )
        self.register_buffer("bed", gravity * height.expand_as(share))
        courant = 2 * off_centering * dt / self.dx * reference**0.5
        waves = (math.pi * share[: self.points // 2 + 1]).sin()
        self.register_buffer("inverse", 1 / (1 + (courant * waves) ** 2))

    def forward(self, x: Tensor) -> Tensor:
        require_size(self, x, self.n)
        u, phi = x.chunk(2, -1)
        ratio = self.dt / self.dx
        new, old = self.off_centering * ratio, (1 - self.off_centering) * ratio
        q = phi.log()
        courant = torch.stack([u, 0.5 * (u + u.roll(1, -1))], -2) * ratio
        carried = torch.stack(
            [u.sub(_ahead(phi + self.bed), alpha=old), q.sub(_behind(u), alpha=old)], -2
        )
        departed = _upstream(carried, _upstream(courant, 0.5 * courant))
        u_known, q_known = departed.unbind(-2)
        u_known = u_known.sub(_ahead(self.bed), alpha=new)
        for _ in range(_CORRECTIONS):
            u = u_known.sub(_ahead(phi), alpha=new)
            defect = (q - q_known).add(_behind(u), alpha=new)
            q = q - torch.fft.irfft(torch.fft.rfft(defect) * self.inverse, self.points)
            phi = q.exp()
        return torch.cat([u_known.sub(_ahead(phi), alpha=new), phi], -1)

    def initial_state(self) -> Tensor:
        """Return a wave that steepens into a shock as it meets the obstacle, ``(n,)``."""
        share = torch.arange(self.points, dtype=self.bed.dtype, device=self.bed.device)
        share = share / self.points

        def bump(at: Tensor) -> Tensor:
            return 0.3 * (-((((at + 0.25) % 1 - 0.5) / 0.075) ** 2)).exp()

        phi = (self.reference**0.5 + bump(share) / 2) ** 2 - self.bed
        return torch.cat([0.1 + bump(share + 0.5 / self.points), phi])

    @staticmethod
    def restrict(x: Tensor) -> Tensor:
        """Return states on half as many points: u averaged in pairs, and every second φ."""
        if x.shape[-1] % 4:
            raise ValueError(f"restrict needs an even number of points, not {x.shape[-1] / 2:g}")
        u, phi = x.chunk(2, -1)
        return torch.cat([0.5 * (u[..., ::2] + u[..., 1::2]), phi[..., ::2]], -1)

    @staticmethod
    def prolong(x: Tensor) -> Tensor:
        """Return states on twice as many points, by linear interpolation."""
        u, phi = x.chunk(2, -1)
        even = torch.cat([u.lerp(u.roll(1, -1), 0.25), phi], -1)
        odd = torch.cat([u.lerp(u.roll(-1, -1), 0.25), phi.lerp(phi.roll(-1, -1), 0.5)], -1)
        return torch.stack([even, odd], -1).flatten(-2)

    def extra_repr(self) -> str:
        return f"points={self.points}, dt={self.dt}"


def _ahead(f: Tensor) -> Tensor:
    return f.roll(-1, -1) - f


def _behind(f: Tensor) -> Tensor:
    return f - f.roll(1, -1)


def _upstream(f: Tensor, shift: Tensor) -> Tensor:
    """Return f at each index less its ``shift``, by periodic Catmull-Rom interpolation."""
    points = f.shape[-1]
    back = shift.detach().ceil()
    t = back - shift
    cell = torch.arange(points, device=f.device) - back.nan_to_num(0, 0, 0).long()
    around = torch.arange(-1, 3, device=f.device)[:, None]
    index = (cell.unsqueeze(-2) + around) % points
    a, b, c, d = f.gather(-1, index.flatten(-2)).view(index.shape).unbind(-2)
    slope, rise = c - a, c - b
    cubic = (d - a).sub(rise, alpha=3)
    square = rise.mul(2).sub(slope).sub(cubic)
    return b.addcmul(t, slope.addcmul(t, square.addcmul(t, cubic)), value=0.5)
