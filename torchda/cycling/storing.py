"""A run as a NetCDF file: the dataset of its results, and its state in the form of ``encoding``.

``Cycled.save`` and ``load`` go through here. ``docs/saving.md`` gives the format.
"""

from __future__ import annotations

import contextlib
import copy
import json
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from torchda.core.warning import warn
from torchda.cycling import dataset as format_
from torchda.cycling import state, supplied
from torchda.cycling.encoding import Decoder, Encoder, is_listed
from torchda.cycling.outline import Outline, plain_labels
from torchda.cycling.plan import Plan, Results
from torchda.observations import Observations
from torchda.problems.description import Description, describe, rebuild
from torchda.problems.strong.problem import StrongConstraint
from torchda.problems.weak.problem import WeakConstraint
from torchda.problems.window import Window
from torchda.results.disk import PathLike, open_saved
from torchda.results.gridded import flattened

#: The variables that hold the JSON text, and the bytes of the arrays that it refers to.
TEXT, DATA = "resume_text", "resume_data"


class Contents(NamedTuple):
    """What a file gives. Without the user's objects, ``problem`` is ``None``."""

    plan: Plan
    results: Results
    problem: Window | None
    outline: Outline
    added: dict[str, Any]  #: the attributes that the user had set on the run
    dataset: Any  #: the whole file


def _is_plain(value: Any) -> bool:
    """Whether a value can be stored whole."""
    left_out: list[Any] = []
    Encoder({}, lambda item, _: left_out.append(item)).encode(value)
    return not left_out


def _labeling(item: Observations, arguments: Mapping[str, Any]) -> Observations:
    """Return the user's observations with no object of theirs that the record does not use."""
    kept = copy.copy(item) if is_listed(type(item)) else object.__new__(Observations)
    for name, value in vars(item).items():
        if name == "members":
            vars(kept)[name] = plain_labels(value)
        elif name in ("values", "steps", "inputs") or _is_plain(value):
            vars(kept)[name] = value
        else:
            vars(kept)[name] = arguments.get(name)
    return kept


def _described(problem: Window) -> Description:
    description = describe(problem)
    pairs = zip(problem.observations, description["arguments"]["observations"], strict=True)
    description["attributes"]["observations"] = tuple(_labeling(*pair) for pair in pairs)
    if held := description["subclass"]:
        base = WeakConstraint if isinstance(problem, WeakConstraint) else StrongConstraint
        usual = vars(rebuild(description | {"class": base, "subclass": None}))
        description["subclass"] = {name: v for name, v in held.items() if name not in usual}
    return description


def with_state(
    dataset: Any,
    plan: Plan,
    results: Results,
    problem: Window,
    outline: Outline,
    added: Mapping[str, Any],
) -> Any:
    """Return the dataset of a run's results, with all else that a later ``read`` needs."""
    if lost := [name for name, value in added.items() if not _is_plain(value)]:
        warn(
            f"the attributes {lost} that were set on the run are not saved: a file holds only "
            "numbers, text, arrays, and lists or dicts of them"
        )
    saved = state.encode(plan, results, _described(problem))
    # Cut so, the part of the state is one of the dataset's variables, and is not stored twice.
    saved["tables"] = {name: _cut(name, t, problem.n) for name, t in saved["tables"].items()}
    saved["added"] = {name: value for name, value in added.items() if name not in lost}
    behavior = {}
    # The results are worth keeping even if the model no longer runs.
    with contextlib.suppress(RuntimeError, ValueError, TypeError, LookupError):
        behavior = supplied.behavior(problem, results.tables["mean"])
    omissions = supplied.Omissions(problem)
    encoder = Encoder({name: v.values for name, v in dataset.items()}, omissions)
    tree = {
        "state": encoder.encode(saved),
        "outline": encoder.encode(outline.plain()),
        "behavior": encoder.encode(behavior),
        "input_labels": encoder.encode(getattr(problem, "input_labels", None)),
        "supplied": encoder.encode(dict(omissions.entries)),
        "objects": encoder.objects,
        "device": str(problem.device),
    }
    text = np.frombuffer(json.dumps(tree, allow_nan=False).encode("ascii"), np.uint8)
    arrays = {TEXT: (f"{TEXT}.byte", text), DATA: (f"{DATA}.byte", encoder.data())}
    return dataset.assign(arrays).assign_attrs(supplied=" ".join(omissions.entries))


