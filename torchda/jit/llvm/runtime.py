"""A compiled kernel: it packs its arguments into slots, and has its ``Target`` launch it."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchda.jit.llvm.builder import Builder
from torchda.jit.llvm.target import COUNT, HEADER, Target

T = TypeVar("T")

#: An argument's name, kind, type and first slot. The kinds are those that ``Builder`` declares,
#: and "result" for rows that are written. The slots of rows hold their address, their stride, the
#: address of their index, and their pitch if the target interleaves members.
_Argument = tuple[str, str, torch.dtype, int]
_TYPES = {"table": torch.int64, "flags": torch.bool}
_ROWS = ("rows", "result")


def _fill(
    target: Target,
    slots: list[int],
    alive: list[Tensor],
    arguments: list[_Argument],
    values: dict[str, Any],
) -> None:
    """Put values in their slots. The tensors that they point to must stay ``alive``."""
    interleaves = target.pitch > 1
    for name, kind, dtype, at in arguments:
        tensor, index = values[name], None
        if kind == "size":
            slots[at] = tensor
            continue
        if type(tensor) is tuple:
            tensor, index = tensor
        if interleaves and tensor.is_cpu and kind in ("table", "shared"):
            tensor = tensor.to(target.device)  # such as a window's steps, which Python also reads
        if tensor.dtype is not dtype or not target.holds(tensor):
            raise TypeError(
                f"{name} is {tensor.dtype} on {tensor.device}, not {dtype} on {target.name}"
            )
        if kind not in _ROWS:
            tensor = tensor.contiguous()
        else:
            rows = tensor.shape[0]
            if index is not None:
                _fill(target, slots, alive, [(name, "table", torch.int64, at + 2)], {name: index})
            if rows != 1 and (rows if index is None else index.shape[0]) != slots[COUNT]:
                raise ValueError(f"{name} has {rows} rows, but the batch has {slots[COUNT]}")
            given, tensor = tensor, target.arranged(tensor)
            if kind == "result" and target.address(given) != target.address(tensor):
                raise ValueError(f"{name} has the strides {given.stride()}, and cannot be written")
            if interleaves:
                slots[at + 1], slots[at + 3] = int(rows > 1), rows
            else:
                slots[at + 1] = tensor.numel() // rows if rows > 1 else 0
        alive.append(tensor)
        slots[at] = target.address(tensor)


class Kernel:
    """Machine code for a ``Builder``. Call it with the number of rows and arguments by name.

    ``optimize`` runs LLVM's loop optimizations, which pay on small kernels of nested loops and
    only cost time on long straight-line ones. ``name`` is for profilers and for dumps.
    """

    def __init__(self, builder: Builder, name: str = "kernel", optimize: bool = False) -> None:
        self.arguments, self.dtype, self.lanes = builder.arguments, builder.dtype, builder.lanes
        self.target, self._together = builder.target, builder.together
        self._python_calls = builder.python_calls
        self._slots = [0] * HEADER
        self._alive: list[Tensor] = []
        self._free: list[_Argument] = []
        for argument, kind in self.arguments:
            kind = "result" if argument in builder.written else kind
            self._free.append((argument, kind, _TYPES.get(kind, self.dtype), len(self._slots)))
            self._slots += [0] * (3 + (self.target.pitch > 1) if kind in _ROWS else 1)
        self._places = {name: at for name, _, _, at in self._free}
        self._fix(builder.bound)
        self._launch = builder.target.compile(builder.module(name, optimize))

    def _fix(self, values: dict[str, Any]) -> None:
        fixed = [argument for argument in self._free if argument[0] in values]
        self._free = [argument for argument in self._free if argument[0] not in values]
        _fill(self.target, self._slots, self._alive, fixed, values)

    def bind(self, **values: Any) -> Kernel:
        """Return this kernel with arguments other than rows fixed, which makes calls cheaper."""
        bound = object.__new__(type(self))
        vars(bound).update(vars(self))
        bound._slots, bound._alive = self._slots.copy(), self._alive.copy()
        bound._fix(values)
        return bound

    def __call__(self, count: int, work: float = 0, /, **values: Any) -> None:
        """Run on ``count`` members, each costing about ``work`` operations.

        Rows that the kernel writes must come from ``Target.empty``, and other results must be
        contiguous. What it reads is copied if it is laid out otherwise.
        """
        slots, alive = self._slots.copy(), self._alive.copy()
        slots[COUNT] = count
        _fill(self.target, slots, alive, self._free, values)
        work = 0 if self._python_calls else work
        if (calls := _captured.get()) is None:
            self._launch(slots, self._together, work)
        else:
            calls.append(Call(self, slots, alive, work))


class Call(NamedTuple):
    """A call of a kernel with its arguments in place, to be made any number of times."""

    kernel: Kernel
    slots: list[int]
    alive: list[Tensor]
    work: float

    def __call__(self, count: int, **sizes: int) -> None:
        """Run on the first ``count`` of the members, and with other values of these ``sizes``."""
        kernel, slots, _, work = self
        slots[COUNT] = count
        for name, size in sizes.items():
            slots[kernel._places[name]] = size
        kernel._launch(slots, kernel._together, work)


_captured: ContextVar[list[Call] | None] = ContextVar("captured", default=None)


def capture(function: Callable[..., T], *arguments: Any) -> tuple[Call, T]:
    """Return the one kernel call that a function would make, and the tensors that it would fill.

    The function must do no other work on its arguments, and they must be contiguous.
    """
    calls: list[Call] = []
    token = _captured.set(calls)
    try:
        result = function(*arguments)
    finally:
        _captured.reset(token)
    (call,) = calls
    return call, result
