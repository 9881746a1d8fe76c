"""Kernels for many products with the Hessian at one point, for models with layers or transforms.

With y = f(x) and the gradient w on y, a product takes J v, and then Jᵀu + ∂(wᵀJ v)/∂x for the
change u of w. All that depends on x and w alone is recorded once. A product then passes through
each layer twice, as one with the Gauss-Newton Hessian does. The weights get no gradient.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from torchda.engine.native.derivative_kernels import own_widths
from torchda.engine.native.formulas import (
    Formulas,
    assigning,
    next_direction,
    step_along,
    step_length,
)
from torchda.engine.native.function import LoopedFunction, TracedFunction
from torchda.engine.native.stepping import FIXED, DoubleBuffer, Hoisted, Places, StepInputs
from torchda.jit.codegen.emit import coefficients
from torchda.jit.codegen.layout import Routine
from torchda.jit.ir import derivatives
from torchda.jit.ir.array_operations import ArrayOperation, Literal
from torchda.jit.llvm import INDEX, Array, Kernel, Value


class HessianKernels(NamedTuple):
    """All that varies in time is in rows, ``(members, S, size)``, or in one of the two records."""

    record: Kernel  #: fills ``record`` from x and w
    push: Kernel  #: y = J v. It fills ``tangents``.
    pull: Kernel  #: g = Jᵀu + ∂(wᵀJ v)/∂x, and the same for ``own`` in ``summed``
    solve: Kernel | None  #: for a run, conjugate gradients with these products
    together: int  #: the members that they take at a time
    sizes: dict[str, int]  #: the numbers in each record, for a member and a step


class _Routines:
    """The work of one step in each kernel."""

    def __init__(self, function: TracedFunction, chained: bool) -> None:
        graph, outputs = function.graph, function.trace.outputs
        n, m = function.widths["x"], function.outputs
        v, u, w = graph.inputs("v", n), graph.inputs("u", m), graph.inputs("w", m)
        v_theta = graph.inputs("v_theta", function.widths["theta"])
        (y,) = derivatives.tangent(graph, outputs, function.unknowns, v + v_theta, again=True)
        own = [node for span in own_widths(function).items() for node in graph.inputs(*span)]
        g, *on_own = derivatives.adjoint(graph, [*outputs, y], function.x + own, u + w)
        added = graph.inputs("added", n) if chained else []
        before, after = (Places(graph, name, own) for name in ("before", "after"))
        on_states = {graph.inputs("g", n)[0]: graph.total([g, *added])}
        pulled = dict(on_states)
        for source, node in zip(own, on_own, strict=True):
            pulled[after[source]] = graph.apply("add", node, before[source])

        changes = [*v, *v_theta, *u, *added, *before.values()]
        read = coefficients(graph, [y, *pulled.values()], changes, always=FIXED)
        self.hoisted = Hoisted(graph, read)
        fixed = self.hoisted.places
        record = Places(graph, "record", [node for node in read if node not in fixed])
        forward = graph.dependents(v + v_theta, graph.needed([y])) - {*v_theta}
        forward = {node for node in forward if not graph.recomputed(node)}
        kept = [node for node in graph.needed(pulled.values(), forward) if node in forward]
        tangents = Places(graph, "tangents", kept)

        pushed = {graph.inputs("y", m)[0]: y} | tangents.stores()
        self.record = Routine(graph, record.stores(), fixed)
        self.push = Routine(graph, pushed, record | fixed, linear=True)
        self.pull = Routine(graph, pulled, record | fixed | tangents, linear=True)
        self.pull_states = self.pull._replace(stores=on_states)
        self.sizes = {"record": record.size, "tangents": tangents.size}


class _HessianWriter:
    """Writes one kernel. If ``chained``, a step's y is the next one's x."""

    def __init__(self, function: TracedFunction, routines: _Routines, chained: bool) -> None:
        self.function, self.routines, self.chained = function, routines, chained
        self.n, self.m, self.own = function.widths["x"], function.outputs, own_widths(function)
        self.layout = function.layout()
        self.k = self.layout.k
        self.steps = self.k.size("steps")
        self.inputs = StepInputs(self.k, function, layout=self.layout)
        sizes = self.own | {"v_theta": self.own["theta"], "hoisted": routines.hoisted.size}
        self.arrays = {name: self.layout.array(size) for name, size in sizes.items()}
        self.records: dict[str, Array] = {}

    @contextmanager
    def _members(self, linear: bool) -> Iterator[None]:
        k, layout, sizes = self.k, self.layout, self.routines.sizes
        own, memories = k.rows("own"), {name: k.shared(name) for name in sizes}
        on_theta = k.rows("v_theta") if linear else None
        with layout.members():
            start = 0
            for name, size in self.own.items():
                layout.read(own, self.arrays[name], size, start)
                start += size
            if on_theta is not None:
                layout.read(on_theta, self.arrays["v_theta"], self.own["theta"])
            for name, size in sizes.items():
                self.records[name] = layout.own_part(memories[name], self.steps * size)
            self.routines.hoisted.compute(layout, self.inputs.arrays | self.arrays)
            yield

    def _run(self, routine: Routine, step: Value, **arrays: Array) -> None:
        for name, size in self.routines.sizes.items():
            arrays[name] = self.records[name].at(step * size)
        self.layout.run(routine, self.inputs.arrays | self.arrays | arrays)

    def record(self) -> Kernel:
        k, layout, n, m = self.k, self.layout, self.n, self.m
        states, weights, x, w = k.rows("x"), k.rows("w"), layout.array(n), layout.array(m)
        with self._members(linear=False), k.range(self.steps) as step:
            layout.read(states, x, n, step * n)
            layout.read(weights, w, m, step * m)
            self.inputs.at(step)
            self._run(self.routines.record, step, x=x, w=w)
        return Kernel(k)

    def push(self) -> Kernel:
        """In a run, ``v`` is the first state's change, and ``y`` has those of all S + 1."""
        k, layout, n, m = self.k, self.layout, self.n, self.m
        changes, results = k.rows("v"), k.rows("y")
        v = DoubleBuffer(k, layout.array(1, 2, max(n, m)))
        with self._members(linear=True):
            if self.chained:
                layout.read(changes, v.now(), n)
                layout.write(results, v.now(), n)
            with k.range(self.steps) as step:
                if not self.chained:
                    layout.read(changes, v.now(), n, step * n)
                self._run(self.routines.push, step, v=v.now(), y=v.next())
                layout.write(results, v.next(), m, (step + int(self.chained)) * m)
                v.swap()
        return Kernel(k)

    def pull(self) -> Kernel:
        """In a run, ``u`` has the weights on all S + 1 states, and ``g`` is for the first."""
        k, layout, n, m = self.k, self.layout, self.n, self.m
        weights, results, summed = k.rows("u"), k.rows("g"), k.rows("summed")
        total, added = sum(self.own.values()), layout.array(n)
        u, sums = (DoubleBuffer(k, layout.array(1, 2, size)) for size in (max(n, m), total))
        with self._members(linear=True):
            layout.clear(sums.now(), total)
            if self.chained:
                layout.read(weights, u.now(), m, self.steps * m)
            with k.range(self.steps - 1, -1, -1) as step:
                layout.read(weights, added if self.chained else u.now(), m, step * m)
                arrays = {"before": sums.now(), "after": sums.next(), "added": added}
                self._run(self.routines.pull, step, u=u.now(), g=u.next(), **arrays)
                u.swap()
                sums.swap()
                if not self.chained:
                    layout.write(results, u.now(), n, step * n)
            if self.chained:
                layout.write(results, u.now(), n)
            layout.write(summed, sums.now(), total)
        return Kernel(k)


