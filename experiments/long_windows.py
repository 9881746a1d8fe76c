"""The default solver beside REG on long chaotic windows, observed every second step."""

from __future__ import annotations

import time
import warnings

import torch

import torchda as da
from experiments.cartis import SOLVERS, SYSTEMS
from experiments.common import Experiment, print_table

#: The system, the steps, the background error as a share of the state's size, and the members.
CASES = [
    ("L63", 10, 0.1, 1000),
    ("L63", 200, 0.5, 200),
    ("L63", 400, 0.5, 200),
    ("L96", 40, 0.5, 200),
]


def main() -> None:
    experiment, rows = Experiment(__doc__), []
    warnings.simplefilter("ignore", da.ConvergenceWarning)
    for name, steps, error, members in [("L63", 40, 0.5, 8)] if experiment.quick else CASES:
        (model, observed, size, _), generator = SYSTEMS[name], experiment.generator
        start = torch.rand(members, model.n, generator=generator, dtype=torch.float64)
        truth, b = (
            da.rollout(model, da.spin_up(model, start, 1000), steps).detach(),
            (error * size) ** 2,
        )
        times = range(2, steps + 1, 2)
        observations = da.observe(truth, times, (size / 10) ** 2, observed, generator=generator)
        given = model, observations, da.perturb(truth[:, 0], b, generator=generator), b
        from_truth = da.StrongConstraint(*given, first_guess=truth[:, 0])
        best = experiment.solve(from_truth, da.LevenbergMarquardt(), ftol=1e-8).cost
        problem = da.StrongConstraint(*given)
        for label, solver, most in (("REG", SOLVERS["REG"], 60), ("default", None, None)):
            clock = time.perf_counter()
            solution = experiment.solve(problem, solver, max_iterations=most)
            seconds = time.perf_counter() - clock
            shares = solution.cost <= problem.cost(truth[:, 0]), solution.cost <= 1.01 * best
            shares += (solution.implausible, solution.converged)
            rows.append(
                [name, steps, members, label, *(s.double().mean() for s in shares), seconds]
            )
    header = ["model", "steps", "members", "solver", "at most the truth's cost"]
    header += ["within 1% of the minimum near the truth", "implausible", "converged", "seconds"]
    print_table("Shares of the members", header, rows)


if __name__ == "__main__":
    main()
