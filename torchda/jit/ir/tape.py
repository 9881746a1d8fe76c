"""Record the tensor operations that a function performs on one row, for ``trace``.

The function runs on real numbers. What depends on its inputs is noted by its place in a storage, so
views and in-place operations need no rules of their own. What does not is simply computed, and
reaches the kernel as run-time data. Recording is cheap, and is done anew for every solve.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.multiprocessing.reductions import StorageWeakRef
from torch.overrides import TorchFunctionMode

from torchda.core.errors import Unsupported
from torchda.jit.ir import complex_rules, lowering, tables
from torchda.jit.ir.call_log import CallLog, View, layout_of
from torchda.jit.ir.dispatch import Observer, storage_of, tensors_in
from torchda.jit.ir.indexing import ScalarIndices

#: Arrays that kernels share are padded by this many numbers, so that whole vectors may be read.
OVERRUN = 16

# These read only the shape and type of their argument.
_FACTORIES = frozenset(
    "zeros_like ones_like empty_like full_like new_zeros new_ones new_empty new_full "
    "new_empty_strided".split()
)
_RESHAPES = frozenset(
    "_unsafe_view squeeze unsqueeze t transpose detach unsafe_split unsafe_split_with_sizes".split()
)
_REINTERPRETS = frozenset({"view_as_real", "view_as_complex"})
_COMPLEX = frozenset({"complex", "polar", "_fft_r2c"})  # from real numbers
_BYPASSES = frozenset({"numpy", "tolist", "__array__", "data_ptr", "__dlpack__", "register_hook"})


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


class AtenCall(NamedTuple):
    """One call of an ATen operator."""

    name: str
    args: list[Any]
    kwargs: dict[str, Any]
    result: Tracked
    rounding: str | None  #: the formula that rounds as storing the result does
    is_complex: bool = False  #: whether it reads or gives complex numbers


@dataclass(frozen=True)
class Tape:
    """What a function did. ``shared`` holds the numbers of all ``Held`` tensors, end to end."""

    inputs: dict[str, Tracked]
    operations: list[AtenCall]
    output: Tracked | Held
    storages: list[int]  #: their sizes
    shared: Tensor
    weights: list[Weight]
    key: str  #: equal for two tapes that the same kernels serve
    looks_up_weights: bool  #: whether one of ``weights`` is read at an index that varies
    weight_starts: frozenset[int]
    reads: list[Read]  #: empty unless it was recorded with a log


def _is_complex(value: Any) -> bool:
    if isinstance(value, Tensor | torch.dtype):
        return (value.dtype if isinstance(value, Tensor) else value).is_complex
    return isinstance(value, complex)


class _Recorder(Observer):
    def __init__(self, dtype: torch.dtype, log: CallLog | None) -> None:
        super().__init__()
        self.log = log
        self.reads: list[Read] = []
        self.written_out: set[int] = set()  # the storages that have ever been literal
        self.dtype, self.busy = dtype, False
        self.failure = ""
        self.operations: list[AtenCall] = []
        self.storages: list[int] = []
        self.shared: list[Tensor] = []
        self.weights: list[Weight] = []
        self.digest = hashlib.sha256()
        self.looks_up_weights = False
        self._resolved: dict[int, Tensor] = {}
        self.from_state: set[int] = set()  # the storages that depend on the state
        self._numbers: dict[int, int] = {}
        self._literal: set[int] = set()
        self._extra_results: dict[int, Any] = {}
        self._held: dict[tuple[Any, ...], Held] = {}
        self._held_count = 0
        self._seen: list[StorageWeakRef] = []  # these keep an address from being used again

    def tracks(self, tensor: Tensor) -> bool:
        return storage_of(tensor) in self._numbers

    def track(self, tensor: Tensor) -> Tracked:
        if not self.tracks(tensor):
            self._numbers[storage_of(tensor)] = len(self.storages)
            self.storages.append(
                tensor.untyped_storage().nbytes() // tensor.dtype.to_real().itemsize
            )
            self._seen.append(StorageWeakRef(tensor.untyped_storage()))
        detached = (tensor.is_floating_point() or tensor.is_complex()) and not (
            tensor.requires_grad and torch.is_grad_enabled()
        )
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
            version = 0 if tensor.is_inference() else tensor._version
            self.log.complete &= not tensor.is_inference()
            self.reads.append(Read(self.log.view(tensor), version, target, part))

    def finish_log(self, log: CallLog) -> None:
        """Account for the tensors that reached the function by another way than a torch call."""
        for number in log.outside:
            tensor = log.tensors[number]
            log.complete &= not self.tracks(tensor) and not tensor.is_inference()
            if log.complete and storage_of(tensor) in self.written_out:
                view = View(number, layout_of(tensor), layout_of(tensor)[:3])
                self.reads.append(Read(view, 0, None))

    def _hold_parts(self, tensor: Tensor) -> HeldParts:
        """A factor such as 1j * k then costs half the products."""
        live = tensor.requires_grad and torch.is_grad_enabled()
        re, im = (
            self._hold(tensor, part) if live or getattr(tensor, part).any() else None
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
        version = 0 if tensor.is_inference() else tensor._version
        live = tensor.requires_grad and torch.is_grad_enabled()
        view = tensor.stride(), tensor.storage_offset(), tensor.is_conj(), tensor.is_neg(), part
        key = (storage, shape, view, version, live)
        if key not in self._held:
            own = tuple(n if s else min(n, 1) for n, s in zip(shape, tensor.stride(), strict=True))
            numbers = tensor.detach()[tuple(map(slice, own))].resolve_conj().resolve_neg()
            numbers = numbers if part is None else getattr(numbers, part)
            values = numbers.to(self.dtype, copy=True).flatten()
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
        if isinstance(value, list | tuple):
            return [self.operand(item, index) for item in value]
        if not isinstance(value, Tensor):
            return value
        if self._resolved and not value.requires_grad:
            value = self._resolved.get(storage_of(value), value)
        if index:
            copy = value.numpy().copy()
            self.digest.update(copy.tobytes())
            self._note_read(value, None)
            return lowering.IndexArgument(copy)
        if not self.tracks(value):
            return self._hold_parts(value) if value.is_complex() else self._hold(value)
        place = self.track(value)
        if place.storage in self._extra_results:
            raise Unsupported(f"it uses a later result of {self._extra_results[place.storage]}")
        return place

    def _rounding(self, target: torch.dtype, sources: list[Tensor]) -> str | None:
        target = target.to_real()
        if target == torch.bool:
            return "truth"
        if target == torch.float32 and self.dtype == torch.float64:
            return "single"
        if target in (torch.int32, torch.int64):
            if self.dtype == torch.float32 and any(s.dtype == torch.float64 for s in sources):
                raise Unsupported("it computes an integer in float64, but the problem is float32")
            return "trunc" if any(source.is_floating_point() for source in sources) else None
        if target in (torch.float32, torch.float64):
            return None
        raise Unsupported(f"it converts the state to {target}")

    def observe(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        self.busy = True
        try:
            result = self._record(func, args, kwargs)
            self._note_copy(func, args, result)
            return result
        except Unsupported as failure:
            self.failure = str(failure)  # in case the function catches it
            raise
        finally:
            self.busy = False

    def _note_copy(self, func: Any, args: Sequence[Any], result: Any) -> None:
        """Before most operations torch copies a conjugate view, below autograd.

        The copy would look detached, so the next operation is recorded with the view itself.
        """
        if func is not torch.ops.aten.clone.default:
            self._resolved.clear()
        elif args[0].is_conj() or args[0].is_neg():
            self._resolved[storage_of(result)] = args[0]
            self._seen.append(StorageWeakRef(result.untyped_storage()))

    def _compute(self, name: str, result: Any, sources: list[Tensor]) -> Any:
        """Note whether the result of an operation that does not see the inputs is a literal."""
        literal = name in _FACTORIES or name == "lift_fresh"
        literal = literal or all(storage_of(source) in self._literal for source in sources)
        for tensor in tensors_in(result):
            if "empty" in name:
                tensor.zero_()  # what the memory held would otherwise enter the key
            if tensor.layout == torch.strided:
                (self._literal.add if literal else self._literal.discard)(storage_of(tensor))
                self._seen.append(StorageWeakRef(tensor.untyped_storage()))
                self.written_out.update([storage_of(tensor)] * literal)
        if name == "_local_scalar_dense" and self.log is not None:
            self.log.complete = False  # torch may have read the number inside one call
        return result

    def _record(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        full_name = func.overloadpacket.__name__
        in_place = full_name.endswith("_") and not full_name.endswith("__")
        name = full_name[:-1] if in_place else full_name
        sources = tensors_in((args, kwargs))
        if name in _FACTORIES or not any(map(self.tracks, sources)):
            return self._compute(name, func(*args, **kwargs), sources)
        if name == "_local_scalar_dense":
            raise Unsupported("it reads a value into Python (`if`, `float` or `item` on a tensor)")
        if func.is_view or name in _RESHAPES:
            result = func(*args, **kwargs)
            same = all(view.dtype == args[0].dtype for view in tensors_in(result))
            if same or name in _REINTERPRETS:
                return result
        if name.startswith("bitwise") and all(source.dtype == torch.bool for source in sources):
            name = name.replace("bitwise", "logical")
        overload = f"{name}.{func._overloadname}"
        name = lowering.OVERLOADS.get(overload, name)
        is_complex = name in _COMPLEX or any(map(_is_complex, (*sources, *args, *kwargs.values())))
        known = lowering.supported(name) or name in tables.SEARCHES
        known = complex_rules.supported(name) if is_complex else known
        if func.namespace != "aten" or not known or tensors_in(kwargs):
            raise Unsupported(f"it uses {func}")

        options = kwargs
        if name in tables.SEARCHES:
            name, operands, options = "search", self._search(name, args, kwargs), {}
        elif name in tables.READS and any(map(self.tracks, tensors_in(args[1:]))):
            name, operands, options = "read", self._read(func, name, args), {}
        elif name == "index_put" and self._fills_by_mask(*args):
            name, operands = "masked_fill", self.operand([args[0], args[1][0], args[2]])
        else:
            operands = []
            for schema, value in zip(func._schema.arguments, args, strict=False):
                index = schema.name in ("index", "indices")
                if index and any(map(self.tracks, tensors_in(value))):
                    raise Unsupported(f"it uses {func} with an index that {self._why(value)}")
                operands.append(self.operand(value, index))
        if in_place and not self.tracks(args[0]):
            size = args[0].untyped_storage().nbytes() // args[0].element_size()
            whole = args[0].detach().as_strided((size,), (1,), 0)
            before = [self.operand(whole)]
            copy = AtenCall("clone", before, {}, self.track(whole), None, whole.is_complex())
            self.operations.append(copy)
        result = func(*args, **kwargs)
        first, *others = result if name in lowering.FIRST_ONLY else [result]
        self._extra_results.update({self.track(other).storage: func for other in others})
        if self._sees_state(sources):
            self.from_state.update(map(storage_of, (first, *others)))
        rounding = self._rounding(first.dtype, sources)
        self.operations.append(
            AtenCall(name, operands, options, self.track(first), rounding, is_complex)
        )
        return result

    def _sees_state(self, value: Any) -> bool:
        return any(storage_of(tensor) in self.from_state for tensor in tensors_in(value))

    def _why(self, index: Any) -> str:
        return "depends on the state" if self._sees_state(index) else "varies"

    def _table(self, held: Held) -> tables.Table:
        length = math.prod(held.own)
        if length > 2 / torch.finfo(self.dtype).eps:
            raise Unsupported(f"its table has more entries than {self.dtype} can count")
        return tables.Table(held.start, length)

    def _read(self, func: Any, name: str, args: Sequence[Any]) -> list[Any]:
        """Return the operands of ``tables.read``."""
        if self._sees_state(args[1:]):
            raise Unsupported(f"it uses {func} with an index that depends on the state")
        if args[0].is_complex():
            raise Unsupported("it reads a complex table at an index that varies")
        table = self.operand(args[0])
        own = table.own if isinstance(table, Held) else table.shape
        positions = torch.arange(math.prod(own), device="cpu").reshape(own).expand(table.shape)
        found = tables.selection(name, positions, args[1:], self.tracks)
        if isinstance(table, Held):
            self.looks_up_weights |= any(weight.held == table for weight in self.weights)
            self._literal.add(storage_of(found.offsets))
            table, offsets = self._table(table), self._hold(found.offsets)
        else:
            offsets = self.operand(found.offsets, index=True)
        return [table, offsets, self.operand(found.indices), found.axes, found.trailing]

    def _search(self, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> list[Any]:
        """Return the operands of ``tables.search``."""
        knots, values = self.operand(args[::-1] if name == "bucketize" else args)
        if isinstance(knots, Held) and knots.own == knots.shape and len(knots.shape) == 1:
            knots = self._table(knots)
        return [knots, values, bool(kwargs.get("right")) or kwargs.get("side") == "right"]

    def _fills_by_mask(self, x: Tensor, indices: Any, value: Tensor, add: bool = False) -> bool:
        """Whether this is ``x[mask] = number``, whose shapes do not depend on the state."""
        mask = indices[0]
        whole = mask is not None and mask.dtype == torch.bool and mask.shape == x.shape
        return whole and value.ndim == 0 and not add


class _BypassGuard(TorchFunctionMode):
    """Refuse the calls that read a tracked tensor without going through the dispatcher."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in (*_BYPASSES, "tensor", "as_tensor", "new_tensor") and not self.recorder.busy:
            # torch.tensor(x) is an ordinary copy, but torch.tensor([x, y]) reads the numbers.
            read = (
                args[:1] if name in _BYPASSES else [a for a in args if isinstance(a, list | tuple)]
            )
            if any(map(self.recorder.tracks, tensors_in(read))):
                self.recorder.failure = f"it calls `{name}` on the state"
                raise Unsupported(self.recorder.failure)
        return func(*args, **(kwargs or {}))


