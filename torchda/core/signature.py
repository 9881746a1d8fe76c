"""Which arguments a user's function gets: the state ``x``, the time ``t`` and the inputs ``u``.

Whatever calls a model, a tendency, a correction or an operator does so through a ``Caller``.
"""

from __future__ import annotations

import inspect
import warnings
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from torch import Tensor, nn

Model = Callable[..., Tensor]

_TIME_NAMES = ("t", "time")
_known: weakref.WeakKeyDictionary[Any, dict[bool, _Arguments]] = weakref.WeakKeyDictionary()


class _Arguments(NamedTuple):
    """The arguments after the state that take the time and the inputs, where there are any."""

    time: inspect.Parameter | None = None
    inputs: inspect.Parameter | None = None
    second: inspect.Parameter | None = None

    @property
    def needs_inputs(self) -> bool:
        return self.inputs is not None and self.inputs.default is inspect.Parameter.empty

    @property
    def time_in_place_of_inputs(self) -> bool:
        """Whether this is ``f(x, u)``, whose second argument is the time if there are no inputs."""
        return self.needs_inputs and self.inputs is self.second and self.time is None


def _read(target: Any) -> _Arguments:
    try:
        _, *later = inspect.signature(target).parameters.values()
    except (TypeError, ValueError):
        return _Arguments()
    named = [p for p in later if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    second = next((p for p in named if p.kind != p.KEYWORD_ONLY), None)
    inputs = next((p for p in named if p.name == "u"), None)
    if second is None:
        return _Arguments(None, inputs)
    if second is inputs:
        return _Arguments(next((p for p in named if p.name in _TIME_NAMES), None), inputs, second)
    timed = second.default is second.empty or second.name in _TIME_NAMES
    return _Arguments(second if timed else None, inputs, second)


def _arguments(function: Model) -> _Arguments:
    target = function.forward if isinstance(function, nn.Module) else function
    plain = getattr(target, "__func__", target)
    if not inspect.isfunction(plain):
        return _read(target)
    by_binding = _known.setdefault(plain, {})
    if (bound := plain is not target) not in by_binding:
        by_binding[bound] = _read(target)
    return by_binding[bound]


def _innermost(function: Model) -> Iterator[Model]:
    """Yield the function, or the user's functions inside it if it is a wrapper of the package.

    A wrapper is called as ``f(x, t, u)``, and lists what it calls in a method ``wrapped``.
    """
    if not hasattr(type(function), "wrapped"):
        yield function
        return
    for part in function.wrapped():  # type: ignore[attr-defined]
        yield from _innermost(part)


def _gets_time(function: Model, driven: bool) -> bool:
    arguments, declared = _arguments(function), getattr(function, "takes_time", None)
    if isinstance(declared, bool):
        return declared
    return arguments.time is not None or (arguments.time_in_place_of_inputs and not driven)


def takes_inputs(function: Model) -> bool:
    """Whether an argument after the first is named ``u``."""
    return any(_arguments(part).inputs is not None for part in _innermost(function))


def takes_time(function: Model, driven: bool = False) -> bool:
    """Whether the function gets the time, if it is ``driven`` by inputs or if it is not.

    It does if its second argument is required and is not ``u``, or is named ``t`` or ``time``. An
    attribute ``takes_time`` overrules its signature.
    """
    return any(_gets_time(part, driven) for part in _innermost(function))


def check_without_inputs(function: Model, name: str) -> None:
    """Warn if a ``u`` is about to get the time, and raise if one would get nothing."""
    for part in _innermost(function):
        arguments = _arguments(part)
        if arguments.time_in_place_of_inputs:
            warnings.warn(
                f"{name} has an argument u, but no inputs are given, so u gets the time. Pass "
                "inputs=, or name the argument t if it is the time",
                stacklevel=2,
            )
        elif arguments.needs_inputs:
            raise ValueError(f"{name} has an argument u, but no inputs are given: pass inputs=")


class Caller:
    """Calls a function as ``caller(x, t, u)``, and passes on what the function takes.

    ``driven`` says whether there are inputs. ``timed`` and ``driven`` then tell which of ``t`` and
    ``u`` are used; the other may be ``None``.
    """

    def __init__(self, function: Model, driven: bool) -> None:
        self.function = function
        self.driven = driven and takes_inputs(function)
        self.timed = takes_time(function, driven)
        self._arguments = _arguments(function)

    def __call__(self, x: Tensor, t: Tensor | float | None, u: Tensor | None) -> Tensor:
        time, inputs, second = self._arguments
        if not self.driven:
            if self.timed and time is not None and time is not second:
                return self.function(x, **{time.name: t})
            return self.function(x, t) if self.timed else self.function(x)
        if inputs is second:
            later = {time.name: t} if self.timed and time is not None else {}
            return self.function(x, u, **later)
        if not self.timed:
            return self.function(x, u=u)
        if inputs is not None and inputs.kind == inputs.POSITIONAL_ONLY:
            return self.function(x, t, u)
        return self.function(x, t, u=u)
