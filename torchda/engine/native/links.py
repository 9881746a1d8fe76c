"""Native kernels along a given trajectory, which evaluate the model where they need it.

No model error and no step Jacobian is ever written to a tensor. The kernels work in float64.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchda.engine.accelerated import checked_kernel
from torchda.engine.along import Along
from torchda.engine.function import join
from torchda.engine.native.function import UnrolledFunction
from torchda.engine.native.stepping import StepInputs
from torchda.engine.probe import agree
from torchda.jit.codegen.emit import Emitter, coefficients
from torchda.jit.codegen.layout import require_small
from torchda.jit.ir.graph import Graph
from torchda.jit.llvm import Array, Builder, Kernel, Value
from torchda.linalg.chain import Chain, ChainSolver, Links, Request, Schedule
from torchda.linalg.chain_lanes import solve_in_lanes
from torchda.linalg.direction import Direction
from torchda.linalg.kernels.chain import chain_kernel, constrained_kernel
from torchda.linalg.kernels.chain_links import bordered

Solve = Callable[[Chain, Request, Tensor | None], tuple[Direction, Tensor]]


def sparsity(graph: Graph, outputs: Sequence[int], inputs: Sequence[int]) -> list[list[int]]:
    """Return for each input the positions of the outputs that depend on it."""
    reads = {node: 1 << column for column, node in enumerate(inputs)}
    for node in graph.needed(outputs):
        if node not in reads:
            reads[node] = functools.reduce(
                operator.or_, map(reads.__getitem__, graph.operands(node)), 0
            )
    return [[i for i, y in enumerate(outputs) if reads[y] >> j & 1] for j in range(len(inputs))]


def grouped(columns: Sequence[Sequence[int]]) -> list[int]:
    """Give each column a group in which it shares no row, as Curtis, Powell and Reid do."""
    taken: list[set[int]] = []
    groups = []
    for rows in columns:
        group = next((g for g, used in enumerate(taken) if used.isdisjoint(rows)), len(taken))
        if group == len(taken):
            taken.append(set())
        taken[group].update(rows)
        groups.append(group)
    return groups


class _StepWriter:
    """Writes a step of the model into a kernel."""

    def __init__(self, step: UnrolledFunction) -> None:
        self.step, self.n, self.m = step, step.outputs, step.inputs

    def declare(self, k: Builder) -> None:
        self.inputs = StepInputs(k, self.step)

    def emitter(self, k: Builder, t: Value, states: Array, theta: Array) -> Emitter:
        self.inputs.load_member()
        return Emitter(k, self.step.graph, {"x": states, "theta": theta, **self.inputs.at(t)})

    def squares(self, lanes: int) -> Kernel:
        """The sum of the squared model errors, each times its ``whitener``."""
        k, n = Builder(torch.float64, lanes, self.step.target), self.n
        self.declare(k)
        steps, varies = k.size("steps"), k.size("varies")
        given, scales, result = k.rows("z"), k.rows("whitener"), k.rows("result")
        size, count = steps * n + self.m, k.where(varies > 0, steps * n, n)
        z, whitener = k.scratch(size), k.scratch(count)
        with k.members():
            given.read(z, size)
            scales.read(whitener, count)
            total = k.cell(0.0)
            with k.range(steps) as t:
                states, scale = z.at(t * n), whitener.at(t * varies * n)
                emitter, own = self.emitter(k, t, states, z.at((steps + 1) * n)), k.cell(0.0)
                for i, node in enumerate(self.step.trace.outputs):
                    error = (states[n + i] - emitter.value(node)) * scale[i]
                    own[0] += error * error
                total[0] += own[0]
            z[0] = total[0]
            result.write(z, 1)
        return Kernel(k, "model_errors")


class _TracedLinks(_StepWriter):
    """The chain's links from the traced graph: one tangent gives a whole group of columns."""

    def __init__(self, step: UnrolledFunction) -> None:
        super().__init__(step)
        n, columns = self.n, sparsity(step.graph, step.trace.outputs, step.unknowns)
        self.groups = grouped(columns)
        self.count = max(self.groups) + 1
        pairs = zip(columns, self.groups, strict=True)
        entries = [[(i, n + 1 + group * n + i) for i in rows] for rows, group in pairs]
        self.pattern, self.slots = bordered(entries, n, self.m + 1), n + 1 + self.count * n
        changes, self.result = step.tangent()
        self.needed = coefficients(step.graph, self.result, changes)
        require_small(len(step.graph.needed(self.result)))

    def declare(self, k: Builder) -> None:
        super().declare(k)
        self.stored, self.seed = k.scratch(len(self.needed)), k.scratch(self.m)

    def link(self, k: Builder, t: Value, states: Array, u: Array, slots: Array) -> None:
        primal = self.emitter(k, t, states, u)
        primal.store(self.needed, self.stored)
        for i, node in enumerate(self.step.trace.outputs):
            slots[i] = primal.value(node) - states[self.n + i]
        places = {node: (self.stored, i) for i, node in enumerate(self.needed)}
        with k.range(self.count) as group:
            units = [k.where(group.equals(g), k.like(1, k.real), 0.0) for g in range(self.count)]
            for column, own in enumerate(self.groups):
                self.seed[column] = units[own]
            linear = Emitter(k, self.step.graph, {**primal.arrays, "vector": self.seed}, places)
            linear.store(self.result, slots.at(self.n + 1 + group * self.n))


