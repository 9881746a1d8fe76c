"""List each value of one source's ``Records`` with its place, its time and its error."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchda.files import deviations
from torchda.files.records import Records
from torchda.files.table import Column, as_keys
from torchda.files.time.times import Times


class Heading(NamedTuple):
    """A column of values, and the index of the channel that it measures."""

    name: str
    units: str
    channel: int


class Points(NamedTuple):
    """The values of one source that have a position. Each array leads with their number."""

    source: str
    headings: list[Heading]
    members: list[Any] | None
    #: Of each row of the source, or ``None`` if it tells no time.
    times: Times | None
    #: Locates the source's rows in messages.
    column: Column
    #: How many values had no position.
    unplaced: int
    rows: np.ndarray
    member: np.ndarray
    channels: np.ndarray
    positions: np.ndarray
    values: np.ndarray
    std: np.ndarray
    #: Whether the error was read from a column, and so is that of the single value.
    has_own_std: np.ndarray


def of(records: Records, channels: list[int], cov: Any, std: Any) -> Points:
    """Return the points, given the channel of each chosen column."""
    table, chosen, coordinates = records.table, records.chosen, records.coordinates
    for i in coordinates:
        if i in chosen or coordinates.count(i) > 1:
            where = "columns and position both name" if i in chosen else "position repeats"
            raise ValueError(f"{where} {table.names[i]!r}: name each column once")
    # The axes are the member of a dataset, the row, the point within the row, and the column.
    values = np.stack([records.blocks[i] for i in chosen], -1)
    positions = np.stack([records.blocks[i] for i in coordinates], -1)
    measured, placed = ~np.isnan(values), ~np.isnan(positions).any(-1, keepdims=True)
    layer, rows, within, columns = index = np.nonzero(measured & placed)

    errors = _from_cov(records, cov) if std is None else deviations.of(records, std)
    if errors.ndim == 1:
        errors = errors[columns]
    else:
        errors = errors.reshape(*values.shape[:2], len(chosen), -1).swapaxes(2, 3)[index]
    entries = [None] * len(chosen) if std is None else deviations.by_column(records, std)
    own = np.array([isinstance(entry, str) for entry in entries])
    return Points(
        source=table.source,
        headings=[Heading(*entry) for entry in zip(*records.headings(), channels, strict=True)],
        members=records.members,
        times=records.times,
        column=records.columns[chosen[0]],
        unplaced=int((measured & ~placed).sum()),
        rows=rows,
        member=layer + records.member[rows],
        channels=np.array(channels)[columns],
        positions=positions[layer, rows, within],
        values=values[index],
        std=errors.astype(float),
        has_own_std=own[columns],
    )


def _from_cov(records: Records, cov: Any) -> np.ndarray:
    """Return the standard deviation of each chosen column."""
    table, chosen = records.table, records.chosen
    if isinstance(cov, Mapping):
        given = {table.find(key, "cov"): variance for key, variance in cov.items()}
        variances = [given.get(i) for i in chosen]
    else:
        listed = cov.tolist() if isinstance(cov, Tensor | np.ndarray) else cov
        variances = as_keys(1.0 if listed is None else listed)
        variances *= len(chosen) if len(variances) == 1 else 1
    valid = all(isinstance(v, numbers.Real) and 0 < float(v) < np.inf for v in variances)
    if not valid or len(variances) != len(chosen):
        raise ValueError(
            "with position, errors are independent, so cov must be a positive variance, or one for "
            f"each of {[table.names[i] for i in chosen]}, but it is {cov!r:.80}. For an error per "
            "value, name its column in std="
        )
    return np.sqrt(np.array(variances, float))
