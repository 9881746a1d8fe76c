"""See through what is put around a model: methods, ``partial``, decorators and compilers.

``signature`` and ``calling`` use this to find a model's arguments, time step and module.
"""

from __future__ import annotations

import contextlib
import functools
import inspect
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

_SCRIPTS = (torch.jit.ScriptModule, torch.jit.ScriptFunction, torch.ScriptMethod)


def children(module: nn.Module) -> Any:
    """Return a module's submodules by name, as they are stored."""
    return vars(module).get("_modules", {})


def enclosed(function: Any) -> Any:
    """Return what a wrapper passes its arguments to, or a method's object, or else ``None``."""
    if isinstance(function, nn.Module):
        name = "module" if isinstance(function, nn.DataParallel) else "_orig_mod"
        return children(function)[name] if name in children(function) else None  # noqa: SIM401
    if isinstance(function, functools.partial):
        return function.func
    if inspect.ismethod(function):
        return function.__self__
    return getattr(function, "__dict__", {}).get("__wrapped__")


def layers(function: Any) -> Iterator[Any]:
    """Yield a callable, and all that it encloses, from the outside in."""
    while function is not None:
        yield function
        function = enclosed(function)


def referred_to(function: Any) -> list[Any]:
    """Return the callables that a function's code names: in its closure, globals or object."""
    if isinstance(function, functools.partial):
        return [
            f for f in (function.func, *function.args, *function.keywords.values()) if callable(f)
        ]
    if isinstance(function, nn.Module):
        function = function.forward
    elif not inspect.isroutine(function) and callable(function):
        function = function.__call__
    plain = getattr(function, "__func__", function)
    if not inspect.isfunction(plain):
        return []
    names = plain.__code__.co_names
    found = [plain.__globals__.get(name) for name in names]
    for cell in plain.__closure__ or ():
        with contextlib.suppress(ValueError):  # not yet assigned
            found.append(cell.cell_contents)
    if plain is not function:
        holder = function.__self__
        held = dict(getattr(holder, "__dict__", {}))
        held |= dict(children(holder).items()) if isinstance(holder, nn.Module) else {}
        found += [held.get(name) for name in names]
    return [f for f in found if callable(f) and not isinstance(f, type) and f is not plain]


def reachable(function: Any, limit: int = 256) -> list[Any]:
    """Return a callable and the nearest ``limit`` that it may call, but for libraries' code."""
    found, seen = [function], {id(function)}
    for item in found:
        parts = [enclosed(item)]
        if isinstance(item, nn.Module):
            parts += [child for _, child in children(item).items()]
            parts += [
                value
                for value in vars(item).values()
                if callable(value) and inspect.isroutine(value)
            ]
        if not str(getattr(item, "__module__", "")).startswith(("torch.", "torchda.", "numpy")):
            parts += referred_to(item)
        for part in parts:
            if part is not None and id(part) not in seen and len(found) < limit:
                seen.add(id(part))
                found.append(part)
    return found


def is_compiled(function: Any) -> bool:
    """Whether ``torch.compile`` made this callable, or has been applied to it."""
    held = getattr(function, "__dict__", {})
    if isinstance(function, nn.Module) and "_orig_mod" in children(function):
        return True
    return "_torchdynamo_orig_callable" in held or held.get("_compiled_call_impl") is not None


def is_script(function: Any) -> bool:
    """Whether this is TorchScript, whose operations no ``TorchFunctionMode`` sees."""
    return isinstance(function, _SCRIPTS)


def contains(module: nn.Module, part: nn.Module) -> bool:
    """Whether ``part`` is among a module's descendants, even if they form a circle."""
    seen, waiting = {id(module)}, [module]
    while waiting:
        for _, child in children(waiting.pop()).items():
            if child is part:
                return True
            if child is not None and id(child) not in seen:
                seen.add(id(child))
                waiting.append(child)
    return False


class Borrower(nn.Module):
    """A module that calls methods of others, whose parameters therefore count as its own.

    Such an owner is a submodule, unless it holds this module in turn. torch would then recurse
    without end, so the owner becomes a plain attribute. torch does not tell a module that it has
    been assigned, so this is found out when the submodules are read.
    """

    _OWNERS = ("owner", "physics_owner", "correction_owner")

    @property
    def _modules(self) -> dict[str, Any]:
        modules: dict[str, Any] = vars(self)["_modules"]
        for name in self._OWNERS:
            if (owner := modules.get(name)) is not None and contains(owner, self):
                vars(self)[name] = owner
                modules.pop(name, None)
        return modules

    @_modules.setter
    def _modules(self, modules: dict[str, Any]) -> None:
        vars(self)["_modules"] = modules

    def holder(self) -> nn.Module:
        """Return the owner that holds this module, or else this module."""
        modules = self._modules
        held = (vars(self).get(name) for name in self._OWNERS if name not in modules)
        return next((owner for owner in held if isinstance(owner, nn.Module)), self)
