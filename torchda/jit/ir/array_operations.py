"""Products and Fourier transforms, each of which is one node of an ``ArrayGraph``.

Each is linear in every operand, so its tangent is the operation itself, and its adjoint is another
operation of this module. ``layers`` and ``spectral`` lower to them, and ``codegen`` has their code.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

from torchda.jit.ir.term import ZERO


class Arrays(Protocol):
    """What an operation needs of its graph."""

    def apply(self, operation: Any, *operands: int) -> int: ...

    def total(self, terms: Iterable[int]) -> int: ...

    def part(self, node: int, start: int, length: int) -> int: ...

    def padded(self, node: int, rows: int, width: int, margin: int) -> int: ...


class ArrayOperation(ABC):
    """An operation that reads whole arrays. By default it is linear in all of them at once."""

    @property
    @abstractmethod
    def length(self) -> int:
        """The number of elements in its result."""

    @property
    @abstractmethod
    def operand_lengths(self) -> tuple[int, ...]:
        """The number of elements that it reads of each operand."""

    @property
    @abstractmethod
    def work(self) -> int:
        """Roughly how many operations on single numbers it takes."""

    def vanishes(self, operands: Sequence[int]) -> bool:
        return all(operand == ZERO for operand in operands)

    def tangent(self, graph: Arrays, operands: Sequence[int], changes: Sequence[int]) -> int:
        """Return the node of the result's change, given those of the operands."""
        return graph.apply(self, *changes)

    @abstractmethod
    def adjoint(self, graph: Arrays, operands: Sequence[int], index: int, weight: int) -> int:
        """Return the node of the gradient on operand ``index``, given that on the result."""


@dataclass(frozen=True)
class Literal(ArrayOperation):
    """Numbers that are known when the kernel is written, as the bytes of float64."""

    data: bytes

    @property
    def length(self) -> int:
        return len(self.data) // 8

    @property
    def operand_lengths(self) -> tuple[int, ...]:
        return ()

    @property
    def work(self) -> int:
        return self.length

    def vanishes(self, operands: Sequence[int]) -> bool:
        return False

    def adjoint(self, graph: Arrays, operands: Sequence[int], index: int, weight: int) -> int:
        raise IndexError("a literal has no operands")


@dataclass(frozen=True)
class Product(ArrayOperation):
    """A derivative of the form Σ W[g, i, j, t] X[g, j, p + offsets[t]] Y[g, i, p].

    The indices g, i, j and p run up to ``groups``, ``rows``, ``inner`` and ``width``. If
    ``transposed``, W lies in memory as [g, j, i, t]. With one offset this is a matrix product, and
    with more a convolution over positions that have been flattened.
    """

    groups: int
    rows: int
    inner: int
    width: int
    offsets: tuple[int, ...] = (0,)
    transposed: bool = False

    @property
    def span(self) -> int:
        """The length of a row of X."""
        return self.width + max(self.offsets)

    @property
    def sizes(self) -> dict[str, int]:
        return {
            "W": self.groups * self.rows * self.inner * len(self.offsets),
            "X": self.groups * self.inner * self.span,
            "Y": self.groups * self.rows * self.width,
        }

    @property
    def work(self) -> int:
        return self.sizes["W"] * self.width

    def vanishes(self, operands: Sequence[int]) -> bool:
        return ZERO in operands

    def tangent(self, graph: Arrays, operands: Sequence[int], changes: Sequence[int]) -> int:
        first, second = operands
        terms = graph.apply(self, changes[0], second), graph.apply(self, first, changes[1])
        return graph.total(terms)

    def by_x(self, graph: Arrays, w: int, y: int) -> int:
        """Return the form's derivative by X: Y, padded with zeros, under the mirrored filter."""
        reach = max(self.offsets)
        offsets = tuple(reach - offset for offset in self.offsets)
        mirrored = Correlation(
            self.groups, self.inner, self.rows, self.span, offsets, not self.transposed
        )
        return graph.apply(mirrored, w, graph.padded(y, self.groups * self.rows, self.width, reach))


@dataclass(frozen=True)
class Correlation(Product):
    """Y[g, i, p] = Σ W[g, i, j, t] X[g, j, p + offsets[t]], from W and X. The least offset is 0."""

    @property
    def length(self) -> int:
        return self.sizes["Y"]

    @property
    def operand_lengths(self) -> tuple[int, ...]:
        return self.sizes["W"], self.sizes["X"]

    def adjoint(self, graph: Arrays, operands: Sequence[int], index: int, weight: int) -> int:
        w, x = operands
        if index == 0:
            return graph.apply(InnerProducts(**vars(self)), weight, x)
        return self.by_x(graph, w, weight)


