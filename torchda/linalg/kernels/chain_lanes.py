"""Where the chain's kernel gets its links from, and how it is called."""

from __future__ import annotations

from typing import Any, Protocol

import torch
from torch import Tensor

from torchda.jit.llvm import Array, Builder, Kernel, Value, vector_lanes
from torchda.linalg.chain import Chain, Request
from torchda.linalg.direction import Direction
from torchda.linalg.kernels.ridge import COLUMNS

#: The largest v that is solved for in lanes. Larger blocks outgrow the cache, and suit LAPACK.
LANE_BLOCK = 128
#: A lone chain of this many steps is bound by memory, which idle lanes would only fill.
LONG_CHAIN = 2000

#: A sparse matrix on (v, 1): for each column, the row of each entry and the slot of its value.
#: The first n slots are the defect c, and slot n holds the number 1.
Pattern = list[list[tuple[int, int]]]


def lanes_for(rows: int, steps: int) -> int:
    """Return how many members the kernels take at a time."""
    return 1 if rows == 1 and steps >= LONG_CHAIN else vector_lanes(torch.float64)


def bordered(columns: Pattern, n: int, size: int, defect: bool = True) -> Pattern:
    """Complete the states' rows of a link to a matrix of ``size`` that keeps u and the constant."""
    columns = [*columns, *[[]] * (size - len(columns))]
    if defect:
        columns[-1] = [(i, i) for i in range(n)]
    return [[*column, *[(j, n)] * (j >= n)] for j, column in enumerate(columns)]


def dense_pattern(n: int, m: int, size: int, defect: bool = True) -> Pattern:
    """Return the pattern of an ``(n, m)`` matrix whose slots are in the order of its rows."""
    return bordered([[(i, n + 1 + i * m + j) for i in range(n)] for j in range(m)], n, size, defect)


def transposed(pattern: Pattern) -> Pattern:
    rows: Pattern = [[] for _ in pattern]
    for j, column in enumerate(pattern):
        for i, slot in column:
            rows[i].append((j, slot))
    return rows


class Source(Protocol):
    """Writes the code that gives the kernel one link."""

    n: int
    m: int
    pattern: Pattern
    slots: int  #: how many there are

    def declare(self, k: Builder) -> None:
        """Declare the arguments and the scratch that ``link`` needs."""

    def link(self, k: Builder, t: Value, states: Array, u: Array, slots: Array) -> None:
        """Fill the ``slots`` of link ``t``. ``states`` are those of the request's z from t on."""


class StoredLinks:
    """Links that are read from the tensors of a ``Links``."""

    def __init__(self, n: int, m: int) -> None:
        self.n, self.m, self.slots = n, m, n + 1 + n * m
        self.pattern = dense_pattern(n, m, m + 1)

    def declare(self, k: Builder) -> None:
        self._jacobian, self._defect = k.rows("links"), k.rows("defect")

    def link(self, k: Builder, t: Value, states: Array, u: Array, slots: Array) -> None:
        self._defect.read(slots, self.n, t * self.n)
        self._jacobian.read(slots.at(self.n + 1), self.n * self.m, t * (self.n * self.m))


def solve_in_lanes(
    kernel: Kernel, chain: Chain, request: Request, **source: Any
) -> tuple[Direction, Tensor]:
    """Return what ``ChainSolver.solve`` does. ``source`` has the arguments that the links need."""
    z, held, force = request.z, request.held, request.force
    rows, (_, count, m), steps = len(z), chain.jacobian.shape, len(chain.schedule.starts) - 2
    step, numbers = z.new_empty(z.shape), z.new_empty(rows, COLUMNS)
    information = z.new_empty(rows, m, m)
    kernel(
        rows,
        steps * (m + 4) ** 3,
        **request._replace(
            held=z if held is None else held.to(z.dtype), force=z if force is None else force
        )._asdict(),
        **chain._replace(tolerance=z.new_full((1,), chain.tolerance))._asdict(),  # type: ignore[arg-type]
        **chain.schedule._asdict(),
        **source,
        steps=steps,
        count=count,
        varies=int(chain.root.shape[1] > 1),
        holds=int(held is not None),
        forced=int(force is not None),
        step=step,
        numbers=numbers,
        information=information,
    )
    return Direction(step, *numbers.T.contiguous().unbind()), information


def covariances_in_lanes(
    kernel: Kernel, chain: Chain, request: Request, first: Tensor, step: int, **source: Any
) -> tuple[Tensor, Tensor]:
    """Return what ``Posterior.moments`` does, given the covariance of v_0 and no want of rank."""
    variances = first.new_empty(len(first), len(chain.schedule.starts) - 1, first.shape[1])
    results = {"variances": variances, "covariance": first.new_empty(first.shape)}
    solve_in_lanes(kernel, chain, request, first=first, wanted=step, **results, **source)
    return variances, results["covariance"]
