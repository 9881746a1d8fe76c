"""Solve a batch in shards, in this process or on a Dask cluster."""

from torchda.cluster.launch import add_arguments, connect, solving
from torchda.cluster.sharded import solve_sharded

__all__ = ["add_arguments", "connect", "solve_sharded", "solving"]
