"""The table of primitive operations: how each folds, its derivative, and how it is computed.

``Graph``, ``derivatives``, the kernel ``Emitter`` and the interpreter all read ``PRIMITIVES``.
An ATen operator reaches an entry through its ``aten`` name, or by a formula in ``elementwise``.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from torchda.jit.ir.term import ONE, ZERO, Nodes, Term

#: A factor, or a linear map from an operand's change to the result's. ``None`` stands for zero.
Partial = Term | float | Callable[[Term], Term] | None
Partials = Callable[..., tuple[Partial, ...]]


class Instructions(Protocol):
    """What a target provides to compute primitives, besides operators and ``equals`` on values."""

    def intrinsic(self, name: str, *values: Any) -> Any:
        """Apply an operation that IEEE 754 defines exactly, such as ``sqrt`` or ``floor``."""

    def math(self, name: str, *values: Any) -> Any:
        """Apply the function that C's ``math.h`` calls ``name``."""

    def select(self, condition: Any, a: Any, b: Any) -> Any:
        """Return ``a`` where the condition, a comparison or a number, holds, and else ``b``."""

    def lookup(self, table: Any, index: Any, length: Any) -> Any:
        """Return ``table[index]``, or the first entry if that is not among ``length``."""

    def round_to_single(self, value: Any) -> Any:
        """Round a double to the nearest number of single precision."""


@dataclass(frozen=True)
class Primitive:
    """An operation y = f(a, b, ...), applied element by element."""

    #: A Python expression with a ``{}`` for each operand. It may use ``math`` and ``array``.
    python: str
    #: ``kernel(k, a, b, ...)`` computes y with the ``Instructions`` k.
    kernel: Callable[..., Any]
    #: ``partials(y, a, b, ...)`` gives ∂y/∂a, ∂y/∂b, ... from terms. Without it, all are zero.
    partials: Partials | None = None
    #: ``fold(a, b, ...)`` computes y from floats, for operands that are all constant.
    fold: Callable[..., float] | None = None
    #: ``simplify(graph, a, b, ...)`` gives a simpler node with the same finite values, or ``None``.
    simplify: Callable[..., int | None] | None = None
    #: The ATen operator that is exactly this operation.
    aten: str | None = None
    commutes: bool = False
    #: Whether y is a truth value, 0 or 1.
    compares: bool = False
    #: Whether the first operand is used only as a condition.
    branches: bool = False


def _negated(graph: Nodes, a: int) -> int | None:
    """Return b, if a is -b."""
    return graph.nodes[a][1] if graph.nodes[a][0] == "neg" else None


def _simplify_add(graph: Nodes, a: int, b: int) -> int | None:
    if ZERO in (a, b):
        return b if a == ZERO else a
    for term, other in ((b, a), (a, b)):
        if (negated := _negated(graph, term)) is not None:
            return graph.apply("sub", other, negated)
    return None


def _simplify_sub(graph: Nodes, a: int, b: int) -> int | None:
    if ZERO in (a, b):
        return a if b == ZERO else graph.apply("neg", b)
    negated = _negated(graph, b)
    return None if negated is None else graph.apply("add", a, negated)


def _simplify_mul(graph: Nodes, a: int, b: int) -> int | None:
    if ZERO in (a, b):
        return ZERO
    for factor, other in ((a, b), (b, a)):
        if factor == ONE:
            return other
        if graph.nodes[factor] == ("constant", -1.0):
            return graph.apply("neg", other)
        if (negated := _negated(graph, factor)) is not None:
            return graph.apply("neg", graph.apply("mul", negated, other))
    return None


def _simplify_where(graph: Nodes, condition: int, a: int, b: int) -> int | None:
    if graph.number(condition) is not None:
        return b if condition == ZERO else a
    return a if a == b else None


def _atan2_partials(y: Term, a: Term, b: Term) -> tuple[Term, Term]:
    """Both are 0 at the origin, as is the slope of the direction of a wind that is calm."""
    squares = a * a + b * b
    squares = squares.where(squares, math.inf)
    return b / squares, -a / squares


def _library(name: str, partials: Partials, operands: int = 1) -> dict[str, Primitive]:
    """The entry of a function that has one name in C, Python and ATen."""
    python = f"math.{name}({', '.join(['{}'] * operands)})"
    return {name: Primitive(python, lambda k, *x: k.math(name, *x), partials, aten=name)}


def _exact(
    name: str, python: str, aten: str, partials: Partials | None = None
) -> dict[str, Primitive]:
    """The entry of a function that IEEE 754 defines exactly."""
    return {name: Primitive(python, lambda k, a: k.intrinsic(name, a), partials, aten=aten)}


