"""Incremental 4D-Var of a drifting tracer by hand, in NumPy with SciPy's sparse matrices."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg


def interpolation(positions: np.ndarray, side: int) -> sparse.csr_array:
    """Return the bilinear interpolation from a periodic square of unit cells."""
    lower, share = np.divmod(positions, 1)
    corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    cells = (lower.astype(int)[:, None] + corners) % side
    weights = np.where(corners, share[:, None], 1 - share[:, None]).prod(2)
    entries = weights.ravel(), (cells @ [side, 1]).ravel(), np.arange(0, weights.size + 1, 4)
    return sparse.csr_array(entries, shape=(len(positions), side * side))


def analysis(side, positions, values, steps, weights, iterations) -> np.ndarray:
    """Return x0 after so many iterations of conjugate gradients, with B = R = I and xb = 0."""
    order = np.argsort(steps, kind="stable")
    groups = np.split(order, np.bincount(steps).cumsum()[:-1])
    operators = [interpolation(positions[group], side) for group in groups]
    transposes = [operator.T for operator in operators]

    def step(x: np.ndarray, shift: int) -> np.ndarray:
        field = x.reshape(side, side)
        moved = weights[1] * np.roll(field, shift, 1) + weights[2] * np.roll(field, shift, 0)
        return (weights[0] * field + moved).ravel()

    def adjoint(misfits: list[np.ndarray]) -> np.ndarray:
        total = transposes[-1] @ misfits[-1]
        for transpose, misfit in zip(transposes[-2::-1], misfits[-2::-1], strict=True):
            total = step(total, -1) + transpose @ misfit
        return total

    def hessian(v: np.ndarray) -> np.ndarray:
        x, seen = v, [operators[0] @ v]
        for operator in operators[1:]:
            x = step(x, 1)
            seen.append(operator @ x)
        return v + adjoint(seen)

    gradient = adjoint([values[group] for group in groups])
    product = LinearOperator((side * side,) * 2, hessian, dtype=float)
    return cg(product, gradient, rtol=0, maxiter=iterations)[0]
