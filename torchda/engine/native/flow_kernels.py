"""Kernels for a whole window: the loop over time runs inside them.

Which output is read at which step is run-time data, so another window needs no new kernel. A first
sweep records the coefficients of every linearized step. Tangents then go forward over that record,
and adjoints backward, between two buffers that take turns.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import ClassVar, NamedTuple

from torchda.engine.native.function import TracedFunction
from torchda.engine.native.stepping import FIXED, DoubleBuffer, Hoisted, Places, StepInputs
from torchda.jit.codegen.emit import coefficients
from torchda.jit.codegen.layout import AcrossMembers, Routine
from torchda.jit.llvm import INDEX, Array, Kernel, Size, Value

#: The columns of the table of readings. The first four are a ``Reading``'s. ``SORTED`` is where it
#: would start, were the outputs sorted by time.
STEP, OUTPUT, ROW, COLUMN, SORTED = range(5)


class FlowKernel(NamedTuple):
    """A window's kernel, and the size of the record that it needs."""

    kernel: Kernel
    together: int  #: the members whose records are interleaved
    per_step: int  #: the numbers in a member's record, for each step
    per_reading: int
    work: int = 0  #: a member's operations, once the kernel is bound to a window


class _Routines:
    """A function's value, which also records the coefficients that its linear maps read."""

    def __init__(self, function: TracedFunction, maps: Sequence[str], is_step: bool) -> None:
        self.function, graph = function, function.graph
        n, m = function.widths["x"], function.outputs
        values, targets = graph.inputs("target", m), function.shaped("target")
        linear: dict[str, dict[int, int]] = {}
        sources: list[int] = []
        if "tangent" in maps:
            changes, result = function.tangent()
            # The change of the parameters goes along through the steps.
            carried = changes[len(function.x) :] if is_step else []
            places = targets if is_step else values
            linear["tangent"] = dict(zip(places, result + carried, strict=True))
            sources = changes
        if "adjoint" in maps:
            weights, result = function.adjoint()
            # The parameters' adjoint adds up over the steps, and all adds up over the readings.
            carried, sums = function.shaped("carried"), []
            for total, node in zip(carried, result, strict=True):
                replaced = is_step and graph.place(total)[1] < n
                sums.append(node if replaced else graph.apply("add", node, total))
            linear["adjoint"] = dict(zip(targets, sums, strict=True))
            sources = [*sources, *weights, *carried]
        results = [node for stores in linear.values() for node in stores.values()]
        read = coefficients(graph, results, sources, always=FIXED)
        self.hoisted = Hoisted(graph, [*function.trace.outputs, *read])
        fixed = self.hoisted.places
        record = Places(graph, "record", [node for node in read if node not in fixed])
        self.recorded = record.size
        self.routines = {
            name: Routine(graph, stores, record | fixed, linear=True)
            for name, stores in linear.items()
        }
        stores = dict(zip(values, function.trace.outputs, strict=True)) | record.stores()
        self.routines["value"] = Routine(graph, stores, fixed)


