"""Shared parameters: one joint fit of many logistic growth curves, beside SciPy's sparse one."""

from __future__ import annotations

import argparse

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import least_squares

import torchda as da
from experiments.benchmarks.timing import best_time, use_cores
from experiments.common import print_table

STEPS, STD = 20, 0.05
#: The first guesses of a member's start and limit, and of the shared rate.
START, LIMIT, RATE = 0.3, 2.0, 0.3


class Logistic(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.limit, self.rate = (
            torch.nn.Parameter(torch.tensor(v).double()) for v in (LIMIT, RATE)
        )

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return x + self.rate * x * (1 - x / self.limit)


def curves(z: np.ndarray, derived: bool = False) -> np.ndarray:
    """Return the states, or their derivatives by a member's start and limit and by the rate."""
    x, limit, rate = z[:-1:2], z[1:-1:2], z[-1]
    slope, found = np.zeros((3, len(x))), []
    slope[0] = 1
    for _ in range(STEPS):
        share = x / limit
        if derived:
            slope = slope * (1 + rate * (1 - 2 * share))
            slope[1:] += rate * share**2, x * (1 - share)
        x = x + rate * x * (1 - share)
        found.append(slope.T if derived else x)
    return np.stack(found, 1)


def by_scipy(values: np.ndarray) -> np.ndarray:
    """The trust-region method with LSMR, and the Jacobian by hand as a sparse matrix."""
    count = len(values)
    columns = np.stack(
        [2 * np.arange(count), 2 * np.arange(count) + 1, np.full(count, 2 * count)], 1
    )
    pattern = columns.repeat(STEPS, 0).ravel(), np.arange(0, 3 * values.size + 1, 3)
    return least_squares(
        lambda z: (curves(z) - values).ravel() / STD,
        np.r_[np.tile([START, LIMIT], count), RATE],
        lambda z: sparse.csr_array((curves(z, derived=True).ravel() / STD, *pattern)),
        x_scale="jac",
    ).x


def measure(count: int) -> list:
    random = np.random.default_rng(0)
    truth = np.r_[random.uniform([0.2, 1.5], [0.5, 3], (count, 2)).ravel(), 0.4]
    values = curves(truth) + STD * random.normal(size=(count, STEPS))
    seen = da.Observations(values[..., None], range(1, STEPS + 1), std=STD)
    problem = da.StrongConstraint(Logistic(), seen, [START], None, ["limit", "rate"], shared="rate")
    seconds, solution = best_time(lambda: da.solve(problem, backend="native", progress=False))
    spent, z = best_time(lambda: by_scipy(values))
    assert solution.converged.all()
    assert abs(solution.parameters["rate"][0] - z[-1]) < 0.05 * solution.parameter_std["rate"][0]
    iterations = int(solution.iterations[0])
    return [f"{count:,}", iterations, seconds, 1e6 * seconds / count / iterations, spent / seconds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, for a check")
    counts = (100,) if parser.parse_args().quick else (1000, 10_000, 100_000)
    use_cores(1)
    header = ["Members", "Iterations", "Seconds", "µs per member and iteration", "SciPy over ours"]
    print_table("A shared growth rate", header, map(measure, counts))


if __name__ == "__main__":
    main()
