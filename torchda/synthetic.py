"""Synthetic data for twin experiments, in which the truth is known. Only users call these."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchda.core.calling import converted, working_like
from torchda.core.signature import (
    Caller,
    Model,
    check_without_inputs,
    requires_time,
    takes_inputs,
    takes_time,
)
from torchda.core.tensors import as_count, as_real, broadcast_batch, described, require_generator
from torchda.core.timeline import as_inputs
from torchda.covariance import as_covariance
from torchda.covariance.per_step import PerStep
from torchda.models.arguments import flat_state
from torchda.models.running import ForwardRun
from torchda.observation_checks import as_steps
from torchda.observations import Observations, as_operator, for_state, operator_function

#: The steps that a spin-up holds at a time.
_CHUNK_STEPS = 50


@torch.no_grad()
def spin_up(
    model: Model,
    x0: Any,
    steps: int,
    *,
    state_shape: Sequence[int] | None = None,
    inputs: Any = None,
    parameters: Mapping[str, Any] | None = None,
) -> Tensor:
    """Return the state after ``steps`` steps of a model that does not depend on the time.

    The arguments are those of ``rollout``. It keeps no trajectory and no gradient.
    """
    if takes_time(model, driven=inputs is not None):
        advice = "pass inputs= for its u, or " if inputs is None and takes_inputs(model) else ""
        raise ValueError(f"model takes the time, so a spin-up would shift it: {advice}use rollout")
    steps = as_count(steps, "steps")
    run = ForwardRun.of(
        model, x0, steps, state_shape=state_shape, inputs=inputs, parameters=parameters
    )
    if inputs is None:
        check_without_inputs(model, "model")
    for done in range(0, steps, _CHUNK_STEPS):
        run = run.after(min(_CHUNK_STEPS, steps - done))
    return run.x0.reshape(*run.batch_shape, -1).clone()


def perturb(x: Any, cov: Any, *, generator: torch.Generator) -> Tensor:
    """Return ``x``, ``(..., n)``, plus Gaussian noise of covariance ``cov``, new for each row.

    The batch axes of a ``cov`` that differs by member broadcast against the first axes of ``x``.
    """
    require_generator(generator)
    x = flat_state(as_real(x, "x"), None, "x")
    covariance = as_covariance(cov, x.shape[-1], "cov", "x").to(x.device, x.dtype)
    leading = x.shape[:-1][: len(covariance.batch_shape)]
    batch = broadcast_batch({"x": leading, "cov": covariance.batch_shape})
    x = x.expand(*batch, *x.shape[len(leading) :])
    noise = torch.randn(x.shape, generator=generator, dtype=x.dtype, device=generator.device)
    return x + covariance.color(noise.to(x.device))


def observe(
    trajectory: Any,
    steps: Any,
    cov: Any = None,
    operator: Any = None,
    *,
    generator: torch.Generator,
    std: Any = None,
    inputs: Any = None,
    period: Any = None,
) -> Observations:
    """Return noisy ``Observations`` of ``trajectory``, ``(..., T + 1, n)``, at ``steps``.

    The other arguments are as for ``Observations``, so ``inputs`` has a row for each of ``steps``.
    The operator gets flat states and no time. Values with a ``period`` are not wrapped.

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
    exact = _measured(states[..., steps, :], operator, inputs)
    found = Observations(exact, steps, cov, operator, std=std, inputs=inputs, period=period)
    require_generator(generator)
    batch, errors = broadcast_batch(found.batch_shapes()), found.cov
    exact = exact.expand(*batch, *exact.shape[-2:])
    if isinstance(errors, PerStep):
        flat, rows = errors.covariances.flatten(exact.shape[:-1]), exact.flatten(0, -2)
    else:
        flat, rows = errors.flatten(batch), exact.reshape(-1, *exact.shape[-2:])
    found.values = perturb(rows, flat, generator=generator).reshape(exact.shape)
    return found


def _by_matrices(states: Tensor, operator: PerStep) -> Tensor:
    """Return H_k x_k, ``(..., S, p)``, for states ``(..., S, n)``."""
    count, n = states.shape[-2:]
    matrices = as_real(operator.covariances, "operator").to(states)
    if matrices.ndim < 3 or (matrices.shape[-3], matrices.shape[-1]) != (count, n):
        raise ValueError(
            f"operator has shape {tuple(matrices.shape)}, but must be (..., {count}, p, {n})"
        )
    broadcast_batch({"trajectory": states.shape[:-2], "operator": matrices.shape[:-3]})
    return (matrices @ states[..., None])[..., 0]


def _with_inputs(states: Tensor, inputs: Any) -> tuple[Tensor, Tensor]:
    """Broadcast states ``(..., S, n)`` and a user's inputs, and give those one row per state."""
    count, n = states.shape[-2:]
    u = as_inputs(inputs).to(states)
    if u.shape[-2] not in (1, count):
        raise ValueError(
            f"inputs has {u.shape[-2]} rows, but steps has {count}. For a problem's inputs, "
            "pass inputs[..., steps, :]"
        )
    batch = broadcast_batch({"trajectory": states.shape[:-2], "inputs": u.shape[:-2]})
    return states.expand(*batch, count, n), u.expand(*batch, count, -1).flatten(0, -2).clone()


@torch.no_grad()
def _measured(states: Tensor, operator: Any, inputs: Any) -> Tensor:
    """Return H x, ``(..., S, p)``, for states ``(..., S, n)``."""
    if isinstance(operator, PerStep):
        return _by_matrices(states, operator)
    checked, u = for_state(as_operator(operator), states.shape[-1]), None
    if isinstance(checked, Tensor):
        checked = converted(checked, states.dtype, states.device)
    function = operator_function(checked)
    if inputs is not None:
        states, u = _with_inputs(states, inputs)
    elif takes_inputs(function) and takes_time(function) != takes_time(function, driven=True):
        raise ValueError("operator has an argument u, but no inputs are given: pass inputs=")
    call = Caller(function, u is not None, timed=False)
    if call.timed or requires_time(function):
        raise ValueError("operator takes the time, which observe does not know: pass it as inputs=")
    rows = states.flatten(0, -2).clone()  # the operator may work in place
    with working_like(function, rows):
        exact = call(rows, None, u)
    if not isinstance(exact, Tensor) or exact.shape[:1] != rows.shape[:1]:
        raise ValueError(
            f"operator must return a tensor with a row for each of its {len(rows)} states, but it "
            f"returned {described(exact)}"
        )
    return exact.reshape(*states.shape[:-1], -1)
