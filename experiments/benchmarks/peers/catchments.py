"""GR4J in numba under SciPy's ``least_squares``, one catchment after another.

The delay weights are computed once per run and cut to their nonzero lags. Each day takes one
hyperbolic tangent, and square roots in place of powers.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
from scipy.optimize import least_squares


@numba.njit(error_model="numpy")
def _delayed(z: float) -> tuple[float, float]:
    """Return the shares of the slow and the fast path that have arrived at the scaled time z."""
    if z < 1:
        return z**2.5, z**2.5 / 2
    return 1.0, 1 - max(2 - z, 0.0) ** 2.5 / 2


@numba.njit(error_model="numpy")
def residuals(x: Any, weather: Any, flow: Any, warm: int) -> Any:
    """Return the errors of the discharge after ``warm`` days, with 0 at gaps."""
    x1, x2, x3, x4 = x
    lags = math.ceil(2 * x4)
    slow_weights, fast_weights = np.empty(lags), np.empty(lags)
    for j in range(lags):
        before, after = _delayed(j / x4), _delayed((j + 1) / x4)
        slow_weights[j], fast_weights[j] = after[0] - before[0], after[1] - before[1]
    water, errors = np.zeros(lags + len(flow)), np.zeros(len(flow) - warm)
    soil, routing = 0.3, 0.5
    for day in range(len(flow)):
        net = weather[day, 0] - weather[day, 1]
        a, wet = math.tanh(abs(net) / x1), 0.0
        if net > 0:
            gain = (1 - soil * soil) * a / (1 + soil * a)
            soil, wet = soil + gain, net - x1 * gain
        else:
            soil -= soil * (2 - soil) * a / (1 + (1 - soil) * a)
        leak = soil * (1 - 1 / math.sqrt(math.sqrt(1 + (4 / 9 * soil) ** 4)))
        soil -= leak
        water[lags + day] = wet + x1 * leak
        slow = fast = 0.0
        for j in range(lags):
            slow += slow_weights[j] * water[lags + day - j]
            fast += fast_weights[j] * water[lags + day - j]
        exchange = x2 * routing**3 * math.sqrt(routing)
        routing = max(routing + (0.9 * slow + exchange) / x3, 0.0)
        out = routing * (1 - 1 / math.sqrt(math.sqrt(1 + routing**4)))
        routing -= out
        if day >= warm and not math.isnan(flow[day]):
            errors[day - warm] = x3 * out + max(0.1 * fast + exchange, 0.0) - flow[day]
    return errors


def fit(
    weather: Any, flow: Any, starts: Any, bounds: Sequence[Any], warm: int, **tolerances: float
) -> Any:
    """Return the costs ``(starts, catchments)``."""
    costs = np.empty((len(starts), len(flow)))
    for i, j in np.ndindex(costs.shape):
        arguments = weather[j], flow[j], warm
        costs[i, j] = least_squares(
            residuals, starts[i], bounds=bounds, x_scale="jac", args=arguments, **tolerances
        ).cost
    return costs
