"""Signs that a poor fit comes from errors of the model or of its statistics, not from its start.

Real records fail the tests of ``local_minima`` as a rule. The default solver spares them the
restarts where the problem shows no way to have other minima.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core.tensors import fixed_noise, take
from torchda.engine.binding import OUT_OF_RANGE
from torchda.problems.base import Objective, Problem
from torchda.problems.strong.objective import StrongObjective
from torchda.problems.window import Window
from torchda.solvers.default.local_minima import time_order

#: The most that a squared sensitivity may grow from a record's first quarter to its last half. An
#: error of phase, which grows linearly, gives 28.
MAX_GROWTH = 10
#: The most that changing an unknown by its own size may move the predictions, to first order and in
#: units of their variation in time. Near a resonance, this is about its quality factor.
MAX_ELASTICITY = 3
#: The largest share of a series' variance that a close fit leaves.
UNEXPLAINED = 0.25


class Response(NamedTuple):
    """How a calibration's model responds to its unknowns at one point. Each is ``(rows,)``."""

    forgets: Tensor  #: no sensitivity grows along the record, as by chaos or a drift of phase
    gentle: Tensor  #: no unknown has a large elasticity
    close: Tensor  #: the predictions follow every series


def response(objective: StrongObjective, z: Tensor, members: Tensor) -> Response:
    """Examine these members at ``z``, for one evaluation of the Jacobian."""
    residual, jacobian = objective.jacobian(z, members)
    size, found = z.abs().maximum(objective.prior), []
    parts = objective.problem.instruments, objective.split(residual), objective.split(jacobian)
    for instrument, misfit, block in zip(*parts, strict=True):
        order = time_order(instrument, z.device)
        power = block.square().sum(2).index_select(1, order)  # (rows, times, unknowns)
        first, last = power[:, : len(order) // 4].mean(1), power[:, len(order) // 2 :].mean(1)
        mean = take(instrument.values, members).nanmean(1, keepdim=True).nan_to_num()
        of_mean = instrument.misfit(mean.expand_as(misfit), members).value
        variation = (misfit - of_mean).var(1, correction=0).sum(1, keepdim=True)
        forgets = last <= MAX_GROWTH * first
        gentle = size.square() * power.mean(1) <= MAX_ELASTICITY**2 * variation
        close = misfit.square().sum(1) <= UNEXPLAINED * of_mean.square().sum(1)
        found.append(torch.stack([forgets.all(1), gentle.all(1), close.all(1)]))
    return Response._make(torch.stack(found).all(0))


def misfits_make_minima(problem: Problem) -> bool:
    """Whether it has angles or a robust loss, which make minima even with a linear model."""
    return isinstance(problem, Window) and any(i.period or i.loss for i in problem.instruments)


def linear(objective: Objective, z: Tensor, members: Tensor) -> Tensor:
    """Return where the residuals lie on a line over a long move from ``z``, for three evaluations.

    The move is as large as each unknown and its prior. A linear problem has one minimum.
    """
    move = z.abs().maximum(objective.prior) * fixed_noise(z[:1]).tanh()
    end = objective.clip(z + move, members)
    try:
        here, between, there = (
            objective.residual(z.lerp(end, share), members) for share in (0.0, 0.3, 1.0)
        )
    except OUT_OF_RANGE:  # the model was not made for that point
        return torch.zeros_like(members, dtype=torch.bool)
    bend = (between - here.lerp(there, 0.3)).norm(dim=1)
    return bend < torch.finfo(z.dtype).eps ** 0.75 * (there - here).norm(dim=1)
