"""The one cache of traced graphs, compiled kernels and the results of their checks."""

from __future__ import annotations

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")

MAX_ENTRIES = 256

#: Held during every build. Read it as ``cache.lock``, since a forked process gets a new one.
lock = threading.RLock()
_cache: OrderedDict[Hashable, Any] = OrderedDict()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: globals().update(lock=threading.RLock()))


def cached(key: Hashable, build: Callable[[], T]) -> T:
    """Return what ``build`` gave for this key, calling it only for a key not seen lately."""
    with lock:
        if key not in _cache:
            _cache[key] = build()
            if len(_cache) > MAX_ENTRIES:
                _cache.popitem(last=False)
        _cache.move_to_end(key)
        result: T = _cache[key]
        return result
