"""Measurements from one instrument, as a user gives them to a problem.

What needs no model is checked here. A problem checks the rest when it makes an ``Instrument``.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.core.calling import Model
from torchda.core.tensors import as_real
from torchda.covariance import as_covariance
from torchda.losses import Loss, as_loss

#: The longest window, in model steps.
MAX_STEPS = 100_000_000


class Observations:
    """What one instrument measured: y_k = H(x_k) + noise, at the given model steps.

    Args:
        values: ``(..., len(steps), p)``. Leading axes are batch axes. NaN means not observed.
        steps: The model step of each row of ``values``, in any order. The window starts at step 0.
        cov: The error covariance R of one row: a variance, ``p`` variances, a matrix or a
            ``Covariance``. Errors in different rows are independent.
        operator: H. ``None`` observes the whole state. Otherwise a list of indices, a ``(p, n)``
            matrix, or a module or function from ``(batch, n)`` to ``(batch, p)``.
        loss: ``Huber()`` or ``Cauchy()``, to let outliers count for less.

    Example:
        Variables 0 and 2 are observed at two steps, and one value is missing.

        >>> da.Observations([[1.0, 2.0], [1.5, torch.nan]], [5, 10], cov=0.1, operator=[0, 2])
        Observations(values of shape (2, 2), steps 5 to 10)
    """

    def __init__(
        self,
        values: Any,
        steps: Any,
        cov: Any,
        operator: Any = None,
        *,
        loss: Loss | str | None = None,
    ) -> None:
        self.values = as_real(values, "values")
        self.steps = as_steps(steps, "steps")
        shape = tuple(self.values.shape)
        if len(shape) < 2 or shape[-2] != len(self.steps) or shape[-1] == 0:
            raise ValueError(
                f"values has shape {shape}, but {len(self.steps)} steps need the shape "
                f"(..., {len(self.steps)}, p) for p observed quantities"
            )
        if self.values.numel() == 0:
            raise ValueError(f"the batch is empty: values has shape {shape}")
        self.cov = as_covariance(cov, shape[-1], "cov", "each row of values")
        self.operator = as_operator(operator, shape[-1])
        self.loss = as_loss(loss)

    def __repr__(self) -> str:
        return (
            f"Observations(values of shape {tuple(self.values.shape)}, "
            f"steps {min(self.steps)} to {max(self.steps)})"
        )


def as_steps(steps: Any, name: str) -> list[int]:
    """Return a non-empty sequence of model steps as a list."""
    array = np.asarray(steps.cpu() if isinstance(steps, Tensor) else steps)
    if array.ndim != 1 or array.size == 0:
        raise ValueError(
            f"{name} must be a non-empty list of model steps, but has shape {array.shape}"
        )
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all() or (array % 1 != 0).any():
        raise ValueError(f"{name} must be whole numbers of model steps (integers), but got {array}")
    if array.min() < 0:
        raise ValueError(f"{name} must not be negative, but one is {array.min()}")
    if array.max() > MAX_STEPS:
        raise ValueError(f"{name} reaches {array.max()}, past the limit of {MAX_STEPS:,} steps")
    return list(array.astype(np.int64).tolist())


def as_operator(operator: Any, p: int | None = None) -> Tensor | Model | None:
    """Return ``None``, a callable, a tensor of ``p`` indices or a matrix of ``p`` rows."""
    if operator is None or callable(operator):
        return operator
    tensor = as_real(operator, "operator")
    if tensor.ndim not in (1, 2):
        raise ValueError(
            f"operator has shape {tuple(tensor.shape)}, but must be indices or a matrix"
        )
    if p not in (None, len(tensor)):
        raise ValueError(
            f"operator has shape {tuple(tensor.shape)}, but values has {p} columns: expected {p} "
            f"indices or a ({p}, n) matrix"
        )
    if not tensor.isfinite().all():
        raise ValueError("operator holds NaN or infinity")
    if tensor.ndim == 2:
        return tensor
    given = operator if isinstance(operator, Tensor) else torch.from_numpy(np.array(operator))
    if given.is_floating_point() or given.dtype == torch.bool:
        raise ValueError(
            f"operator as a list must hold integer indices, but it holds {given.dtype}"
        )
    return tensor.long()


def operator_function(operator: Tensor | Model | None) -> Model:
    """Return what ``as_operator`` gave as a function of ``(batch, n)``."""
    if operator is None:
        return lambda x: x
    if not isinstance(operator, Tensor):
        return operator
    if operator.ndim == 2:
        return lambda x: x @ operator.T
    return lambda x: x.index_select(1, operator)
