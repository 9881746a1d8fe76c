"""The work of ``ChainSolver`` as kernels, with a member in each lane and the time loop inside."""

from __future__ import annotations

from collections.abc import Iterator

from torchda.jit.llvm import HOST, Kernel, Size, Target, Value
from torchda.linalg.kernels.chain_blocks import BlockOperations, triangle
from torchda.linalg.kernels.chain_links import Source, dense_pattern, transposed
from torchda.linalg.kernels.ridge import COLUMNS

#: The stiffness that holds an unknown in place, relative to the Hessian's diagonal.
HELD = 1e40


class _StepPasses(BlockOperations):
    """Writes the step's kernel: a backward pass that eliminates the states, and a forward one."""

    def __init__(
        self, source: Source, dense: bool, lanes: int, target: Target, exact: bool = False
    ) -> None:
        super().__init__(source.n, source.m, dense, lanes, target, exact)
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
        self.history = k.scratch(self.steps, triangle(d))

    def begin(self) -> None:
        """Read the request of the members in the lanes, and zero the sums."""
        k, rows = self.k, self.rows
        rows["z"].read(self.z, self.size)
        rows["held"].read(self.held, k.where(self.holds, self.size, 0))
        rows["force"].read(self.force, k.where(self.forced, self.size, 0))
        rows["residual"].read(self.residual, self.count)
        rows["plain"].read(self.numbers, 1)
        rows["scaled"].read(self.numbers.at(1), 1)
        self.plain, self.scaled = self.numbers[0], self.numbers[1]
        self.curvature, self.gradient_norm, self.step_norm, self.magnitude = (
            k.cell(0.0) for _ in range(4)
        )

    def kernel(self) -> Kernel:
        k, rows = self.k, self.rows
        with k.members():
            self.begin()
            self.backward()
            self.write_block("information")
            singular = self.solve_first(self.v, self.tolerance[0])
            self.forward()
            squares = self.gradient_norm, self.step_norm, self.magnitude
            norms = [k.intrinsic("sqrt", total[0]) for total in squares]
            # In the order of the fields of Direction.
            fields = -self.curvature[0], 0.5 * self.curvature[0], *norms, singular
            for position, number in enumerate(fields):
                self.numbers[position] = number
            rows["step"].write(self.z, self.size)
            rows["numbers"].write(self.numbers, COLUMNS)
        return Kernel(k, "chain_step")

    def write_block(self, name: str) -> None:
        """Write P, without its constant, to the result ``name``."""
        for i, j in self.lower(self.m):
            self.information[i, j] = self.information[j, i] = self.p[i, j]
        self.rows[name].write(self.information, self.m * self.m)

    def terms(self, t: Size) -> Iterator[Value]:
        """Loop over the terms of a time, with each one's j in ``row``. Yield its r."""
        for index in self.loop(self.starts[t], self.starts[t + 1]):
            self.rows["jacobian"].read(self.row, self.m, self.order[index] * self.m)
            yield self.k.where(self.forced, 0.0, self.residual[self.order[index]])

    def add_terms(self, t: Size) -> None:
        """Add the terms of a time to P, the gradient and the Hessian's diagonal."""
        k, p, m, row = self.k, self.p, self.m, self.row
        for residual in self.terms(t):
            for i in self.loop(0, m):
                # Most operators pick variables, and then most of a row is zero in every lane.
                entry = row[i]
                with k.when(k.any(~entry.equals(0.0))):
                    for j in self.loop(0, i + 1):
                        p[i, j] += entry * row[j]
                    p[m, i] += entry * residual
                    self.gradient[i] += entry * residual
                    self.diagonal[i] += entry * entry

    def damp(self, start: int, stop: int, offset: Size) -> None:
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
        """Carry P from the last time to the first, and keep what ``forward`` needs of it."""
        k, n, m, source = self.k, self.n, self.m, self.source
        for i, j in self.lower(self.d):
            self.p[i, j] = 0.0
        for i in self.loop(0, m):
            self.gradient[i] = self.diagonal[i] = 0.0
        # Of each column, the entries in the states' rows.
        own = [[(i, slot) for i, slot in column if i < n] for column in source.pattern]
        with k.range(self.steps - 1, -1, -1) as t:
            slots = self.slots.at(t)
            source.link(k, t, self.z.at(t * n), self.z.at((self.steps + 1) * n), slots)
            slots[n] = 1.0
            with k.when(self.forced):
                for i in self.loop(0, n):
                    slots[i] = 0.0
            self.load_noise(t, first=t.equals(self.steps - 1))
            self.add_terms(t + 1)
            self.multiply("whitener", slots, self.work)
            self.multiply("whitener", self.work, self.pull, transposed=True)
            for i in self.loop(0, n):
                if self.exact:  # a constraint passes the whole gradient on
                    self.pull[i] = k.where(self.weight[i] > 0.0, self.pull[i], self.gradient[i])
                self.gradient[i] -= self.pull[i]
                self.diagonal[i] += self.weight[i]
            self.damp(0, n, (t + 1) * n)
            self.add_noise(self.history.at(t))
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
        if self.exact:  # what acts through constraints alone has no diagonal but that of P
            for i in self.loop(0, m):
                plain = self.diagonal[i]
                self.diagonal[i] = k.where(self.p[i, i] > plain, self.p[i, i], plain)
        self.damp(0, n, 0)
        self.damp(n, m, self.steps * n)

    def record(self, start: int, stop: int, offset: Size) -> None:
        """Write entries of v to the step, which takes the place of z."""
        for i in self.loop(start, stop):
            with self.k.when(self.holds):
                self.v[i] *= 1.0 - self.held[offset + i]
            self.z[offset + i] = s = self.v[i]
            self.step_norm[0] += s * s
            self.curvature[0] += self.damping[offset + i] * s * s

    def visit(self, t: Size) -> None:
        """Record the state of a time, and add its terms to the curvature."""
        self.record(0, self.n, t * self.n)
        for _ in self.terms(t):
            change = self.total(self.row[i] * self.v[i] for i in self.loop(0, self.m))
            self.curvature[0] += change * change

    def forward(self) -> None:
        """Carry v along. ``curvature`` gathers -gᵀs = sᵀHs, a sum of squares that cannot cancel."""
        k, n, d, v, free, pull = self.k, self.n, self.d, self.v, self.free, self.pull
        self.record(n, self.m, self.steps * n)
        self.visit(0)
        force = self.product.at(0)
        with k.range(self.steps) as t:
            slots = self.slots.at(t)
            self.load_noise(t, first=t < 0)  # never: the backward pass left a constant L at hand
            for i in self.loop(0, d):
                free[i] = 0.0
            for j in self.loop(0, d):
                for i, slot in self.entries(self.source.pattern, j):
                    free[i] += slots[slot] * v[j]
            for i in self.loop(0, d):
                row, entry = self.history.at(t, triangle(i)), free[i]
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
                self.curvature[0] += self.work[i] * self.work[i]
            self.visit(t + 1)


