"""Make a ``Table`` of a pandas or xarray object, for ``reading``. NetCDF comes as xarray."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchda.core.extras import require
from torchda.core.warning import warn
from torchda.files.table import Cells, Table, folded, split_brackets
from torchda.files.time.times import names_time

MAX_VALUES = 2**28
#: What the NetCDF library leaves where nothing was written.
_UNWRITTEN = np.float32(9.96921e36)


def _as_text(values: np.ndarray) -> np.ndarray:
    empty = require("pandas", "files").isna(values)
    cells = (
        value.decode("utf-8", "replace") if isinstance(value, bytes) else value for value in values
    )
    return np.array(
        ["" if e else str(c).strip() for c, e in zip(cells, empty, strict=True)], object
    )


def _cells(series: Any) -> np.ndarray:
    """Return a pandas column as numbers, dates in UTC, durations or text."""
    if series.dtype.name.startswith("period"):
        series = series.dt.start_time
    series = series.infer_objects()
    if series.dtype.kind == "M" and series.dt.tz is not None:
        series = series.dt.tz_convert(None)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biufcmM":
        return np.asarray(series.to_numpy())
    if series.dtype.kind in "biuf":
        return np.asarray(series.to_numpy(dtype=float, na_value=np.nan))
    return _as_text(series.to_numpy(dtype=object))


def frame_table(frame: Any, time: Sequence[Any]) -> tuple[Table, list[int]]:
    """Return a DataFrame's columns followed by its index, and the positions of the latter."""
    pandas = require("pandas", "files")
    given = getattr(frame, "columns", ())
    numbered = {label: str(label) for label in given if isinstance(label, numbers.Real)}
    frame = frame.to_frame() if frame.ndim == 1 else frame
    if not len(frame):
        raise ValueError("the DataFrame has no rows")
    index, width = frame.index, frame.shape[1]
    labels = [label if isinstance(label, tuple) else (label,) for label in frame.columns]
    headings = [" ".join(map(str, label)).strip() for label in labels]
    columns = [frame.iloc[:, i] for i in range(width)]
    # An index of dates with no name answers to the one that the user gives the time.
    dated = index.dtype.kind in "mM" and len(time) == 1 and names_time(str(time[0]))
    absent = dated and folded(time[0]) not in (folded(split_brackets(h)[0]) for h in headings)
    for level, name in enumerate(index.names):
        unnamed = time[0] if absent else "index"
        if (heading := unnamed if name is None else str(name)) not in headings:
            headings.append(heading)
            columns.append(pandas.Series(index.get_level_values(level)))

    def fetch(positions: Sequence[int], most: int | None) -> Cells:
        return [_cells(columns[i].iloc[:most]) for i in positions], lambda row: f"row {index[row]}"

    units = frame.attrs.get("units")
    listed = [str(units.get(name, "")) for name in headings] if isinstance(units, dict) else []
    zoned = [i for i, column in enumerate(columns) if getattr(column.dtype, "tz", None)]
    table = Table("the DataFrame", headings, fetch, listed, zoned=zoned, numbered=numbered)
    return table, list(range(width, len(headings)))


