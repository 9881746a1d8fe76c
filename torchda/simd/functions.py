"""Transcendental functions on lanes.

The exponential family, which networks are full of, is computed in vector registers. The others go
to the C library lane by lane.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch

from torchda.simd.builder import Value

# ln 2 in two parts, the first so short that its product with an exponent is exact.
_LN2_HIGH = 0.693359375
_LN2_LOW = -2.1219444005469058277e-4


def call(name: str, *values: Value) -> Value:
    """Apply the function that the C library knows as ``name``."""
    k = values[0].builder
    symbol = f"@lanes_{name}"
    if symbol not in k.definitions:
        helper = k.helper()
        inputs = [Value(helper, k.real, f"%x{i}") for i in range(len(values))]
        result = _VECTOR[name](*inputs) if name in _VECTOR else _by_lane(name, inputs)
        signature = f"internal {k.real} {symbol}({', '.join(map(str, inputs))}) noinline"
        k.definitions[symbol] = helper.function(signature, result)
    return k.emit(k.real, f"call {k.real} {symbol}({', '.join(map(str, values))})")


def _by_lane(name: str, inputs: list[Value]) -> Value:
    k = inputs[0].builder
    symbol = f"@{name}" if k.scalar == "double" else f"@{name}f"
    k.definitions[symbol] = f"declare {k.scalar} {symbol}({', '.join([k.scalar] * len(inputs))})"
    result = k.cell(0.0)
    with k.range(k.lanes) as lane:
        numbers = (str(k.emit(k.scalar, f"extractelement {x}, {lane}")) for x in inputs)
        number = k.emit(k.scalar, f"call {k.scalar} {symbol}({', '.join(numbers)})")
        result[0] = k.emit(k.real, f"insertelement {result[0]}, {number}, {lane}")
    return result[0]


def _power_of_two(exponent: Value) -> Value:
    k = exponent.builder
    bits, fraction, bias = (64, 52, 1023) if k.dtype == torch.float64 else (32, 23, 127)
    integers = f"<{k.lanes} x i{bits}>"
    # Adding 2^fraction leaves the biased exponent in the lowest bits.
    raw = k.emit(integers, f"bitcast {exponent + (2.0**fraction + bias)} to {integers}")
    shifted = k.emit(integers, f"shl {raw}, splat (i{bits} {fraction})")
    return k.emit(k.real, f"bitcast {shifted} to {k.real}")


def _reduce(x: Value, limit: float) -> tuple[Value, Value]:
    """Return ``n`` and ``p`` with exp(x) = 2^n (1 + p), for ``x`` clipped to ``limit``."""
    k = x.builder
    x = k.where(x > limit, limit, k.where(x < -limit, -limit, x))
    n = k.intrinsic("rint", x * (1 / math.log(2)))
    r = x - n * _LN2_HIGH - n * _LN2_LOW
    degree = 13 if k.dtype == torch.float64 else 7
    series = k.like(1 / math.factorial(degree), k.real)
    for order in range(degree - 1, 1, -1):
        series = series * r + 1 / math.factorial(order)
    return n, series * (r * r) + r


def _exp(x: Value) -> Value:
    k = x.builder
    n, p = _reduce(x, 750.0 if k.dtype == torch.float64 else 110.0)
    # Scaling in two halves lets the result overflow and underflow as it should.
    half = k.intrinsic("rint", 0.5 * n)
    return (1.0 + p) * _power_of_two(half) * _power_of_two(n - half)


def _tanh(x: Value) -> Value:
    n, p = _reduce(x + x, 40.0)
    scale = _power_of_two(n)
    expm1 = scale * p + (scale - 1.0)
    return expm1 / (expm1 + 2.0)


_VECTOR: dict[str, Callable[..., Value]] = {"exp": _exp, "tanh": _tanh}
