"""Observations that move: time and memory against their number, beside SciPy's sparse matrices."""

from __future__ import annotations

import argparse

import numpy as np
import torch

import torchda as da
from experiments.benchmarks.peers import points as peer
from experiments.benchmarks.timing import in_new_process, in_turns, peak_bytes, timed, use_cores
from experiments.common import print_table

#: The shares of a cell's tracer that stay, and that move along each axis.
WEIGHTS, ITERATIONS = (0.8, 0.1, 0.1), 50


def drift(x: torch.Tensor) -> torch.Tensor:
    return WEIGHTS[0] * x + WEIGHTS[1] * x.roll(1, -1) + WEIGHTS[2] * x.roll(1, -2)


def measure(count: int, side: int, times: int) -> list[float]:
    """Return our first and later seconds from arrays to the analysis, the peer's, and our bytes."""
    use_cores(1)
    random = np.random.default_rng(0)
    positions, steps = random.uniform(0, side, (count, 2)), random.integers(0, times, count)
    values = np.sin(positions[:, 0] / 9) + random.normal(size=count)
    grid = da.Grid({"y": range(side), "x": range(side)}, periodic={"y": side, "x": side})
    solver = da.GaussNewton(step=da.ConjugateGradient(0, max_iterations=ITERATIONS))

    def ours() -> torch.Tensor:
        seen = da.Observations.at(grid, positions, values, steps, std=1.0)
        problem = da.StrongConstraint(drift, seen, 0.0, 1.0)
        return da.solve(problem, solver, max_iterations=1, backend="native", progress=False).x

    def theirs() -> np.ndarray:
        return peer.analysis(side, positions, values, steps, WEIGHTS, ITERATIONS)

    before = peak_bytes()
    first, x = timed(ours)
    held = peak_bytes() - before
    assert np.allclose(x, theirs(), atol=1e-3)
    return [first, *in_turns(ours, theirs, 3), held]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, for a check")
    sizes = [(10**5, 200, 24), (10**6, 200, 24), (10**5, 50, 1000), (10**6, 50, 1000)]
    rows = []
    for size in [(10**4, 50, 24)] if parser.parse_args().quick else sizes:
        first, ours, theirs, held = in_new_process(
            "experiments.benchmarks.points", "measure", *size
        )
        rows.append([f"{size[0]:,}", size[2], first, ours, theirs / ours, held / 2**20])
    header = ["Observations", "Times", "First call, s", "Later, s", "SciPy over ours", "Added MiB"]
    print_table(f"A drifting tracer, {ITERATIONS} inner iterations", header, rows)


if __name__ == "__main__":
    main()
