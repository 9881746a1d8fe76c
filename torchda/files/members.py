"""Tell the series of a long table apart by their labels, for ``records``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchda.core.warning import warn
from torchda.files.numerals import blank
from torchda.files.table import Column, folded

_SUMMARIES = frozenset(["total", "totals", "grand total", "sum", "summe", "gesamt", "average"])


def plain_label(label: Any) -> str:
    """Return what is left of a member's label when slips of typing are ignored."""
    return "".join(filter(str.isprintable, folded(str(label)))).rstrip(".")


def _warn_of_labels(column: Column, labels: list[Any]) -> None:
    """Warn of the first label that is probably no series of its own."""
    seen: dict[str, str] = {}
    for label in (label for label in labels if isinstance(label, str)):
        if (other := seen.setdefault(plain := plain_label(label), label)) != label:
            problem = f"and {other!r} were read as two series. If they are one, spell them alike"
        elif plain in _SUMMARIES and len(labels) > 1:
            problem = "was read as a series. If it sums up the others, leave it out with skip="
        else:
            continue
        warn(str(column.error(column.cells == label, problem)))
        return


def sorted_labels(cells: Sequence[Any]) -> list[Any]:
    """Return the distinct labels in order, which for digits is that of their numbers."""
    labels = sorted(set(cells))
    if all(isinstance(label, str) and label.isdecimal() for label in labels):
        labels.sort(key=int)
    return labels


def members_of(columns: list[Column], rows: int) -> tuple[np.ndarray, list[Any] | None]:
    """Return each row's member, and the members' labels. They are sorted, as rows may not be."""
    if not columns:
        return np.zeros(rows, np.int64), None
    if len(columns) > 1:
        raise ValueError("batch must name one column")
    # "NA" may be a label, such as the code of Namibia.
    if (empty := blank(columns[0]) & (columns[0].cells.astype(str) != "NA")).any():
        problem = "does not say which series of batch= the row belongs to"
        raise columns[0].error(empty, f"{problem}. Name one, or leave out the row with skip=")
    cells = columns[0].cells.tolist()
    labels = sorted_labels(cells)
    _warn_of_labels(columns[0], labels)
    number = {label: i for i, label in enumerate(labels)}
    return np.array([number[cell] for cell in cells]), labels
