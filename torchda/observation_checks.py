"""Check the arguments of ``Observations`` that need no model, and put them in their one form."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.core.signature import takes_inputs
from torchda.core.tensors import as_real, broadcast_batch, is_masked
from torchda.core.timeline import as_inputs
from torchda.covariance import Covariance, DiagonalCovariance, as_covariance
from torchda.covariance.per_step import PerStep

#: The longest window, in model steps.
MAX_STEPS = 100_000_000
#: In steps. A time this near to a step lies on it, even if it was summed up from many parts.
ON_GRID = 1e-9


def per_point(value: Any, name: str, count: int, broadcasts: bool = False) -> Tensor:
    """Return ``(..., count)``. If it ``broadcasts``, the last axis may also be 1."""
    table = torch.atleast_1d(as_real(value, name))
    if table.shape[-1] != count and not (broadcasts and table.shape[-1] == 1):
        raise ValueError(
            f"{name} has shape {tuple(table.shape)}, but {count} positions need (..., {count})"
        )
    return table


def require_one(**arguments: Any) -> None:
    """Raise unless exactly one of two arguments is given."""
    first, second = arguments
    given = sum(value is not None for value in arguments.values())
    if given == 0:
        raise TypeError(f"Observations needs {first} or {second}, but both are None")
    if given == 2:
        raise ValueError(f"Observations takes {first} or {second}, but both are given")


def require_rows(values: Tensor, count: int, name: str) -> None:
    """Raise unless ``values`` is ``(..., count, p)``, for ``count`` steps or times."""
    shape = tuple(values.shape)
    if len(shape) < 2 or shape[-2] != count or shape[-1] == 0:
        raise ValueError(
            f"values has shape {shape}, but {count} {name} need the shape "
            f"(..., {count}, p) for p observed quantities"
        )
    if values.numel() == 0:
        raise ValueError(f"the batch is empty: values has shape {shape}")


def as_times(value: Any) -> Tensor:
    """Return ``(..., S)`` on the CPU, in the precision given. NaN pads."""
    times = as_real(value, "times").detach().cpu()
    if times.ndim == 0 or times.numel() == 0:
        raise ValueError(f"times has shape {tuple(times.shape)}, but must be (S,) or (..., S)")
    if times.isinf().any():
        place = tuple(times.isinf().nonzero()[0].tolist())
        raise ValueError(f"times is infinite at the index {place}. Pad with NaN")
    if times.isnan().all():
        raise ValueError("times holds only NaN, so nothing is observed")
    return times


def as_errors(cov: Any, values: Tensor) -> Covariance | PerStep:
    """Return R as a ``Covariance``, or as ``PerStep`` of one whose last batch axis is the rows."""
    (count, p), holder = values.shape[-2:], "each row of values"
    if isinstance(cov, PerStep):
        stacked = cov.stacked(p, "cov", holder)
        if stacked.batch_shape[-1:] != (count,):
            raise ValueError(
                f"cov has {(1, *stacked.batch_shape)[-1]} entries in time, but values has {count} "
                "rows"
            )
        return PerStep(stacked)
    if not isinstance(cov, Covariance):
        shape = tuple(as_real(cov, "cov").shape)
        per_value = shape[-2:] in ((count,), (count, 1), (count, p), tuple(values.shape[-3:-1]))
        if per_value and shape and shape[-2:] not in ((p,), (p, p)):
            raise ValueError(
                f"cov has shape {shape}, but {holder} has {p} variables, and cov is for one row. "
                f"For an error per value, pass std= of a shape that broadcasts against "
                f"{tuple(values.shape)}: standard deviations, not variances"
            )
    return as_covariance(cov, p, "cov", holder)


def from_std(value: Any, values: Tensor) -> Covariance | PerStep:
    """Return R for the argument ``std``, as ``as_errors`` does for ``cov``."""
    given, (count, p) = as_real(value, "std").to(values.device, torch.float64), values.shape[-2:]
    std = torch.atleast_2d(given)
    sizes = zip(std.shape[:-2][::-1], values.shape[:-2][::-1], strict=False)
    fits = all(1 in pair or pair[0] == pair[1] for pair in sizes)
    if not fits or std.shape[-2] not in (1, count) or std.shape[-1] not in (1, p):
        raise ValueError(
            f"std has shape {tuple(given.shape)}, which does not broadcast against values, "
            f"{tuple(values.shape)}. For one error per row, pass std[..., None]"
        )
    std = checked_errors(std, values, "std")
    if std.shape[-2] == 1:
        return DiagonalCovariance(std[..., 0, :] ** 2, name="std")
    return PerStep(DiagonalCovariance(std**2, name="std"))


def checked_errors(errors: Tensor, values: Tensor, name: str) -> Tensor:
    """Return standard deviations or variances with 1 for those of gaps that are not valid."""
    valid = errors.isfinite() & (errors > 0)
    if valid.all():
        return errors
    if (wrong := ~valid & ~values.isnan()).any():
        place = tuple(wrong.nonzero()[0].tolist())
        raise ValueError(
            f"{name} must be positive and finite wherever there is a value, but it is "
            f"{float(errors.detach().expand(wrong.shape)[place]):g} at the index {place}"
        )
    return errors.where(valid, 1)


def _needed(table: Tensor, observed: Tensor) -> Tensor:
    """Return where some member reads ``table``, given what is ``observed``, which broadcasts."""
    shape = torch.broadcast_tensors(table, observed)[0].shape
    return observed.expand(shape).sum_to_size(table.shape) > 0


def as_matrices(operator: PerStep, values: Tensor) -> PerStep:
    """Return an operator of ``(..., S, p, n)``. The rows of gaps need not be finite."""
    matrices, (count, p) = as_real(operator.covariances, "operator"), values.shape[-2:]
    if matrices.shape[-3:-1] != (count, p):
        raise ValueError(
            f"operator has shape {tuple(matrices.shape)}, but PerStep needs a matrix for each row "
            f"of values: (..., {count}, {p}, n)"
        )
    broadcast_batch({"values": values.shape[:-2], "operator": matrices.shape[:-3]})
    if not (finite := matrices.isfinite()).all():
        wrong = ~finite & _needed(matrices, ~values.isnan()[..., None].to(matrices.device))
        if wrong.any():
            place = tuple(wrong.nonzero()[0].tolist())
            raise ValueError(f"operator holds NaN or infinity at the index {place}")
        matrices = matrices.where(finite, 0)
    return PerStep(matrices)


def as_row_inputs(value: Any, values: Tensor, operator: Any) -> Tensor:
    """Return an operator's own inputs as ``(..., S, m)``. Rows of gaps need not be finite."""
    if not (callable(operator) and takes_inputs(operator)):
        raise ValueError(
            "inputs is given to Observations, but its operator has no argument named u to take "
            "it: write operator(x, u). A model's inputs go to the problem"
        )
    inputs, count = as_real(value, "inputs"), values.shape[-2]
    if inputs.ndim < 2 or inputs.shape[-2] not in (1, count):
        raise ValueError(
            f"inputs has shape {tuple(inputs.shape)}, but values has {count} rows: it must be "
            f"(..., {count}, m). For one series pass inputs[:, None]"
        )
    broadcast_batch({"values": values.shape[:-2], "inputs": inputs.shape[:-2]})
    inputs = inputs.expand(*inputs.shape[:-2], count, -1)
    if not (finite := inputs.isfinite()).all():
        observed = ~values.isnan().all(-1, keepdim=True).to(inputs.device)
        whole = inputs.detach()[finite.all(-1)]
        filler = whole[0] if len(whole) else torch.ones_like(inputs)
        inputs = inputs.where(finite | _needed(inputs, observed), filler)
    return as_inputs(inputs)


