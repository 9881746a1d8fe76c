"""ATen's operators on complex tensors, in terms of the real ones of ``lowering``.

``replay`` calls ``lower`` here for an operation that reads or gives complex numbers.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchda.core.errors import Unsupported
from torchda.jit.ir import layers, lowering, spectral
from torchda.jit.ir.broadcasting import elementwise
from torchda.jit.ir.elementwise import FORMULAS, norm
from torchda.jit.ir.graph import ZERO, Graph
from torchda.jit.ir.spectral import ComplexIds
from torchda.jit.ir.term import Term


@dataclass(frozen=True)
class ComplexTerm:
    """A complex number in formulas. The graph folds away a part that is zero."""

    re: Term
    im: Term

    def lift(self, value: ComplexTerm | complex) -> ComplexTerm:
        if isinstance(value, ComplexTerm):
            return value
        return ComplexTerm(self.re.lift(value.real), self.re.lift(value.imag))

    @property
    def squared_modulus(self) -> Term:
        return self.re * self.re + self.im * self.im

    def __add__(self, other: ComplexTerm) -> ComplexTerm:
        return ComplexTerm(self.re + other.re, self.im + other.im)

    def __neg__(self) -> ComplexTerm:
        return ComplexTerm(-self.re, -self.im)

    def __mul__(self, other: ComplexTerm | complex) -> ComplexTerm:
        b = self.lift(other)
        return ComplexTerm(self.re * b.re - self.im * b.im, self.re * b.im + self.im * b.re)

    def __truediv__(self, other: ComplexTerm) -> ComplexTerm:
        if other.im.node == ZERO:
            return ComplexTerm(self.re / other.re, self.im / other.re)
        # Scaled, since the squared modulus of a moderate number can overflow or vanish.
        scale = (other.re.apply("fabs") + other.im.apply("fabs")).apply("stop")
        unit = ComplexTerm(other.re / scale, -other.im / scale)
        size = unit.squared_modulus * scale
        return self * ComplexTerm(unit.re / size, unit.im / size)


def _polar(modulus: Term, angle: Term) -> ComplexTerm:
    return ComplexTerm(modulus * angle.apply("cos"), modulus * angle.apply("sin"))


def _exp(z: ComplexTerm) -> ComplexTerm:
    return _polar(z.re.lift(1) if z.re.node == ZERO else z.re.apply("exp"), z.im)


def _angle(z: ComplexTerm) -> Term:
    """With autograd's derivative: zero at zero."""
    zero = z.squared_modulus.apply("eq", 0)
    return zero.where(z.im.apply("stop"), z.im).apply("atan2", zero.where(1, z.re))


def _log(z: ComplexTerm) -> ComplexTerm:
    return ComplexTerm(0.5 * z.squared_modulus.apply("log"), z.im.apply("atan2", z.re))


def _power(z: ComplexTerm, exponent: ComplexTerm) -> ComplexTerm:
    number = z.re.graph.number(exponent.re.node)
    if exponent.im.node != ZERO or number is None or number % 1 or abs(number) > 16:
        return _exp(_log(z) * exponent)
    result = functools.reduce(ComplexTerm.__mul__, [z] * int(abs(number)), z.lift(1))
    return result if number >= 0 else z.lift(1) / result


def _where(condition: ComplexTerm, a: ComplexTerm, b: ComplexTerm) -> ComplexTerm:
    return ComplexTerm(condition.re.where(a.re, b.re), condition.re.where(a.im, b.im))


def _sinh(z: ComplexTerm) -> ComplexTerm:
    real = z.re.apply("sinh") * z.im.apply("cos")
    return ComplexTerm(real, z.re.apply("cosh") * z.im.apply("sin"))


def _cosh(z: ComplexTerm) -> ComplexTerm:
    real = z.re.apply("cosh") * z.im.apply("cos")
    return ComplexTerm(real, z.re.apply("sinh") * z.im.apply("sin"))


