"""Statistical signs that a fit has stopped in a local minimum.

The default solver restarts on them, and ``Solution.implausible`` reports the χ² test.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchda.problems.instrument import Instrument
from torchda.problems.strong.objective import StrongObjective

#: A cost is implausible if a correct fit would exceed it with less than this probability.
IMPLAUSIBLE = 1e-4
#: White residuals pass this many standard errors of correlation about as rarely.
CORRELATED = 3.7


def implausible(cost: Tensor, freedom: Tensor | None) -> Tensor:
    """Return where 2 J is not finite, or too high for χ² with these degrees of freedom."""
    if freedom is None:
        return ~cost.isfinite()
    tail = torch.special.gammaincc(freedom.clamp(min=1).double() / 2, cost.double())
    return ~cost.isfinite() | (tail < IMPLAUSIBLE)


def time_order(instrument: Instrument, device: torch.device) -> Tensor:
    """Return the instrument's rows in the order of their steps."""
    return torch.from_numpy(np.argsort(instrument.steps, kind="stable")).to(device)


def autocorrelated(objective: StrongObjective, z: Tensor) -> Tensor:
    """Return where residuals follow each other in time. Unlike χ², this has no scale."""
    flagged = torch.zeros(len(z), dtype=torch.bool, device=z.device)
    instruments = objective.problem.instruments
    if all(instrument.values[0, 1:].numel() <= CORRELATED**2 for instrument in instruments):
        return flagged
    residuals = objective.split(objective.residual(z))
    for instrument, residual in zip(instruments, residuals, strict=True):
        residual = residual.index_select(1, time_order(instrument, z.device))
        products = (residual[:, 1:] * residual[:, :-1]).flatten(1)
        flagged |= products.sum(1) > CORRELATED * products.norm(dim=1)
    return flagged
