"""The ``std`` of ``read_observations``: numbers, or the columns that hold each value's error."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchda.files.records import Records
from torchda.files.table import as_keys


def _entries(std: Any) -> list[Any]:
    std = std.tolist() if hasattr(std, "tolist") else std
    return list(std.values()) if isinstance(std, Mapping) else as_keys(std)


def columns_in(std: Any) -> list[str]:
    """Return the names among the entries of ``std``, once all are names or positive numbers."""
    entries = _entries(std)
    for entry in entries:
        is_number = isinstance(entry, numbers.Real) and not isinstance(entry, bool)
        if not (isinstance(entry, str) or (is_number and 0 < entry < math.inf)):
            raise ValueError(
                f"std must hold positive numbers or names of columns, but it has {entry!r:.60}"
            )
    return [entry for entry in entries if isinstance(entry, str)]


def by_column(records: Records, std: Any) -> list[Any]:
    """Return the entries of ``std`` in the order of the chosen columns."""
    table, chosen, entries = records.table, records.chosen, _entries(std)
    if isinstance(std, Mapping):
        given = dict(zip((table.find(key, "std") for key in std), entries, strict=True))
        if lacking := [table.names[i] for i in chosen if i not in given]:
            raise ValueError(f"std must have an entry for each column, but lacks {lacking[0]!r}")
        return [given[i] for i in chosen]
    return entries * len(chosen) if len(entries) == 1 else entries


def of(records: Records, std: Any) -> np.ndarray:
    """Return ``(p,)`` if all are numbers, else one for each value, with NaN where it has none."""
    table, chosen, entries = records.table, records.chosen, by_column(records, std)
    widths, is_fixed = [len(records.names[i]) for i in chosen], not columns_in(entries)
    if is_fixed and len(entries) == sum(widths):
        return np.array(entries, float)
    if len(entries) != len(chosen):
        raise ValueError(
            f"std has {len(entries)} entries, but the columns of values are "
            f"{[table.names[i] for i in chosen[:30]]}: give one, or one for each"
        )
    if is_fixed:
        return np.repeat(np.array(entries, float), widths)
    pairs = zip(chosen, entries, strict=True)
    return np.concatenate([_of_column(records, i, entry) for i, entry in pairs], -1)


def _of_column(records: Records, position: int, entry: str | float) -> np.ndarray:
    values, name = records.blocks[position], records.table.names[position]
    if not isinstance(entry, str):
        return np.where(np.isnan(values), np.nan, entry)
    own = records.table.find(entry, "std")
    errors, column = records.blocks[own], records.columns[own]
    if own in records.chosen:
        raise ValueError(f"std and columns both name {column.name!r}: leave it out of columns")
    if errors.shape[-1] not in (1, values.shape[-1]):
        raise ValueError(
            f"std names {column.name!r}, which has {errors.shape[-1]} entries at each time, but "
            f"{name!r} has {values.shape[-1]}"
        )
    needed = ~np.isnan(values)
    for coordinate in records.coordinates:
        needed &= ~np.isnan(records.blocks[coordinate])
    if (bad := (needed & ~(errors > 0)).any((0, 2))).any():
        raise column.error(
            bad,
            f"must be a positive standard deviation, as {name!r} has a value there. Correct it, or "
            "leave out that value",
        )
    return np.where(np.isnan(values), np.nan, errors)
