"""``GridCovariance``, of errors whose correlation depends on the distance between cells."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any, Protocol
from weakref import WeakValueDictionary

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchda.core.tensors import as_real
from torchda.covariance.fields import FieldCovariance, Root
from torchda.covariance.structured import as_kernel
from torchda.grids.grid_root import GridRoot

#: The roots in use, so that B, Q and the steps of a ``PerStep`` build and hold each once.
_ROOTS: WeakValueDictionary[tuple[Any, ...], Root] = WeakValueDictionary()


class Layout(Protocol):
    """What a covariance reads of a ``Grid``, whose module imports this one."""

    coords: dict[str, Any]
    periodic: dict[str, float]
    channels: tuple[str, ...] | None
    cells: tuple[int, ...]
    shape: tuple[int, ...]
    dims: tuple[str, ...]
    spacing: tuple[float, ...]
    size: int

    def active(self) -> Tensor: ...

    def flatten(self, field: Any, name: str) -> Tensor: ...


class GridCovariance(FieldCovariance):
    """The covariance that ``Grid.covariance`` returns and describes."""

    def __init__(
        self,
        grid: Layout,
        length_scale: Any,
        variance: Any = 1.0,
        kernel: str = "gaussian",
        *,
        nugget: float | None = None,
    ) -> None:
        kernel = as_kernel(kernel)
        if nugget is not None and not (isinstance(nugget, numbers.Real) and 0 < nugget <= 1):
            raise ValueError(f"nugget must be above 0 and at most 1, but it is {nugget!r}")
        #: The length scale of each axis, in cells.
        self.lengths = _in_cells(grid, length_scale)
        variance = _as_variance(grid, variance)
        periodic = tuple(name in grid.periodic for name in grid.coords)
        # A cell of variance 0 has no column in the root, so each pattern of zeros has its own.
        places: dict[bytes, int] = {}
        roots: list[Root] = []
        choices = []
        for active in (variance > 0).cpu().numpy().reshape(-1, *grid.cells):
            choices.append(places.setdefault(active.tobytes(), len(places)))
            if len(places) > len(roots):
                roots.append(_root(active, kernel, self.lengths, periodic, nugget))
        if variance.device.type != "cpu":
            roots = [root.to(variance.device, torch.float64) for root in roots]
        choice = torch.tensor(choices, device=variance.device).view(*variance.shape[:-1], -1)
        self.grid = grid
        super().__init__(variance, roots, choice)


def _root(
    active: NDArray[np.bool_],
    kernel: str,
    lengths: Tensor,
    periodic: tuple[bool, ...],
    nugget: float | None,
) -> Root:
    if lengths.requires_grad or torch.is_inference_mode_enabled():
        return GridRoot.of(active, kernel, lengths, periodic, nugget)
    key = (active.shape, active.tobytes(), kernel, tuple(lengths.tolist()), periodic, nugget)
    if (root := _ROOTS.get(key)) is None:
        root = _ROOTS[key] = GridRoot.of(active, kernel, lengths, periodic, nugget)
    return root


def _in_order(value: Mapping[str, Any], names: tuple[str, ...], name: str) -> list[Any]:
    if set(value) != set(names):
        raise ValueError(f"{name} has the keys {list(value)}, but the grid needs {list(names)}")
    return [value[key] for key in names]


def _in_cells(grid: Layout, length_scale: Any) -> Tensor:
    """Return the argument ``length_scale`` for each axis, in cells."""
    names = tuple(grid.coords)
    if isinstance(length_scale, Mapping):
        length_scale = _in_order(length_scale, names, "length_scale")
    lengths = as_real(length_scale, "length_scale").to("cpu", torch.float64)
    positive = (lengths > 0) & lengths.isfinite()
    if lengths.shape not in ((), (1,), (len(names),)) or not positive.all():
        raise ValueError(
            f"length_scale must be a positive number, or one for each of the axes {names}, but it "
            f"is {length_scale}"
        )
    for name, length in zip(names, lengths.expand(len(names)).tolist(), strict=True):
        if length > grid.periodic.get(name, length):
            raise ValueError(
                f"length_scale is {length:g} along {name!r}, but must not exceed its period, "
                f"{grid.periodic[name]:g}. It is in the coordinate's units"
            )
    return lengths / lengths.new_tensor(grid.spacing).abs()


def _as_variance(grid: Layout, value: Any) -> Tensor:
    """Return the argument ``variance`` as ``(..., n)``, with 0 on masked cells."""
    if isinstance(value, dict):
        value = _in_order(value, grid.channels or (), "variance")
    if hasattr(value, "dims"):
        variance = grid.flatten(_with_all_dims(grid, value), "variance")
    else:
        variance = _spread(grid, as_real(value, "variance"))
    variance = variance.where(grid.active().to(variance.device), 0)
    valid = variance.isfinite() & (variance >= 0)
    if not valid.all():
        raise ValueError(
            "variance must be finite and not negative on every cell that is not masked, but one is "
            f"{variance[~valid][0].item():g}"
        )
    return variance


def _with_all_dims(grid: Layout, field: Any) -> Any:
    """Repeat a ``DataArray`` along the channels, and along axes if it has no other dimensions."""
    if hasattr(field, "data_vars"):
        return field
    repeated = grid.dims if set(field.dims) <= set(grid.dims) else grid.dims[: -len(grid.cells)]
    sizes = dict(zip(grid.dims, grid.shape, strict=True))
    missing = {dim: sizes[dim] for dim in repeated if dim not in field.dims}
    return field.drop_vars(list(missing), errors="ignore").expand_dims(missing)


def _spread(grid: Layout, given: Tensor) -> Tensor:
    """Return variances of any of the accepted shapes as ``(..., n)``."""
    shape, axes = tuple(given.shape), len(grid.shape)
    channels = len(grid.channels) if grid.channels else 1
    if shape[-axes:] == grid.shape:
        return given.flatten(-axes)
    if shape == grid.cells:
        return given.expand(grid.shape).flatten()
    if shape[-1:] == (grid.size,):
        return given
    fits = all(size in (1, full) for size, full in zip(shape[::-1], grid.shape[::-1], strict=False))
    if fits and 1 < len(shape) <= axes and shape[-1] == 1 and given.numel() > 1:
        raise ValueError(
            f"variance has shape {shape}, which may mean members or a part of the grid's "
            f"{grid.dims}. Expand it to {grid.shape} for a field, or to (members, {grid.size})"
        )
    if shape[-axes:] == (1,) * axes:
        given = given.flatten(-axes)
    if shape and shape[-1] not in (1, channels):
        per_channel = f"one for each of {grid.channels}, " if grid.channels else ""
        raise ValueError(
            f"variance has shape {shape}, but must be a number, {per_channel}a field "
            f"{grid.shape}, or (members, 1) for one number per member"
        )
    given = torch.atleast_1d(given)
    return given.repeat_interleave(grid.size // given.shape[-1], -1)