@dataclass(frozen=True)
class InnerProducts(Product):
    """W[g, i, j, t] = Σ Y[g, i, p] X[g, j, p + offsets[t]], from Y and X."""

    @property
    def length(self) -> int:
        return self.sizes["W"]

    @property
    def operand_lengths(self) -> tuple[int, ...]:
        return self.sizes["Y"], self.sizes["X"]

    def adjoint(self, graph: Arrays, operands: Sequence[int], index: int, weight: int) -> int:
        y, x = operands
        if index == 0:
            return graph.apply(Correlation(**vars(self)), weight, x)
        return self.by_x(graph, weight, y)


@dataclass(frozen=True)
class Take(ArrayOperation):
    """y_i = x[p_i], from the ``size`` numbers x and the ``count`` positions p. It is linear in x.

    If ``transposed`` it adds each of ``count`` numbers to its position among ``size``.
    """

    size: int
    count: int
    transposed: bool = False

    @property
    def length(self) -> int:
        return self.size if self.transposed else self.count

    @property
    def operand_lengths(self) -> tuple[int, ...]:
        return self.count if self.transposed else self.size, self.count

    @property
    def work(self) -> int:
        return 4 * self.count

    def vanishes(self, operands: Sequence[int]) -> bool:
        return False  # its positions must still be computed, since that checks them

    def tangent(self, graph: Arrays, operands: Sequence[int], changes: Sequence[int]) -> int:
        return ZERO if changes[0] == ZERO else graph.apply(self, changes[0], operands[1])

    def adjoint(self, graph: Arrays, operands: Sequence[int], index: int, weight: int) -> int:
        if index == 1 or weight == ZERO:
            return ZERO
        return graph.apply(replace(self, transposed=not self.transposed), weight, operands[1])


def _transform_work(count: int, n: int) -> int:
    return round(count * n * 3 * math.log2(2 * n))


@dataclass(frozen=True)
class Fourier(ArrayOperation):
    """Y_k = Σ_j X_j exp(∓2πi j k / n), along the middle axis of ``(outer, n, inner)``.

    Its operands are the real and the imaginary part, and its result is one after the other.
    """

    outer: int
    n: int
    inner: int
    inverse: bool

    @property
    def length(self) -> int:
        return 2 * self.outer * self.n * self.inner

    @property
    def operand_lengths(self) -> tuple[int, ...]:
        return (self.length // 2,) * 2

    @property
    def work(self) -> int:
        return _transform_work(self.outer * self.inner, self.n)

    def adjoint(self, graph: Arrays, operands: Sequence[int], index: int, weight: int) -> int:
        half = self.length // 2
        parts = graph.part(weight, 0, half), graph.part(weight, half, half)
        both = graph.apply(replace(self, inverse=not self.inverse), *parts)
        return graph.part(both, index * half, half)


@dataclass(frozen=True)
class RealFourier(ArrayOperation):
    """Y_k = c_k Σ_j x_j exp(-2πi j k / n) for k = 0 .. n / 2, of ``outer`` rows of even length.

    c_k is ``edge`` at both ends and ``interior`` between. Y is its real, then its imaginary part.
    The ``inverse`` is the transpose of this map, from two operands to real rows.
    """

    outer: int
    n: int
    edge: float
    interior: float
    inverse: bool

    @property
    def modes(self) -> int:
        return self.outer * (self.n // 2 + 1)

    @property
    def length(self) -> int:
        return self.outer * self.n if self.inverse else 2 * self.modes

    @property
    def operand_lengths(self) -> tuple[int, ...]:
        return (self.modes,) * 2 if self.inverse else (self.outer * self.n,)

    @property
    def work(self) -> int:
        return _transform_work(self.outer, self.n) // 2

    def adjoint(self, graph: Arrays, operands: Sequence[int], index: int, weight: int) -> int:
        transposed, modes = replace(self, inverse=not self.inverse), self.modes
        if self.inverse:
            return graph.part(graph.apply(transposed, weight), index * modes, modes)
        parts = graph.part(weight, 0, modes), graph.part(weight, modes, modes)
        return graph.apply(transposed, *parts)
