"""Hand shards to Dask, which places them and runs again those that a lost worker held.

This is the client's side, and ``worker`` is the other. It is imported only when there is a client.
"""

from __future__ import annotations

import collections
import dataclasses
import pickle
import time
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import dask
from distributed import Client, Future, as_completed

from torchda.cluster import wire, worker
from torchda.cluster.shard import Sweep
from torchda.results.stored import Stored

#: Beyond two for each thread, shards are submitted ahead up to this many, and this many bytes.
#: An adaptive cluster grows with what is waiting, but the scheduler holds it all.
AHEAD, AHEAD_BYTES = 256, 2**26


class Submission:
    """The shards of one sweep that are with the scheduler."""

    def __init__(self, client: Client, sweep: Sweep, indices: Sequence[int]) -> None:
        self.client, self.sweep = client, sweep
        self.name = f"shard-{uuid.uuid4().hex}"
        self.modules = wire.own_modules()
        self.waiting = collections.deque(indices)
        self.running: dict[Future, int] = {}
        self.finished = as_completed(loop=client.loop)
        self._shard_bytes, self._threads, self._counted_at = 1, 0, -float("inf")

    def _free_slots(self) -> int:
        if time.monotonic() > self._counted_at + 1:  # workers come and go
            self._threads = sum(self.client.nthreads().values())
            self._counted_at = time.monotonic()
        ahead = min(AHEAD, max(1, AHEAD_BYTES // self._shard_bytes))
        return 2 * self._threads + ahead - len(self.running)

    def _payload(self, index: int) -> bytes:
        shard = self.sweep.shard(index)
        shard = dataclasses.replace(shard, problem=shard.problem.to("cpu"))
        try:
            return wire.dumps(shard, self.modules)
        except (TypeError, AttributeError, ValueError, RuntimeError, pickle.PickleError) as error:
            raise TypeError(
                f"the problem and solver must pickle to reach a worker, but: {error}. Let the "
                "model open files, locks and libraries when it is called"
            ) from error

    def _submit_waiting(self) -> None:
        while self.waiting and self._free_slots() > 0:
            index = self.waiting.popleft()
            payload = self._payload(index)
            self._shard_bytes = len(payload)
            # Dask advises scattering large inputs, but those would die with their worker.
            with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
                key: Any = (self.name, index)
                future = self.client.submit(worker.run, self.name, index, payload, key=key)
            self.running[future] = index
            self.finished.add(future)

    def _cancel(self, futures: list[Future]) -> None:
        self.waiting.clear()
        for future in futures:
            del self.running[future]
        if futures and self.client.status == "running":
            self.client.cancel(futures)

    @staticmethod
    def _results(future: Future) -> Stored | Exception:
        try:
            results: Stored | Exception = pickle.loads(future.result())
        except Exception as error:  # noqa: BLE001 - Dask's own, as when a shard kills each worker
            return error
        finally:
            future.release()
        return results

    def collect(self, keep: Callable[[int, Stored], None]) -> None:
        """Call ``keep`` on each shard as it ends.

        After a failure the shards before it still finish, and the first in order is raised. So the
        error does not depend on which worker was faster.
        """
        failures: dict[int, Exception] = {}
        worker.SWEEPS[self.name] = self.sweep
        try:
            self._submit_waiting()
            while self.running:
                future = next(self.finished)
                if future not in self.running:
                    continue
                index = self.running.pop(future)
                results = self._results(future)
                if isinstance(results, Stored):
                    self._submit_waiting()
                    keep(index, results)
                else:
                    failures[index] = results
                    self._cancel([f for f, i in self.running.items() if i > index and not f.done()])
        finally:
            self._cancel(list(self.running))
        if failures:
            index = min(failures)
            self.sweep.locate(failures[index], index)
            raise failures[index]
