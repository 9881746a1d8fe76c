"""Make a ``Table`` of a pandas DataFrame or Series, for ``selection``."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchda.core.extras import require
from torchda.files.table import Cells, Table, folded, split_brackets
from torchda.files.time.detection import names_time


def as_text(values: np.ndarray) -> np.ndarray:
    """Return any objects as trimmed text, which is empty for those that pandas takes as missing."""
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
    return as_text(series.to_numpy(dtype=object))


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
