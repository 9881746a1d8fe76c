"""The grid of a run file, and the fields and covariances on it, for ``job``."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import torchda as da
from torchda.files.table import suggestion
from torchda.results.disk import open_netcdf

#: The keys of ``[grid]``, and of a field that is read from a file.
GRID_KEYS = ["coords", "periodic", "channels", "file", "variable"]
FIELD_KEYS = ["file", "variable"]
MAX_POINTS = 10**7


def read_field(path: Path, variable: Any) -> Any:
    """Return a variable of a NetCDF file, or a dataset of several, less dimensions of length 1."""
    with open_netcdf(path, decode_times=False) as dataset:
        known = [str(name) for name in dataset.data_vars]
        if variable is None and len(known) != 1:
            raise ValueError(f"needs variable, to choose among {known} in {path}")
        variable = known[0] if variable is None else variable
        for name in variable if isinstance(variable, list) else [variable]:
            if name not in known:
                near = suggestion(str(name), known)
                raise ValueError(f"variable has {name!r}, but {path} has {known}.{near}")
        return dataset[variable].squeeze(drop=True).load()


def listed_grid(table: Mapping[str, Any]) -> da.Grid:
    """Return the grid of a ``[grid]`` that gives its ``coords``."""
    if not isinstance(table.get("coords"), dict) or "variable" in table:
        raise ValueError(
            "needs either file and variable, or coords such as "
            "{ x = { first = 0, last = 10, spacing = 0.5 } }"
        )
    coords = {name: _coordinate(name, given) for name, given in table["coords"].items()}
    return da.Grid(coords, table.get("periodic"), channels=table.get("channels"))


def _coordinate(name: str, given: Any) -> Any:
    if not isinstance(given, dict):
        return given
    keys = ("first", "last", "spacing")
    if set(given) != set(keys) or not all(isinstance(given[key], int | float) for key in keys):
        raise ValueError(f"{name} in coords must be a list, or a number for each of {keys}")
    first, last, spacing = (given[key] for key in keys)
    cells = abs((last - first) / spacing) if spacing else 0
    if not 0.5 < cells <= MAX_POINTS or abs(cells - round(cells)) > 0.01:
        raise ValueError(
            f"{name} in coords runs from {first} to {last}, which must be a whole number of "
            f"spacings of {spacing}, from 1 to {MAX_POINTS:,}"
        )
    return np.linspace(first, last, round(cells) + 1)


def is_correlated(cov: Any) -> bool:
    """Whether a covariance is a table of the arguments of ``Grid.covariance``."""
    return isinstance(cov, dict) and "name" not in cov


def covariance(grid: da.Grid, table: Mapping[str, Any]) -> da.Covariance:
    """Return ``grid.covariance``, with ``std`` allowed in place of ``variance``."""
    options = dict(table)
    if "length_scale" not in options:
        raise ValueError(f"needs length_scale, but its keys are {list(options)}")
    if "std" in options:
        std = np.asarray(options.pop("std"))
        if "variance" in options or std.dtype.kind not in "if" or (std < 0).any():
            raise ValueError("takes either variance or std, as numbers that are not negative")
        options["variance"] = (std**2).tolist()
    return grid.covariance(**options)
