"""Put a record's rows on the model's steps: at a step, and a fraction of the way to the next.

Members share an instrument's rows. If they have their own times, a step gets as many rows as any
member has there, and a member has gaps in those that it does not use.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchda.core.calling import Model
from torchda.core.memory import require_memory
from torchda.core.signature import check_without_inputs, takes_inputs
from torchda.core.tensors import as_count, widen
from torchda.core.timeline import Timeline
from torchda.covariance.per_step import StepCovariance
from torchda.grids.interpolation import Interpolation
from torchda.observation_checks import MAX_STEPS
from torchda.observations import Observations
from torchda.problems.instrument import Instrument
from torchda.problems.packing import packed
from torchda.problems.record import Record
from torchda.problems.row_operator import AT_END, Columns, RowOperator


def as_instrument(
    record: Record, model: Model, timeline: Timeline, state_shape: Sequence[int] | None
) -> Instrument:
    """Return the record as solvers read it."""
    if isinstance(record.operator, Interpolation):
        return packed(record, record.operator)
    if record.steps is not None and record.matrices is None:
        return Instrument.on_steps(record, record.steps)
    placed, steps, fractions, places = record, record.steps or (), None, None
    if (counted := record.positions) is not None:
        if len(counted) > 1:
            placed, steps, fractions, places = _union(record, counted)
        else:
            counted = counted.nan_to_num(float(counted[~counted.isnan()].min()))
            steps, fractions = counted[0].long().tolist(), counted.frac()
    operator, inputs = record.operator, placed.inputs
    between = fractions is not None and bool(fractions.any())
    if between or record.matrices is not None:
        parts = _row_inputs(placed, steps, fractions if between else None, model, timeline)
        columns = Columns(**{name: part.shape[2] for name, part in parts.items()})
        operator = RowOperator(operator, columns, model if between else None, state_shape)
        rows = max(map(len, parts.values()))
        inputs = torch.cat([part.expand(rows, len(steps), -1) for part in parts.values()], 2)
    return Instrument(
        placed.values,
        steps,
        placed.cov,
        operator,
        record.loss,
        inputs=inputs,
        source=record,
        places=places,
        period=record.period,
    )


def _row_inputs(
    record: Record, steps: Sequence[int], fractions: Tensor | None, model: Model, timeline: Timeline
) -> dict[str, Tensor]:
    """Return the parts of a ``RowOperator``'s inputs, in order."""
    parts, driven = {}, timeline.inputs is not None
    if fractions is not None:
        at = torch.tensor(steps, device="cpu")
        marked = fractions.masked_fill((fractions == 0) & (at == at.max()) & (at > 0), AT_END)
        parts["fraction"] = marked.to(record.values)[..., None]
        if driven and takes_inputs(model):
            parts["model"] = timeline.inputs_at(steps)
    if record.inputs is not None:
        parts["operator"] = record.inputs
    elif callable(record.operator) and not driven:
        check_without_inputs(record.operator, "operator")
    elif callable(record.operator) and takes_inputs(record.operator):
        parts["operator"] = timeline.inputs_at(steps)
    if record.matrices is not None:
        parts["matrix"] = record.matrices.flatten(2)
    return parts


def _places(counted: Tensor) -> tuple[Tensor, Tensor]:
    """Return the step of each shared row, ``(R,)``, and the row of each time, or R for padding."""
    count = counted.shape[1]
    ordered, order = counted.nan_to_num(MAX_STEPS + 1).sort(dim=1, stable=True)
    steps = ordered.long().contiguous()
    slots = torch.arange(count, device="cpu") - torch.searchsorted(steps, steps)
    padding = (MAX_STEPS + 1) * count
    keys, rows = (steps * count + slots).clamp(max=padding).unique(return_inverse=True)
    return keys[keys < padding] // count, torch.empty_like(rows).scatter_(1, order, rows)


def _union(record: Record, counted: Tensor) -> tuple[Record, list[int], Tensor, Tensor]:
    """Return the tables on shared rows, their steps and fractions, and ``Instrument.places``."""
    steps, places = _places(counted)
    (members, count), rows, like = counted.shape, len(steps), record.values
    tables = (record.values, record.inputs, record.matrices)
    width = sum(table[0, 0].numel() for table in tables if table is not None)
    require_memory(
        8.0 * members * rows * (2 * width + 4),
        like.device,
        f"placing the times of {members:,} members on {rows:,} shared rows",
        "Pose the members in several problems, or use a longer dt with more substeps",
    )
    own = torch.arange(count, device="cpu").expand(members, -1)
    source = own.new_full((members, rows + 1), -1).scatter_(1, places, own)[:, :rows]
    unused = source < 0
    # A gap repeats a row of the member's own, so that the operator gets values that it can take.
    source = source.where(~unused, places.argmin(1, keepdim=True))
    fractions = counted.frac().gather(1, source).masked_fill(unused, 0)
    source, unused = source.to(like.device), unused.to(like.device)
    member = torch.arange(members, device=like.device)[:, None]

    def gathered(table: Tensor | None) -> Tensor | None:
        return None if table is None else widen(table, members)[member, source]

    values = widen(like, members)[member, source].masked_fill(unused[..., None], torch.nan)
    cov = record.cov.take_rows(source) if isinstance(record.cov, StepCovariance) else record.cov
    inputs, matrices = gathered(record.inputs), gathered(record.matrices)
    placed = Record(values, None, cov, record.operator, inputs=inputs, matrices=matrices)
    return placed, steps.tolist(), fractions, places.where(places < rows, -1).to(like.device)


def _last_step(observations: Observations, timeline: Timeline) -> int:
    if observations.steps is not None:
        return int(max(observations.steps))
    positions = observations.counted_times(timeline.dt, timeline.start_time)
    return int(positions.nan_to_num(0).max().ceil())


def window_length(listed: Sequence[Observations], steps: int | None, timeline: Timeline) -> int:
    """Return the user's ``steps``, or else the fewest that hold all observations."""
    last = max(_last_step(item, timeline) for item in listed)
    length = last if steps is None else as_count(steps, "steps")
    if length < last:
        reach = "at" if all(item.steps is not None for item in listed) else "whose times need"
        raise ValueError(f"steps is {length}, but there are observations {reach} step {last}")
    if length > MAX_STEPS:
        raise ValueError(f"steps is {length:,}, past the limit of {MAX_STEPS:,}")
    return length
