"""Keep ``table[i]`` a tensor operation where ``i`` is an integer tensor with no axes.

torch reads such an index into Python, which a tape cannot follow.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchda.jit.ir.dispatch import is_mask, version_of


def _axes_taken(item: Any) -> int:
    if item is None or item is Ellipsis or isinstance(item, bool):
        return 0
    if isinstance(item, int | slice):
        return 1
    index = torch.as_tensor(item)
    return index.ndim if is_mask(index) else 1


class ScalarIndices(TorchFunctionMode):
    """Send the indices for which ``varies`` holds through ``aten.index``.

    That gives a copy where torch gives a view, so a later write to either side raises.
    """

    def __init__(self, varies: Callable[[Tensor], bool]) -> None:
        super().__init__()
        self.varies = varies
        self._read: list[tuple[Tensor, int]] = []

    def _is_scalar(self, item: Any) -> bool:
        whole = isinstance(item, Tensor) and item.dtype in (torch.int32, torch.int64)
        return whole and item.ndim == 0 and self.varies(item)

    def _select(self, table: Tensor, items: list[Any]) -> Tensor:
        result = table
        for at in reversed([at for at, item in enumerate(items) if self._is_scalar(item)]):
            axis = sum(map(_axes_taken, items[:at]))
            if any(item is Ellipsis for item in items[:at]):
                axis = result.ndim - sum(map(_axes_taken, items[at:]))
            result = torch.ops.aten.index(result, [*[None] * axis, items.pop(at)])
        result = result[tuple(items)]
        self._read += [(tensor, version_of(tensor)) for tensor in (table, result)]
        return result

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") == "__getitem__":
            items = list(args[1]) if isinstance(args[1], tuple) else [args[1]]
            if any(map(self._is_scalar, items)):
                return self._select(args[0], items)
        return func(*args, **(kwargs or {}))

    def __exit__(self, kind: Any, *details: Any) -> None:
        super().__exit__(kind, *details)
        if kind is None and any(version_of(tensor) != version for tensor, version in self._read):
            raise RuntimeError("it writes to a view whose index varies")
