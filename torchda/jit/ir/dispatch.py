"""Watch the ATen operations that a function performs, for ``tape`` and the engine's probes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode


class Observer(TorchDispatchMode):
    """Send every operation made inside the ``with`` block through ``observe``."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # Otherwise the first operation imports torch._dynamo, which takes seconds.
        return False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self.observe(func, args, kwargs or {})

    def observe(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        raise NotImplementedError


def tensors_in(value: Any, kind: type = Tensor) -> list[Any]:
    """Return the tensors, or the objects of another ``kind``, in nested lists, tuples and dicts."""
    if isinstance(value, kind):
        return [value]
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [tensor for item in value for tensor in tensors_in(item, kind)]
    return []


def is_mask(index: Tensor | None) -> bool:
    return index is not None and index.dtype in (torch.bool, torch.uint8)


def version_of(tensor: Tensor) -> int:
    """Return the count of writes to a tensor. One made in inference mode has none."""
    return 0 if tensor.is_inference() else tensor._version


def storage_of(tensor: Tensor) -> int:
    """Return a number that a tensor shares with its views, for as long as they live."""
    return int(tensor.untyped_storage()._cdata) if tensor.layout == torch.strided else id(tensor)
