"""The Taylor and adjoint tests, which users run on their own model, on any back end."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchda.core.calling import Model
from torchda.core.tensors import as_count, fixed_noise, widen
from torchda.engine import Binding, Engine, Flow, Output, Point, Workload
from torchda.engine.binding import GIVEN, INPUTS
from torchda.models.running import ForwardRun


@dataclass(frozen=True)
class TaylorTest:
    """The remainder |M(x + h v) - M(x) - h M'v| over |h M'v|. It falls as h if M' is right."""

    sizes: Tensor  #: h, relative to the size of the state
    errors: Tensor  #: the largest over the batch, for each h
    passed: bool

    def __bool__(self) -> bool:
        return self.passed


@dataclass(frozen=True)
class AdjointTest:
    """The gap between <M'v, w> and <v, M'ᵀw>, relative to their size."""

    error: float  #: the largest over the batch
    passed: bool

    def __bool__(self) -> bool:
        return self.passed


def _prepare(model: Model, x: Any, steps: int, backend: str, **options: Any) -> tuple[Flow, Tensor]:
    """Return the map over ``steps`` steps, and ``x`` as ``(members, n)``."""
    steps = as_count(steps, "steps", minimum=1)
    run = ForwardRun.of(model, x, steps, name="x", **options)
    state, timeline, engine = run.x0, run.timeline, Engine(backend)
    tables = {
        INPUTS: None if timeline.inputs is None else timeline.inputs[:, 0],
        GIVEN: timeline.given,
    }
    data = {name: widen(rows, len(state)) for name, rows in tables.items() if rows is not None}
    sample = Point(state, state[:, :0], data=data)
    bindings = [
        Binding(run.model, "model", sample, shape=run.state_shape, given=run.given.parameters),
        Binding(lambda x: x, "x", sample),
    ]
    step, identity = engine.adopt(
        bindings, Workload(len(state), steps, vectors=1, evaluations=3, flow=steps > 1)
    )
    if steps == 1:  # so that an observation operator, of any output size, can be tested too
        return Flow(step, [Output(step, [0])], timeline), state
    return engine.flow(step, [Output(identity, [steps])], timeline), state


@torch.no_grad()
def taylor_test(
    model: Model,
    x: Any,
    steps: int = 1,
    *,
    state_shape: Sequence[int] | None = None,
    backend: str = "auto",
    inputs: Any = None,
    parameters: Mapping[str, Any] | None = None,
) -> TaylorTest:
    """Compare the tangent of ``steps`` model steps with finite differences, at ``x``, ``(..., n)``.

    It fails for a ``detach``, a wrong custom backward, or a jump near ``x``. ``inputs`` and
    ``parameters`` are as for ``rollout``.

    Example:
        >>> bool(da.taylor_test(torch.sin, [0.3, 0.7], backend="eager"))
        True
        >>> bool(da.taylor_test(lambda x: x * x.detach(), [0.3, 0.7], backend="eager"))
        False
    """
    flow, state = _prepare(
        model, x, steps, backend, state_shape=state_shape, inputs=inputs, parameters=parameters
    )
    theta, eps = state[:, :0], torch.finfo(state.dtype).eps
    scale = state.square().mean(1, keepdim=True).sqrt()
    direction = fixed_noise(state) * scale.where(scale > 0, 1)
    linear = flow.linearize(state, theta)
    tangent = linear.push(direction)
    sizes = state.new_tensor([10.0**-k for k in range(1, 13) if 10.0**-k > 5 * eps])
    changes = (flow.value(state + h * direction, theta) - linear.value for h in sizes)
    remainders = [(d / h - tangent).norm(dim=1) for d, h in zip(changes, sizes, strict=True)]
    errors = torch.stack(remainders) / tangent.norm(dim=1).clamp(min=torch.finfo(state.dtype).tiny)
    best = errors.nan_to_num(torch.inf).amin(0)
    return TaylorTest(sizes, errors.amax(1), bool((best < eps**0.3).all()))


@torch.no_grad()
def adjoint_test(
    model: Model,
    x: Any,
    steps: int = 1,
    *,
    state_shape: Sequence[int] | None = None,
    backend: str = "auto",
    inputs: Any = None,
    parameters: Mapping[str, Any] | None = None,
) -> AdjointTest:
    """Check at ``x`` that the adjoint of ``steps`` steps is the transpose of their tangent.

    It tests <M'v, w> = <v, M'ᵀw> for fixed random v and w. ``x`` is ``(..., n)``. ``inputs``
    and ``parameters`` are as for ``rollout``.

    Example:
        >>> bool(da.adjoint_test(torch.sin, [0.3, 0.7], steps=3, backend="eager"))
        True
    """
    flow, state = _prepare(
        model, x, steps, backend, state_shape=state_shape, inputs=inputs, parameters=parameters
    )
    linear = flow.linearize(state, state[:, :0])
    v, w = fixed_noise(state), fixed_noise(linear.value, seed=1)
    left, right = linear.push(v) * w, linear.pull(w) * v
    scale = (left.abs().sum(1) + right.abs().sum(1)).clamp(min=torch.finfo(state.dtype).tiny)
    error = float(((left.sum(1) - right.sum(1)).abs() / scale).max())
    return AdjointTest(error, error < torch.finfo(state.dtype).eps ** 0.6)
