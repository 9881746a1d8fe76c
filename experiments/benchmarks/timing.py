"""Clocks and memory gauges for the benchmarks."""

from __future__ import annotations

import json
import os
import resource
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import fmean
from typing import Any, TypeVar
from unittest import mock

import torch
from threadpoolctl import threadpool_limits

from torchda.jit.llvm import Builder, Kernel, vector_lanes
from torchda.jit.llvm.runtime import Call

T = TypeVar("T")


def available_cores() -> list[int]:
    return sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


def use_cores(count: int) -> None:
    """Hold this process and its children to ``count`` cores. Call it before importing a peer."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
        os.environ[name] = str(count)
    # A BLAS that is loaded has read those already. On one core, its threads would spin.
    threadpool_limits(count)
    torch.set_num_threads(count)
    if hasattr(os, "sched_setaffinity"):  # JAX takes every core that it may run on
        cores = available_cores()[-count:]
        for thread in os.listdir("/proc/self/task"):
            os.sched_setaffinity(int(thread), cores)


def devices() -> list[str]:
    return ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]


def timed(function: Callable[[], T]) -> tuple[float, T]:
    """Return the seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = function()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start, result


def best_time(function: Callable[[], T], repeats: int = 3) -> tuple[float, T]:
    """Return the least time of ``repeats`` calls after one to warm up, and the result."""
    result = function()
    return min(timed(function)[0] for _ in range(repeats)), result


def in_turns(
    first: Callable[[], Any], second: Callable[[], Any], turns: int, share: int = 1
) -> tuple[float, float]:
    """Return the mean time of each of two warm functions. Taking turns evens out a drifting clock.

    In each turn the first is called ``share`` times, so that a short call is sampled as long.
    """
    times = [([timed(first)[0] for _ in range(share)], timed(second)[0]) for _ in range(turns)]
    return fmean(t for own, _ in times for t in own), fmean(t for _, t in times)


def on_threads(function: Callable[[], Any], cores: list[int], turns: int) -> tuple[float, float]:
    """Time a call on one thread and on two. Call it in a new process, which gets the ``cores``."""
    if cores:
        os.sched_setaffinity(0, cores)

    def on(threads: int) -> None:
        torch.set_num_threads(threads)
        function()

    on(2)
    return in_turns(lambda: on(1), lambda: on(2), turns)


@contextmanager
def kernel_clock() -> Iterator[dict[frozenset[str], float]]:
    """Collect the seconds spent in kernels, by the names of their arguments."""
    spent: dict[frozenset[str], float] = defaultdict(float)

    def clocked(launch: Callable[..., None]) -> Callable[..., None]:
        def call(caller: Kernel | Call, *counts: float, **values: Any) -> None:
            kernel = caller.kernel if isinstance(caller, Call) else caller
            seconds = timed(lambda: launch(caller, *counts, **values))[0]
            spent[frozenset(name for name, _ in kernel.arguments)] += seconds

        return call

    with (
        mock.patch.object(Kernel, "__call__", clocked(Kernel.__call__)),
        mock.patch.object(Call, "__call__", clocked(Call.__call__)),
    ):
        yield spent


def peak_flops() -> float:
    """Return this core's rate on independent fused multiply-adds in float64."""
    k, chains, turns = Builder(torch.float64, vector_lanes(torch.float64)), 12, 10**6
    rows, numbers = k.rows("rows"), k.scratch(chains)
    with k.members():
        rows.read(numbers, chains)
        cells, factor = [k.cell(numbers[i]) for i in range(chains)], numbers[0]
        with k.range(turns):
            for cell in cells:
                cell[0] = cell[0] * factor + factor
        for i, cell in enumerate(cells):
            numbers[i] = cell[0]
        rows.write(numbers, chains)
    kernel, start = Kernel(k), torch.full((1, chains), 0.5, dtype=torch.float64)
    seconds = best_time(lambda: kernel(1, rows=start.clone()), 20)[0]
    return 2 * chains * turns * k.lanes / seconds


def peak_bytes() -> int:
    """Return the most resident memory that this process has had."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage counts what the parent held at the fork
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def in_new_process(module: str, function: str, *arguments: Any) -> Any:
    """Call a module's function in a fresh interpreter. Arguments and result pass as JSON."""
    code = (
        f"import json, sys; from {module} import {function}; "
        f"print(json.dumps({function}(*json.loads(sys.argv[1]))))"
    )
    command = [sys.executable, "-c", code, json.dumps(arguments)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])
