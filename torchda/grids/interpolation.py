"""Multilinear interpolation from a grid to points: the operator of ``Observations.at``.

A point's stencil is the 2^d variables around it and their weights. Stencils reach the operator as
its inputs ``u``, so that one kernel serves all points at all times.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.core.tensors import as_real
from torchda.core.warning import warn
from torchda.grids.grid import Grid


@dataclass(frozen=True)
class Interpolation:
    """H x = Σ_j weights_j x[indices_j], for each of p points.

    A row of ``u`` holds the indices and then the weights, each as ``(corners, p)``. In an
    ``Observations``, p is 1 and the point's position follows. A problem packs the points of a step
    into rows of p = ``width``.
    """

    grid: Grid
    width: int = field(default=1, compare=False)

    @property
    def corners(self) -> int:
        """The number of variables in a stencil."""
        return int(2 ** len(self.grid.cells))

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        count = u.shape[1] // (2 * self.corners) * self.corners
        indices, weights = u[:, :count].long(), u[:, count : 2 * count]
        terms = x.flatten(1).gather(1, indices) * weights
        return terms.unflatten(1, (self.corners, -1)).sum(1)

    def parts(self, table: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Split an ``Observations``' inputs into indices, weights and positions, a row a point."""
        rows = table.reshape(-1, *table.shape[-2:])[0]
        indices, weights, positions = rows.tensor_split([self.corners, 2 * self.corners], 1)
        return indices, weights, positions


def located(grid: Grid, positions: Any, channel: Any = None) -> tuple[Tensor, Tensor, int]:
    """Return the inputs of an ``Interpolation``, which points they are for, and the number given.

    One warning counts the points that are left out. A point is on the cell that is nearest to it.
    """
    given = _as_positions(grid, positions)
    exact, rounding = given.double(), 2 * torch.finfo(given.dtype).eps * given.abs().double()
    pairs = zip(grid.axes, exact.T, rounding.T, strict=True)
    cells = torch.stack([axis.in_cells(along, margin) for axis, along, margin in pairs], 1)
    placed, inside = exact.isfinite().all(1), cells.isfinite().all(1)
    indices, weights = _stencils(grid, cells.nan_to_num(0))
    kept = inside
    if grid.mask is not None:
        nearest, weights = weights.amax(1), weights * grid.active()[indices]
        largest, corner = weights.max(1, keepdim=True)
        kept = inside & (largest[:, 0] >= nearest - 1e-9)
        # The state need not be finite on a masked cell, so a weight of 0 is not enough.
        indices = indices.where(weights > 0, indices.gather(1, corner))
        weights = weights / weights.sum(1, keepdim=True)
    reasons = {
        "with no position": ~placed,
        "outside the grid": placed & ~inside,
        "on masked cells": inside & ~kept,
    }
    _report(grid, exact, reasons, kept)
    indices += _channel_indices(grid, channel, len(given))[:, None] * int(np.prod(grid.cells))
    origin, spacing = cells.new_tensor([(axis.origin, axis.spacing) for axis in grid.axes]).T
    table = torch.cat([indices.double(), weights, origin + spacing * cells], 1)
    return table[kept], kept.nonzero()[:, 0], len(given)


def _as_positions(grid: Grid, positions: Any) -> Tensor:
    names = list(grid.coords)
    if hasattr(positions, "keys") and set(names) <= set(positions.keys()):
        positions = np.stack([np.asarray(positions[name]) for name in names], 1)
    given = as_real(positions, "positions").detach().cpu()
    if given.ndim == 1 and len(names) == 1:
        given = given[:, None]
    if given.ndim != 2 or given.shape[1] != len(names) or not len(given):
        raise ValueError(
            f"positions has shape {tuple(given.shape)}, but must be (count, {len(names)}), with "
            f"the columns {names}"
        )
    return given


def _stencils(grid: Grid, cells: Tensor) -> tuple[Tensor, Tensor]:
    """Return the indices and the weights, ``(count, 2^d)``, of positions counted in cells."""
    weights = torch.ones_like(cells[:, :1])
    indices = torch.zeros_like(weights, dtype=torch.long)
    for axis, along in zip(grid.axes, cells.T, strict=True):
        lower = along.floor().clamp(max=axis.size - 1 if axis.wraps else axis.size - 2)
        pair = torch.stack([lower, (lower + 1) % axis.size], 1).long()
        shares = torch.stack([1 - (along - lower), along - lower], 1)
        indices = (indices[:, :, None] * axis.size + pair[:, None]).flatten(1)
        weights = (weights[:, :, None] * shares[:, None]).flatten(1)
    return indices, weights


def _report(grid: Grid, positions: Tensor, reasons: dict[str, Tensor], kept: Tensor) -> None:
    if kept.all():
        return
    counts = ", ".join(f"{int(at.sum())} {why}" for why, at in reasons.items() if at.any())
    if not kept.any():
        columns = (along[along.isfinite()] for along in positions.T)
        spans = [f"{c.min():g} to {c.max():g}" if len(c) else "NaN" for c in columns]
        raise ValueError(
            f"no observation lies on {grid}: {counts}. The columns of positions must be "
            f"{list(grid.coords)}, in that order, and they span {spans}"
        )
    left = int((~kept).sum())
    for name, axis, along in zip(grid.coords, grid.axes, positions.T, strict=True):
        beyond = axis.in_cells(along, torch.zeros_like(along)).isnan() & along.isfinite()
        if axis.could_wrap and (beyond & ~kept).any():
            counts += f". {name!r} circles the globe: pass periodic={{{name!r}: 360}} to the grid"
    warn(f"{left} of {len(kept)} observations were left out: {counts}")


def _channel_indices(grid: Grid, channel: Any, count: int) -> Tensor:
    """Return the index of each point's channel, ``(count or 1,)``."""
    names = grid.channels or ()
    if channel is None:
        if len(names) > 1:
            raise ValueError(f"the grid has the channels {list(names)}: say which with channel=")
        return torch.zeros(1, dtype=torch.long, device="cpu")
    if not names:
        raise ValueError(f"channel is {channel!r:.60}, but the grid has no channels: leave it out")
    given = np.atleast_1d(channel.cpu() if isinstance(channel, Tensor) else channel)
    if given.shape not in ((1,), (count,)):
        raise ValueError(f"channel has shape {given.shape}, but must be one name, or {count}")
    distinct, inverse = np.unique(given.astype(str), return_inverse=True)
    known = list(map(str, range(len(names)))) if given.dtype.kind in "iu" else list(names)
    if unknown := [name for name in distinct.tolist() if name not in known]:
        raise ValueError(f"channel has {unknown[0]!r}, but the grid's channels are {list(names)}")
    return torch.from_numpy(np.array([known.index(name) for name in distinct])[inverse])


def row_width(grid: Grid, steps: np.ndarray) -> int:
    """Return how many points to pack in a row: the power of two that takes the least work.

    Each row takes a pass over the state and a call. Each place takes a stencil, whether or not it
    is padding, and adds to the time that a kernel takes to build.
    """
    counts = np.unique(steps, return_counts=True)[1]
    call, build = 2000, 200  # in entries of the state, and in rows

    def work(width: int) -> int:
        rows = int((-(-counts // width)).sum())
        return int(rows * (grid.size + call) + (rows + build) * width * 2 ** (len(grid.cells) + 1))

    return int(min((2**power for power in range(int(counts.max()).bit_length() + 1)), key=work))
