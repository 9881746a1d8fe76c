"""An ATen operator that a kernel leaves to torch, as a function of flat real arrays.

Its derivatives are autograd's. ``callbacks`` makes nodes of both.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchda.jit.ir.dispatch import tensors_in

#: These would give a kernel arrays of changing size, or read a layout that it does not keep.
_REFUSED_TAGS = torch.Tag.data_dependent_output, torch.Tag.inplace_view
#: The unit vectors that go through one backward pass hold at most this many numbers.
_UNITS_AT_ONCE = 2**20


def can_call_back(func: Any, sources: Sequence[Tensor]) -> bool:
    """Whether an operator's results have fixed shapes, and follow from its arguments' numbers."""
    if func.namespace != "aten" or func.is_view or "as_strided" in func.__name__:
        return False
    if any(a.alias_info and a.alias_info.is_write for a in func._schema.arguments[1:]):
        return False
    if any(tag in func.tags for tag in _REFUSED_TAGS) or func.__name__.startswith("_foreach"):
        return False
    sized = torch.Tag.dynamic_output_shape not in func.tags or func is torch.ops.aten.index.Tensor
    return sized and all(source.layout == torch.strided for source in sources)


@dataclass(frozen=True)
class Slot:
    """A tensor that passes between a kernel and torch. A complex one passes as two arrays."""

    dtype: torch.dtype
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def parts(self) -> int:
        return 2 if self.dtype.is_complex else 1

    @property
    def is_whole(self) -> bool:
        """Whether it holds integers or truth values, which have no derivative."""
        return not (self.dtype.is_floating_point or self.dtype.is_complex)


def _filled(value: Any, arrays: Iterator[Tensor]) -> Any:
    if isinstance(value, list):
        return [_filled(item, arrays) for item in value]
    if not isinstance(value, Slot):
        return value
    array = next(arrays)
    array = torch.complex(array, next(arrays)) if value.dtype.is_complex else array
    array = array if array.dtype == value.dtype else array.to(value.dtype)
    return array if len(value.shape) == 1 else array.view(value.shape)


def _gradients(
    y: Tensor, xs: Sequence[Tensor], weight: Tensor, again: bool = False
) -> Sequence[Tensor]:
    total = y @ weight  # a scalar, since passing grad_outputs makes torch import sympy
    if not total.requires_grad:
        return [torch.zeros_like(x) for x in xs]
    return torch.autograd.grad(
        total, xs, retain_graph=True, create_graph=again, materialize_grads=True
    )


@dataclass(eq=False)
class TorchOperator:
    """``func(*args, **kwargs)``, with an array in each ``Slot``. It gives its results in a row."""

    func: Any
    args: list[Any]
    kwargs: dict[str, Any]
    #: The results that are used, by position.
    results: dict[int, Slot]
    #: The position of a result that holds LAPACK's status, and the arguments of torch's check.
    status: tuple[int, list[Any], dict[str, Any]] | None = None

    @cached_property
    def operands(self) -> list[Slot]:
        """The slot behind each array that it reads."""
        slots = tensors_in((self.args, self.kwargs), Slot)
        return [slot for slot in slots for _ in range(slot.parts)]

    @cached_property
    def length(self) -> int:
        return sum(slot.size * slot.parts for slot in self.results.values())

    def depends_smoothly_on(self, index: int) -> bool:
        whole = all(slot.is_whole for slot in self.results.values())
        return not whole and not self.operands[index].is_whole

    def is_diagonal_in(self, index: int) -> bool:
        (first, *others), operand = self.results.values(), self.operands[index]
        alike = first.shape == operand.shape and first.parts == operand.parts == 1
        return torch.Tag.pointwise in self.func.tags and alike and not others

    def __call__(self, arrays: Sequence[Tensor]) -> Tensor:
        for slot, array in zip(self.operands, arrays, strict=True):
            if slot.is_whole and not math.isfinite(array.sum()):  # the member has diverged
                return (torch.cat(list(arrays)).square().sum() * math.nan).expand(self.length)
        stream = iter(arrays)
        args = _filled(self.args, stream)
        kwargs = {name: _filled(value, stream) for name, value in self.kwargs.items()}
        if self.func._schema.is_mutable:
            args[0] = args[0].clone()
        given = tensors_in(self.func(*args, **kwargs))
        if self.status is not None:
            position, details, options = self.status
            torch.ops.aten._linalg_check_errors(given[position], *details, **options)
        parts = []
        for position, slot in self.results.items():
            y = given[position]
            parts += [y.real, y.imag] if slot.dtype.is_complex else [y]
        flat = [part.reshape(-1).to(arrays[0].dtype) for part in parts]
        return torch.cat(flat) if len(flat) > 1 else flat[0]

    def _linearized(
        self, arrays: Sequence[Tensor], indices: Sequence[int]
    ) -> tuple[Tensor, list[Tensor]]:
        leaves = [a.detach().requires_grad_() if i in indices else a for i, a in enumerate(arrays)]
        return self(leaves), [leaves[i] for i in indices]

    def pull(self, arrays: Sequence[Tensor], index: int, weight: Tensor) -> Tensor:
        """Return Jᵀ w, where J is the derivative by one array."""
        return _gradients(*self._linearized(arrays, [index]), weight)[0]

    def push(self, arrays: Sequence[Tensor], indices: Sequence[int], v: Sequence[Tensor]) -> Tensor:
        """Return the sum of J v over some arrays, as the adjoint of the adjoint."""
        y, leaves = self._linearized(arrays, indices)
        weight = torch.zeros_like(y, requires_grad=True)
        try:
            pulled = torch.cat(list(_gradients(y, leaves, weight, again=True)))
            return _gradients(pulled, [weight], torch.cat(list(v)))[0]
        except RuntimeError:  # its backward has no derivative
            pairs = zip(leaves, v, strict=True)
            return torch.stack([_row_products(y, x, change) for x, change in pairs]).sum(0)

    def jacobian(self, arrays: Sequence[Tensor], index: int) -> Tensor:
        """Return the derivative by one array: row after row, or else its diagonal."""
        y, (x,) = self._linearized(arrays, [index])
        if self.is_diagonal_in(index):
            return _gradients(y, [x], torch.ones_like(y))[0]
        return torch.cat(list(_rows(y, x))).flatten()


def _row_products(y: Tensor, x: Tensor, change: Tensor) -> Tensor:
    return torch.cat([rows @ change for rows in _rows(y, x)])


def _rows(y: Tensor, x: Tensor) -> Iterator[Tensor]:
    """Yield ∂y/∂x in blocks of rows."""
    count = max(1, _UNITS_AT_ONCE // max(len(y), len(x)))
    for first in range(0, len(y), count):
        units = y.new_zeros(min(count, len(y) - first), len(y))
        units.diagonal(first).fill_(1)
        try:
            (rows,) = torch.autograd.grad(y, x, units, retain_graph=True, is_grads_batched=True)
        except RuntimeError:  # its backward cannot be batched, or y does not depend on x
            rows = torch.stack([_gradients(y, [x], unit)[0] for unit in units])
        yield rows