#: At a kink, the derivatives are those of autograd.
PRIMITIVES: dict[str, Primitive] = {
    "add": Primitive(
        python="{} + {}",
        kernel=lambda k, a, b: a + b,
        partials=lambda y, a, b: (1, 1),
        fold=operator.add,
        simplify=_simplify_add,
        commutes=True,
    ),
    "sub": Primitive(
        python="{} - {}",
        kernel=lambda k, a, b: a - b,
        partials=lambda y, a, b: (1, -1),
        fold=operator.sub,
        simplify=_simplify_sub,
    ),
    "mul": Primitive(
        python="{} * {}",
        kernel=lambda k, a, b: a * b,
        partials=lambda y, a, b: (b, a),
        fold=operator.mul,
        simplify=_simplify_mul,
        aten="mul",
        commutes=True,
    ),
    "div": Primitive(
        python="{} / {}",
        kernel=lambda k, a, b: a / b,
        partials=lambda y, a, b: (1 / b, -(y * (1 / b))),
        simplify=lambda graph, a, b: a if b == ONE else None,
    ),
    # For the pivots of ``implicit``. Unlike a division it is not guarded as a pole.
    "reciprocal": Primitive(
        python="1 / {}",
        kernel=lambda k, a: 1.0 / a,
        partials=lambda y, a: (-(y * y),),
    ),
    "neg": Primitive(
        python="-{}",
        kernel=lambda k, a: -a,
        partials=lambda y, a: (-1,),
        fold=operator.neg,
        simplify=_negated,
        aten="neg",
    ),
    "lt": Primitive("float({} < {})", lambda k, a, b: a < b, aten="lt", compares=True),
    "le": Primitive("float({} <= {})", lambda k, a, b: a <= b, aten="le", compares=True),
    "eq": Primitive("float({} == {})", lambda k, a, b: a.equals(b), aten="eq", compares=True),
    # The change is selected, not multiplied by 0 or 1, so a NaN in the other branch stays there.
    "where": Primitive(
        python="{1} if {0} else {2}",
        kernel=lambda k, c, a, b: k.select(c, a, b),
        partials=lambda y, c, a, b: (None, lambda da: c.where(da, 0), lambda db: c.where(0, db)),
        simplify=_simplify_where,
        branches=True,
    ),
    # The identity with no derivative, as ``Tensor.detach``.
    "stop": Primitive(
        python="{}",
        kernel=lambda k, a: a,
        simplify=lambda graph, a: a if graph.nodes[a][0] in ("constant", "stop") else None,
    ),
    "single": Primitive(
        python="array('f', [{}])[0]",
        kernel=lambda k, a: k.round_to_single(a),
        partials=lambda y, a: (1,),
    ),
    # Entry i of the n numbers of ``shared`` from a constant start on, or else the first.
    # Its kernel gets the memory from that start on.
    "lookup": Primitive(
        python="shared[int({1}) + (int({0}) if 0 <= {0} < {2} else 0)]",
        kernel=lambda k, table, i, n: k.lookup(table, i, n),
    ),
    "sigmoid": Primitive(
        python="1 / (1 + math.exp(-{}))",
        kernel=lambda k, a: 1.0 / (1.0 + k.math("exp", -a)),
        partials=lambda y, a: (y * (1 - y),),
        aten="sigmoid",
    ),
    **_exact("sqrt", "math.sqrt({})", "sqrt", lambda y, a: (0.5 / y,)),
    **_exact("fabs", "math.fabs({})", "abs", lambda y, a: ((a > 0) - (a < 0),)),
    **_exact("floor", "float(math.floor({}))", "floor"),
    **_exact("ceil", "float(math.ceil({}))", "ceil"),
    **_exact("trunc", "float(math.trunc({}))", "trunc"),
    **_exact("rint", "float(round({}))", "round"),
    **_library("exp", lambda y, a: (y,)),
    **_library("exp2", lambda y, a: (y * math.log(2),)),
    **_library("expm1", lambda y, a: (y + 1,)),
    **_library("log", lambda y, a: (1 / a,)),
    **_library("log1p", lambda y, a: (1 / (1 + a),)),
    **_library("sin", lambda y, a: (a.apply("cos"),)),
    **_library("cos", lambda y, a: (-a.apply("sin"),)),
    **_library("tan", lambda y, a: (1 + y * y,)),
    **_library("asin", lambda y, a: (1 / (1 - a * a).apply("sqrt"),)),
    **_library("acos", lambda y, a: (-1 / (1 - a * a).apply("sqrt"),)),
    **_library("atan", lambda y, a: (1 / (1 + a * a),)),
    **_library("atan2", _atan2_partials, operands=2),
    **_library("sinh", lambda y, a: (a.apply("cosh"),)),
    **_library("cosh", lambda y, a: (a.apply("sinh"),)),
    **_library("tanh", lambda y, a: (1 - y * y,)),
    **_library("asinh", lambda y, a: (1 / (1 + a * a).apply("sqrt"),)),
    **_library("acosh", lambda y, a: (1 / (a * a - 1).apply("sqrt"),)),
    **_library("atanh", lambda y, a: (1 / (1 - a * a),)),
    **_library("erf", lambda y, a: (2 / math.sqrt(math.pi) * (-a * a).apply("exp"),)),
    **_library("erfc", lambda y, a: (-2 / math.sqrt(math.pi) * (-a * a).apply("exp"),)),
    **_library("fmod", lambda y, a, b: (1, -(a / b).apply("trunc")), operands=2),
    "pow": Primitive(
        python="math.pow({}, {})",
        kernel=lambda k, a, b: k.math("pow", a, b),
        partials=lambda y, a, b: (
            b.apply("eq", 0).where(0, b * a.apply("pow", b - 1)),
            (a.apply("eq", 0) * (b >= 0)).where(0, y * a.apply("log")),
        ),
    ),
}
