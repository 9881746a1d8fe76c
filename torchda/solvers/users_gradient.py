"""Call the ``gradient`` that a user gave ``ProbabilisticLM``, also for a window without its tail.

It is written for the whole batch and the whole window. A forecast adds nothing to the cost or its
gradient, so with one as the tail, the leading entries are the gradient of the shorter window.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torchda.core.memory import pieces
from torchda.core.tensors import as_real
from torchda.problems.base import Objective
from torchda.problems.weak.objective import WeakObjective
from torchda.solvers.base import FinalState, Run
from torchda.solvers.tails import Minimize, forecast, in_order, tail_starts, with_forecast

Gradient = Callable[..., Tensor]


def call_gradient(
    function: Gradient, x: Tensor, *args: object, generator: torch.Generator
) -> Tensor:
    """Return the function's result, checked."""
    with torch.enable_grad():  # the function may well use autograd
        given = function(x, *args, generator=generator)
    gradient = as_real(given, "the result of gradient").detach().to(x)
    if gradient.shape != x.shape:
        raise ValueError(
            f"gradient returned shape {tuple(gradient.shape)} for x of shape {tuple(x.shape)}"
        )
    return gradient


def minimize_with_gradient(
    objective: Objective,
    run: Run,
    function: Gradient,
    minimizer: Callable[[Gradient], Minimize],
    member_bytes: float,
) -> FinalState:
    """Do as ``minimize_without_tails``. ``minimizer`` is given the gradient of each group."""
    if not isinstance(objective, WeakObjective) or (ends := tail_starts(objective, run)) is None:
        return minimizer(function)(objective, run, None)
    points, groups, finals = objective.start(), [], []
    for end in ends.unique().tolist():
        group = (ends == end).nonzero()[:, 0]
        # The outer loop must not split a group further: its gradient knows its members.
        for piece in pieces(len(group), member_bytes, group.device):
            groups.append(members := group[piece])
            part = objective.select(members)
            gradient = functools.partial(_of_part, function, points, members, part)
            finals.append(with_forecast(part, end, run, minimizer(gradient)))
    return in_order(groups, finals)


@torch.no_grad()
def _of_part(
    function: Gradient,
    points: Tensor,
    members: Tensor,
    part: WeakObjective,
    z: Tensor,
    generator: torch.Generator,
) -> Tensor:
    """Return the gradient at ``z``, which is ``part`` on a shorter window, among all ``points``."""
    x, theta = z.tensor_split([z.shape[1] - part.problem.estimate.size], 1)
    x = x.unflatten(1, (-1, part.problem.n))
    points[members] = part.pack(torch.cat([x, forecast(part, x, theta)], 1), theta)
    gradient = call_gradient(function, points.clone(), generator=generator)[members]
    of_states, of_theta = part.decode(gradient)
    return part.pack(of_states[:, : x.shape[1]], of_theta)
