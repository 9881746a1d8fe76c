"""What every kernel that walks through time needs: the inputs of a step, and two buffers.

The writers of window, derivative and chain kernels all take a step's time from here.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch

from torchda.core.timeline import Timeline
from torchda.engine.native.function import TracedFunction
from torchda.jit.llvm import INDEX, Array, Builder, Size, Value


class StepInputs:
    """In a kernel, what a function reads beside its unknowns: its weights and the time.

    ``label`` tells apart the functions of one kernel. ``arguments`` gives the values at run time.
    """

    def __init__(
        self, k: Builder, array: Callable[[int], Array], function: TracedFunction, label: str = ""
    ) -> None:
        self.arrays = {"shared": k.shared(f"shared{label}"), "t": array(1)}
        self._times = k.shared(f"times{label}") if function.binding.timed else None

    def at(self, row: Value) -> dict[str, Array]:
        """Load the inputs of the function's ``row``-th step, and return the arrays by name."""
        if self._times is not None:
            self.arrays["t"][0] = self._times[row]
        return self.arrays

    @staticmethod
    def arguments(
        function: TracedFunction,
        steps: Sequence[int],
        timeline: Timeline,
        label: str = "",
        dtype: torch.dtype | None = None,
    ) -> dict[str, Any]:
        """Return the kernel's arguments for a function that runs at ``steps``."""
        shared = function.trace.shared.to(dtype)
        found = {f"shared{label}": shared}
        if function.binding.timed:
            found[f"times{label}"] = timeline.times(steps, shared)
        return found


class DoubleBuffer:
    """Two arrays that take turns, since a routine may not write what it reads.

    ``memory`` is ``(rows, 2, size)``, for as many vectors as go through a step together.
    """

    def __init__(self, k: Builder, memory: Array) -> None:
        self._memory = memory
        self._turn = k.cell(0, INDEX)

    def now(self, row: Size = 0) -> Array:
        return self._memory.at(row, self._turn[0])

    def next(self, row: Size = 0) -> Array:
        return self._memory.at(row, 1 - self._turn[0])

    def swap(self) -> None:
        self._turn[0] = 1 - self._turn[0]
