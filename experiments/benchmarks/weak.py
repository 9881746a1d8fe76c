"""Weak-constraint Gauss-Newton on one core, against numba and SciPy's banded Cholesky.

Both sides take the same full steps from the same first guess. Our time is that of ``solve`` and of
reading the trajectory. Neither side's compilation is timed.
"""

from __future__ import annotations

import functools

import torch

import torchda as da
from experiments.benchmarks import timing
from experiments.common import Experiment, print_table

ALPHA, ITERATIONS = 0.004, 4


def twin(name: str, members: int, steps: int) -> da.WeakConstraint:
    """Return Abedini and Dubinkina's problem, with noisy observations at every tenth step."""
    generator = torch.Generator().manual_seed(0)
    if name == "Lorenz-63":
        model, observed = da.models.Lorenz63(0.005, "euler"), [0]
    else:
        model, observed = da.models.Lorenz96(40, 0.0025, "euler"), list(range(0, 40, 2))
    start = da.perturb(torch.ones(members, model.n, dtype=torch.float64), 1.0, generator=generator)
    with torch.no_grad():
        truth = da.rollout(model, da.spin_up(model, start, 1000), steps)
    seen = da.observe(truth, range(0, steps + 1, 10), 1e-4, observed, generator=generator)
    guess = da.perturb(truth, 1.0, generator=generator)
    return da.WeakConstraint.from_alpha(
        model, seen, guess[:, 0], ALPHA, first_guess=guess, insert_observations=False
    )


def ours(problem: da.WeakConstraint) -> torch.Tensor:
    backend = "native" if problem.device.type == "cpu" else "auto"
    options = {"max_iterations": ITERATIONS, "backend": backend, "progress": False}
    solution = da.solve(problem, da.GaussNewton(), **options)
    if not (solution.iterations == ITERATIONS).all():
        raise SystemExit("a member stopped early, so the work is not equal")
    return solution.x


def compare(name: str, members: int, steps: int, repeats: int) -> list[list[object]]:
    from experiments.benchmarks.peers import banded

    problem, rows = twin(name, members, steps), []
    seen = problem.observations[0]
    data = problem.first_guess.numpy(), seen.values.numpy(), seen.steps, seen.operator.numpy()
    peers = {"as numbered": False} | ({"ring folded": True} if name == "Lorenz-96" else {})
    for device in timing.devices():
        moved = problem.to(device)
        run = functools.partial(ours, moved)
        for form, fold in peers.items():
            other = functools.partial(banded.solve, *data, ALPHA, problem.dt, ITERATIONS, fold)
            x, expected = run(), other()
            seconds, peer = timing.in_turns(run, other, repeats * (30 if members == 1 else 1))
            torch.testing.assert_close(x.cpu(), torch.from_numpy(expected), rtol=0, atol=1e-6)
            rows.append([name, members, steps, device, form, seconds, peer, peer / seconds])
    return rows


def growth(name: str, members: int, steps: int) -> tuple[float, float]:
    """Return the seconds of a solve, and the bytes by which the problem raises the peak memory."""
    timing.use_cores(1)
    ours(twin(name, members, 50))
    before = timing.peak_bytes()
    problem = twin(name, members, steps)
    return timing.best_time(lambda: ours(problem), 2)[0], timing.peak_bytes() - before


def print_growth() -> None:
    rows = []
    for name, members in (("Lorenz-63", 500), ("Lorenz-96", 16)):
        short, long = (
            timing.in_new_process("experiments.benchmarks.weak", "growth", name, members, steps)
            for steps in (500, 5000)
        )
        ratios = long[0] / short[0], long[1] / max(short[1], 1)
        rows.append([name, members, long[0], ratios[0], long[1] / 2**20, ratios[1]])
    header = ["model", "members", "seconds", "time ratio", "MiB", "memory ratio"]
    print_table("5,000 steps against 500", header, rows)


def main() -> None:
    quick = Experiment(__doc__).quick
    timing.use_cores(1)
    if not quick:
        print_growth()
    cases = [("Lorenz-63", 1000, 500), ("Lorenz-96", 32, 500), ("Lorenz-63", 1, 20_000)]
    if quick:
        cases = [("Lorenz-63", 16, 200), ("Lorenz-96", 4, 200)]
    rows = [row for case in cases for row in compare(*case, repeats=1 if quick else 3)]
    header = ["model", "members", "steps", "device", "peer", "ours, s", "peer, s", "speedup"]
    print_table(f"{ITERATIONS} Gauss-Newton iterations", header, rows)


if __name__ == "__main__":
    main()
