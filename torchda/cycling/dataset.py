"""The results of a run as an ``xarray.Dataset``, in the format of ``docs/saving.md``."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from torchda.core.extras import require
from torchda.core.version import __version__
from torchda.cycling.outline import Outline
from torchda.cycling.plan import Plan, Results
from torchda.cycling.tracking import with_lost_track
from torchda.cycling.windows import Windows
from torchda.results import coordinates
from torchda.results.coordinates import Variable
from torchda.results.measured import measured_coordinates, measured_variables
from torchda.results.points import point_coordinates, point_variables

FORMAT, VERSION = "torchda cycled run", 1

#: The tables that hold the state followed by the parameters: their variable, and what it is.
STATES = {
    "prior": ("prior", "forecast that each analysis started from"),
    "prior_std": ("prior_std", "standard deviation about prior"),
    "mean": ("mean", "analysis"),
    "mean_std": ("std", "standard deviation about mean"),
    "smoothed": ("smoothed", "last estimate of each time"),
    "smoothed_std": ("smoothed_std", "standard deviation about smoothed"),
}
#: What the tables with one number for each analysis are.
SERIES = {
    "chi2": "chi-squared per observation",
    "log_likelihood_terms": "log density of each time's or window's observations, given the past",
    "log_likelihood_errors": "standard error of log_likelihood_terms",
    "status": "how each analysis ended",
    "lost": "whether the run had lost track",
    "rejected_count": "number of observed values that were rejected",
    "inflation": "factor on the anomalies",
}
BY_INSTRUMENT = {
    "innovations": "observed values less those of prior",
    "residuals": "observed values less those of mean",
    "rejected": "whether each observed value was rejected",
}


def _variables(results: Results, outline: Outline) -> Iterator[Variable]:
    n = outline.n
    for table, tensor in results.tables.items():
        if table in STATES:
            name, meaning = STATES[table]
            yield name, ("time", "state"), tensor[..., :n], {"long_name": meaning}
        elif table == "ensembles":
            about = {"long_name": "ensemble after each analysis"}
            yield table, ("realization", "time", "state"), tensor[..., :n].transpose(1, 2), about
        elif tensor.ndim == 2:
            if table == "status" and "lost" in results.tables:
                tensor = with_lost_track(tensor, results.tables["lost"])
            yield table, ("time",), tensor, {"long_name": SERIES.get(table, table)}
    for group, table in (("parameter", "mean"), ("parameter_std", "mean_std")):
        if table in results.tables:
            named = outline.estimate.unpack(results.tables[table][..., n:])
            yield from coordinates.named(group, named, ("time",))
    yield from measured_variables(outline.measured)
    yield from point_variables(outline.points)


def to_dataset(plan: Plan, results: Results, outline: Outline, tables: Mapping[str, Any]) -> Any:
    """Return the results with a flat ``state``. ``tables`` has the run's ``BY_INSTRUMENT``."""
    variables = list(_variables(results, outline))
    for name, given in tables.items():
        listed = [given] if isinstance(given, Tensor) else given or ()
        flat = [table.reshape(-1, *table.shape[-2:]) for table in listed]
        variables += coordinates.by_instrument(name, flat, BY_INSTRUMENT[name])
    settings: dict[str, Any] = {"method": outline.method}
    if isinstance(plan.scheme, Windows):
        settings |= {"window": plan.scheme.length, "shift": plan.scheme.shift}
    attributes = {
        "format": FORMAT,
        "format_version": np.int32(VERSION),
        "torchda_version": __version__,
        "settings": json.dumps(settings),
        "backend": results.backend.name,
        "backend_reason": results.backend.reason,
    }
    arrays = coordinates.shaped(variables, outline.batch_shape)
    dataset = require("xarray", "files").Dataset(arrays, attrs=attributes)
    dataset = coordinates.labeled(dataset, outline.labels, outline.batch_shape, results.steps)
    places = measured_coordinates(outline.measured)
    return dataset.assign_coords(places | point_coordinates(outline.points, outline.labels))
