"""Tangents, adjoints and sparse Jacobians of a graph, as further nodes of that graph.

The partial derivatives come from ``primitives``. An adjoint can be differentiated again, and so can
a tangent that was asked for with ``again``.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Container, Iterator, Mapping, Sequence

from torchda.core.errors import Unsupported
from torchda.jit.ir.graph import ONE, ZERO, Graph
from torchda.jit.ir.loop import Loop, Result, Tangents
from torchda.jit.ir.primitives import PRIMITIVES
from torchda.jit.ir.singularities import Singularities, singularities
from torchda.jit.ir.term import Term

#: The most changes that a loop carries, which lie on a kernel's stack.
MAX_CARRIED = 2**13
#: The most operations in a loop with its tangents, if that is differentiated again.
MAX_FLATTENED = 8_000

#: From the node of a change to the node of its image.
LinearMap = Callable[[int], int]


def edges(
    graph: Graph,
    node: int,
    active: Container[int],
    singular: Singularities | None = None,
    again: bool = False,
) -> Iterator[tuple[int, LinearMap]]:
    """Yield each operand of a primitive with the linear map from its change to the node's.

    With ``singular``, for forward mode, a change of 0 stays 0 where a partial is infinite.
    ``again`` says that the result will be differentiated. Only ``active`` operands need be served.
    """
    operation, operands = graph.nodes[node][0], graph.operands(node)
    if isinstance(operation, Result):
        yield from _loop_edges(graph, node, active, singular is not None, again)
    if operation not in PRIMITIVES or not (partials := PRIMITIVES[operation].partials):
        return
    y, terms = Term(graph, node), [Term(graph, a) for a in operands]
    for operand, partial in zip(operands, partials(y, *terms), strict=True):
        if callable(partial):
            yield operand, functools.partial(_mapped, graph, partial)
        elif partial is not None:
            factor = y.lift(partial)
            if singular is None or graph.number(factor.node) is not None:
                yield operand, _scaling(graph, factor)
            elif singular.sources.get(node) == operand:
                yield operand, _guarded_scaling(graph, factor, again)
            else:
                # After a pole, a change is 0 or not finite, and the latter still gives NaN.
                finite = _finite(factor) if node in singular.unbounded else factor
                yield operand, _scaling(graph, finite)


def _loop_edges(
    graph: Graph, node: int, active: Container[int], forward: bool, again: bool
) -> Iterator[tuple[int, LinearMap]]:
    """The edges of a loop's result, whose slopes are its tangents along each active operand."""
    result = graph.nodes[node][0]
    moving = [a for a in graph.operands(node) if a in active]
    slopes = loop_changes(graph, result, [{a: ONE} for a in moving])
    for operand, slope in zip(moving, slopes, strict=True):
        if forward and result.loop.singular and slope != ZERO:
            yield operand, _guarded_scaling(graph, Term(graph, slope), again)
        else:
            yield operand, _scaling(graph, Term(graph, slope))


def _mapped(graph: Graph, linear_map: Callable[[Term], Term], change: int) -> int:
    return linear_map(Term(graph, change)).node


def _finite(factor: Term) -> Term:
    return (factor.apply("fabs") < math.inf).where(factor, 0)


def _scaling(graph: Graph, factor: Term) -> LinearMap:
    return functools.partial(graph.apply, "mul", factor.node)


def _guarded_scaling(graph: Graph, factor: Term, again: bool) -> LinearMap:
    """Multiply by a factor that may be infinite, and leave a change of 0 as it is."""

    def scale(change: Term) -> Term:
        if again:  # a change that is 0 at this point alone still has a derivative
            return change * change.where(factor, _finite(factor))
        return change.where(factor * change, 0)

    return functools.partial(_mapped, graph, scale)


def _with_tangents(graph: Graph, loop: Loop, directions: Sequence[Mapping[int, int]]) -> Loop:
    """Return the loop that also carries changes of its operands to those of its variables."""
    fixed = [a for a in loop.fixed if any(a in direction for direction in directions)]
    own, outside = graph.placeholders(len(loop.variables)), graph.placeholders(len(fixed))
    carried = [i for i, a in enumerate(loop.initial) if any(a in d for d in directions)]
    while True:  # until it is known which variables the changes reach
        inputs = [*(loop.variables[i] for i in carried), *fixed]
        changes = (*(own[i] for i in carried), *outside)
        updated = tangent(graph, loop.updated, inputs, changes, True, set(loop.fixed))
        if not (reached := [i for i, a in enumerate(updated) if a != ZERO and i not in carried]):
            break
        carried = sorted(carried + reached)
    if len(directions) * len(carried) > MAX_CARRIED:
        raise Unsupported(f"its rosenbrock step has more than {MAX_CARRIED:,} derivatives")
    sources = [*(loop.initial[i] for i in carried), *fixed]
    seeds = tuple(tuple(direction.get(a, ZERO) for a in sources) for direction in directions)
    tangents = Tangents(tuple(carried), changes, seeds, tuple(updated[i] for i in carried))
    body = loop.variables, loop.initial, loop.updated, loop.running
    return graph.loop(*body, loop.singular, tangents)


