"""Solve a batch in shards, in this process or on a Dask cluster.

``sharded`` cuts a ``Sweep`` into shards. ``remote`` sends them over the ``wire`` to ``worker``,
``directory`` keeps the finished ones under a ``fingerprint``, and ``joined`` makes one solution.
"""

from torchda.cluster.launch import add_arguments, connect, solving
from torchda.cluster.sharded import solve_sharded

__all__ = ["add_arguments", "connect", "solve_sharded", "solving"]