class NativeLinks:
    """A native model along trajectories z, which are laid out as a chain's unknowns."""

    def __init__(self, model: Along, lanes: int) -> None:
        assert isinstance(model.function, UnrolledFunction)
        self.model, self.step, self.lanes = model, model.function, lanes
        self._shared = StepInputs.arguments(model, dtype=torch.float64)

    def _arguments(self, members: Tensor | None) -> dict[str, Any]:
        return self._shared | StepInputs.tables(self.model, members, dtype=torch.float64)

    def _kernel(self, kind: str) -> Kernel | None:
        def build() -> Kernel:
            if kind == "squares":
                return _StepWriter(self.step).squares(self.lanes)
            make = constrained_kernel if kind == "exact" else chain_kernel
            return make(_TracedLinks(self.step), kind == "dense", self.lanes, self.step.target)

        key = "links", kind, self.lanes, self.step.key
        check = functools.partial(self._check, kind)
        return checked_kernel(self.step.engine, self.step.binding.name, key, build, check)

    def _check(self, kind: str, kernel: Kernel) -> bool:
        n, m, point = self.step.outputs, self.step.inputs, self.step.check_points()
        x, theta = point.x[None], point.theta[:1]
        z, tolerance = join(x.flatten(1), theta).double(), torch.finfo(x.dtype).eps ** 0.4
        ones = z.new_ones(1, 1, n)
        timeline = self.step.check_timeline(self.model.timeline)
        eager = Along(self.step.eager, range(2), timeline)
        short = NativeLinks(Along(self.step, range(2), timeline), self.lanes)
        if kind == "squares":
            # Against zeros, so that rounding in the model's value cannot look like a fault.
            z[:, n : 2 * n] = 0
            z = torch.cat([z[:, : 2 * n], z[:, 3 * n :]], 1)
            expected = eager.value(x[:, :2], theta)[:, 0].double().square().sum(1)
            return agree(short._squares(kernel, z, ones, None)[None], expected[None], tolerance)
        value, jacobian = eager.jacobian(x[:, :2], theta)
        links = Links(jacobian.double(), (value - x[:, 1:]).double())
        root = ones.diag_embed() if kind == "dense" else ones
        schedule = Schedule.of(torch.full((m,), 2, device="cpu"), 2, z.device)
        chain = Chain(root, root, z.new_ones(1, m).diag_embed(), z[:, -m:], schedule, 0.0)
        request = Request(z, z.new_ones(1), z.new_ones(1))
        ours = solve_in_lanes(kernel, chain, request, **short._arguments(None))[0].step
        theirs = ChainSolver(chain, links).solve(request)[0].step
        return not theirs.isfinite().all() or agree(ours, theirs, tolerance)

    def _squares(
        self, kernel: Kernel, z: Tensor, whitener: Tensor, members: Tensor | None
    ) -> Tensor:
        steps = (z.shape[1] - self.step.inputs) // self.step.outputs
        result = z.new_empty(len(z))
        arguments = {
            "steps": steps,
            "varies": int(whitener.shape[1] > 1),
            **self._arguments(members),
        }
        work = steps * self.step.trace.size
        kernel(len(z), work, z=z, whitener=whitener, result=result, **arguments)
        return result

    def squares(self, z: Tensor, whitener: Tensor, members: Tensor | None) -> Tensor | None:
        """Return Σ_t |L_t⁻¹ (x_{t+1} - M(x_t))|² for a diagonal L, or ``None`` with no kernel."""
        kernel = self._kernel("squares")
        if kernel is None:
            return None
        return self._squares(kernel, z.double(), whitener, members).to(z.dtype)

    def solver(self, dense: bool, exact: bool = False) -> Solve | None:
        """Return what solves a chain with the model's links at z, or ``None`` with no kernel.

        ``dense`` says that Q is no diagonal, and ``exact`` that a diagonal Q has zeros.
        """
        kernel = self._kernel("dense" if dense else "exact" if exact else "diagonal")
        if kernel is None:
            return None
        return lambda chain, request, members: solve_in_lanes(
            kernel, chain, request, **self._arguments(members)
        )
