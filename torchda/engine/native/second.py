"""Native kernels that autograd can differentiate twice, with respect to the weights as well.

A sweep applies y_s = f(x_s, own, weights) at S times for each member. ``own`` is what a member has
at all times: theta, then the arguments. In a chained sweep y_s is x_{s+1}: it is a model run.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchda.engine.native import derivatives
from torchda.engine.native.function import TracedFunction
from torchda.engine.native.layout import Routine
from torchda.simd import Array, Kernel, Rows, Value
from torchda.simd.builder import INDEX


class Kernels(NamedTuple):
    value: Kernel  #: y
    pull: Kernel  #: the gradient of wᵀy
    curve: Kernel  #: J v, and the gradient of wᵀJ v


class _Writer:
    """Writes one kernel of a sweep.

    What a step hands to the next lives in two buffers that take turns: the vector that a chain
    carries, and the sum so far of the gradients on ``own`` and on the weights.
    """

    def __init__(self, function: TracedFunction, chained: bool) -> None:
        self.function, self.chained, self.graph = function, chained, function.graph
        self.n, self.m, self.layout = function.widths["x"], function.outputs, function.layout()
        self.own = {name: size for name, size in function.widths.items() if name not in ("x", "t")}
        spans = [(name, size, 0) for name, size in self.own.items()]
        spans += [("shared", math.prod(w.held.own), w.held.start) for w in function.trace.weights]
        self.constants = [node for span in spans for node in self.graph.inputs(*span)]
        self.total = sum(size for _, size, _ in spans)

        self.k = k = self.layout.k
        self.steps, self.times = k.size("steps"), k.shared("times")
        self.states, self.own_rows = k.rows("x"), k.rows("own")
        sizes = self.own | dict.fromkeys(("x", "y", "g", "w", "v"), max(self.n, self.m))
        sizes |= {"t": 1, "v_theta": self.own["theta"]}
        self.arrays = {name: self.layout.array(size) for name, size in sizes.items()}
        self.arrays["shared"] = k.shared("shared")
        self.carried, self.sums = self.layout.array(2, self.n), self.layout.array(2, self.total)
        self.turn = k.cell(0, INDEX)

    def _now(self, buffers: Array) -> Array:
        return buffers.at(self.turn[0])

    def _next(self, buffers: Array) -> Array:
        return buffers.at(1 - self.turn[0])

    def _placed(self, name: str, size: int, nodes: Sequence[int]) -> dict[int, int]:
        return dict(zip(self.graph.inputs(name, size), nodes, strict=True))

    def _gradient(self, outputs: Sequence[int]) -> dict[int, int]:
        """Return the stores of the gradient of wᵀ ``outputs``: on x, and into the sums."""
        graph, x = self.graph, self.function.x
        nodes = derivatives.adjoint(graph, outputs, x + self.constants, graph.inputs("w", self.m))
        stores, start = self._placed("g", self.n, nodes[: len(x)]), 0
        for source, node in zip(self.constants, nodes[len(x) :], strict=True):
            size = graph.length(source)
            (before,), (after,) = (graph.inputs(name, size, start) for name in ("before", "after"))
            stores[after], start = graph.apply("add", node, before), start + size
        return stores

    @contextmanager
    def _members(self, summed: Rows | None = None) -> Iterator[None]:
        starts = itertools.accumulate(self.own.values(), initial=0)
        with self.layout.members():
            for (name, size), start in zip(self.own.items(), starts, strict=False):
                self.layout.read(self.own_rows, self.arrays[name], size, start)
            self.layout.clear(self._now(self.sums), self.total)
            yield
            if summed is not None:
                self.layout.write(summed, self._now(self.sums), self.total)

    def _step(self, stores: dict[int, int], step: Value, source: str, target: str) -> Array:
        """Run one step, and return the array ``target``. A chain hands that on as ``source``."""
        arrays = self.arrays | {"before": self._now(self.sums), "after": self._next(self.sums)}
        if self.chained:
            arrays |= {source: self._now(self.carried), target: self._next(self.carried)}
        arrays["t"][0] = self.times[step]
        self.layout.run(Routine(self.graph, stores), arrays)
        self.turn[0] = 1 - self.turn[0]
        return arrays[target]

    def _read(self, rows: Rows, name: str, size: int, step: Value) -> None:
        self.layout.read(rows, self.arrays[name], size, step * size)

    def _start(self, source: Rows, target: Rows, step: Value | int) -> None:
        """Begin a chain with the vector at ``step``, which is also its first result."""
        if self.chained:
            self.layout.read(source, self._now(self.carried), self.n, step * self.n)
            self.layout.write(target, self._now(self.carried), self.n, step * self.n)

    def value(self) -> Kernel:
        k, m, result = self.k, self.m, self.k.rows("y")
        stores = self._placed("y", m, self.function.trace.outputs)
        with self._members():
            self._start(self.states, result, 0)
            with k.range(self.steps) as step:
                if not self.chained:
                    self._read(self.states, "x", self.n, step)
                y = self._step(stores, step, "x", "y")
                self.layout.write(result, y, m, (step + self.chained) * m)
        return Kernel(k)

    def pull(self) -> Kernel:
        """In a chain, ``g`` gets the whole adjoint of each state, and not only its own step's."""
        k, n, stores = self.k, self.n, self._gradient(self.function.trace.outputs)
        weights, result = k.rows("w"), k.rows("g")
        if self.chained:
            for place, forcing in self._placed("g", n, self.graph.inputs("v", n)).items():
                stores[place] = self.graph.apply("add", stores[place], forcing)
        with self._members(k.rows("summed")):
            self._start(weights, result, self.steps)
            with k.range(self.steps - 1, -1, -1) as step:
                self._read(self.states, "x", n, step)
                self._read(weights, "v" if self.chained else "w", self.m, step)
                self.layout.write(result, self._step(stores, step, "w", "g"), n, step * n)
        return Kernel(k)

    def curve(self) -> Kernel:
        k, n, m, function, graph = self.k, self.n, self.m, self.function, self.graph
        changes = graph.inputs("v", n) + graph.inputs("v_theta", self.own["theta"])
        tangent = derivatives.tangent(graph, function.trace.outputs, function.unknowns, changes)
        stores = self._placed("y", m, tangent) | self._gradient(tangent)
        weights, vectors, on_theta = k.rows("w"), k.rows("v"), k.rows("v_theta")
        tangents, result = k.rows("y"), k.rows("g")
        with self._members(k.rows("summed")):
            self.layout.read(on_theta, self.arrays["v_theta"], self.own["theta"])
            self._start(vectors, tangents, 0)
            with k.range(self.steps) as step:
                later = step + self.chained
                self._read(self.states, "x", n, step)
                self._read(weights, "w", m, later)
                if not self.chained:
                    self._read(vectors, "v", n, step)
                self.layout.write(tangents, self._step(stores, step, "v", "y"), m, later * m)
                self.layout.write(result, self.arrays["g"], n, step * n)
        return Kernel(k)