class _CovariancePasses(_StepPasses):
    """Carries the covariance of v forward: Σ becomes F A Σ Aᵀ Fᵀ + F Q, with F = Q (W - P)."""

    def __init__(self, source: Source, dense: bool, lanes: int, target: Target) -> None:
        super().__init__(source, dense, lanes, target)
        k, n = self.k, self.n
        self.slack, self.filter = self.local(self.d), self.local(n + 1 + n * self.m)
        self.rows |= {name: k.rows(name) for name in ("first", "variances", "covariance")}
        self.wanted = k.size("wanted")

    def report(self, t: Size) -> None:
        """Write the variances of a time, and its covariance if that is the one wanted."""
        for i in self.loop(0, self.m):
            self.row[i] = self.p[i, i]
        self.rows["variances"].write(self.row, self.m, t * self.m)
        with self.k.when(self.wanted.equals(t)):
            self.write_block("covariance")

    def kernel(self) -> Kernel:
        k, n, m, p = self.k, self.n, self.m, self.p
        square, link = transposed(self.square), transposed(self.source.pattern)
        with k.members():
            self.begin()
            self.backward()
            self.rows["first"].read(self.information, m * m)
            for i, j in self.lower(m):
                p[i, j] = self.information[i, j]
            for j in self.loop(0, self.d):
                p[m, j] = 0.0
            self.filter[n], matrix = 1.0, self.filter.at(n + 1)
            self.report(0)
            with k.range(self.steps) as t:
                self.load_noise(t, first=t < 0)
                self.congruence(link, self.slots.at(t))
                for i in self.loop(0, n):
                    self.work[i] = 1.0 if self.dense else 1.0 / self.weight[i]
                    for j, (row, column) in self.column(i, m):
                        matrix[i * m + j] = -self.work[i] * self.history[t, triangle(row) + column]
                if self.dense:
                    self.congruence(square, self.noise["whitener"])
                self.congruence(transposed(dense_pattern(n, m, self.d, defect=False)), self.filter)
                for i, j in self.lower(n):
                    p[i, j] += matrix[i * m + j] * self.work[j]
                if self.dense:
                    self.congruence(square, self.noise["root"])
                self.report(t + 1)
        return Kernel(k, "chain_covariance")


def chain_kernel(source: Source, dense: bool, lanes: int, target: Target = HOST) -> Kernel:
    """Build the kernel for the links that ``source`` gives, and for a ``dense`` or diagonal L."""
    return _StepPasses(source, dense, lanes, target).kernel()


def constrained_kernel(source: Source, dense: bool, lanes: int, target: Target = HOST) -> Kernel:
    """Build the same kernel for a diagonal L that has zeros."""
    assert not dense
    return _StepPasses(source, dense, lanes, target, exact=True).kernel()


def covariance_kernel(source: Source, dense: bool, lanes: int, target: Target = HOST) -> Kernel:
    """Build a kernel that takes the same arguments and those of ``covariances_in_lanes``."""
    return _CovariancePasses(source, dense, lanes, target).kernel()