class WindowWriter:
    """Writes one kernel. Each of ``KINDS`` is a method, with the maps that its record serves."""

    KINDS: ClassVar[dict[str, tuple[str, ...]]] = {
        "values": (),
        "forward": ("tangent",),
        "reverse": ("adjoint",),
        "record": ("tangent", "adjoint"),
        "push": ("tangent", "adjoint"),
        "pull": ("tangent", "adjoint"),
    }
    #: The record of the members in hand.
    memory: Array

    def __init__(self, kind: str, functions: Sequence[TracedFunction]) -> None:
        """``functions`` are the step and then the outputs."""
        self.kind, self.layout = kind, functions[0].layout()
        self.parts = [
            _Routines(f, self.KINDS[kind], is_step=i == 0) for i, f in enumerate(functions)
        ]
        self.per_step = self.parts[0].recorded
        self.per_reading = max(part.recorded for part in self.parts[1:])
        self.n, self.width = functions[0].outputs, functions[0].inputs
        self.k = k = self.layout.k
        array = self.layout.array
        self.count, self.steps, self.size = k.size("count"), k.size("steps"), k.size("size")
        self.readings = k.table("readings", self.count, SORTED + 1)
        lanes = isinstance(self.layout, AcrossMembers)
        self.inputs = [
            StepInputs(k, f, str(i), self.layout, in_lanes=lanes) for i, f in enumerate(functions)
        ]
        for inputs, part in zip(self.inputs, self.parts, strict=True):
            if part.hoisted.size:
                inputs.arrays["hoisted"] = array(part.hoisted.size)
        self.length = self.steps * self.per_step + self.count * self.per_reading
        self.theta = array(self.width - self.n)
        self.y = array(max(f.outputs for f in functions[1:]))
        self.block = k.size("block") if kind in ("forward", "reverse") else 1
        self.state = DoubleBuffer(k, array(self.block, 2, self.width))
        if kind not in ("values", "record"):
            self.result = k.rows("result")

    def write(self) -> FlowKernel:
        getattr(self, self.kind)()
        together = self.layout.together * self.k.target.pitch
        return FlowKernel(
            Kernel(self.k, f"window_{self.kind}"), together, self.per_step, self.per_reading
        )

    def _run(self, part: int, name: str, at: Value, **arrays: Array) -> None:
        """Run a routine of the step, at step ``at``, or of an output, at reading ``at``."""
        start = self.steps * self.per_step + at * self.per_reading if part else at * self.per_step
        if name == "value":  # a linear map finds the inputs of its step in the record
            self.inputs[part].at(self.readings[at, ROW] if part else at)
        arrays |= {"theta": self.theta, "record": self.memory.at(start)}
        self.layout.run(self.parts[part].routines[name], self.inputs[part].arrays | arrays)

    def _outputs(self, reading: Value) -> Iterator[tuple[int, int]]:
        """Branch on which output a reading is of. Yields its number among the parts, and size."""
        for index, part in enumerate(self.parts[1:]):
            with self.k.when(self.readings[reading, OUTPUT].equals(index)):
                yield index + 1, part.function.outputs

    def _previous(self, reading: Value) -> Value:
        k = self.k
        return k.where(reading > 0, self.readings[k.maximum(reading - 1, 0), STEP], 0)

    @contextmanager
    def _members(self) -> Iterator[None]:
        """Loop over the batch. Products find their record; other kernels first run the model."""
        k, layout = self.k, self.layout
        theta = k.rows("theta")
        runs = self.kind not in ("push", "pull")
        if runs:
            x0, self.value = k.rows("x0"), k.rows("value")
        kept = self.kind in ("record", "push", "pull")
        self.memory = k.shared("record") if kept else layout.array(self.length)
        with layout.members():
            if kept:
                self.memory = layout.own_part(self.memory, self.length)
            layout.read(theta, self.theta, self.width - self.n)
            self._load_members()
            if runs:
                layout.read(x0, self.state.now(), self.n)
                self._values()
            yield

    def _load_members(self) -> None:
        """Load the members' own data, and do the work that needs only that and ``theta``."""
        for inputs, part in zip(self.inputs, self.parts, strict=True):
            inputs.load_member()
            part.hoisted.compute(self.layout, inputs.arrays | {"theta": self.theta})

    def _put_values(self, count: int, first: Value) -> None:
        self.layout.write(self.value, self.y, count, first)

    def _put_column(self, unknown: Value, count: Size, first: Value) -> None:
        self.layout.write(self.result, self.y, count, unknown * self.size + first)

    def _put_row(self, output: Value, row: Array) -> None:
        self.layout.write(self.result, row, self.width, output * self.width)

    def _values(self) -> None:
        """Run the model through all readings, and fill the record."""
        k = self.k
        with k.range(self.count) as reading:
            with k.range(self._previous(reading), self.readings[reading, STEP]) as step:
                self._run(0, "value", step, x=self.state.now(), target=self.state.next())
                self.state.swap()
            for part, size in self._outputs(reading):
                self._run(part, "value", reading, x=self.state.now(), target=self.y)
                self._put_values(size, self.readings[reading, COLUMN])

    def _tangents(self, count: Size, out: Callable[[Value, int, Value], None]) -> None:
        """Carry ``count`` tangents forward. At a reading, ``out(row, size, column)`` takes y."""
        k = self.k
        with k.range(self.count) as reading:
            with k.range(self._previous(reading), self.readings[reading, STEP]) as step:
                with k.range(count) as row:
                    self._run(
                        0, "tangent", step, vector=self.state.now(row), target=self.state.next(row)
                    )
                self.state.swap()
            for part, size in self._outputs(reading):
                with k.range(count) as row:
                    self._run(part, "tangent", reading, vector=self.state.now(row), target=self.y)
                    out(row, size, self.readings[reading, COLUMN])

    def _adjoints(self, count: Size, seed: Callable[[int, int, Value], Size]) -> None:
        """``seed`` brings in a reading. It returns the first of the rows that are now live."""
        k = self.k
        live = k.cell(0, INDEX)
        with k.range(self.count - 1, -1, -1) as reading:
            for part, size in self._outputs(reading):
                live[0] = seed(part, size, reading)
            last = self.readings[reading, STEP] - 1
            with k.range(last, self._previous(reading) - 1, -1) as step:
                with k.range(live[0], count) as row:
                    now = self.state.now(row)
                    self._run(
                        0, "adjoint", step, vector=now, carried=now, target=self.state.next(row)
                    )
                self.state.swap()

    def _unit(self, array: Array, size: int, position: Value) -> None:
        self.layout.clear(array, size)
        array[position] = 1.0

    def values(self) -> None:
        with self._members():
            pass

    record = values

    def push(self) -> None:
        layout, vector, result = self.layout, self.k.rows("vector"), self.result
        with self._members():
            layout.read(vector, self.state.now(), self.width)
            self._tangents(1, lambda _, size, column: layout.write(result, self.y, size, column))

    def pull(self) -> None:
        layout, vector, result = self.layout, self.k.rows("vector"), self.result

        def seed(part: int, size: int, reading: Value) -> int:
            layout.read(vector, self.y, size, self.readings[reading, COLUMN])
            arrays = {"vector": self.y, "carried": self.state.now(), "target": self.state.next()}
            self._run(part, "adjoint", reading, **arrays)
            self.state.swap()
            return 0

        with self._members():
            layout.clear(self.state.now(), self.width)
            self._adjoints(1, seed)
            layout.write(result, self.state.now(), self.width)

    def forward(self) -> None:
        """The transposed Jacobian, from a tangent per unknown, a block of them at a time."""
        k = self.k
        with self._members(), k.range(0, self.width, self.block) as first:
            count = k.minimum(self.width - first, self.block)
            with k.range(count) as row:
                self._unit(self.state.now(row), self.width, first + row)
            self._tangents(count, lambda row, *where: self._put_column(first + row, *where))

    def reverse(self) -> None:
        """The Jacobian, from an adjoint per output. Those of a block are sorted by time."""
        k, layout = self.k, self.layout
        order, zeros = k.table("order"), layout.array(self.width)

        def seed(part: int, size: int, reading: Value) -> Value:
            start = self.readings[reading, SORTED] - first
            with k.range(k.maximum(start, 0), k.minimum(start + size, count)) as row:
                self._unit(self.y, size, row - start)
                arrays = {"vector": self.y, "carried": zeros, "target": self.state.now(row)}
                self._run(part, "adjoint", reading, **arrays)
            return k.maximum(start, 0)

        with self._members(), k.range(0, self.size, self.block) as first:
            count = k.minimum(self.size - first, self.block)
            layout.clear(zeros, self.width)
            self._adjoints(count, seed)
            with k.range(count) as row:
                self._put_row(order[first + row], self.state.now(row))
