"""The kernel behind ``inverse_root``: one-sided Jacobi with a matrix in each lane."""

from __future__ import annotations

import torch

from torchda.jit.llvm import Array, Builder, Kernel, Value, vector_lanes

#: Jacobi's method converges quadratically, so a finite matrix never takes this many.
MAX_SWEEPS = 40


def _cholesky(k: Builder, a: Array, n: Value) -> None:
    """Replace G by the upper triangular R with RᵀR = I + G."""
    with k.range(n) as j:
        # No pivot of I + G is below 1, unless rounding in a huge G has put it there.
        pivot = a[j, j] + 1.0
        a[j, j] = root = k.intrinsic("sqrt", k.where(pivot < 1.0, 1.0, pivot))
        reciprocal = 1.0 / root
        with k.range(j + 1, n) as i:
            a[j, i] *= reciprocal
        with k.range(j + 1, n) as row:
            a[row, j], multiple = 0.0, a[j, row]
            with k.range(row, n) as i:
                a[row, i] -= multiple * a[j, i]


def _orthogonalize(k: Builder, a: Array, squares: Array, n: Value) -> None:
    """Rotate pairs of rows until all are orthogonal, and leave their squared norms."""
    tolerance = (8 * torch.finfo(k.dtype).eps) ** 2
    rotations = k.cell(1, n.type)
    with k.range(MAX_SWEEPS), k.when(rotations[0] > 0):
        rotations[0] = 0
        with k.range(n) as p:
            squares[p] = k.dot(a.at(p), a.at(p), n)
        with k.range(n) as p, k.range(p + 1, n) as q:
            first, second = a.at(p), a.at(q)
            product = k.dot(first, second, n)
            # A lane that is done turns by exactly zero, so its neighbors leave no trace in it.
            needed = product * product > tolerance * squares[p] * squares[q]
            with k.when(k.any(needed)):
                rotations[0] += 1
                gap = 0.5 * (squares[q] - squares[p])
                radius = k.intrinsic("sqrt", gap * gap + product * product)
                tangent = product / (gap + k.intrinsic("copysign", radius, gap))
                tangent = k.where(needed, tangent, 0.0)
                cosine = 1.0 / k.intrinsic("sqrt", 1.0 + tangent * tangent)
                sine = cosine * tangent
                squares[p] -= tangent * product
                squares[q] += tangent * product
                with k.range(n) as i:
                    u, v = first[i], second[i]
                    first[i], second[i] = cosine * u - sine * v, sine * u + cosine * v


def root_kernel() -> Kernel:
    """Compute (I + G)^(-1/2), and the eigenvalues of I + G, in float64 for any size.

    Rotating the rows of the Cholesky factor until they are orthogonal makes each an eigenvector
    times the root of its eigenvalue, with no second matrix to accumulate.
    """
    k = Builder(torch.float64, 2 * vector_lanes(torch.float64))
    n, gram, root = k.size("n"), k.rows("gram"), k.rows("root")
    values = k.rows("values")
    a, columns, squares = k.scratch(n, n), k.scratch(n, n), k.scratch(n)
    with k.members():
        gram.read(a, n * n)
        _cholesky(k, a, n)
        _orthogonalize(k, a, squares, n)
        with k.range(n) as p:
            norm = k.intrinsic("sqrt", squares[p])
            scale = 1.0 / (norm * k.intrinsic("sqrt", norm))
            with k.range(n) as i:
                columns[i, p] = scale * a[p, i]
        with k.range(n) as i, k.range(i, n) as j:
            a[i, j] = a[j, i] = k.dot(columns.at(i), columns.at(j), n)
        root.write(a, n * n)
        values.write(squares, n)
    return Kernel(k, optimize=True)
