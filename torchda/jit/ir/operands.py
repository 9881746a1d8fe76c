"""The tensors that a tape's operations read: those that follow from the inputs, and those held.

``recorder`` describes every operand here. Held numbers reach a kernel as run-time data. They are
copied to the CPU, where graphs are built, from whichever device the function runs on.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef

from torchda.core.errors import Unsupported
from torchda.jit.ir import lowering
from torchda.jit.ir.call_log import CallLog, View, layout_of
from torchda.jit.ir.dispatch import storage_of, tensors_in, version_of

#: Arrays that kernels share are padded by this many numbers, so that whole vectors may be read.
OVERRUN = 16

#: These read only the shape and type of their argument.
FACTORIES = frozenset(
    "zeros_like ones_like empty_like full_like new_zeros new_ones new_empty new_full "
    "new_empty_strided".split()
)


@dataclass(frozen=True)
class Tracked:
    """A tensor that depends on the inputs, as a view of a numbered storage."""

    storage: int
    shape: tuple[int, ...]
    stride: tuple[int, ...]
    offset: int
    detached: bool
    #: A complex tensor is a view of its storage's real numbers, with a last axis for its two parts.
    is_complex: bool = False
    #: Whether torch has put off a negation: of the imaginary part if it is complex, or else of all.
    negated: bool = False


@dataclass(frozen=True)
class Held:
    """A tensor independent of the inputs: shape ``own`` in ``shared``, expanded to ``shape``."""

    start: int
    own: tuple[int, ...]
    shape: tuple[int, ...]
    literal: bool  #: written in the code, and so part of the key, unlike a weight or a buffer


@dataclass(frozen=True)
class HeldParts:
    """A complex tensor independent of the inputs. A part that is zero and fixed is ``None``."""

    re: Held | None
    im: Held | None
    shape: tuple[int, ...]


class Weight(NamedTuple):
    """A held tensor that takes gradients, with its autograd history."""

    held: Held
    tensor: Tensor
    version: int  #: its version when it was read
    part: str | None = None  #: ``"real"`` or ``"imag"``, if the tensor is complex

    def values(self) -> Tensor:
        """Return the numbers that ``held`` stands for, with their history."""
        tensor = self.tensor if self.part is None else getattr(self.tensor, self.part)
        return tensor[tuple(map(slice, self.held.own))].flatten()


class Read(NamedTuple):
    """Numbers that a tape took from a tensor of a log: into ``target``, or else into its key."""

    view: View | None
    version: int
    target: Held | None
    part: str | None = None


def _is_live(tensor: Tensor) -> bool:
    """Whether autograd would pass a gradient to a tensor that is read now."""
    return tensor.requires_grad and torch.is_grad_enabled()


class Operands:
    """Numbers the storages that depend on the inputs, and copies what is read of the others."""

    def __init__(self, dtype: torch.dtype, log: CallLog | None) -> None:
        self.dtype, self.log = dtype, log
        self.reads: list[Read] = []
        self.written_out: set[int] = set()  # the storages that have ever been literal
        self.storages: list[int] = []  # the size of each numbered storage, in real numbers
        self.shared: list[Tensor] = []
        self.weights: list[Weight] = []
        self.digest = hashlib.sha256()  # of the numbers that a kernel is written with
        self._resolved: dict[int, Tensor] = {}  # the conjugate view behind each copy's storage
        self._numbers: dict[int, int] = {}
        self._literal: set[int] = set()  # the storages whose numbers follow from the code alone
        self._held: dict[tuple[Any, ...], Held] = {}
        self._held_count = 0
        self._seen: list[StorageWeakRef] = []  # these keep an address from being used again

    def tracks(self, tensor: Tensor) -> bool:
        return storage_of(tensor) in self._numbers

    def track(self, tensor: Tensor) -> Tracked:
        if not self.tracks(tensor):
            self._numbers[storage_of(tensor)] = len(self.storages)
            itemsize = tensor.dtype.to_real().itemsize
            self.storages.append(tensor.untyped_storage().nbytes() // itemsize)
            self._seen.append(StorageWeakRef(tensor.untyped_storage()))
        detached = (tensor.is_floating_point() or tensor.is_complex()) and not _is_live(tensor)
        shape, stride, offset = tuple(tensor.shape), tensor.stride(), int(tensor.storage_offset())
        number = self._numbers[storage_of(tensor)]
        if not tensor.is_complex():
            return Tracked(number, shape, stride, offset, detached, negated=tensor.is_neg())
        if tensor.is_neg():
            raise Unsupported("it uses a complex view whose negation is put off")
        stride = (*(2 * step for step in stride), 1)
        return Tracked(number, (*shape, 2), stride, 2 * offset, detached, True, tensor.is_conj())

    def _note_read(self, tensor: Tensor, target: Held | None, part: str | None = None) -> None:
        """Literals need no note: they follow from the calls, and from what ``finish_log`` adds."""
        if self.log is not None and storage_of(tensor) not in self._literal:
            self.log.complete &= not tensor.is_inference()
            self.reads.append(Read(self.log.view(tensor), version_of(tensor), target, part))

    def finish_log(self, log: CallLog) -> None:
        """Account for the tensors that reached the function by another way than a torch call."""
        for number in log.outside:
            tensor = log.tensors[number]
            log.complete &= not self.tracks(tensor) and not tensor.is_inference()
            if log.complete and storage_of(tensor) in self.written_out:
                self.reads.append(Read(View(number, layout_of(tensor)), version=0, target=None))

    def _hold_parts(self, tensor: Tensor) -> HeldParts:
        """Leave out a part that is zero, so that a factor such as 1j * k costs half as much."""
        live = _is_live(tensor)
        values = tensor.detach().resolve_conj()
        re, im = (
            self._hold(tensor, part) if live or getattr(values, part).any() else None
            for part in ("real", "imag")
        )
        for part, held in (("real", re), ("imag", im)):
            if held is None:
                self._note_read(tensor, None, part)
        return HeldParts(re, im, tuple(tensor.shape))

    def _hold(self, tensor: Tensor, part: str | None = None) -> Held:
        if tensor.layout != torch.strided:
            raise Unsupported("it uses a sparse tensor")
        storage, shape = storage_of(tensor), tuple(tensor.shape)
        version = version_of(tensor)
        live = _is_live(tensor)
        view = tensor.stride(), tensor.storage_offset(), tensor.is_conj(), tensor.is_neg(), part
        key = (storage, shape, view, version, live)
        if key not in self._held:
            own = tuple(n if s else min(n, 1) for n, s in zip(shape, tensor.stride(), strict=True))
            numbers = tensor.detach()[tuple(map(slice, own))].resolve_conj().resolve_neg()
            numbers = numbers if part is None else getattr(numbers, part)
            values = numbers.to("cpu", self.dtype, copy=True).flatten()
            if len(values) >= 4 * OVERRUN:  # so that no vector of a matrix straddles a cache line
                self.shared.append(values.new_zeros(-self._held_count % OVERRUN))
                self._held_count += -self._held_count % OVERRUN
            self._held[key] = Held(self._held_count, own, shape, storage in self._literal)
            self._held_count += len(values)
            self._note_read(tensor, self._held[key], part)
            self.shared.append(values)
            self._seen.append(StorageWeakRef(tensor.untyped_storage()))
            if live:
                self.weights.append(Weight(self._held[key], tensor, version, part))
            if storage in self._literal:
                self.digest.update(values.numpy().tobytes())
        return self._held[key]

    def operand(self, value: Any, index: bool = False) -> Any:
        """Describe an argument. The numbers of an ``index`` are written into the kernel."""
        if isinstance(value, list | tuple):
            return [self.operand(item, index) for item in value]
        if not isinstance(value, Tensor):
            return value
        if self._resolved and not value.requires_grad:
            value = self._resolved.get(storage_of(value), value)
        if index:
            copy = value.cpu().numpy().copy()
            self.digest.update(copy.tobytes())
            self._note_read(value, None)
            return lowering.IndexArgument(copy)
        if not self.tracks(value):
            return self._hold_parts(value) if value.is_complex() else self._hold(value)
        return self.track(value)

    def _note_copy(self, func: Any, args: Sequence[Any], result: Any) -> None:
        """Before most operations torch copies a conjugate view, below autograd.

        The copy would look detached, so the next operation is recorded with the view itself.
        """
        if func is not torch.ops.aten.clone.default:
            self._resolved.clear()
        elif (args[0].is_conj() or args[0].is_neg()) and torch.is_grad_enabled():
            self._resolved[storage_of(result)] = args[0]
            self._seen.append(StorageWeakRef(result.untyped_storage()))

    def _note_write(self, tensor: Tensor) -> None:
        """To write to a conjugate view, torch writes to its copy, and copies that back unseen."""
        view = self._resolved.pop(storage_of(tensor), None)
        if view is not None and view.requires_grad and not tensor.requires_grad:
            raise Unsupported("it writes in place to a conjugate view")

    def _note_constant(self, name: str, result: Any, sources: list[Tensor]) -> None:
        """Note whether the result of an operation that does not see the inputs is a literal."""
        literal = name in FACTORIES or name == "lift_fresh"
        literal = literal or all(storage_of(source) in self._literal for source in sources)
        for tensor in tensors_in(result):
            if "empty" in name:
                tensor.zero_()  # what the memory held would otherwise enter the key
            if tensor.layout != torch.strided:
                continue
            self._seen.append(StorageWeakRef(tensor.untyped_storage()))
            if literal:
                self._literal.add(storage_of(tensor))
                self.written_out.add(storage_of(tensor))
            else:
                self._literal.discard(storage_of(tensor))
        if name == "_local_scalar_dense" and self.log is not None:
            self.log.complete = False  # torch may have read the number inside one call
