"""Tangents, adjoints and sparse Jacobians of a graph, as further nodes of that graph.

The partial derivatives come from ``primitives``. An adjoint can be differentiated again, and so can
a tangent that was asked for with ``again``.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence

from torchda.jit.ir.graph import ONE, ZERO, Graph
from torchda.jit.ir.primitives import PRIMITIVES
from torchda.jit.ir.singularities import Singularities, singularities
from torchda.jit.ir.term import Term


def edges(
    graph: Graph, node: int, singular: Singularities | None = None, again: bool = False
) -> Iterator[tuple[int, Callable[[int], int]]]:
    """Yield each operand of a primitive with the linear map from its change to the node's.

    With ``singular``, for forward mode, a change of 0 stays 0 where a partial is infinite.
    ``again`` says that the result will be differentiated.
    """
    operation, operands = graph.nodes[node][0], graph.operands(node)
    if operation not in PRIMITIVES or not (partials := PRIMITIVES[operation].partials):
        return
    y, terms = Term(graph, node), [Term(graph, a) for a in operands]
    for operand, partial in zip(operands, partials(y, *terms), strict=True):
        if callable(partial):
            yield operand, functools.partial(_mapped, graph, partial)
        elif partial is not None:
            factor = y.lift(partial)
            if singular is not None and graph.number(factor.node) is None:
                if singular.sources.get(node) == operand:
                    scale = functools.partial(_scaled_unless_zero, factor, again)
                    yield operand, functools.partial(_mapped, graph, scale)
                    continue
                # After a pole, a change is 0 or not finite, and the latter still gives NaN.
                factor = _finite(factor) if node in singular.unbounded else factor
            yield operand, functools.partial(graph.apply, "mul", factor.node)


def _mapped(graph: Graph, linear_map: Callable[[Term], Term], change: int) -> int:
    return linear_map(Term(graph, change)).node


def _finite(factor: Term) -> Term:
    return (factor.apply("fabs") < math.inf).where(factor, 0)


def _scaled_unless_zero(factor: Term, again: bool, change: Term) -> Term:
    if again:  # a change that is 0 at this point alone still has a derivative
        return change * change.where(factor, _finite(factor))
    return change.where(factor * change, 0)


def tangent(
    graph: Graph,
    outputs: Sequence[int],
    inputs: Sequence[int],
    changes: Sequence[int],
    again: bool = False,
) -> list[int]:
    """Return J v by forward mode, where J = ∂outputs/∂inputs and v holds the ``changes``.

    >>> graph = Graph()
    >>> x = graph.inputs("x", 1)
    >>> (slope,) = tangent(graph, [graph.apply("sin", *x)], x, [ONE])
    >>> slope == graph.apply("cos", *x)
    True
    """
    change = dict(zip(inputs, changes, strict=True))
    order = graph.needed(outputs)
    singular = singularities(graph, order)
    for node in order:
        operation, operands = graph.nodes[node][0], graph.operands(node)
        if not any(a in change for a in operands):
            continue
        if not isinstance(operation, str):  # a linear operation on arrays
            change[node] = graph.linear_tangent(node, [change.get(a, ZERO) for a in operands])
        else:
            change[node] = graph.total(
                carry(change[a]) for a, carry in edges(graph, node, singular, again) if a in change
            )
    return [change.get(y, ZERO) for y in outputs]


def adjoint(
    graph: Graph, outputs: Sequence[int], inputs: Sequence[int], weights: Sequence[int]
) -> list[int]:
    """Return Jᵀ w by reverse mode, where J = ∂outputs/∂inputs and w holds the ``weights``."""
    order = graph.needed(outputs)
    active = graph.dependents(inputs, order)
    terms: dict[int, list[int]] = {}
    for output, weight in zip(outputs, weights, strict=True):
        terms.setdefault(output, []).append(graph.unbroadcast(weight, graph.length(weight), output))
    for node in reversed(order):
        if node in terms and node in active:
            weight = graph.total(terms[node])
            if not isinstance(graph.nodes[node][0], str):
                for index, operand in enumerate(graph.operands(node)):
                    if operand in active:
                        terms.setdefault(operand, []).append(graph.transposed(node, index, weight))
            for operand, carry in edges(graph, node):
                if operand in active:
                    change = graph.unbroadcast(carry(weight), graph.length(node), operand)
                    terms.setdefault(operand, []).append(change)
    return [graph.total(terms.get(x, ())) for x in inputs]


def jacobian(graph: Graph, outputs: Sequence[int], inputs: Sequence[int]) -> list[dict[int, int]]:
    """Return for each output its structurally nonzero derivatives, by position in ``inputs``."""
    rows = {x: {column: ONE} for column, x in enumerate(inputs)}
    order = graph.needed(outputs)
    singular = singularities(graph, order)
    for node in order:
        if any(a in rows for a in graph.operands(node)):
            row = rows[node] = {}
            for operand, carry in edges(graph, node, singular):
                for column, entry in rows.get(operand, {}).items():
                    row[column] = graph.apply("add", row.get(column, ZERO), carry(entry))
    return [{j: e for j, e in sorted(rows.get(y, {}).items()) if e != ZERO} for y in outputs]
