"""What a saved run cannot hold, such as its model: the names that ``load`` takes, and the checks.

A file keeps a little of what each such object did, so that another one is noticed.
"""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchda.core.tensors import fixed_noise
from torchda.covariance import Covariance
from torchda.cycling.encoding import Path
from torchda.problems.base import first_finite
from torchda.problems.window import Window

#: The most values of a function that are kept to compare it by.
SAMPLE_SIZE = 4096
OVERRIDE = "Pass the one that the run had, or check=False to Cycled.load to go on with this one"


class Mismatch(ValueError):
    """What was passed to ``load`` is not what the run was saved with."""


def _name(path: Path, instruments: int) -> str:
    """Return the argument by which the user gave the value at this place in a run's state."""
    words = [key for key in path if isinstance(key, str) and key != "covariances"]
    if words == ["problem", "class"]:
        return "problem_class"
    if path[:3] == ("problem", "arguments", "observations"):
        return words[3] + (str(path[3]) if instruments > 1 else "")
    return words[-1].lstrip("_")


def _kind(value: Any) -> str:
    return str(getattr(value, "__name__", type(value).__name__))


def _settings(value: Any) -> dict[str, str]:
    """Return the fields of a dataclass that are plain numbers or text."""
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(type(value)) else ()
    held = {field.name: getattr(value, field.name, None) for field in fields}
    return {name: repr(v) for name, v in held.items() if type(v) in (bool, int, float, str)}


def _thinned(values: Tensor) -> Tensor:
    flat = values.detach().flatten()
    stride = max(1, math.ceil(len(flat) / SAMPLE_SIZE))
    return flat[::stride].clone()


def _agree(old: Tensor, new: Tensor) -> bool:
    """Whether two results differ by no more than another machine's rounding."""
    if old.shape != new.shape:
        return False
    scale = float(old.nan_to_num(0, 0, 0).abs().max()) if old.numel() else 0.0
    slack = torch.finfo(old.dtype).eps ** (2 / 3) * scale
    return torch.allclose(old, new.to(old), rtol=0, atol=slack, equal_nan=True)


@torch.no_grad()
def _colored(cov: Covariance, size: int, like: Tensor) -> Tensor:
    noise = fixed_noise(like.new_zeros(*(cov.batch_shape or (1,)), size))
    return _thinned(cov.to(like.device, like.dtype).color(noise))


class Omissions:
    """Names the objects that are left out while a run on ``problem`` is encoded."""

    def __init__(self, problem: Window) -> None:
        self.problem = problem
        #: By name, what ``restored`` needs to know of each.
        self.entries: dict[str, dict[str, Any]] = {}
        self._names: dict[int, tuple[Any, str]] = {}

    def __call__(self, value: Any, path: Path) -> dict[str, str]:
        if id(value) not in self._names:
            name = stem = _name(path, len(self.problem.observations))
            while name in (*self.entries, "path", "check"):
                name = f"{stem}_{len(self.entries)}"
                stem += "_"
            self._names[id(value)] = value, name
            self.entries[name] = self._entry(value, path)
        return {"supplied": self._names[id(value)][1]}

    def _entry(self, value: Any, path: Path) -> dict[str, Any]:
        entry = {"kind": _kind(value), "callable": callable(value), "settings": _settings(value)}
        if not isinstance(value, Covariance):
            return entry
        size = value.size or self.problem.n
        if path[:3] == ("problem", "arguments", "observations"):
            size = self.problem.instruments[path[3]].record.values.shape[-1]
        # The problem has flattened the batch, so it holds other tensors than the user's object.
        flattened = value.per_member if value.batch_shape else ()
        return entry | {
            "size": size,
            "batch_shape": tuple(value.batch_shape),
            "per_member": {name: getattr(value, name) for name in flattened},
            "sample": _colored(value, size, self.problem.background),
        }


