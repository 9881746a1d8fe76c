"""The factors on a window's covariances that ``calibrate=`` asks for, and what each multiplies."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchda.core.tensors import widen
from torchda.covariance import Covariance, DiagonalCovariance
from torchda.covariance.per_step import StepCovariance, by_step
from torchda.covariance.rescaled import rescaled, rescaled_steps
from torchda.problems.base import Problem
from torchda.problems.weak.window import WeakWindow
from torchda.problems.window import Window

W = TypeVar("W", bound=Window)
Request = str | Sequence[str] | Mapping[str, Any]

BACKGROUND, MODEL_ERROR = "background_cov", "model_error_cov"
#: A diagonal covariance of more variables has one factor for all, unless more are asked for.
MAX_SEPARATE = 64
GROUPINGS = ("auto", "each", "common")


class Factors(NamedTuple):
    """What a calibration found. Each maps a key of ``Groups`` to ``(members, width)``."""

    value: dict[str, Tensor]
    std: dict[str, Tensor]
    zero: dict[str, Tensor]


class Groups:
    """The groups of variances that share a factor, numbered from 0 to ``size`` - 1.

    ``labels`` has the group of each variable, ``(n or p or 1,)``, by key: an argument's name,
    ``"cov.0"`` for an entry of the list that ``"cov"`` gives, or ``"cov0"`` if named alone.
    """

    def __init__(self, problem: Problem, request: Any) -> None:
        window = _checked(problem)
        self.request = as_request(request)
        self.labels: dict[str, Tensor] = {}
        self.size = 0
        for name, grouping in self.request.items():
            for key in _keys(window, name):
                labels = _labels(window, key, name, grouping).to(window.device)
                self.labels[key] = self.size + labels
                self.size += int(labels.max()) + 1
        if "cov" in self.request and (alone := [k for k in self.request if k[3:].isdigit()]):
            raise ValueError(f"calibrate names both 'cov' and {alone[0]!r}: keep one")

    def tables(self, values: Tensor) -> dict[str, Tensor]:
        """Spread one value per group, ``(members, size)``, over each covariance's variables."""
        return {key: values[:, labels] for key, labels in self.labels.items()}

    def of_rows(self, problem: Window) -> tuple[Tensor, Tensor]:
        """Return the group of each whitened residual or ``size``, and which are not always 0.

        They are ``(rows,)`` and ``(members or 1, rows)``. The background of a strong constraint is
        no residual, and is left out.
        """
        labels = {_place(problem, key): labels for key, labels in self.labels.items()}
        none = torch.full((1,), self.size, device=problem.device)
        groups, present = [], []
        for place, shape, absent in _blocks(problem):
            groups.append(labels.get(place, none).expand(shape).flatten())
            absent = none.new_zeros(1, 1, 1, dtype=torch.bool) if absent is None else absent
            present.append(~absent.expand(-1, *shape).flatten(1))
        rows = max(map(len, present))
        return torch.cat(groups), torch.cat([widen(part, rows) for part in present], 1)

    def exact(self, problem: Window) -> Tensor:
        """Return the groups whose variances are all 0, ``(members, size)``."""
        positive = torch.zeros(problem.count, self.size, dtype=torch.long, device=problem.device)
        for key, labels in self.labels.items():
            zero = by_step(_covariance(problem, key), 1).exact()
            some = positive.new_ones(1, 1) if zero is None else (~zero).any(1).long()
            some, labels = torch.broadcast_tensors(widen(some, problem.count), labels)
            positive.scatter_add_(1, labels, some)
        return positive == 0


def with_factors(problem: W, factors: Mapping[str, Tensor]) -> W:
    """Return the problem with its covariances times ``factors``, as ``Groups.tables`` has them."""
    changed, instruments = copy.copy(problem), list(problem.instruments)
    for key, factor in factors.items():
        place, factor = _place(problem, key), factor.to(problem.device, problem.dtype)
        cov = _times(_covariance(problem, key), factor)
        if isinstance(place, str):
            setattr(changed, place, cov)
            continue
        source = instruments[place].source
        source = source and replace(source, cov=_times(source.cov, factor))
        instruments[place] = replace(instruments[place], cov=cov, source=source)
    changed.instruments = tuple(instruments)
    if isinstance(changed, WeakWindow):
        changed.alpha = None
    return changed._map(lambda value: value)  # brings ``observations`` up to date


def as_request(request: Any) -> dict[str, Any]:
    """Return the argument ``calibrate`` as plain data: the grouping of each name."""
    request = [request] if isinstance(request, str) else request
    named = isinstance(request, Sequence | Mapping | set) and all(type(n) is str for n in request)
    if not named:
        raise TypeError(
            f"calibrate must list covariances, such as ['cov', 'model_error_cov'], not {request!r}"
        )
    if not isinstance(request, Mapping):
        return dict.fromkeys(sorted(request) if isinstance(request, set) else request, "auto")
    return {k: v.tolist() if hasattr(v, "tolist") else v for k, v in request.items()}


