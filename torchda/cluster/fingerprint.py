"""A digest of what an object is and does, equal in every process. ``directory`` stamps with it.

A pickle will not do: it holds addresses, file names and the order of sets, and it names an
importable function without its code.

The user's code is digested in full, and a library's by its version and its nearest functions.
Python, torch, NumPy and torchda count by name alone, so that a sweep outlives their upgrades.
Shards on disk hold these digests: a change to what is digested makes them all foreign.
"""

from __future__ import annotations

import contextlib
import copyreg
import dis
import enum
import functools
import hashlib
import importlib.util
import io
import sys
import threading
import types
import warnings
import weakref
from collections import ChainMap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchda.cluster.origin import is_own, is_own_file
from torchda.cluster.values import canonical_parts

#: Packages whose code counts by its name.
TRUSTED = sys.stdlib_module_names | {"torch", "numpy", "torchda"}
CONSTANTS = (type(None), type(...), bool, int, float, complex, str, bytes, range, torch.dtype)
LOCKS = (type(threading.Lock()), type(threading.RLock()))
#: What has no bearing on a result.
IGNORED = (torch.device, io.IOBase, threading.local, *LOCKS)


def fingerprint(value: Any) -> str:
    """Digest data, weights, attributes and code, with the closures and globals that code reads."""
    return _Digester(ChainMap()).digest(value).hex()


def _package(module: str | None) -> str:
    return str(module).partition(".")[0]


def _version(module: str | None) -> str:
    package = _package(module)
    version = getattr(sys.modules.get(package), "__version__", "")
    return "" if package in TRUSTED or is_own(module) else f"{package} {version}"


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


class _Digester:
    """Digests a value from the digests of its parts, and each object only once."""

    def __init__(self, seen: ChainMap[int, tuple[Any, bytes]]) -> None:
        #: By id. The objects are held so that none is freed and its id used again.
        self.seen = seen

    def digest(self, value: Any) -> bytes:
        if type(value) in CONSTANTS:
            return hashlib.sha256(repr(value).encode()).digest()
        if type(value) is np.ndarray and not value.dtype.hasobject:
            if not value.dtype.isnative:
                value = value.astype(value.dtype.newbyteorder("="))
            header = hashlib.sha256(repr((value.dtype, value.shape)).encode())
            header.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
            return header.digest()
        if id(value) not in self.seen:
            self.seen[id(value)] = value, b"cycle"
            parts = b"".join(map(self.digest, self.parts(value)))
            self.seen[id(value)] = value, hashlib.sha256(parts).digest()
        return self.seen[id(value)][1]

    def parts(self, value: Any) -> list[Any]:
        """Return what a value is made of."""
        kind = type(value)
        if kind in (tuple, list):
            return [kind.__name__, *value]
        if kind in (dict, types.MappingProxyType):
            return ["dict", *value.items()]
        if isinstance(value, set | frozenset):
            # Each on its own, or a cycle would be cut where the order of the set says.
            return ["set", *sorted(_Digester(self.seen.new_child()).digest(v) for v in value)]
        if isinstance(value, Tensor):
            dense = value.detach().cpu().to_dense().resolve_conj().resolve_neg()
            flat = dense.new_empty(dense.numel()).copy_(dense.reshape(-1))
            return [value.dtype, tuple(value.shape), flat.view(torch.uint8).numpy()]
        if isinstance(value, IGNORED):
            return []
        if isinstance(value, enum.Enum):
            return [kind.__qualname__, value.name, value.value]
        if isinstance(value, weakref.ref):
            return [value()]
        if isinstance(value, types.CodeType):
            counts = value.co_argcount, value.co_kwonlyargcount, value.co_varnames
            return [value.co_code, value.co_consts, value.co_names, value.co_exceptiontable, counts]
        if isinstance(value, types.ModuleType):
            return self.module(value, sorted(n for n in vars(value) if not n.startswith("__")))
        if isinstance(value, type):
            return self.cls(value)
        return canonical_parts(value) or self.callable(value) or self.instance(value)

    def callable(self, value: Any) -> list[Any]:
        """Return the parts of a function or of a wrapper around one, else nothing."""
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, functools.cached_property):
            return [value.func]
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if isinstance(value, torch.jit.ScriptFunction):
            return [value.code]
        if not callable(value):
            return []
        # A compiler or a cache computes what its original does, and fills with state as it runs.
        held = getattr(value, "__dict__", {})
        if "_orig_mod" in held.get("_modules", ()):
            return [value._orig_mod]
        if isinstance(value, types.FunctionType):
            original = held.get("_torchdynamo_orig_callable")
            return [original] if original else self.function(value)
        if "__wrapped__" in held and not is_own(type(value).__module__):
            return [held["__wrapped__"]]
        return []

    def function(self, function: types.FunctionType) -> list[Any]:
        cells = []
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # not yet assigned
                cells.append(cell.cell_contents)
        # Not __module__, which a decorator copies from the function that it wraps.
        module = function.__globals__.get("__name__")
        if _package(module) == "torchda":  # not its module, which may move
            return ["torchda", function.__qualname__, cells]
        if _package(module) in TRUSTED:
            return [function.__module__, function.__qualname__, cells]
        used = [(i.opname, i.argval) for i in _instructions(function.__code__)]
        names = [name for op, name in used if op in ("LOAD_GLOBAL", "LOAD_NAME")]
        read = {name: function.__globals__[name] for name in names if name in function.__globals__}
        own = [function.__code__, function.__defaults__, function.__kwdefaults__, cells]
        if not is_own(module):
            # A library's other globals are its caches, or are covered by its version.
            near = {
                name: value
                for name, value in read.items()
                if isinstance(value, types.FunctionType) and value.__module__ == module
            }
            return [*own, near, _version(module)]
        attributes = sorted({name for op, name in used if op in ("LOAD_ATTR", "LOAD_METHOD")})
        for name, value in read.items():
            if isinstance(value, types.ModuleType):
                read[name] = self.module(value, attributes)
        imported = [_source(name) for op, name in used if op == "IMPORT_NAME"]
        return [*own, read, imported, vars(function)]

    def module(self, module: types.ModuleType, names: list[str], depth: int = 4) -> list[Any]:
        """Return a library's name, or these attributes of one of the user's modules."""
        if not depth or not is_own(module.__name__):
            return [module.__name__, _version(module.__name__)]
        found = ((name, vars(module)[name]) for name in names if name in vars(module))
        return [
            (name, self.module(v, names, depth - 1) if isinstance(v, types.ModuleType) else v)
            for name, v in found
        ]

    def cls(self, cls: type) -> list[Any]:
        if _package(cls.__module__) == "torchda":
            return ["torchda", cls.__name__, _replaced_methods(cls)]
        # Classes that types.new_class or a metaclass makes may claim a module of Python's own.
        made = cls.__module__ in ("abc", "types") and not hasattr(
            sys.modules[cls.__module__], cls.__name__
        )
        if _package(cls.__module__) in TRUSTED and not made:
            return [cls.__module__, cls.__qualname__]
        own = made or is_own(cls.__module__)

        def matters(name: str, value: Any) -> bool:
            if isinstance(value, types.FunctionType | property | staticmethod | classmethod):
                return not name.startswith("__annotate")
            if name.startswith(("__", "_abc_")) or isinstance(value, types.MemberDescriptorType):
                return False
            return own or isinstance(value, (*CONSTANTS, functools.cached_property))

        members = sorted((name, v) for name, v in vars(cls).items() if matters(name, v))
        return [cls.__name__, cls.__bases__, members, _version(cls.__module__)]

    def instance(self, value: Any) -> list[Any]:
        kind = type(value)
        if isinstance(value, torch.jit.ScriptModule):
            _warn_of_opaque(kind)  # its other attributes are held in C++
            return [[getattr(m, "code", "") for m in value.modules()], dict(value.state_dict())]
        if isinstance(value, nn.Module):
            return [kind, list(_module_state(value))]
        try:
            reduce = copyreg.dispatch_table.get(kind)
            recipe: Any = reduce(value) if reduce else value.__reduce_ex__(4)
        except Exception:  # noqa: BLE001 - objects refuse to be pickled in many ways
            _warn_of_opaque(kind)
            return [kind.__name__, getattr(value, "__name__", None)]
        if isinstance(recipe, str):
            return [recipe, getattr(value, "__module__", None)]
        padded: list[Any] = [*recipe, None, None, None]  # the last three are optional
        make, arguments, state, items, pairs, *_ = padded
        held = list(_state(value, state)) if isinstance(state, dict) else state
        return [kind, make, arguments, held, list(items or ()), list(pairs or ())]


