"""The solver of ``chain.py`` as one kernel, with a member in each lane and the time loop inside.

Vectors and matrices have one entry more than v, for the constant 1, so that the defects and the
gradient need no code of their own. Of a symmetric matrix only the lower triangle is kept up.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import torch

from torchda.linalg.chain import HELD
from torchda.linalg.chain_lanes import Pattern, Source, dense_pattern
from torchda.linalg.ridge_kernel import COLUMNS
from torchda.simd import Array, Builder, Kernel, Value
from torchda.simd.builder import FLAG, Size

#: Loops over matrices up to this size are unrolled, so that they live in registers.
UNROLLED = 6
#: How many variables get their noise in one pass over P.
PANEL = 4


def _triangle(i: Size) -> Size:
    return i * (i + 1) // 2 if isinstance(i, int) else i * (i + 1) / 2


class _Writer:
    """What works on the matrices of a single time."""

    def __init__(self, n: int, m: int, dense: bool, lanes: int) -> None:
        self.k = k = Builder(torch.float64, lanes)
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

    def lower(self, size: int) -> Iterator[tuple[Any, Any]]:
        return ((i, j) for i in self.loop(0, size) for j in self.loop(0, i + 1))

    def entries(self, pattern: Pattern, column: Any) -> Iterator[tuple[Any, Any]]:
        """Loop over the rows and slots of one column of a sparse matrix."""
        if self.unrolled:
            yield from pattern[column]
            return
        starts = itertools.accumulate(map(len, pattern), initial=0)
        start = self.constants(list(starts))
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
                total = k.cell(0.0)
                for i in self.loop(0, n if self.dense else 1):
                    entry = self.noise["whitener"][n + 1 + i * n + j]
                    total[0] += entry * entry
                self.weight[j] = total[0]

    def multiply(self, name: str, x: Array, result: Array, transposed: bool = False) -> None:
        """Multiply a state by L or L⁻¹."""
        n, matrix = self.n, self.noise[name].at(self.n + 1)
        for i in self.loop(0, n):
            if not self.dense:
                result[i] = matrix[i] * x[i]
                continue
            total = self.k.cell(0.0)
            for j in self.loop(0, n):
                total[0] += matrix[j * n + i if transposed else i * n + j] * x[j]
            result[i] = total[0]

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

    def blur(self) -> None:
        """Replace P by W (W + P)⁻¹ P, by letting in the noise of one variable after another."""
        if self.dense:
            self.congruence(self.square, self.noise["root"])
        whole = 0 if self.unrolled else self.n - self.n % PANEL
        for first in self.loop(0, whole, PANEL):
            self.blur_panel(first, PANEL)
        for first in self.loop(whole, self.n):
            self.blur_panel(first, 1)
        if self.dense:
            self.congruence(self.square, self.noise["whitener"])

    def column(self, j: Any) -> Iterator[tuple[Any, tuple[Any, Any]]]:
        """Loop over column j of P: each row's index, and its place in the lower triangle."""
        yield from ((i, (j, i)) for i in self.loop(0, j))
        yield from ((i, (i, j)) for i in self.loop(j, self.d))

    def blur_panel(self, first: Any, width: int) -> None:
        """The noise of variable j takes p pᵀ / (W_j + p_j) from P, where p is its column j.

        In that column the difference is p W_j / (W_j + p_j), and is computed so.
        """
        p, panel, pivots, members, inverses = self.p, self.panel, self.pivots, range(width), []
        for b in members:
            for i, place in self.column(first + b):
                panel[b, i] = p[place]
        for b in members:
            weight = 1.0 if self.dense else self.weight[first + b]
            inverses.append(1.0 / (panel[b, first + b] + weight))
            share = inverses[b] * weight
            factors = {c: panel[b, first + c] * inverses[b] for c in members if c != b}
            for i in self.loop(0, self.d):
                pivots[b, i] = entry = panel[b, i]
                panel[b, i] = entry * share
                for c, factor in factors.items():
                    panel[c, i] -= factor * entry
            for c in factors:
                panel[c, first + b] = panel[b, first + c]
        for i in self.loop(0, self.d, self.tile):
            scaled = [[pivots[b, i + r] * inverses[b] for b in members] for r in range(self.tile)]
            for j in self.loop(0, i + 1, self.tile):
                for c in range(self.tile):
                    across = [pivots.at(0, j)[b * pivots.shape[1] + c] for b in members]
                    for r, down in enumerate(scaled):
                        place = p.at(i, j).at(r * p.shape[1] + c)
                        entry = place[0]
                        for left, right in zip(down, across, strict=True):
                            entry = entry - left * right
                        place[0] = entry
        for b in members:
            for i, place in self.column(first + b):
                p[place] = panel[b, i]

    def solve_first(self, v: Array, tolerance: Value) -> Value:
        """Minimize P over v. An unknown whose pivot is lost stays at 0; return 1 if one is."""
        k, p, m, inverse, singular = self.k, self.p, self.m, self.pivots.at(0), self.k.cell(0.0)
        for j in self.loop(0, m):
            inverse[j] = tolerance * p[j, j]
        for j in self.loop(0, m):
            lost = p[j, j] <= inverse[j]
            singular[0], inverse[j] = (
                k.where(lost, 1.0, singular[0]),
                k.where(lost, 0.0, 1 / p[j, j]),
            )
            for i in self.loop(j + 1, self.d):
                factor = p[i, j] * inverse[j]
                for c in self.loop(j + 1, i + 1):
                    p[i, c] -= factor * p[c, j]
        v[m] = 1.0
        for j in self.loop(m - 1, -1, -1):
            total = k.cell(0.0)
            for i in self.loop(j + 1, self.d):
                total[0] += p[i, j] * v[i]
            v[j] = -total[0] * inverse[j]
        return singular[0]


