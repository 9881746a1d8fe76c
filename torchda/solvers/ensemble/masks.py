"""Which cells of a masked grid an analysis must correct."""

from __future__ import annotations

import torch
from torch import Tensor

from torchda.solvers.ensemble.dynamics import Dynamics


@torch.no_grad()
def analyzed_cells(dynamics: Dynamics) -> Tensor | None:
    """Return the variables that are not masked, ``(n,)``, or None if all must be corrected.

    A model that carries masked cells into the others would bring back the errors that an analysis
    left there. One step from two states, which differ on masked cells alone, tells whether it does.
    """
    problem, sample = dynamics.problem, dynamics.placeholder
    if problem.grid is None or problem.grid.mask is None:
        return None
    active, n = problem.grid.active().to(problem.device), problem.n
    generator = torch.Generator(problem.device).manual_seed(0)
    noise = sample.new_empty(2, n).uniform_(generator=generator)
    pair = sample.repeat(problem.count, 2, 1)
    pair[..., :n] += 0.1 * (1 + sample[:n].abs()) * noise.where(~active, noise[0])
    moved = dynamics.run(pair, 0, [1])[:, :, 0, :n]
    first, second = moved[..., active].nan_to_num(0, 0, 0).unbind(1)
    rounding = 16 * torch.finfo(first.dtype).eps * first.abs().amax(1, keepdim=True)
    return None if ((first - second).abs() > rounding).any() else active
