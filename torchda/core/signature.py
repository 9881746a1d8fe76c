"""Which arguments a user's function gets: the state ``x``, the time ``t`` and the inputs ``u``.

Whatever calls a model, a tendency, a correction or an operator does so through a ``Caller``.
"""

from __future__ import annotations

import inspect
import warnings
import weakref
from collections.abc import Callable, Sequence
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
    if (by_binding := _known.get(plain)) is None:
        by_binding = _known[plain] = {}
    if (bound := plain is not target) not in by_binding:
        by_binding[bound] = _read(target)
    return by_binding[bound]


def _is_own(method: Any) -> bool:
    return getattr(method, "__module__", "").startswith("torchda.")


def _wrapped(function: Model) -> Sequence[Model] | None:
    """Return the user's functions inside a wrapper of the package, or ``None`` for no wrapper.

    A wrapper is called as ``f(x, t, u)``, and lists what it calls in a method ``wrapped``.
    """
    method = getattr(type(function), "wrapped", None)
    return method(function) if method is not None and _is_own(method) else None


def _overridden(wrapper: Model) -> bool:
    """Whether a user's subclass has its own ``forward``, whose signature then counts too."""
    return isinstance(wrapper, nn.Module) and not _is_own(type(wrapper).forward)


def declared_time(function: Model) -> bool | None:
    """Return the attribute ``takes_time``, if it has been set."""
    if _wrapped(function) is None:
        declared = getattr(function, "takes_time", None)
    else:
        declared = vars(function).get("takes_time")
    return declared if isinstance(declared, bool) else None


def takes_inputs(function: Model) -> bool:
    """Whether an argument after the first is named ``u``."""
    if (parts := _wrapped(function)) is None:
        return _arguments(function).inputs is not None
    own = _overridden(function) and _arguments(function).inputs is not None
    return own or any(map(takes_inputs, parts))


def takes_time(function: Model, driven: bool = False) -> bool:
    """Whether the function gets the time, if it is ``driven`` by inputs or if it is not.

    It does if its second argument is required and is not ``u``, or is named ``t`` or ``time``. An
    attribute ``takes_time`` overrules its signature.
    """
    if (declared := declared_time(function)) is not None:
        return declared
    if (parts := _wrapped(function)) is None:
        arguments = _arguments(function)
        return arguments.time is not None or (arguments.time_in_place_of_inputs and not driven)
    if _overridden(function):
        own = _arguments(function)
        needed = own.time is not None and own.time.default is inspect.Parameter.empty
        if needed or (own.time_in_place_of_inputs and not driven):
            return True
    return any(takes_time(part, driven) for part in parts)


def _needing_inputs(function: Model) -> list[_Arguments]:
    """Return the signatures, of the function or of those inside it, that require a ``u``."""
    parts = _wrapped(function)
    own = [_arguments(function)] if parts is None or _overridden(function) else []
    inner = [arguments for part in parts or () for arguments in _needing_inputs(part)]
    return [arguments for arguments in own if arguments.needs_inputs] + inner


def check_without_inputs(function: Model, name: str) -> None:
    """Warn if a ``u`` is about to get the time, and raise if one would get nothing."""
    needing = _needing_inputs(function)
    if not all(arguments.time_in_place_of_inputs for arguments in needing):
        raise ValueError(f"{name} has an argument u, but no inputs are given: pass inputs=")
    if needing:
        warnings.warn(
            f"{name} has an argument u, but no inputs are given, so u gets the time. Pass "
            "inputs=, or name the argument t if it is the time",
            stacklevel=3,
        )


class Caller:
    """Calls a function as ``caller(x, t, u)``, and passes on what the function takes.

    ``driven`` says whether there are inputs. ``timed`` and ``driven`` then tell which of ``t`` and
    ``u`` are used; the other may be ``None``. Passing ``timed`` overrules the signature of a
    function that gets no inputs.
    """

    def __init__(self, function: Model, driven: bool, timed: bool | None = None) -> None:
        self.function = function
        self.driven = driven and takes_inputs(function)
        self.timed = takes_time(function, driven) if timed is None or self.driven else timed
        self._arguments = _arguments(function) if self.timed or self.driven else _Arguments()

    def __call__(self, x: Tensor, t: Tensor | float | None, u: Tensor | None) -> Tensor:
        time, inputs, second = self._arguments
        if not self.driven:
            if self.timed and time is not None and time is not second:
                return self.function(x, **{time.name: t})
            return self.function(x, t) if self.timed else self.function(x)
        if inputs is not None and inputs is second:
            later = {time.name: t} if self.timed and time is not None else {}
            return self.function(x, u, **later)
        if not self.timed:
            return self.function(x, u=u)
        if inputs is not None and inputs.kind == inputs.POSITIONAL_ONLY:
            return self.function(x, t, u)
        return self.function(x, t, u=u)
