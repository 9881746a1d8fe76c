"""Refuse work that cannot fit in memory, and split work that can.

Problems and solvers ask here before they allocate anything that grows with the batch.
"""

from __future__ import annotations

import functools
import os
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchda.core import cgroup

#: The working memory that one piece of a batch may take, on the CPU and elsewhere.
CPU_PIECE, DEVICE_PIECE = 2**28, 2**31


def capacity(device: torch.device) -> int:
    """Return the bytes of memory that a device has, or that this process may use of it."""
    if device.type == "cuda":
        return int(torch.cuda.get_device_properties(device).total_memory)
    return _host_capacity()


@functools.cache
def _host_capacity() -> int:
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        total = 2**34
    return min(total, cgroup.memory_limit() or total)


def require_memory(needed: float, device: torch.device, what: str, alternative: str) -> None:
    """Raise if ``what`` takes more than half of the device's memory."""
    if needed > capacity(device) / 2:
        raise MemoryError(
            f"{what} needs {needed / 2**30:,.1f} GiB, and {device} has "
            f"{capacity(device) / 2**30:,.1f} GiB of memory in all. {alternative}"
        )


def large_empty(like: Tensor, size: int) -> Tensor:
    """Return ``like.new_empty(size)``, in huge pages if it is large: they fault in far sooner."""
    if not like.is_cpu or size * like.element_size() < 2**24:
        return like.new_empty(size)
    # NumPy asks the system for huge pages, and torch does not.
    raw = torch.from_numpy(np.empty(size * like.element_size() + 64, np.uint8))
    start = -raw.data_ptr() % 64  # as torch aligns, for the kernels' vector loads
    return raw[start : start + size * like.element_size()].view(like.dtype)


def pieces(count: int, member_bytes: float, device: torch.device) -> Iterator[Tensor]:
    """Split the members ``0 .. count - 1`` into equal runs that each fit in a piece."""
    budget = CPU_PIECE if device.type == "cpu" else DEVICE_PIECE
    most = max(1, int(budget / max(member_bytes, 1)))
    members = torch.arange(count, device=device)
    yield from (members,) if 0 < count <= most else members.tensor_split(-(-count // most))
