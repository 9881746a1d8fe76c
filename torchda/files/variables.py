"""Make a ``Table`` of an xarray object, for ``selection``. NetCDF comes as xarray."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchda.core.extras import require
from torchda.core.warning import warn
from torchda.files.frames import as_text
from torchda.files.table import Cells, Table, folded
from torchda.files.time.detection import names_time

MAX_VALUES = 2**28
#: What the NetCDF library leaves where nothing was written.
_UNWRITTEN = np.float32(9.96921e36)


class DatasetVariables:
    """The variables of a dataset that run along its time axis, each as ``(times, ...)``.

    Attributes:
        keys: The name of each such variable, in the order of the columns of ``table``.
        time: The positions of those that tell the time.
        data: The positions of those that are measurements.

    The variables named in ``constant`` are columns too, even if they do not change in time.
    """

    def __init__(
        self, data: Any, source: str, time: Sequence[Any], batch: Any, constant: Sequence[Any] = ()
    ) -> None:
        xarray = require("xarray", "files")
        if isinstance(data, xarray.DataArray):
            data = data.to_dataset(name="value" if data.name is None else data.name)
        data = xarray.decode_cf(data, decode_times=False, decode_timedelta=False)
        self.source, self.batch = source, batch
        keys = [*data.variables, *(axis for axis in data.dims if axis not in data.variables)]
        every = self._named(keys)
        chosen = [keys[every.find(key, "time")] for key in time] or [self._time_of(data, keys)]
        if data[chosen[0]].ndim == 0:
            data = data.set_coords(chosen[0]).expand_dims(chosen[0])
        self.dataset, self.axis = data, _time_axis(data, chosen, source)
        if batch is not None:
            self.labels = self._labels_of(batch, keys)
            self.batch = self.labels.dims[0]
        along = [key for key in keys if self.axis in data[key].dims]
        named = [keys[every.find(k, "position or std")] for k in constant if isinstance(k, str)]
        self.keys = list(dict.fromkeys([*along, *named]))
        self._names = self._named(self.keys).names
        #: The dimensions over which every variable but the time is repeated, if it lacks them.
        self.point_axes: list[Any] = []
        self.time = [self.keys.index(key) for key in chosen]
        self.calendar = _calendar(data[chosen[0]])
        bounds = {_attribute(data[k], a) for k in data.variables for a in ("bounds", "climatology")}
        self.data = [
            i
            for i, key in enumerate(self.keys)
            if key in data.data_vars
            and key not in (*bounds, *chosen)
            and data[key].dtype.kind in "biuf"
        ]

    def table(self) -> Table:
        """Return a column for each of ``keys``. Keeping it here would make a reference cycle."""
        return Table(
            self.source,
            list(map(str, self.keys)),
            self._fetch,
            units=[_units(self.dataset[key]) for key in self.keys],
            remark=f" These are its variables along {self.axis!r}.",
        )

    def _named(self, keys: Sequence[Any]) -> Table:
        """Return a table that serves only to find a name among these."""
        return Table(self.source, list(map(str, keys)), self._fetch)

    def _labels_of(self, batch: Any, keys: Sequence[Any]) -> Any:
        """Return the dimension that ``batch`` names, or a variable along one, such as names."""
        data = self.dataset
        choices = [axis for axis in data.dims if axis != self.axis]
        is_dimension = folded(str(batch)) in (folded(str(axis)) for axis in choices)
        if isinstance(batch, str) and not is_dimension:
            along = [(axis,) for axis in choices]
            choices += [key for key in keys if key not in choices and data[key].dims in along]
        return data[choices[self._named(choices).find(batch, "batch")]]

    def as_points(self, values: list[int], errors: list[int], coordinates: list[int]) -> None:
        """Give these variables one layout, that of the time and the ``coordinates`` together."""
        variables = {i: self.dataset[self.keys[i]] for i in (*values, *errors, *coordinates)}
        spanned = (axis for i in coordinates for axis in variables[i].dims)
        self.point_axes = list(dict.fromkeys([self.axis, *spanned]))
        for i in (*values, *errors):
            name, sizes = self._names[i], variables[i].sizes
            for axis in sizes:
                if axis not in (*self.point_axes, self.batch) and sizes[axis] > 1:
                    raise ValueError(
                        f"{name!r} in {self.source} runs along {axis!r}, but position does not. "
                        "Name that dimension in batch=, or select one entry with xarray"
                    )
            for axis in self.point_axes if i in values else ():
                if axis not in sizes and self.dataset.sizes[axis] > 1:
                    raise ValueError(
                        f"position runs along {axis!r} in {self.source}, but {name!r} does not: "
                        "name the variables that were measured at those points in columns="
                    )

    def _time_of(self, data: Any, keys: Sequence[Any]) -> Any:
        """Return the variable that tells the time, by the first test that only one passes."""
        tests: list[Callable[[Any], bool]] = [
            lambda v: v.attrs.get("axis") == "T" or v.attrs.get("standard_name") == "time",
            lambda v: str(v.name).lower() == "time",
            lambda v: v.dtype.kind == "M" or " since " in _units(v).lower(),
            lambda v: str(v.name).lower() in ("times", "date", "datetime"),
            lambda v: v.name in data.dims and names_time(str(v.name)),
        ]
        # A series of times comes before a single time, and both before a dimension with no values.
        series, single = ([k for k in data.variables if data[k].ndim == n] for n in (1, 0))
        bare = [key for key in keys if key not in data.variables]
        for group, test in itertools.product((series, single, bare), tests):
            if len(found := [key for key in group if test(data[key])]) == 1:
                return found[0]
        if not keys:
            raise ValueError(f"{self.source} has no variables. For a group, open it with xarray")
        raise ValueError(
            f"it is not clear which of {series + bare} in {self.source} is the time: pass time="
        )

    def _fetch(self, positions: Sequence[int], most: int | None) -> Cells:
        variables = [self.dataset[self.keys[i]] for i in positions]
        points = math.prod(self.dataset.sizes[axis] for axis in self.point_axes)
        if (count := sum(max(variable.size, points) for variable in variables)) > MAX_VALUES:
            raise ValueError(
                f"{self.source} has {count:,} values to read, past the limit of {MAX_VALUES:,}. "
                "Name fewer columns=, or select a part with xarray and pass that"
            )
        cells = [self._values(v, i in self.time) for i, v in zip(positions, variables, strict=True)]
        return cells, lambda row: f"index {row} of {self.axis!r}"

    def _values(self, variable: Any, is_time: bool) -> np.ndarray:
        leading = [self.axis]
        if not is_time:
            batch = [] if self.batch is None else [self.batch]
            leading = list(dict.fromkeys([*leading, *batch, *self.point_axes]))
        sizes = {axis: self.dataset.sizes[axis] for axis in (*leading, *variable.dims)}
        values = np.asarray(variable.variable.set_dims(sizes).values)
        if values.dtype.kind in "OSUT":
            if hasattr(values.flat[0], "calendar"):
                return np.asarray(
                    require("cftime", "files").date2num(values, _units(variable)), float
                )
            if values.ndim > 1:
                raise ValueError(f"{variable.name!r} in {self.source} holds text, not numbers")
            return as_text(values)
        if is_time and values.dtype == np.int64 and (absent := values == -(2**63)).any():
            return np.where(absent, np.nan, values)  # as xarray writes a missing date
        if is_time or values.dtype.kind not in "iuf":
            return values
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
        low, high = _valid_range(variable)
        unwritten = values == _UNWRITTEN
        if (invalid := ((values < low) | (values > high)) & ~unwritten).any():
            warn(
                f"{self.source}: {invalid.sum():,} values of {variable.name!r} lie outside its "
                f"declared valid range, {low:g} to {high:g}, and count as missing"
            )
        return np.where(invalid | unwritten, np.nan, values)

    def entry_names(self, position: int) -> list[str]:
        """Return a name for each entry of a variable, once it is flattened."""
        variable, name = self.dataset[self.keys[position]], self._names[position]
        axes = [axis for axis in variable.dims if axis not in (self.axis, self.batch)]
        if math.prod(variable.sizes[axis] for axis in axes) == 1:
            return [name]
        labels = [
            as_text(variable[axis].values)
            if variable[axis].dtype.kind in "OSUT"
            else map(str, range(variable.sizes[axis]))
            for axis in axes
        ]
        return [f"{name}[{','.join(entry)}]" for entry in itertools.product(*labels)]

    def members(self) -> list[Any]:
        """Return the labels along the batch dimension."""
        values = self.labels.values
        labels = list((as_text(values) if values.dtype.kind == "S" else values).tolist())
        if self.labels.name == self.batch:
            return labels
        labels = as_text(values).tolist() if values.dtype.kind in "OUT" else labels
        if len(set(labels)) < len(labels) or any(x == "" or x != x for x in labels):
            raise ValueError(
                f"batch names {self.labels.name!r}, which has blank or repeated labels in "
                f"{self.source}: pass batch={self.batch!r}"
            )
        return labels


def _time_axis(data: Any, chosen: Sequence[Any], source: str) -> Any:
    """Return the one dimension of the variables that tell the time."""
    axes = {data[key].dims for key in chosen}
    if len(axes) > 1 or len(next(iter(axes))) > 1:
        raise ValueError(f"time must run along one axis, but in {source} it has {axes}")
    axis = axes.pop()[0]
    if not data.sizes[axis]:
        raise ValueError(f"{source} has no times")
    return axis


def _calendar(time: Any) -> str:
    return str(_attribute(time, "calendar") or getattr(_first(time), "calendar", "")).lower()


def _units(variable: Any) -> str:
    if variable.dtype == object and hasattr(_first(variable), "calendar"):
        return str(variable.encoding.get("units", "days since 0001-01-01"))
    return str(_attribute(variable, "units") or "")


def _first(variable: Any) -> Any:
    return variable.values.flat[0] if variable.dtype == object and variable.size else None


def _attribute(variable: Any, name: str) -> Any:
    """xarray moves the attributes that it has acted on into ``encoding``."""
    return variable.attrs.get(name, variable.encoding.get(name))


def _valid_range(variable: Any) -> tuple[float, float]:
    """Return the declared range of a variable, in its unpacked units."""
    attributes = variable.attrs
    ends = [attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf)]
    given = [np.asarray(end) for end in attributes.get("valid_range", ends)]
    if len(given) != 2 or any(end.dtype.kind not in "iuf" or end.size != 1 for end in given):
        return -np.inf, np.inf
    low, high = (float(end.item()) for end in given)
    if any(end.dtype.kind in "iu" for end in given) and "scale_factor" in variable.encoding:
        # The range of a packed variable is in its packed units.
        scale, offset = variable.encoding["scale_factor"], variable.encoding.get("add_offset", 0)
        low, high = sorted(float(end * scale + offset) for end in (low - 0.5, high + 0.5))
    return low, high
