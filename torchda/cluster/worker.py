"""What runs on a Dask worker: take a shard from ``remote``, choose its device, and solve it."""

from __future__ import annotations

import dataclasses
import pickle
import sys
import weakref

import torch
from distributed import get_worker
from tblib import pickling_support

from torchda.cluster import wire
from torchda.cluster.shard import Shard, Sweep
from torchda.core.calling import moving_once
from torchda.core.errors import Unsupported
from torchda.engine import Engine
from torchda.jit.cuda.selection import cuda_target
from torchda.results.stored import Stored

#: The sweeps that this process is the client of. A worker that is one of its threads takes its
#: shards from here, since unpickling a class would cut the original off from its globals.
SWEEPS: weakref.WeakValueDictionary[str, Sweep] = weakref.WeakValueDictionary()


def own_gpu(name: object) -> torch.device | None:
    """Return the GPU of the worker with this name, if it sees any."""
    if not torch.cuda.is_available():
        return None
    # dask-cuda and Slurm put a worker's own GPU first. LocalCluster only numbers its workers.
    rank = name if isinstance(name, int) and "dask_cuda" not in sys.modules else 0
    return torch.device("cuda", rank % torch.cuda.device_count())


def placed(shard: Shard, device: torch.device | None) -> Shard:
    """Move a shard to a GPU, unless its functions or its back end work only on the CPU."""
    backend = shard.options["backend"]
    if device is None and backend == "cuda":
        try:
            cuda_target(shard.problem.device)
        except Unsupported:
            raise _refusal("this worker sees no GPU") from None
    if device is None or backend == "native":
        return shard
    moved = dataclasses.replace(shard, problem=shard.problem.to(device))
    try:
        with torch.no_grad():
            moved.problem.bind(Engine("eager"), "values")
    except (RuntimeError, TypeError) as error:
        if backend == "cuda":
            raise _refusal(
                f"the problem's functions fail on {device} ({error}). A worker moves only the "
                "parameters and buffers of modules"
            ) from error
        # It holds CPU tensors or calls NumPy. Any other error is raised again on the CPU.
        return shard
    return moved


def _refusal(reason: str) -> Unsupported:
    return Unsupported(f'backend="cuda" is not possible: {reason}. Use backend="auto" to fall back')


def solved(shard: Shard, device: torch.device | None) -> Stored:
    """Return a shard's results. If it is ``placed`` on the device, its weights go there once."""
    with moving_once():
        return placed(shard, device).results()


def _pickled(error: Exception) -> bytes:
    try:
        pickling_support.install(error)
        payload = wire.dumps(error)
        pickle.loads(payload)
    except Exception:  # noqa: BLE001 - it holds something that does not travel
        stand_in = RuntimeError(f"{type(error).__name__}: {error}")
        pickling_support.install(stand_in.with_traceback(error.__traceback__))
        return wire.dumps(stand_in)
    return payload


def run(sweep: str, index: int, payload: bytes) -> bytes:
    """Solve a pickled shard on one core, and return the pickle of its results or its exception."""
    # Dask runs a task on each of a worker's cores already.
    threads = torch.get_num_threads()
    if threads > 1:
        torch.set_num_threads(1)
    try:
        shard = SWEEPS[sweep].shard(index) if sweep in SWEEPS else pickle.loads(payload)
        torch.set_default_dtype(shard.default_dtype)
        return wire.dumps(solved(shard, own_gpu(get_worker().name)))
    except Exception as error:  # noqa: BLE001 - Dask would drop a long traceback
        return _pickled(error)
    finally:
        if threads > 1:
            torch.set_num_threads(threads)
