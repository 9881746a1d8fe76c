"""Datasets with a grid's dimensions in place of ``state``, and back.

Solutions and cycled runs are laid out with a flat state first. ``on_grid`` is the last step of
writing either, and ``flattened`` the first of reading.
"""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchda.core.extras import require
from torchda.grids.grid import Grid

#: The variable that is True where a cell takes part, and the global attribute of the layout.
MASK, LAYOUT = "mask", "grid"
#: Attributes that would make a reader change a coordinate's values, or look for other variables.
ENCODING = ("scale_factor", "add_offset", "missing_value", "bounds", "coordinates", "dtype")
_NAME = re.compile(r"\w([^/\x00-\x1f\x7f]{0,60}[^/\x00-\x20\x7f])?")


def _plain(value: Any) -> Any:
    """Return an attribute as text, a number, or a list of either."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return value if value is None or type(value) in (bool, int, float) else str(value)


def grid_fields(grid: Grid) -> dict[str, Any]:
    """Return all that defines a grid, as arrays, numbers and text."""
    attrs = {name: {str(k): _plain(v) for k, v in own.items()} for name, own in grid.attrs.items()}
    fields = {"coords": dict(grid.coords), "periodic": dict(grid.periodic), "mask": grid.mask}
    return fields | {"channels": grid.channels, "attrs": attrs}


def grid_of(fields: Mapping[str, Any]) -> Grid:
    """Invert ``grid_fields``."""
    variable = require("xarray", "files").Variable
    points = fields["coords"].items()
    coords = {name: variable("axis", values, fields["attrs"][name]) for name, values in points}
    return Grid(coords, fields["periodic"], fields["mask"], fields["channels"])


def netcdf_attributes(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of a coordinate's attributes that NetCDF can hold."""

    def fits(name: str, value: Any) -> bool:
        kinds = set(map(type, value)) if isinstance(value, list) else {type(value)}
        usable = _NAME.fullmatch(name) and not name.startswith("_") and name not in ENCODING
        return bool(usable and kinds) and (kinds <= {int, float} or kinds == {str})

    plain = {str(name): _plain(value) for name, value in attrs.items()}
    return {name: value for name, value in plain.items() if fits(name, value)}


def dimension_names(grid: Grid) -> list[str]:
    """Return the grid's ``dims``, with its position for a name that NetCDF does not take."""
    return [name if _NAME.fullmatch(name) else f"axis#{i}" for i, name in enumerate(grid.dims)]


def on_grid(dataset: Any, grid: Grid | None) -> Any:
    """Unfold the axis ``state``. A name of ours that the grid has gets a trailing underscore."""
    if grid is None:
        return dataset
    dims = dimension_names(grid)
    dataset = dataset.drop_vars([k for k, v in dataset.coords.items() if "state" in v.dims])
    ours = {*map(str, dataset.variables), *map(str, dataset.dims), MASK} - {"state"}
    renamed: dict[str, str] = {}
    for name in sorted(ours.intersection(dims)):
        free = name
        while free in (*ours, *dims, *renamed.values()):
            free += "_"
        renamed[name] = free

    def changed(variables: Mapping[str, Any]) -> dict[str, Any]:
        found = {}
        for name, variable in variables.items():
            axes, values = [renamed.get(axis, axis) for axis in variable.dims], variable.values
            if axes[-1:] == ["state"]:
                axes, values = [*axes[:-1], *dims], values.reshape(*values.shape[:-1], *grid.shape)
            found[renamed.get(name, name)] = axes, values, variable.attrs
        return found

    fields, cells = grid_fields(grid), dims[-len(grid.cells) :]
    coords = changed(dataset.coords)
    if grid.channels is not None:
        coords[dims[0]] = dims[0], np.array(grid.channels, dtype=object)
    for axis, (name, points) in zip(cells, grid.coords.items(), strict=True):
        coords[axis] = axis, points, netcdf_attributes(grid.attrs[name])
    if grid.mask is not None:
        about = {"long_name": "whether the cell takes part"}
        coords[renamed.get(MASK, MASK)] = cells, grid.mask, about
    layout = {name: fields[name] for name in ("periodic", "channels", "attrs")}
    layout |= {"dims": dims, "masked": grid.mask is not None, "renamed": renamed}
    attributes = dataset.attrs | {LAYOUT: json.dumps(layout)}
    return type(dataset)(changed(dataset.data_vars), coords, attributes)


def flattened(dataset: Any) -> tuple[Any, Grid | None]:
    """Invert ``on_grid``. A file that was edited raises KeyError, TypeError or ValueError."""
    if LAYOUT not in dataset.attrs:
        return dataset, None
    attributes = dict(dataset.attrs)
    layout = json.loads(attributes.pop(LAYOUT))
    dims, names, mask = tuple(layout["dims"]), layout["attrs"], layout["renamed"].get(MASK, MASK)
    cells = dims[-len(names) :]
    coords = {name: dataset.variables[axis].values for name, axis in zip(names, cells, strict=True)}
    active = dataset.variables[mask].values if layout["masked"] else None
    grid = grid_of(layout | {"coords": coords, "mask": active})
    ours = {free: name for name, free in layout["renamed"].items()}

    def changed(variables: Mapping[str, Any]) -> dict[str, Any]:
        found = {}
        for name in (name for name in variables if name not in (*dims, mask)):
            variable = dataset.variables[name]
            axes, values = variable.dims, variable.values
            if axes[-len(dims) :] == dims:
                axes = (*axes[: -len(dims)], "state")
                values = values.reshape(*values.shape[: -len(dims)], grid.size)
            elif set(axes) & set(dims):
                raise ValueError(f"{name} has the axes {axes}, which must end with {dims}")
            found[ours.get(name, name)] = [ours.get(a, a) for a in axes], values, variable.attrs
        return found

    return type(dataset)(changed(dataset.data_vars), changed(dataset.coords), attributes), grid
