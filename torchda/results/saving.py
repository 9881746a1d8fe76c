"""Stored results as xarray datasets and NetCDF files, in the format of ``docs/saving.md``.

``Solution.save``, ``load`` and the shards of a sweep go through here.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.core.clock import Clock
from torchda.core.extras import require
from torchda.core.memory import require_memory
from torchda.core.version import __version__
from torchda.engine import Backend
from torchda.problems.labels import Labels
from torchda.results.disk import NETCDF_LOCK, PathLike, atomic, open_netcdf
from torchda.results.measured import Measured
from torchda.results.stored import COUNTERS, OPTIONAL, Stored, StoredAnalysis
from torchda.solvers.history import Log
from torchda.solvers.status import Status

FORMAT, VERSION = "torchda solution", 1
#: The coordinates that give each observation's step, and the position of its state variable.
PLACES = ("observation_step", "observation_state")

#: The axes of each variable after the batch, and what it is.
VARIABLES = {
    "x": (("state",), "estimate"),
    "std": (("state",), "posterior standard deviation of x"),
    "trajectory": (("time", "state"), "estimated state at each step"),
    "trajectory_std": (("time", "state"), "posterior standard deviation of the trajectory"),
    "covariance": (("row", "column"), "posterior covariance of the first state and parameters"),
    "model_error": (("transition", "state"), "estimated model error from each step to the next"),
    "ensemble": (("realization", "time", "state"), "trajectories of the ensemble"),
    "observations": (("observation",), "observed values of single state variables"),
    # Readers of the first release know no times between steps, and pass over this name.
    "samples": (("observation",), "observed values of single state variables, at their own times"),
    "observation_position": (("observation",), "time of each observation, in steps"),
    "observation_std": (("observation",), "standard deviation of each observation"),
    "cost": ((), "cost J, with its factor 1/2"),
    "status": ((), "how the solve ended"),
    "iterations": ((), "trial steps"),
    "function_evaluations": ((), "evaluations of the cost"),
    "jacobian_evaluations": ((), "linearizations"),
    "degrees_of_freedom": ((), "expected value of 2 J"),
}


def write(stored: Stored, path: PathLike) -> None:
    """Write stored results, with a checksum on every array."""
    dataset = to_dataset(stored)
    encoding = {name: {"fletcher32": True} for name, v in dataset.items() if v.ndim and v.size}
    with NETCDF_LOCK, atomic(path) as scratch:
        try:
            dataset.to_netcdf(scratch, engine="netcdf4", encoding=encoding)
        except RuntimeError as error:
            raise OSError(f"could not write {path}, perhaps for a full disk: {error}") from None


def read(path: PathLike) -> Stored:
    """Read stored results."""
    with open_netcdf(
        path, decode_times=False, decode_timedelta=False, mask_and_scale=False
    ) as dataset:
        version = dataset.attrs.get("format_version")
        if str(dataset.attrs.get("format")) != FORMAT or not isinstance(version, np.integer | int):
            raise ValueError(f"{path} is NetCDF, but not a saved torchda solution")
        if version > VERSION:
            raise ValueError(
                f"{path} has format version {version}, which is newer than the version {VERSION} "
                "that this torchda reads: upgrade torchda"
            )
        require_memory(dataset.nbytes, torch.device("cpu"), str(path), "Open it with xarray")
        try:
            return _stored(dataset)
        except (KeyError, TypeError, ValueError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"{path} is damaged or was edited: {cause}") from None


def _batch_axes(count: int) -> tuple[str, ...]:
    return ("member",) if count == 1 else tuple(f"member_{axis}" for axis in range(count))


def _arrays(stored: Stored) -> Iterator[tuple[str, tuple[str, ...], Tensor, dict[str, Any]]]:
    """Yield the name, the axes after the batch, the values and the attributes of each variable."""
    analysis = stored.analysis
    arrays = {"x": analysis.x, **analysis.fields, **stored.counters}
    if (seen := analysis.measured) is not None:
        arrays["observations" if seen.positions is None else "samples"] = seen.values
        extra = {"observation_position": seen.positions, "observation_std": seen.std}
        arrays |= {name: tensor for name, tensor in extra.items() if tensor is not None}
    variables = dict(VARIABLES)
    if analysis.x.ndim == 3:
        for name, alias in (("x", "trajectory"), ("std", "trajectory_std")):
            variables[name] = variables[alias]
            arrays |= {alias: arrays[name]} if name in arrays else {}
    for name, tensor in arrays.items():
        yield name, variables[name][0], tensor, {"long_name": variables[name][1]}
    groups = {
        "parameter": analysis.parameters,
        "parameter_std": analysis.parameter_std,
        "history": {name: stored.log.table(name) for name in stored.log.names()},
    }
    for group, tensors in groups.items():
        for position, (name, tensor) in enumerate(tensors.items()):
            safe = _safe(name, position)
            shared = ("iteration",) if group == "history" else ()
            stem = f"{group.removesuffix('_std')}.{safe}"
            own = (f"{stem}.axis_{i}" for i in range(tensor.ndim - 1 - len(shared)))
            yield f"{group}.{safe}", (*shared, *own), tensor, {"group": group, "key": name}


def _safe(name: str, position: int) -> str:
    return name if re.fullmatch(r"[\w.]{1,200}", name, re.ASCII) else f"#{position}"


def _given(stored: Stored) -> dict[str, tuple[tuple[str, ...], np.ndarray, dict[str, Any]]]:
    """Return the variables of ``given``. One that all members share has no batch axes."""
    variables = {}
    for position, (key, tensor) in enumerate(stored.analysis.given.items()):
        name = key if key == "inputs" else f"given.{_safe(key, position)}"
        axes = [f"{name}.axis_{i}" for i in range(tensor.ndim - 1)]
        if key == "inputs":
            axes = ["input_step", "input"]
        elif key.startswith("observations"):
            stem, _, table = key.partition(".")
            axes[0] = f"{stem}.column" if table == "period" else f"{stem}.row"
            if table in ("values", "std", "cov", "operator"):
                axes[1] = f"{stem}.column"
        shape = stored.batch_shape if len(tensor) > 1 else ()
        values = tensor.reshape((*shape, *tensor.shape[1:])).numpy()
        attributes = {"group": "given", "key": key}
        variables[name] = (*_batch_axes(len(shape)), *axes), values, attributes
    return variables


def to_dataset(stored: Stored) -> Any:
    """Return an ``xarray.Dataset`` that shares the memory of the stored results."""
    batch, labels = _batch_axes(len(stored.batch_shape)), stored.analysis.labels
    variables = {
        name: ((*batch, *axes), t.reshape((*stored.batch_shape, *t.shape[1:])).numpy(), attributes)
        for name, axes, t, attributes in _arrays(stored)
    }
    variables |= _given(stored)
    attributes = {
        "format": FORMAT,
        "format_version": np.int32(VERSION),
        "torchda_version": __version__,
        "settings": json.dumps(stored.settings, default=_json_value),
        "backend": stored.backend.name,
        "backend_reason": stored.backend.reason,
        "omitted": " ".join(stored.analysis.omitted),
        "window": json.dumps(_window(labels)),
    }
    dataset = require("xarray", "files").Dataset(variables, attrs=attributes)
    dataset["status"].attrs |= {
        "flag_values": np.array([status.value for status in Status]),
        "flag_meanings": " ".join(status.name.lower() for status in Status),
    }
    counted = (*batch, "state", "iteration", "realization", "transition")
    coordinates: dict[str, Any] = {
        axis: np.arange(dataset.sizes[axis]) for axis in counted if axis in dataset.sizes
    }
    if labels.members is not None and stored.batch_shape == (len(labels.members),):
        coordinates["label"] = ("member", np.array(list(map(str, labels.members)), dtype=object))
    if labels.names is not None:
        coordinates["state"] = np.array(labels.names, dtype=object)
    if labels.units is not None:
        coordinates["units"] = ("state", np.array(labels.units, dtype=object))
    if (seen := stored.analysis.measured) is not None:
        for name, index in zip(PLACES, (seen.steps, seen.variables), strict=True):
            if seen.positions is None or index is seen.variables:
                coordinates[name] = ("observation", index.numpy().astype(np.int32))
    if "input" in dataset.sizes:
        steps = np.arange(dataset.sizes["input_step"])
        coordinates["input_step"] = steps
        if labels.input_names is not None and labels.input_units is not None:
            coordinates["input"] = np.array(labels.input_names, dtype=object)
            coordinates["input_units"] = ("input", np.array(labels.input_units, dtype=object))
    if "time" in dataset.sizes:
        clock, steps = labels.clock or Clock(), np.arange(dataset.sizes["time"])
        about = {"units": clock.units, "calendar": clock.calendar}
        coordinates["time"] = ("time", clock.times(steps), {k: v for k, v in about.items() if v})
        coordinates["step"] = ("time", steps)
    return dataset.assign_coords(coordinates)


def _json_value(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else repr(value)


def _window(labels: Labels) -> dict[str, Any]:
    """Return what the coordinates may not hold: they are absent without a trajectory."""
    window: dict[str, Any] = {"steps": labels.steps, "state_shape": labels.state_shape}
    if (clock := labels.clock) is None:
        return window
    if clock.dated:
        unit = np.datetime_data(clock.step.dtype)[0]
        return window | {
            "start": str(clock.start),
            "step": int(clock.step.astype(int)),
            "units": unit,
        }
    numbers = {"start": float(clock.start), "step": float(clock.step)}
    return window | numbers | {"units": clock.units, "calendar": clock.calendar}


def _labels(dataset: Any) -> Labels:
    """Undo ``_window``, and add the names that the coordinates hold."""
    window, clock = json.loads(dataset.attrs["window"]), None
    if isinstance(window.get("start"), str):
        step = np.timedelta64(window["step"], window["units"])
        clock = Clock(np.datetime64(window["start"]), step)
    elif "start" in window:
        clock = Clock(window["start"], window["step"], window["units"], window["calendar"])

    def texts(name: str) -> tuple[str, ...] | None:
        is_text = name in dataset.variables and dataset[name].dtype.kind in "OUT"
        return tuple(map(str, dataset[name].values)) if is_text else None

    shape = None if window["state_shape"] is None else tuple(window["state_shape"])
    return Labels(
        clock,
        window["steps"],
        texts("state"),
        texts("units"),
        shape,
        texts("label"),
        texts("input"),
        texts("input_units"),
    )


def _stored(dataset: Any) -> Stored:
    """Undo ``to_dataset``. A file that was edited raises KeyError, TypeError or ValueError."""
    batch_shape = tuple(dataset.variables["cost"].shape)
    batch, count = _batch_axes(len(batch_shape)), math.prod(batch_shape)

    def flat(name: str) -> Tensor:
        variable = dataset.variables[name]
        if variable.dims[: len(batch)] != batch:
            raise ValueError(f"{name} has the axes {variable.dims}, which must start with {batch}")
        values = torch.from_numpy(np.require(variable.values, requirements=["C", "W"]))
        return values.reshape(count, *variable.shape[len(batch) :])

    def given(variable: Any) -> Tensor:
        if batch and variable.dims[:1] == batch[:1]:
            return flat(variable.name)
        return torch.from_numpy(np.array(variable.values))[None]

    def group(kind: str) -> dict[str, Tensor]:
        return {v.attrs["key"]: flat(k) for k, v in dataset.items() if v.attrs.get("group") == kind}

    x, attributes = flat("x"), dataset.attrs
    aliases = ("trajectory", "trajectory_std") if x.ndim == 3 else ()
    fields = {name: flat(name) for name in OPTIONAL if name in dataset and name not in aliases}
    seen = None
    if "observations" in fields or "samples" in dataset:
        indices = torch.from_numpy(dataset[PLACES[1]].values.astype(np.int64))
        std = flat("observation_std") if "observation_std" in dataset else None
        if "samples" in dataset:
            positions = flat("observation_position")
            seen = Measured(flat("samples"), torch.zeros_like(indices), indices, positions, std)
        else:
            steps = torch.from_numpy(dataset[PLACES[0]].values.astype(np.int64))
            seen = Measured(fields.pop("observations"), steps, indices, None, std)
    analysis = StoredAnalysis(
        x=x,
        parameters=group("parameter"),
        fields=fields,
        parameter_std=group("parameter_std"),
        labels=_labels(dataset),
        omitted=tuple(attributes["omitted"].split()),
        measured=seen,
        given={
            v.attrs["key"]: given(v) for v in dataset.values() if v.attrs.get("group") == "given"
        },
    )
    stated = ["degrees_of_freedom"] if "degrees_of_freedom" in dataset else []
    counters = {name: flat(name) for name in (*COUNTERS, *stated)}
    for code in counters["status"].unique().tolist():
        Status(code)  # raises ValueError for an unknown one
    return Stored(
        analysis=analysis,
        counters=counters,
        log=Log.of(count, group("history")),
        batch_shape=batch_shape,
        backend=Backend(attributes["backend"], attributes["backend_reason"]),
        settings=dict(json.loads(attributes["settings"])),
    )
