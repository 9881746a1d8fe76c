"""Transcendental functions on the lanes of a CPU, behind ``Host.math``.

The common ones are computed in vector registers. The others go to the C library lane by lane.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np
import torch

from torchda.jit.llvm.instructions import FunctionBuilder, Value
from torchda.jit.llvm.subroutines import call_subroutine

# ln 2 in two parts, the first so short that its product with an exponent is exact.
_LN2_HIGH = 0.693359375
_LN2_LOW = -2.1219444005469058277e-4
_PI = Fraction("3.14159265358979323846264338327950288419716939937510582097494459")


def _parts(number: Fraction, bits: int, count: int) -> list[float]:
    """Split a number into short parts, whose products with small whole numbers are exact."""
    parts: list[float] = []
    for _ in range(count - 1):
        mantissa, exponent = math.frexp(number - sum(map(Fraction, parts)))
        parts.append(math.ldexp(round(mantissa * 2**bits), exponent - bits))
    return [*parts, float(number - sum(map(Fraction, parts)))]


#: π for Cody and Waite's reduction of an angle.
_PI_PARTS = {torch.float64: _parts(_PI, 33, 3), torch.float32: _parts(_PI, 14, 4)}


def call(name: str, *values: Value) -> Value:
    """Apply the function that the C library knows as ``name``."""

    def write(_: FunctionBuilder, *inputs: Value) -> Value:
        return _VECTOR[name](*inputs) if name in _VECTOR else _by_lane(name, inputs)

    k = values[0].builder
    return call_subroutine(k, f"{name}.{k.suffix}", write, *values, type=k.real)


def _by_lane(name: str, inputs: Sequence[Value]) -> Value:
    k = inputs[0].builder
    in_library = name if k.scalar == "double" else f"{name}f"
    result = k.cell(0.0)
    with k.range(k.lanes) as lane:
        numbers = [k.emit(k.scalar, f"extractelement {x}, {lane}") for x in inputs]
        number = k.call(in_library, *numbers, type=k.scalar)
        result[0] = k.emit(k.real, f"insertelement {result[0]}, {number}, {lane}")
    return result[0]


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    total = x.builder.like(coefficients[-1], x.type)
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _format(k: FunctionBuilder) -> tuple[str, int, int, int]:
    """Return the lanes' type as integers, a number's bits, its fraction's, and the bias."""
    bits, fraction, bias = (64, 52, 1023) if k.dtype == torch.float64 else (32, 23, 127)
    return f"<{k.lanes} x i{bits}>", bits, fraction, bias


def _power_of_two(exponent: Value) -> Value:
    k = exponent.builder
    integers, bits, fraction, bias = _format(k)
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
    series = _polynomial(r, [1 / math.factorial(order) for order in range(2, degree + 1)])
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


def _expm1(x: Value) -> Value:
    n, p = _reduce(x, 40.0)
    scale = _power_of_two(n)
    return _or_library(~(x > 40.0), scale * p + (scale - 1.0), "expm1", x)


@functools.cache
def _scaled_erfc(degree: int) -> list[float]:
    """Return exp(x²) erfc(x) on [1, 6] as a polynomial in t = (25 x - 49) / (11 x + 35)."""
    t = np.cos(np.pi * (np.arange(200) + 0.5) / 200)
    values = [math.exp(x * x) * math.erfc(x) for x in (35 * t + 49) / (25 - 11 * t)]
    fit = np.polynomial.Chebyshev.fit(t, values, degree, domain=(-1, 1))
    return list(np.polynomial.chebyshev.cheb2poly(fit.coef))


def _erf(x: Value) -> Value:
    k = x.builder
    wide, size = k.dtype == torch.float64, k.intrinsic("fabs", x)
    terms = [(-1) ** i / math.factorial(i) / (2 * i + 1) for i in range(19 if wide else 11)]
    near = x * _polynomial(x * x, [2 / math.sqrt(math.pi) * term for term in terms])
    a = k.where(size > 6.0, 6.0, size)  # where it is 1 to rounding
    n, p = _reduce(-a * a, 40.0)
    scaled = _polynomial((25.0 * a - 49.0) / (11.0 * a + 35.0), _scaled_erfc(16 if wide else 8))
    far = 1.0 - (1.0 + p) * _power_of_two(n) * scaled
    return k.where(size < 1.0, near, k.where(x < 0.0, -far, far))


def _or_library(usual: Value, result: Value, name: str, x: Value) -> Value:
    """Return ``result``, but what the C library gives in lanes that are not ``usual``."""
    k = x.builder
    cell = k.cell(result)
    with k.when(k.any(~usual)):
        cell[0] = k.where(usual, result, _by_lane(name, [x]))
    return cell[0]


def _log(x: Value) -> Value:
    k, info = x.builder, torch.finfo(x.builder.dtype)
    integers, bits, fraction, bias = _format(k)
    # n is the exponent of √2 x, so that x / 2^n lies within a factor √2 of 1.
    raw = k.emit(integers, f"bitcast {x * math.sqrt(2)} to {integers}")
    exponent = k.emit(integers, f"lshr {raw}, splat (i{bits} {fraction})")
    tagged = k.emit(integers, f"or {exponent}, splat (i{bits} {bias + fraction << fraction})")
    n = k.emit(k.real, f"bitcast {tagged} to {k.real}") - (2.0**fraction + bias)
    f = x * _power_of_two(-n) - 1.0
    s = f / (2.0 + f)  # log(1 + f) = 2 atanh(s)
    terms = [2 / (2 * i + 1) for i in range(1, 11 if bits == 64 else 5)]
    rest = f - s * (f - s * s * _polynomial(s * s, terms))
    usual = (x >= info.tiny) & (x <= info.max / 8)
    return _or_library(usual, n * _LN2_LOW + rest + n * _LN2_HIGH, "log", x)


def _log1p(x: Value) -> Value:
    k = x.builder
    rounded = 1.0 + x
    # The quotient restores what rounding the sum lost.
    result = _log(rounded) + (x - (rounded - 1.0)) / rounded
    return _or_library((x > -1.0) & (x <= torch.finfo(k.dtype).max), result, "log1p", x)


def _sine_or_cosine(name: str, x: Value) -> Value:
    """The sine or cosine, from its series within a quarter turn of the nearest zero."""
    k = x.builder
    wide, shift = k.dtype == torch.float64, 0.5 if name == "cos" else 0.0
    n = k.intrinsic("rint", x * (1 / math.pi) + shift)
    r = x
    for part in _PI_PARTS[k.dtype]:
        r = r - (n - shift) * part
    terms = [(-1) ** i / math.factorial(2 * i + 1) for i in range(1, 11 if wide else 7)]
    sine = r + r * (r * r) * _polynomial(r * r, terms)
    even = (2.0 * k.intrinsic("floor", 0.5 * n)).equals(n)
    usual = k.intrinsic("fabs", x) < (1e5 if wide else 400.0)
    return _or_library(usual, k.where(even, sine, -sine), name, x)


_VECTOR: dict[str, Callable[..., Value]] = {
    "exp": _exp,
    "tanh": _tanh,
    "expm1": _expm1,
    "erf": _erf,
    "log": _log,
    "log1p": _log1p,
    "sin": functools.partial(_sine_or_cosine, "sin"),
    "cos": functools.partial(_sine_or_cosine, "cos"),
}