def _reject_custom_derivatives(output: Tensor) -> None:
    seen, stack = set(), [output.grad_fn]
    while stack:
        node = stack.pop()
        if node is not None and node not in seen:
            if isinstance(node, BackwardCFunction):
                raise Unsupported(f"it has its own derivative, {type(node).__name__}")
            seen.add(node)
            stack.extend(parent for parent, _ in node.next_functions)


def as_leaves(inputs: dict[str, Tensor]) -> list[Tensor]:
    return [x.detach().clone().requires_grad_(x.is_floating_point()) for x in inputs.values()]


def record(
    call: Callable[..., Tensor],
    inputs: dict[str, Tensor],
    dtype: torch.dtype,
    log: CallLog | None = None,
) -> Tape:
    """Record ``call(*inputs.values())`` at these example values, or raise ``Unsupported``.

    The first input is the state. The torch calls are noted in ``log``.
    """
    with torch.enable_grad():
        leaves = as_leaves(inputs)
        recorder = _Recorder(dtype, log)
        if log is not None:
            log.start(leaves)
            log.ignores = lambda: recorder.busy
        named = dict(zip(inputs, map(recorder.track, leaves), strict=True))
        recorder.from_state.update(map(storage_of, leaves[:1]))
        try:
            with (
                ScalarIndices(recorder.tracks),
                _BypassGuard(recorder),
                recorder,
                log or nullcontext(),
            ):
                result = call(*leaves)
        except Exception as error:  # noqa: BLE001 - the function has just run in eager
            recorder.failure = recorder.failure or f"tracing it failed ({error})"
        if log is not None:
            log.ignores = bool  # or the log and the recorder would keep each other's tensors
        if recorder.failure:
            raise Unsupported(recorder.failure)
        _reject_custom_derivatives(result)
        if log is not None:
            log.finish(result)
            recorder.finish_log(log)
        output = recorder.operand(result)
    recorder.digest.update(repr((dtype, named, recorder.operations, output)).encode())
    shared = torch.cat([*recorder.shared, torch.zeros(OVERRUN, dtype=dtype, device="cpu")])
    return Tape(
        inputs=named,
        operations=recorder.operations,
        output=output,
        storages=recorder.storages,
        shared=shared,
        weights=recorder.weights,
        key=recorder.digest.hexdigest(),
        looks_up_weights=recorder.looks_up_weights,
        weight_starts=frozenset(weight.held.start for weight in recorder.weights),
        reads=recorder.reads,
    )