class DatasetVariables:
    """The variables of a dataset that run along its time axis, each as ``(times, ...)``.

    Attributes:
        table: One column for each such variable.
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
        every = Table(source, list(map(str, keys)), self._fetch)
        chosen = [keys[every.find(key, "time")] for key in time] or [self._time_of(data, keys)]
        if data[chosen[0]].ndim == 0:
            data = data.set_coords(chosen[0]).expand_dims(chosen[0])
        axes = {data[key].dims for key in chosen}
        if len(axes) > 1 or len(next(iter(axes))) > 1:
            raise ValueError(f"time must run along one axis, but in {source} it has {axes}")
        self.dataset, self.axis = data, axes.pop()[0]
        if not data.sizes[self.axis]:
            raise ValueError(f"{source} has no times")
        if batch is not None:
            others = [axis for axis in data.dims if axis != self.axis]
            if folded(str(batch)) not in (folded(str(axis)) for axis in others):
                # A variable along one of them, such as the stations' names, labels the members.
                along = [(axis,) for axis in others]
                labels = [key for key in keys if key not in others and data[key].dims in along]
                others += labels if isinstance(batch, str) else []
            choices = Table(source, list(map(str, others)), self._fetch)
            self.labels = data[others[choices.find(batch, "batch")]]
            self.batch = self.labels.dims[0]
        self.keys = [key for key in keys if self.axis in data[key].dims]
        named = (
            keys[every.find(key, "position or std")] for key in constant if isinstance(key, str)
        )
        self.keys = list(dict.fromkeys([*self.keys, *named]))
        #: The dimensions over which every variable but the time is repeated, if it lacks them.
        self.point_axes: list[Any] = []
        self.table = Table(
            source,
            list(map(str, self.keys)),
            self._fetch,
            units=[self._units(data[key]) for key in self.keys],
            remark=f" These are its variables along {self.axis!r}.",
        )
        self.time = [self.keys.index(key) for key in chosen]
        clock = data[chosen[0]]
        self.calendar = str(
            _attribute(clock, "calendar") or getattr(_first(clock), "calendar", "")
        ).lower()
        bounds = {_attribute(data[k], a) for k in data.variables for a in ("bounds", "climatology")}
        self.data = [
            i
            for i, key in enumerate(self.keys)
            if key in data.data_vars
            and key not in (*bounds, *chosen)
            and data[key].dtype.kind in "biuf"
        ]

    def as_points(self, values: list[int], errors: list[int], coordinates: list[int]) -> None:
        """Give these variables one layout, that of the time and the ``coordinates`` together."""
        variables = {i: self.dataset[self.keys[i]] for i in (*values, *errors, *coordinates)}
        spanned = (axis for i in coordinates for axis in variables[i].dims)
        self.point_axes = list(dict.fromkeys([self.axis, *spanned]))
        for i in (*values, *errors):
            name, sizes = self.table.names[i], variables[i].sizes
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
            lambda v: v.dtype.kind == "M" or " since " in self._units(v).lower(),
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

    def _units(self, variable: Any) -> str:
        if variable.dtype == object and hasattr(_first(variable), "calendar"):
            return str(variable.encoding.get("units", "days since 0001-01-01"))
        return str(_attribute(variable, "units") or "")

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
                    require("cftime", "files").date2num(values, self._units(variable)), float
                )
            if values.ndim > 1:
                raise ValueError(f"{variable.name!r} in {self.source} holds text, not numbers")
            return _as_text(values)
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

    def names(self, position: int) -> list[str]:
        """Return a name for each entry of a variable, once it is flattened."""
        variable, name = self.dataset[self.keys[position]], self.table.names[position]
        axes = [axis for axis in variable.dims if axis not in (self.axis, self.batch)]
        if math.prod(variable.sizes[axis] for axis in axes) == 1:
            return [name]
        labels = [
            _as_text(variable[axis].values)
            if variable[axis].dtype.kind in "OSUT"
            else map(str, range(variable.sizes[axis]))
            for axis in axes
        ]
        return [f"{name}[{','.join(entry)}]" for entry in itertools.product(*labels)]

    def members(self) -> list[Any]:
        """Return the labels along the batch dimension."""
        values = self.labels.values
        labels = list((_as_text(values) if values.dtype.kind == "S" else values).tolist())
        if self.labels.name == self.batch:
            return labels
        labels = _as_text(values).tolist() if values.dtype.kind in "OUT" else labels
        if len(set(labels)) < len(labels) or any(x == "" or x != x for x in labels):
            raise ValueError(
                f"batch names {self.labels.name!r}, which has blank or repeated labels in "
                f"{self.source}: pass batch={self.batch!r}"
            )
        return labels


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
