"""Shards and their results as bytes, between ``remote`` and ``worker``."""

from __future__ import annotations

import contextlib
import io
import marshal
import sys
import threading
from collections.abc import Iterator, Sequence
from types import CodeType, ModuleType
from typing import Any

import cloudpickle
import torch
from torch import Tensor

from torchda.cluster.origin import file_of, is_own_file

_PLAIN = (torch.float64, torch.float32, torch.int64, torch.bool)
_registry_lock = threading.Lock()


def _tensor(array: Any) -> Tensor:
    return torch.from_numpy(array if array.flags.writeable else array.copy())


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # Torch's own pickle is slower, and sends all of the storage behind a view.
        plain = type(value) is Tensor and value.is_cpu and value.dtype in _PLAIN
        if plain and value.layout == torch.strided and not vars(value):
            return _tensor, (value.numpy(force=True),)
        if type(value) is CodeType:  # cloudpickle may drop the file name, which tracebacks need
            return marshal.loads, (marshal.dumps(value),)
        return super().reducer_override(value)


def own_modules() -> list[ModuleType]:
    """Return the user's modules, except packages with compiled parts, which cannot travel."""
    own = {
        name: module
        for name, module in list(sys.modules.items())
        if is_own_file(file_of(module)) and getattr(module, "__name__", None) == name
    }
    compiled = {name.partition(".")[0] for name, m in own.items() if not file_of(m).endswith(".py")}
    return [module for name, module in own.items() if name.partition(".")[0] not in compiled]


@contextlib.contextmanager
def _by_value(modules: Sequence[ModuleType]) -> Iterator[None]:
    with _registry_lock:
        registered = cloudpickle.list_registry_pickle_by_value()
        added = [module for module in modules if module.__name__ not in registered]
        try:
            for module in added:
                cloudpickle.register_pickle_by_value(module)
            yield
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)


def dumps(value: Any, modules: Sequence[ModuleType] = ()) -> bytes:
    """Pickle a value, and with it whatever code and globals it uses from ``modules``.

    A worker may lack such a module, or have imported it before it was last edited. Only if the
    module's globals do not pickle is the worker left to import it.
    """
    if modules:
        with contextlib.suppress(Exception), _by_value(modules):
            return dumps(value)
    buffer = io.BytesIO()
    _Pickler(buffer).dump(value)
    return buffer.getvalue()
