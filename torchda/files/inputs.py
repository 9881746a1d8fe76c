"""``read_inputs``: a row for every model step from the ``Records`` of a source."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.core.clock import Clock
from torchda.core.durations import as_step
from torchda.core.memory import require_memory
from torchda.core.tensors import as_count
from torchda.files import alignment, input_rows, resampling
from torchda.files.options import Format, check_switches
from torchda.files.reading import LabeledObservations
from torchda.files.records import Records, read_records
from torchda.files.selection import Request
from torchda.files.table import Key, abridged
from torchda.observation_checks import MAX_STEPS


@dataclass(frozen=True, eq=False, repr=False)
class LabeledInputs:
    """Inputs that keep what their file said of them. Pass it as ``inputs``; a slice is a tensor.

    Attributes:
        values: ``(K, m)``, or ``(members, K, m)``. Row k holds from step k to k + 1.
        names: The name of each column of ``values``.
        units: The units of each column, or ``""``.
        clock: The time of any model step, unless rows were merely counted.
        members: The label of each member of the batch, if ``batch`` was given.
    """

    values: Tensor
    names: list[str]
    units: list[str]
    clock: Clock | None
    members: list[Any] | None

    @property
    def shape(self) -> torch.Size:
        return self.values.shape

    @property
    def times(self) -> np.ndarray:
        """The time from which each row holds, as numbers or ``datetime64``."""
        return (self.clock or Clock()).times(np.arange(self.shape[-2]))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return (np.array if copy else np.asarray)(self.values.numpy(), dtype)

    def __getitem__(self, index: Any) -> Tensor:
        return self.values[index]

    def __repr__(self) -> str:
        counted = f", counted {self.clock}" if self.clock else ""
        return f"Inputs {abridged(self.names, 6)}: values of shape {tuple(self.shape)}{counted}"


def read_inputs(
    path: Any,
    columns: Key | Sequence[Key] | None = None,
    time: Key | Sequence[Key] | bool | None = None,
    step: Any = None,
    missing: Any = None,
    *,
    like: LabeledObservations | None = None,
    gaps: str | Mapping[Key, str] = "refuse",
    repeats: str | Mapping[Key, str] | None = None,
    steps: int | None = None,
    batch: Key | None = None,
    start: Any = None,
    snap: bool = False,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    time_units: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    header: int | bool | None = None,
    skip: int | Sequence[int] = (),
    encoding: str | None = None,
    marks: str | Sequence[str] = (),
    zone: str | None = None,
) -> LabeledInputs:
    r"""Read a model's inputs from any source that ``read_observations`` takes.

    The options that are not listed here are those of ``read_observations``.

    Args:
        like: Observations that were read from a file. The inputs get their clock, and their
            members in their order, and must last as long as they do.
        gaps: What a step with no value gets. ``"refuse"`` raises a ``ValueError`` with the column
            and the time, ``"hold"`` takes the last value before it, ``"interpolate"`` is linear in
            time, and ``"zero"`` suits events such as doses. A dict gives a rule by column.
        repeats: For a record finer than the step: the ``"mean"``, ``"sum"``, ``"first"`` or
            ``"last"`` of the rows from step k up to k + 1. A dict gives a rule by column.
        steps: The number of rows, K. By default as many as the file gives.

    Returns:
        What a problem takes as ``inputs``, with ``values`` of shape ``(K, m)``, or
        ``(members, K, m)`` with ``batch``. The problem checks its clock and its members.

    Example:
        >>> import io
        >>> flow = da.read_observations(io.StringIO("day,flow\n1,2.5\n4,3.5\n"), step=1)
        >>> weather = io.StringIO("day,heat\n1,10\n2,\n4,16\n")
        >>> da.read_inputs(weather, like=flow, gaps="interpolate").values.tolist()
        [[10.0], [12.0], [14.0], [16.0]]
    """
    check_switches(snap=snap)
    if like is not None and not isinstance(like, LabeledObservations):
        raise TypeError(
            f"like must be what read_observations returns, not {type(like).__name__}. For other "
            "observations, give the time of step 0 in start= and that of one step in step="
        )
    if steps is not None and as_count(steps, "steps", minimum=1) > MAX_STEPS:
        raise ValueError(f"steps is {steps:,}, past the limit of {MAX_STEPS:,}")
    step = as_step(step)
    form = Format(
        missing=missing,
        dayfirst=dayfirst,
        date_format=date_format,
        time_units=time_units,
        decimal=decimal,
        separator=separator,
        header=header,
        skip=skip,
        encoding=encoding,
        marks=marks,
        zone=zone,
    )
    request = Request(columns, time, batch)
    records = read_records(path, request, step or alignment.step_of(like), form)
    gap_rules = _rules(gaps, "gaps", resampling.GAPS, records, "refuse")
    merge_rules = _rules(repeats, "repeats", resampling.REPEATS, records, None)

    if records.times is None:
        rows = input_rows.counted_rows(records, step, start, like)
    else:
        merges = any(merge_rules)
        # A blank first row may be there to set step 0 for doses, or for sums.
        anchored = step is not None and ("zero" in gap_rules or merges)
        rows = input_rows.timed_rows(
            records, step, start, like, snap=snap, merges=merges, anchored=anchored
        )
    count, needed = (
        (steps, steps) if steps else input_rows.lengths(rows, like, records.times is None)
    )
    order, members = alignment.member_order(records, like)
    names, units = records.headings()
    what = f"{count:,} rows of inputs"
    require_memory(16.0 * len(order) * count * len(names), torch.device("cpu"), what, "Pass steps=")

    values = input_rows.resampled(records, rows, order, int(count), gap_rules, merge_rules)
    unfilled = np.asarray(np.isnan(values).any((0, 2)))
    if unfilled[:needed].any():
        row = int(unfilled.argmax())
        i, j = np.argwhere(np.isnan(values[:, row]))[0]
        whose = "" if members is None else f" of {members[i]!r}"
        raise ValueError(
            f"{records.table.source}, column {names[j]!r}{whose}: there is no value for "
            f"{_shown(rows.clock, row)}, and {np.isnan(values[i, :needed, j]).sum():,} of "
            f"{needed:,} steps lack one. {_advice(gap_rules[j], row)}"
        )
    if unfilled.any():
        values = values[:, : unfilled.argmax()]
    table = torch.from_numpy(values if batch is not None else values[0]).contiguous()
    return LabeledInputs(table, names, units, rows.clock, members)


def _rules(
    given: Any, name: str, choices: Sequence[str], records: Records, default: Any
) -> list[Any]:
    """Return the rule for each column of the values."""
    by_column = dict.fromkeys(records.chosen, given)
    if isinstance(given, Mapping):
        by_column = {records.table.find(key, name): rule for key, rule in given.items()}
    for position, rule in by_column.items():
        if rule != default and rule not in choices:
            raise ValueError(f"{name} must be one of {choices}, but it is {rule!r}")
        if position not in records.chosen:
            raise ValueError(f"{name} names {records.table.names[position]!r}, which is no input")
    return records.per_entry(by_column, default)


def _shown(clock: Clock | None, step: int) -> str:
    if clock is None:
        return f"step {step}"
    time = clock.times(step)
    text = np.datetime_as_string(time, "auto") if clock.dated else f"{time:.12g}"
    return f"the time {text} (step {step})"


def _advice(gaps: str, row: int) -> str:
    if gaps == "refuse":
        return "Fill the gap, or pass gaps='hold', 'interpolate' or 'zero'"
    if row == 0:
        return f"gaps={gaps!r} needs an earlier value: add one, or pass gaps='zero'"
    return "gaps='interpolate' needs a later value: add one, or pass gaps='hold'"
