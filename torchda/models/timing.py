"""Refuse a model that would get another time than its author meant.

Problems and ``rollout`` both check a model through this before they run it.
"""

from __future__ import annotations

import contextlib
import datetime
import functools
import inspect
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchda.core import calling
from torchda.core.signature import Caller, Model, takes_time, time_argument
from torchda.core.tensors import fixed_noise
from torchda.core.timeline import Timeline
from torchda.core.wrappers import enclosed, layers, reachable
from torchda.models.integrator import Stepper

#: A function's values at a fixed state and a given time, or ``None`` if it has none there.
AtTime = Callable[[float], Tensor | None]
#: Rounding may move a time by this part of a step, or else a result by this part of its change.
_TOLERANCE = 1e-3


def _at_time(function: Model, x: Tensor, u: Tensor | None) -> AtTime:
    call = Caller(function, u is not None)

    @torch.no_grad()
    def at(t: float) -> Tensor | None:
        try:
            with calling.uncompiled(), calling.working_like(function, x):
                return call(x.clone(), x.new_full((), t), None if u is None else u.clone()) + 0
        except Exception:  # noqa: BLE001 - a real fault is raised when the function is run
            return None

    return at


def _differ(a: Tensor | None, b: Tensor | None) -> bool:
    return a is not None and b is not None and bool(((a - b).abs() > 0).any())


def _rounded_times(timeline: Timeline, steps: Sequence[int], halves: bool) -> list[float]:
    """Return some of the times of ``steps`` that float32 is too coarse for."""
    ends = timeline.time(steps[0]), timeline.time(steps[-1] + 1)
    if max(map(abs, ends)) * 2**-24 <= _TOLERANCE * abs(timeline.dt):
        return []
    offsets = [0, 0.5] if halves else [0]
    times = timeline.time(np.add.outer(np.asarray(steps), offsets).ravel())
    lost = times[abs(times.astype(np.float32) - times) > _TOLERANCE * abs(timeline.dt)]
    return [float(t) for t in lost[:: 1 + len(lost) // 16]]


def _require_resolved(at: AtTime, name: str, x: Tensor, times: Iterable[float]) -> None:
    for t in times:
        spacing = float(np.spacing(np.float32(t)))
        here, beside = at(t), at(t + spacing)
        if here is None or beside is None:
            continue
        change = (here - x if here.shape == x.shape else here).abs()
        if ((here - beside).abs() > _TOLERANCE * change.max()).any():
            raise ValueError(
                f"{name} gets its time in float32, whose numbers near {t:g} are {abs(spacing):g} "
                "apart: too coarse for its step. Use float64 data, or count the time from a "
                "nearer origin, so that start_time is small"
            )


@contextlib.contextmanager
def _times_given(inner: nn.Module, shift: float) -> Iterator[list[float | None]]:
    """Note the time of each call of a module. Where it is given none, it gets ``shift``."""
    found: list[float | None] = []
    name, thread = time_argument(inner), threading.get_ident()

    # A hook would miss a direct call of ``forward``.
    def noting(*args: Any, **kwargs: Any) -> Any:
        if threading.get_ident() != thread:
            return forward(*args, **kwargs)
        given = inspect.signature(forward).bind(*args, **kwargs).arguments
        t = given.get(name or "")
        if t is None:
            found.append(None)
        else:
            found.append(float(t) if np.ndim(t) == 0 else np.nan)
        if t is None and name not in given:
            kwargs[name or "t"] = args[0].new_full((), shift)
        return forward(*args, **kwargs)

    with calling.lock(inner):
        forward, own = inner.forward, vars(inner).get("forward")
        vars(inner)["forward"] = functools.wraps(forward)(noting)
        try:
            yield found
        finally:
            del vars(inner)["forward"]
            if own is not None:
                vars(inner)["forward"] = own


def _require_passed_on(model: Model, at: AtTime, inner: nn.Module, start: float) -> None:
    """Raise if a model hides the time, or the length of a step, from one that it calls."""
    dt, label = calling.time_step(inner), type(inner).__name__
    with _times_given(inner, 0.0) as given:
        first = at(start + 1)
    if not given:
        return
    if all(t is None for t in given):
        for shift in (dt, 37 * dt, 1001 * dt):
            with _times_given(inner, shift):
                if _differ(at(start + 1), first):
                    raise ValueError(
                        f"model calls a {label} that depends on the time, but gives it none, so "
                        "every step would start at 0. Write forward(x, t), pass t on, and give "
                        "the model an attribute dt. If the time is meant to stand still, pass t=0"
                    )
    elif calling.declared_step(model) is None and dt != 1:
        with _times_given(inner, 0.0) as later:
            at(start + 2)
        advances_by_one = given[0] is not None and later[:1] == [given[0] + 1]
        if advances_by_one and any(_differ(at(start + 1 + k * dt), first) for k in (1, 37, 1001)):
            raise ValueError(
                f"model has no attribute dt, so its time advances by 1 in a step, but it passes "
                f"that time to a {label} whose dt is {dt:g}. Set model.dt to the time that one "
                f"step advances, as in model.dt = {dt * len(given):g}"
            )


def check_time(
    function: Model,
    name: str,
    x: Tensor,
    u: Tensor | None,
    timeline: Timeline,
    steps: Sequence[int],
    replaced: Iterable[Tensor] = (),
) -> None:
    """Raise unless a function can be given the times of ``steps``.

    ``x`` and ``u`` are one row of its arguments. ``replaced`` is what is estimated or given.
    """
    if calling.is_built_in(function) or not len(steps):
        return
    timed, inner = takes_time(function, u is not None), []
    if name == "model":
        dt = calling.declared_step(function)
        if timed and isinstance(dt, datetime.timedelta | np.timedelta64):
            raise TypeError(
                f"model.dt must be a number, in the unit of the time t, but it is {dt!r}. Use, "
                "for example, its total_seconds()"
            )
        if timed and any(tensor is dt and tensor.numel() == 1 for tensor in replaced):
            raise ValueError(
                "dt sets the model's time at each step, so it cannot be in estimate= or "
                "parameters=. Give that tensor another name, and multiply t by it in the model"
            )
        inner = [part for part in reachable(function) if _has_own_time(part, function)]
    coarse = timed and x.dtype == torch.float32
    lost = _rounded_times(timeline, steps, isinstance(function, Stepper)) if coarse else []
    if not lost and not inner:
        return
    x = x.detach().nan_to_num(1, 1, 1)
    x = x.where(x != 0, 0.01 * fixed_noise(x).abs())  # a zero could hide a term
    at = _at_time(function, x, None if u is None else u.detach().where(u != 0, 1).to(x))
    _require_resolved(at, name, x, lost)
    for part in inner:
        _require_passed_on(function, at, part, round(timeline.start_time))


def _has_own_time(part: Any, model: Model) -> bool:
    """Whether a part of a model is another model, with a time and a step of its own."""
    return (
        isinstance(part, nn.Module)
        and not any(part is layer for layer in layers(model))
        and not isinstance(part, torch.jit.ScriptModule)  # whose forward is fixed
        and enclosed(part) is None
        and (hasattr(part, "dt") or isinstance(model, nn.Sequential))
        and time_argument(part) is not None
        and takes_time(part, driven=True)
        and not (isinstance(model, Stepper) and any(part is p for p in model.wrapped()))
    )
