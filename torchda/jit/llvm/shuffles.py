"""Transpose vectors in registers, and add up the lanes of several at once."""

from __future__ import annotations

from collections.abc import Sequence

from torchda.jit.llvm.instructions import FunctionBuilder, Value


def _exchanged(k: FunctionBuilder, a: Value, b: Value, width: int) -> tuple[Value, Value]:
    """Exchange the odd runs of ``width`` lanes in ``a`` with the even runs in ``b``."""
    even = [lane - width + k.lanes if lane & width else lane for lane in range(k.lanes)]
    return k.shuffle(a, b, even), k.shuffle(a, b, [lane + width for lane in even])


def transposed(k: FunctionBuilder, vectors: Sequence[Value]) -> list[Value]:
    """Transpose ``k.lanes`` vectors. Each round swaps blocks off the diagonal, twice as wide."""
    rows, width = list(vectors), 1
    while width < k.lanes:
        for i in range(k.lanes):
            if not i & width:
                rows[i], rows[i + width] = _exchanged(k, rows[i], rows[i + width], width)
        width *= 2
    return rows


def lane_sums(k: FunctionBuilder, vectors: Sequence[Value]) -> Value:
    """Return the vector whose lane i is the sum of the lanes of ``vectors[i]``."""
    level, width = [*vectors, *[vectors[-1]] * (k.lanes - len(vectors))], 1
    while len(level) > 1:
        pairs = zip(level[::2], level[1::2], strict=True)
        halves = (_exchanged(k, a, b, width) for a, b in pairs)
        level = [even + odd for even, odd in halves]
        width *= 2
    return level[0]
