"""Reject a window's observations by their distance from a carried or a hybrid prior."""

from __future__ import annotations

import torch
from torch import Tensor

from torchda.core.tensors import fixed_noise
from torchda.cycling.objective import Sensors, Transform, each_row
from torchda.engine import Linear

#: Up to this many values, H B Hᵀ takes an adjoint run for each. More get so many random draws.
PROBES = 64


def _variance(inner: Linear, outer: Linear, z: Tensor, white: int) -> Tensor:
    """Return the diagonal of H B Hᵀ, from the products of the transform and of one operator."""
    like = outer.value
    if like[0].numel() <= PROBES:
        units = torch.ones_like(like).flatten(1).diag_embed().unflatten(2, like.shape[1:])
        return _summed(each_row(lambda w: inner.pull(outer.pull(w)), units), white).view_as(like)
    total, has_prior = torch.zeros_like(like), torch.arange(z.shape[1], device=z.device) < white
    for seed in range(PROBES):
        noise = (fixed_noise(z[:1], seed).sign() * has_prior).repeat(len(z), 1)
        total += outer.push(inner.push(noise)).square() / PROBES
    if white < z.shape[1]:
        moved = outer.push(inner.push((fixed_noise(z[:1]) * ~has_prior).repeat(len(z), 1)))
        total.masked_fill_(moved != 0, torch.inf)
    return total


def _summed(slopes: Tensor, white: int) -> Tensor:
    return slopes[..., :white].square().sum(-1).masked_fill(slopes[..., white:].any(-1), torch.inf)


def outliers(sensors: Sensors, transform: Transform, z: Tensor, threshold: float) -> list[Tensor]:
    """Return which values lie over ``threshold`` times sqrt(H B Hᵀ + R) from the states at z."""
    found, indices = [], range(len(sensors.instruments))
    if transform.dense:
        states, sensitivity = transform.jacobian(z, None)
        pairs = [sensors.derivative(index, states, sensitivity) for index in indices]
        moments = [(value, _summed(slopes, transform.white)) for value, slopes in pairs]
    else:
        inner = transform.linearize(z, None)
        outers = [sensors.tangent(index, inner.value) for index in indices]
        moments = [(outer.value, _variance(inner, outer, z, transform.white)) for outer in outers]
    for instrument, (value, variance) in zip(sensors.instruments, moments, strict=True):
        if (own := instrument.variances) is None:
            own = instrument.matrices().diagonal(0, 2, 3)
        distance = instrument.departure(value).abs()
        found.append(distance.isfinite() & (distance > threshold * (variance + own).sqrt()))
    return found
