"""Which arguments a user's function gets: the state ``x``, the time ``t`` and the inputs ``u``.

Whatever calls a model, a tendency, a correction or an operator does so through a ``Caller``.
"""

from __future__ import annotations

import dis
import functools
import inspect
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchda.core.warning import warn
from torchda.core.wrappers import enclosed, layers, referred_to

Model = Callable[..., Tensor]

_TIME_NAMES = ("t", "time")
_STATE_NAMES = ("x", "y", "z", "state")
_known: weakref.WeakKeyDictionary[Any, dict[bool, _Arguments]] = weakref.WeakKeyDictionary()


class _Arguments(NamedTuple):
    """The arguments after the state that take the time and the inputs, where there are any."""

    time: inspect.Parameter | None = None
    inputs: inspect.Parameter | None = None
    #: The one that follows the state by position, which may be either of those.
    second: inspect.Parameter | None = None
    #: Whether it is ``f(t, x)``, as SciPy has it.
    time_first: bool = False
    #: Whether it only passes ``*args`` or ``**kwargs`` on, so that another signature counts.
    forwards: bool = False

    @property
    def needs_inputs(self) -> bool:
        return self.inputs is not None and self.inputs.default is inspect.Parameter.empty

    @property
    def time_in_place_of_inputs(self) -> bool:
        """Whether this is ``f(x, u)``, whose second argument is the time if there are no inputs."""
        return self.needs_inputs and self.inputs is self.second and self.time is None


def _parameters(target: Any) -> list[inspect.Parameter]:
    if not isinstance(target, torch.ScriptMethod | torch.jit.ScriptFunction):
        return list(inspect.signature(target).parameters.values())
    kind = inspect.Parameter
    schema: Any = target.schema
    first = 1 if isinstance(target, torch.ScriptMethod) else 0  # a method's schema lists self
    return [
        kind(
            a.name,
            kind.KEYWORD_ONLY if a.kwarg_only else kind.POSITIONAL_OR_KEYWORD,
            default=a.default_value if a.has_default_value() else kind.empty,
        )
        for a in schema.arguments[first:]
    ]


def _variadic(target: Any, parameters: Sequence[inspect.Parameter]) -> _Arguments:
    """Read from its code what a function does with ``*args`` and ``**kwargs``."""
    kind = inspect.Parameter
    names = {p.kind: p.name for p in parameters}
    # This test comes first, since torch.compile fails on inspect.unwrap of a bound method.
    if kind.VAR_POSITIONAL not in names and kind.VAR_KEYWORD not in names:
        return _Arguments()
    if (code := getattr(inspect.unwrap(target), "__code__", None)) is None:
        return _Arguments()
    keys = code.co_consts if kind.VAR_KEYWORD in names else ()
    time, inputs = (
        next((kind(key, kind.KEYWORD_ONLY, default=None) for key in group if key in keys), None)
        for group in (_TIME_NAMES, ("u",))
    )
    if time or inputs:
        return _Arguments(time, inputs)
    instructions = list(dis.get_instructions(code))
    if any(i.opname == "CALL_FUNCTION_EX" for i in instructions):
        return _Arguments(forwards=True)
    loads = (i.argval for i in instructions if i.opname.startswith(("LOAD_FAST", "LOAD_DEREF")))
    read = {name for load in loads for name in (load if isinstance(load, tuple) else (load,))}
    if parameters[0].kind != kind.VAR_POSITIONAL and names.get(kind.VAR_POSITIONAL) in read:
        time = kind("t", kind.POSITIONAL_ONLY, default=None)
    return _Arguments(time=time, second=time)


def _read(target: Any, positional: int = 0, fixed: Sequence[str] = ()) -> _Arguments:
    """Read a signature, of which a ``partial`` may have bound some arguments."""
    try:
        parameters = _parameters(target)
        first, *later = parameters[positional:]
    except (TypeError, ValueError):
        return _Arguments()
    named = [p for p in later if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    second = next((p for p in named if p.kind != p.KEYWORD_ONLY), None)
    second = None if second is None or second.name in fixed else second
    named = [p for p in named if p.name not in fixed]
    inputs = next((p for p in named if p.name == "u"), None)
    time = next((p for p in named if p.name in _TIME_NAMES), None)
    if second is not None and second is not inputs and second.default is second.empty:
        swapped = first.name in _TIME_NAMES and second.name in _STATE_NAMES
        return _Arguments(time=second, inputs=inputs, second=second, time_first=swapped)
    if time or inputs or second or fixed:
        return _Arguments(time, inputs, second)
    return _variadic(target, parameters[positional:])


def _unwrapped(function: Model) -> Model:
    """Return the module or function inside wrappers that leave its arguments as they are."""
    while (inner := enclosed(function)) is not None:
        if inspect.ismethod(function):
            if not isinstance(inner, nn.Module) or function != inner.__call__:
                break
        elif isinstance(function, functools.partial):
            if function.args or function.keywords:
                break
        elif not isinstance(function, nn.Module) and not isinstance(inner, nn.Module):
            break  # inspect follows a decorator by itself
        function = inner
    return function


def _target(function: Model) -> Any:
    function = _unwrapped(function)
    if isinstance(function, nn.Module):
        return function.forward
    if isinstance(function, torch.ScriptMethod | torch.jit.ScriptFunction):
        return function
    method = getattr(function, "__call__", None)  # noqa: B004 - to read it, not to test for it
    return method if inspect.ismethod(method) and enclosed(function) is None else function


def _takes_state_alone(function: Any, bound: bool) -> bool:
    """Whether a decorator's own code has one argument, whatever the signature that it shows."""
    code = function.__code__
    variadic = code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)
    single = code.co_argcount == (2 if bound else 1) and not code.co_kwonlyargcount
    return hasattr(function, "__wrapped__") and single and not variadic


