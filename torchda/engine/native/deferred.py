"""Compile a bookkeeping kernel only after enough calls in torch to repay the compilation.

``Fused`` and ``Sieve`` use it. Calls are counted over all solves in the process.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import Any

from torch import Tensor

from torchda.core.cache import cached
from torchda.core.errors import Unsupported

#: The calls in torch after which a kernel is built, and the rows that count as one call more.
CALLS, ROWS = 150, 1000


class Deferred:
    """A kernel that changes no result, so it may take over at any call."""

    def __init__(self) -> None:
        self.built: Any = None
        self._calls, self._tried = 0.0, False

    @classmethod
    def of(cls, key: Hashable, tensors: Sequence[Tensor]) -> Deferred:
        """Return the one that serves this key, for tensors of these types and row shapes."""
        return cached(("deferred", key, tuple((t.dtype, t.shape[1:]) for t in tensors)), cls)

    def charge(self, rows: float, build: Callable[[], Any]) -> None:
        """Count a call without the kernel, and try once to ``build`` it when that is due."""
        self._calls += 1 + rows / ROWS
        if self._calls >= CALLS and not self._tried:
            self._tried = True
            with suppress(Unsupported):
                self.built = build()
