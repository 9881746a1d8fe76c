"""``solve_sharded``, which checks its arguments and sees each shard solved, saved and joined."""

from __future__ import annotations

import dataclasses
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch

from torchda.api.calibrated import checked_groups
from torchda.api.solve import checked_solver, solve, warn_of_failures
from torchda.cluster.directory import Directory
from torchda.cluster.joined import joined
from torchda.cluster.shard import ON_CLIENT, Sweep
from torchda.core.extras import require
from torchda.core.progress import Progress
from torchda.core.tensors import as_count, draw_seed
from torchda.engine import Engine
from torchda.problems.base import Problem
from torchda.problems.screening import as_threshold
from torchda.results.disk import PathLike
from torchda.results.solution import Solution
from torchda.results.stored import FieldNames, Stored, as_fields
from torchda.solvers.base import Solver
from torchda.solvers.stopping import Limits

#: The most members whose history is kept unasked. It is many times the size of their estimates.
HISTORY_MEMBERS = 100_000


def solve_sharded(
    problem: Problem,
    solver: Solver | None = None,
    *,
    client: Any = None,
    shard_size: int | None = None,
    directory: PathLike | None = None,
    include: FieldNames = (),
    generator: torch.Generator | None = None,
    history: bool | None = None,
    progress: bool | None = True,
    adopt_shards: bool = False,
    **options: Any,
) -> Solution:
    """Solve a batch in shards, and return one solution with the members in order.

    A deterministic solver gives what ``solve`` gives, to rounding. A random one gives the same
    result for the same seed and ``shard_size``, on any workers.

    >>> problem = da.LeastSquares(lambda x, a: x * x - a, [[1]] * 3, args=([[1], [4], [9]],))
    >>> da.solve_sharded(problem, shard_size=2, progress=False).x.round().flatten().tolist()
    [1.0, 2.0, 3.0]

    Args:
        problem: Any problem that ``solve`` takes.
        solver: Any solver that ``solve`` takes.
        client: A ``distributed.Client``. Without one, the shards run in this process.
        shard_size: The members in a shard. By default 8 sqrt(members), but at most a quarter.
        directory: Where this process saves each finished shard. A rerun solves only the rest.
        include: Fields, such as ``"std"`` or ``"trajectory"``, to compute along with each shard.
            Others are computed in this process when they are first read.
        generator: Gives one number, from which each shard's seed follows.
        history: Whether to keep it. By default it is kept for up to 100,000 members.
        progress: Whether to show a bar. ``None`` shows one after two seconds.
        adopt_shards: Take the shards that torchda 0.1.0 left in ``directory`` as this sweep's,
            though their fingerprints cannot be checked. Those of later releases always are.
        **options: The stopping options, ``reject``, ``calibrate`` and ``backend`` of ``solve``.

    Raises:
        ValueError: If ``directory`` holds shards of other data, weights, code or settings.
    """
    solver = checked_solver(problem, solver, generator)
    if getattr(problem, "shared", None):
        raise ValueError(
            "solve_sharded solves each shard on its own, so it cannot take a problem with shared: "
            "use solve"
        )
    options = _checked_options(options)
    if "calibrate" in options:
        groups = checked_groups(problem, solver, options["calibrate"])
        options["calibrate"] = groups and groups.request
    if adopt_shards and directory is None:
        raise ValueError("adopt_shards is True, but directory is None: pass the shards' directory")
    if client is not None and not isinstance(client, require("distributed", "cluster").Client):
        raise TypeError(f"client must be a distributed.Client, such as Client({client!r})")
    count, fields = problem.count, as_fields(include, "include")
    if history is None:
        history = count <= HISTORY_MEMBERS
    if shard_size is None:
        shard_size = math.ceil(min(8 * math.sqrt(count), count / 4))
    size = min(as_count(shard_size, "shard_size", minimum=1), count)
    # The generator moves on only at the end, so that a failed call can be repeated as it was.
    seed = draw_seed(generator and generator.clone_state())
    options["history"] = bool(history) or "history" in fields
    sent = frozenset(fields - {"history", *ON_CLIENT})
    sweep = Sweep(problem, solver, options, sent, size, seed)

    folder = None if directory is None else Directory(directory, sweep)
    solution = joined(sweep, _all_shards(sweep, client, folder, adopt_shards, progress))
    solution._progress = progress is not False
    warn_of_failures(solution)
    draw_seed(generator)
    return solution


def _checked_options(given: dict[str, Any]) -> dict[str, Any]:
    """Refuse here what every shard would, and return ``solve``'s options with their defaults."""
    if given.pop("differentiable", False):
        raise ValueError(
            "differentiable must be False, as gradients do not cross shards: use solve"
        )
    names = [field.name for field in dataclasses.fields(Limits)]
    if unknown := given.keys() - inspect.signature(solve).parameters.keys():
        raise TypeError(f"solve_sharded() got an unexpected keyword argument {min(unknown)!r}")
    if given.get("reject") is not None:
        given["reject"] = as_threshold(given["reject"])
    limits = Limits(**{name: given.get(name) for name in names})
    backend = Engine(given.get("backend", "auto")).requested
    return {**given, **dataclasses.asdict(limits), "backend": backend}


def _all_shards(
    sweep: Sweep, client: Any, folder: Directory | None, adopt: bool, progress: bool | None
) -> list[Stored]:
    """Return the results of each shard in order: from the folder, or solved and saved there."""
    done = {} if folder is None else folder.load(adopt)
    with Progress(len(sweep), progress, unit="shard") as bar:

        def keep(index: int, stored: Stored) -> None:
            if folder is not None:
                folder.save(index, stored)
            done[index] = stored
            bar(1)

        bar(len(done))
        missing = [index for index in range(len(sweep)) if index not in done]
        _solve_shards(sweep, missing, client, keep)
    if folder is not None:
        folder.remove_partial_files()
    return [done[index] for index in range(len(sweep))]


def _solve_shards(
    sweep: Sweep, indices: Sequence[int], client: Any, keep: Callable[[int, Stored], None]
) -> None:
    if client is not None:
        from torchda.cluster.remote import Submission  # imports Dask

        Submission(client, sweep, indices).collect(keep)
        return
    for index in indices:
        try:
            stored = sweep.shard(index).results()
        except Exception as error:
            sweep.locate(error, index)
            raise
        keep(index, stored)
