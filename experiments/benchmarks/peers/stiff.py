"""STAT5's residuals and their Jacobian by SciPy, CasADi and diffrax, for SciPy's least squares.

Each integrates forward sensitivities with a compiled right-hand side, at a relative tolerance.
"""

from __future__ import annotations

import contextlib
import io
import tempfile
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

from experiments.stat5 import BOUND, INITIAL, SPECIFICITY, VOLUMES

#: The absolute tolerance as a share of the relative one, for amounts of about 100.
ABSOLUTE = 0.1
#: After this many evaluations of the tendency, BDF takes over from LSODA.
MAX_CALLS = 5000
SECONDS = 20
STEP = 1e-30  # of the complex-step derivative


class Record(NamedTuple):
    minutes: np.ndarray
    values: np.ndarray
    std: np.ndarray


class Misfit(NamedTuple):
    """Functions of the log10 rates."""

    residuals: Callable[[np.ndarray], np.ndarray]
    jacobian: Callable[[np.ndarray], np.ndarray]


def tendency(x: Any, k: Any, decayed: Any) -> tuple[Any, ...]:
    a, b, aa, ab, bb, naa, nab, nbb = x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7]
    g = k[5] * 1.25e-7 * decayed
    return (
        -g * a * (2 * a + b) + VOLUMES * (2 * k[2] * naa + k[1] * nab),
        -g * b * (2 * b + a) + VOLUMES * (2 * k[2] * nbb + k[1] * nab),
        g * a * a - k[4] * aa,
        g * a * b - k[3] * ab,
        g * b * b - k[4] * bb,
        k[4] * aa / VOLUMES - k[2] * naa,
        k[3] * ab / VOLUMES - k[1] * nab,
        k[4] * bb / VOLUMES - k[2] * nbb,
    )


def misfits(x: Any, record: Record) -> list[Any]:
    """Return each output's residuals, given each variable's series."""
    active_a, active_b = x[3] + 2 * SPECIFICITY * x[2], x[3] + 2 * (1 - SPECIFICITY) * x[4]
    all_a, all_b = active_a + SPECIFICITY * x[0], active_b + (1 - SPECIFICITY) * x[1]
    shares = active_a / all_a, active_b / all_b, all_a / (all_a + all_b)
    return [(100 * y - record.values[:, i]) / record.std[i] for i, y in enumerate(shares)]


