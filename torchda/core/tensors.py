"""Turn what users pass into tensors, and handle the flat batch axis.

Every layer uses these. A tensor with one row stands for all members, and is left to broadcast.
"""

from __future__ import annotations

import functools
import itertools
import math
import numbers
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

#: From this length on, a pass over all rows costs more than picking out the few that matter.
LONG_ROW = 64


def as_real(value: Any, name: str) -> Tensor:
    """Return a copy as float32 if it is that or narrower, else as float64. Gradients carry over."""
    if isinstance(value, Tensor):
        tensor = value.clone()
    elif isinstance(value, list | tuple) and _holds_arrays(value):
        parts = [as_real(item, name) for item in value]
        if len(shapes := {tuple(part.shape) for part in parts}) > 1:
            raise TypeError(
                f"{name} must be an array of real numbers, but its entries have the shapes "
                f"{sorted(shapes)}"
            )
        dtype, device = common_type(*parts)
        tensor = torch.stack([part.to(device, dtype) for part in parts])
    else:
        try:
            tensor = torch.from_numpy(_real_array(value))
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be an array of real numbers: {error}") from None
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, but its type is {tensor.dtype}")
    narrow = tensor.is_floating_point() and tensor.element_size() <= 4
    return tensor.to(torch.float32 if narrow else torch.float64)


def is_masked(value: Any) -> bool:
    """Whether this is a NumPy array with masked entries."""
    # If nothing has imported numpy.ma, which is slow, there are none.
    masks = "numpy.ma" in sys.modules and isinstance(value, np.ma.MaskedArray)
    return masks and bool(np.ma.is_masked(value))


def _holds_arrays(items: Sequence[Any]) -> bool:
    """Whether nested lists hold what NumPy would strip of its gradient or of its mask."""
    while kinds := set(map(type, items)) - {float, int}:
        if any(issubclass(kind, Tensor) or hasattr(kind, "mask") for kind in kinds):
            return True
        items = list(itertools.chain.from_iterable(v for v in items if isinstance(v, list | tuple)))
    return False


def _real_array(value: Any) -> np.ndarray:
    """Return a new array in which masked entries and pandas' NA are NaN."""
    array = np.asanyarray(value)  # a NetCDF variable gives a masked array
    if array.dtype.kind not in "biufO":
        raise TypeError(
            "it holds text" if array.dtype.kind == "U" else f"its type is {array.dtype}"
        )
    if array.dtype.kind == "O" and (pandas := sys.modules.get("pandas")):
        array = array.copy()
        np.asarray(array)[pandas.isna(np.asarray(array))] = np.nan
    narrow = array.dtype.kind == "f" and array.dtype.itemsize <= 4
    real = np.array(array, np.float32 if narrow else np.float64, order="C")
    if is_masked(array):
        real[np.ma.getmaskarray(array)] = np.nan
    return real


def as_count(value: Any, name: str, minimum: int = 0) -> int:
    """Return a whole number that is at least ``minimum``."""
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0 and not is_masked(value):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        raise TypeError(f"{name} must be a whole number, but it is {value!r}")
    if value < minimum:
        bound = f"must be at least {minimum}" if minimum else "must not be negative"
        raise ValueError(f"{name} {bound}, but it is {value}")
    return int(math.floor(value))  # noqa: RUF046 - a Real's floor need not be an int


def require_positive(**arguments: Any) -> None:
    """Raise unless each argument is one positive, finite number."""
    for name, value in arguments.items():
        try:
            positive = bool(0 < value < math.inf)
        except (TypeError, ValueError, RuntimeError):  # it is text, or several numbers
            raise TypeError(f"{name} must be one number, but it is {value!r:.60}") from None
        if not positive:
            raise ValueError(f"{name} must be positive and finite, but it is {value}")


def described(result: Any) -> str:
    """Say in an error what a user's function returned: a tensor's shape, or another's type."""
    return f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else type(result).__name__


def common_type(*tensors: Tensor) -> tuple[torch.dtype, torch.device]:
    """Return the promoted dtype, and the device: data on the CPU follows data that is not."""
    devices = {t.device for t in tensors if not t.is_cpu}
    if len(devices) > 1:
        raise ValueError(f"the inputs are on different devices: {sorted(map(str, devices))}")
    dtype = functools.reduce(torch.promote_types, dict.fromkeys(t.dtype for t in tensors))
    return dtype, devices.pop() if devices else torch.device("cpu")


def broadcast_batch(shapes: Mapping[str, Sequence[int]]) -> tuple[int, ...]:
    """Return the batch shape that the named inputs share."""
    for name, shape in shapes.items():
        if 0 in shape:
            raise ValueError(f"the batch is empty: {name} has batch shape {tuple(shape)}")
    try:
        return np.broadcast_shapes(*map(tuple, shapes.values()))
    except ValueError:
        listed = ", ".join(f"{name} has {tuple(shape)}" for name, shape in shapes.items() if shape)
        raise ValueError(f"the batch shapes do not broadcast: {listed}") from None