class _Passes(_Writer):
    """The two passes through time."""

    def __init__(self, source: Source, dense: bool, lanes: int) -> None:
        super().__init__(source.n, source.m, dense, lanes)
        k, n, m, d = self.k, self.n, self.m, self.d
        self.source, self.tolerance = source, k.shared("tolerance")
        self.steps, self.count = k.size("steps"), k.size("count")
        self.order, self.starts = k.table("order"), k.table("starts")
        self.holds, self.forced = k.size("holds") > 0, k.size("forced") > 0
        names = ("z", "plain", "scaled", "held", "force", "jacobian", "residual")
        self.rows = {name: k.rows(name) for name in (*names, "step", "numbers", "information")}
        self.gradient, self.diagonal, self.v, self.free = (self.local(d) for _ in range(4))
        self.pull, self.row, self.numbers = self.local(n), k.scratch(m), k.scratch(COLUMNS)
        self.information = k.scratch(m, m)
        source.declare(k)
        self.size = (self.steps + 1) * n + (m - n)
        self.z, self.damping = k.scratch(self.size), k.scratch(self.size)
        self.held = k.scratch(k.where(self.holds, self.size, 0))
        self.force = k.scratch(k.where(self.forced, self.size, 0))
        self.residual = k.scratch(self.count)
        self.slots = k.scratch(self.steps, source.slots)
        self.blurred = k.scratch(self.steps, _triangle(d))

    def kernel(self) -> Kernel:
        k, rows, m = self.k, self.rows, self.m
        with k.members():
            rows["z"].read(self.z, self.size)
            rows["held"].read(self.held, k.where(self.holds, self.size, 0))
            rows["force"].read(self.force, k.where(self.forced, self.size, 0))
            rows["residual"].read(self.residual, self.count)
            rows["plain"].read(self.numbers, 1)
            rows["scaled"].read(self.numbers.at(1), 1)
            self.plain, self.scaled = self.numbers[0], self.numbers[1]
            self.gain, self.gradient_norm, self.step_norm, self.magnitude = (
                k.cell(0.0) for _ in range(4)
            )
            self.backward()
            for i, j in self.lower(m):
                self.information[i, j] = self.information[j, i] = self.p[i, j]
            self.numbers[5] = self.solve_first(self.v, self.tolerance[0])
            self.forward()
            self.numbers[0], self.numbers[1] = -self.gain[0], 0.5 * self.gain[0]
            for position, total in enumerate(
                (self.gradient_norm, self.step_norm, self.magnitude), 2
            ):
                self.numbers[position] = k.intrinsic("sqrt", total[0])
            rows["step"].write(self.z, self.size)
            rows["numbers"].write(self.numbers, COLUMNS)
            rows["information"].write(self.information, m * m)
        return Kernel(k)

    def terms(self, t: Size) -> Iterator[Value]:
        """Loop over the terms of a time, with each one's j in ``row``. Yield its r."""
        for index in self.loop(self.starts[t], self.starts[t + 1]):
            self.rows["jacobian"].read(self.row, self.m, self.order[index] * self.m)
            yield self.k.where(self.forced, 0.0, self.residual[self.order[index]])

    def add_terms(self, t: Size) -> None:
        k, p, m, row = self.k, self.p, self.m, self.row
        for residual in self.terms(t):
            for i in self.loop(0, m):
                # Most operators pick variables, and then most of a row is zero in every lane.
                entry = row[i]
                zeros = k.emit(f"i{k.lanes}", f"bitcast {entry.equals(0.0)} to i{k.lanes}")
                with k.when(k.emit(FLAG, f"icmp ne {zeros}, -1")):
                    for j in self.loop(0, i + 1):
                        p[i, j] += entry * row[j]
                    p[m, i] += entry * residual
                    self.gradient[i] += entry * residual
                    self.diagonal[i] += entry * entry

    def close(self, start: int, stop: int, offset: Size) -> None:
        """Damp the entries of v whose gradient and diagonal are complete, and count them in."""
        k = self.k
        for i in self.loop(start, stop):
            at, diagonal, gradient = offset + i, self.diagonal[i], k.cell(self.gradient[i])
            self.damping[at] = damping = self.plain + self.scaled * diagonal
            self.p[i, i] += damping
            with k.when(self.forced):
                self.p[self.m, i] -= self.force[at]
                gradient[0] = -self.force[at]
            with k.when(self.holds):
                self.p[i, i] += HELD * k.where(diagonal > 0.0, diagonal, 1.0) * self.held[at]
                gradient[0] *= 1.0 - self.held[at]
            self.gradient_norm[0] += gradient[0] * gradient[0]
            self.magnitude[0] += diagonal * self.z[at] * self.z[at]

    def backward(self) -> None:
        k, n, m, source = self.k, self.n, self.m, self.source
        for i, j in self.lower(self.d):
            self.p[i, j] = 0.0
        for i in self.loop(0, m):
            self.gradient[i] = self.diagonal[i] = 0.0
        own = [[(i, slot) for i, slot in column if i < n] for column in source.pattern]
        with k.range(self.steps - 1, -1, -1) as t:
            slots = self.slots.at(t)
            source.link(k, t, self.z.at(t * n), self.z.at((self.steps + 1) * n), slots)
            slots[n] = 1.0
            with k.when(self.forced):
                for i in self.loop(0, n):
                    slots[i] = 0.0
            self.load_noise(t, t.equals(self.steps - 1))
            self.add_terms(t + 1)
            self.multiply("whitener", slots, self.work)
            self.multiply("whitener", self.work, self.pull, transposed=True)
            for i in self.loop(0, n):
                self.gradient[i] -= self.pull[i]
                self.diagonal[i] += self.weight[i]
            self.close(0, n, (t + 1) * n)
            self.blur()
            for i, j in self.lower(self.d):
                self.blurred[t, _triangle(i) + j] = self.p[i, j]
            self.congruence(source.pattern, slots)
            for i in self.loop(0, n):
                self.gradient[i] = self.diagonal[i] = 0.0
            for j in self.loop(0, m):
                gradient, diagonal = k.cell(self.gradient[j]), k.cell(self.diagonal[j])
                for i, slot in self.entries(own, j):
                    gradient[0] += slots[slot] * self.pull[i]
                    diagonal[0] += slots[slot] * slots[slot] * self.weight[i]
                self.gradient[j], self.diagonal[j] = gradient[0], diagonal[0]
        self.add_terms(0)
        self.close(0, n, 0)
        self.close(n, m, self.steps * n)

    def record(self, start: int, stop: int, offset: Size) -> None:
        """Write entries of v to the step, which takes the place of z."""
        for i in self.loop(start, stop):
            with self.k.when(self.holds):
                self.v[i] *= 1.0 - self.held[offset + i]
            self.z[offset + i] = s = self.v[i]
            self.step_norm[0] += s * s
            self.gain[0] += self.damping[offset + i] * s * s

    def arrive(self, t: Size) -> None:
        self.record(0, self.n, t * self.n)
        for _ in self.terms(t):
            seen = self.k.cell(0.0)
            for i in self.loop(0, self.m):
                seen[0] += self.row[i] * self.v[i]
            self.gain[0] += seen[0] * seen[0]

    def forward(self) -> None:
        """Carry v along. ``gain`` gathers -gᵀs = sᵀHs, a sum of squares that cannot cancel."""
        k, n, d, v, free, pull = self.k, self.n, self.d, self.v, self.free, self.pull
        self.record(n, self.m, self.steps * n)
        self.arrive(0)
        force = self.product.at(0)
        with k.range(self.steps) as t:
            slots = self.slots.at(t)
            self.load_noise(t, t < 0)
            for i in self.loop(0, d):
                free[i] = 0.0
            for j in self.loop(0, d):
                for i, slot in self.entries(self.source.pattern, j):
                    free[i] += slots[slot] * v[j]
            for i in self.loop(0, d):
                row, entry = self.blurred.at(t, _triangle(i)), free[i]
                total = k.cell(row[i] * entry)
                for j in self.loop(0, i):
                    total[0] += row[j] * free[j]
                    force[j] += row[j] * entry
                force[i] = total[0]
            self.multiply("root", force, self.work, transposed=True)
            self.multiply("root", self.work, pull)
            for i in self.loop(0, n):
                v[i], pull[i] = free[i] - pull[i], slots[i] - pull[i]
            self.multiply("whitener", pull, self.work)
            for i in self.loop(0, n):
                self.gain[0] += self.work[i] * self.work[i]
            self.arrive(t + 1)


def chain_kernel(source: Source, dense: bool, lanes: int) -> Kernel:
    """Build the kernel for the links that ``source`` gives, and for a ``dense`` or diagonal L."""
    return _Passes(source, dense, lanes).kernel()
