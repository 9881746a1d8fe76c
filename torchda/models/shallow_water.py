"""Shallow water flowing over an obstacle."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchda.core.tensors import as_count, as_real, require_positive
from torchda.models.arguments import require_size

#: Corrections of the implicit equation for ln φ. A fixed number keeps the step smooth.
_CORRECTIONS = 4
#: The most cells upstream that are searched by shifts of the whole array, rather than by index.
_MAX_REACH = 3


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
        max_speed: In m/s. A faster flow may give NaN, and ``math.inf`` lifts the limit. It makes
            the step a fixed stencil, which the native back end runs many times faster.
    """

    bed: Tensor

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
        max_speed: float = 2.0,
    ) -> None:
        super().__init__()
        require_positive(dt=dt, length=length, gravity=gravity, reference=reference)
        if not max_speed > 0:
            raise ValueError(f"max_speed must be positive, but it is {max_speed}")
        if not 0.5 <= off_centering <= 1:
            raise ValueError(f"off_centering must lie from 0.5 to 1, but it is {off_centering}")
        self.points = as_count(points, "points", minimum=4)
        self.n, self.dt, self.dx = 2 * self.points, float(dt), length / self.points
        self.off_centering, self.reference = float(off_centering), float(reference)
        cells = max_speed * dt / self.dx
        self.reach = math.ceil(cells) if cells <= _MAX_REACH else None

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

    def forward(self, x: Tensor) -> Tensor:
        require_size(self, x, self.n)
        u, phi = x.chunk(2, -1)
        ratio = self.dt / self.dx
        new, old = self.off_centering * ratio, (1 - self.off_centering) * ratio
        q = phi.log()
        u_known = self._at_departure(
            u.sub(_forward_difference(phi + self.bed), alpha=old), u * ratio
        )
        q_known = self._at_departure(
            q.sub(_backward_difference(u), alpha=old), (u + u.roll(1, -1)) * (ratio / 2)
        )
        u_known = u_known.sub(_forward_difference(self.bed), alpha=new)
        for _ in range(_CORRECTIONS):
            u = u_known.sub(_forward_difference(phi), alpha=new)
            defect = (q - q_known).add(_backward_difference(u), alpha=new)
            q = q - _helmholtz(defect, new**2 * self.reference)
            phi = q.exp()
        return torch.cat([u_known.sub(_forward_difference(phi), alpha=new), phi], -1)

    def _at_departure(self, f: Tensor, courant: Tensor) -> Tensor:
        """Return f at the departure points, found with the velocity half-way there."""
        half = None if self.reach is None else math.ceil(self.reach / 2)
        return _upstream(f, _upstream(courant, 0.5 * courant, half), self.reach)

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


def _forward_difference(f: Tensor) -> Tensor:
    return f.roll(-1, -1) - f


def _backward_difference(f: Tensor) -> Tensor:
    return f - f.roll(1, -1)


def _helmholtz(f: Tensor, weight: float) -> Tensor:
    """Solve q - weight (q[i+1] - 2 q[i] + q[i-1]) = f on the ring, by cyclic reduction.

    Each pass doubles the distance between coupled points and squares their coupling.
    """
    scale = 1 / (1 + 2 * weight)
    coupling, distance = weight * scale, 1
    while coupling > 1e-16:
        f = f.add(f.roll(distance, -1) + f.roll(-distance, -1), alpha=coupling)
        diagonal = 1 - 2 * coupling**2
        scale, coupling, distance = scale / diagonal, coupling**2 / diagonal, 2 * distance
    return scale * f


def _upstream(f: Tensor, shift: Tensor, reach: int | None) -> Tensor:
    """Return f at each index less its ``shift``, by periodic Catmull-Rom interpolation."""
    back = shift.detach().ceil()
    if reach is None:
        points = f.shape[-1]
        cell = torch.arange(points, device=f.device) - back.nan_to_num(0, 0, 0).long()
        near = [f.gather(-1, (cell + offset) % points) for offset in range(-1, 3)]
    else:
        rolled = [f.roll(cells, -1) for cells in range(reach + 1, -reach - 2, -1)]
        near = rolled[:4]
        for start in range(1, 2 * reach):
            here = back == reach - start
            near = [new.where(here, old) for new, old in zip(rolled[start:], near, strict=False)]
        back = back.masked_fill((back > reach) | (back <= -reach), torch.nan)
    t = back - shift  # from 0 at the point b to 1 at c
    a, b, c, d = near
    slope, rise = c - a, c - b
    cubic = (d - a).sub(rise, alpha=3)
    square = rise.mul(2).sub(slope).sub(cubic)
    return b.addcmul(t, slope.addcmul(t, square.addcmul(t, cubic)), value=0.5)