def flatten_batch(tensor: Tensor, batch_shape: Sequence[int], axes: int) -> Tensor:
    """Give a tensor one batch axis before its last ``axes``: of size 1 if all members share it."""
    own, tail = tensor.shape[: tensor.ndim - axes], tensor.shape[tensor.ndim - axes :]
    if math.prod(own) == 1:
        return tensor.reshape(1, *tail)
    return tensor.expand(*batch_shape, *tail).reshape(math.prod(batch_shape), *tail)


def per_member(
    tensor: Tensor,
    name: str,
    batch_shape: Sequence[int],
    tail: Sequence[int],
    dtype: torch.dtype,
    device: torch.device,
) -> Tensor:
    """Return ``(..., *tail)`` data for this batch as ``(members or 1, *tail)``."""
    split = tensor.ndim - len(tail)
    own = tuple(tensor.shape[:split])
    fits = len(own) <= len(batch_shape) and all(
        size in (1, full) for size, full in zip(own[::-1], batch_shape[::-1], strict=False)
    )
    if split < 0 or tuple(tensor.shape[split:]) != tuple(tail) or not fits:
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, but must be {tuple(tail)}, after axes that "
            f"broadcast to the batch shape {tuple(batch_shape)}"
        )
    tensor = tensor.to(device, dtype if tensor.is_floating_point() else None)
    return flatten_batch(tensor, batch_shape, len(tail))


def take(tensor: Tensor, members: Tensor | None) -> Tensor:
    """Return the rows of these members. A single row is everyone's, and is left to broadcast."""
    return tensor if members is None or tensor.shape[0] == 1 else tensor.index_select(0, members)


def selection(indices: Sequence[int]) -> Any:
    """Return a slice if the indices rise evenly from 0 or above, and else their list.

    A list that indexes a tensor on a GPU is copied there, and the host waits for that.
    """
    if not len(indices) or indices[0] < 0:
        return list(indices)
    step = indices[1] - indices[0] if len(indices) > 1 else 1
    even = range(indices[0], indices[-1] + 1, max(step, 1))
    same = indices == even if isinstance(indices, range) else list(indices) == list(even)
    return slice(even.start, even.stop, even.step) if same else list(indices)


def as_index(indices: Sequence[int], device: torch.device) -> Tensor:
    """Return whole numbers as a tensor. If they rise evenly, the device makes it with no copy."""
    may_be_even = device.type != "cpu" or isinstance(indices, range)
    if may_be_even and isinstance(even := selection(indices), slice):
        return torch.arange(even.start, even.stop, even.step, device=device)
    return torch.from_numpy(np.array(indices, dtype=np.int64)).to(device)


def widen(tensor: Tensor, rows: int) -> Tensor:
    """Expand a shared row to ``rows`` rows, without copying."""
    return tensor if tensor.shape[0] == rows else tensor.expand(rows, *tensor.shape[1:])


def finite_rows(tensor: Tensor) -> Tensor:
    """Return which members hold only finite numbers, ``(batch,)``."""
    rows = tensor.reshape(len(tensor), -1)
    if rows.shape[1] >= LONG_ROW:  # the extremes carry any NaN or infinity, and take no copy
        rows = torch.stack([rows.amin(1), rows.amax(1)], 1)
    return rows.isfinite().all(1)


def keep_rows(new: Tensor, keep: Tensor, old: Tensor) -> Tensor:
    """Return the rows of ``new`` where ``keep`` holds, else of ``old``. ``new`` may be changed."""
    if new.shape[1] < LONG_ROW:
        return new.where(keep[:, None], old)
    rows = (~keep).nonzero()[:, 0]
    return new.index_copy_(0, rows, old.index_select(0, rows))


def require_generator(generator: Any) -> None:
    if not isinstance(generator, torch.Generator):
        raise TypeError(f"generator must be a torch.Generator, not {type(generator).__name__}")


def draw_seed(generator: torch.Generator | None) -> int:
    """Return a seed for a private generator: one draw from the user's, or else a constant."""
    if generator is None:
        return 0
    require_generator(generator)
    return int(torch.randint(2**62, (), generator=generator, device=generator.device))


def fixed_noise(like: Tensor, seed: int = 0) -> Tensor:
    """Return the same standard normal numbers on every call, touching no global generator."""
    values = np.random.default_rng(seed).standard_normal(tuple(like.shape))
    return torch.from_numpy(values).to(like.device, like.dtype)


def fixed_signs(like: Tensor, width: int) -> Tensor:
    """Return a row of ±1 for all members, whose results must not depend on their places."""
    if like.is_cpu:
        return fixed_noise(like.new_empty(1, width)).sign()
    return _kept_signs(width, like.dtype, like.device)


@functools.lru_cache(maxsize=4)
def _kept_signs(width: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """An inner loop asks in every iteration, which would otherwise copy them to the device."""
    with torch.inference_mode(False):
        return fixed_noise(torch.empty(1, width, dtype=dtype, device=device)).sign()


def row_sums(tensor: Tensor) -> Tensor:
    """Sum along the last axis. On short rows a product is several times faster than ``sum``."""
    width = tensor.shape[-1]
    return tensor @ tensor.new_ones(width) if width < 16 else tensor.sum(-1)
