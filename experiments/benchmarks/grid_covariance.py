"""A grid's covariance: its largest errors against the kernel, and its cost on a million cells."""

from __future__ import annotations

import argparse
import itertools
import time

import numpy as np
import torch
from scipy.ndimage import binary_erosion, gaussian_filter

import torchda as da
from experiments.benchmarks.timing import use_cores
from experiments.common import print_table

KERNELS = {"soar": lambda r: (1 + r) * (-r).exp(), "gaussian": lambda r: (-r * r / 2).exp()}
#: The cells of each grid, and its length scales in cells.
CASES = {
    (9000,): (0.5, 1.4, 2.4, 5.2, 40, 20000),
    (101, 111): (0.5, 1.4, 2.4, 3, 5.2, 12, 300),
    (20, 22, 24): (1, 1.8, 3.2),
}


def make_grid(cells: tuple[int, ...], land: float | None) -> da.Grid:
    """Return a grid with 30% of its cells masked, in patches some ``land`` cells wide, or none."""
    coords = {name: range(size) for name, size in zip("xyz", cells, strict=False)}
    if land is None:
        return da.Grid(coords)
    height = gaussian_filter(np.random.default_rng(0).normal(size=cells), land)
    return da.Grid(coords, mask=height > np.quantile(height, 0.3))


def errors(grid: da.Grid, length: float, kernel: str) -> list[float]:
    """Return the largest error of variance and of correlation, in 60 rows of the matrix."""
    active, random = grid.active(), np.random.default_rng(0)
    sea = active.view(grid.cells).numpy()
    border = np.flatnonzero(sea & ~binary_erosion(sea))  # the edges and the coasts
    rows = torch.tensor([*random.choice(border, 30), *random.choice(np.flatnonzero(sea), 30)])
    units = torch.nn.functional.one_hot(rows, grid.size).double()
    cov, points = grid.covariance(length, 1.0, kernel), grid.points()
    stated = KERNELS[kernel]((points[rows, None] - points).norm(dim=-1) / length) * active
    wrong = (cov.color(cov.color_transposed(units)) - stated).abs()
    return [float((wrong * units).max()), float(wrong.max())]


def seconds(grid: da.Grid, kernel: str) -> list[float]:
    """Return the processor's time to build, to color and to whiten, for L of 10 cells."""
    marks = [time.process_time()]
    cov = grid.covariance(10, 1.0, kernel)
    marks.append(time.process_time())
    for product in (cov.color, cov.whiten):
        product(torch.ones(grid.size, dtype=torch.float64))
        marks.append(time.process_time())
    return np.diff(marks).tolist()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, for a check")
    quick = parser.parse_args().quick
    use_cores(1)
    rows = []
    for cells, lengths in ({(50, 50): (3,)} if quick else CASES).items():
        for kernel, land in itertools.product(KERNELS, (None, 3)):
            grid = make_grid(cells, land)
            worst = np.max([errors(grid, length, kernel) for length in lengths], 0)
            rows.append([str(cells), kernel, str(bool(land)), *(f"{e:.0e}" for e in worst)])
    print_table("Largest errors", ["Cells", "Kernel", "Masked", "Variance", "Correlation"], rows)
    side, rows = 50 if quick else 1000, []
    for kernel, land in itertools.product(KERNELS, (None, side / 25)):
        rows.append([kernel, str(bool(land)), *seconds(make_grid((side, side), land), kernel)])
    header = ["Kernel", "Masked", "Build, s", "color, s", "whiten, s"]
    print_table(f"{side} by {side} cells", header, rows)


if __name__ == "__main__":
    main()
