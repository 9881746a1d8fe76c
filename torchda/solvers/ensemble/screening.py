"""Which observations lie too far from an ensemble's forecast, and what they still count for."""

from __future__ import annotations

from torch import Tensor

from torchda.problems.instrument import Instrument
from torchda.solvers.ensemble.update import centered

#: The χ² that a rejected observation stands for where the fit is judged. It is large enough that a
#: filter cannot hide its error by rejecting, and small enough that a few outliers do not matter.
REJECTED_CHI2 = 6.0


def rejected_key(index: int) -> str:
    """Name the table of an instrument's rejections, which is ``(rows, S, p)``, not by time."""
    return f"rejected {index}"


def too_far(instrument: Instrument, departures: Tensor, threshold: float) -> Tensor:
    """Return where the mean of ``(rows, S, N, p)`` is beyond ``threshold`` sqrt(HPHᵀ + R)."""
    variances = instrument.variances
    if variances is None:
        variances = instrument.matrices().diagonal(dim1=2, dim2=3)
    departures = departures.detach()
    mean = departures.mean(2, keepdim=True)
    spread = (departures - mean).square().sum(2) / (departures.shape[2] - 1)
    return mean[:, :, 0].abs() > threshold * (spread + variances.detach()).sqrt()


def clipped(misfit: Tensor) -> Tensor:
    """Return whitened misfits, ``(rows, N, p)``, with no χ² above ``REJECTED_CHI2``."""
    mean, anomalies = centered(misfit)
    variance = anomalies.square().sum(1, keepdim=True) / (misfit.shape[1] - 1)
    limit = (REJECTED_CHI2 * (1 + variance)).sqrt()
    return anomalies + mean.clamp(-limit, limit)
