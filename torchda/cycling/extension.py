"""Lengthen a record: by later observations for ``resume``, and by future inputs for a forecast."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchda.core.signature import takes_inputs
from torchda.core.tensors import broadcast_batch, per_member, widen
from torchda.core.timeline import as_inputs
from torchda.covariance import DiagonalCovariance
from torchda.cycling.instruments import Sources, add_instrument, continues, parts
from torchda.observations import Observations
from torchda.problems.labels import require_same_axes, shared_clock, shared_grid
from torchda.problems.record import Record
from torchda.problems.weak.problem import WeakConstraint
from torchda.problems.window import Window
from torchda.solvers.ensemble.dynamics import measured


def _last_step(problem: Window) -> int:
    return max(max(instrument.steps) for instrument in measured(problem))


def _lacks_last_row(problem: Window) -> bool:
    """Whether an operator at the last step gets an earlier row of the inputs than its own."""
    if problem.inputs is None or problem.inputs.shape[1] > _last_step(problem):
        return False
    records = (instrument.record for instrument in measured(problem))
    return any(
        r.inputs is None and callable(r.operator) and takes_inputs(r.operator) for r in records
    )


def may_change_at_end(problem: Window) -> bool:
    """Whether later data may alter the last analysis: by its inputs, or by times in its step."""
    has_times = any(instrument.record.steps is None for instrument in measured(problem))
    return has_times or _lacks_last_row(problem)


def extended(
    problem: Window,
    later: Observations | Sequence[Observations | None],
    inputs: Any,
    sources: Sources,
    analyses: Tensor,
) -> tuple[Window, Sources, int]:
    """Return the longer record, its sources, and the first step that the later data alter."""
    groups = parts(sources)
    listed = _by_instrument(problem, later, len(groups))
    shared_clock([*problem.observations, *listed])
    shared_grid(problem.grid, [new for new in listed if new is not None], problem.state_shape)
    given = {i: _weighted(problem, new) for i, new in enumerate(listed) if new is not None}
    records = {i: _checked(problem, groups[i], new) for i, new in given.items()}
    counted = [_counted(record) for record in records.values()]
    known = torch.cat([steps[~steps.isnan()] for steps in counted])
    longer, first = copy.copy(problem), int(known.min())
    longer.steps = max(problem.steps, int(known.max().ceil()))
    if inputs is not None:
        require_same_axes([*problem.observations, *listed], inputs)
        longer.inputs = _continued(problem, _as_rows(problem, inputs), longer.steps)
        first = min(first, _last_step(problem)) if _lacks_last_row(problem) else first
    elif problem.inputs is not None and 1 < (rows := problem.inputs.shape[1]) < longer.steps:
        raise ValueError(
            f"the record's inputs end at step {rows:,}, but observations reaches step "
            f"{longer.steps:,}: pass inputs= with the {longer.steps - rows:,} rows that follow"
        )
    changed = [i for i in given if not continues(problem, groups[i][-1], records[i], analyses)]
    following = {groups[i][-1]: new for i, new in given.items() if i not in changed}
    instruments = [longer.appended(index, following.get(index)) for index in range(len(sources))]
    longer.instruments = (*instruments, *problem.instruments[len(sources) :])
    for source in changed:
        add_instrument(longer, given[source])
    vars(longer)["first_guess"] = None
    if isinstance(longer, WeakConstraint):
        longer.model_error_cov = longer.model_error_cov.during(0, longer.steps, longer.device)
    return longer, (*sources, *changed), first


def _by_instrument(problem: Window, later: Any, count: int) -> list[Observations | None]:
    listed = list(later) if isinstance(later, Sequence) else [later]
    if not any(listed) or not all(isinstance(item, Observations | None) for item in listed):
        raise TypeError("observations must be an Observations, or a list of them")
    bounded = len(problem.instruments) > len(measured(problem))
    if bounded and len(listed) == count + 1 and listed[-1] is None:
        listed.pop()  # release 0.1.0 asked for this entry, for a bounded background
    if len(listed) != count:
        raise ValueError(
            f"observations lists {len(listed)} instruments, but the record has {count}: pass None "
            "for one that has nothing new"
        )
    return listed


def _weighted(problem: Window, later: Observations) -> Observations:
    """Return the observations, with R = I / α if the record is from ``from_alpha``."""
    if not isinstance(problem, WeakConstraint) or (alpha := problem.alpha) is None:
        return later
    weighted, batch = copy.copy(later), problem.batch_shape if len(alpha) > 1 else ()
    weighted.cov = DiagonalCovariance(1 / alpha.reshape(*batch, 1), name="1 / alpha")
    return weighted


def _counted(record: Record) -> Tensor:
    """Return the rows' times in steps, ``(members or 1, S)``. Padding is NaN."""
    if record.positions is None:
        return torch.tensor([record.steps], dtype=torch.float64, device="cpu")
    return record.positions


