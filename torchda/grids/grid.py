"""``Grid``, which says where each variable of a state lies, and turns fields into states."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.core.tensors import as_real
from torchda.grids.axis import Axis, as_coordinate
from torchda.grids.covariance import GridCovariance

#: The name of the dimension along which the channels lie.
CHANNEL = "channel"


class Grid:
    """A regular grid, on which the state is one field or several.

    A state's shape is the channels, if there are any, and then the coordinates in their order.

    Args:
        coords: The points of each axis, by name: evenly spaced, rising or falling. Positions on a
            longitude, which is known by its name or its units, count modulo 360.
        periodic: The period of each axis that wraps, such as ``{"lon": 360}``.
        mask: True for the cells that take part, such as the sea, in the coordinates' shape.
        channels: The names of the fields, if the state holds several.

    Attributes:
        cells: The number of points along each coordinate.
        shape: The shape of one state.
        dims: The name of each axis of ``shape``.
        size: n, the number of variables.

    Example:
        >>> grid = da.Grid({"lat": [50, 51, 52], "lon": [0, 1, 2, 3]}, channels=["u", "v"])
        >>> grid.shape, grid.dims
        ((2, 3, 4), ('channel', 'lat', 'lon'))
    """

    def __init__(
        self,
        coords: Mapping[str, Any],
        periodic: Mapping[str, float] | None = None,
        mask: Any = None,
        channels: Sequence[str] | None = None,
    ) -> None:
        if not isinstance(coords, Mapping) or not coords:
            raise TypeError(
                f"coords must be a dict such as {{'lat': lat, 'lon': lon}}, not {coords!r:.60}"
            )
        periods = _as_periods(periodic, list(coords))
        self.coords = {name: as_coordinate(name, value) for name, value in coords.items()}
        #: Each coordinate's attributes, such as its units, if it came from xarray.
        self.attrs = {name: dict(getattr(value, "attrs", {})) for name, value in coords.items()}
        self.axes = tuple(
            Axis.of(name, values, periods.get(name), self.attrs[name])
            for name, values in self.coords.items()
        )
        #: The axes that wrap. A longitude that covers a part of its period does not.
        self.periodic = {
            name: float(periods[name])
            for name, axis in zip(self.coords, self.axes, strict=True)
            if axis.wraps
        }
        self.cells = tuple(axis.size for axis in self.axes)
        self.spacing = tuple(axis.spacing for axis in self.axes)
        self.channels = None if channels is None else _as_channels(channels, self.coords)
        self.shape, self.dims = self.cells, tuple(self.coords)
        if self.channels is not None:
            self.shape, self.dims = (len(self.channels), *self.cells), (CHANNEL, *self.dims)
        self.size = math.prod(self.shape)
        self.mask = None if mask is None else self._as_mask(mask)

    @classmethod
    def from_xarray(cls, field: Any, periodic: Mapping[str, float] | None = None) -> Grid:
        """Return the grid of an ``xarray.DataArray``. Cells that hold NaN are masked.

        The variables of a ``Dataset``, or a dimension ``"channel"``, become channels. A dimension
        of time or of length 1 is left out, and a cell is masked if it never has a value.
        """
        if not hasattr(field, "coords"):
            raise TypeError(
                f"field must be an xarray DataArray or Dataset, not {type(field).__name__}"
            )
        field = _as_array(field, None)
        others = [dim for dim in field.dims if dim != CHANNEL and _is_not_space(field[dim])]
        present, channels = field.notnull().any(others), None
        if CHANNEL in field.dims:
            present, channels = present.all(CHANNEL), [str(c) for c in field[CHANNEL].values]
        coords = {str(dim): field[dim] for dim in present.dims}
        return cls(coords, periodic, None if present.all() else present, channels)

    def _as_mask(self, mask: Any) -> np.ndarray:
        if hasattr(mask, "dims"):
            mask = self._aligned(mask, "mask", tuple(self.coords))
        given = as_real(mask, "mask").cpu().numpy()
        if given.shape != self.cells:
            raise ValueError(
                f"mask has shape {given.shape}, but {tuple(self.coords)} have {self.cells} cells"
            )
        if not np.isin(given, (0, 1)).all():
            raise ValueError("mask must hold True for the cells that take part, and else False")
        if not given.any():
            raise ValueError("mask is False everywhere, but True marks the cells that take part")
        active = given.astype(bool)
        active.flags.writeable = False
        return active

    def _aligned(self, field: Any, name: str, dims: Sequence[str]) -> Any:
        """Return an xarray field with ``dims`` last, once it is known to lie on this grid."""
        if missing := [dim for dim in dims if dim not in field.dims]:
            raise ValueError(f"{name} has the dimensions {field.dims}, and lacks {missing}")
        for (dim, points), axis in zip(self.coords.items(), self.axes, strict=True):
            if dim not in field.coords or near(field[dim].values, points, axis.spacing):
                continue
            if (order := axis.order_of(field[dim].values, points)) is None:
                raise ValueError(
                    f"{name} has other points along {dim!r} than the grid. Interpolate it first"
                )
            field = field.isel({dim: order})
        return field.transpose(..., *dims)

    def flatten(self, field: Any, name: str = "field") -> Tensor:
        """Return states ``(..., n)`` from ``(..., *shape)``, from a number, or from xarray.

        NaN on masked cells becomes 0.
        """
        if hasattr(field, "dims"):
            field = self._aligned(_as_array(field, self.channels), name, self.dims)
        x = as_real(field, name)
        if x.ndim == 0:
            x = x.expand(self.size).clone()
        elif x.shape[-len(self.shape) :] == self.shape:
            x = x.flatten(-len(self.shape))
        elif x.shape[-1] != self.size:
            raise ValueError(
                f"{name} has shape {tuple(x.shape)}, but the grid's {self.dims} have {self.shape}"
            )
        if self.mask is None:
            return x
        return x.masked_fill(x.isnan() & ~self.active().to(x.device), 0)

    def active(self) -> Tensor:
        """Return which variables lie on cells that are not masked, ``(n,)``."""
        mask = np.broadcast_to(True if self.mask is None else self.mask, self.shape)
        return torch.from_numpy(mask.flatten())

    def points(self) -> Tensor:
        """Return the position of each variable, ``(n, dimensions)``."""
        lines = [axis.origin + axis.spacing * np.arange(axis.size) for axis in self.axes]
        mesh = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, len(lines))
        return torch.from_numpy(np.tile(mesh, (self.size // len(mesh), 1)))

    def covariance(
        self,
        length_scale: Any,
        variance: Any = 1.0,
        kernel: str = "gaussian",
        *,
        nugget: float | None = None,
    ) -> GridCovariance:
        """Return the covariance of errors whose correlation depends on distance, for B or Q.

        The distance d is that in the plane of the coordinates: in degrees on a latitude-longitude
        grid. Only periodic axes wrap. Channels are independent, and masked cells have no error.

        Args:
            length_scale: L, in the coordinates' units: one number, or one for each axis.
            variance: A number, one for each channel, or a field. Leading axes are batch axes, and
                ``(members, 1)`` gives each member one number.
            kernel: ``"gaussian"``, exp(-r² / 2), or ``"soar"``, (1 + r) exp(-r), where r = d / L.
            nugget: The share of the variance that is uncorrelated. By default it is 1e-4 or less.

        Example:
            >>> cov = da.Grid({"x": range(8)}).covariance(2.0, 4.0, kernel="soar")
            >>> matrix = cov.matrix(torch.zeros(8, dtype=torch.float64))
            >>> matrix[0, 0, ::2].round(decimals=2).tolist()
            [4.0, 2.94, 1.62, 0.8]
        """
        return GridCovariance(self, length_scale, variance, kernel, nugget=nugget)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Grid):
            return NotImplemented
        ours, theirs = ((g.dims, g.cells, g.channels, g.periodic) for g in (self, other))
        if ours != theirs or not torch.equal(self.active(), other.active()):
            return False
        return all(map(near, self.coords.values(), other.coords.values(), self.spacing))

    def __hash__(self) -> int:
        return hash((self.dims, self.shape))

    def __repr__(self) -> str:
        parts = []
        for name, points in self.coords.items():
            wraps = ", periodic" if name in self.periodic else ""
            parts.append(f"{name}: {len(points)} from {points[0]:g} to {points[-1]:g}{wraps}")
        if self.channels:
            parts.append(f"channels {list(self.channels)}")
        if self.mask is not None:
            parts.append(f"{int((~self.mask).sum()):,} cells masked")
        return f"Grid({'; '.join(parts)})"


def require_grid(grid: Any) -> Grid:
    """Return the argument ``grid``, or raise if it is none."""
    if not isinstance(grid, Grid):
        raise TypeError(
            f"grid must be a Grid, not {type(grid).__name__}: use Grid(coords) or "
            "Grid.from_xarray(field)"
        )
    return grid


def near(first: np.ndarray, second: np.ndarray, spacing: float) -> bool:
    """Return whether two coordinates are the same, to a thousandth of a cell."""
    return first.shape == second.shape and np.allclose(first, second, 0, 1e-3 * abs(spacing))


def _as_periods(periodic: Any, names: list[str]) -> Mapping[str, Any]:
    if periodic is not None and not isinstance(periodic, Mapping):
        raise TypeError(f"periodic must be a dict such as {{'lon': 360}}, not {periodic!r}")
    if unknown := [name for name in periodic or {} if name not in names]:
        raise ValueError(f"periodic names {unknown}, but the coordinates are {names}")
    return periodic or {}


def _as_channels(channels: Any, coords: Mapping[str, Any]) -> tuple[str, ...]:
    names = (channels,) if isinstance(channels, str) else tuple(np.atleast_1d(channels).tolist())
    if not names or len(set(names)) < len(names) or not all(isinstance(n, str) for n in names):
        raise ValueError(f"channels must be distinct names, such as ['u', 'v'], not {channels!r}")
    if CHANNEL in coords:
        raise ValueError(f"a grid with channels can have no coordinate named {CHANNEL!r}")
    return names


def _is_not_space(coordinate: Any) -> bool:
    dated = coordinate.dtype.kind in "Mm" or hasattr(coordinate.values.flat[0], "year")
    return coordinate.size == 1 or dated or str(coordinate.name).lower() == "time"


def _as_array(field: Any, channels: Sequence[str] | None) -> Any:
    """Return a ``DataArray`` or ``Dataset`` as one array, with these ``channels`` or its own."""
    if hasattr(field, "data_vars"):
        names = list(channels or ())
        if not names:  # the others are such as a coordinate's bounds
            dims = max((set(array.dims) for array in field.values()), key=len, default=set())
            names = [name for name, array in field.items() if set(array.dims) == dims]
        if not names or any(name not in field for name in names):
            raise ValueError(f"the Dataset has {list(field.data_vars)}, but needs {names or 'one'}")
        single = channels is None and len(names) == 1
        return field[names[0]] if single else field[names].to_dataarray(CHANNEL)
    if channels is not None and CHANNEL in field.coords and CHANNEL in field.dims:
        return field.sel({CHANNEL: list(channels)})
    return field
