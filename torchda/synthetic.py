"""Synthetic data for twin experiments, in which the truth is known. Only users call these."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchda.core.calling import Model, converted
from torchda.core.signature import takes_time
from torchda.core.tensors import as_count, as_real, require_generator
from torchda.covariance import as_covariance
from torchda.models.integrator import flat_state, rollout
from torchda.observations import Observations, as_operator, as_steps, operator_function

#: The steps that a spin-up holds at a time.
_CHUNK_STEPS = 50


@torch.no_grad()
def spin_up(
    model: Model, x0: Any, steps: int, *, state_shape: Sequence[int] | None = None
) -> Tensor:
    """Return the state after ``steps`` steps of a model that does not depend on the time."""
    if takes_time(model):
        raise ValueError("model takes the time, so a spin-up would shift it: use rollout")
    steps, x = as_count(steps, "steps"), flat_state(as_real(x0, "x0"), state_shape, "x0")
    for done in range(0, steps, _CHUNK_STEPS):
        x = rollout(model, x, min(_CHUNK_STEPS, steps - done), state_shape=state_shape)[..., -1, :]
    return x.clone()


def perturb(x: Any, cov: Any, *, generator: torch.Generator) -> Tensor:
    """Return ``x``, ``(..., n)``, plus Gaussian noise of covariance ``cov``, new for each row."""
    require_generator(generator)
    x = flat_state(as_real(x, "x"), None, "x")
    covariance = as_covariance(cov, x.shape[-1], "cov", "x").to(x.device, x.dtype)
    noise = torch.randn(x.shape, generator=generator, dtype=x.dtype, device=generator.device)
    return x + covariance.color(noise.to(x.device))


def observe(
    trajectory: Any, steps: Any, cov: Any, operator: Any = None, *, generator: torch.Generator
) -> Observations:
    """Return noisy ``Observations`` of ``trajectory``, ``(..., T + 1, n)``, at ``steps``.

    ``cov`` and ``operator`` are as for ``Observations``. The operator gets flat states and no time.

    Example:
        >>> truth = da.rollout(da.models.Lorenz63(), [1.0, 1.0, 20.0], 10)
        >>> da.observe(truth, [5, 10], 0.1, [0], generator=torch.Generator().manual_seed(0))
        Observations(values of shape (2, 1), steps 5 to 10)
    """
    states, steps = as_real(trajectory, "trajectory").detach(), as_steps(steps, "steps")
    if states.ndim < 2 or max(steps) >= states.shape[-2]:
        raise ValueError(
            f"trajectory has shape {tuple(states.shape)}, but steps reaches {max(steps)}: it must "
            "be (..., T + 1, n)"
        )
    states = states[..., steps, :]
    checked = as_operator(operator)
    if isinstance(checked, Tensor):
        checked = converted(checked, states.dtype, states.device)
        checked = checked % states.shape[-1] if checked.ndim == 1 else checked
    with torch.no_grad():
        exact = operator_function(checked)(states.reshape(-1, states.shape[-1]))
    exact = exact.reshape(*states.shape[:-1], -1)
    return Observations(perturb(exact, cov, generator=generator), steps, cov, operator)
