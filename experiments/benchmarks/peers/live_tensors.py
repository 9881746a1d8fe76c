"""A gauge of the most memory that tensors hold at one time."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from torch import Tensor

from torchda.jit.ir.dispatch import Observer, storage_of, tensors_in

T = TypeVar("T")


class _Gauge(Observer):
    """Counts each storage from the operation that makes it until it is freed."""

    def __init__(self) -> None:
        super().__init__()
        self.live = self.peak = 0
        self._watched: dict[int, Any] = {}

    def observe(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        result = func(*args, **kwargs)
        # A view or a write in place makes nothing, and lift_fresh brings in an array or a list.
        if not (func.is_view or func._schema.is_mutable) or func.__name__.startswith("lift_fresh"):
            for tensor in [result] if isinstance(result, Tensor) else tensors_in(result):
                self._watch(tensor)
        return result

    def _watch(self, tensor: Tensor) -> None:
        key, storage = storage_of(tensor), tensor.untyped_storage()
        if key in self._watched:
            return
        size = storage.nbytes()

        def free(_: Any) -> None:
            self.live -= size
            del self._watched[key]

        self._watched[key] = weakref.ref(storage, free)
        self.live += size
        self.peak = max(self.peak, self.live)


def peak_tensor_bytes(function: Callable[[], T]) -> tuple[int, T]:
    """Return the peak bytes of the tensors that a call makes, autograd's included, and its result.

    Tensors that existed before are not counted, nor is the workspace inside one operation. The call
    runs several times slower, so time it apart.
    """
    with _Gauge() as gauge:
        result = function()
    return gauge.peak, result
