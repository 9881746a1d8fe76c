"""How a model tells the compiler of what no tensor operation shows: a loop, or a derivative.

``models.rosenbrock`` reports to the ``listener``, if there is one. It then makes a single pass
through its loop, and returns a cheap estimate that still depends on all that the step depends on.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from torch import Tensor


class Listener:
    """This one only counts, for checks of a function. ``jit.ir.recorder`` has one that records."""

    #: The fewest passes that the loops so far would have made.
    passes = 0

    def note(self, rule: str, args: Sequence[Tensor], result: Tensor) -> Tensor:
        """Let ``result``, a new tensor, stand for that of a rule of ``jit.ir.implicit``."""
        return result


listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(new: Listener | None = None) -> Iterator[Listener]:
    """Have models report to ``new``, or else to one that only counts."""
    token = listener.set(new := new or Listener())
    try:
        yield new
    finally:
        listener.reset(token)
