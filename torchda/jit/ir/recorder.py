"""Note each ATen operation that depends on a function's inputs, for ``tape``."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchda.core.errors import Unsupported
from torchda.jit.ir import complex_rules, lowering, tables
from torchda.jit.ir.call_log import CallLog
from torchda.jit.ir.dispatch import Observer, storage_of, tensors_in
from torchda.jit.ir.operands import FACTORIES, Held, Operands, Tracked

_RESHAPES = frozenset(
    "_unsafe_view squeeze unsqueeze t transpose detach unsafe_split unsafe_split_with_sizes".split()
)
_REINTERPRETS = frozenset({"view_as_real", "view_as_complex"})
_COMPLEX = frozenset({"complex", "polar", "_fft_r2c"})  # from real numbers


class AtenCall(NamedTuple):
    """One call of an ATen operator."""

    name: str
    args: list[Any]
    kwargs: dict[str, Any]
    result: Tracked
    rounding: str | None  #: the formula that rounds as storing the result does
    is_complex: bool = False  #: whether it reads or gives complex numbers


def _is_complex(value: Any) -> bool:
    if isinstance(value, Tensor | torch.dtype):
        return (value.dtype if isinstance(value, Tensor) else value).is_complex
    return isinstance(value, complex)


class Recorder(Observer, Operands):
    def __init__(self, dtype: torch.dtype, log: CallLog | None) -> None:
        Observer.__init__(self)
        Operands.__init__(self, dtype, log)
        self.busy, self.failure = False, ""
        self.operations: list[AtenCall] = []
        self.looks_up_weights = False
        self.from_state: set[int] = set()  # the storages that depend on the state
        self._extra_results: dict[int, Any] = {}

    def track(self, tensor: Tensor) -> Tracked:
        place = super().track(tensor)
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

    def _record(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        full_name = func.overloadpacket.__name__
        in_place = full_name.endswith("_") and not full_name.endswith("__")
        name = full_name[:-1] if in_place else full_name
        sources = tensors_in((args, kwargs))
        if name in FACTORIES or not any(map(self.tracks, sources)):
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
