"""Predict how long each way of running a function takes, so that ``backend="auto"`` can choose.

The constants are seconds on one core, fitted to ``python -m experiments.benchmarks.backends``. Only
their ratios matter, and those vary little between machines.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from torchda.engine.binding import Binding

#: Up to this many operations, a function is unrolled unless it is only used through a ``Flow``.
ALWAYS_UNROLLED = 4_000


@dataclass(frozen=True)
class Workload:
    """What a solve is expected to ask of a function."""

    rows: int  #: rows in one call
    calls: int  #: calls in one evaluation of the problem
    vectors: int  #: derivative products per row in one linearization; 0 if none are needed
    evaluations: int = 20
    #: Whether all calls go through ``Engine.flow``. Other kernels need the function unrolled.
    flow: bool = False


class Cost(NamedTuple):
    build: float
    run: float


def costs(binding: Binding, work: Workload) -> dict[str, Cost]:
    """Return the cost in ``eager``, with ``compile``, and natively ``unrolled`` or ``looped``."""
    profile = binding.profile
    calls, passes = work.evaluations * work.calls, 1 + 2 * work.vectors
    overhead = calls * profile.operations * (12e-6 if work.vectors else 4e-6)
    arithmetic = calls * work.rows * passes * (profile.elements + profile.products / 20) * 1e-9
    if not binding.sample.x.is_cpu:
        arithmetic /= 50
    found = {"eager": Cost(0, overhead + arithmetic)}
    found["compile"] = Cost(20, overhead / 4 + arithmetic / 3)
    if binding.sample.x.is_cpu:
        size = profile.elements / 2 + profile.products
        build = 0.02 + size * (3e-4 if work.vectors else 6e-5) * (1 + size / 20_000)
        found["unrolled"] = Cost(build, calls * max(work.rows, 8) * passes * size * 4e-11)
        if work.flow or size > ALWAYS_UNROLLED:
            found["looped"] = Cost(0.3, calls * work.rows * passes * (size + 1000) * 8e-11)
    return found
