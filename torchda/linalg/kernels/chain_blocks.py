"""What the chain's kernels do to the matrices of a single time, with a member in each lane.

Vectors and matrices have one entry more than v, for the constant 1, so that the defects and the
gradient need no code of their own. Of a symmetric matrix only the lower triangle is kept up.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import torch

from torchda.jit.llvm import Array, Builder, Size, Target, Value
from torchda.linalg.kernels.chain_links import Pattern, dense_pattern

#: Loops over matrices up to this size are unrolled, so that they live in registers.
UNROLLED = 6
#: How many variables get their noise in one pass over P.
PANEL = 4


def triangle(i: Size) -> Size:
    """Return where row i of a packed lower triangle starts."""
    return i * (i + 1) // 2 if isinstance(i, int) else i * (i + 1) / 2


class BlockOperations:
    """Writes operations on the symmetric matrix ``p``."""

    #: If set, ``add_noise`` leaves W_j - P_jj here, which it finds without taking the difference.
    slack: Array | None = None

    def __init__(
        self, n: int, m: int, dense: bool, lanes: int, target: Target, exact: bool = False
    ) -> None:
        #: Whether a weight of 0 marks an equation that has no noise.
        self.exact = exact
        self.k = k = Builder(torch.float64, lanes, target)
        self.n, self.m, self.d, self.dense = n, m, m + 1, dense
        self.unrolled = self.d <= UNROLLED
        # Tiles run over the diagonal and the last row, into entries that nothing reads.
        self.tile = 1 if self.unrolled else 2
        size = self.d + self.d % self.tile
        self.p, self.product = self.local(size, size), self.local(self.d, self.d)
        self.panel, self.pivots = self.local(PANEL, self.d), self.local(PANEL, size)
        self.weight, self.work = self.local(n), self.local(n)
        self.noise = {name: k.scratch(n + 1 + n * n) for name in ("root", "whitener")}
        self.noise_rows = {name: k.rows(name) for name in self.noise}
        self.varies = k.size("varies")
        self.square = dense_pattern(n, n, self.d, defect=False)

    def local(self, *shape: int) -> Array:
        """Allocate an array: on the stack if loops are unrolled, so that it can be registers."""
        if not self.unrolled:
            return self.k.scratch(*shape)
        cell = self.k.cell(type=f"[{torch.Size(shape).numel()} x {self.k.real}]")
        return Array(cell.pointer, self.k.real, shape)

    def loop(self, start: Size, stop: Size, step: int = 1) -> Iterator[Any]:
        """Run the body for each index, written out or as a loop of the kernel."""
        if self.unrolled and isinstance(start, int) and isinstance(stop, int):
            yield from range(start, stop, step)
        else:
            with self.k.range(start, stop, step) as index:
                yield index

    def total(self, terms: Iterable[Value]) -> Value:
        """Sum ``terms``, which must be lazy if they come from ``loop``."""
        total = self.k.cell(0.0)
        for term in terms:
            total[0] += term
        return total[0]

    def lower(self, size: int) -> Iterator[tuple[Any, Any]]:
        return ((i, j) for i in self.loop(0, size) for j in self.loop(0, i + 1))

    def entries(self, pattern: Pattern, column: Any) -> Iterator[tuple[Any, Any]]:
        """Loop over the rows and slots of one column of a sparse matrix."""
        if self.unrolled:
            yield from pattern[column]
            return
        start = self.constants([0, *itertools.accumulate(map(len, pattern))])
        table = self.constants([number for pairs in pattern for pair in pairs for number in pair])
        for entry in self.loop(start[column], start[column + 1]):
            yield table[2 * entry], table[2 * entry + 1]

    def constants(self, numbers: list[int]) -> Array:
        symbol = f"@table{len(self.k.definitions)}"
        listed = ", ".join(f"i64 {number}" for number in numbers)
        self.k.definitions[symbol] = (
            f"{symbol} = internal constant [{len(numbers)} x i64] [{listed}]"
        )
        return Array(Value(self.k, "ptr", symbol), "i64")

    def load_noise(self, t: Value, first: Value) -> None:
        """Read L and L⁻¹ of link ``t`` unless they are at hand, and set W's diagonal."""
        k, n = self.k, self.n
        size = n * n if self.dense else n
        with k.when(first | (self.varies > 0)):
            for name, slots in self.noise.items():
                self.noise_rows[name].read(slots.at(n + 1), size, t * self.varies * size)
                slots[n] = 1.0
            for j in self.loop(0, n):
                rows = self.loop(0, n if self.dense else 1)
                column = (self.noise["whitener"][n + 1 + i * n + j] for i in rows)
                self.weight[j] = self.total(entry * entry for entry in column)

    def multiply(self, name: str, x: Array, result: Array, transposed: bool = False) -> None:
        """Multiply a state by L or L⁻¹."""
        n, matrix = self.n, self.noise[name].at(self.n + 1)
        for i in self.loop(0, n):
            if self.dense:
                result[i] = self.total(
                    matrix[j * n + i if transposed else i * n + j] * x[j] for j in self.loop(0, n)
                )
            else:
                result[i] = matrix[i] * x[i]

    def congruence(self, pattern: Pattern, slots: Array) -> None:
        """Replace P by Aᵀ P A."""
        p, product, d = self.p, self.product, self.d
        for i, j in self.lower(d):
            p[j, i] = p[i, j]
        for j in self.loop(0, d):
            self.combine(pattern, slots, j, p, d, product, transposed=True)
        for j in self.loop(0, d):
            self.combine(pattern, slots, j, product, j + 1, p, transposed=False)

    def combine(
        self,
        pattern: Pattern,
        slots: Array,
        j: Any,
        rows: Array,
        length: Any,
        result: Array,
        transposed: bool,
    ) -> None:
        """Weigh ``rows`` by column j of A, and put the first ``length`` sums in ``result``."""
        width = 1 if self.unrolled else min(8, self.d)
        for start in self.loop(0, length, width):
            if not self.unrolled:  # the last run overlaps the one before
                start = self.k.where(start > self.d - width, self.d - width, start)
            sums = [self.k.cell(0.0) for _ in range(width)]
            for i, slot in self.entries(pattern, j):
                entry, row = slots[slot], rows.at(i, start)
                for offset, total in enumerate(sums):
                    total[0] += entry * row[offset]
            for offset, total in enumerate(sums):
                result[(start + offset, j) if transposed else (j, start + offset)] = total[0]

    def add_noise(self, history: Array) -> None:
        """Replace P by W (W + P)⁻¹ P, by letting in the noise of one variable after another.

        The result is also packed into ``history``. With ``slack``, what is packed is that less W,
        and for a dense L it is in the variables L⁻¹ s, in which W = I.
        """
        if self.dense:
            self.congruence(self.square, self.noise["root"])
        whole = 0 if self.unrolled else self.n - self.n % PANEL
        for first in self.loop(0, whole, PANEL):
            self.add_noise_panel(first, PANEL)
        for first in self.loop(whole, self.n):
            self.add_noise_panel(first, 1)
        if self.slack is not None:
            self.pack(history)
            for i in self.loop(0, self.n):
                history[triangle(i) + i] = -self.slack[i]
        if self.dense:
            self.congruence(self.square, self.noise["whitener"])
        if self.slack is None:
            self.pack(history)

    def pack(self, target: Array) -> None:
        for i, j in self.lower(self.d):
            target[triangle(i) + j] = self.p[i, j]

    def column(self, j: Any, rows: int) -> Iterator[tuple[Any, tuple[Any, Any]]]:
        """Loop over column j of P: each row's index, and its place in the lower triangle."""
        yield from ((i, (j, i)) for i in self.loop(0, j))
        yield from ((i, (i, j)) for i in self.loop(j, rows))

    def add_noise_panel(self, first: Any, width: int) -> None:
        """The noise of variable j takes p pᵀ / (W_j + p_j) from P, where p is its column j.

        In that column the difference is p W_j / (W_j + p_j), and is computed so.
        """
        p, panel, pivots = self.p, self.panel, self.pivots
        inverses = []
        for b in range(width):
            for i, place in self.column(first + b, self.d):
                panel[b, i] = p[place]
        for b in range(width):
            weight = 1.0 if self.dense else self.weight[first + b]
            inverses.append(1.0 / (panel[b, first + b] + weight))
            share = inverses[b] * weight
            if self.exact:
                noisy = self.weight[first + b] > 0.0
                inverses[b] = self.k.where(noisy, inverses[b], 0.0)
                share = self.k.where(noisy, share, 1.0)
            factors = {c: panel[b, first + c] * inverses[b] for c in range(width) if c != b}
            for i in self.loop(0, self.d):
                pivots[b, i] = entry = panel[b, i]
                panel[b, i] = entry * share
                for c, factor in factors.items():
                    panel[c, i] -= factor * entry
                if self.slack is not None:
                    self.slack[i] += entry * entry * inverses[b]
            if self.slack is not None:
                self.slack[first + b] = share * weight
            for c in factors:
                panel[c, first + b] = panel[b, first + c]
        self.subtract_pivots(inverses)
        for b in range(width):
            for i, place in self.column(first + b, self.d):
                p[place] = panel[b, i]

    def subtract_pivots(self, inverses: list[Value]) -> None:
        """Take Σ_b inverses_b p_b p_bᵀ from P, tile by tile, for the rows p_b of ``pivots``."""
        p, pivots, width = self.p, self.pivots, len(inverses)
        for i in self.loop(0, self.d, self.tile):
            scaled = [
                [pivots[b, i + r] * inverses[b] for b in range(width)] for r in range(self.tile)
            ]
            for j in self.loop(0, i + 1, self.tile):
                for c in range(self.tile):
                    across = [pivots.at(0, j)[b * pivots.shape[1] + c] for b in range(width)]
                    for r, down in enumerate(scaled):
                        cell = p.at(i, j).at(r * p.shape[1] + c)
                        entry = cell[0]
                        for left, right in zip(down, across, strict=True):
                            entry = entry - left * right
                        cell[0] = entry

    def solve_first(self, v: Array, tolerance: Value) -> Value:
        """Minimize P over v. An unknown with no pivot stays at 0; return 1 if there is one."""
        k, p, m = self.k, self.p, self.m
        inverse, singular = self.pivots.at(0), k.cell(0.0)
        for j in self.loop(0, m):
            inverse[j] = tolerance * p[j, j]
        for j in self.loop(0, m):
            dependent = p[j, j] <= inverse[j]
            singular[0] = k.where(dependent, 1.0, singular[0])
            inverse[j] = k.where(dependent, 0.0, 1 / p[j, j])
            for i in self.loop(j + 1, self.d):
                factor = p[i, j] * inverse[j]
                for c in self.loop(j + 1, i + 1):
                    p[i, c] -= factor * p[c, j]
        v[m] = 1.0
        for j in self.loop(m - 1, -1, -1):
            v[j] = -self.total(p[i, j] * v[i] for i in self.loop(j + 1, self.d)) * inverse[j]
        return singular[0]
