"""``read_inputs``: a row for every model step from the ``Records`` of a source."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.core.clock import Clock
from torchda.core.memory import require_memory
from torchda.core.tensors import as_count
from torchda.core.warning import warn
from torchda.files import alignment, events, resampling
from torchda.files.reading import LabeledObservations
from torchda.files.records import Format, Records, check_switches, read_records
from torchda.files.table import Key, abridged
from torchda.files.time import model_steps
from torchda.files.time.durations import as_step
from torchda.files.time.times import Times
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
    layout = separator, header, skip, encoding
    form = Format(missing, dayfirst, date_format, time_units, decimal, *layout, marks, zone)
    records = read_records(path, columns, time, batch, step or alignment.step_of(like), form)
    gap_rules = _rules(gaps, "gaps", resampling.GAPS, records, "refuse")
    merge_rules = _rules(repeats, "repeats", resampling.REPEATS, records, None)

    regular = ~events.off_spacing(records)
    if records.times is None:
        times, counted, clock = records.counted(step, start)
        clock, at = alignment.counted_clock(clock, like), counted.astype(float)
    else:
        times, clock = alignment.on_clock(records.times, step, start, like)
        # A blank first row may be there to set step 0 for doses, or for sums.
        anchored = step is not None and ("zero" in gap_rules or any(merge_rules))
        if like is None and not anchored and not regular.all():
            clock = model_steps.make_clock(events.among(times, regular), step, start)
        if any(merge_rules) and not snap:
            at = model_steps.fine_steps(times, clock)
        else:
            at = model_steps.rounded_steps(times, clock, snap)
        if start is None and (early := (at < 0) & regular).any():
            warn(
                f"{times.column.at(int(at.argmin()))}: {early.sum():,} rows lie before the steps, "
                f"which run {clock}, so the model is not run over them. To begin earlier, pass "
                "start= to read_observations. To agree, pass the time of step 0 as start= here"
            )
    is_constant = records.times is None and not at.any()
    needed = steps or (1 if is_constant else _needed_rows(like, at[regular]))
    last = 0 if like is None or is_constant else alignment.last_step(like)
    count = int(steps or max(at.max(), last, 0) // 1 + 1)
    if count > MAX_STEPS:
        problem = (
            f"is {count:,} steps on, past the limit of {MAX_STEPS:,}: check it, or pass steps="
        )
        raise times.column.error(at.argmax(), problem)
    order, members = alignment.member_order(records, like)
    names, units = records.headings()
    what = f"{count:,} rows of inputs"
    require_memory(16.0 * len(order) * count * len(names), torch.device("cpu"), what, "Pass steps=")

    spaced = records.times is not None and any(merge_rules) and not snap
    sampled = events.among(times, regular)
    expected = alignment.expected_rows(sampled, clock, count) if spaced and clock else None
    raw = records.values()
    values = np.empty((len(order), count, len(names)), raw.dtype)
    for i, (rows, series) in enumerate(_series(records, raw, times, order)):
        for j, (rule, merge) in enumerate(zip(gap_rules, merge_rules, strict=True)):
            known = ~np.isnan(series[:, j])
            own, record = rows[known], series[known, j]
            if merge is None:
                _require_one_row_a_step(times, own, at[own], record, rule, count)
            values[i, :, j] = resampling.resampled(
                at[own], record, count, rule, merge, expected, clock
            )

    unfilled = np.asarray(np.isnan(values).any((0, 2)))
    if unfilled[:needed].any():
        row = int(unfilled.argmax())
        i, j = np.argwhere(np.isnan(values[:, row]))[0]
        whose = "" if members is None else f" of {members[i]!r}"
        when = f"step {row}" if clock is None else f"the time {_shown(clock, row)} (step {row})"
        raise ValueError(
            f"{records.table.source}, column {names[j]!r}{whose}: there is no value for {when}, "
            f"and {np.isnan(values[i, :needed, j]).sum():,} of {needed:,} steps lack one. "
            + _advice(gap_rules[j], row)
        )
    values = values[:, : unfilled.argmax()] if unfilled.any() else values
    table = torch.from_numpy(values if batch is not None else values[0]).contiguous()
    return LabeledInputs(table, names, units, clock, members)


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
    return [by_column.get(i, default) for i in records.chosen for _ in records.names[i]]


def _needed_rows(like: LabeledObservations | None, at: np.ndarray) -> int:
    """Return the number of rows that may have no gap. A later gap ends the table."""
    in_file = max(int(at.max() // 1) + 1, 1)
    if like is None:
        return in_file
    last = alignment.last_step(like)
    # An operator at the last step gets that step's row, unless the file ends before it.
    return max(int(np.ceil(last)), min(int(last) + 1, in_file), 1)


def _series(
    records: Records, values: np.ndarray, times: Times, order: Sequence[int]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each member's rows in order of time, and their values."""
    rows = np.lexsort((times.values, records.member))
    edges = np.searchsorted(records.member[rows], np.arange(records.member.max() + 2))
    for member in order:
        own = rows if len(values) > 1 else rows[edges[member] : edges[member + 1]]
        yield own, values[member if len(values) > 1 else 0, own]


def _require_one_row_a_step(
    times: Times, rows: np.ndarray, at: np.ndarray, values: np.ndarray, gaps: str, count: int
) -> None:
    """Raise where a value would be lost for want of a rule to merge it."""
    inside, column = (at >= 0) & (at < count), times.column
    together = (np.diff(at // 1) == 0) & inside[1:]
    # A level may be written more than once; two equal doses are not one.
    harmless = (np.diff(values) == 0) & (gaps != "zero") & ((np.diff(at) == 0) | (gaps == "hold"))
    if (clash := together & ~harmless).any():
        first = int(clash.argmax())
        raise column.error(
            rows[first + 1],
            f"falls in the same step as {column.place(int(rows[first]))}. Pass repeats='mean', "
            "'sum', 'first' or 'last'; or if the rows belong to different series, name the column "
            "that tells them apart in batch=",
        )
    if gaps in ("refuse", "zero") and (off := inside & (at % 1 != 0)).any():
        raise column.error(
            rows[off.argmax()],
            "lies between two steps. Pass repeats='sum' or 'mean' to count it in the step that it "
            "falls in, snap=True to take the nearest, or gaps='hold' or 'interpolate' for a level",
        )


def _shown(clock: Clock, step: int) -> str:
    time = clock.times(step)
    return str(np.datetime_as_string(time, "auto")) if clock.dated else f"{time:.12g}"


def _advice(gaps: str, row: int) -> str:
    if gaps == "refuse":
        return "Fill the gap, or pass gaps='hold', 'interpolate' or 'zero'"
    if row == 0:
        return f"gaps={gaps!r} needs an earlier value: add one, or pass gaps='zero'"
    return "gaps='interpolate' needs a later value: add one, or pass gaps='hold'"
