"""Predict how long each way of running a function takes, so that ``backend="auto"`` can choose.

The constants are rough seconds on one core, and only their ratios matter. To see how well they
choose, run ``python -m experiments.benchmarks.backends``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from torchda.core.errors import Unsupported
from torchda.engine.binding import Binding
from torchda.jit.ir.callbacks import TorchValue
from torchda.jit.ir.graph import Graph
from torchda.jit.ir.trace import trace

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
    """Seconds to build a form once, and to run one solve on it."""

    build: float
    run: float


def costs(bindings: Sequence[Binding], work: Workload) -> dict[str, Cost]:
    """Return the cost of each form that could run a function and the operators that follow it.

    ``work`` describes the first. The operators are taken to share a call at every second step.
    """
    parts = list(map(_costs, bindings, _shares(work, len(bindings))))
    for binding, part in zip(bindings[1:], parts[1:], strict=True):
        if stays_looped(binding, work) and "looped" in part:
            part["unrolled"] = part["looped"]
    total = {}
    for form in parts[0]:
        if all(form in part for part in parts):
            build = sum(part[form].build for part in parts)
            run = sum(part[form].run for part in parts)
            fixed = _fixed_cost(form, work)
            total[form] = Cost(fixed.build + build, fixed.run + run)
    if "unrolled" in total and not work.flow and _size(bindings[0]) <= ALWAYS_UNROLLED:
        total.pop("looped", None)
    return total


def stays_looped(operator: Binding, work: Workload) -> bool:
    """Whether an operator that reads many places should be looped beside an unrolled model."""
    return not work.flow and operator.profile.choices > ALWAYS_UNROLLED


def _shares(work: Workload, functions: int) -> list[Workload]:
    """Return the work of the first function, and then that of each operator."""
    operators = functions - 1
    calls = max(1, work.calls // max(1, 2 * operators))
    return [work] + [replace(work, calls=calls)] * operators


def seconds_in_torch(
    calls: Sequence[Sequence[TorchValue]], work: Workload, iterations: int | None
) -> float:
    """Return what looped kernels spend in torch, row by row, given each function's ``calls``."""
    products = work.evaluations * work.vectors
    # Only a flow records its linearization. Any other product evaluates the function again.
    points = (iterations or work.evaluations) + (0 if work.flow else products)
    total = 0.0
    for own, share in zip(calls, _shares(work, len(calls)), strict=True):
        derivatives = sum(
            min(points, products) if call.keeps_derivative(i) else products
            for call in own
            for i in range(len(call.operand_lengths))
            if call.operator.depends_smoothly_on(i)
        )
        total += share.calls * share.rows * (len(own) * points * 1.2e-4 + derivatives * 3e-4)
    return total


def _size(binding: Binding) -> int:
    """Return about how many operations the function has once it is unrolled."""
    return binding.profile.elements + binding.profile.products + 2 * binding.profile.choices


def _fixed_cost(form: str, work: Workload) -> Cost:
    """Return what a solve takes in this form, whatever its functions are."""
    derived = work.vectors > 0
    if form in ("unrolled", "looped"):
        return Cost(0.12 if derived else 0.07, work.evaluations * 40e-6 * work.flow)
    # Small systems are factored far faster in a native kernel than by LAPACK.
    algebra = work.evaluations * (3e-4 + work.rows * 4e-6) * derived
    return Cost({"compile": 25, "interpreted": 0.01, "eager": 0}[form], algebra)


def _repeating(binding: Binding, work: Workload, passes: float) -> Cost:
    """Return the unrolled cost of a function with a loop, whose tangent is written out once."""
    try:
        size = trace(binding.tape(), Graph).size
    except Unsupported:
        return Cost(0, 0)  # so that it is tried, and the user is told why it was refused
    code = size * (2 if work.vectors else 0.5)
    each = size * binding.profile.passes * 1e-10
    return Cost(code * 2e-4 * (1 + code / 20_000), passes * max(work.rows, 4) * each)


def _costs(binding: Binding, work: Workload) -> dict[str, Cost]:
    """Return what one function adds to the cost of each form that can hold it."""
    profile, size = binding.profile, _size(binding)
    operations, elements, products = profile.operations, profile.elements, profile.products
    steps, derived = work.evaluations * work.calls, work.vectors > 0
    passes = steps * (0.4 + work.vectors)  # of a derivative, for each row
    row_passes = passes * work.rows / (1 if binding.sample.x.is_cpu else 50)
    overhead = steps * operations * (15e-6 if derived else 4e-6)
    elementwise = row_passes * elements * 2.6e-9
    # torch.compile calls the same library for these as eager does.
    library = row_passes * (products * 1.3e-10 + profile.transforms * 4e-10)
    if profile.transforms:  # setting one up takes far longer than calling another operation
        library += 1.5 * overhead
    found = {"eager": Cost(0, overhead + elementwise + library)}
    if profile.passes:  # a loop inside the function, which only the unrolled form can hold
        if binding.sample.x.is_cpu:
            found["unrolled"] = _repeating(binding, work, passes)
        return found
    found["compile"] = Cost(10, overhead / 4 + elementwise / 3 + library)
    if not binding.sample.x.is_cpu:
        return found

    effort = 1 if derived else 0.25
    launches = 0 if work.flow else steps * 40e-6
    # The elements of a short state are too few to fill loops.
    each = operations * 4e-9 + (elements + profile.transforms) * 1.3e-10 + products * 8e-11
    found["looped"] = Cost(effort * (0.05 + operations * 2e-3), launches + row_passes * each)
    if profile.transforms:
        return found
    if work.whole and work.flow:
        each = 3e-6 + size * (2 + binding.inputs) * 3e-8
        found["interpreted"] = Cost(size * 5e-5, steps * work.rows * each)
    # The code of a long product does not fit in the cache of instructions.
    each = size * 5e-11 * (1 + products / 10_000)
    build = effort * size * 3.3e-4 * (1 + size / 8_000)
    found["unrolled"] = Cost(build, launches + passes * max(work.rows, 4) * each)
    return found
