"""A traced model as Python source on plain numbers, for a problem too small to pay for a build.

An operation on a float costs a hundredth of one on a tensor. The engine chooses this form, and
``jit.ir.primitives`` gives each operation's Python.
"""

from __future__ import annotations

import functools
import math
from array import array
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchda.core.tensors import fixed_noise
from torchda.engine.accelerated import all_agree, verified
from torchda.engine.along import Along
from torchda.engine.binding import GIVEN, INPUTS, Binding
from torchda.engine.flow import Flow
from torchda.engine.function import RowFunction
from torchda.jit.ir import derivatives
from torchda.jit.ir.graph import Graph
from torchda.jit.ir.primitives import PRIMITIVES
from torchda.jit.ir.tape import Tape
from torchda.jit.ir.trace import Trace, trace

Numbers = Sequence[float]
#: From x, theta, (t,), the shared numbers, some changes of (x, theta) and any data by name, to y
#: and its changes.
Program = Callable[..., tuple[Numbers, list[Numbers]]]

#: Python raises these where torch gives NaN or an infinity. Such a call is repeated in torch.
_DOMAIN_ERRORS = (ArithmeticError, ValueError)


def _assignment(graph: Graph, node: int) -> str:
    operation, *operands = graph.nodes[node]
    if operation == "constant":
        number = operands[0]
        return f"v{node} = " + (repr(number) if math.isfinite(number) else f"float('{number}')")
    if operation == "input":
        return f"v{node} = {operands[0]}[{operands[1]}]"
    return f"v{node} = " + PRIMITIVES[operation].python.format(*(f"v{a}" for a in operands))


def _program(traced: Trace, n: int, k: int) -> Program:
    """Write a function of ``n`` states and ``k`` parameters, and its tangent, as Python."""
    graph, outputs = traced.graph, traced.outputs
    vector = graph.inputs("vector", n + k)
    unknowns = graph.inputs("x", n) + graph.inputs("theta", k)
    tangents = derivatives.tangent(graph, outputs, unknowns, vector)
    order = graph.needed([*outputs, *tangents])
    linear = graph.dependents(vector, order)

    def listed(nodes: Iterable[int]) -> str:
        return f"[{', '.join(f'v{node}' for node in nodes)}]"

    lines = [
        f"def program(x, theta, t, shared, vectors, {INPUTS}=(), {GIVEN}=()):",
        *(f" {_assignment(graph, node)}" for node in order if node not in linear),
        " changes = []",
        " for vector in vectors:",
        *(f"  {_assignment(graph, node)}" for node in order if node in linear),
        f"  changes.append({listed(tangents)})",
        f" return {listed(outputs)}, changes",
    ]
    names: dict[str, Any] = {"math": math, "array": array}
    exec("\n".join(lines), names)  # the source holds node numbers and floats, and no user's text
    program: Program = names["program"]
    return program


class InterpretedFunction(RowFunction):
    """An eager function that also has a ``program``, checked against autograd."""

    def __init__(self, binding: Binding, tape: Tape) -> None:
        super().__init__(binding)
        traced = trace(tape, Graph)
        n, k = binding.sample.x.shape[1], binding.sample.theta.shape[1]
        self.shared, self.indexed_by = traced.shared.tolist(), traced.indexed_by
        self.program = verified(
            (InterpretedFunction, traced.key), lambda: _program(traced, n, k), self._check
        )

    def _check(self, program: Program) -> bool:
        point = self.check_points(2)
        time = float(self.binding.other_time)
        expected = self.linearize(point._replace(t=time))
        units = torch.eye(self.inputs, device="cpu").tolist()
        try:
            rows = zip(point.x.tolist(), point.theta.tolist(), strict=True)
            data = {name: values[0].tolist() for name, values in point.data.items()}
            found = [program(*row, [time], self.shared, units, **data) for row in rows]
        except _DOMAIN_ERRORS:
            return False
        value, columns = map(point.x.new_tensor, zip(*found, strict=True))
        w = fixed_noise(value)
        return all_agree((value, (columns * w[:, None]).sum(2)), (expected.value, expected.pull(w)))


def _entry(table: list[Any], index: int) -> Any:
    return table[index if len(table) > 1 else 0]


class InterpretedFlow(Flow):
    """Runs member after member, and carries a tangent for each unknown."""

    step: InterpretedFunction

    @functools.cached_property
    def _data(self) -> dict[Along, dict[str, list[list[Numbers]]]]:
        """Each function's tables, as lists."""
        parts = self.model, *self.sensors
        return {part: {name: t.tolist() for name, t in part.tables.items()} for part in parts}

    def _member(
        self, member: int, x: Numbers, theta: Numbers, units: list[list[float]]
    ) -> list[Numbers]:
        """Return the outputs, followed by their change along each of ``units``."""
        table = [[0.0] * self.size for _ in range(1 + len(units))]
        changes, theta_changes = units, [unit[len(x) :] for unit in units]

        def call(part: Any, row: int) -> Any:
            function, t = part.function, [self.timeline.time(part.steps[row])]
            data = {k: _entry(_entry(v, member), row) for k, v in self._data[part].items()}
            return function.program(x, theta, t, function.shared, changes, **data)

        for step in range(self.steps + 1):
            for reading in self._at.get(step, ()):
                y, dy = call(self.sensors[reading.output], reading.row)
                for row, numbers in zip(table, (y, *dy), strict=True):
                    row[reading.start : reading.stop] = numbers
            if step < self.steps:
                x, changes = call(self.model, step)
                if theta:
                    changes = [
                        dx + dtheta for dx, dtheta in zip(changes, theta_changes, strict=True)
                    ]
        return list(table)

    def _table(self, x0: Tensor, theta: Tensor, members: Tensor | None, columns: int) -> Tensor:
        units = [[float(i == j) for j in range(columns)] for i in range(columns)]
        owners = range(len(x0)) if members is None else members.tolist()
        rows = zip(owners, x0.tolist(), theta.expand(len(x0), -1).tolist(), strict=True)
        return x0.new_tensor([self._member(*row, units) for row in rows])

    def value(self, x0: Tensor, theta: Tensor, members: Tensor | None = None) -> Tensor:
        try:
            return self._table(x0, theta, members, 0)[:, 0]
        except _DOMAIN_ERRORS:
            return super().value(x0, theta, members)

    def jacobian(
        self, x0: Tensor, theta: Tensor, members: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        try:
            table = self._table(x0, theta, members, self.step.inputs)
        except _DOMAIN_ERRORS:
            return super().jacobian(x0, theta, members)
        return table[:, 0], table[:, 1:].mT
