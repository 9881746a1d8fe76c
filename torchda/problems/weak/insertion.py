"""Make states fit an instrument, for a first guess that starts from the observations."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchda.core.angles import unwrapped
from torchda.core.factorizations import pinv
from torchda.engine import Linear
from torchda.engine.along import Along
from torchda.problems.instrument import EVERY, Instrument


def _spread(interpolation: Linear, values: Tensor) -> Tensor:
    """Give each cell the mean misfit of the points around it, by their weights."""
    miss = values - interpolation.value
    usable = miss.isfinite()
    weights = interpolation.pull(usable.to(miss.dtype))
    return interpolation.pull(miss.where(usable, 0)) / weights.where(weights > 0, 1)


def inserted(
    instrument: Instrument,
    sensor: Along,
    x: Tensor,
    theta: Tensor,
    std: Tensor,
    times: slice = EVERY,
) -> Tensor:
    """Return the nearest states that fit an instrument, to first order in its operator.

    So that units do not matter, the misfit is weighted by R, and the distance is in each variable's
    ``std``, ``(members, n)``. Where that is 0, it is in the change that the instrument would show.
    """
    values, operator = instrument.values[:, times], instrument.operator
    if instrument.period is not None:
        # In order of time, so that the states do not jump by a period where the guess strays.
        guess = sensor.value(x, theta) if callable(operator) else instrument.predict(x)
        order = torch.from_numpy(np.argsort(instrument.steps[times], kind="stable")).to(x.device)
        change = unwrapped((values - guess)[:, order], instrument.period)
        values = guess + change[:, order.argsort()]
    if operator is None:
        return x.where(values.isnan(), values)
    if isinstance(operator, Tensor) and operator.ndim == 1:
        x[..., operator] = x[..., operator].where(values.isnan(), values)
        return x
    if instrument.positions is not None:
        return x + _spread(sensor.linearize(x, theta), values)[..., : x.shape[2]]
    predicted, jacobian = sensor.jacobian(x, theta)
    miss, jacobian = (values - predicted)[..., None], jacobian[..., : x.shape[2]]
    usable = miss.isfinite() & jacobian.isfinite().all(3, keepdim=True)
    whiten = instrument.weighting(None, times)[0]
    miss = whiten(miss.where(usable, 0)[..., 0]).double()
    jacobian = whiten(jacobian.where(usable, 0).mT).mT.double()
    std, norms = std.repeat(1, x.shape[2] // std.shape[1])[:, None], jacobian.norm(dim=2)
    scale = std.double().where(std > 0, 1 / norms.where(norms > 0, 1))
    change = (pinv(jacobian * scale[:, :, None]) @ miss[..., None])[..., 0]
    return x + (scale * change).to(x.dtype)
