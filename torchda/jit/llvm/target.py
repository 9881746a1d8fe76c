"""The boundary between a kernel and the device that runs it.

``Builder`` and ``Kernel`` reach a device only through a ``Target``. ``host`` implements the CPU's.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager

import torch
from torch import Tensor

from torchda.jit.llvm.instructions import Array, FunctionBuilder, Value

#: A kernel takes one block of 64-bit slots. It opens with the next member that no thread has
#: claimed, the number of members, and a flag for a failure. The arguments follow.
NEXT_MEMBER, COUNT, FAILED, HEADER = range(4)
#: The values of that flag: an allocation failed, or a call into Python has not returned its result.
NO_MEMORY, IN_PYTHON = 1, 2

#: ``launch(slots, together, work)`` runs a kernel that takes ``together`` members at a time, at
#: about ``work`` operations each. It raises if the kernel sets ``FAILED``.
Launch = Callable[[list[int], int, float], None]


class Target(ABC):
    """All that depends on the device."""

    name: str
    #: The LLVM attributes of every function.
    attributes: str
    #: Whether kernels can address a tensor's memory.
    holds: Callable[[Tensor], bool]

    @abstractmethod
    def lanes(self, dtype: torch.dtype) -> int:
        """Return how many numbers fit in one vector register."""

    @abstractmethod
    def math(self, name: str, *values: Value) -> Value:
        """Write a call of the function that C's ``math.h`` calls ``name``."""

    @abstractmethod
    def scratch(self, block: Array, size: Value, alignment: int) -> AbstractContextManager[Value]:
        """Give the body a pointer to ``size`` bytes of its thread's own, or set ``FAILED``."""

    @abstractmethod
    def members(self, k: FunctionBuilder, together: int) -> AbstractContextManager[Value]:
        """Run the body for each of a thread's groups of members, and give it the group's first."""

    @abstractmethod
    def compile(self, source: str, optimize: bool) -> Launch:
        """Compile a module that defines ``@kernel``, or raise ``Unsupported``."""
