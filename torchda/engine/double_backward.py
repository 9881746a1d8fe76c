"""Keep double backward finite behind a guard, as in ``x.clamp(min=0).sqrt()`` at a negative x.

The first backward pass divides by the root, and the clamp drops the infinity. The second pass
meets them in the other order, and divides 0 by 0. ``jit.ir.singularities`` is the same for kernels.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from torch import Tensor

#: The names of the backward nodes whose factors can be infinite at a finite point.
_SINGULAR = re.compile(
    "Sqrt|Rsqrt|Pow|Log|Xlogy|Addcdiv|Reciprocal|Asin|Acos|Atan|Erfinv|Hypot|Std|Special"
    "|.*(Norm|dist|gamma)"
)
#: Backward formulas apply their factors with these.
_PRODUCTS = re.compile("(Mul|Div|Pow|Reciprocal|Sqrt|Rsqrt|Exp|Log|Sigmoid|Tanh)(Backward)+[0-9]")

Gradients = tuple[Tensor | None, ...]


def _nodes(tensor: Tensor) -> Iterator[Any]:
    seen, stack = set(), [tensor.grad_fn]
    while stack:
        node = stack.pop()
        if node is not None and node not in seen:
            seen.add(node)
            stack.extend(parent for parent, _ in node.next_functions)
            yield node


def _is_singular(node: Any) -> bool:
    if node.name() == "PowBackward0":  # a constant exponent
        return bool(node._saved_exponent < 0 or node._saved_exponent % 1)
    if node.name().startswith("DivBackward"):
        return len(node.next_functions) > 1 and node.next_functions[1][0] is not None
    return _SINGULAR.match(node.name()) is not None


def _zero_stays_zero(results: Gradients, given: Gradients) -> Gradients | None:
    if given[0] is None:
        return None
    zero = given[0] == 0

    def kept(result: Tensor) -> Tensor:
        # An operand that was broadcast gets a sum, which is zero if all of its terms are.
        same = result.shape == zero.shape
        return result.masked_fill(zero if same else (~zero).sum_to_size(result.shape) == 0, 0)

    return tuple(result if result is None else kept(result) for result in results)


def may_be_infinite(value: Tensor) -> bool:
    """Whether an operation behind ``value`` has an infinite slope somewhere."""
    return any(map(_is_singular, _nodes(value)))


def keep_zeros(gradient: Tensor, value: Tensor) -> None:
    """Make 0 × ∞ zero in later backward passes through ``gradient``, which is that of ``value``.

    The graph of ``value`` itself may be the user's, and is left alone.
    """
    forward = set(_nodes(value))
    if any(map(_is_singular, forward)):
        for node in _nodes(gradient):
            if node not in forward and _PRODUCTS.match(node.name()):
                node.register_hook(_zero_stays_zero)