def _own_arguments(target: Any) -> _Arguments:
    if isinstance(target, functools.partial):
        return _read(_target(target.func), len(target.args), tuple(target.keywords))
    plain = getattr(target, "__func__", target)
    if not inspect.isfunction(plain):
        return _read(target)
    if (by_binding := _known.get(plain)) is None:
        by_binding = _known[plain] = {}
    if (bound := plain is not target) not in by_binding:
        by_binding[bound] = _Arguments() if _takes_state_alone(plain, bound) else _read(target)
    return by_binding[bound]


def forwarded_to(function: Model) -> Model | None:
    """Return the model to which a function passes its ``*args`` or ``**kwargs``, if any."""
    target = _target(function)
    if not _own_arguments(target).forwards:
        return None
    seen, waiting = {id(function)}, referred_to(target)
    while waiting:
        if id(inner := waiting.pop(0)) in seen or inspect.isbuiltin(inner):
            continue
        seen.add(id(inner))
        arguments = _own_arguments(_target(inner))
        if arguments.forwards:
            waiting += referred_to(_target(inner))
        elif arguments.inputs or (arguments.time and arguments.time.name in _TIME_NAMES):
            found: Model = inner
            return found
    return None


def _arguments(function: Model) -> _Arguments:
    target = _target(function)
    arguments = _own_arguments(target)
    if not arguments.forwards or (inner := forwarded_to(function)) is None:
        return arguments
    arguments = _own_arguments(_target(inner))
    kinds = {p.kind for p in _parameters(getattr(target, "func", target))}
    if inspect.Parameter.VAR_POSITIONAL in kinds:
        return arguments
    return arguments._replace(second=None)  # it passes on keywords only


def _is_own(method: Any) -> bool:
    return getattr(method, "__module__", "").startswith("torchda.")


def _wrapped(function: Model) -> Sequence[Model] | None:
    """Return the user's functions inside a wrapper of the package, or ``None`` for no wrapper.

    A wrapper is called as ``f(x, t, u)``, and lists what it calls in a method ``wrapped``.
    """
    function = _unwrapped(function)
    method = getattr(type(function), "wrapped", None)
    return method(function) if method is not None and _is_own(method) else None


def _overridden(wrapper: Model) -> bool:
    """Whether a user's subclass has its own ``forward``, whose signature then counts too."""
    wrapper = _unwrapped(wrapper)
    return isinstance(wrapper, nn.Module) and not _is_own(type(wrapper).forward)


def declared_time(function: Model) -> bool | None:
    """Return the attribute ``takes_time``, if it has been set."""
    for layer in layers(function):
        if _wrapped(layer) is None:
            declared = getattr(layer, "takes_time", None)
        else:
            declared = getattr(layer, "__dict__", {}).get("takes_time")
        if isinstance(declared, bool):
            return declared
        if inspect.ismethod(layer) and layer.__name__ != "forward":
            break
    return None


def takes_inputs(function: Model) -> bool:
    """Whether an argument after the first is named ``u``."""
    if (parts := _wrapped(function)) is None:
        return _arguments(function).inputs is not None
    own = _overridden(function) and _arguments(function).inputs is not None
    return own or any(map(takes_inputs, parts))


def takes_time(function: Model, driven: bool = False) -> bool:
    """Whether the function gets the time, if it is ``driven`` by inputs or if it is not.

    It does if its second argument is required and is not ``u``, or if one is named ``t`` or
    ``time``. An attribute ``takes_time`` overrules its signature.
    """
    if (declared := declared_time(function)) is not None:
        return declared
    if (parts := _wrapped(function)) is None:
        arguments = _arguments(function)
        return arguments.time is not None or (arguments.time_in_place_of_inputs and not driven)
    if _overridden(function):
        u_gets_it = _arguments(function).time_in_place_of_inputs and not driven
        if u_gets_it or requires_time(function):
            return True
    return any(takes_time(part, driven) for part in parts)


def time_argument(function: Model) -> str | None:
    """Return the name of the argument that takes the time, if the signature has one."""
    time = _arguments(function).time
    return None if time is None else time.name


def requires_time(function: Model) -> bool:
    """Whether the argument that takes the time has no default."""
    time = _arguments(function).time
    return time is not None and time.default is inspect.Parameter.empty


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
        warn(
            f"{name} has an argument u, but no inputs are given, so u gets the time. Pass "
            "inputs=, or name the argument t if it is the time"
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
        if self._arguments.time_first and declared_time(function) is None:
            raise ValueError(
                "a model or tendency gets the state first and then the time, but this one is "
                "f(t, x). Swap its arguments, or pass lambda x, t: f(t, x)"
            )

    def __call__(self, x: Tensor, t: Tensor | float | None, u: Tensor | None) -> Tensor:
        arguments = self._arguments
        time, inputs, second = arguments.time, arguments.inputs, arguments.second
        if not self.driven:
            if self.timed and time is not None and time is not second:
                return self.function(x, **{time.name: t})
            return self.function(x, t) if self.timed else self.function(x)
        if inputs is not None and inputs is second:
            later = {time.name: t} if self.timed and time is not None else {}
            return self.function(x, u, **later)
        if not self.timed:
            return self.function(x, u=u)
        if time is not None and time is not second:
            return self.function(x, u=u, **{time.name: t})
        if inputs is not None and inputs.kind == inputs.POSITIONAL_ONLY:
            return self.function(x, t, u)
        return self.function(x, t, u=u)
