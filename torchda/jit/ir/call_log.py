"""The torch calls that a function makes, which are far cheaper to compare than a tape is to record.

Equal calls on tensors of equal layout dispatch equal operations. ``recognition`` uses that to serve
a tape again, and ``tape`` tells the log which tensors' numbers it has read.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchda.jit.ir.dispatch import storage_of

_NUMBERS = frozenset({bool, int, float, complex})
_NAMED = frozenset(
    {str, type(None), type(...), torch.dtype, torch.device, torch.memory_format, torch.layout}
)
_SEQUENCES = frozenset({tuple, list, torch.Size})

#: These compute nothing. What a function makes of their answers shows in its later calls.
_METADATA = frozenset(
    {Tensor.size, Tensor.dim, Tensor.numel, Tensor.is_complex, Tensor.is_floating_point}
    | {getattr(Tensor, name).__get__ for name in ("shape", "ndim", "dtype", "device")}
)

#: A tree of calls. Each leads to the calls that have followed it.
Calls = dict[Hashable, Any]


class Unknown(BaseException):
    """A function has made a call that no known one made there. The function must not catch it."""


class View(NamedTuple):
    """Some numbers of the ``number``-th tensor of a log, which must have this ``layout``."""

    number: int
    layout: tuple[Any, ...]
    #: The arguments of ``as_strided``, unless it is the whole tensor.
    geometry: tuple[Any, ...] | None = None

    def of(self, tensors: Sequence[Tensor]) -> Tensor:
        tensor = tensors[self.number]
        if layout_of(tensor) != self.layout:
            raise Unknown
        return tensor if self.geometry is None else tensor.as_strided(*self.geometry)


def layout_of(tensor: Tensor) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """Return where a tensor lies in its storage, and what kind of numbers it sees there."""
    geometry = tensor.shape, tensor.stride(), tensor.storage_offset()
    return geometry, (tensor.dtype, tensor.requires_grad, tensor.is_conj(), tensor.is_neg())


class CallLog(TorchFunctionMode):
    """Notes each call, and numbers the tensors in it, starting with the function's inputs.

    With ``known`` calls it raises ``Unknown`` before any other call is made, so that nothing runs
    that has not been checked. Tensors in the ``marked`` storages are told from others.
    """

    def __init__(self, marked: Collection[int], known: Calls | None = None) -> None:
        super().__init__()
        self.calls: list[Hashable] = []
        self.tensors: list[Tensor] = []
        #: The numbers of the tensors that no call has given, after the inputs.
        self.outside: list[int] = []
        #: Whether the calls say all that the function did.
        self.complete = True
        #: Whether a call was made without autograd, as those inside a custom derivative are.
        self.left_autograd = False
        #: Whether a call is the recorder's own, as it looks at an operation that no call shows.
        self.ignores: Callable[[], bool] | None = None
        self.known, self._marked = known, marked
        self._numbers: dict[int, int] = {}
        self._storages: dict[int, int] = {}
        self._arguments: list[int] = []

    def start(self, inputs: list[Tensor]) -> None:
        self.note(self._described(inputs))
        self.outside.clear()

    def _add(self, tensor: Tensor) -> None:
        self._numbers[id(tensor)] = len(self.tensors)
        self.tensors.append(tensor)

    def _described(self, value: Any) -> Hashable:
        kind: Any = type(value)
        if isinstance(value, Tensor):
            new = id(value) not in self._numbers
            if new:
                self._add(value)
            self._arguments.append(self._numbers[id(value)])
            return self._first_seen(value) if new else self._arguments[-1]
        if kind in _NAMED:
            return (value,)
        if kind in _NUMBERS or isinstance(value, np.generic):
            return kind, value or str(value)  # 0.0 equals -0.0
        if kind in _SEQUENCES:
            return kind, *map(self._described, value)
        if kind is slice:
            return kind, self._described((value.start, value.stop, value.step))
        if kind is np.ndarray and value.dtype != object:
            return kind, value.dtype, value.shape, value.tobytes()
        self.complete = False
        return object()

    def _first_seen(self, tensor: Tensor) -> Hashable:
        self.outside.append(len(self.tensors) - 1)
        if type(tensor) not in (Tensor, torch.nn.Parameter) or tensor.layout != torch.strided:
            self.complete = False
            return object()
        storage = storage_of(tensor)
        alias = self._storages.setdefault(storage, len(self._storages))
        return layout_of(tensor), tensor.device, tensor.is_leaf, alias, storage in self._marked

    def note(self, call: Hashable) -> None:
        """Log a call or, with ``known`` calls, follow it down their tree."""
        if self.known is None:
            self.calls.append(call)
        elif call in self.known:
            self.known = self.known[call]
        else:
            raise Unknown

    def finish(self, result: Tensor) -> None:
        # Numbers can set a shape, as a mask's do, and no later call need show it.
        self.note((self._described(result), *[tensor.shape for tensor in self.tensors]))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _METADATA or (self.ignores and self.ignores()):
            return func(*args, **(kwargs or {}))
        numbers, grad = self._numbers, torch.is_grad_enabled()
        self.left_autograd |= not grad
        call = [func, grad, torch.get_default_dtype(), torch.is_autocast_enabled("cpu")]
        arguments = self._arguments = []
        for value in args:
            if (number := numbers.get(id(value))) is None:
                call.append(self._described(value))
            else:
                call.append(number)
                arguments.append(number)
        if kwargs:
            call.append((dict, *kwargs, *map(self._described, kwargs.values())))
        self.note(tuple(call))
        result = func(*args, **kwargs) if kwargs else func(*args)
        for item in result if isinstance(result, (tuple, list)) else (result,):
            if isinstance(item, Tensor) and id(item) not in numbers:
                numbers[id(item)] = len(self.tensors)
                self.tensors.append(item)
        return result

    def view(self, tensor: Tensor) -> View | None:
        """Return where an operand of the present call lies, if it is a view of an argument."""
        geometry, kind = layout_of(tensor)
        for number in self._arguments:
            source = self.tensors[number]
            whole, source_kind = layout = layout_of(source)
            if storage_of(source) == storage_of(tensor) and source_kind == kind:
                return View(number, layout, None if geometry == whole else geometry)
        return None
