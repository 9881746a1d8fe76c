"""Sharded solves: two workers against one, a million members' memory, and the cost of a shard."""

from __future__ import annotations

import pickle
import tempfile
import time
import warnings
from typing import Any

import numpy as np
import torch

import torchda as da
from experiments.benchmarks.timing import peak_bytes, timed
from experiments.common import Experiment, print_table
from torchda.cli.twin import twin_problem
from torchda.cluster import connect

SOLVER = da.GaussNewton(search=da.Regularization())
OPTIONS = {"max_evaluations": 100, "ftol": 1e-5, "history": False, "progress": False}


def sweep(problem: Any, client: Any, size: int | None, **options: Any) -> da.Solution:
    return da.solve_sharded(problem, SOLVER, client=client, shard_size=size, **OPTIONS, **options)


def scaling(client: Any, seconds: float, shards: int, window: int) -> None:
    """Time one job on both workers, retire one, and time it again. It leaves one worker."""
    pilot = twin_problem("lorenz96", 16 * shards, window, 0)
    for _ in range(2):  # until both workers have built the kernels
        sweep(pilot, client, 16, backend="native")
    each = timed(lambda: sweep(pilot, client, pilot.count, backend="native"))[0] / pilot.count
    size = max(8, round(seconds / each / shards))
    problem = twin_problem("lorenz96", size * shards, window, 0)
    two, on_two = timed(lambda: sweep(problem, client, size, backend="native"))
    client.retire_workers(list(client.nthreads())[:1], close_workers=True)
    assert len(client.nthreads()) == 1
    one, on_one = timed(lambda: sweep(problem, client, size, backend="native"))
    assert torch.equal(on_one.x, on_two.x), "the number of workers changed the result"
    print_table(
        f"Lorenz-96, {problem.count:,} members in {shards} shards, on single-thread workers",
        ["one worker, s", "two workers, s", "ratio"],
        [[one, two, one / two]],
    )


def scheduler_cost(client: Any, sent: int, returned: int, tasks: int) -> float:
    """Return the scheduler's CPU seconds for a task that moves so many bytes each way.

    The tasks do no work, or heartbeats would swamp the reading. The scheduler's thread also serves
    the client's sockets, so this is an upper bound.
    """
    payload, before = bytes(sent), client.run_on_scheduler(time.thread_time)
    futures = [client.submit(lambda _: bytes(returned), payload, pure=False) for _ in range(tasks)]
    for future in futures:
        future.result()
        future.release()
    return float(client.run_on_scheduler(time.thread_time) - before) / tasks


def shard_costs(client: Any, problem: Any, size: int, saved: bool) -> tuple[list[Any], float]:
    """Return a row of costs per shard, and the wall time. The result is checked on a sample."""

    def clocks() -> np.ndarray:
        return np.array([sum(client.run(time.process_time).values()), time.thread_time()])

    shards = -(-problem.count // size)
    with tempfile.TemporaryDirectory() as folder:
        before, directory = clocks(), folder if saved else None
        seconds, solution = timed(lambda: sweep(problem, client, size, directory=directory))
        worker, here = (clocks() - before) / shards
    sample = torch.arange(0, problem.count, max(1, problem.count // 500))
    plain = da.solve(problem.select(sample), SOLVER, **OPTIONS)
    # Chaos may send a member whose last bit differs down another path.
    same = solution.cost[sample].isclose(plain.cost, rtol=1e-6).double().mean()
    assert same >= 0.99, f"only {same:.1%} of the members match a plain solve"
    sent = len(pickle.dumps(problem.select(torch.arange(size))))
    returned = 8 * size * (problem.n + 6)  # x, the cost and five counters
    scheduler = scheduler_cost(client, sent, returned, min(200, 20 * shards))
    costs = [1e3 * cost for cost in (worker, scheduler, here)]
    limits = [round(worker / scheduler), round(worker / here)]
    return [size, shards, "yes" if saved else "no", *costs, *limits], seconds


def million(client: Any, members: int, size: int, small: int, window: int) -> None:
    problem = twin_problem("lorenz63", members, window, 0)
    few = problem.select(torch.arange(min(members, 8 * size)))
    with tempfile.TemporaryDirectory() as folder:
        sweep(few, client, size, directory=folder)  # imports and kernels
    whole, seconds = shard_costs(client, problem, size, saved=True)
    peaks = [peak / 2**30 for peak in client.run(peak_bytes).values()]
    print_table(
        f"Lorenz-63, {members:,} members on two workers, saved to a directory",
        ["seconds", "largest worker, GiB", "client and scheduler, GiB"],
        [[seconds, max(peaks), peak_bytes() / 2**30]],
    )
    unsaved = [shard_costs(client, few, each, saved=False)[0] for each in (size, small)]
    costs = ["size", "shards", "saved", "worker", "scheduler", "client"]
    print_table(
        "CPU milliseconds per shard, and the number of workers that would saturate each process",
        [*costs, "scheduler's limit", "client's limit"],
        [whole, *unsaved],
    )


def main() -> None:
    quick = Experiment(__doc__).quick
    warnings.simplefilter("ignore", da.ConvergenceWarning)
    torch.set_num_threads(1)
    with connect(workers=2) as client:
        million(client, *((32, 16, 8, 2) if quick else (1_000_000, 8_000, 1_000, 40)))
        scaling(client, *((0.1, 2, 2) if quick else (60, 30, 40)))


if __name__ == "__main__":
    main()
