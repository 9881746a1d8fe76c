"""Incremental 4D-Var on one core: large Lorenz-96 states, and a batch of shallow-water solves."""

from __future__ import annotations

import argparse
import functools

import numpy as np
import torch

import torchda as da
from experiments.benchmarks.peers import incremental as peers
from experiments.benchmarks.timing import (
    best_time,
    devices,
    in_new_process,
    peak_bytes,
    timed,
    use_cores,
)
from experiments.common import print_table
from experiments.lawless_nichols import MAX_LOOPS, twin

VARIANCE, WITHIN = 0.25, 1.001
#: Inner tolerances to try. Each method is shown with its fastest settings.
TOLERANCES = (0.1, 0.3)


def lorenz96(n: int) -> tuple[da.StrongConstraint, torch.Tensor]:
    """Return the problem and its background. The truth tiles one ring, to keep spin-up short."""
    generator = torch.Generator().manual_seed(0)
    start = 8 + torch.randn(min(n, 10_000), generator=generator, dtype=torch.float64)
    truth = da.spin_up(da.models.Lorenz96(len(start)), start, 200).repeat(n // len(start))
    model = da.models.Lorenz96(n).requires_grad_(False)
    states = da.rollout(model, truth, 8)
    seen = da.observe(states, [2, 4, 6, 8], VARIANCE, torch.arange(0, n, 2), generator=generator)
    background = da.perturb(truth, 1.0, generator=generator)
    return da.StrongConstraint(model, seen, background, 1.0), background


def ours(problem, tolerance: float, loops: int | None, **options) -> da.Solution:
    solver = da.GaussNewton(step=da.ConjugateGradient(tolerance))
    return da.solve(problem, solver, max_iterations=loops, progress=False, **options)


def footprint(n: int, tolerance: float, loops: int) -> tuple[float, float, int, float]:
    """Return the first call's time, a later one's, the process's peak memory, and J / n."""
    use_cores(1)
    solve = functools.partial(ours, lorenz96(n)[0], tolerance, loops)
    first, cost = timed(lambda: solve().cost.item())
    return first, min(timed(solve)[0] for _ in range(3)), peak_bytes(), cost / n


def large(n: int) -> None:
    problem, background = lorenz96(n)
    model, values = problem.model, problem.observations[0].values
    target = WITHIN * ours(problem, 0.1, None, ftol=1e-7).cost.item()
    runs = []
    for tolerance in TOLERANCES:
        loops = int((ours(problem, tolerance, 8).history.cost > target).sum())
        seconds, solution = best_time(functools.partial(ours, problem, tolerance, loops))
        runs.append((seconds, tolerance, loops, solution))
    seconds, tolerance, loops, solution = min(runs)
    assert solution.cost <= target
    inner = int(solution.history.inner_iterations.sum())
    work = f"{loops} outer, {inner} inner"
    rows = [[f"torchda, {solution.backend.name}", work, seconds, 1.0]]
    if "cuda" in devices():
        on_gpu = best_time(functools.partial(ours, problem.to("cuda"), tolerance, loops))[0]
        rows.append(["torchda, CUDA", work, on_gpu, on_gpu / seconds])
    eager = timed(lambda: ours(problem, tolerance, loops, backend="eager"))[0]
    rows.append(["torchda, eager", work, eager, eager / seconds])

    tries = []
    for history, search in ((3, None), (10, None), (10, "strong_wolfe")):
        given = model, background, values, VARIANCE, target, history, search
        spent, (cost, evaluations) = best_time(functools.partial(peers.lbfgs, *given), 2)
        if cost <= target:
            tries.append((spent, evaluations))
    spent, evaluations = min(tries)
    rows.append(["torch.optim.LBFGS", f"{evaluations} gradients", spent, spent / seconds])

    run = peers.lorenz96(background, values, VARIANCE, model.dt, tolerance, loops)
    spent, (x, count) = best_time(run, 2)
    assert count == inner and np.allclose(x, solution.x, atol=1e-6)
    rows.append(["the same method in JAX", work, spent, spent / seconds])
    title = f"Lorenz-96, {n:,} variables: to within 0.1% of the least cost"
    print_table(title, ["Method", "Work", "Seconds", "Over ours"], rows)

    module = "experiments.benchmarks.incremental"
    sizes = {k: in_new_process(module, "footprint", k, tolerance, loops) for k in (n, 10 * n)}
    rows = [[f"{k:,}", *times, peak / 2**30, cost] for k, (*times, peak, cost) in sizes.items()]
    rows.append(["ratio", *(b / a for a, b in zip(*sizes.values(), strict=True))])
    header = ["Variables", "First call, s", "Later call, s", "Peak GiB", "J / n"]
    print_table("Ten times the state, each in a new process", header, rows)


def shallow_water(members: int, steps: int, forms: int) -> None:
    problem, _ = twin(0.05, members, torch.Generator().manual_seed(0), steps)
    solve = functools.partial(ours, tolerance=0.1, loops=MAX_LOOPS, gtol=0.1)
    seconds, solution = best_time(functools.partial(solve, problem), 2)
    rows = [[f"torchda, {solution.backend.name}", seconds, 1.0]]
    if "cuda" in devices():
        on_gpu = best_time(functools.partial(solve, problem.to("cuda")), 2)[0]
        rows.append(["torchda, CUDA", on_gpu, on_gpu / seconds])
    given = problem.model, problem.background[0], problem.observations[0].values
    runners = peers.shallow_water(*given, 0.1, 0.1, MAX_LOOPS)
    for name, run in list(runners.items())[:forms]:
        spent, (x, counts) = best_time(run, 1)
        assert (counts == solution.history.inner_iterations.sum(1).numpy()).all()
        assert np.allclose(x, solution.x, atol=1e-6)
        rows.append([f"JAX, {name}", spent, spent / seconds])
    title = f"Shallow water, {members} realizations of 5% noise"
    print_table(title, ["Method", "Seconds", "Over ours"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, for a check")
    quick = parser.parse_args().quick
    use_cores(1)
    large(10_000 if quick else 100_000)
    shallow_water(*((2, 10, 1) if quick else (16, 50, 2)))


if __name__ == "__main__":
    main()
