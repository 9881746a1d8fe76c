"""Lower an operation that has no rule to a call of torch, for ``replay``.

Where the operation only picks elements, torch is asked only for their positions. The kernel then
picks them itself, and so needs no call for any derivative.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchda.core.errors import Unsupported
from torchda.jit.ir.array_operations import Take
from torchda.jit.ir.broadcasting import elementwise
from torchda.jit.ir.callbacks import TorchValue
from torchda.jit.ir.graph import Graph
from torchda.jit.ir.lowering import IndexArgument
from torchda.jit.ir.operands import Held, HeldParts, Tracked
from torchda.jit.ir.recorder import AtenCall
from torchda.jit.ir.spectral import ComplexIds
from torchda.jit.ir.torch_operator import Slot, TorchOperator

#: These pick elements of their first argument by the others.
_READS = frozenset({"index", "index_select", "gather", "take"})
#: These give some elements along ``dim``, and then their indices.
_RANKS = frozenset("sort topk kthvalue median max_along min_along cummax cummin".split())


class _Call:
    """One call of torch. Its operator's slots hold ``nodes``, the first for its first argument."""

    def __init__(self, graph: Graph, call: AtenCall, ids: Callable[[Any], Any]) -> None:
        assert call.original is not None
        self.graph, self.ids, self.nodes = graph, ids, list[int]()
        func, listed, status = call.original
        dtypes = iter(listed)
        args = self._slots(call.args, dtypes)
        kwargs = {key: self._slots(value, dtypes) for key, value in call.kwargs.items()}
        places = zip(dtypes, (call.result, *call.others), strict=True)
        slots = (Slot(dtype, p.shape[:-1] if p.is_complex else p.shape) for dtype, p in places)
        self.operator = TorchOperator(func, args, kwargs, dict(enumerate(slots)), status)

    def _slots(self, value: Any, dtypes: Iterator[torch.dtype]) -> Any:
        if isinstance(value, list):
            return [self._slots(item, dtypes) for item in value]
        if not isinstance(value, Tracked | Held | HeldParts | IndexArgument):
            return value
        ids, dtype = self.ids(value), next(dtypes)
        parts = list(ids) if isinstance(ids, ComplexIds) else [ids]
        if isinstance(value, IndexArgument) or not parts[0].numel():
            return parts[0].to(dtype)
        self.nodes += [self.graph.nodes_of(part)[0] for part in parts]
        return Slot(dtype, tuple(parts[0].shape))

    def _value(self, operator: TorchOperator, nodes: list[int]) -> Tensor:
        node = self.graph.apply(TorchValue(operator), *nodes)
        return self.graph.ids_of([node], (operator.length,))

    def _taken(self, positions: Tensor) -> Tensor:
        take = Take(self.operator.operands[0].size, positions.numel())
        node = self.graph.apply(take, self.nodes[0], *self.graph.nodes_of(positions))
        return self.graph.ids_of([node], (take.length,))

    def _positions(self) -> Tensor:
        source = self.operator.operands[0]
        return torch.arange(source.size, device="cpu").view(source.shape)

    def results(self, used: list[int]) -> list[Tensor]:
        """Return the ids of the results at ``used``, as torch computes them."""
        slots = {i: self.operator.results[i] for i in used}
        ids = self._value(replace(self.operator, results=slots), self.nodes)
        return list(ids.split_with_sizes([slot.size * slot.parts for slot in slots.values()]))

    def read(self) -> Tensor:
        """Have torch make one of ``_READS`` on positions, and take the elements there."""
        args = [self._positions(), *self.operator.args[1:]]
        results = {0: replace(self.operator.results[0], dtype=torch.int64)}
        operator = replace(self.operator, args=args, results=results)
        return self._taken(self._value(operator, self.nodes[1:]))

    def ranked(self) -> list[Tensor]:
        """Have torch give the indices of one of ``_RANKS``. Return the elements, then those."""
        operator, positions = self.operator, self._positions()
        defaults = {a.name: a.default_value for a in operator.func._schema.arguments}
        by_position = dict(zip(defaults, operator.args, strict=False))
        dim = (defaults | by_position | operator.kwargs)["dim"]
        starts, stride = positions.narrow(dim, 0, 1), positions.stride(dim)
        shape = list(starts.shape)
        shape[dim] = -1
        (indices,) = self.results([1])
        terms = self.graph.literal(starts), indices.reshape(shape)
        return [self._taken(elementwise(self.graph, lambda a, i: a + stride * i, *terms)), indices]


def lower(
    graph: Graph,
    call: AtenCall,
    used: list[int],
    ids: Callable[[Any], Any],
    dtype: torch.dtype,
) -> list[Tensor]:
    """Return the flat ids of the results at ``used``, given the ``ids`` of each argument."""
    made = _Call(graph, call, ids)
    first = made.operator.args[0]
    slots = [*made.operator.operands, *made.operator.results.values()]
    if any(s.is_whole for s in slots) and max(s.size for s in slots) > 2 / torch.finfo(dtype).eps:
        raise Unsupported(f"{made.operator.func} has more entries than {dtype} can count")
    if isinstance(first, Slot) and first.shape and not call.is_complex:
        if call.name in _READS and made.nodes[1:]:
            return [made.read()]
        if call.name in _RANKS and call.others:
            both = made.ranked()
            return [both[i] for i in used]
    return made.results(used)
