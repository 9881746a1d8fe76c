"""ATen's elementwise operators as formulas in ``primitives``, which ``lowering`` broadcasts."""

from __future__ import annotations

import math
from collections.abc import Callable

from torchda.jit.ir.kinks import CLAMPS
from torchda.jit.ir.primitives import PRIMITIVES
from torchda.jit.ir.term import Term


def _primitive(name: str) -> Callable[..., Term]:
    return lambda a, *others: a.apply(name, *others)


def _power(a: Term, b: Term) -> Term:
    """Small whole powers become products, and ±1/2 a square root."""
    exponent = b.graph.number(b.node)
    if exponent is None or abs(exponent) > 16 or (exponent % 1 and abs(exponent) != 0.5):
        return a.apply("pow", b)
    result = a.apply("sqrt") if exponent % 1 else a.lift(1)
    for _ in range(int(abs(exponent))):
        result = result * a
    return result if exponent >= 0 else 1 / result


def _floor_divide(a: Term, b: Term) -> Term:
    """As Python does it: 1 // 0.1 is 9, although 1 / 0.1 rounds to 10."""
    rest = a.apply("fmod", b)
    quotient = ((a - rest) / b - (rest * b < 0)).apply("rint")
    return b.apply("eq", 0).where((a / b).apply("floor"), quotient)


def _divide(a: Term, b: Term, rounding_mode: str | None = None) -> Term:
    if rounding_mode == "floor":
        return _floor_divide(a, b)
    return (a / b).apply(rounding_mode) if rounding_mode else a / b


def _remainder(a: Term, b: Term) -> Term:
    rest = a.apply("fmod", b)
    return (rest * b < 0).where(rest + b, rest)


def _hardtanh(a: Term, min_val: Term | float = -1, max_val: Term | float = 1) -> Term:
    return (a <= min_val).where(min_val, (a >= max_val).where(max_val, a))


def maximum(a: Term, b: Term) -> Term:
    # The mean at a tie splits the derivative as autograd does, and passes a NaN on.
    return (a > b).where(a, (a < b).where(b, 0.5 * (a + b)))


def norm(squares: Term) -> Term:
    """The square root with autograd's derivative for a norm: zero at zero."""
    zero = squares.apply("eq", 0)
    return zero.where(0, zero.where(1, squares).apply("sqrt"))


def _softplus(a: Term, beta: Term | float = 1, threshold: Term | float = 20) -> Term:
    linear = a * beta > threshold
    return linear.where(a, linear.where(0, a * beta).apply("exp").apply("log1p") / beta)


def _elu(
    a: Term, alpha: Term | float = 1, scale: Term | float = 1, input_scale: Term | float = 1
) -> Term:
    positive = a > 0
    return scale * positive.where(a, alpha * positive.where(0, a * input_scale).apply("expm1"))


def _gelu(a: Term, approximate: str = "none") -> Term:
    if approximate == "tanh":
        return 0.5 * a * (1 + (math.sqrt(2 / math.pi) * (a + 0.044715 * a * a * a)).apply("tanh"))
    return 0.5 * a * (1 + (a * math.sqrt(0.5)).apply("erf"))


def truth(a: Term) -> Term:
    """1 where ``a`` is not zero, and 0 where it is."""
    primitive = PRIMITIVES.get(a.graph.nodes[a.node][0])
    return a if primitive and primitive.compares else 1 - a.apply("eq", 0)


FORMULAS: dict[str, Callable[..., Term]] = {
    **{entry.aten: _primitive(name) for name, entry in PRIMITIVES.items() if entry.aten},
    # These three are not ATen's: a tape asks for them where it detaches or converts a tensor.
    "stop": _primitive("stop"),
    "single": _primitive("single"),
    "truth": truth,
    "add": lambda a, b, alpha=1: a + alpha * b,
    "sub": lambda a, b, alpha=1: a - alpha * b,
    "rsub": lambda a, b, alpha=1: b - alpha * a,
    "div": _divide,
    "floor_divide": _floor_divide,
    "remainder": _remainder,
    "addcmul": lambda a, b, c, value=1: a + value * b * c,
    "addcdiv": lambda a, b, c, value=1: a + value * b / c,
    "lerp": lambda a, b, weight: a + weight * (b - a),
    "pow": _power,
    "reciprocal": lambda a: 1 / a,
    "rsqrt": lambda a: 1 / a.apply("sqrt"),
    "hypot": lambda a, b: (a * a + b * b).apply("sqrt"),
    "log2": lambda a: a.apply("log") * (1 / math.log(2)),
    "log10": lambda a: a.apply("log") * (1 / math.log(10)),
    "sign": lambda a: (a > 0) - (a < 0),
    "sgn": lambda a: (a > 0) - (a < 0),
    "maximum": maximum,
    "minimum": lambda a, b: -maximum(-a, -b),
    **CLAMPS,
    "hardtanh": _hardtanh,
    "relu": lambda a: (a <= 0).where(0, a),
    "leaky_relu": lambda a, negative_slope=0.01: (a > 0).where(a, negative_slope * a),
    "_prelu_kernel": lambda a, slope: (a > 0).where(a, slope * a),
    "elu": _elu,
    "threshold": lambda a, threshold, value: (a <= threshold).where(value, a),
    "hardswish": lambda a: (a <= -3).where(0, (a >= 3).where(a, a * (a + 3) / 6)),
    "log_sigmoid_forward": lambda a: -_softplus(-a, threshold=40),
    "gelu": _gelu,
    "silu": lambda a: a * a.apply("sigmoid"),
    "softplus": _softplus,
    "mish": lambda a: a * _softplus(a).apply("tanh"),
    "where": lambda condition, a, b: condition.where(a, b),
    "masked_fill": lambda a, mask, value: mask.where(value, a),
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "ne": lambda a, b: 1 - a.apply("eq", b),
    "isnan": lambda a: 1 - a.apply("eq", a),
    "logical_not": lambda a: 1 - truth(a),
    "logical_and": lambda a, b: truth(a) * truth(b),
    "logical_or": lambda a, b: truth(truth(a) + truth(b)),
    "logical_xor": lambda a, b: 1 - truth(a).apply("eq", truth(b)),
}
