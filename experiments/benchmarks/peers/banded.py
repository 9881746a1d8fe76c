"""Gauss-Newton on |G(u)|² + α |y - H u|² as an expert would write it for one Euler model.

Numba assembles the normal equations from hand-coded Jacobians, straight into LAPACK's band storage,
and SciPy's banded Cholesky solves them, member by member.
"""

from __future__ import annotations

import numba
import numpy as np
from scipy.linalg import solveh_banded


@numba.njit(fastmath=True, inline="always")
def lorenz63_row(x, i, dt, columns, entries):
    """Return variable i of the next state, and fill in its derivatives by ``columns``."""
    if i == 0:
        entries[0], entries[1], entries[2] = 1 - 10 * dt, 10 * dt, 0.0
        return x[0] + dt * 10 * (x[1] - x[0])
    if i == 1:
        entries[0], entries[1], entries[2] = dt * (28 - x[2]), 1 - dt, -dt * x[0]
        return x[1] + dt * (x[0] * (28 - x[2]) - x[1])
    entries[0], entries[1], entries[2] = dt * x[1], dt * x[0], 1 - dt * 8 / 3
    return x[2] + dt * (x[0] * x[1] - 8 / 3 * x[2])


@numba.njit(fastmath=True, inline="always")
def lorenz96_row(x, i, dt, columns, entries):
    second, first, ahead = x[columns[i, 0]], x[columns[i, 1]], x[columns[i, 3]]
    entries[0], entries[1] = -dt * first, dt * (ahead - second)
    entries[2], entries[3] = 1 - dt, dt * first
    return x[i] + dt * ((ahead - second) * first - x[i] + 8)


def assembler(row, width):
    @numba.njit(fastmath=True)
    def assemble(u, y, steps, observed, alpha, dt, columns, band, gradient):
        n, entries = u.shape[1], np.empty(width)
        band[:], gradient[:] = 0.0, 0.0
        for t in range(len(u) - 1):
            x = u[t]
            for i in range(n):
                error, later = u[t + 1, i] - row(x, i, dt, columns, entries), (t + 1) * n + i
                band[later, 0] += 1.0
                gradient[later] += error
                for a in range(width):
                    j = t * n + columns[i, a]
                    band[j, later - j] -= entries[a]
                    gradient[j] -= entries[a] * error
                    for b in range(width):
                        if columns[i, b] >= columns[i, a]:
                            band[j, columns[i, b] - columns[i, a]] += entries[a] * entries[b]
        for s in range(len(steps)):
            for c in range(len(observed)):
                j = steps[s] * n + observed[c]
                band[j, 0] += alpha
                gradient[j] += alpha * (u[steps[s], observed[c]] - y[s, c])

    return assemble


ASSEMBLE = {3: assembler(lorenz63_row, 3), 4: assembler(lorenz96_row, 4)}


def solve(guess, values, steps, observed, alpha, dt, iterations, fold):
    """Return the trajectories after full steps from ``guess``, ``(members, T + 1, n)``.

    To ``fold`` Lorenz-96 numbers its ring 0, n - 1, 1, n - 2, ..., which nearly halves the band.
    """
    n = guess.shape[2]
    order = np.arange(n)
    if fold:
        order = np.stack([order, order[::-1]], 1).ravel()[:n]
    place = order.argsort()
    columns = np.tile(order, (3, 1)) if n == 3 else place[(order[:, None] + np.arange(-2, 2)) % n]
    reach = n + (np.arange(n)[:, None] - columns).max()
    result = np.ascontiguousarray(guess[..., order])
    band, gradient = np.empty((result[0].size, reach + 1)), np.empty(result[0].size)
    assemble, steps, observed = ASSEMBLE[columns.shape[1]], np.asarray(steps), place[observed]
    for u, y in zip(result, values, strict=True):
        for _ in range(iterations):
            assemble(u, y, steps, observed, alpha, dt, columns, band, gradient)
            u -= solveh_banded(
                band.T,
                gradient,
                overwrite_ab=True,
                overwrite_b=True,
                lower=True,
                check_finite=False,
            ).reshape(u.shape)
    return result[..., place] if fold else result
