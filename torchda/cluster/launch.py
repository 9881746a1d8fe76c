"""``--workers N`` and ``--scheduler ADDRESS``, for any command line.

The ``torchda`` command and the experiments reach ``solve_sharded`` through ``solving``.
"""

from __future__ import annotations

import argparse
import contextlib
import functools
import logging
import os
from collections.abc import Callable, Iterator
from typing import Any

from torchda.api.solve import solve
from torchda.cluster.sharded import solve_sharded
from torchda.core.extras import require
from torchda.core.tensors import as_count
from torchda.results.solution import Solution

HOST = "127.0.0.1"
#: Each worker is a process with its own torch, so many more than the cores only exhaust memory.
WORKERS_PER_CORE = 4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add ``--workers`` and ``--scheduler``, of which a command line may give one."""
    add = parser.add_mutually_exclusive_group().add_argument
    add("--workers", type=int, metavar="N", help="solve on N processes of this machine")
    add("--scheduler", metavar="ADDRESS", help="solve on a Dask cluster, such as tcp://host:8786")


@contextlib.contextmanager
def solving(
    workers: int | None = None, scheduler: str | None = None
) -> Iterator[Callable[..., Solution]]:
    """Yield a function like ``solve`` that runs where the two options say.

    With neither it is ``solve``. Workers that are started here have one thread each, listen on
    127.0.0.1 only, and end with the block.

    >>> with da.cluster.solving() as solve:
    ...     solve is da.solve
    True
    """
    if workers is None and scheduler is None:
        yield solve
        return
    with connect(workers, scheduler) as client:
        yield functools.partial(solve_sharded, client=client, history=True, progress=None)


@contextlib.contextmanager
def connect(workers: int | None = None, scheduler: str | None = None) -> Iterator[Any]:
    """Yield a client of new local workers, or of a running scheduler."""
    if workers is not None and scheduler is not None:
        raise ValueError("give either --workers or --scheduler, not both")
    if scheduler is not None and not scheduler.strip():
        raise ValueError("--scheduler is empty, but must be an address such as tcp://host:8786")
    with contextlib.ExitStack() as stack:
        target = scheduler or stack.enter_context(_local_cluster(workers))
        client = require("distributed", "cluster").Client(target, set_as_default=False)
        yield stack.enter_context(client)


def _local_cluster(workers: int | None) -> Any:
    count = as_count(workers, "--workers", minimum=1)
    most = WORKERS_PER_CORE * (os.cpu_count() or 1)
    if count > most:
        raise ValueError(
            f"--workers is {count:,}, past the limit of {most} ({WORKERS_PER_CORE} for each core)"
        )
    distributed, dask = require("distributed", "cluster"), require("dask", "cluster")
    # By default Dask has malloc give memory back at once, so every temporary faults its pages in.
    with dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}):
        return distributed.LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            host=HOST,
            # Dask serves HTTP even with no dashboard, and by default on every interface.
            dashboard_address=f"{HOST}:0",
            worker_dashboard_address=f"{HOST}:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.ERROR,
        )
