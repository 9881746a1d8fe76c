"""Constant powers in quarters, such as 3/2 or -1/4, by square roots and products.

Laws of flow and storage are full of them, and the C library's ``pow`` takes one lane at a time.
The graph keeps its ``pow``, whose derivative is finite at 0 where that of these products is not.
"""

from __future__ import annotations

from torchda.jit.llvm import Builder, Value

#: Each product rounds, so larger exponents are left to the library.
MAX_EXPONENT = 8


def in_quarters(exponent: float | None) -> bool:
    return exponent is not None and abs(exponent) <= MAX_EXPONENT and (4 * exponent) % 1 == 0


def quarter_power(k: Builder, base: Value, exponent: float) -> Value:
    """Return ``base`` to a power for which ``in_quarters`` holds."""
    whole, quarters = divmod(round(4 * abs(exponent)), 4)
    factors = [base] * whole
    if quarters:
        root = k.intrinsic("sqrt", base)
        factors += [root] if quarters & 2 else []
        factors += [k.intrinsic("sqrt", root)] if quarters & 1 else []
    result = factors[0] if factors else k.like(1.0, k.real)
    for factor in factors[1:]:
        result = result * factor
    return result if exponent >= 0 else 1.0 / result
