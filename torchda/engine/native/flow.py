"""Native kernels for a whole window: the loop over time runs inside them.

Which output is read at which step is run-time data, so another window needs no new kernel.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchda.engine.accelerated import all_agree, checked_kernel
from torchda.engine.flow import Flow, Output
from torchda.engine.native.emit import Emitter, coefficients
from torchda.engine.native.function import NativeFunction, lanes_for, require_small
from torchda.simd import Array, Builder, Kernel, Value


class _Writer:
    """Writes one of the three kernels of a flow."""

    #: The coefficients of the linear map in hand, computed once for all its vectors.
    stored: Array

    def __init__(self, step: NativeFunction, outputs: Sequence[NativeFunction]) -> None:
        self.step, self.outputs = step, outputs
        self.n, self.width = step.outputs, step.inputs
        self.k = k = Builder(step.dtype, lanes_for(step.dtype, step.trace.size))
        self.count, self.steps, self.size = k.size("count"), k.size("steps"), k.size("size")
        self.readings, self.clock = k.table("readings", self.count, 4), k.shared("clock")
        self.shared = [k.shared(f"shared{i}") for i in range(1 + len(outputs))]
        self.x0, self.theta_rows, self.value = k.rows("x0"), k.rows("theta"), k.rows("value")
        self.x, self.theta, self.t = k.scratch(self.n), k.scratch(self.width - self.n), k.scratch(1)
        self.y = k.scratch(max(f.outputs for f in outputs))

    def emitter(self, function: NativeFunction, x: Array, step: Value) -> Emitter:
        index = next(i for i, f in enumerate((self.step, *self.outputs)) if f is function)
        if function.binding.timed:
            self.t[0] = self.clock[0] + self.k.broadcast(step) * self.clock[1]
        arrays = {"x": x, "theta": self.theta, "t": self.t, "shared": self.shared[index]}
        return Emitter(self.k, function.graph, arrays)

    def each_output(self, reading: Value) -> Iterator[NativeFunction]:
        """Branch on which output a reading is of."""
        for index, function in enumerate(self.outputs):
            with self.k.when(self.readings[reading, 1].equals(index)):
                yield function

    def read_value(self, emitter: Emitter, function: NativeFunction, reading: Value) -> None:
        emitter.store(function.trace.outputs, self.y)
        self.value.write(self.y, function.outputs, self.readings[reading, 2])

    def sweep(
        self, advance: Callable[[Value], None], read: Callable[[NativeFunction, Value], None]
    ) -> None:
        """Go forward through the window, calling ``advance`` per step and ``read`` per reading."""
        k = self.k
        self.x0.read(self.x, self.n)
        self.theta_rows.read(self.theta, self.width - self.n)
        now = k.cell(0, self.count.type)
        with k.range(self.count) as reading:
            with k.range(now[0], self.readings[reading, 0]) as step:
                advance(step)
            now[0] = self.readings[reading, 0]
            for function in self.each_output(reading):
                read(function, reading)

    def advance(self, step: Value) -> None:
        emitter = self.emitter(self.step, self.x, step)
        emitter.store(self.step.trace.outputs, self.x, overwrites=self.step.x)

    def values(self) -> Kernel:
        def read(function: NativeFunction, reading: Value) -> None:
            emitter = self.emitter(function, self.x, self.readings[reading, 0])
            self.read_value(emitter, function, reading)

        with self.k.members():
            self.sweep(self.advance, read)
        return Kernel(self.k)

    @contextlib.contextmanager
    def each_vector(
        self,
        primal: Emitter,
        needed: list[int],
        vectors: Array,
        start: Value | int,
        stop: Value | int,
    ) -> Iterator[tuple[Value, Emitter]]:
        """Loop over rows of ``vectors``, with the coefficients ``needed`` already in ``stored``."""
        with self.k.range(start, stop) as row:
            arrays = {**primal.arrays, "vector": vectors.at(row)}
            places = {node: (self.stored, i) for i, node in enumerate(needed)}
            yield row, Emitter(self.k, primal.graph, arrays, places)

    def forward(self) -> Kernel:
        """The Jacobian by carrying one tangent per unknown forward."""
        k, width = self.k, self.width
        maps = {id(f): f.tangent() for f in (self.step, *self.outputs)}
        needs = {
            id(f): coefficients(f.graph, *maps[id(f)][::-1]) for f in (self.step, *self.outputs)
        }
        require_small(len(self.step.graph.nodes))
        jacobian, columns = k.rows("jacobian"), k.scratch(width, width)
        self.stored = k.scratch(max(map(len, needs.values())))
        block = k.scratch(max(f.outputs for f in self.outputs), width)

        def advance(step: Value) -> None:
            (changes, result), needed = maps[id(self.step)], needs[id(self.step)]
            primal = self.emitter(self.step, self.x, step)
            primal.store(needed, self.stored)
            primal.store(self.step.trace.outputs, self.x, overwrites=self.step.x)
            with self.each_vector(primal, needed, columns, 0, width) as (column, linear):
                linear.store(result, columns.at(column), overwrites=changes)

        def read(function: NativeFunction, reading: Value) -> None:
            primal = self.emitter(function, self.x, self.readings[reading, 0])
            primal.store(needs[id(function)], self.stored)
            self.read_value(primal, function, reading)
            with self.each_vector(primal, needs[id(function)], columns, 0, width) as (
                column,
                linear,
            ):
                for row, node in enumerate(maps[id(function)][1]):
                    block[row, column] = linear.value(node)
            jacobian.write(block, function.outputs * width, self.readings[reading, 2] * width)

        with k.members():
            with k.range(width * width) as entry:
                columns[0, entry] = 0.0
            with k.range(width) as column:
                columns[column, column] = 1.0
            self.sweep(advance, read)
        return Kernel(k)

    def reverse(self) -> Kernel:
        """The Jacobian by carrying one adjoint per output backward."""
        k, n, width, graph = self.k, self.n, self.width, self.step.graph
        result = self.step.adjoint()[1]
        # A parameter's adjoint adds up over the steps.
        carried = graph.inputs("vector", width)
        result[n:] = [
            graph.apply("add", a, b) for a, b in zip(result[n:], carried[n:], strict=True)
        ]
        needed = coefficients(graph, result, carried)
        require_small(len(graph.nodes))
        jacobian, rows = k.rows("jacobian"), k.scratch(self.size, width)
        states, self.stored = k.scratch(self.steps, n), k.scratch(len(needed))

        def advance(step: Value) -> None:
            with k.range(n) as i:
                states[step, i] = self.x[i]
            self.advance(step)

        def read(function: NativeFunction, reading: Value) -> None:
            primal = self.emitter(function, self.x, self.readings[reading, 0])
            self.read_value(primal, function, reading)
            first = rows.at(self.readings[reading, 3])
            for row, entries in enumerate(function.sparse_jacobian()):
                for column, node in entries.items():
                    first[row * width + column] = primal.value(node)

        with k.members():
            with k.range(self.size * width) as entry:
                rows[0, entry] = 0.0
            self.sweep(advance, read)
            # Rows are kept in order of time, so those read after a step are the last ones.
            with k.range(self.count - 1, -1, -1) as reading:
                previous = self.readings[k.where(reading > 0, reading - 1, 0), 0]
                stop = k.where(reading > 0, previous, 0) - 1
                with k.range(self.readings[reading, 0] - 1, stop, -1) as step:
                    primal = self.emitter(self.step, states.at(step), step)
                    primal.store(needed, self.stored)
                    live = self.readings[reading, 3]
                    with self.each_vector(primal, needed, rows, live, self.size) as (row, linear):
                        linear.store(result, rows.at(row), overwrites=carried)
            with k.range(self.count) as reading:
                for function in self.each_output(reading):
                    source, target = self.readings[reading, 3], self.readings[reading, 2]
                    jacobian.write(rows.at(source), function.outputs * width, target * width)
        return Kernel(k)


class NativeFlow(Flow):
    """A flow of native functions, with one kernel call per evaluation."""

    step: NativeFunction

    def __init__(
        self, step: NativeFunction, outputs: Sequence[Output], dt: float, start_time: float = 0.0
    ) -> None:
        super().__init__(step, outputs, dt, start_time)
        self.functions = [f for f, _ in outputs if isinstance(f, NativeFunction)]
        table = torch.tensor(self.readings, dtype=torch.int64, device="cpu")
        widths = table[:, 3] - table[:, 2]
        table[:, 3] = widths.cumsum(0) - widths  # the first row, were rows sorted by time
        self._arguments = {
            "count": len(table),
            "steps": self.steps,
            "size": self.size,
            "readings": table,
            "clock": torch.tensor([start_time, dt], dtype=step.dtype, device="cpu"),
            **{f"shared{i}": f.trace.shared for i, f in enumerate((step, *self.functions))},
        }
        self._kernels: dict[str, Kernel | None] = {}

    def _launch(self, kind: str, kernel: Kernel, x0: Tensor, theta: Tensor) -> tuple[Tensor, ...]:
        results = {"value": x0.new_empty(x0.shape[0], self.size)}
        work = (self.steps + 1) * self.step.trace.size
        if kind != "values":
            results["jacobian"] = x0.new_empty(x0.shape[0], self.size, self.step.inputs)
            work *= 2 + min(self.size, self.step.inputs)
        kernel(x0.shape[0], work, x0=x0, theta=theta, **results, **self._arguments)
        return tuple(results.values())

    def _check(self, kind: str, kernel: Kernel) -> bool:
        outputs = [Output(f, [2, 0]) for f in self.functions]
        native = NativeFlow(self.step, outputs, self.dt, self.start_time)
        outputs = [Output(f.eager, [2, 0]) for f in self.functions]
        eager = Flow(self.step.eager, outputs, self.dt, self.start_time)
        x, theta, *_ = self.step.check_points()
        expected = (eager.value(x, theta),) if kind == "values" else eager.jacobian(x, theta)
        return all_agree(native._launch(kind, kernel, x, theta), expected)

    def _kernel(self, kind: str) -> Kernel | None:
        if kind not in self._kernels:
            self._kernels[kind] = checked_kernel(
                self.step.engine,
                self.step.binding.name,
                (kind, self.step.key, *(f.key for f in self.functions)),
                lambda: getattr(_Writer(self.step, self.functions), kind)(),
                functools.partial(self._check, kind),
            )
        return self._kernels[kind]

    def value(self, x0: Tensor, theta: Tensor) -> Tensor:
        kernel = self._kernel("values")
        return self._launch("values", kernel, x0, theta)[0] if kernel else super().value(x0, theta)

    @functools.cached_property
    def _direction(self) -> str:
        return "reverse" if self.adjoint_is_cheaper(margin=1.2) else "forward"

    def jacobian(self, x0: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        kernel = self._kernel(self._direction)
        if kernel is None:
            return super().jacobian(x0, theta)
        value, jacobian = self._launch(self._direction, kernel, x0, theta)
        return value, jacobian
