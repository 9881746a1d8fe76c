"""The parts of values whose pickle tells how they were built or used, for ``fingerprint``."""

from __future__ import annotations

import datetime
import decimal
import functools
import sys
from pathlib import PurePath
from typing import Any

import numpy as np

from torchda.grids.grid import Grid
from torchda.grids.interpolation import Interpolation


def _is(value: Any, module: str, *classes: str) -> bool:
    """Whether a value is of a library's own class, and of no subclass that a user wrote."""
    library, kind = sys.modules.get(module), type(value)
    if library is None or not kind.__module__.startswith(module):
        return False
    return isinstance(value, tuple(getattr(library, name, ()) for name in classes))


def canonical_parts(value: Any) -> list[Any]:
    """Return parts that are the same for equal values, or nothing if the type is not known."""
    kind = type(value)
    if isinstance(value, PurePath):
        return ["path", str(value)]
    if kind is Grid:  # its attributes, such as a file's history, bear on no result
        axes = [(name, points.astype(np.float64)) for name, points in value.coords.items()]
        return ["grid", axes, sorted(value.periodic.items()), value.mask, value.channels]
    if kind is Interpolation:  # its width changes only the rounding
        return ["interpolation", value.grid]
    if kind is functools.partial:
        return ["partial", value.func, value.args, sorted(value.keywords.items()), vars(value)]
    if kind is decimal.Decimal and value.is_finite():
        return ["decimal", value.as_integer_ratio()]
    if kind is datetime.timezone:
        return ["timezone", value.utcoffset(None)]
    if _is(value, "numpy.ma", "MaskedArray"):
        return ["masked", np.asarray(value), np.ma.getmaskarray(value), np.asarray(value.filled())]
    if _is(value, "scipy.sparse", "sparray", "spmatrix"):
        entries = value.tocoo(copy=True)
        entries.sum_duplicates()
        entries.eliminate_zeros()
        places = getattr(entries, "coords", None) or (entries.row, entries.col)
        return [kind.__name__, value.shape, np.array(places, np.int64), entries.data]
    return _labeled_parts(value)


def _labeled_parts(value: Any) -> list[Any]:
    """Return the labels and the data of a pandas or xarray object, without blocks and caches."""
    if _is(value, "pandas", "DataFrame"):
        return ["frame", value.columns, value.index, [c for _, c in value.items()], value.attrs]
    if _is(value, "pandas", "Series"):
        return ["series", value.name, value.index, value.dtype, value.to_numpy(), value.attrs]
    if _is(value, "pandas", "Index"):
        return ["index", list(value.names), value.dtype, value.to_numpy()]
    if _is(value, "xarray", "Dataset"):
        return ["dataset", dict(value.data_vars), _coordinates(value), value.attrs]
    if _is(value, "xarray", "DataArray"):
        return ["array", value.name, value.variable, _coordinates(value)]
    if _is(value, "xarray", "Variable") and value._in_memory:  # any other counts by its source
        return ["variable", value.dims, value.values, value.attrs]
    return []


def _coordinates(value: Any) -> list[Any]:
    return [(name, value.coords[name].variable) for name in sorted(value.coords, key=str)]