def as_steps(steps: Any, name: str) -> list[int]:
    """Return a non-empty sequence of model steps as a list."""
    array = np.asarray(steps.detach().cpu() if isinstance(steps, Tensor) else steps)
    if array.ndim == 1 and (array.dtype.kind == "O" or is_masked(steps)):
        with contextlib.suppress(TypeError):
            array = as_real(steps, name).numpy()
    if array.ndim != 1 or array.size == 0:
        raise ValueError(
            f"{name} must be a non-empty list of model steps, but has shape {array.shape}"
        )
    if array.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be whole numbers of model steps (integers), but got {array}")
    if array.dtype.kind == "f":
        array = _rounded(array, name)
    if array.min() < 0:
        raise ValueError(f"{name} must not be negative, but one is {array.min()}")
    if array.max() > MAX_STEPS:
        raise ValueError(f"{name} reaches {array.max()}, past the limit of {MAX_STEPS:,} steps")
    return list(array.astype(np.int64).tolist())


def _rounded(steps: np.ndarray, name: str) -> np.ndarray:
    """Return steps that are whole to rounding, such as times divided by dt, as whole numbers."""
    exact = np.nan_to_num(steps.astype(np.float64), nan=0.5, posinf=0.5, neginf=0.5)
    nearest = exact.round()
    rounding = np.minimum(4 * np.finfo(steps.dtype).eps * np.abs(nearest), 0.01) + ON_GRID
    if (wrong := np.abs(exact - nearest) > rounding).any():
        index = int(wrong.argmax())
        raise ValueError(
            f"{name} must be whole numbers of model steps (integers), but has "
            f"{float(steps[index])!r} at the index {index}. Round them. Observations, but not "
            "Observations.at, also takes times= between steps, with NaN for a row that has none"
        )
    return nearest
