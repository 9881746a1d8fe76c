"""The kernel behind ``Ridge.store_triangle``: Householder QR of tall matrices, block by block."""

from __future__ import annotations

from dataclasses import replace

import torch

from torchda.jit.llvm import HOST, Array, Builder, Kernel, Target, Value

#: The rows that are folded into the triangle at a time. They stay in the nearest cache.
BLOCK = 64


def _reflect(k: Builder, top: Array, columns: list[Array], count: Value) -> None:
    """Zero the first of ``columns`` against ``top``, the row of R that starts at its diagonal."""
    sums = [k.cell(0.0) for _ in columns]
    with k.range(count) as i:
        for total, column in zip(sums, columns, strict=True):
            total[0] += columns[0][i, 0] * column[i, 0]
    squares = top[0] * top[0] + sums[0][0]
    norm = k.intrinsic("copysign", k.intrinsic("sqrt", squares), top[0])
    head = top[0] + norm
    factor = k.where(squares < torch.finfo(k.dtype).tiny, 0.0, 1.0 / (norm * head))
    top[0], multiples = -norm, []
    for c in range(1, len(columns)):
        multiples.append(factor * (head * top[c] + sums[c][0]))
        top[c] -= multiples[-1] * head
    with k.range(count) as i:
        entry = columns[0][i, 0]
        for multiple, column in zip(multiples, columns[1:], strict=True):
            column[i, 0] -= multiple * entry


def triangle_kernel(dtype: torch.dtype, n: int, target: Target = HOST) -> Kernel:
    """From ``m`` rows of [``jacobian`` ``residual``] to the n + 1 of [``left`` ``right``] = R."""
    k = Builder(dtype, target.lanes(dtype), target)
    m = k.size("m")
    rows = {name: k.rows(name) for name in ("jacobian", "residual", "left", "right")}
    jacobian, residual, triangle = k.scratch(BLOCK, n), k.scratch(BLOCK, 1), k.scratch(n + 1, n + 1)
    with k.members():
        columns = [replace(jacobian.at(0, j), shape=(BLOCK, n)) for j in range(n)]
        with k.range(n + 1) as i, k.range(n + 1) as j:
            triangle[i, j] = 0.0
        with k.range(0, m, BLOCK) as first:
            count = k.minimum(m - first, BLOCK)
            rows["jacobian"].read(jacobian, count * n, first * n)
            rows["residual"].read(residual, count, first)
            for column in range(n + 1):
                _reflect(k, triangle.at(column, column), [*columns, residual][column:], count)
        with k.range(n + 1) as i:
            rows["left"].write(triangle.at(i), n, i * n)
            rows["right"].write(triangle.at(i, n), 1, i)
    return Kernel(k, "triangle")