def spelled(names: Iterable[str]) -> str:
    """Return the call that loads a run which asks for these names."""
    return f"Cycled.load(path, {', '.join(f'{name}=...' for name in names)})"


def require_names(entries: Mapping[str, Any], given: Mapping[str, Any], path: object) -> None:
    """Raise unless ``given`` has the names that the file asks for, and no others."""
    call = spelled(entries)
    if unknown := [name for name in given if name not in entries]:
        raise TypeError(f"{path} does not ask for {unknown[0]}=: call {call}")
    if missing := [name for name in entries if given.get(name) is None]:
        listed = ", ".join(f"{name} (it was {entries[name]['kind']})" for name in missing)
        raise TypeError(f"{path} holds no code, so going on with it needs {listed}: call {call}")


def restored(name: str, entry: Mapping[str, Any], value: Any, check: bool) -> Any:
    """Return what the user passed as ``name``, in the form in which the run held it."""
    is_covariance = "sample" in entry
    if is_covariance:
        fits = isinstance(value, Covariance)
    else:
        fits = callable(value) or not entry["callable"]
    if not fits or isinstance(value, type) != (name == "problem_class"):
        came = f"the class {_kind(value)}" if isinstance(value, type) else type(value).__name__
        raise Mismatch(f"{name} must be the {entry['kind']} that the run had, but it is {came}")
    if is_covariance and entry["per_member"]:
        value = copy.copy(value)
        kept = {k: v for k, v in entry["per_member"].items() if k in value.per_member}
        vars(value).update(kept, batch_shape=entry["batch_shape"])
    if not check:
        return value
    if is_covariance:
        sample, size = entry["sample"], entry["size"]
        if value.size not in (None, size) or not _agree(sample, _colored(value, size, sample)):
            raise Mismatch(f"{name} is another covariance than the run was saved with. {OVERRIDE}")
    elif not entry["callable"] or name == "problem_class":
        then, now = (entry["kind"], entry["settings"]), (_kind(value), _settings(value))
        if then != now:
            raise Mismatch(f"{name} is {_shown(*now)}, but it was {_shown(*then)}. {OVERRIDE}")
    return value


def _shown(kind: str, settings: Mapping[str, str]) -> str:
    return f"{kind}({', '.join(f'{name}={value}' for name, value in settings.items())})"


@torch.no_grad()
def behavior(problem: Window, analyses: Tensor) -> dict[str, Tensor]:
    """Return what the model and the operators give near the last of ``analyses``.

    It also has the model's ``dt``, and the prior means of the estimated parameters.
    """
    last = analyses.detach()[:, -1, : problem.n]
    last = last[first_finite(last)].nan_to_num(1, 1, 1)
    x = last + 1e-2 * (last.abs() + (last == 0)) * fixed_noise(last).abs()
    found = {"the model's dt": torch.tensor([problem.dt], dtype=torch.float64, device="cpu")}
    for name, mean in problem.estimate.unpack(problem.mean_theta()).items():
        found[f"the model's or operator's own value of {name!r}"] = _thinned(mean)
    model, *operators = problem.bindings()
    times = problem.start_time, problem.time(max(problem.steps - 1, 0))
    steps = [model(model.sample._replace(x=x.clone(), t=time)) for time in times]
    found["a step of model"] = _thinned(torch.cat(steps))
    for role, operator in zip(problem._roles, operators, strict=True):
        point = operator.sample._replace(x=x.clone())
        found[f"the result of {role}"] = _thinned(operator(point))
    return found


def require_same(saved: Mapping[str, Tensor], now: Mapping[str, Tensor]) -> None:
    """Raise unless two results of ``behavior`` agree."""
    for what, old in saved.items():
        if what in now and not _agree(old, new := now[what]):
            gap = f" by {(old - new.to(old)).abs().max():.3g}" if old.shape == new.shape else ""
            raise Mismatch(f"{what} differs{gap} from when the run was saved. {OVERRIDE}")
