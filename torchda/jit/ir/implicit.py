"""The rules behind a linearly implicit step: its Jacobian, its solve, and its loop over substeps.

``models.rosenbrock`` names them through ``core.tracing``, and ``replay`` runs them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core.errors import Unsupported
from torchda.jit.ir import derivatives
from torchda.jit.ir.array_graph import ArrayGraph
from torchda.jit.ir.graph import ONE, ZERO, Graph
from torchda.jit.ir.loop import Result
from torchda.jit.ir.singularities import singularities
from torchda.jit.ir.term import Term

#: No ATen operation may have one of these names.
RULES = frozenset({"variables", "jacobian", "solve", "determinant_sign", "loop"})
#: The most variables in a state, and the most operations in a substep.
MAX_VARIABLES, MAX_OPERATIONS = 128, 30_000
#: The variables of the loop that follow the state, and count its progress.
_COUNTERS = 3


class _Elimination(NamedTuple):
    """One step of a factorization."""

    position: int  #: of the pivot
    inverse: Term  #: the pivot's reciprocal
    lower: dict[int, Term]  #: its column of L
    upper: dict[int, Term]  #: its row of U


class SparseLU:
    """The factors of a matrix of nodes, without its zeros.

    The pivots lie on the diagonal, in Markowitz's order, and no rows are exchanged. The matrix is
    I - γhJ: a pivot near 0 spoils the step's error estimate, and a shorter step brings it nearer 1.
    """

    def __init__(self, graph: Graph, matrix: Sequence[Sequence[int]]) -> None:
        self.graph = graph
        rows = {
            i: {j: Term(graph, a) for j, a in enumerate(row) if a != ZERO}
            for i, row in enumerate(matrix)
        }
        self.steps: list[_Elimination] = []
        self.sign, zero, work = Term(graph, ONE), Term(graph, ZERO), 0
        while rows:
            below = {j: [i for i, row in rows.items() if i != j and j in row] for j in rows}
            p = min((len(below[j]) * (len(rows[j]) - 1), j) for j in rows)[1]
            upper = rows.pop(p)
            pivot = upper.pop(p, zero)
            inverse = pivot if pivot.node == ONE else pivot.apply("reciprocal")
            lower = {i: rows[i].pop(p) * inverse for i in below[p]}
            work += 2 * len(lower) * len(upper)
            _require_small(work)
            for i, factor in lower.items():
                for j, entry in upper.items():
                    rows[i][j] = rows[i].get(j, zero) - factor * entry
            self.steps.append(_Elimination(p, inverse, lower, upper))
            self.sign = (pivot < 0).where(-self.sign, self.sign)

    def solve(self, right: Sequence[int]) -> list[int]:
        x = [Term(self.graph, b) for b in right]
        for p, _, lower, _ in self.steps:
            for i, factor in lower.items():
                x[i] = x[i] - factor * x[p]
        for p, inverse, _, upper in reversed(self.steps):
            for j, entry in upper.items():
                x[p] = x[p] - entry * x[j]
            x[p] = x[p] * inverse
        return [term.node for term in x]


def _require_small(operations: int) -> None:
    if operations > MAX_OPERATIONS:
        raise Unsupported(f"its rosenbrock substep takes more than {MAX_OPERATIONS:,} operations")


class ImplicitRules:
    """Each of ``RULES`` is a method, from ids whose first axis holds the rows to ids."""

    def __init__(self, graph: Graph, guards: list[Tensor]) -> None:
        """``guards`` are those of the replay's tables. One inside a loop acts on its variables."""
        self.graph, self.guards = graph, guards
        self._factors: dict[tuple[int, ...], SparseLU] = {}
        self._guards_outside: list[int] = []
        self._singular = False

    def _ids(self, nodes: object) -> Tensor:
        return torch.tensor(nodes, dtype=torch.int64, device="cpu")

    def variables(self, start: Tensor) -> Tensor:
        """Begin a loop."""
        if start.shape[1] - _COUNTERS > MAX_VARIABLES:
            raise Unsupported(f"its rosenbrock step has more than {MAX_VARIABLES} variables")
        if isinstance(self.graph, ArrayGraph):
            raise Unsupported("it has a rosenbrock step, which only the unrolled form can hold")
        self._guards_outside.append(len(self.guards))
        return self._ids(self.graph.placeholders(start.numel())).view(start.shape)

    def jacobian(self, y: Tensor, x: Tensor) -> Tensor:
        """As in ``models.linearization``, a column with an entry that is not finite is 0."""
        graph, found = self.graph, []
        for outputs, inputs in zip(y.tolist(), x.tolist(), strict=True):
            rows = [derivatives.adjoint(graph, [output], inputs, [ONE]) for output in outputs]
            order = graph.needed(outputs)
            sources = singularities(graph, order).sources.keys()
            self._singular |= bool(sources)
            for j, variable in enumerate(inputs):
                if sources and not sources.isdisjoint(graph.dependents([variable], order)):
                    column = (row[j] for row in rows if row[j] != ZERO)
                    size = graph.total(graph.apply("fabs", entry) for entry in column)
                    finite = Term(graph, size) < math.inf
                    for row in rows:
                        row[j] = graph.apply("where", finite.node, row[j], ZERO)
            found.append(rows)
        return self._ids(found)

    def _factored(self, matrix: Tensor) -> SparseLU:
        key = tuple(self.graph.nodes_of(matrix))
        if key not in self._factors:
            self._factors[key] = SparseLU(self.graph, matrix.tolist())
        return self._factors[key]

    def solve(self, matrices: Tensor, right: Tensor) -> Tensor:
        pairs = zip(matrices, right.tolist(), strict=True)
        return self._ids([self._factored(matrix).solve(b) for matrix, b in pairs])

    def determinant_sign(self, matrices: Tensor) -> Tensor:
        return self._ids([self._factored(matrix).sign.node for matrix in matrices])

    def loop(self, start: Tensor, variables: Tensor, updated: Tensor, running: Tensor) -> Tensor:
        """End the loop that began last."""
        graph, first = self.graph, self._guards_outside.pop()
        guard = graph.total(node for ids in self.guards[first:] for node in graph.nodes_of(ids))
        del self.guards[first:]
        after = updated.tolist()
        for row in after:
            row[:-_COUNTERS] = [graph.apply("add", node, guard) for node in row[:-_COUNTERS]]
        graph.unfused |= frozenset(graph.needed([guard])) - {ZERO}
        loop = graph.loop(
            graph.nodes_of(variables),
            graph.nodes_of(start),
            [node for row in after for node in row],
            graph.total(graph.nodes_of(running)),
            self._singular,
        )
        _require_small(loop.size)
        return self._ids([graph.result(Result(loop, i)) for i in range(start.numel())])
