"""Match the ``position`` and ``channel`` of ``read_observations`` to its ``grid``."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

from torchda.files.records import Records
from torchda.files.table import Key, as_keys, folded, name_and_unit, suggestion
from torchda.grids.grid import Grid

_SYNONYMS = {"latitude": "lat", "longitude": "lon", "long": "lon", "lng": "lon"}
#: What to do in place of each argument that does not apply to points.
_REMEDIES = {
    "operator": "the operator is the interpolation to each point. Choose a field with channel=",
    "period": "angles cannot be interpolated across the wrap. Observe their sine and cosine",
    "exact_times": "each point takes the nearest step. Pass a shorter step=",
}


def checked_grid(grid: Any, **others: Any) -> Grid:
    """Return the grid, once none of the ``others`` is given."""
    if not isinstance(grid, Grid):
        raise TypeError(
            f"position needs grid, a Grid, but it is {type(grid).__name__}: pass "
            "grid=da.Grid({'lat': lat, 'lon': lon}) or grid=da.Grid.from_xarray(field)"
        )
    for name, value in others.items():
        if value is not None:
            raise ValueError(f"{name} does not go with position, since {_REMEDIES[name]}")
    return grid


def _plain(name: Any) -> str:
    text = folded(name_and_unit(str(name))[0])
    return _SYNONYMS.get(text, text)


def position_keys(position: Any, grid: Grid) -> list[Key]:
    """Return the column of each of the grid's coordinates, in their order."""
    axes: list[Key] = list(grid.coords)
    if isinstance(position, Mapping):
        if set(position) != set(axes):
            raise ValueError(
                f"position has the keys {list(position)}, but the grid's coordinates are {axes}. "
                f"Give a column for each, as in {{{axes[0]!r}: 'its column'}}"
            )
        return [position[axis] for axis in axes]
    keys = axes if position is None else as_keys(position)
    if len(keys) != len(axes):
        raise ValueError(f"position is {keys}, but the grid needs a column for each of {axes}")
    # A column with the name of a coordinate is that coordinate, wherever it is listed.
    wanted = [_plain(axis) for axis in axes]
    named = {_plain(key): key for key in keys if _plain(key) in wanted}
    rest = iter(key for key in keys if key not in named.values())
    if len(set(wanted)) < len(wanted) or len(set(keys)) < len(keys):
        return keys
    return [named[axis] if axis in named else next(rest) for axis in wanted]


def channels_of(records: Records, channel: Any, grid: Grid) -> list[int]:
    """Return the index of the channel that each chosen column measures."""
    table, fields = records.table, grid.channels
    names = [table.names[i] for i in records.chosen]
    if fields is None:
        if channel is not None:
            raise ValueError(f"channel is {channel!r}, but the grid has no channels: leave it out")
        if len(names) > 1:
            raise ValueError(
                f"the columns of values in {table.source} are {names[:30]}, but the grid has one "
                "field. Name one in columns=, or give the grid channels="
            )
        return [0]
    if isinstance(channel, Mapping):
        given = records.by_position(channel, "channel")
        wanted = [given.get(i, table.names[i]) for i in records.chosen]
    elif channel is None:
        wanted = [0] if len(names) == len(fields) == 1 else list(names)
    elif len(wanted := as_keys(channel)) != len(names):
        raise ValueError(
            f"channel is {channel!r}, but the columns of values are {names[:30]}: give one for each"
        )
    return [_index(field, name, fields) for field, name in zip(wanted, names, strict=True)]


def _index(field: Any, column: str, fields: tuple[str, ...]) -> int:
    if isinstance(field, numbers.Integral) and not isinstance(field, bool):
        found = [i for i in range(len(fields)) if field in (i, i - len(fields))]
    else:
        found = [i for i, name in enumerate(fields) if name == field]
        found = found or [i for i, name in enumerate(fields) if folded(name) == folded(str(field))]
    if len(found) != 1:
        raise ValueError(
            f"the column {column!r} would measure the channel {field!r}, but the grid has "
            f"{list(fields)}.{suggestion(str(field), fields)} Say which, as in "
            f"channel={{{column!r}: {fields[0]!r}}}, or leave the column out of columns="
        )
    return found[0]
