"""The kernel behind ``Ridge``: Householder QR with a batch member in each lane."""

from __future__ import annotations

from dataclasses import replace

import torch

from torchda.linalg.rank import rank_tolerance
from torchda.simd import Builder, Kernel, vector_lanes

#: The numbers returned per member: the fields of ``Direction`` after the step.
COLUMNS = 6


def ridge_kernel(dtype: torch.dtype) -> Kernel:
    """Factor the diagonal weights stacked on J. Sizes are run-time, so one kernel serves all."""
    k = Builder(dtype, 2 * vector_lanes(dtype))
    m, n, prior = k.size("m"), k.size("n"), k.shared("prior")
    names = ("jacobian", "residual", "scale", "x", "damping", "step")
    rows = {name: k.rows(name) for name in names}
    numbers = k.shared("numbers", COLUMNS, k.size("padded"))
    x, scale = k.scratch(n), k.scratch(n)
    gradient, diagonal, step = k.scratch(n), k.scratch(n), k.scratch(n)
    columns = k.scratch(n + 1, m)  # the residual is column n
    triangle = k.scratch(k.maximum(m, n), n + 1)
    given = replace(triangle, shape=(m, n))  # read before the triangle is written

    with k.members():
        rows["jacobian"].read(given, m * n)
        rows["residual"].read(columns.at(n), m)
        rows["scale"].read(scale, n)
        rows["x"].read(x, n)
        rows["damping"].read(step, 1)
        damping, singular = step[0], k.cell(0.0)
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
            reflector = columns.at(j)
            with k.range(j + 1, n + 1) as c:
                top = k.where(c < n, 0.0, center)
                product, column = k.cell(head * top), columns.at(c)
                with k.range(m) as i:
                    product[0] += reflector[i] * column[i]
                multiple = factor * product[0]
                triangle[j, c] = top - multiple * head
                with k.range(m) as i:
                    column[i] -= multiple * reflector[i]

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
        norms = (k.intrinsic("sqrt", total[0]) for total in (gradient_norm, step_norm, magnitude))
        for row, number in enumerate((slope[0], -0.5 * slope[0], *norms, singular[0])):
            numbers.at(row).set_vector(k.first, number)
        rows["step"].write(step, n)
    return Kernel(k)
