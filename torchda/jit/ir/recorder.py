"""Note each ATen operation that depends on a function's inputs, for ``tape``."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchda.core.errors import Unsupported
from torchda.core.tracing import Listener
from torchda.jit.ir import complex_rules, lowering, tables
from torchda.jit.ir.call_log import CallLog
from torchda.jit.ir.dispatch import Observer, is_mask, storage_of, tensors_in
from torchda.jit.ir.operands import FACTORIES, Held, Operands, Tracked
from torchda.jit.ir.torch_operator import can_call_back

#: These give or make a view, although their schemas do not say so.
_RESHAPES = frozenset(
    "_unsafe_view squeeze unsqueeze t transpose detach unsafe_split unsafe_split_with_sizes".split()
)
_INDICES = "index", "indices"
_REINTERPRETS = frozenset({"view_as_real", "view_as_complex"})
_COMPLEX = frozenset({"complex", "polar", "_fft_r2c"})  # from real numbers


class Original(NamedTuple):
    """What torch needs to make a call itself, beside its arguments."""

    func: Any
    dtypes: list[torch.dtype]  #: of the tensors that it reads, and then of those that it gives
    #: The position of a result that torch then checks for LAPACK's errors, and how it does so.
    status: tuple[int, list[Any], dict[str, Any]] | None = None


class AtenCall(NamedTuple):
    """One call of an ATen operator."""

    name: str
    args: list[Any]
    kwargs: dict[str, Any]
    result: Tracked
    rounding: str | None  #: the formula that rounds as storing the result does
    is_complex: bool = False  #: whether it reads or gives complex numbers
    others: tuple[Tracked, ...] = ()  #: its further results, which no rule gives
    lacks_rule: str = ""  #: the operator as a refusal names it, if it has no rule
    original: Original | None = None  #: unless torch cannot make this call for a kernel


def _is_complex(value: Any) -> bool:
    if isinstance(value, Tensor | torch.dtype):
        return (value.dtype if isinstance(value, Tensor) else value).is_complex
    return isinstance(value, complex)


def _rule_name(func: Any, name: str, sources: Sequence[Tensor]) -> str:
    """Return the name under which ``lowering`` would list an overload."""
    if name.startswith("bitwise") and all(source.dtype == torch.bool for source in sources):
        return name.replace("bitwise", "logical")
    return lowering.OVERLOADS.get(f"{name}.{func._overloadname}", name)


class Recorder(Observer, Operands, Listener):
    """Lists the ``operations`` that are dispatched, and the rules that an integrator names."""

    def __init__(self, dtype: torch.dtype, log: CallLog | None) -> None:
        Observer.__init__(self)
        Operands.__init__(self, dtype, log)
        self.busy = False  # whether the torch calls of this moment are its own
        self.failure = ""  # why the function cannot be lowered
        self._paused = False
        self.operations: list[AtenCall] = []
        self.looks_up_weights = False
        self.from_state: set[int] = set()  # the storages that depend on the state

    def _rounding(self, target: torch.dtype, sources: list[Tensor]) -> str | None:
        """Return the formula that rounds a number of the kernel as the type ``target`` does."""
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

    def note(self, rule: str, args: Sequence[Tensor], result: Tensor) -> Tensor:
        self.busy = self._paused = True
        try:
            # Otherwise it would count as detached, and have no derivative in the graph.
            place = self.track(result if result.requires_grad else result.requires_grad_())
            self.operations.append(AtenCall(rule, self.operand(args), {}, place, None))
        finally:
            self.busy = self._paused = False
        if rule == "variables":  # the time of a substep is among them, and may index a table
            self.from_state.discard(storage_of(result))
        return result

    def observe(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if self._paused:
            return func(*args, **kwargs)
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
            result = func(*args, **kwargs)
            self._note_constant(name, result, sources)
            return result
        if name == "_local_scalar_dense":
            raise Unsupported("it reads a value into Python (`if`, `float` or `item` on a tensor)")
        if name == "_linalg_check_errors":
            self._note_check(self.track(args[0]), list(args[1:]), kwargs)
            return func(*args, **kwargs)
        if func.is_view or name in _RESHAPES:
            result = func(*args, **kwargs)
            same = all(view.dtype == args[0].dtype for view in tensors_in(result))
            if same or name in _REINTERPRETS:
                return result
        if in_place and isinstance(args[0], Tensor):
            self._note_write(args[0])
        return self._record_call(func, _rule_name(func, name, sources), args, kwargs, in_place)

    def _record_call(
        self, func: Any, name: str, args: Sequence[Any], kwargs: dict[str, Any], in_place: bool
    ) -> Any:
        """Run an operation that computes from the inputs, and list it under its rule's ``name``."""
        sources = tensors_in((args, kwargs))
        is_complex = name in _COMPLEX or any(map(_is_complex, (*sources, *args, *kwargs.values())))
        lacks_rule = self._lack_of_rule(func, name, args, kwargs, is_complex)
        by_torch = can_call_back(func, sources) and not self._selects_by_mask(name, args)
        if lacks_rule and not by_torch:
            raise Unsupported(f"it uses {lacks_rule}")
        rewritten = None if lacks_rule else self._rewritten(name, args, kwargs)
        if rewritten is None:
            pairs = zip(func._schema.arguments, args, strict=False)
            operands = [
                self.operand(a, s.name in _INDICES and not self._varies(a)) for s, a in pairs
            ]
            options = {key: self.operand(value) for key, value in kwargs.items()}
        else:
            name, operands, options, by_torch = *rewritten, {}, False
        if in_place and not self.tracks(args[0]):
            self._begin_tracking(args[0])
        result = func(*args, **kwargs)
        results = list(result) if isinstance(result, tuple | list) else [result]
        if lacks_rule and not self._are_own(results[1:] if in_place else results):
            raise Unsupported(f"it uses {lacks_rule}")
        if self._sees_state(sources):
            self.from_state.update(map(storage_of, results))
        rounding = None if lacks_rule else self._rounding(results[0].dtype, sources)
        first, *others = map(self.track, results)
        original = Original(func, [t.dtype for t in (*sources, *results)]) if by_torch else None
        call = AtenCall(name, operands, options, first, rounding, is_complex, tuple(others))
        self.operations.append(call._replace(lacks_rule=lacks_rule, original=original))
        return result

    def _begin_tracking(self, tensor: Tensor) -> None:
        """Before a write to a held tensor, make its storage a tracked copy of what it holds."""
        size = tensor.untyped_storage().nbytes() // tensor.element_size()
        whole = tensor.detach().as_strided((size,), (1,), 0)
        before = [self.operand(whole)]
        copy = AtenCall("clone", before, {}, self.track(whole), None, whole.is_complex())
        self.operations.append(copy)

    def _are_own(self, results: list[Any]) -> bool:
        """Whether these are dense tensors, none of which is a view of another that is known."""
        dense = all(isinstance(t, Tensor) and t.layout == torch.strided for t in results)
        return dense and not any(map(self.tracks, results))

    def _note_check(self, status: Tracked, args: list[Any], kwargs: dict[str, Any]) -> None:
        """Have the latest operation raise as torch does, as for a singular matrix."""
        call = self.operations[-1]
        if call.original is None or status not in call.others:
            raise Unsupported("it checks the status of a factorization in a separate step")
        checked = call.original._replace(status=(1 + call.others.index(status), args, kwargs))
        self.operations[-1] = call._replace(original=checked)

    def _lack_of_rule(
        self, func: Any, name: str, args: Sequence[Any], kwargs: dict[str, Any], is_complex: bool
    ) -> str:
        """Return the operator as a refusal names it, or "" if a rule covers this call."""
        known = lowering.supported(name) or name in tables.SEARCHES
        known = complex_rules.supported(name) if is_complex else known
        by_keyword = [value for key, value in kwargs.items() if key != "attn_mask"]
        if func.namespace != "aten" or not known or tensors_in(by_keyword):
            return str(func)
        pairs = zip(func._schema.arguments, args, strict=False)
        indices = [value for schema, value in pairs if schema.name in _INDICES]
        if not self._varies(indices) or (name == "index_put" and self._fills_by_mask(*args)):
            return ""
        if self._sees_state(indices):
            return f"{func} with an index that depends on the state"
        if name in tables.READS and not is_complex:
            return ""
        return f"{func} with an index that varies"

    def _rewritten(
        self, name: str, args: Sequence[Any], kwargs: dict[str, Any]
    ) -> tuple[str, list[Any]] | None:
        """Return the rule and its operands, if these are not the operator's own."""
        if name in tables.SEARCHES:
            return "search", self._search(name, args, kwargs)
        if name in tables.READS and self._varies(args[1:]):
            return "read", self._read(name, args)
        if name == "index_put" and self._fills_by_mask(*args):
            return "masked_fill", self.operand([args[0], args[1][0], args[2]])
        return None

    def _selects_by_mask(self, name: str, args: Sequence[Any]) -> bool:
        """Whether a mask that varies decides how many elements are read or written."""
        indices = tensors_in(args[1]) if name in ("index", "index_put") else []
        return self._varies([i for i in indices if is_mask(i)])

    def _varies(self, value: Any) -> bool:
        return any(map(self.tracks, tensors_in(value)))

    def _sees_state(self, value: Any) -> bool:
        return any(storage_of(tensor) in self.from_state for tensor in tensors_in(value))

    def _table(self, held: Held) -> tables.Table:
        length = math.prod(held.own)
        if length > 2 / torch.finfo(self.dtype).eps:
            raise Unsupported(f"its table has more entries than {self.dtype} can count")
        return tables.Table(held.start, length)

    def _read(self, name: str, args: Sequence[Any]) -> list[Any]:
        """Return the operands of ``tables.read``."""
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
