"""Map a day of wave heights in the North Atlantic from one satellite, and score on another."""

from __future__ import annotations

import math
import warnings
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchda as da
from experiments.common import Experiment, data_folder, panels, print_columns, read_reference

GRID = da.Grid({"lat": np.arange(30.0, 61), "lon": np.arange(310.0, 351)})
#: The mean height in m, and the share of a departure from it that outlasts an hour.
MEAN, MEMORY = 4.0, math.exp(-1 / 24)


def read(folder: Path, satellite: str) -> da.Observations:
    """Return one satellite's heights within the grid, each at its nearest hour."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*outside the grid")  # the tracks circle the globe
        return da.read_observations(
            folder / f"*_{satellite}_*.nc",
            columns="VAVH",
            position=["latitude", "longitude"],
            grid=GRID,
            start="2022-02-01",
            step="1h",
            std=0.3,
        )


def relax(x: Tensor) -> Tensor:
    return MEAN + MEMORY * (x - MEAN)


def problem(observations: da.Observations) -> da.WeakConstraint:
    """Q is such that the prior's variance is the same at every step."""
    background = torch.full(GRID.shape, MEAN, dtype=torch.float64)
    cov, noise = (GRID.covariance(3.0, 1.5**2 * s, kernel="soar") for s in (1, 1 - MEMORY**2))
    return da.WeakConstraint(relax, observations, background, cov, noise, steps=24)


def rmse(observations: da.Observations, predicted: Tensor | float) -> float:
    return float((observations.values - predicted).square().mean().sqrt())


def main() -> None:
    experiment, folder = Experiment(__doc__), data_folder("altimetry")
    assimilated, withheld = read(folder, "s3a"), read(folder, "s3b")
    solution = experiment.solve(problem(assimilated))

    reference = read_reference(folder / "reference.json")
    error = rmse(withheld, withheld.predict(solution.trajectory))
    height = solution.trajectory[12].view(GRID.shape)[45 - 30, 330 - 310]
    rows = [
        ("points of Sentinel-3A", len(assimilated.steps), "assimilated"),
        ("points of Sentinel-3B", len(withheld.steps), "withheld"),
        ("cost", solution.cost, "cost"),
        ("RMSE on 3B (m)", error, "withheld_rmse"),
        ("that of the prior (m)", rmse(withheld, MEAN), "withheld_rmse_of_the_prior_mean"),
        ("height at noon, 45N 330E (m)", height, "step_12_at_45N_330E"),
    ]
    labels, ours, keys = zip(*rows, strict=True)
    exact = reference and [reference[key] for key in keys]
    title = "Against the exact analysis" if exact else "The analysis"
    print_columns(title, [("", labels), ("torchda", ours), ("reference", exact)])
    print(f"\n{solution}")

    figure, axes = panels(2, 2)
    da.plot.maps(solution, axes, step=13, samples=2 if experiment.quick else None)
    experiment.save(figure, "altimetry")


if __name__ == "__main__":
    main()
