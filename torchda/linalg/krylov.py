"""Conjugate gradients for a batch of symmetric positive systems, known only by their products.

It is the inner loop of incremental 4D-Var, and serves sampling and implicit differentiation.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core.tensors import row_sums

#: A linear map of each member's own, from ``(batch, n)`` to ``(batch, n)``.
Operator = Callable[[Tensor], Tensor]


class Iterate(NamedTuple):
    """Where the minimization of q(x) = xᵀA x / 2 - bᵀx stands. All but ``x`` are ``(batch,)``."""

    x: Tensor
    iterations: Tensor
    norm: Tensor  #: of the residual b - A x, which is minus the gradient of q
    first_norm: Tensor  #: of b
    decrease: Tensor  #: -q(x), which is bᵀx / 2
    last_decrease: Tensor  #: the share of it that the last iteration gave
    unfinished: Tensor  #: which members have not stopped


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Return the inner product of each pair of rows, ``(batch,)``."""
    return torch.dot(a[0], b[0])[None] if len(a) == len(b) == 1 else row_sums(a * b)


def power_of_two(rhs: Tensor) -> Tensor:
    """Return a scale of each row that loses no digit. bᵀA b soon leaves the range of float32."""
    largest = rhs.detach().amax(1).maximum(-rhs.detach().amin(1))
    return largest.log2().floor().exp2().where(largest > 0, 1)


def conjugate_gradient(
    product: Operator,
    rhs: Tensor,
    stop: float | Callable[[Iterate], Tensor],
    max_iterations: int,
    precondition: Operator | None = None,
    *,
    natural_norm: bool = False,
    shift: Tensor | None = None,
    watch: Callable[[Iterate], None] | None = None,
) -> Iterate:
    """Solve A x = ``rhs``, ``(batch, n)``, from zero. Each member stops on its own.

    The operators always get every row, and must treat rows independently. A member also stops at
    a direction with no positive curvature. One that meets NaN or infinity gets an ``x`` of NaN.

    Args:
        product: Returns A v.
        rhs: b.
        stop: A bound on the residual's norm relative to that of b, or a function that says which
            members are done. It is first asked after one iteration.
        max_iterations: The most products with A.
        precondition: Returns P r, for a symmetric positive definite P that is close to A⁻¹.
        natural_norm: Measure a residual r by sqrt(rᵀP r), not by its length.
        shift: μ, ``(batch, 1)``, to solve with A + μ P⁻¹ in place of A.
        watch: Called with the start and with each iterate.

    Example:
        >>> diagonal, rhs = torch.tensor([1.0, 4.0]), torch.tensor([[1.0, 8.0]])
        >>> conjugate_gradient(lambda v: diagonal * v, rhs, 1e-5, 10).x.round().tolist()
        [[1.0, 2.0]]
    """

    def measured(residual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        preconditioned = residual if precondition is None else precondition(residual)
        energy = dot(residual, preconditioned)
        squared = energy if natural_norm or precondition is None else dot(residual, residual)
        return preconditioned, energy, squared.clamp(min=0).sqrt() * unit

    unit = power_of_two(rhs)
    residual = raw_direction = rhs / unit[:, None]  # raw_direction is P⁻¹ times the direction
    direction, energy, norm = measured(residual)
    broken, zeros = ~energy.isfinite(), torch.zeros_like(energy)
    active = (energy > 0) & ~broken
    now = Iterate(torch.zeros_like(rhs), zeros.long(), norm, norm, zeros, zeros, active)
    if watch is not None:
        watch(now)
    for _ in range(max_iterations):
        remaining = int(active.sum())
        if not remaining:
            break
        if remaining < len(active):
            direction = direction.where(active[:, None], 0)
        image = product(direction)
        if shift is not None:
            image = torch.addcmul(image, shift, raw_direction)
        curvature = dot(direction, image)
        broken = broken | (active & ~curvature.isfinite())
        moving = active & (curvature > 0) & ~broken
        length = (energy / curvature).where(moving, 0)
        decrease = (0.5 * length * energy * unit * unit).where(moving, 0)
        residual = torch.addcmul(residual, length[:, None], image, value=-1)
        preconditioned, new_energy, norm = measured(residual)
        now = now._replace(
            x=torch.addcmul(now.x, (length * unit)[:, None], direction),
            iterations=now.iterations + moving,
            norm=norm.where(moving, now.norm),
            decrease=now.decrease + decrease,
            last_decrease=decrease.where(moving, now.last_decrease),
        )
        done = stop(now) if callable(stop) else now.norm < stop * now.first_norm
        active = moving & ~done & (new_energy > 0)
        now = now._replace(unfinished=active)
        if watch is not None:
            watch(now)
        beta, energy = (new_energy / energy)[:, None], new_energy
        direction = torch.addcmul(preconditioned, beta, direction)
        if shift is not None:
            raw_direction = torch.addcmul(residual, beta, raw_direction)
    return now._replace(x=now.x.masked_fill(broken[:, None], torch.nan)) if broken.any() else now
