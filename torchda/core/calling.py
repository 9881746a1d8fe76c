"""Call a user's module with other values in place of its tensors, or in another precision.

``engine.binding`` and the plain forward runs of ``models`` both call models through this.
"""

from __future__ import annotations

import contextlib
import functools
import numbers
import sys
import threading
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchda.core.signature import Model, forwarded_to
from torchda.core.wrappers import Borrower, children, is_compiled, layers, reachable

#: Where a module keeps a parameter or buffer: the dict, and the key in it.
Slot = tuple[dict[str, Any], str]

_locks: weakref.WeakKeyDictionary[nn.Module, Any] = weakref.WeakKeyDictionary()
#: By a tensor's ``id`` and a device: the tensor, which keeps that ``id`` its own, and its copy.
_moved: ContextVar[dict[tuple[int, torch.device], tuple[Tensor, Tensor]] | None] = ContextVar(
    "moved", default=None
)


def declared_step(model: Model) -> Any:
    """The attribute ``dt`` of a model, or of what it wraps or is a method of, or ``None``."""
    for layer in layers(model):
        if (dt := getattr(layer, "dt", None)) is not None and not callable(dt):
            return dt
    inner = forwarded_to(model) if callable(model) else None
    return None if inner is None else declared_step(inner)


def time_step(model: Model) -> float:
    """The time that one step advances: the model's ``dt``, or 1 if that is not one number."""
    dt = declared_step(model)
    if isinstance(dt, Tensor):
        return float(dt.detach()) if dt.numel() == 1 else 1.0
    if isinstance(dt, np.ndarray | np.generic):
        return float(dt.item()) if dt.size == 1 and dt.dtype.kind in "fiu" else 1.0
    return float(dt) if isinstance(dt, numbers.Number) else 1.0  # type: ignore[arg-type]


def owner(function: Any) -> nn.Module | None:
    """The module that a callable is, wraps, or is a method of."""
    found, bound = None, []
    for layer in layers(function):
        if isinstance(layer, nn.Module):
            found = layer
        elif isinstance(layer, functools.partial):
            bound += [*layer.args, *layer.keywords.values()]
    if found is None:
        found = next((value for value in bound if isinstance(value, nn.Module)), None)
    return found.holder() if isinstance(found, Borrower) else found


def is_built_in(function: Any) -> bool:
    """Whether this is one of the ready-made models, with no code of a user's in it."""
    return (
        type(function).__module__.startswith("torchda.models.")
        and not isinstance(function, Borrower)
        and not (function._forward_hooks or function._forward_pre_hooks)
        and not any(map(callable, vars(function).values()))
    )


def lock(function: Any) -> contextlib.AbstractContextManager[Any]:
    """Hold this to call a module or read its tensors: another thread may have stand-ins there."""
    module = owner(function)
    if module is None:
        return contextlib.nullcontext()
    held = children(module)  # an operator that steps the user's model borrows it
    borrowed = held["borrowed"] if "borrowed" in held else None  # noqa: SIM401 - a script has no get
    if isinstance(borrowed, nn.ModuleList) and len(borrowed):
        return _all_locks(list(borrowed))
    return _locks.setdefault(module, threading.RLock())


@contextlib.contextmanager
def _all_locks(modules: Sequence[nn.Module]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for module in modules:
            stack.enter_context(lock(module))
        yield


class _Uncompiled:
    """Switches ``torch.compile`` off, which holds for all threads, until the last user leaves."""

    def __init__(self) -> None:
        self._lock, self._users, self._stance = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._stance.enter_context(torch.compiler.set_stance("force_eager"))
            self._users += 1

    def __exit__(self, *error: Any) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._stance.close()


_uncompiled = _Uncompiled()


def uncompiled(needed: bool = True) -> contextlib.AbstractContextManager[Any]:
    """Run what a user compiled as it was written, so that it can be watched, traced and mapped."""
    if needed and "torch._dynamo" in sys.modules and not torch.compiler.is_compiling():
        return _uncompiled
    return contextlib.nullcontext()


def has_compiled_parts(function: Model) -> bool:
    return "torch._dynamo" in sys.modules and any(map(is_compiled, reachable(function)))


def slots(function: Model) -> list[Slot]:
    """Every place where a callable's module holds a parameter or a buffer."""
    module = owner(function)
    modules = module.modules() if module is not None else ()
    stores: list[Any] = [store for m in modules for store in (m._parameters, m._buffers)]
    return [(store, key) for store in stores for key, value in store.items() if value is not None]


def unlike(places: list[Slot], like: Tensor) -> list[Slot]:
    """Those of these slots whose tensors differ from ``like`` in precision or device."""
    dtype, device = like.dtype, like.device
    return [
        (store, key)
        for store, key in places
        if store[key].device != device
        or ((own := store[key].dtype) != dtype and own.is_floating_point)
    ]


def converted(tensor: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return a tensor on ``device``, and as ``dtype`` unless it holds integers or booleans."""
    return tensor.to(device, dtype if tensor.is_floating_point() else None)


@contextlib.contextmanager
def moving_once() -> Iterator[None]:
    """Keep the copy of each module's tensor that this thread needs on another device.

    The caller vouches that no module changes meanwhile, and that none needs gradients. The modules
    keep their own tensors, so whatever refers to one of those, as a closure may, still finds it.
    """
    token = _moved.set({})
    try:
        yield
    finally:
        _moved.reset(token)


def moves_once() -> bool:
    """Whether this thread is within ``moving_once``."""
    return _moved.get() is not None


def cast(tensor: Tensor, like: Tensor) -> Tensor:
    """Return a module's tensor in the precision and on the device of ``like``."""
    if tensor.device != like.device and (copies := _moved.get()) is not None:
        if (key := (id(tensor), like.device)) not in copies:
            copies[key] = tensor, tensor.detach().to(like.device)
        tensor = copies[key][1]
    return converted(tensor, like.dtype, like.device)


def casts(places: list[Slot], like: Tensor) -> dict[int, Tensor]:
    """Return the tensors in these slots, converted to suit ``like``, for ``substituted``."""
    return {id(store[k]): cast(store[k], like) for store, k in places}


def stand_ins(originals: Sequence[Tensor], values: Tensor) -> dict[int, Tensor]:
    """Cut the vector ``values`` into a tensor like each of ``originals``, for ``substituted``."""
    found = {}
    for old, new in zip(originals, values.split([t.numel() for t in originals]), strict=True):
        found[id(old)] = (new if old.is_floating_point() else new.to(old.dtype)).view(old.shape)
    return found


@contextlib.contextmanager
def substituted(places: list[Slot], values: Mapping[int, Tensor]) -> Iterator[None]:
    """Let ``values``, keyed by the ``id`` of what they replace, stand in for a module's tensors."""
    originals = [store[key] for store, key in places]
    try:
        for (store, key), original in zip(places, originals, strict=True):
            store[key] = values.get(id(original), original)
        yield
    finally:
        for (store, key), original in zip(places, originals, strict=True):
            store[key] = original


@contextlib.contextmanager
def working_like(function: Model, like: Tensor) -> Iterator[None]:
    """Let a module work in the precision and on the device of ``like``, with its gradients."""
    with lock(function):
        places = unlike(slots(function), like)
        with substituted(places, casts(places, like)):
            yield
