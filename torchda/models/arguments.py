"""Check the states that models get, and the parameters of the built-in ones."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from torchda.core.tensors import as_count, as_real


def as_parameter(value: Any, name: str) -> nn.Parameter:
    """Return the argument ``name`` of a built-in model as a float64 parameter."""
    return nn.Parameter(as_real(value, name).detach().double())


def flat_state(x: Tensor, state_shape: Sequence[int] | None, name: str) -> Tensor:
    """Return ``(..., n)`` for states given either so or as ``(..., *state_shape)``."""
    if x.ndim == 0 or x.shape[-1] == 0:
        raise ValueError(
            f"{name} must have the state as its last axis, but has shape {tuple(x.shape)}"
        )
    if state_shape is None:
        return x
    shape = tuple(as_count(size, "each entry of state_shape", minimum=1) for size in state_shape)
    if tuple(x.shape[-len(shape) :]) == shape:
        return x.flatten(-len(shape))
    if x.shape[-1] != math.prod(shape):
        raise ValueError(
            f"{name} has shape {tuple(x.shape)}, but state_shape {shape} has "
            f"{math.prod(shape)} variables"
        )
    return x


def require_size(model: nn.Module, x: Tensor, n: int) -> None:
    """Raise unless the states ``x`` have the ``n`` variables of a built-in model."""
    if x.shape[-1] != n:
        raise ValueError(
            f"{type(model).__name__} has {n} variables, but the state has {x.shape[-1]}"
        )
