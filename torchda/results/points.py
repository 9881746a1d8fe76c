"""What a map needs beside the analysis: the observations at points, and the background's run.

``points`` and ``background_run`` serve live and loaded solutions alike, and ``stored`` keeps both.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchda.core.memory import require_memory
from torchda.core.tensors import widen
from torchda.covariance.per_step import by_step
from torchda.engine import Engine, Output, RowFunction
from torchda.grids.interpolation import Interpolation
from torchda.problems.analysis import Unavailable
from torchda.problems.labels import Labels
from torchda.problems.record import Record
from torchda.problems.window import Window
from torchda.results import coordinates
from torchda.results.gridded import netcdf_attributes
from torchda.results.lazy import LazyResults

#: The fields of ``Points`` that may differ by member: their variable, and what it is.
BY_MEMBER = {
    "values": ("point_value", "observed value"),
    "std": ("point_std", "standard deviation of the observed value"),
    "rejected": ("point_rejected", "whether the observation was rejected"),
}


class Points(NamedTuple):
    """The K observations at points of a grid, of all instruments end to end, on the CPU."""

    values: Tensor  #: ``(members or 1, K)``; NaN at a gap. A rejected one keeps its value.
    std: Tensor  #: like ``values``
    rejected: Tensor | None  #: like ``values``
    steps: Tensor  #: ``(K,)``
    positions: Tensor  #: ``(K, dimensions)``
    channels: Tensor  #: ``(K,)``
    instruments: Tensor  #: ``(K,)``
    #: By channel, the name and the units of the file's column that observes it.
    channel_labels: dict[int, tuple[str, str]]


def points(solution: LazyResults) -> Points | None:
    """Return a solution's observations at points, or ``None`` if it has none."""
    if isinstance(solution.problem, Window):
        return points_of(solution.problem, solution._rejected)
    held: Points | None = getattr(solution._analysis, "points", None)
    return held


def points_of(problem: Window, rejected: Sequence[Tensor] | None) -> Points | None:
    """Return a problem's points. ``rejected`` has ``(members or 1, S, p)`` by instrument."""
    parts = []
    labels: dict[int, tuple[str, str]] = {}
    for index, item in enumerate(problem.observations):
        record = problem.instruments[index].record
        if isinstance(record.operator, Interpolation):
            flags = None if rejected is None else rejected[index][..., 0]
            parts.append(_columns(record, record.operator, index) | {"rejected": flags})
            labels = getattr(item, "channel_labels", {}) | labels
    if not parts:
        return None
    rows = max(len(t) for part in parts for name in BY_MEMBER if (t := part[name]) is not None)

    def joined(name: str) -> Any:
        tables = [t.detach().cpu() for part in parts if (t := part[name]) is not None]
        if name not in BY_MEMBER:
            return torch.cat(tables)
        return torch.cat([widen(table, rows) for table in tables], 1) if tables else None

    fields = {name: joined(name) for name in parts[0]}
    return Points(**fields, channel_labels={int(k): (v[0], v[1]) for k, v in labels.items()})


def _columns(record: Record, operator: Interpolation, index: int) -> dict[str, Tensor | None]:
    assert record.inputs is not None
    indices, _, positions = operator.parts(record.inputs)
    values, cov = record.values[..., 0], by_step(record.cov, record.values.shape[1])
    if (variances := cov.variances()) is None:
        variances = cov.matrices(record.values)[..., 0]
    steps = torch.tensor(record.steps, device="cpu")
    return {
        "values": values,
        "std": variances[..., 0].sqrt().where(~values.isnan(), torch.nan),
        "steps": steps,
        "positions": positions.double(),
        "channels": indices[:, 0].long() // math.prod(operator.grid.cells),
        "instruments": torch.full_like(steps, index),
    }