def with_scipy(record: Record) -> Callable[[float], Misfit]:
    """LSODA, with numba's code for the tendency, its Jacobian and the sensitivities."""
    import numba

    compiled = numba.njit(tendency)

    @numba.njit
    def rate(t: float, z: np.ndarray, k: np.ndarray) -> np.ndarray:
        result = np.empty_like(z)
        result[:8] = compiled(z, k, np.exp(-k[0] * t))
        for j in range(1, len(z) // 8):
            moved = k + 0j
            moved[j - 1] *= 1 + 1j * STEP * np.log(10)
            x = z[:8] + 1j * STEP * z[8 * j : 8 * j + 8]
            for i, value in enumerate(compiled(x, moved, np.exp(-moved[0] * t))):
                result[8 * j + i] = value.imag / STEP
        return result

    @numba.njit
    def blocks(t: float, z: np.ndarray, k: np.ndarray) -> np.ndarray:
        result = np.zeros((len(z), len(z)))
        for j in range(8):
            x = z[:8] + 0j
            x[j] += 1j * STEP
            for i, value in enumerate(compiled(x, k, np.exp(-k[0] * t))):
                for first in range(0, len(z), 8):
                    result[first + i, first + j] = value.imag / STEP
        return result

    def at(rtol: float) -> Misfit:
        def run(p: np.ndarray, tangents: int) -> np.ndarray:
            start, span = np.append(INITIAL, np.zeros(8 * tangents)), (0, record.minutes[-1])
            options = {"rtol": rtol, "atol": ABSOLUTE * rtol, "jac": blocks, "args": (10**p,)}
            calls = iter(range(MAX_CALLS))

            def counted(t: float, z: np.ndarray, k: np.ndarray) -> np.ndarray:
                next(calls)
                return rate(t, z, k)

            with contextlib.suppress(StopIteration):  # LSODA can fail to notice the stiffness
                found = solve_ivp(counted, span, start, "LSODA", record.minutes, **options)
                if found.success:
                    return found.y
            return solve_ivp(rate, span, start, "BDF", record.minutes, **options).y

        def jacobian(p: np.ndarray) -> np.ndarray:
            x, *tangents = run(p, 6).reshape(7, 8, -1)
            columns = [np.concatenate(misfits(x + 1j * STEP * s, record)) for s in tangents]
            return np.stack(columns, 1).imag / STEP

        return Misfit(lambda p: np.concatenate(misfits(run(p, 0), record)), jacobian)

    return at


def with_casadi(record: Record, jit: bool = True) -> Callable[[float], Misfit]:
    """CVODES and its forward sensitivities, on C code for the tendency and its derivatives."""
    import casadi as ca

    def at(rtol: float) -> Misfit:
        x, k, t = ca.SX.sym("x", 8), ca.SX.sym("k", 6), ca.SX.sym("t")
        equations = {"x": x, "p": k, "t": t, "ode": ca.vertcat(*tendency(x, k, ca.exp(-k[0] * t)))}
        options = {"reltol": rtol, "abstol": ABSOLUTE * rtol, "disable_internal_warnings": True}
        options |= {"show_eval_warnings": False}
        # The fastest settings: the sensitivities follow the state's steps, and share its matrix.
        options |= {"fsens_err_con": False, "second_order_correction": False}
        compiler = {"flags": ["-O3", "-march=native"], "cleanup": False}
        options |= {"jit": jit, "compiler": "shell", "jit_options": compiler, "jit_cleanup": False}
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run = ca.integrator("run", "cvodes", equations, 0, record.minutes, options)
            p = ca.MX.sym("p", 6)
            states = run(x0=INITIAL, p=10**p)["xf"]
            r = ca.vertcat(*misfits([states[i, :].T for i in range(8)], record))
            value = ca.Function("value", [p], [r])
            slopes = ca.Function("slopes", [p], [ca.jtimes(r, p, ca.DM.eye(6))])

        def residuals(p: np.ndarray) -> np.ndarray:
            with contextlib.suppress(RuntimeError), contextlib.redirect_stderr(io.StringIO()):
                return value(p).full().ravel()
            return np.full(record.values.size, np.inf)  # which makes SciPy shorten its step

        return Misfit(residuals, lambda p: slopes(p).full())

    return at


def with_diffrax(record: Record) -> Callable[[float], Misfit]:
    """An ESDIRK method under ``jit``, differentiated in forward mode."""
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    term = diffrax.ODETerm(lambda t, x, k: jnp.stack(tendency(x, k, jnp.exp(-k[0] * t))))

    def residuals(p: Any, rtol: Any) -> Any:
        run = diffrax.diffeqsolve(
            term,
            diffrax.Kvaerno5(),
            0.0,
            record.minutes[-1],
            None,
            jnp.array(INITIAL),
            10**p,
            saveat=diffrax.SaveAt(ts=record.minutes),
            stepsize_controller=diffrax.PIDController(rtol, ABSOLUTE * rtol),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )
        return jnp.concatenate(misfits(run.ys.T, record))

    value, slopes = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))
    return lambda rtol: Misfit(
        lambda p: np.asarray(value(p, rtol)), lambda p: np.asarray(slopes(p, rtol))
    )


def fit(misfit: Misfit, starts: np.ndarray) -> np.ndarray:
    """Return the rates that the starts end at, of as many as begin within ``SECONDS``.

    A start stays where it is if the integrator fails.
    """
    ends, deadline = starts.copy(), time.perf_counter() + SECONDS
    for done, end in enumerate(ends):
        if time.perf_counter() > deadline:
            return ends[:done]
        with contextlib.suppress(RuntimeError, ValueError):
            end[:] = least_squares(misfit.residuals, end, misfit.jacobian, (-BOUND, BOUND)).x
    return ends
