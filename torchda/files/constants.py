"""Read values that are constant within each member, such as a dose, for a run file."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchda.files import alignment
from torchda.files.options import Format
from torchda.files.reading import LabeledObservations
from torchda.files.records import read_records
from torchda.files.selection import Request
from torchda.files.table import Key


def read_constant(
    path: Any, column: str, batch: Key | None, like: LabeledObservations, form: Format
) -> np.ndarray:
    """Return one number for each member of ``like``, or a single one if there is no ``batch``.

    A member may have many rows, of which some are blank. The rest must agree.
    """
    records = read_records(path, Request(column, time=False, batch=batch), None, form)
    values, cells = records.values(), records.columns[records.chosen[0]]
    if values.shape[-1] > 1:
        raise ValueError(f"{column!r} in {cells.source} has several entries, but must have one")
    order, members = alignment.member_order(records, like)
    found = np.empty(len(order))
    for i, member in enumerate(order):
        own = values[member if len(values) > 1 else 0, :, 0]
        rows = np.flatnonzero(~np.isnan(own) & ((records.member == member) | (len(values) > 1)))
        whose = "" if members is None else f" for {members[i]!r}"
        if not len(rows):
            raise ValueError(f"{cells.source}, column {cells.name!r}: there is no value{whose}")
        if len(others := rows[own[rows] != own[rows[0]]]):
            raise cells.error(
                others[0],
                f"differs from {cells.place(int(rows[0]))}, but a parameter has one value{whose}. "
                "Tell members apart with batch, or read what changes in time as an input",
            )
        found[i] = own[rows[0]]
    return found if members is not None else found[0]
