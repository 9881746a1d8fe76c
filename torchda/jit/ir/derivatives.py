"""Tangents, adjoints and sparse Jacobians of a scalar graph, as further nodes of that graph.

At kinks the rules are autograd's. The results can be differentiated again.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

from torchda.jit.ir.graph import ONE, ZERO, Graph, Term

# The partial derivatives of y = operation(a, b). An operation that is not listed has none.
_PARTIALS: dict[str, Callable[..., tuple[Term | float, ...]]] = {
    "add": lambda y, a, b: (1, 1),
    "sub": lambda y, a, b: (1, -1),
    "mul": lambda y, a, b: (b, a),
    "div": lambda y, a, b: (1 / b, -(y * (1 / b))),
    "neg": lambda y, a: (-1,),
    "single": lambda y, a: (1,),
    "fabs": lambda y, a: ((a > 0) - (a < 0),),
    "sqrt": lambda y, a: (0.5 / y,),
    "exp": lambda y, a: (y,),
    "exp2": lambda y, a: (y * math.log(2),),
    "expm1": lambda y, a: (y + 1,),
    "log": lambda y, a: (1 / a,),
    "log1p": lambda y, a: (1 / (1 + a),),
    "sin": lambda y, a: (a.apply("cos"),),
    "cos": lambda y, a: (-a.apply("sin"),),
    "tan": lambda y, a: (1 + y * y,),
    "asin": lambda y, a: (1 / (1 - a * a).apply("sqrt"),),
    "acos": lambda y, a: (-1 / (1 - a * a).apply("sqrt"),),
    "atan": lambda y, a: (1 / (1 + a * a),),
    "atan2": lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "sinh": lambda y, a: (a.apply("cosh"),),
    "cosh": lambda y, a: (a.apply("sinh"),),
    "tanh": lambda y, a: (1 - y * y,),
    "asinh": lambda y, a: (1 / (1 + a * a).apply("sqrt"),),
    "acosh": lambda y, a: (1 / (a * a - 1).apply("sqrt"),),
    "atanh": lambda y, a: (1 / (1 - a * a),),
    "sigmoid": lambda y, a: (y * (1 - y),),
    "erf": lambda y, a: (2 / math.sqrt(math.pi) * (-a * a).apply("exp"),),
    "erfc": lambda y, a: (-2 / math.sqrt(math.pi) * (-a * a).apply("exp"),),
    "fmod": lambda y, a, b: (1, -(a / b).apply("trunc")),
    "pow": lambda y, a, b: (
        b.apply("eq", 0).where(0, b * a.apply("pow", b - 1)),
        (a.apply("eq", 0) * (b >= 0)).where(0, y * a.apply("log")),
    ),
}


def _edges(graph: Graph, node: int) -> Iterator[tuple[int, Callable[[int], int]]]:
    """Yield each operand of ``node`` with the linear map that carries a change along that edge."""
    operation, operands = graph.nodes[node][0], graph.operands(node)
    if operation == "where":
        condition, a, b = operands
        yield a, lambda change: graph.apply("where", condition, change, ZERO)
        yield b, lambda change: graph.apply("where", condition, ZERO, change)
    elif operation in _PARTIALS:
        y = Term(graph, node)
        partials = _PARTIALS[operation](y, *(Term(graph, a) for a in operands))
        for operand, partial in zip(operands, partials, strict=True):
            yield operand, _times(y.lift(partial))


def _times(factor: Term) -> Callable[[int], int]:
    return lambda change: factor.graph.apply("mul", factor.node, change)


def tangent(
    graph: Graph, outputs: Sequence[int], inputs: Sequence[int], changes: Sequence[int]
) -> list[int]:
    """Return the change of each output, given the change of each input."""
    change = dict(zip(inputs, changes, strict=True))
    for node in graph.needed(outputs):
        operation, operands = graph.nodes[node][0], graph.operands(node)
        if not any(a in change for a in operands):
            continue
        if not isinstance(operation, str):  # a linear operation on arrays
            change[node] = graph.apply(operation, *(change.get(a, ZERO) for a in operands))
        else:
            edges = _edges(graph, node)
            change[node] = graph.total(carry(change[a]) for a, carry in edges if a in change)
    return [change.get(y, ZERO) for y in outputs]


def adjoint(
    graph: Graph, outputs: Sequence[int], inputs: Sequence[int], weights: Sequence[int]
) -> list[int]:
    """Return the gradient of the weighted sum of the outputs with respect to each input."""
    order = graph.needed(outputs)
    active = graph.dependents(inputs, order)
    terms: dict[int, list[int]] = {}
    for output, weight in zip(outputs, weights, strict=True):
        terms.setdefault(output, []).append(graph.narrowed(weight, graph.length(weight), output))
    for node in reversed(order):
        if node in terms and node in active:
            weight = graph.total(terms[node])
            if not isinstance(graph.nodes[node][0], str):
                for index, operand in enumerate(graph.operands(node)):
                    if operand in active:
                        terms.setdefault(operand, []).append(graph.transposed(node, index, weight))
            for operand, carry in _edges(graph, node):
                if operand in active:
                    change = graph.narrowed(carry(weight), graph.length(node), operand)
                    terms.setdefault(operand, []).append(change)
    return [graph.total(terms.get(x, ())) for x in inputs]


def jacobian(graph: Graph, outputs: Sequence[int], inputs: Sequence[int]) -> list[dict[int, int]]:
    """Return for each output its structurally nonzero derivatives, by position in ``inputs``."""
    rows = {x: {column: ONE} for column, x in enumerate(inputs)}
    for node in graph.needed(outputs):
        if any(a in rows for a in graph.operands(node)):
            row = rows[node] = {}
            for operand, carry in _edges(graph, node):
                for column, entry in rows.get(operand, {}).items():
                    row[column] = graph.apply("add", row.get(column, ZERO), carry(entry))
    return [{j: e for j, e in sorted(rows.get(y, {}).items()) if e != ZERO} for y in outputs]