def background_run(solution: LazyResults) -> Tensor:
    """Return the model's run from the background and the prior parameters, on the flat batch.

    It is ``(members, T + 1, n)``.
    """
    problem, analysis = solution.problem, solution._analysis
    if not isinstance(problem, Window):
        if not hasattr(analysis, "background_run"):
            raise Unavailable("this solution has no background: its problem has none")
        return solution._moved(analysis.background_run())
    x0 = widen(problem.background.detach(), problem.count)
    if not problem.steps:
        return solution._moved(x0[:, None].clone())
    needed = (problem.steps + 1) * x0.numel() * x0.element_size()
    require_memory(needed, x0.device, "the background's run", "Use rollout on fewer members")
    # The solve's own binding has the model as it was then.
    holders = (analysis, getattr(analysis, "objective", None))
    bound = [s for holder in holders if isinstance(s := getattr(holder, "step", None), RowFunction)]
    with torch.inference_mode(False), torch.no_grad():
        binding = bound[0].binding if bound else problem.resolved().bindings()[0]
        binding.require_unchanged()
        whole = Output(RowFunction(binding.identity()), range(problem.steps + 1))
        flow = Engine("eager").flow(RowFunction(binding), [whole], problem.timeline)
        states = flow.value(x0, widen(problem.mean_theta(), problem.count))
    return solution._moved(states.unflatten(1, (-1, problem.n)))


def point_variables(found: Points | None) -> Iterator[coordinates.Variable]:
    """Yield the variables along the axis ``point``."""
    for field, (name, meaning) in BY_MEMBER.items():
        if found is not None and (table := getattr(found, field)) is not None:
            yield name, ("point",), table, {"long_name": meaning}


def _position_names(labels: Labels) -> list[str]:
    assert labels.grid is not None
    ours = (*BY_MEMBER, "value", "step", "time", "channel", "instrument")
    names = [f"#{i}" if name in ours else name for i, name in enumerate(labels.grid.coords)]
    return [f"point_{coordinates.safe_name(name, i)}" for i, name in enumerate(names)]


def point_coordinates(found: Points | None, labels: Labels) -> dict[str, Any]:
    """Return the coordinates along the axis ``point``."""
    if found is None or labels.grid is None:
        return {}
    steps, own = found.steps.numpy(), found.channel_labels
    about = {f"name_{c}": own[c][0] for c in own} | {f"units_{c}": own[c][1] for c in own}
    columns = zip(
        _position_names(labels), found.positions.T, labels.grid.attrs.values(), strict=True
    )
    return {
        **{name: ("point", at.numpy(), _descriptive(attrs)) for name, at, attrs in columns},
        "point_step": ("point", steps),
        "point_time": coordinates.times("point", labels, steps),
        "point_channel": ("point", found.channels.numpy().astype(np.int32), about),
        "point_instrument": ("point", found.instruments.numpy().astype(np.int32)),
    }


def _descriptive(attrs: dict[str, Any]) -> dict[str, Any]:
    return {k: v for k, v in netcdf_attributes(attrs).items() if k in ("units", "long_name")}


def read_points(dataset: Any, labels: Labels, flat: Callable[[str], Tensor]) -> Points | None:
    """Invert the two above. ``flat`` reads a variable onto the flat batch."""
    if "point_value" not in dataset:
        return None

    def column(name: str, dtype: type = np.int64) -> Tensor:
        return torch.from_numpy(dataset.variables[name].values.astype(dtype))

    about = dataset.variables["point_channel"].attrs
    named = [int(key.removeprefix("name_")) for key in about if key.startswith("name_")]
    return Points(
        values=flat("point_value"),
        std=flat("point_std"),
        rejected=flat("point_rejected") if "point_rejected" in dataset else None,
        steps=column("point_step"),
        positions=torch.stack([column(name, np.float64) for name in _position_names(labels)], 1),
        channels=column("point_channel"),
        instruments=column("point_instrument"),
        channel_labels={c: (about[f"name_{c}"], about[f"units_{c}"]) for c in named},
    )