def _checked(problem: Problem) -> Window:
    if not isinstance(problem, Window):
        raise TypeError(
            "calibrate needs a StrongConstraint or WeakConstraint, which state their errors, but "
            f"problem is {type(problem).__name__}"
        )
    if any(instrument.loss for instrument in problem.instruments):
        raise ValueError(
            "calibrate needs Gaussian errors, but observations has a loss: leave loss= out, and "
            "use reject= against outliers"
        )
    if isinstance(problem, WeakWindow) and problem.bounds is not None:
        lower, upper = (bound[:, : problem.n] for bound in problem.bounds)
        if (lower == upper).any():
            raise ValueError(
                "calibrate cannot take a weak constraint with equal bounds on its state: give such "
                "a variable a variance of 0 in background_cov and model_error_cov instead"
            )
    return problem


def _keys(problem: Window, name: str) -> list[str]:
    count = len(problem.observations)
    alone = [f"cov{i}" for i in range(count)] if count > 1 else []
    if name not in (choices := ["cov", *alone, MODEL_ERROR, BACKGROUND]):
        raise ValueError(f"calibrate names {name!r}, but the choices are {choices}")
    if name == MODEL_ERROR and not isinstance(problem, WeakWindow):
        raise ValueError(
            f"calibrate names {name!r}, but a StrongConstraint has none: use WeakConstraint"
        )
    if name == BACKGROUND and _covariance(problem, name) is None:
        raise ValueError(f"calibrate names {name!r}, but it is None: give one to start from")
    return [f"cov.{i}" for i in range(count)] if name == "cov" and alone else [name]


def _place(problem: Window, key: str) -> str | int:
    """Return the attribute that holds a covariance, or the index of its instrument."""
    if key == BACKGROUND and problem.observed_background is not None:
        return len(problem.observations)
    return key if key in (BACKGROUND, MODEL_ERROR) else int(key[3:].lstrip(".") or 0)


def _covariance(problem: Window, key: str) -> Any:
    place = _place(problem, key)
    return getattr(problem, place) if isinstance(place, str) else problem.instruments[place].cov


def _times(cov: Covariance | StepCovariance, factor: Tensor) -> Covariance | StepCovariance:
    return rescaled_steps(cov, factor) if isinstance(cov, StepCovariance) else rescaled(cov, factor)


def _labels(problem: Window, key: str, name: str, grouping: Any) -> Tensor:
    """Return the group of each variable of one covariance, counted from 0."""
    place, grid = _place(problem, key), problem.grid
    of_state = key in (BACKGROUND, MODEL_ERROR)
    width = problem.n if of_state else problem.instruments[int(place)].record.values.shape[2]
    diagonal = type(by_step(_covariance(problem, key), 1).cov) is DiagonalCovariance
    each = torch.arange(width, device="cpu")
    if grouping == "common" or (grouping == "auto" and not diagonal):
        return each[:1]
    if grouping == "auto" and of_state and grid is not None:
        return each // (width // len(grid.channels or [None]))
    if grouping == "auto":
        return each if width <= MAX_SEPARATE else 0 * each
    listed = isinstance(grouping, list | tuple) and len(grouping) == width
    if grouping != "each" and not (listed and all(type(g) is int for g in grouping)):
        raise ValueError(
            f"calibrate[{name!r}] must be one of {GROUPINGS}, or a list of {width} integers that "
            f"give each variable's group, but it is {grouping!r:.80}"
        )
    if not diagonal:
        raise ValueError(
            f"calibrate[{name!r}] asks for several factors, but that covariance is not diagonal: "
            "use 'common'"
        )
    return torch.tensor(grouping, device="cpu").unique(return_inverse=True)[1] if listed else each


def _blocks(problem: Window) -> Iterator[tuple[str | int, tuple[int, ...], Tensor | None]]:
    """Yield each block of residuals: its place, its shape, and its gaps or variances of 0."""
    if isinstance(problem, WeakWindow):
        if problem.background_cov is not None:
            yield BACKGROUND, (1, problem.n), by_step(problem.background_cov, 1).exact()
        yield "parameters", (1, int(problem.estimate.variance.isfinite().sum())), None
    for index, item in enumerate(problem.instruments):
        absent = item.gaps if index < len(problem.observations) else by_step(item.cov, 1).exact()
        yield index, tuple(item.values.shape[1:]), absent
    if isinstance(problem, WeakWindow):
        yield MODEL_ERROR, (problem.steps, problem.n), problem.model_error_cov.exact()
