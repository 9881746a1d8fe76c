"""Predict how long each way of running a function takes, so that ``backend="auto"`` can choose.

The constants are rough seconds on one core, and only their ratios matter. To see how well they
choose, run ``python -m experiments.benchmarks.backends``.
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
    #: Whether derivatives are asked for as whole Jacobians alone.
    whole: bool = False


class Cost(NamedTuple):
    build: float
    run: float


def costs(binding: Binding, work: Workload) -> dict[str, Cost]:
    """Return the cost of each form that could run the function."""
    profile = binding.profile
    operations, elements, products = profile.operations, profile.elements, profile.products
    steps, derived = work.evaluations * work.calls, work.vectors > 0
    passes = steps * (0.4 + work.vectors)  # of a derivative, for each row
    overhead = steps * operations * (15e-6 if derived else 4e-6)
    arithmetic = passes * work.rows * (elements + products / 20) * 2.6e-9
    if not binding.sample.x.is_cpu:
        arithmetic /= 50
    # Small systems are factored far faster in a native kernel than by LAPACK.
    algebra = work.evaluations * (3e-4 + work.rows * 4e-6) if derived else 0
    found = {"eager": Cost(0, overhead + arithmetic + algebra)}
    found["compile"] = Cost(35, overhead / 4 + arithmetic / 3 + algebra)
    if not binding.sample.x.is_cpu:
        return found

    size = elements + products
    fixed, effort = (0.4, 1) if derived else (0.2, 0.25)
    if work.whole and work.flow:
        each = 3e-6 + size * (2 + binding.inputs) * 3e-8
        found["interpreted"] = Cost(0.01 + size * 5e-5, steps * work.rows * each + algebra)
    launches = (work.evaluations if work.flow else steps) * 40e-6
    build = fixed + effort * size * 3.3e-4 * (1 + size / 8_000)
    found["unrolled"] = Cost(build, launches + passes * max(work.rows, 4) * size * 5e-11)
    if work.flow or size > ALWAYS_UNROLLED:
        # A product's terms, and the elements of a short state, are too few to fill loops.
        each = operations * 4e-9 + elements * 1.3e-10 + products * 5e-10
        build = fixed + effort * (operations * 3e-3 + products / max(elements, 1) * 0.1)
        found["looped"] = Cost(build, launches + passes * work.rows * each)
    return found
