"""Fast paths for ``StrongObjective``: with diagonal B and R, the whole residual is one kernel."""

from __future__ import annotations

import torch
from torch import Tensor

from torchda.covariance import DiagonalCovariance
from torchda.engine import Flow
from torchda.engine.function import join
from torchda.engine.native.flow import NativeFlow
from torchda.engine.native.function import LoopedFunction
from torchda.engine.native.scaled_flow import MAX_ENTRIES, ScaledFlow, Scaling
from torchda.engine.native.sensitivity_flow import SensitivityFlow, Weighting
from torchda.engine.native.whitened_flow import WhitenedFlow
from torchda.problems.linearized.quadratic import FEW_UNKNOWNS
from torchda.problems.strong.control import FreeControl, known_variables
from torchda.problems.window import Window


def is_diagonal(window: Window) -> bool:
    """Whether each unknown and each misfit is only multiplied by a number."""
    cov = window.background_cov
    plain = all(i.variances is not None and not (i.loss or i.period) for i in window.instruments)
    return plain and (cov is None or type(cov) is DiagonalCovariance)


def prefers_sensitivities(window: Window, control: FreeControl, flow: Flow) -> bool:
    """Whether to carry a tangent per unknown along with the state, in place of a record.

    For a driven model this does not depend on the window, so that other times build no kernel.
    """
    if not SensitivityFlow.suits(flow, len(control.prior)):
        return False
    driven = any(along.tables for along in (flow.model, *flow.sensors))
    if driven or known_variables(window) is not None:
        return True
    return flow.size * flow.step.inputs > MAX_ENTRIES or (
        window.bounds is not None and not flow.adjoint_is_cheaper()
    )


def sensitivity_flow(window: Window, control: FreeControl, flow: Flow) -> SensitivityFlow | None:
    """Return what gives the residuals if ``is_diagonal``, and else the flow's own outputs."""
    if not isinstance(flow, NativeFlow):
        return None
    if not is_diagonal(window):
        return SensitivityFlow(flow, control.columns)
    ones = torch.ones_like(control.prior).expand(window.count, -1)
    spread = control.reduced(control.push(ones))
    return SensitivityFlow(flow, control.columns, Weighting(*_targets(window), spread))


def scaled_flow(window: Window, control: FreeControl, flow: Flow) -> ScaledFlow | None:
    """Return the whole residual as one kernel, where it has that form."""
    if window.bounds is not None or control.states < window.n or not is_diagonal(window):
        return None
    return ScaledFlow.of(flow, lambda: _scaling(window, control), control.prior)


def whitened_flow(window: Window, control: FreeControl, flow: Flow) -> WhitenedFlow | None:
    """Return kernels for the cost and the inner loop, given that every unknown has a prior."""
    if window.bounds is not None or control.states < window.n or len(control.prior) <= FEW_UNKNOWNS:
        return None
    if not (isinstance(flow, NativeFlow) and isinstance(flow.step, LoopedFunction)):
        return None
    return WhitenedFlow(flow, _scaling(window, control)) if is_diagonal(window) else None


def _targets(window: Window) -> tuple[Tensor, Tensor]:
    """Return all observed values and their weights, each ``(members, outputs)``."""
    values = [i.values.expand(window.count, -1, -1) for i in window.instruments]
    weights = [
        i.weighting()[0](torch.ones_like(v))
        for i, v in zip(window.instruments, values, strict=True)
    ]
    target = torch.cat([part.flatten(1) for part in values], 1)
    return target, torch.cat([part.flatten(1) for part in weights], 1)


def _scaling(window: Window, control: FreeControl) -> Scaling:
    ones = torch.ones_like(control.prior).expand(window.count, -1)
    origin = join(*control.decode(0 * ones))
    return Scaling(origin, control.push(ones), *_targets(window))
