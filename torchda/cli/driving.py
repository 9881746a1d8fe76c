"""The inputs and the members' own parameters that a run file names, for ``job``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

import torchda as da
from torchda.cli.run_file import arguments_of
from torchda.files.constants import read_constant
from torchda.files.inputs import LabeledInputs
from torchda.files.options import Format
from torchda.files.reading import LabeledObservations

#: The keys of ``[inputs]`` and of ``[members]``.
INPUT_KEYS = ["file", *arguments_of(da.read_inputs, "path", "like")]
MEMBER_KEYS = [
    "file",
    "batch",
    *arguments_of(Format, "dayfirst", "date_format", "time_units", "zone"),
]


def inherited(observed: Mapping[str, Any], keys: Sequence[str]) -> dict[str, Any]:
    """Return the options of ``[observations]`` that also hold for other columns of its file."""
    layout = {"time", "batch", "snap", *arguments_of(Format)}
    return {key: value for key, value in observed.items() if key in layout and key in keys}


def joined(parts: Sequence[LabeledInputs]) -> LabeledInputs:
    """Lay inputs side by side, over the steps that all of them cover. A lone row is constant."""
    rows = min((part.shape[-2] for part in parts if part.shape[-2] > 1), default=1)
    batched = [part for part in parts if part.members]
    if any(part.members != batched[0].members for part in batched):
        raise ValueError("the files have different members: split the observations with batch")
    batch, members = (batched[0].shape[:-2], batched[0].members) if batched else ((), None)
    return replace(
        parts[0],
        values=torch.cat([p.values[..., :rows, :].expand(*batch, rows, -1) for p in parts], -1),
        names=[name for part in parts for name in part.names],
        units=[unit for part in parts for unit in part.units],
        members=members,
    )


def parameter_values(
    given: Mapping[str, Any], file: Path, options: Mapping[str, Any], like: LabeledObservations
) -> dict[str, Any]:
    """Return ``parameters``, with each name of a column of ``file`` replaced by its values."""
    form = Format(**{key: value for key, value in options.items() if key != "batch"})
    batch = options.get("batch")
    return {
        name: read_constant(file, value, batch, like, form) if isinstance(value, str) else value
        for name, value in given.items()
    }
