"""Where the kernels of ``chain.py`` get each link's matrix, and how its sparsity is described.

Links are read from tensors here. ``engine.native.links`` computes them inside the kernel instead.
"""

from __future__ import annotations

from typing import Protocol

from torchda.jit.llvm import Array, Builder, Value

#: A sparse matrix on (v, 1): for each column, the row of each entry and the slot of its value.
#: The first n slots are the defect c, and slot n holds the number 1.
Pattern = list[list[tuple[int, int]]]


def bordered(columns: Pattern, n: int, size: int, defect: bool = True) -> Pattern:
    """Complete the states' rows of a link to a matrix of ``size`` that keeps u and the constant."""
    columns = [*columns, *[[]] * (size - len(columns))]
    if defect:
        columns[-1] = [(i, i) for i in range(n)]
    return [[*column, (j, n)] if j >= n else [*column] for j, column in enumerate(columns)]


def dense_pattern(n: int, m: int, size: int, defect: bool = True) -> Pattern:
    """Return the pattern of an ``(n, m)`` matrix whose slots are in the order of its rows."""
    return bordered([[(i, n + 1 + i * m + j) for i in range(n)] for j in range(m)], n, size, defect)


def transposed(pattern: Pattern) -> Pattern:
    """Return the pattern of the transpose of a square matrix, on the same slots."""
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
