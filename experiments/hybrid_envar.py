"""Hybrid 4D-EnVar with three members on Lorenz-96, against each of its parts and the LETKF.

Each method is tuned on one set of truths, and scored on another.
"""

from __future__ import annotations

import argparse
import itertools
import warnings
from typing import Any

import torch
from torch import Tensor

import torchda as da
from experiments.common import Experiment, print_table

MEMBERS, WINDOW, BURN_IN = 3, 2, 40
#: The operators are linear, so one outer loop with a close inner one finds the minimum.
SOLVER = da.GaussNewton(step=da.ConjugateGradient(1e-2))
#: By method: the ensemble weights, radii, inflations and variances of B that are tried.
CHOICES: dict[str, tuple[list[Any], ...]] = {
    "static": ([0.0], [None], [1.0], [0.15, 0.2, 0.25, 0.3, 0.4, 0.6]),
    "ensemble": ([1.0], [3, 4, 5, 7], [1.08, 1.12, 1.18, 1.25], [0.25]),
    "hybrid": ([0.7, 0.85], [5, 7], [1.12, 1.18], [0.1, 0.2, 0.3]),
    "letkf": ([None], [3, 4, 5, 7], [1.08, 1.12, 1.18, 1.25], [0.25]),
}


class Twin:
    """All 40 variables, observed with R = I at every step of 0.05."""

    def __init__(self, runs: int, times: int, generator: torch.Generator) -> None:
        self.model = da.models.Lorenz96(40, dt=0.05)
        rest = torch.full((runs, 40), 8.0, dtype=torch.float64)
        start = da.spin_up(self.model, da.perturb(rest, 1.0, generator=generator), 200)
        self.truth = da.rollout(self.model, start, times).detach()
        self.observations = da.observe(self.truth, range(1, times + 1), 1.0, generator=generator)
        self.background = da.perturb(start, 0.25, generator=generator)

    def scores(self, weight: Any, radius: Any, inflation: float, variances: list[float]) -> Tensor:
        """Return the mean error at the windows' ends, ``(variances, runs)``.

        There no method has seen later observations than the filter has.
        """
        cov = da.DiagonalCovariance([[[variance]] for variance in variances])
        problem = da.StrongConstraint(self.model, self.observations, self.background, cov)
        taper = None if radius is None else da.GaspariCohn(radius, period=40)
        common: dict[str, Any] = {"localization": taper, "inflation": inflation}
        if weight is None:
            run = da.cycle(problem, da.LETKF(MEMBERS, **common), progress=False)
        else:
            method = da.EnVar(MEMBERS, ensemble_weight=weight, solver=SOLVER, **common)
            run = da.cycle(problem, method, window=WINDOW, max_iterations=1, progress=False)
        first = min(BURN_IN, len(run.steps) - WINDOW) + WINDOW - 1
        return run.rmse(self.truth)[..., first::WINDOW].mean(-1).nan_to_num(torch.inf)


def tuned(twin: Twin, choices: tuple[list[Any], ...]) -> tuple[Any, ...]:
    """Return the settings with the lowest mean score."""
    found = {}
    for settings in itertools.product(*choices[:3]):
        scores = twin.scores(*settings, choices[3]).mean(1).tolist()
        found |= {(*settings, b): score for b, score in zip(choices[3], scores, strict=True)}
    return min(found, key=found.__getitem__)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--methods", nargs="+", choices=list(CHOICES), default=list(CHOICES))
    experiment = Experiment(__doc__, parser)
    sizes = [(1, 2), (2, 4)] if experiment.quick else [(4, 240), (8, 1000)]
    training, test = (Twin(*size, experiment.generator) for size in sizes)
    warnings.simplefilter("ignore", da.ConvergenceWarning)  # poor settings lose track
    rows = []
    for name in experiment.options.methods:
        choices = tuple(values[:1] if experiment.quick else values for values in CHOICES[name])
        weight, radius, inflation, variance = best = tuned(training, choices)
        scores = test.scores(weight, radius, inflation, [variance])[0]
        rows.append([name, *best, scores.mean(), scores.min(), scores.max()])
    header = ["method", "weight", "radius", "inflation", "B", "error", "lowest", "highest"]
    print_table(f"RMS analysis error with {MEMBERS} members", header, rows)


if __name__ == "__main__":
    main()
