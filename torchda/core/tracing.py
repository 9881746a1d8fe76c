"""How a model tells the compiler of what no tensor operation shows: a loop, or a derivative.

``models.rosenbrock`` asks, and ``jit.ir.recorder`` answers while it records a function.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextvars import ContextVar

from torch import Tensor

#: ``note(rule, arguments, like)`` gives a tensor with the numbers of ``like``, which in the graph
#: is the result of that rule of ``jit.ir.implicit``.
Note = Callable[[str, Sequence[Tensor], Tensor], Tensor]

#: Set while a function is recorded.
recording: ContextVar[Note | None] = ContextVar("recording", default=None)
