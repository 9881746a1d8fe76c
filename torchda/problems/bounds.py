"""Read the bounds that users put on unknowns and parameters, for the problems' constructors."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.core.tensors import as_real

#: The lowest and the highest values, each ``(members or 1, unknowns)``.
Bounds = tuple[Tensor, Tensor]


def as_ends(pair: Any, name: str) -> tuple[Any, Any]:
    """Return ``(lower, upper)``, with infinities in place of ``None``."""
    if pair is None:
        pair = None, None
    elif hasattr(pair, "lb") and hasattr(pair, "ub"):  # scipy.optimize.Bounds
        pair = pair.lb, pair.ub
    elif hasattr(pair, "iloc"):  # by position, not by label
        pair = pair.to_numpy()
    if isinstance(pair, str | dict) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise ValueError(f"{name} must be a pair (lower, upper), but it is {pair!r}")

    def filled(end: Any, default: float) -> Any:
        if isinstance(end, np.ndarray) and end.dtype.kind == "O":
            end = end.tolist()
        if isinstance(end, list | tuple):
            return [filled(item, default) for item in end]
        return default if end is None else end

    return filled(pair[0], -math.inf), filled(pair[1], math.inf)


def as_bounds(pair: Any, name: str, size: int, flat: Callable[[Tensor, str], Tensor]) -> Bounds:
    """Return bounds on ``size`` numbers. ``flat`` fits an array of them to the batch."""
    ends = [as_real(end, name).detach() for end in as_ends(pair, name)]
    lower, upper = (
        flat(end.reshape(1).expand(size) if end.numel() == 1 else end, name) for end in ends
    )
    return ordered(lower, upper, name)


def ordered(lower: Tensor, upper: Tensor, name: str) -> Bounds:
    """Return the bounds, after checking that a finite value lies between each pair."""
    valid = (lower <= upper) & (lower < math.inf) & (upper > -math.inf)
    if not valid.all():
        low, high = (float(end[~valid][0]) for end in torch.broadcast_tensors(lower, upper))
        raise ValueError(f"{name} leaves no value: one lower bound is {low:g}, its upper {high:g}")
    return lower, upper
