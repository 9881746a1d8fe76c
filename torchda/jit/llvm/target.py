"""The boundary between a kernel and the device that runs it.

``Builder`` and ``Kernel`` reach a device only through a ``Target``. ``host`` implements the CPU's,
and ``jit.cuda`` a GPU's.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.jit.llvm.instructions import Array, FunctionBuilder, Size, Subroutine, Value

#: A kernel takes one block of 64-bit slots. It opens with the next member that no thread has
#: claimed, the number of members, and a flag for a failure. The arguments follow.
NEXT_MEMBER, COUNT, FAILED, HEADER = range(4)
#: The values of that flag: an allocation failed, or a call into Python has not returned its result.
NO_MEMORY, IN_PYTHON = 1, 2

#: ``launch(slots, together, work)`` runs a kernel that takes ``together`` members at a time, at
#: about ``work`` operations each. It raises if the kernel sets ``FAILED``.
Launch = Callable[[list[int], int, float], None]


class Module(NamedTuple):
    """LLVM IR that defines ``@kernel``, and what a target must know to compile it."""

    name: str
    source: str
    definitions: Mapping[str, str]  #: the functions in ``source``, by symbol
    subroutines: Sequence[Subroutine]  #: those of them that other kernels may have too
    slots: list[str]  #: the type of each slot after the header
    optimize: bool  #: whether loop optimizations would pay


class Target(ABC):
    """All that depends on the device."""

    name: str
    #: The LLVM attributes of every function.
    attributes: str
    #: Where the tensors of its kernels are.
    device = torch.device("cpu")
    #: The threads whose working memory is interleaved, entry by entry. Above 1, tensors with a row
    #: per member are interleaved too.
    pitch = 1
    #: Gives the address of a tensor's first number.
    address: Callable[[Tensor], int] = staticmethod(Tensor.data_ptr)

    @abstractmethod
    def holds(self, tensor: Tensor) -> bool:
        """Whether kernels can address a tensor's memory."""

    @abstractmethod
    def lanes(self, dtype: torch.dtype, registers: int = 1) -> int:
        """Return how many members a thread takes at a time, if it can fill so many registers."""

    def offset(self, first: Value, size: Size, entry: int = 1) -> Value:
        """Return where the part of ``first`` starts, in memory with ``size`` for each member.

        An entry is so many units long.
        """
        if self.pitch == 1:
            return first * size
        return (first & -self.pitch) * size + (first & (self.pitch - 1)) * entry

    def empty(self, like: Tensor, rows: int, *shape: int) -> Tensor:
        """Return room for a row per member, laid out as kernels write it fastest."""
        if self.pitch == 1:
            return like.new_empty(rows, *shape)
        return like.new_empty(*shape, rows).movedim(-1, 0)

    def arranged(self, rows: Tensor) -> Tensor:
        """Return a tensor with a row per member, laid out as kernels read it fastest."""
        if self.pitch == 1:
            return rows.contiguous()
        return rows.movedim(0, -1).contiguous().movedim(-1, 0)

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
    def compile(self, module: Module) -> Launch:
        """Compile a module, or raise ``Unsupported``."""