#: Every operand is a ``ComplexTerm``, also one that is real. A real result is a ``Term``.
COMPLEX_FORMULAS: dict[str, Callable[..., ComplexTerm | Term]] = {
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a + -(b * alpha),
    "rsub": lambda a, b, alpha=1: b + -(a * alpha),
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "neg": lambda a: -a,
    "reciprocal": lambda a: a.lift(1) / a,
    "addcmul": lambda a, b, c, value=1: a + b * c * value,
    "addcdiv": lambda a, b, c, value=1: a + b / c * value,
    "lerp": lambda a, b, weight: a + weight * (b + -a),
    "pow": _power,
    "sqrt": lambda a: _exp(_log(a) * 0.5),
    "exp": _exp,
    "log": _log,
    "sinh": _sinh,
    "cosh": _cosh,
    "sin": lambda a: _sinh(a * 1j) * -1j,
    "cos": lambda a: _cosh(a * 1j),
    "abs": lambda a: norm(a.squared_modulus),
    "angle": _angle,
    "complex": lambda a, b: ComplexTerm(a.re, b.re),
    "polar": lambda a, b: _polar(a.re, b.re),
    "conj_physical": lambda a: ComplexTerm(a.re, -a.im),
    "_conj_physical": lambda a: ComplexTerm(a.re, -a.im),
    "where": _where,
    "masked_fill": lambda a, mask, value: _where(mask, value, a),
    "fill": lambda a, value: value,
    "stop": lambda a: ComplexTerm(a.re.apply("stop"), a.im.apply("stop")),
    "single": lambda a: ComplexTerm(FORMULAS["single"](a.re), FORMULAS["single"](a.im)),
}

#: These are linear with real coefficients, and so act on each part alone.
_BY_PARTS = lowering.MOVES | frozenset(
    "sum mean cumsum index_put index_add constant_pad_nd _to_copy copy zero".split()
)


def _formula(graph: Graph, formula: Callable[..., Any], args: Sequence[Any], **kwargs: Any) -> Any:
    pairs = [
        (a.real, a.imag) if isinstance(a, int | float | complex) else ComplexIds.of(a) for a in args
    ]

    def part(name: str) -> Tensor:
        def of_terms(*terms: Term) -> Term:
            result = formula(*map(ComplexTerm, terms[::2], terms[1::2]), **kwargs)
            if isinstance(result, Term):
                result = ComplexTerm(result, result.lift(0))
            term: Term = getattr(result, name)
            return term

        return elementwise(graph, of_terms, *itertools.chain(*pairs))

    return ComplexIds(part("re"), part("im"))


def _part(value: Any, index: int) -> Any:
    """Return the real or the imaginary part of an argument, if it holds numbers of the graph."""
    if isinstance(value, ComplexIds):
        return value[index]
    return [_part(item, index) for item in value] if isinstance(value, list) else value


def _by_parts(graph: Graph, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> ComplexIds:
    args = list(args)
    if name in ("cat", "stack"):  # these promote their real operands
        args[0] = list(map(ComplexIds.of, args[0]))
    elif name == "copy":
        args[1] = ComplexIds.of(args[1])
    if not isinstance(args[0], list):
        args[0] = ComplexIds.of(args[0])
    if (name == "constant_pad_nd" and any(args[2:])) or isinstance(kwargs.get("alpha"), complex):
        raise Unsupported(f"it gives {name} a number that is not zero, for complex tensors")
    return ComplexIds(*(lowering.lower(graph, name, _part(args, i), kwargs) for i in (0, 1)))


def _matmul(graph: Graph, a: ComplexIds, b: ComplexIds) -> ComplexIds:
    products = [layers.matmul(graph, p, q) for p in a for q in b]
    return ComplexIds(
        elementwise(graph, Term.__sub__, products[0], products[3]),
        elementwise(graph, Term.__add__, products[1], products[2]),
    )


def _addmm(
    graph: Graph,
    bias: ComplexIds,
    a: ComplexIds,
    b: ComplexIds,
    beta: complex = 1,
    alpha: complex = 1,
) -> Any:
    return _formula(graph, lambda c, p: c * beta + p * alpha, [bias, _matmul(graph, a, b)])


RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), _matmul),
    **dict.fromkeys(("addmm", "baddbmm"), _addmm),
    "_fft_c2c": spectral.complex_to_complex,
    "_fft_r2c": spectral.real_to_complex,
    "_fft_c2r": spectral.complex_to_real,
}


def lower(graph: Graph, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> ComplexIds:
    """Return the ids of an operation's result. A real one has the imaginary part zero."""
    if name in RULES:
        return ComplexIds.of(RULES[name](graph, *args, **kwargs))
    if name in COMPLEX_FORMULAS:
        result: ComplexIds = _formula(graph, COMPLEX_FORMULAS[name], args, **kwargs)
        return result
    return _by_parts(graph, name, args, kwargs)


def supported(name: str) -> bool:
    return name in RULES or name in COMPLEX_FORMULAS or name in _BY_PARTS
