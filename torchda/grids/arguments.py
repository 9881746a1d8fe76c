"""A problem's covariance arguments, when its state lies on a grid."""

from __future__ import annotations

from typing import Any

from torchda.covariance.per_step import PerStep
from torchda.grids.covariance import GridCovariance, Layout
from torchda.grids.grid import Grid, near


def on_grid(cov: Any, grid: Grid | None, name: str) -> Any:
    """Return a field of variances as ``(n,)``, and refuse the covariance of another grid."""
    if grid is None:
        return cov
    if isinstance(cov, PerStep):
        if isinstance(cov.covariances, list | tuple):
            entries = enumerate(cov.covariances)
            return PerStep([on_grid(entry, grid, f"{name}[{k}]") for k, entry in entries])
        _require_same_cells(cov.covariances, grid, name)
        return cov
    _require_same_cells(cov, grid, name)
    dims = getattr(cov, "dims", None)
    labeled = dims is not None and set(grid.coords) <= set(dims) <= set(grid.dims)
    if labeled or getattr(cov, "shape", None) == grid.shape:
        return grid.flatten(cov, name)
    return cov


def _require_same_cells(cov: Any, grid: Grid, name: str) -> None:
    if isinstance(cov, GridCovariance) and _conflict(cov.grid, grid):
        raise ValueError(
            f"{name} was made for {cov.grid}, but the state lies on {grid}: "
            "use the state's grid.covariance"
        )


def _conflict(other: Layout, grid: Grid) -> bool:
    """Whether the same variable is another cell or channel in each.

    Masks and periods may differ, and so may axes of other names, as for distances in kilometers.
    """
    if (other.shape, other.channels) != (grid.shape, grid.channels):
        return True
    pairs = zip(other.coords, grid.coords, grid.spacing, strict=True)
    return any(
        theirs in grid.coords
        and (theirs != ours or not near(other.coords[ours], grid.coords[ours], spacing))
        for theirs, ours, spacing in pairs
    )
