"""Strong-constraint 4D-Var on the Lorenz systems, by hand in JAX, in Optimistix and in SciPy.

Each function takes a ``Case`` and returns a callable from backgrounds ``(members, n)`` and
observations ``(members, p)`` to final costs.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

DT, STEPS, BUDGET, FTOL = 0.025, 40, 100, 1e-5


class Case(NamedTuple):
    """A setup of Cartis et al.: ``observed`` variables are seen once, at the last step."""

    n: int
    observed: tuple[int, ...]
    obs_var: float
    background_var: float


LORENZ63 = Case(3, (0, 2), 1.0, 25.0)
LORENZ96 = Case(40, tuple(range(20)), 0.25, 6.25)


def stepper(xp: Any, n: int) -> Callable[[Any], Any]:
    """Return Heun's step of Lorenz-63 or the RK4 step of Lorenz-96, with the state on axis 0."""
    # Index arrays are two to three times faster than roll in JAX.
    after, before, second = ((np.arange(n) + shift) % n for shift in (1, -1, -2))

    def lorenz63(s):
        x, y, z = s
        return xp.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])

    def lorenz96(x):
        return (x[after] - x[second]) * x[before] - x + 8

    def heun(x):
        k = lorenz63(x)
        return x + DT / 2 * (k + lorenz63(x + DT * k))

    def rk4(x):
        k1 = lorenz96(x)
        k2 = lorenz96(x + DT / 2 * k1)
        k3 = lorenz96(x + DT / 2 * k2)
        return x + DT / 6 * (k1 + lorenz96(x + DT * k3) + 2 * (k2 + k3))

    return heun if n == 3 else rk4


def _jax_misfit(case: Case):
    import jax

    jax.config.update("jax_enable_x64", True)
    step, observed = stepper(jax.numpy, case.n), np.array(case.observed)

    def misfit(v, background, y):
        x = background + case.background_var**0.5 * v
        x = jax.lax.scan(lambda x, _: (step(x), None), x, length=STEPS)[0]
        return (x[observed] - y) / case.obs_var**0.5

    return jax, misfit


def _over_members(jax, solve, layout: str):
    """``layout`` is ``"vmap"``, ``"map"``, or ``"map64"`` for a map over vmaps of 64 members."""
    size = int(layout[3:]) if layout[3:].isdigit() else None

    def mapped(*rows):
        return jax.lax.map(lambda row: solve(*row), rows, batch_size=size)

    jitted = jax.jit(jax.vmap(solve) if layout == "vmap" else mapped)
    return lambda *rows: np.asarray(jitted(*rows))


def jax_reg(case: Case, layout: str, mode: str):
    """REG, solved in observation space. ``mode`` is ``"jacfwd"`` or ``"jacrev"``."""
    jax, misfit = _jax_misfit(case)
    jnp = jax.numpy

    def solve_definite(matrix, b):
        if len(b) > 2:
            return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), b)
        (p, q), (_, r) = matrix  # a call to LAPACK would cost more than the model run
        return jnp.stack([r * b[0] - q * b[1], p * b[1] - q * b[0]]) / (p * r - q * q)

    def solve(background, y):
        def evaluate(v):
            r = misfit(v, background, y)
            return r, 0.5 * (r @ r + v @ v)

        def linearize(state):
            v, r, cost, damping, used, _ = state
            jacobian = getattr(jax, mode)(misfit)(v, background, y)
            gram, gradient, target = jacobian @ jacobian.T, r @ jacobian + v, jacobian @ v

            def attempt(trial):
                damping, used = trial[3:5]
                weight = 1 + damping
                dual = solve_definite(gram + weight * jnp.eye(len(r)), target / weight - r)
                step = dual @ jacobian - v / weight
                new_r, new_cost = evaluate(v + step)
                ratio = (cost - new_cost) / (-0.5 * gradient @ step)
                factor = jnp.where(ratio >= 0.9, 0.5, jnp.where(ratio >= 0.1, 1.0, 2.0))
                return v + step, new_r, new_cost, factor * damping, used + 1, ratio >= 0.1

            first = (v, r, cost, damping, used + 1, False)
            *new, damping, used, accepted = jax.lax.while_loop(
                lambda trial: ~trial[5] & (trial[4] < BUDGET), attempt, first
            )
            done = ~accepted | (cost - new[2] <= FTOL * (1 + new[2])) | (used + 2 > BUDGET)
            kept = (jnp.where(accepted, a, b) for a, b in zip(new, (v, r, cost), strict=True))
            return *kept, damping, used, done

        start = jnp.zeros(case.n)
        first = (start, *evaluate(start), 1.0, 1, False)
        return jax.lax.while_loop(lambda state: ~state[5], linearize, first)[2]

    return _over_members(jax, solve, layout)


def optimistix_lm(case: Case, layout: str):
    """Optimistix's Levenberg-Marquardt. A step takes one evaluation of each kind."""
    import optimistix

    jax, misfit = _jax_misfit(case)

    def residual(v, data):
        return jax.numpy.concatenate([misfit(v, *data), v])

    def solve(*data):
        solver = optimistix.LevenbergMarquardt(rtol=FTOL, atol=FTOL)
        start = jax.numpy.zeros(case.n)
        found = optimistix.least_squares(
            residual, solver, start, data, max_steps=BUDGET // 2, throw=False
        )
        return 0.5 * (residual(found.value, data) ** 2).sum()

    return _over_members(jax, solve, layout)


def scipy_loop(case: Case, steps: int = STEPS):
    """``least_squares`` on each member in turn, with all finite differences in one model run."""
    from scipy.optimize import least_squares

    step, observed, identity = stepper(np, case.n), np.array(case.observed), np.eye(case.n)

    def residuals(v, background, y):
        x = (background + case.background_var**0.5 * v).T
        for _ in range(steps):
            x = step(x)
        return np.concatenate([(x[observed].T - y) / case.obs_var**0.5, v], -1)

    def jacobian(v, *data):
        values = residuals(np.vstack([v, v + 1e-8 * identity]), *data)
        return (values[1:] - values[0]).T / 1e-8

    def solve(*data):
        options = {"args": data, "ftol": FTOL, "max_nfev": BUDGET // 2}
        with np.errstate(all="ignore"):
            return least_squares(residuals, np.zeros(case.n), jacobian, **options).cost

    return lambda *rows: np.array([solve(*data) for data in zip(*rows, strict=True)])
