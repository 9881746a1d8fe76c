"""``backend="auto"`` against each back end by name, on Lorenz-96 of many sizes, builds included.

Every solve runs in a new process that has imported torchda and built nothing. It uses the default
solver on 8 steps, with every second variable observed at every second step. A back end is stopped
once it has taken twice as long as ``auto``, and ``compile`` is tried only where it could win.
"""

from __future__ import annotations

import argparse
import functools
import multiprocessing
import subprocess
import sys
import warnings
from collections.abc import Callable
from typing import Any

import torch

import torchda as da
from experiments.benchmarks import strong, timing
from experiments.benchmarks.peers import strong as peers
from experiments.common import print_table

#: The members for each number of variables.
SIZES = {
    10: (1, 10, 100, 1_000, 10_000),
    40: (1, 10, 100, 1_000),
    100: (1, 10, 100),
    300: (1, 10, 100),
    1_000: (1, 10, 100),
    10_000: (1, 10),
}
QUICK = {10: (1,), 300: (2,)}
#: No build by torch.compile has taken fewer seconds.
SHORTEST_COMPILE = 10
#: The imports and the solve of a single problem, for torchda and for SciPy.
SCRIPTS = [
    (
        "import torchda as da",
        "seen = da.Observations(y, [steps], 1.0, [0, 2]); model = da.models.Lorenz63(0.025, 'rk2');"
        "s = da.solve(da.StrongConstraint(model, seen, xb[0], 1.0));"
        "result = float(s.cost), s.backend.name",
    ),
    (
        "import scipy.optimize; from experiments.benchmarks.peers.strong import *",
        "case = LORENZ63._replace(background_var=1.0);"
        "result = scipy_loop(case, steps)(np.array(xb), np.array(y))",
    ),
]


def twin(n: int, members: int, steps: int = 8) -> da.StrongConstraint:
    generator, model = torch.Generator().manual_seed(0), da.models.Lorenz96(n, peers.DT)
    x0 = da.spin_up(model, torch.rand(n, generator=generator, dtype=torch.float64), 200)
    truth = da.rollout(model, x0, steps).expand(members, -1, -1)
    seen = range(2, steps + 1, 2)
    observations = da.observe(truth, seen, 0.25, list(range(0, n, 2)), generator=generator)
    background = da.perturb(truth[:, 0], 1.0, generator=generator)
    return da.StrongConstraint(model, observations, background, 1.0)


def cold(function: Callable[[], Any], limit: float | None = None) -> tuple[float, Any] | None:
    """Time a function in a forked process, or give up after ``limit`` seconds."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    process = context.Process(target=lambda: theirs.send(timing.timed(function)))
    process.start()
    theirs.close()
    try:
        return ours.recv() if ours.poll(limit) else None
    finally:
        process.kill()
        process.join()


def steadied(function: Callable[[], Any], limit: float | None = None) -> tuple[float, Any] | None:
    """Return the best of three cold runs if they are short, since one varies by a third."""
    first = cold(function, limit)
    if first is None or first[0] > 1:
        return first
    return min(filter(None, (first, cold(function, limit), cold(function, limit))))


def solver(problem: da.StrongConstraint, backend: str) -> Callable[[], tuple[str, float]]:
    def solve() -> tuple[str, float]:
        solution = da.solve(problem, backend=backend, progress=False)
        return solution.backend.name, float(solution.cost.median())

    return solve


def row(n: int, members: int) -> list[Any]:
    problem = twin(n, members)
    auto, (chosen, cost) = steadied(solver(problem, "auto"))
    seconds, limit = {}, 2 * auto + 0.1
    for backend in ("native", "eager", "compile"):
        if backend != "compile" or auto > SHORTEST_COMPILE:
            timed = steadied(solver(problem, backend), limit)
            seconds[backend], (_, found) = timed or (None, ("", cost))
            if abs(found / cost - 1) > 1e-6:
                raise SystemExit(f"{backend} reaches cost {found}, but auto reaches {cost}")
    cells = [seconds.get(name, "") or f"> {limit:.2g}" for name in ("native", "eager")]
    best = min(filter(None, seconds.values()), default=auto)
    return [n, members, chosen, auto, *cells, seconds.get("compile") or "", auto / best]


def single(steps: int) -> list[Any]:
    """One Lorenz-63 problem, against SciPy: the solve alone, and a whole script."""
    _, background, values = strong.twin(peers.LORENZ63._replace(background_var=1.0), 1, steps)
    data = f"steps, xb, y = {steps}, {background.tolist()}, {values.tolist()}"
    cells = []
    for imports, solve in SCRIPTS:
        clock = f"start = time.perf_counter(); {solve}; print(time.perf_counter() - start, *result)"
        command = [sys.executable, "-c", f"import time; {imports}; {data}; {clock}"]
        whole, output = timing.timed(functools.partial(subprocess.check_output, command, text=True))
        cells.append((whole, *output.split()))
    (whole, own, cost, chosen), (peer_whole, peer, peer_cost) = cells
    if float(cost) > 1.0001 * float(peer_cost):
        raise SystemExit(f"torchda reaches cost {cost}, but SciPy reaches {peer_cost}")
    own, peer = float(own), float(peer)
    return [steps, chosen, own, peer, own / peer, whole, peer_whole, whole / peer_whole]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, for a check")
    sizes = QUICK if parser.parse_args().quick else SIZES
    timing.use_cores(1)
    warnings.simplefilter("ignore", da.ConvergenceWarning)
    table = [row(n, members) for n, counts in sizes.items() for members in counts]
    header = ["Variables", "Members", "Chosen", "auto", "native", "eager", "compile", "Over best"]
    print_table("Seconds for the first solve in a process", header, table)
    print(f"\nauto takes at most {max(r[-1] for r in table):.2f} times the best.")
    singles = [single(steps) for steps in ((8,) if sizes is QUICK else (8, 40, 80))]
    header = ["Steps", "Chosen", "Solve", "SciPy's", "Ratio", "With imports", "SciPy's", "Ratio"]
    print_table("Seconds for one Lorenz-63 problem", header, singles)


if __name__ == "__main__":
    main()
