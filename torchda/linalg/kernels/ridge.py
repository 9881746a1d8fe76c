"""The kernels behind ``Ridge``: Householder QR with a batch member in each lane."""

from __future__ import annotations

from dataclasses import replace

import torch

from torchda.jit.llvm import HOST, Array, Builder, Kernel, Target, Value

#: The numbers returned per member: the fields of ``Direction`` after the step.
COLUMNS = 6


class RidgeWriter:
    """Writes the kernel, whose sizes are run-time. ``tolerance`` is that of the numerical rank.

    It takes so many ``registers`` of members at a time, whose chains of operations overlap.
    """

    def __init__(
        self, dtype: torch.dtype, tolerance: float, registers: int = 2, target: Target = HOST
    ) -> None:
        self.tolerance = tolerance
        self.k = k = Builder(dtype, target.lanes(dtype, registers), target)
        self.m, self.n, self.prior = k.size("m"), k.size("n"), k.shared("prior")
        self.x, self.weight, self.step = (k.scratch(self.n) for _ in range(3))
        self.gradient, self.diagonal = k.scratch(self.n), k.scratch(self.n)

    def write(self, wide: bool) -> Kernel:
        """``wide`` factors Jᵀ in place of J, which needs a prior on every unknown."""
        k, m, n = self.k, self.m, self.n
        names = ("jacobian", "residual", "scale", "x", "damping", "step")
        rows = {name: k.rows(name) for name in names}
        numbers = k.shared("numbers", COLUMNS, k.size("pitch"))
        jacobian, r = k.scratch(k.maximum(m, 0 if wide else n) + 1, n), k.scratch(m)
        work = k.scratch(m) if wide else k.scratch(n + 1, m)
        with k.members():
            rows["jacobian"].read(jacobian, m * n)
            rows["residual"].read(r, m)
            rows["scale"].read(self.weight, n)
            rows["x"].read(self.x, n)
            rows["damping"].read(self.step, 1)
            self._gradient_and_weights(jacobian, r, damping=self.step[0])
            singular = (self._in_row_space if wide else self._in_column_space)(jacobian, r, work)
            for row, number in enumerate((*self._sizes(), singular)):
                numbers.at(row).set_members(number)
            rows["step"].write(self.step, n)
        return Kernel(k, "ridge")

    def _gradient_and_weights(self, jacobian: Array, r: Array, damping: Value) -> None:
        k = self.k
        with k.range(self.n) as j:
            gradient, squares = k.cell(self.prior[j] * self.x[j]), k.cell(0.0)
            with k.range(self.m) as i:
                entry = jacobian[i, j]
                gradient[0] += entry * r[i]
                squares[0] += entry * entry
            self.gradient[j], self.diagonal[j] = gradient[0], squares[0]
            self.weight[j] = self.prior[j] + damping * self.weight[j]

    def _in_column_space(self, jacobian: Array, r: Array, columns: Array) -> Value:
        """Factor the diagonal weights stacked on J. Return 1 where an unknown was left out."""
        k, m, n, singular = self.k, self.m, self.n, self.k.cell(0.0)
        with k.range(m) as i:
            with k.range(n) as j:
                columns[j, i] = jacobian[i, j]
            columns[n, i] = r[i]
        triangle = replace(jacobian, shape=(n, n + 1))
        # Reflector j touches row j of the weights, which is zero right of the diagonal, and J.
        with k.range(n) as j:
            weight, tail = self.weight[j], columns.at(j)
            squares = k.dot(tail, tail, m)
            nearly_singular = squares <= self.tolerance**2 * self.diagonal[j]
            dependent = weight.equals(0.0) & nearly_singular
            singular[0] = k.where(dependent, 1.0, singular[0])
            root, norm = k.intrinsic("sqrt", weight), k.intrinsic("sqrt", weight + squares)
            head = root + norm
            factor = k.where(dependent, 0.0, 1.0 / (norm * head))
            triangle[j, j] = -factor * head  # the reciprocal of the pivot
            center = k.where(self.prior[j] > 0.0, self.x[j] / root, 0.0)
            with k.range(j + 1, n + 1) as c:
                top = k.where(c < n, 0.0, center)
                triangle[j, c] = top - head * _reflect(tail, factor, columns.at(c), m, head * top)
        with k.range(n - 1, -1, -1) as j:
            rest = k.dot(triangle.at(j, j + 1), self.step.at(j + 1), n - j - 1, triangle[j, n])
            self.step[j] = -rest * triangle[j, j]
        return singular[0]

    def _in_row_space(self, rows: Array, r: Array, factors: Array) -> Value:
        """Factor I stacked on Aᵀ, for A = J W^(-1/2) and the weights W.

        The step is -W^(-1/2) e, for the lower part e of what that fit leaves of (-r, W^(-1/2) x).
        """
        k, m, n, target = self.k, self.m, self.n, rows.at(self.m)
        with k.range(n) as j:
            self.weight[j] = scale = 1.0 / k.intrinsic("sqrt", self.weight[j])
            target[j] = self.x[j]
            with k.range(m + 1) as i:
                rows[i, j] *= scale
        with k.range(m) as i:
            tail = rows.at(i)
            norm = k.intrinsic("sqrt", k.dot(tail, tail, n, 1.0))
            factors[i] = factor = 1.0 / (norm * (1.0 + norm))
            with k.range(i + 1, m + 1) as c:
                _reflect(tail, factor, rows.at(c), n, k.where(c < m, 0.0, -r[i] * (1.0 + norm)))
        with k.range(m - 1, -1, -1) as i:
            _reflect(rows.at(i), factors[i], target, n, 0.0)
        with k.range(n) as j:
            self.step[j] = -target[j] * self.weight[j]
        return k.like(0.0, k.real)

    def _sizes(self) -> tuple[Value, ...]:
        """Return the fields of ``Direction`` from ``slope`` to ``magnitude``."""
        k = self.k
        slope, gradient_norm, step_norm, magnitude = (k.cell(0.0) for _ in range(4))
        with k.range(self.n) as j:
            g, s, x = self.gradient[j], self.step[j], self.x[j]
            slope[0] += g * s
            gradient_norm[0] += g * g
            step_norm[0] += s * s
            magnitude[0] += (self.diagonal[j] + self.prior[j]) * x * x
        norms = (k.intrinsic("sqrt", total[0]) for total in (gradient_norm, step_norm, magnitude))
        return slope[0], -0.5 * slope[0], *norms


def _reflect(tail: Array, factor: Value, column: Array, count: Value, top: Value | float) -> Value:
    """Apply I - factor v vᵀ to a column, and return the multiple of v that it loses.

    v is a head and this ``tail``. ``top`` is the head times the column's entry beside it.
    """
    k = count.builder
    multiple = factor * k.dot(tail, column, count, top)
    with k.range(count) as i:
        column[i] -= multiple * tail[i]
    return multiple
