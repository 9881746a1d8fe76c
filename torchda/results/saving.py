"""Stored results as xarray datasets and NetCDF files, in the format of ``docs/saving.md``.

``Solution.save``, ``load`` and the shards of a sweep go through here.
"""

from __future__ import annotations

import dataclasses
import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.core.clock import Clock
from torchda.core.extras import require
from torchda.core.version import __version__
from torchda.engine import Backend
from torchda.problems.labels import Labels
from torchda.results import coordinates
from torchda.results.coordinates import Variable, batch_axes, safe_name
from torchda.results.disk import PathLike, open_saved, write_netcdf
from torchda.results.factors import factor_variables, read_factors
from torchda.results.gridded import flattened, on_grid
from torchda.results.measured import measured_coordinates, measured_variables, read_measured
from torchda.results.points import point_coordinates, point_variables, read_points
from torchda.results.stored import COUNTERS, OPTIONAL, TIME_STEP, Stored, StoredAnalysis
from torchda.solvers.history import Log
from torchda.solvers.status import Status

#: Version 2 has a grid's dimensions. A file with no grid is written as version 1.
FORMAT, VERSION = "torchda solution", 2

#: The axes of each variable after the batch, and what it is.
VARIABLES = {
    "x": (("state",), "estimate"),
    "std": (("state",), "posterior standard deviation of x"),
    "trajectory": (("time", "state"), "estimated state at each step"),
    "trajectory_std": (("time", "state"), "posterior standard deviation of the trajectory"),
    "covariance": (("row", "column"), "posterior covariance of the first state and parameters"),
    "model_error": (("transition", "state"), "estimated model error from each step to the next"),
    "ensemble": (("realization", "time", "state"), "trajectories of the ensemble"),
    "background": (("time", "state"), "run of the model from the background"),
    "log_likelihood": ((), "log marginal likelihood"),
    "log_likelihood_error": ((), "standard error of log_likelihood"),
    "cost": ((), "cost J, with its factor 1/2"),
    "status": ((), "how the solve ended"),
    "iterations": ((), "trial steps"),
    "function_evaluations": ((), "evaluations of the cost"),
    "jacobian_evaluations": ((), "linearizations"),
    "degrees_of_freedom": ((), "expected value of 2 J"),
    "substeps": ((), "substeps that the refinement of the time step came to"),
    "step_too_coarse": ((), "whether the fit depends on the fixed time step"),
}


def write(stored: Stored, path: PathLike) -> None:
    """Write stored results, with a checksum on every array."""
    write_netcdf(to_dataset(stored), path)


def read(path: PathLike) -> Stored:
    """Read stored results."""
    with open_saved(path, FORMAT, VERSION) as dataset:
        try:
            return _stored(dataset)
        except (KeyError, TypeError, ValueError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"{path} is damaged or was edited: {cause}") from None


def _arrays(stored: Stored) -> Iterator[Variable]:
    analysis = stored.analysis
    arrays = {"x": analysis.x, **analysis.fields, **stored.counters}
    variables = dict(VARIABLES)
    if analysis.x.ndim == 3:
        for name, alias in (("x", "trajectory"), ("std", "trajectory_std")):
            variables[name] = variables[alias]
            arrays |= {alias: arrays[name]} if name in arrays else {}
    for name, tensor in arrays.items():
        yield name, variables[name][0], tensor, {"long_name": variables[name][1]}
    yield from measured_variables(analysis.measured)
    yield from point_variables(analysis.points)
    meaning = "whether each observed value was rejected"
    yield from coordinates.by_instrument("rejected", stored.rejected or (), meaning)
    yield from factor_variables(stored.factors)
    yield from coordinates.named("parameter", analysis.parameters, ())
    yield from coordinates.named("parameter_std", analysis.parameter_std, ())
    history = {name: stored.log.table(name) for name in stored.log.names()}
    yield from coordinates.named("history", history, ("iteration",))


def _given(stored: Stored) -> dict[str, tuple[tuple[str, ...], np.ndarray, dict[str, Any]]]:
    """Return the variables of ``given``. One that all members share has no batch axes."""
    variables = {}
    for position, (key, tensor) in enumerate(stored.analysis.given.items()):
        name = key if key == "inputs" else f"given.{safe_name(key, position)}"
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
        variables[name] = (*batch_axes(len(shape)), *axes), values, attributes
    return variables


def to_dataset(stored: Stored) -> Any:
    """Return an ``xarray.Dataset`` that shares the memory of the stored results."""
    analysis, labels = stored.analysis, stored.analysis.labels
    variables = coordinates.shaped(_arrays(stored), stored.batch_shape) | _given(stored)
    attributes = {
        "format": FORMAT,
        "format_version": np.int32(1 if labels.grid is None else VERSION),
        "torchda_version": __version__,
        "settings": json.dumps(stored.settings, default=_json_value),
        "backend": stored.backend.name,
        "backend_reason": stored.backend.reason,
        "omitted": " ".join(stored.analysis.omitted),
        "window": json.dumps(_window(labels)),
    }
    dataset = require("xarray", "files").Dataset(variables, attrs=attributes)
    places = measured_coordinates(analysis.measured) | point_coordinates(analysis.points, labels)
    dataset = coordinates.labeled(dataset, labels, stored.batch_shape).assign_coords(places)
    return on_grid(dataset, labels.grid)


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
        clock=clock,
        steps=window["steps"],
        names=texts("state"),
        units=texts("units"),
        state_shape=shape,
        members=texts("label"),
        input_names=texts("input"),
        input_units=texts("input_units"),
    )


def _stored(dataset: Any) -> Stored:
    """Undo ``to_dataset``. A file that was edited raises KeyError, TypeError or ValueError."""
    dataset, grid = flattened(dataset)
    labels = dataclasses.replace(_labels(dataset), grid=grid)
    batch_shape = tuple(dataset.variables["cost"].shape)
    batch, count = batch_axes(len(batch_shape)), math.prod(batch_shape)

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
    apart = ("observations", *(("trajectory", "trajectory_std") if x.ndim == 3 else ()))
    names = (*OPTIONAL, "log_likelihood_error")
    fields = {name: flat(name) for name in names if name in dataset and name not in apart}
    rejected = group("rejected")
    analysis = StoredAnalysis(
        x=x,
        parameters=group("parameter"),
        fields=fields,
        parameter_std=group("parameter_std"),
        labels=labels,
        omitted=tuple(attributes["omitted"].split()),
        measured=read_measured(dataset, flat),
        points=read_points(dataset, labels, flat),
        given={
            v.attrs["key"]: given(v) for v in dataset.values() if v.attrs.get("group") == "given"
        },
    )
    stated = [name for name in ("degrees_of_freedom", *TIME_STEP) if name in dataset]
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
        rejected=[rejected[index] for index in sorted(rejected)] or None,
        factors=read_factors(group),
    )
