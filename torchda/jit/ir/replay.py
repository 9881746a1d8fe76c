"""Run a tape on tensors of node ids in place of numbers, which adds its nodes to a graph.

``trace`` calls this. The rule for each operation is in ``lowering``.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchda.jit.ir import complex_rules, lowering, tables
from torchda.jit.ir.broadcasting import elementwise
from torchda.jit.ir.dispatch import tensors_in
from torchda.jit.ir.graph import Graph
from torchda.jit.ir.operands import Held, HeldParts, Tracked
from torchda.jit.ir.recorder import AtenCall
from torchda.jit.ir.spectral import ComplexIds
from torchda.jit.ir.tape import Tape
from torchda.jit.ir.term import Term


class Replay:
    """Runs a tape, with a tensor of ids of the same layout in place of each storage."""

    def __init__(self, tape: Tape, graph: Graph) -> None:
        self.tape, self.graph = tape, graph
        self.storages: dict[int, Tensor] = {}
        #: For each read of a table, the id of a number that is 0, or NaN if it was out of range.
        self.guards: list[Tensor] = []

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
        if call.is_complex:
            z = complex_rules.lower(graph, call.name, args, call.kwargs)
            if result.is_complex:
                z = complex_rules.lower(graph, call.rounding, [z], {}) if call.rounding else z
                return torch.stack([part.flatten() for part in self._as_stored(z, result)], 1)
            ids = z.re
        else:
            ids = self._lower(call.name, args, call.kwargs)
        ids = lowering.lower(graph, call.rounding, [ids], {}) if call.rounding else ids
        return elementwise(graph, Term.__neg__, ids) if result.negated else ids

    def _lower(self, name: str, args: list[Any], kwargs: dict[str, Any]) -> Tensor:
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
        self.graph.unfused = frozenset(self.graph.needed(self.graph.nodes_of(total)))
        return elementwise(self.graph, Term.__add__, ids, total)

    def outputs(self) -> list[int]:
        tape, graph = self.tape, self.graph
        for name, place in tape.inputs.items():
            self._view(place).copy_(self._inputs(name, place.shape))
        uses = [[*tensors_in(step.args, Tracked), step.result] for step in tape.operations]
        last = {place.storage: at for at, places in enumerate(uses) for place in places}
        last |= {place.storage: len(uses) for place in tensors_in(tape.output, Tracked)}
        for at, call in enumerate(tape.operations):
            if math.prod(call.result.shape):
                self._view(call.result).copy_(self._run(call).reshape(call.result.shape).clone())
            for place in uses[at]:
                if last[place.storage] == at:
                    self.storages.pop(place.storage, None)
        return graph.nodes_of(self._guarded(self.ids(tape.output)))
