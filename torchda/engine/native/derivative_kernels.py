"""Kernels for y_s = f(x_s, own, weights) at S times, and for its first two derivatives.

``own`` is what a member has at all times: theta, then its data. The gradients on it and on the
weights are added up over time, in ``summed``.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from torchda.engine.binding import INPUTS
from torchda.engine.native.function import TracedFunction
from torchda.engine.native.stepping import DoubleBuffer, StepInputs
from torchda.jit.codegen.layout import Routine
from torchda.jit.ir import derivatives
from torchda.jit.llvm import Array, Kernel, Rows, Value

#: About how many numbers of a member's row are moved at a time. Short runs wait on memory.
BLOCK = 64
#: From this many weights, an adjoint that leaves out their gradient is worth its build.
MANY_WEIGHTS = 1024
#: The rows that each kind of kernel reads, and those that it writes.
_READ = {"value": ["x"], "pull": ["x", "w"], "curve": ["x", "w", "v"]}
_WRITTEN = {"value": ["y"], "pull": ["g"], "curve": ["y", "g"]}


class DerivativeKernels(NamedTuple):
    """A function's value and first two derivatives, for weights w on y and a change v of x."""

    value: Kernel  #: y
    pull: Kernel  #: g, the gradient of wᵀy
    curve: Kernel  #: y = J v, and g, the gradient of wᵀJ v
    together: int  #: the members that they take at a time
    pull_unknowns: Kernel | None = None  #: ``pull``, with only ``own`` in ``summed``


def own_widths(function: TracedFunction) -> dict[str, int]:
    """Return the parts of ``own``, in order."""
    return {name: size for name, size in function.widths.items() if name not in ("x", "t", INPUTS)}