def _checked(problem: Window, group: Sequence[int], later: Observations) -> Record:
    """Return the record of ``later``, if it can follow the parts of one instrument."""
    old, batch = problem.instruments[group[-1]].record, problem.batch_shape
    p, shapes = old.values.shape[2], later.batch_shapes()
    if broadcast_batch({"the record": batch, **shapes}) != batch or later.values.shape[-1] != p:
        raise ValueError(
            f"values has shape {tuple(later.values.shape)} and the batch shape "
            f"{broadcast_batch(shapes)}, but the record has the batch shape {batch} and {p} columns"
        )
    new = problem._record(later)
    if not _same_operator(old.operator, new.operator, problem):
        raise ValueError(
            "observations must have the operator that the record has had so far: pass "
            f"operator=run.problem.observations[{group[-1]}].operator, or give matrices that "
            "change as PerStep from the start"
        )
    if new.steps is not None:
        if min(new.steps) <= (last := _last_step(problem)):
            raise ValueError(
                f"observations has the step {min(new.steps)}, but the record already reaches step "
                f"{last}. Steps count from its start"
            )
        return new
    ends = [_counted(problem.instruments[index].record).nan_to_num(-1).amax(1) for index in group]
    reached = torch.stack(torch.broadcast_tensors(*ends), 1).amax(1, keepdim=True)
    counted, reached = torch.broadcast_tensors(_counted(new), reached)
    if (early := counted <= reached).any():
        time, end = (float(problem.time(steps[early][0])) for steps in (counted, reached))
        raise ValueError(
            f"observations has the time {time:g}, but the record already reaches the time {end:g}"
        )
    return new


def _same_operator(old: Any, new: Any, problem: Window) -> bool:
    if isinstance(old, Tensor) and isinstance(new, Tensor):
        return old.shape == new.shape and bool((old == new).all())
    # Functions cannot be compared. Another one is refused only if it could hold the parameters.
    if callable(old) and callable(new) and not (problem.estimate.size or problem.given.size):
        return True
    return old is new or (old == new) is True


def _as_rows(problem: Window, inputs: Any) -> Tensor:
    """Return more of the record's inputs, as ``(members or 1, K, m)``."""
    if problem.inputs is None:
        raise ValueError("inputs is given, but the record has none: pass inputs= to the problem")
    rows, width = as_inputs(inputs), problem.inputs.shape[2]
    if rows.shape[-1] != width:
        raise ValueError(
            f"inputs has shape {tuple(rows.shape)}, but the record's inputs have {width} columns"
        )
    return per_member(
        rows, "inputs", problem.batch_shape, rows.shape[-2:], problem.dtype, problem.device
    )


def _spliced(old: Tensor, new: Tensor, start: int, stop: int) -> Tensor:
    """Return ``old`` until the row ``start``, then ``new`` until at least the row ``stop``."""
    if 1 < new.shape[1] < stop - start:
        raise ValueError(
            f"inputs has {new.shape[1]:,} rows, but the {stop - start:,} steps from step "
            f"{start:,} to step {stop:,} need one each"
        )
    members = max(len(old), len(new))
    before = old[:, :start].expand(members, start, -1)
    return torch.cat([before, new.expand(members, max(stop - start, new.shape[1]), -1)], 1)


def _continued(problem: Window, rows: Tensor, steps: int) -> Tensor:
    """Return the inputs of ``steps`` steps, given the later ``rows`` or the whole table."""
    old = problem.inputs
    assert old is not None
    start = old.shape[1] if old.shape[1] > 1 else max(problem.steps, 1)
    if rows.shape[1] >= max(start, steps) and (rows[:, :start] == old).all():
        return widen(rows, max(len(old), len(rows)))
    return _spliced(old, rows, start, steps)


def with_future_inputs(problem: Window, steps: range, inputs: Any) -> Window:
    """Return the record with the inputs for a forecast over ``steps``."""
    old, start, stop = problem.inputs, steps[0], steps[-1]
    if old is None or not takes_inputs(problem.model):
        if inputs is not None:
            raise ValueError("inputs is given, but the record's model is not driven by any")
        return problem
    if inputs is None:
        if 1 < old.shape[1] < stop:
            raise ValueError(
                f"the record's inputs end at step {old.shape[1]:,}, but the forecast runs from "
                f"step {start:,} to step {stop:,}: pass inputs= of shape (..., {stop - start}, "
                f"{old.shape[2]})"
            )
        return problem
    future = copy.copy(problem)
    future.inputs = _spliced(old, _as_rows(problem, inputs), start, stop)
    return future
