"""The variables and coordinates that the datasets of solutions and of cycled runs share."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchda.core.clock import Clock
from torchda.problems.labels import Labels
from torchda.solvers.status import Status

#: The name, the axes after the batch, the values on the flat batch, and the attributes.
Variable = tuple[str, tuple[str, ...], Tensor, dict[str, Any]]


def batch_axes(count: int) -> tuple[str, ...]:
    """Return the names of so many batch axes."""
    return ("member",) if count == 1 else tuple(f"member_{axis}" for axis in range(count))


def safe_name(name: str, position: int) -> str:
    """Return a user's name if NetCDF takes it, and else its position."""
    return name if re.fullmatch(r"[\w.]{1,200}", name, re.ASCII) else f"#{position}"


def named(group: str, tensors: Mapping[str, Tensor], axes: tuple[str, ...]) -> Iterator[Variable]:
    """Yield a variable for each of a group of tensors, which start with these ``axes``."""
    for position, (name, tensor) in enumerate(tensors.items()):
        safe = safe_name(name, position)
        stem = f"{group.removesuffix('_std')}.{safe}"
        own = (f"{stem}.axis_{i}" for i in range(tensor.ndim - 1 - len(axes)))
        yield f"{group}.{safe}", (*axes, *own), tensor, {"group": group, "key": name}


def by_instrument(name: str, tables: Sequence[Tensor], meaning: str) -> Iterator[Variable]:
    """Yield a variable for each instrument's table, which is shaped like its observed values."""
    for index, table in enumerate(tables):
        number = index if len(tables) > 1 else ""
        axes = f"observations{number}.row", f"observations{number}.column"
        yield f"{name}{number}", axes, table, {"long_name": meaning, "group": name, "key": index}


def shaped(variables: Iterable[Variable], batch_shape: tuple[int, ...]) -> dict[str, Any]:
    """Return the variables as xarray takes them. One row stands for all members."""
    batch, found = batch_axes(len(batch_shape)), {}
    for name, axes, tensor, attributes in variables:
        own = tensor.shape[1:]
        tensor = tensor.expand(int(np.prod(batch_shape)), *own).reshape((*batch_shape, *own))
        found[name] = (*batch, *axes), tensor.numpy(force=True), attributes
    return found


def labeled(
    dataset: Any, labels: Labels, batch_shape: tuple[int, ...], steps: Sequence[int] | None = None
) -> Any:
    """Add the coordinates. The axis ``time`` has these ``steps``, or else every step from 0 on."""
    dataset["status"].attrs |= {
        "flag_values": np.array([status.value for status in Status]),
        "flag_meanings": " ".join(status.name.lower() for status in Status),
    }
    counted = (*batch_axes(len(batch_shape)), "state", "iteration", "realization", "transition")
    coordinates: dict[str, Any] = {
        axis: np.arange(dataset.sizes[axis]) for axis in counted if axis in dataset.sizes
    }
    if labels.members is not None and batch_shape == (len(labels.members),):
        coordinates["label"] = ("member", np.array(list(map(str, labels.members)), dtype=object))
    if labels.names is not None:
        coordinates["state"] = np.array(labels.names, dtype=object)
    if labels.units is not None:
        coordinates["units"] = ("state", np.array(labels.units, dtype=object))
    if "input" in dataset.sizes:
        coordinates["input_step"] = np.arange(dataset.sizes["input_step"])
        if labels.input_names is not None and labels.input_units is not None:
            coordinates["input"] = np.array(labels.input_names, dtype=object)
            coordinates["input_units"] = ("input", np.array(labels.input_units, dtype=object))
    if "time" in dataset.sizes:
        at = np.arange(dataset.sizes["time"]) if steps is None else np.array(steps)
        coordinates["time"], coordinates["step"] = times("time", labels, at), ("time", at)
    return dataset.assign_coords(coordinates)


def times(axis: str, labels: Labels, steps: np.ndarray) -> tuple[str, np.ndarray, dict[str, str]]:
    """Return the coordinate along ``axis`` that gives the times of these steps."""
    clock = labels.clock or Clock()
    about = {"units": clock.units, "calendar": clock.calendar}
    return axis, clock.times(steps), {name: text for name, text in about.items() if text}