class _DerivativeWriter:
    """Writes the kernel of one ``kind``, a field of ``DerivativeKernels``."""

    def __init__(self, function: TracedFunction, kind: str, by_weights: bool = True) -> None:
        self.function, self.kind, self.graph = function, kind, function.graph
        self.n, self.m = function.widths["x"], function.outputs
        self.layout = function.layout(in_blocks=False)
        self.own = own_widths(function)
        spans = [(name, size, 0) for name, size in self.own.items()]
        weights = function.trace.weights if by_weights else []
        spans += [("shared", math.prod(w.held.own), w.held.start) for w in weights]
        self.constants = [node for span in spans for node in self.graph.inputs(*span)]
        self.total = sum(size for _, size, _ in spans)
        self.stores = self._stores()

        self.k = k = self.layout.k
        self.steps = k.size("steps")
        self.inputs = StepInputs(k, function, layout=self.layout)
        sizes = self.own | {"v_theta": self.own["theta"]}
        self.arrays = {name: self.layout.array(size) for name, size in sizes.items()}
        self.sums = DoubleBuffer(k, self.layout.array(1, 2, self.total))

    def _placed(self, name: str, size: int, nodes: Sequence[int]) -> dict[int, int]:
        return dict(zip(self.graph.inputs(name, size), nodes, strict=True))

    def _stores(self) -> dict[int, int]:
        graph, x, outputs = self.graph, self.function.x, self.function.trace.outputs
        if self.kind == "curve":
            changes = graph.inputs("v", self.n) + graph.inputs("v_theta", self.own["theta"])
            outputs = derivatives.tangent(
                graph, outputs, self.function.unknowns, changes, again=True
            )
        stores = {} if self.kind == "pull" else self._placed("y", self.m, outputs)
        if self.kind == "value":
            return stores
        nodes = derivatives.adjoint(graph, outputs, x + self.constants, graph.inputs("w", self.m))
        stores |= self._placed("g", self.n, nodes[: len(x)])
        start = 0
        for source, node in zip(self.constants, nodes[len(x) :], strict=True):
            size = graph.length(source)
            (before,), (after,) = (graph.inputs(name, size, start) for name in ("before", "after"))
            stores[after], start = graph.apply("add", node, before), start + size
        return stores

    @contextmanager
    def members(self) -> Iterator[None]:
        layout, own = self.layout, self.k.rows("own")
        summed = None if self.kind == "value" else self.k.rows("summed")
        on_theta = self.k.rows("v_theta") if self.kind == "curve" else None
        starts = itertools.accumulate(self.own.values(), initial=0)
        with layout.members():
            for (name, size), start in zip(self.own.items(), starts, strict=False):
                layout.read(own, self.arrays[name], size, start)
            if on_theta is not None:
                layout.read(on_theta, self.arrays["v_theta"], self.own["theta"])
            layout.clear(self.sums.now(), self.total)
            yield
            if summed is not None:
                layout.write(summed, self.sums.now(), self.total)

    def step(self, step: Value, **arrays: Array) -> None:
        arrays |= {"before": self.sums.now(), "after": self.sums.next()}
        arrays |= self.inputs.at(step) | self.arrays
        self.layout.run(Routine(self.graph, self.stores), arrays)
        self.sums.swap()

    def write(self) -> Kernel:
        """At given states. All that varies in time is in rows, ``(members, S, size)``."""
        k, layout = self.k, self.layout
        read, written = _READ[self.kind], _WRITTEN[self.kind]
        sizes = {name: self.m if name in ("y", "w") else self.n for name in read + written}
        block = max(1, BLOCK // max(self.n, self.m))
        rows = {name: k.rows(name) for name in sizes}
        arrays = {name: layout.array(block * size) for name, size in sizes.items()}
        with self.members(), k.range(0, self.steps, block) as first:
            count = k.minimum(self.steps - first, block)
            for name in read:
                layout.read(rows[name], arrays[name], count * sizes[name], first * sizes[name])
            with k.range(count) as i:
                self.step(first + i, **{name: arrays[name].at(i * sizes[name]) for name in sizes})
            for name in written:
                layout.write(rows[name], arrays[name], count * sizes[name], first * sizes[name])
        return Kernel(k)


class _RunWriter(_DerivativeWriter):
    """A model run, in which y_s is x_{s+1}.

    The S + 1 states, their adjoints and their gradients stay in records, laid out as the kernel
    likes. Only the states at the ``count`` ascending steps in ``picks`` pass through rows.
    """

    def write(self) -> Kernel:
        self.count = self.k.size("count")
        self.picks, self.picked = self.k.table("picks"), self.layout.array(self.count * self.n)
        getattr(self, self.kind)()
        return Kernel(self.k)

    def _record(self, memory: Array) -> Array:
        own = self.layout.own_part(memory, (self.steps + 1) * self.n)
        return Array(own.pointer, own.element, (self.steps + 1, self.n))

    def _copy(self, source: Array, target: Array, *added: Array) -> None:
        names = [f"term{i}" for i in range(1 + len(added))]
        terms = zip(*(self.graph.inputs(name, self.n) for name in names), strict=True)
        stores = self._placed("copy", self.n, [self.graph.total(nodes) for nodes in terms])
        arrays = dict(zip(names, (source, *added), strict=True), copy=target)
        self.layout.run(Routine(self.graph, stores), arrays)

    def _pick(self, states: Array, result: Rows) -> None:
        with self.k.range(self.count) as i:
            self._copy(states.at(self.picks[i]), self.picked.at(i * self.n))
        self.layout.write(result, self.picked, self.count * self.n)

    def value(self) -> None:
        k = self.k
        start, result, memory = k.rows("x0"), k.rows("y"), k.shared("x")
        with self.members():
            x = self._record(memory)
            self.layout.read(start, x.at(0), self.n)
            with k.range(self.steps) as step:
                self.step(step, x=x.at(step), y=x.at(step + 1))
            self._pick(x, result)

    def pull(self) -> None:
        """A state's adjoint adds its step's, its entry in ``forcing``, and its weight if picked."""
        k, n, layout = self.k, self.n, self.layout
        weights, result, forced = k.rows("w"), k.rows("g"), k.size("forced")
        memories = [k.shared(name) for name in ("x", "adjoint", "forcing")]
        own, zeros = layout.array(n), layout.array(n)
        with self.members():
            x, adjoint, forcing = map(self._record, memories)
            layout.read(weights, self.picked, self.count * n)
            layout.clear(own, n)
            layout.clear(zeros, n)
            left = k.cell(self.count - 1)

            def or_zeros(flag: Value, array: Array) -> Array:
                return Array(k.where(flag, array.pointer, zeros.pointer), array.element)

            with k.range(self.steps, -1, -1) as step:
                with k.when(step < self.steps):
                    self.step(step, x=x.at(step), w=adjoint.at(step + 1), g=own)
                due = self.picks[k.maximum(left[0], 0)].equals(step)
                weight = or_zeros(due, self.picked.at(k.maximum(left[0], 0) * n))
                self._copy(own, adjoint.at(step), weight, or_zeros(forced > 0, forcing.at(step)))
                left[0] = k.where(due, left[0] - 1, left[0])
            layout.write(result, adjoint.at(0), n)

    def curve(self) -> None:
        k, n = self.k, self.n
        start, result = k.rows("v"), k.rows("y")
        memories = [k.shared(name) for name in ("x", "w", "g")]
        v = self.layout.array(self.steps + 1, n)
        with self.members():
            x, w, g = map(self._record, memories)
            self.layout.read(start, v.at(0), n)
            with k.range(self.steps) as s:
                self.step(s, x=x.at(s), w=w.at(s + 1), v=v.at(s), y=v.at(s + 1), g=g.at(s))
            self.layout.clear(g.at(self.steps), n)
            self._pick(v, result)


def build(function: TracedFunction, chained: bool) -> DerivativeKernels:
    """Build the kernels, or raise ``Unsupported``."""
    writer = _RunWriter if chained else _DerivativeWriter
    # The largest comes first, so that one past the limit is refused before any is compiled.
    curve, pull, value = (writer(function, name).write() for name in ("curve", "pull", "value"))
    many = sum(math.prod(weight.held.own) for weight in function.trace.weights) >= MANY_WEIGHTS
    unknowns = writer(function, "pull", by_weights=False).write() if many else None
    return DerivativeKernels(
        value, pull, curve, function.layout(in_blocks=False).together, unknowns
    )
