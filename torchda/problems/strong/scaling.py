"""A fast path for ``StrongObjective``: with diagonal B and R, the whole residual is one kernel."""

from __future__ import annotations

import torch

from torchda.covariance import DiagonalCovariance
from torchda.engine import Flow
from torchda.engine.function import join
from torchda.engine.native.scaled_flow import ScaledFlow, Scaling
from torchda.problems.control import Control
from torchda.problems.window import Window


def scaled_flow(window: Window, control: Control, flow: Flow) -> ScaledFlow | None:
    """Return the whole residual as one kernel, where it has that form."""
    covs = [window.background_cov, *(instrument.cov for instrument in window.instruments)]
    plain = window.bounds is None and not any(i.loss for i in window.instruments)
    diagonal = all(cov is None or type(cov) is DiagonalCovariance for cov in covs)
    if not (plain and diagonal):
        return None
    return ScaledFlow.of(flow, lambda: _scaling(window, control), control.prior)


def _scaling(window: Window, control: Control) -> Scaling:
    ones = torch.ones_like(control.prior).expand(window.count, -1)
    origin = join(*control.decode(0 * ones))
    values = [i.values.expand(window.count, -1, -1) for i in window.instruments]
    weights = [
        i.weighting()[0](torch.ones_like(v))
        for i, v in zip(window.instruments, values, strict=True)
    ]
    target = torch.cat([part.flatten(1) for part in values], 1)
    weight = torch.cat([part.flatten(1) for part in weights], 1)
    return Scaling(origin, control.push(ones), target, weight)