def build(function: TracedFunction, chained: bool) -> Kernels:
    """Build a sweep's kernels, or raise ``Unsupported``."""
    # The largest comes first, so that one past the limit is refused before any is compiled.
    names = Kernels._fields[::-1]
    return Kernels(**{name: getattr(_Writer(function, chained), name)() for name in names})


class Sweep(NamedTuple):
    """A function's kernels at ``times``, ``(S,)``."""

    function: TracedFunction
    kernels: Kernels
    chained: bool
    times: Tensor

    def __call__(self, x: Tensor, own: Tensor, weights: Tensor) -> Tensor:
        """Map ``(rows, S, n)`` to ``(rows, S, m)``, or if chained ``(rows, n)`` to every state.

        The kernels read the traced values of ``weights``, which is here to take their gradient.
        """
        y: Tensor = _Value.apply(self, x, own, weights)
        return y

    def launch(self, name: str, x: Tensor, **tensors: Tensor) -> None:
        trace, steps = self.function.trace, len(self.times)
        given = {"steps": steps, "times": self.times, "shared": trace.shared, "x": x}
        getattr(self.kernels, name)(len(x), 4 * steps * trace.size, **given, **tensors)

    def outputs(self, like: Tensor) -> Tensor:
        return like.new_empty(len(like), len(self.times) + self.chained, self.function.outputs)

    def gradients(
        self, name: str, x: Tensor, own: Tensor, weights: Tensor, **tensors: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Run ``pull`` or ``curve``, and return what falls on ``x``, ``own`` and ``weights``."""
        g, summed = x.new_empty(x.shape), x.new_empty(len(x), own.shape[1] + len(weights))
        g[:, len(self.times) :] = 0  # no step starts at a chain's last state
        self.launch(name, x, own=own, g=g, summed=summed, **tensors)
        return g, summed[:, : own.shape[1]], summed[:, own.shape[1] :].sum(0)


class _Value(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, sweep: Sweep, x: Tensor, own: Tensor, weights: Tensor) -> Tensor:
        y = sweep.outputs(x)
        sweep.launch("value", x, own=own, y=y)
        ctx.sweep = sweep
        ctx.save_for_backward(y if sweep.chained else x, own, weights)
        return y

    @staticmethod
    def backward(ctx: Any, w: Tensor) -> Any:
        return None, *_Pull.apply(ctx.sweep, *ctx.saved_tensors, w)


class _Pull(torch.autograd.Function):
    """The adjoint of ``_Value``. Only its gradients on x and theta can be differentiated again."""

    @staticmethod
    def forward(ctx: Any, sweep: Sweep, x: Tensor, own: Tensor, weights: Tensor, w: Tensor) -> Any:
        w = w.contiguous()
        g, on_own, on_weights = sweep.gradients("pull", x, own, weights, w=w)
        ctx.sweep = sweep
        ctx.save_for_backward(x, own, weights, g if sweep.chained else w)
        ctx.mark_non_differentiable(on_weights)
        return g[:, 0].clone() if sweep.chained else g, on_own.clone(), on_weights

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, v: Tensor, v_own: Tensor, _: Tensor) -> Any:
        (x, own, weights, w), y = ctx.saved_tensors, ctx.sweep.outputs(v)
        return None, *ctx.sweep.gradients("curve", x, own, weights, w=w, v=v, v_theta=v_own, y=y), y
