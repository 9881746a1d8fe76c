"""The kernel behind ``Ridge``: Householder QR with a batch member in each lane."""

from __future__ import annotations

import torch

from torchda.linalg.rank import rank_tolerance
from torchda.simd import Builder, Kernel, vector_lanes

#: The numbers returned per member: the fields of ``Direction`` after the step.
COLUMNS = 6


def ridge_kernel(dtype: torch.dtype) -> Kernel:
    """Factor the diagonal weights stacked on J. Sizes are run-time, so one kernel serves all."""
    k = Builder(dtype, 2 * vector_lanes(dtype))
    m, n, prior = k.size("m"), k.size("n"), k.shared("prior")
    names = ("jacobian", "residual", "scale", "x", "damping", "step", "numbers")
    rows = {name: k.rows(name) for name in names}
    given, x, scale, numbers = k.scratch(m, n), k.scratch(n), k.scratch(n), k.scratch(COLUMNS)
    gradient, diagonal, step = k.scratch(n), k.scratch(n), k.scratch(n)
    columns, triangle = k.scratch(n + 1, m), k.scratch(n, n + 1)  # the residual is column n

    with k.members():
        rows["jacobian"].read(given, m * n)
        rows["residual"].read(columns.at(n), m)
        rows["scale"].read(scale, n)
        rows["x"].read(x, n)
        rows["damping"].read(numbers, 1)
        damping, singular = numbers[0], k.cell(0.0)
        with k.range(n) as j:
            g, squares = k.cell(prior[j] * x[j]), k.cell(0.0)
            with k.range(m) as i:
                columns[j, i] = entry = given[i, j]
                g[0] += entry * columns[n, i]
                squares[0] += entry * entry
            gradient[j], diagonal[j] = g[0], squares[0]

        # Reflector j touches row j of the weights, which is zero right of the diagonal, and J.
        with k.range(n) as j:
            weight, squares = prior[j] + damping * scale[j], k.cell(0.0)
            with k.range(m) as i:
                squares[0] += columns[j, i] * columns[j, i]
            lost = weight.equals(0.0) & (squares[0] <= rank_tolerance(dtype) ** 2 * diagonal[j])
            singular[0] = k.where(lost, 1.0, singular[0])
            root, norm = k.intrinsic("sqrt", weight), k.intrinsic("sqrt", weight + squares[0])
            head = root + norm
            factor = k.where(lost, 0.0, 1.0 / (norm * head))
            triangle[j, j] = -factor * head  # the reciprocal of the pivot
            center = k.where(prior[j] > 0.0, x[j] / root, 0.0)
            with k.range(j + 1, n + 1) as c:
                top = k.where(c < n, 0.0, center)
                product = k.cell(head * top)
                with k.range(m) as i:
                    product[0] += columns[j, i] * columns[c, i]
                multiple = factor * product[0]
                triangle[j, c] = top - multiple * head
                with k.range(m) as i:
                    columns[c, i] -= multiple * columns[j, i]

        slope, gradient_norm, step_norm, magnitude = (k.cell(0.0) for _ in range(4))
        with k.range(n - 1, -1, -1) as j:
            rest = k.cell(triangle[j, n])
            with k.range(j + 1, n) as c:
                rest[0] += triangle[j, c] * step[c]
            step[j] = s = -rest[0] * triangle[j, j]
            slope[0] += gradient[j] * s
            gradient_norm[0] += gradient[j] * gradient[j]
            step_norm[0] += s * s
            magnitude[0] += (diagonal[j] + prior[j]) * x[j] * x[j]
        numbers[0], numbers[1], numbers[5] = slope[0], -0.5 * slope[0], singular[0]
        for position, squares in enumerate((gradient_norm, step_norm, magnitude), start=2):
            numbers[position] = k.intrinsic("sqrt", squares[0])
        rows["step"].write(step, n)
        rows["numbers"].write(numbers, COLUMNS)
    return Kernel(k, optimize=True)
