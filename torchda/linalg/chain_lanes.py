"""Calls the kernels of ``kernels/chain.py``, which the weak constraint prefers to plain torch."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchda.jit.llvm import Kernel, Target
from torchda.linalg.chain import Chain, Request
from torchda.linalg.direction import Direction
from torchda.linalg.kernels.ridge import COLUMNS

#: The largest v that is solved for in lanes. Larger blocks outgrow the cache, and suit LAPACK.
LANE_BLOCK = 128
#: A lone chain of this many steps is bound by memory, which idle lanes would only fill.
LONG_CHAIN = 2000


def lanes_for(rows: int, steps: int, target: Target) -> int:
    """Return how many members the kernels take at a time."""
    return 1 if rows == 1 and steps >= LONG_CHAIN else target.lanes(torch.float64)


def solve_in_lanes(
    kernel: Kernel, chain: Chain, request: Request, **source: Any
) -> tuple[Direction, Tensor]:
    """Return what ``ChainSolver.solve`` does. ``source`` has the arguments that the links need."""
    z, held, force = request.z, request.held, request.force
    rows, steps = len(z), len(chain.schedule.starts) - 2
    _, count, m = chain.jacobian.shape
    step = kernel.target.empty(z, *z.shape)
    numbers = kernel.target.empty(z, rows, COLUMNS)
    information = kernel.target.empty(z, rows, m, m)
    kernel(
        rows,
        steps * (m + 4) ** 3,
        z=z,
        plain=request.plain,
        scaled=request.scaled,
        # Without ``holds`` or ``forced`` the kernel reads nothing of these, so any tensor serves.
        held=z if held is None else held.to(z.dtype),
        force=z if force is None else force,
        root=chain.root,
        whitener=chain.whitener,
        jacobian=chain.jacobian,
        residual=chain.residual,
        tolerance=z.new_full((1,), chain.tolerance),
        order=chain.schedule.order,
        starts=chain.schedule.starts,
        **source,
        steps=steps,
        count=count,
        varies=int(chain.root.shape[1] > 1),
        holds=int(held is not None),
        forced=int(force is not None),
        step=step,
        numbers=numbers,
        information=information,
    )
    return Direction(step, *numbers.T.contiguous().unbind()), information


def covariances_in_lanes(
    kernel: Kernel, chain: Chain, request: Request, first: Tensor, step: int, **source: Any
) -> tuple[Tensor, Tensor]:
    """Return what ``Posterior.moments`` does, given the covariance of v_0 and full rank."""
    (rows, m, _), times = first.shape, len(chain.schedule.starts) - 1
    variances = kernel.target.empty(first, rows, times, m)
    covariance = kernel.target.empty(first, *first.shape)
    solve_in_lanes(
        kernel,
        chain,
        request,
        first=first,
        wanted=step,
        variances=variances,
        covariance=covariance,
        **source,
    )
    return variances, covariance
