"""A window's degrees of freedom: the mean of 2 J at the minimum, if the stated errors are right."""

from __future__ import annotations

import torch
from torch import Tensor

from torchda.covariance.per_step import StepCovariance
from torchda.problems.window_data import WindowData


def degrees_of_freedom(window: WindowData, q: StepCovariance | None = None) -> Tensor | None:
    """Return them as ``(members or 1,)``, or ``None`` for a robust loss. ``q`` is the window's Q.

    They are the observed values, less the unknowns that have no prior and are not fixed.
    """
    if any(instrument.loss for instrument in window.instruments):
        return None
    counts = torch.broadcast_tensors(*(item.observed() for item in window.instruments))
    without_prior = int(window.estimate.variance.isinf().sum())
    if window.background_cov is None:
        without_prior += window.n
    total = torch.stack(counts).sum(0) - without_prior
    if window.bounds is None:
        return total
    lower, upper = window.bounds
    fixed = lower == upper
    total = total + _fixed_count(window, fixed, lower)
    if q is not None and fixed[:, : window.n].any():
        total = total + _fixed_model_errors(fixed[:, : window.n], q, window.steps)
    return total


def _fixed_count(window: WindowData, fixed: Tensor, values: Tensor) -> Tensor:
    """Return what the entries of (x0, theta) that are ``fixed`` at ``values`` give back.

    One that is fixed at the mean of its prior gives none: it takes that term out of the cost too.
    """
    n, variance = window.n, window.estimate.variance.to(values)
    state, theta = fixed[:, :n], fixed[:, n:]
    if window.background_cov is not None or window.observed_background is not None:
        state = state & (values[:, :n] != window.background)
    theta = theta & (variance.isinf() | (values[:, n:] != window.mean_theta()))
    return state.sum(1) + theta.sum(1)


def _fixed_model_errors(fixed: Tensor, q: StepCovariance, steps: int) -> Tensor:
    """Equal bounds on a variable hold at every step, and make each of its errors a residual."""
    counted = fixed[:, None]
    if (exact := q.exact()) is not None:
        counted = counted & ~exact
    return counted.expand(-1, steps, -1).sum((1, 2))
