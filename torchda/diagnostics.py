"""Checks of an assimilation: against the observations alone, or against a known truth.

They take plain arrays, and know nothing of problems or solvers.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from torch import Tensor

from torchda.core.tensors import as_real

__all__ = ["InnovationStatistics", "innovation_statistics", "rank_histogram", "rmse"]


class InnovationStatistics(NamedTuple):
    """Statistics over time for each observed quantity, ``(..., p)``. Gaps are left out."""

    mean: Tensor  #: near zero, unless the model or the instrument is biased
    std: Tensor
    autocorrelation: Tensor  #: between successive times; near zero for an optimal filter
    observation_variance: Tensor  #: the estimate of R by Desroziers et al.


def innovation_statistics(innovations: Any, residuals: Any) -> InnovationStatistics:
    """Summarize d = y - H(forecast) and a = y - H(analysis), both ``(..., times, p)``.

    Rows are in order of time. The mean of d a estimates the diagonal of R (Desroziers et al.).
    """
    forecast, analysis = as_real(innovations, "innovations"), as_real(residuals, "residuals")
    if forecast.ndim < 2 or forecast.shape != analysis.shape:
        raise ValueError(
            f"innovations has shape {tuple(forecast.shape)} and residuals "
            f"{tuple(analysis.shape)}, but both must be (..., times, p)"
        )
    mean = forecast.nanmean(-2, keepdim=True)
    centered = forecast - mean
    variance = centered.square().nanmean(-2)
    lagged = (centered[..., 1:, :] * centered[..., :-1, :]).nanmean(-2)
    return InnovationStatistics(
        mean.squeeze(-2), variance.sqrt(), lagged / variance, (forecast * analysis).nanmean(-2)
    )


def _matching(states: Tensor, truth: Any, name: str) -> Tensor:
    true = as_real(truth, "truth").to(states.device)
    sizes = zip(true.shape[::-1], states.shape[::-1], strict=False)
    if true.shape[-2:] != states.shape[-2:] or any(a != b and 1 not in (a, b) for a, b in sizes):
        raise ValueError(
            f"truth has shape {tuple(true.shape)}, but {name} has {tuple(states.shape)}"
        )
    return true


def rmse(estimate: Any, truth: Any) -> Tensor:
    """Return the root mean square error of ``(..., times, n)`` at each time.

    Example:
        >>> da.diagnostics.rmse([[1.0, 7.0]], [[0.0, 0.0]]).tolist()
        [5.0]
    """
    states = as_real(estimate, "estimate")
    return (states - _matching(states, truth, "the estimate")).square().mean(-1).sqrt()


def rank_histogram(ensemble: Any, truth: Any) -> Tensor:
    """Count how often the truth has 0 .. N members below it, ``(..., N + 1)``.

    ``ensemble`` is ``(..., N, times, n)`` and ``truth`` ``(..., times, n)``. NaN is left out. The
    counts are level if the truth looks like one more member, and U-shaped for too little spread.
    """
    members = as_real(ensemble, "ensemble").detach()
    if members.ndim < 3:
        raise ValueError(
            f"ensemble has shape {tuple(members.shape)}, but must be (..., N, times, n)"
        )
    true = _matching(members[..., 0, :, :], truth, "each member").unsqueeze(-3)
    ranks = (members < true).sum(-3).flatten(-2)
    known = ~(members.isnan() | true.isnan()).any(-3).flatten(-2)
    counts = ranks.new_zeros(*ranks.shape[:-1], members.shape[-3] + 1)
    return counts.scatter_add_(-1, ranks, known.long())