class _SolveWriter(_HessianWriter):
    """Writes conjugate gradients on H x = r, for the cost of a run from x0 = origin + spread z.

    That is |z|² / 2 plus terms in single variables, whose second derivatives are ``weight``.
    ``first`` gets H r. A member stops once the ``energy`` |r|² is below its ``limit``.
    """

    VECTORS = ("spread", "x", "r", "d", "image")
    NUMBERS = ("limit", "energy", "new_energy", "curvature", "length", "moving", "active")

    def __init__(self, function: TracedFunction, routines: _Routines) -> None:
        super().__init__(function, routines, chained=True)
        array, n = self.layout.array, self.n
        self.lengths = dict.fromkeys(self.VECTORS, n) | dict.fromkeys(self.NUMBERS, 1)
        self.named = {name: array(length) for name, length in self.lengths.items()}
        self.weights, self.forces = array(self.steps + 1, n), array(self.steps + 1, n)
        self.state = DoubleBuffer(self.k, array(1, 2, n))

    def _set(self, formulas: Callable[[Any], Formulas], **vectors: Array) -> None:
        vectors["now"] = self.state.now()
        lengths = self.lengths | dict.fromkeys(vectors, self.n)
        self.layout.run(assigning(formulas, lengths), self.named | vectors)

    def _product(self) -> None:
        """Set ``image`` to H d and ``curvature`` to dᵀH d: one sweep forward, and one back."""
        k, state, routines = self.k, self.state, self.routines
        self._set(lambda v: {"now": v.spread * v.d})
        with k.range(self.steps + 1) as step:
            arrays = {"w": self.weights.at(step), "force": self.forces.at(step)}
            self._set(lambda v: {"force": v.w.where(v.w * v.now, 0)}, **arrays)
            with k.when(step < self.steps):
                self._run(routines.push, step, v=state.now(), y=state.next())
                state.swap()
        self._set(lambda v: {"now": v.force}, force=self.forces.at(self.steps))
        with k.range(self.steps - 1, -1, -1) as step:
            added = self.forces.at(step)
            self._run(routines.pull_states, step, u=state.now(), g=state.next(), added=added)
            state.swap()
        self._set(lambda v: {"image": (y := v.spread * v.now + v.d), "curvature": v.dot(v.d, y)})

    def solve(self) -> Kernel:
        k, layout, named, n = self.k, self.layout, self.named, self.n
        rows = {name: k.rows(name) for name in ("spread", "r", "limit", "x", "energy")}
        weights, first, most = k.rows("weight"), k.rows("first"), k.size("most")
        done = k.cell(0, INDEX)
        with self._members(linear=True):
            for name in ("spread", "r", "limit"):
                layout.read(rows[name], named[name], self.lengths[name])
            with k.range(self.steps + 1) as step:
                layout.read(weights, self.weights.at(step), n, step * n)
            self._set(lambda v: {"x": v.r.lift(0), "d": v.r, "energy": v.dot(v.r, v.r)})
            self._set(lambda v: {"active": v.energy > 0})
            done[0] = 0
            head = k.label()
            with k.when((done[0] < most) & layout.any(named["active"]), repeat=head):
                self._product()
                with k.when(done[0].equals(0)):
                    layout.write(first, named["image"], n)
                self._set(step_length)
                self._set(step_along)
                self._set(lambda v: {"new_energy": v.dot(v.r, v.r)})
                self._set(next_direction)
                self._set(lambda v: {"energy": v.new_energy})
                done[0] += 1
            for name in ("x", "energy"):
                layout.write(rows[name], named[name], self.lengths[name])
        return Kernel(k)


def worth_recording(function: TracedFunction) -> bool:
    """Whether a function has products or transforms, which cost more to redo than to store."""
    graph = function.graph
    operations = (graph.nodes[node][0] for node in graph.needed(function.trace.outputs))
    return isinstance(function, LoopedFunction) and any(
        isinstance(operation, ArrayOperation) and not isinstance(operation, Literal)
        for operation in operations
    )


def build(function: TracedFunction, chained: bool) -> HessianKernels:
    """Build the kernels, or raise ``Unsupported``."""
    routines = _Routines(function, chained)
    recording = _HessianWriter(function, routines, chained)
    solve = _SolveWriter(function, routines).solve() if chained else None
    return HessianKernels(
        record=recording.record(),
        push=_HessianWriter(function, routines, chained).push(),
        pull=_HessianWriter(function, routines, chained).pull(),
        solve=solve,
        together=recording.layout.together,
        sizes=routines.sizes,
    )
