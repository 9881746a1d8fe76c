"""Run a tape on tensors of node ids in place of numbers, which adds its nodes to a graph.

``trace`` calls this. The rule for each operation is in ``lowering``.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchda.core.errors import Unsupported
from torchda.jit.ir import by_torch, complex_rules, implicit, lowering, tables
from torchda.jit.ir.array_graph import ArrayGraph
from torchda.jit.ir.broadcasting import elementwise
from torchda.jit.ir.dispatch import tensors_in
from torchda.jit.ir.graph import Graph
from torchda.jit.ir.operands import Held, HeldParts, Tracked
from torchda.jit.ir.recorder import AtenCall
from torchda.jit.ir.spectral import ComplexIds
from torchda.jit.ir.tape import Tape
from torchda.jit.ir.term import Term

#: What a rule raises for a form of its operator that it does not cover.
RULE_FAILURES = RuntimeError, TypeError, ValueError, IndexError


class Replay:
    """Runs a tape, with a tensor of ids of the same layout in place of each storage."""

    def __init__(self, tape: Tape, graph: Graph) -> None:
        self.tape, self.graph = tape, graph
        self.storages: dict[int, Tensor] = {}
        #: For each read of a table, the id of a number that is 0, or NaN if it was out of range.
        self.guards: list[Tensor] = []
        self.implicit = implicit.ImplicitRules(graph, self.guards)

    def _view(self, place: Tracked) -> Tensor:
        if place.storage not in self.storages:
            size = self.tape.storages[place.storage]
            self.storages[place.storage] = torch.zeros(size, dtype=torch.int64, device="cpu")
        return self.storages[place.storage].as_strided(place.shape, place.stride, place.offset)

    def _inputs(self, name: str, shape: tuple[int, ...], start: int = 0) -> Tensor:
        return self.graph.ids_of(self.graph.inputs(name, math.prod(shape), start), shape)

    def _held(self, held: Held) -> Tensor:
        values = self.tape.shared[held.start : held.start + math.prod(held.own)]
        constants = self.graph.constants(values) if held.literal else None
        if constants is None:
            return self._inputs("shared", held.own, held.start)
        return self.graph.ids_of(constants, held.own)

    def ids(self, value: Any) -> Any:
        """Return an argument as a rule takes it, with ids in place of each tensor."""
        if isinstance(value, list):
            return [self.ids(item) for item in value]
        if isinstance(value, lowering.IndexArgument):
            return torch.from_numpy(value.values)
        if isinstance(value, Held):
            return self._held(value).expand(value.shape)
        if isinstance(value, HeldParts):
            zero = torch.zeros(value.shape, dtype=torch.int64, device="cpu")
            return ComplexIds(*(zero if p is None else self.ids(p) for p in (value.re, value.im)))
        if not isinstance(value, Tracked):
            return value
        ids = self._view(value)
        if value.is_complex:
            z = self._as_stored(ComplexIds(*ids.unbind(-1)), value)
            return complex_rules.lower(self.graph, "stop", [z], {}) if value.detached else z
        ids = elementwise(self.graph, Term.__neg__, ids) if value.negated else ids
        return lowering.lower(self.graph, "stop", [ids], {}) if value.detached else ids

    def _as_stored(self, z: ComplexIds, place: Tracked) -> ComplexIds:
        return z.conjugate(self.graph) if place.negated else z

    def _run(self, call: AtenCall) -> Tensor:
        """Return the ids that an operation leaves in the storage of its result."""
        graph, args, result = self.graph, self.ids(call.args), call.result
        kwargs = {key: self.ids(value) for key, value in call.kwargs.items()}
        if call.is_complex:
            z = complex_rules.lower(graph, call.name, args, kwargs)
            if result.is_complex:
                z = complex_rules.lower(graph, call.rounding, [z], {}) if call.rounding else z
                return self._stored(torch.cat([part.flatten() for part in z]), result)
            ids = z.re
        else:
            ids = self._lower(call.name, args, kwargs)
        ids = lowering.lower(graph, call.rounding, [ids], {}) if call.rounding else ids
        return self._stored(ids, result)

    def _results(self, call: AtenCall, used: dict[int, Tracked]) -> list[Tensor]:
        """Return the ids of the results that are used: by the rule, or failing that from torch."""
        if not used:
            return []
        original = call.original if isinstance(self.graph, ArrayGraph) else None
        if not call.lacks_rule and list(used) == [0]:
            try:
                return [self._run(call)]
            except RULE_FAILURES:
                if original is None:
                    raise
        if original is None:
            what = call.lacks_rule or f"a later result of {call.name}"
            remedy = ", which only the looped form can leave to torch" if call.original else ""
            raise Unsupported(f"it uses {what}{remedy}")
        found = by_torch.lower(self.graph, call, list(used), self.ids, self.tape.shared.dtype)
        return list(map(self._stored, found, used.values()))

    def _stored(self, ids: Tensor, place: Tracked) -> Tensor:
        """Return what a storage holds for these values, of which complex ones come by parts."""
        if place.is_complex:
            return torch.stack(self._as_stored(ComplexIds(*ids.chunk(2)), place), 1)
        return elementwise(self.graph, Term.__neg__, ids) if place.negated else ids

    def _lower(self, name: str, args: list[Any], kwargs: dict[str, Any]) -> Tensor:
        if name in implicit.RULES:
            ids: Tensor = getattr(self.implicit, name)(*args)
            return ids
        if name == "search":
            return tables.search(self.graph, *args)
        if name != "read":
            return lowering.lower(self.graph, name, args, kwargs)
        ids, guard = tables.read(self.graph, *args)
        self.guards.append(guard)
        return ids

    def _guarded(self, ids: Tensor) -> Tensor:
        """Make every output NaN after a read out of range, which a comparison could hide."""
        if not self.guards:
            return ids
        total = self.guards[0]
        for guard in self.guards[1:]:
            total = elementwise(self.graph, Term.__add__, total, guard)
        self.graph.unfused |= frozenset(self.graph.needed(self.graph.nodes_of(total)))
        return elementwise(self.graph, Term.__add__, ids, total)

    def outputs(self) -> list[int]:
        """Run the tape, and return the nodes of its output. A storage ends with its last use."""
        tape, graph = self.tape, self.graph
        for name, place in tape.inputs.items():
            self._view(place).copy_(self._inputs(name, place.shape))
        uses = [
            tensors_in([step.args, step.kwargs, step.result, step.others], Tracked)
            for step in tape.operations
        ]
        last = {place.storage: at for at, places in enumerate(uses) for place in places}
        last |= {place.storage: len(uses) for place in tensors_in(tape.output, Tracked)}
        for at, call in enumerate(tape.operations):
            results = enumerate((call.result, *call.others))
            used = {i: r for i, r in results if last[r.storage] > at and all(r.shape)}
            for place, ids in zip(used.values(), self._results(call, used), strict=True):
                self._view(place).copy_(ids.reshape(place.shape).clone())
            for place in uses[at]:
                if last[place.storage] == at:
                    self.storages.pop(place.storage, None)
        return graph.nodes_of(self._guarded(self.ids(tape.output)))
