"""Call a user's module with other values in place of its tensors, or in another precision.

``engine.binding`` and the plain forward runs of ``models`` both call models through this.
"""

from __future__ import annotations

import contextlib
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchda.core.signature import Model

#: Where a module keeps a parameter or buffer: the dict, and the key in it.
Slot = tuple[dict[str, Any], str]

_locks: weakref.WeakKeyDictionary[nn.Module, Any] = weakref.WeakKeyDictionary()


def time_step(model: Model) -> float:
    """The time that one step advances: the model's attribute ``dt``, or 1 if it has none."""
    dt = getattr(model, "dt", 1.0)
    if isinstance(dt, Tensor) and dt.numel() == 1:
        return float(dt.detach())
    return float(dt) if isinstance(dt, int | float) else 1.0


def owner(function: Any) -> nn.Module | None:
    """The module that a callable is, or is a method of."""
    found = getattr(function, "__self__", function)
    return found if isinstance(found, nn.Module) else None


def lock(function: Any) -> contextlib.AbstractContextManager[Any]:
    """Hold this to call a module or read its tensors: another thread may have stand-ins there."""
    module = owner(function)
    if module is None:
        return contextlib.nullcontext()
    borrowed = module._modules.get("borrowed")  # by an operator that steps the user's model
    if isinstance(borrowed, nn.ModuleList) and len(borrowed):
        return _all_locks(list(borrowed))
    return _locks.setdefault(module, threading.RLock())


@contextlib.contextmanager
def _all_locks(modules: Sequence[nn.Module]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for module in modules:
            stack.enter_context(lock(module))
        yield


def map_rows(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """Apply a function to each row of the tensors: by ``vmap``, or else one after another."""
    with contextlib.suppress(Exception):  # a real fault is raised again by the loop
        result: Tensor = torch.vmap(function)(*tensors)
        return result
    return torch.stack([function(*row) for row in zip(*tensors, strict=True)])


def slots(function: Model) -> list[Slot]:
    """Every place where a callable's module holds a parameter or a buffer."""
    module = owner(function)
    modules = module.modules() if module is not None else ()
    stores: list[Any] = [store for m in modules for store in (m._parameters, m._buffers)]
    return [(store, key) for store in stores for key, value in store.items() if value is not None]


def mismatched(function: Model, like: Tensor) -> list[Slot]:
    """The slots whose tensors differ from ``like`` in precision or device."""
    return [
        (store, key)
        for store, key in slots(function)
        if store[key].device != like.device
        or (store[key].is_floating_point() and store[key].dtype != like.dtype)
    ]


def converted(tensor: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    return tensor.to(device, dtype if tensor.is_floating_point() else None)


def casts(places: list[Slot], like: Tensor) -> dict[int, Tensor]:
    """Return the tensors in these slots, converted to suit ``like``, for ``substituted``."""
    return {id(store[k]): converted(store[k], like.dtype, like.device) for store, k in places}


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
        places = mismatched(function, like)
        with substituted(places, casts(places, like)):
            yield