def _warn_of_opaque(kind: type) -> None:
    warnings.warn(
        f"the directory's fingerprint cannot see all that is inside a {kind.__name__}, which the "
        "problem uses. If that changes, use a new directory",
        stacklevel=1,
    )


def _replaced_methods(cls: type) -> list[tuple[str, Any]]:
    """Return the methods and properties that the user has set on one of torchda's classes."""
    replaced = []
    for base in cls.__mro__:
        for name, member in sorted(vars(base).items()):
            function = getattr(member, "fget", None) or getattr(member, "__func__", member)
            is_function = isinstance(function, types.FunctionType)
            if is_function and is_own(function.__globals__.get("__name__")):
                replaced.append((name, member))
    return replaced


def _state(value: Any, state: dict[Any, Any]) -> Iterator[tuple[Any, Any]]:
    """Yield attributes by name, less cached properties and those at their class's default.

    So an attribute that a later release adds, with a default, changes no digest.
    """
    for name, item in sorted(state.items(), key=lambda pair: str(pair[0])):
        default = getattr(type(value), str(name), ...)
        at_default = type(item) in CONSTANTS and type(item) is type(default) and item == default
        if not at_default and not isinstance(default, functools.cached_property):
            yield name, item


def _module_state(module: nn.Module) -> Iterator[tuple[Any, Any]]:
    for name, item in _state(module, module.__getstate__()):
        if not (name.startswith("_") and "_hooks" in name and isinstance(item, dict)):
            yield name, item
        elif item:  # hooks are keyed by a count of all that the process has made
            yield name, list(item.values())


def _source(module: str) -> bytes:
    """Return the text of one of the user's modules that a function imports when it is called."""
    if _package(module) in TRUSTED:
        return b""
    try:
        path = getattr(importlib.util.find_spec(module), "origin", None)
    except (ImportError, ValueError):
        return b""
    return Path(path).read_bytes() if path and is_own_file(path) else b""