def _cut(name: str, table: torch.Tensor, n: int) -> list[torch.Tensor]:
    if name == "ensembles":
        return list(table.transpose(1, 2).tensor_split([n], -1))
    return list(table.tensor_split([n], -1)) if name in format_.STATES else [table]


def _whole(name: str, parts: list[torch.Tensor]) -> torch.Tensor:
    table = torch.cat(parts, -1)
    return table.transpose(1, 2).contiguous() if name == "ensembles" else table


@contextlib.contextmanager
def _reading(path: PathLike) -> Iterator[None]:
    try:
        yield
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged or was edited: {cause}") from None


def read(path: PathLike, given: Mapping[str, Any], check: bool) -> Contents:
    """Read a run. If ``given`` is empty, it has no problem, and cannot go on."""
    with open_saved(path, format_.FORMAT, format_.VERSION) as opened:
        opened.load()
    return contents_of(opened.drop_encoding(), path, given, check)


def contents_of(opened: Any, path: PathLike, given: Mapping[str, Any], check: bool) -> Contents:
    """Do what ``read`` does, with the file in memory."""
    with _reading(path):
        dataset, _ = flattened(opened)
        tree = json.loads(dataset[TEXT].values.tobytes())
        device = torch.device(tree["device"])
        objects: dict[str, Any] = {}
        arrays = dataset.variables, dataset[DATA].values, tree["objects"]
        reader = Decoder(*arrays, lambda _: None, on_cpu=True)
        version = dict(tree["state"]["dict"])["version"]
        is_newer = version > state.VERSION
    if is_newer:
        raise ValueError(
            f"{path} holds a run in version {version} of its state, which is newer than the "
            f"version {state.VERSION} that this torchda reads: upgrade torchda"
        )
    if given:
        _require_device(device, path)
        with _reading(path):
            reader = Decoder(*arrays, objects.__getitem__, on_cpu=False)
            entries = reader.decode(tree["supplied"])
        supplied.require_names(entries, given, path)
        objects |= {k: supplied.restored(k, entries[k], v, check) for k, v in given.items()}
    with _reading(path):
        saved = reader.decode(tree["state"])
        saved["tables"] = {name: _whole(name, parts) for name, parts in saved["tables"].items()}
        saved = state.migrated(saved)
        plan, results, description = state.decode(saved)
        outline = Outline.from_plain(reader.decode(tree["outline"]))
        behavior, labels = (reader.decode(tree[key]) for key in ("behavior", "input_labels"))
        added = dict(saved["added"])
    problem = None
    if given:
        problem = _rebuilt(description, behavior if check else {}, results, path)
        vars(problem).update({} if labels is None else {"input_labels": labels})
    return Contents(plan, results, problem, outline, added, opened)


def _require_device(device: torch.device, path: PathLike) -> None:
    try:
        torch.empty(0, device=device)
    except (RuntimeError, AssertionError, ImportError):
        raise ValueError(
            f"{path} ran on {device}, and its random numbers go on only there, but this machine "
            "lacks that device. Load it with no model to read its results"
        ) from None


def _rebuilt(
    description: Description, behavior: Mapping[str, torch.Tensor], results: Results, path: PathLike
) -> Window:
    try:
        problem = rebuild(description)
        if behavior:
            supplied.require_same(behavior, supplied.behavior(problem, results.tables["mean"]))
    except supplied.Mismatch:
        raise
    except (RuntimeError, ValueError, TypeError, LookupError) as error:
        raise ValueError(f"model or an operator does not fit the run in {path}: {error}") from error
    return problem