def _flattened(graph: Graph, loop: Loop, tangents: Tangents) -> Loop:
    """Return the loop whose further variables are the tangents, direction after direction."""
    count = len(tangents.carried)
    if loop.size * len(tangents.seeds) > MAX_FLATTENED:
        raise Unsupported("its rosenbrock step is too long for a second derivative")
    variables, initial, updated = list(loop.variables), list(loop.initial), list(loop.updated)
    for seeds in tangents.seeds:
        own = graph.placeholders(count)
        variables, initial = variables + own, [*initial, *seeds[:count]]
        copies = dict(zip(tangents.changes, [*own, *seeds[count:]], strict=True))
        for node in graph.needed(tangents.updated):
            operation, operands = graph.nodes[node][0], graph.operands(node)
            if copies.keys().isdisjoint(operands):
                continue
            if isinstance(operation, Result):
                raise Unsupported("it needs a second derivative of nested rosenbrock steps")
            copies[node] = graph.apply(operation, *(copies.get(a, a) for a in operands))
        updated += [copies.get(node, node) for node in tangents.updated]
    return graph.loop(variables, initial, updated, loop.running, loop.singular)


def loop_changes(
    graph: Graph, result: Result, directions: Sequence[Mapping[int, int]]
) -> list[int]:
    """Return the change of a loop's result along each direction, which maps nodes to changes."""
    loop, position = result.loop, result.position
    directions = [{a: d[a] for a in loop.operands if d.get(a, ZERO) != ZERO} for d in directions]
    if not any(directions):
        return [ZERO] * len(directions)
    if loop.tangents is not None:
        if result.direction is not None:
            position += len(loop.variables) + result.direction * len(loop.tangents.carried)
        if loop not in graph.derived:
            graph.derived[loop] = _flattened(graph, loop, loop.tangents)
        loop = graph.derived[loop]
    key = loop, *(tuple(direction.items()) for direction in directions)
    if key not in graph.derived:
        graph.derived[key] = _with_tangents(graph, loop, directions)
    loop = graph.derived[key]
    assert loop.tangents is not None
    if position not in loop.tangents.carried:
        return [ZERO] * len(directions)
    position = loop.tangents.carried.index(position)
    return [graph.result(Result(loop, position, d)) for d in range(len(directions))]


def tangent(
    graph: Graph,
    outputs: Sequence[int],
    inputs: Sequence[int],
    changes: Sequence[int],
    again: bool = False,
    given: Container[int] = (),
) -> list[int]:
    """Return J v by forward mode, where J = ∂outputs/∂inputs and v holds the ``changes``.

    The nodes ``given`` are taken as independent of their operands.

    >>> graph = Graph()
    >>> x = graph.inputs("x", 1)
    >>> (slope,) = tangent(graph, [graph.apply("sin", *x)], x, [ONE])
    >>> slope == graph.apply("cos", *x)
    True
    """
    change = dict(zip(inputs, changes, strict=True))
    singular = singularities(graph, graph.needed(outputs))
    for node in graph.needed(outputs, given):
        operation, operands = graph.nodes[node][0], graph.operands(node)
        if node in given or not any(a in change for a in operands):
            continue
        if isinstance(operation, Result) and again:  # its Jacobian is too long to differentiate
            (change[node],) = loop_changes(graph, operation, [change])
        elif not isinstance(operation, str | Result):  # a linear operation on arrays
            change[node] = graph.linear_tangent(node, [change.get(a, ZERO) for a in operands])
        else:
            change[node] = graph.total(
                carry(change[a])
                for a, carry in edges(graph, node, change, singular, again)
                if a in change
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
            if not isinstance(graph.nodes[node][0], str | Result):
                for index, operand in enumerate(graph.operands(node)):
                    if operand in active:
                        terms.setdefault(operand, []).append(graph.transposed(node, index, weight))
            for operand, carry in edges(graph, node, active):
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
            for operand, carry in edges(graph, node, rows, singular):
                for column, entry in rows.get(operand, {}).items():
                    row[column] = graph.apply("add", row.get(column, ZERO), carry(entry))
    return [{j: e for j, e in sorted(rows.get(y, {}).items()) if e != ZERO} for y in outputs]
