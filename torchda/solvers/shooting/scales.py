"""A scale for each variable that follows its units, for shooting's norms, pivots and differences.

It comes from the priors. A variable that has none takes it from the model and the observations.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchda.core.tensors import fixed_noise
from torchda.problems.scales import model_error_std, prior_std
from torchda.solvers.points import point_at, sensor_at
from torchda.solvers.shooting.recursion import Recursion, single_step

#: A background this many times wider than the model errors says nothing of a variable's size.
VAGUE = 1e6
#: The length of a finite difference, in standard deviations.
_DIFFERENCE = 1e-6


def variable_scales(recursion: Recursion) -> Tensor:
    """Return a positive scale for each member's variables and parameters, ``(members, d)``."""
    problem, n = recursion.problem, recursion.n
    scale, errors = prior_std(problem), model_error_std(problem)
    scale = scale.minimum(VAGUE * errors).where(errors > 0, scale)
    unknown = scale == 0
    if problem.background_cov is not None:  # a 0 then means that the variable is known
        unknown[:, :n] = False
    y = next(recursion.first_guess())
    # A variable is as uncertain as those that drive it, however small its own errors are.
    here = recursion.model.value(recursion.point(y[:, None], [0], None))
    for seed in range(2):
        moved = y + _DIFFERENCE * scale * fixed_noise(y[:1], seed).sign()
        change = recursion.model.value(recursion.point(moved[:, None], [0], None)) - here
        driven = (change.abs() / _DIFFERENCE).nan_to_num(0, 0)
        scale[:, :n] = driven.where(driven > 100 * scale[:, :n], scale[:, :n])
    if (unknown | (scale == 0)).any():
        scale = scale.maximum(_from_sensitivities(recursion, scale.masked_fill(unknown, 0)))
    scale = scale.where(scale > 0, y.abs().where(y.abs() > 0, 1))
    # A field whose scale is even needs one number, which keeps single shooting's memory low.
    largest = scale.amax(1, keepdim=True)
    return largest.expand_as(scale) if (1.01 * scale >= largest).all() else scale


def _probe(like: Tensor, seed: int) -> Tensor:
    """Return random numbers that are never small, and unlike signs do not cancel exactly."""
    noise = fixed_noise(like, seed)
    return (noise + noise.sign()) / 2


def _from_sensitivities(recursion: Recursion, scale: Tensor) -> Tensor:
    """Replace each 0 by the change that the observations or the other variables would show."""
    problem, n = recursion.problem, recursion.n
    information, found = torch.zeros_like(scale), scale
    for step, y in enumerate(recursion.first_guess()):
        for instrument, function, places, rows in recursion.observed_at(single_step(step)):
            sensor = sensor_at(problem, instrument, function, rows)
            states = y[:, None].expand(-1, len(places), -1)
            linear = function.linearize(point_at(sensor, states, n, None))
            misfit = instrument.misfit(linear.value.unflatten(0, states.shape[:2]), None, rows)
            noise = _probe(misfit.value[:1], step).expand_as(misfit.value)
            pulled = linear.pull(misfit.pull(noise).flatten(0, 1)).view_as(states)
            information += pulled.square().sum(1).nan_to_num(0, 0)
        if step < problem.steps:
            weights = (_probe(y[:1], step) / found).where(found > 0, 0)
            linear = recursion.model.linearize(recursion.point(y[:, None], [step], None))
            pulled = linear.pull(weights[:, :n])
            # A variable that already has a scale would only confirm it, through its own next value.
            settled = (found > 0) & (torch.arange(y.shape[1], device=y.device) < n)
            information += pulled.square().nan_to_num(0, 0).masked_fill(settled, 0)
        found = scale.where((scale > 0) | (information == 0), information.rsqrt())
    return found
