"""A model run over many steps, with functions read off it along the way.

The strong constraint and the ensembles use this. ``native.flow`` runs the same map in one kernel.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchda.core.memory import capacity
from torchda.core.timeline import Timeline
from torchda.engine.along import Along
from torchda.engine.binding import Point
from torchda.engine.function import Linear, RowFunction, join, repeat_rows

#: The share of a device's memory that a linearization may take before it is checkpointed.
TAPE_SHARE = 0.25


def record_fits(size: int, device: torch.device) -> bool:
    """Whether a kernel may keep a linearization of so many bytes."""
    return size < 2**24 or size < TAPE_SHARE * capacity(device)


class Output(NamedTuple):
    """A function of the state, and the steps at which it is read."""

    function: RowFunction
    steps: Sequence[int]
    #: ``(members or 1, S or 1, m)``, which it gets as ``u`` in place of the timeline's.
    inputs: Tensor | None = None


class Reading(NamedTuple):
    """One output at one step, and its columns in the vector of all outputs."""

    step: int
    output: int
    row: int  #: its position among the steps of its output
    start: int
    stop: int

    @property
    def columns(self) -> slice:
        return slice(self.start, self.stop)


class Stage(NamedTuple):
    """The linearized readings at one step, and the model step that follows, if there is one."""

    read: list[tuple[Reading, Linear]]
    onward: Linear | None


class Flow:
    """The map from ``x0`` ``(batch, n)`` and ``theta`` ``(batch, k)`` to outputs ``(batch, m)``.

    The outputs lie one after another, each with its steps in the order given. This class loops over
    time in Python, and leaves each step to its functions' back end. ``members`` is as in ``Along``.
    """

    #: Whether ``linearize`` keeps checkpoints alone. ``None``: only where memory is short.
    checkpoint: bool | None = None
    #: If the steps of this flow are a model's substeps, the same map in that model's steps.
    coarser: Flow | None = None

    def __init__(self, step: RowFunction, outputs: Sequence[Output], timeline: Timeline) -> None:
        self.step, self.outputs, self.timeline = step, tuple(outputs), timeline
        tables, self.size = [], 0
        for index, (function, steps, _) in enumerate(outputs):
            at, rows, width = _as_array(steps), np.arange(len(steps)), function.outputs
            start = self.size + rows * width
            tables.append(np.stack([at, np.full_like(at, index), rows, start, start + width], 1))
            self.size += len(steps) * width
        table = np.concatenate(tables)
        #: The fields of each ``Reading``, sorted by step.
        self.table = table[np.argsort(table[:, 0], kind="stable")]
        self.steps = int(self.table[-1, 0])
        timeline.require_inputs(self.steps)
        self.model = Along(step, range(self.steps), timeline)
        self.sensors = [Along(f, steps, timeline, inputs) for f, steps, inputs in outputs]

    @functools.cached_property
    def readings(self) -> list[Reading]:
        return list(map(Reading._make, self.table.tolist()))

    @functools.cached_property
    def _at(self) -> dict[int, list[Reading]]:
        return {s: list(rs) for s, rs in itertools.groupby(self.readings, lambda r: r.step)}

    def _function(self, reading: Reading) -> RowFunction:
        return self.outputs[reading.output].function

    def _point(self, reading: Reading, x: Tensor, theta: Tensor, members: Tensor | None) -> Point:
        return self.sensors[reading.output].at(reading.row, x, theta, members)

    def states(self, x: Tensor, theta: Tensor, members: Tensor | None = None) -> Iterator[Tensor]:
        """Yield the state at every step up to the last reading."""
        yield x
        for step in range(self.steps):
            x = self.step.value(self.model.at(step, x, theta, members))
            yield x

    def value(self, x0: Tensor, theta: Tensor, members: Tensor | None = None) -> Tensor:
        """Return the outputs, ``(batch, m)``."""
        result = x0.new_empty(len(x0), self.size)
        for step, x in enumerate(self.states(x0, theta, members)):
            for reading in self._at.get(step, ()):
                point = self._point(reading, x, theta, members)
                result[:, reading.columns] = self._function(reading).value(point)
        return result

    def jacobian(
        self, x0: Tensor, theta: Tensor, members: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the outputs and their derivative, ``(batch, m)`` and ``(batch, m, n + k)``."""
        value = x0.new_empty(len(x0), self.size)
        result = x0.new_zeros(len(x0), self.size, self.step.inputs)
        states = list(self.states(x0, theta, members))
        for index, output in enumerate(self.outputs):
            readings = [reading for reading in self.readings if reading.output == index]
            points = [self._point(r, states[r.step], theta, members) for r in readings]
            local = _jacobians(output.function, points)
            for reading, (y, derivative) in zip(readings, local, strict=True):
                value[:, reading.columns] = y
                result[:, reading.columns] = _without_spread_nan(y, derivative)
        points = [self.model.at(step, states[step], theta, members) for step in range(self.steps)]
        if self.adjoint_is_cheaper(margin=2):
            self._pull_rows(points, result)
        else:
            self._chain(points, result)
        return value, result

    def adjoint_is_cheaper(self, margin: float = 1) -> bool:
        """Whether carrying a row per output backward takes fewer steps than a column per input."""
        step, _, _, start, stop = self.table.T  # the fields of a ``Reading``
        backward = int(step @ (stop - start))
        return margin * backward < self.steps * self.step.inputs

    def _chain(self, points: list[Point], result: Tensor) -> None:
        """Multiply each output's own derivative by the product of the step Jacobians before it."""
        n, sensitivity = self.step.outputs, None
        for step, (_, jacobian) in enumerate(_jacobians(self.step, points), start=1):
            sensitivity = jacobian if sensitivity is None else compose(jacobian, sensitivity, n)
            for reading in self._at.get(step, ()):
                result[:, reading.columns] = compose(result[:, reading.columns], sensitivity, n)

    def _pull_rows(self, points: list[Point], result: Tensor) -> None:
        """Carry each output's own derivative back to the start, row by row."""
        n = self.step.outputs
        for step in range(self.steps, 0, -1):
            if step in self._at:
                later = (range(r.start, r.stop) for r in self.readings if r.step >= step)
                live = torch.tensor(list(itertools.chain(*later)), device=result.device)
            together = max(1, self.step.rows_at_once(result.device) // len(live))
            for start in range(0, len(result), together):
                part = result[start : start + together]
                rows = part[:, live]
                point = repeat_rows(points[step - 1].rows(start, start + together), len(live))
                pulled = self.step.linearize(point).pull(rows[..., :n].flatten(0, 1)).view_as(rows)
                pulled[..., n:] += rows[..., n:]
                part[:, live] = pulled

    def linear_step(self, point: Point) -> Linear:
        return self.step.linearize(point)

    def linear_reading(self, reading: Reading, point: Point) -> Linear:
        return self._function(reading).linearize(point)

    def _stages(
        self, x: Tensor, theta: Tensor, members: Tensor | None, steps: range
    ) -> Iterator[Stage]:
        """Linearize along these steps, from the state ``x`` at the first of them."""
        for step in steps:
            read = [
                (reading, self.linear_reading(reading, self._point(reading, x, theta, members)))
                for reading in self._at.get(step, ())
            ]
            onward = None
            if step < self.steps:
                onward = self.linear_step(self.model.at(step, x, theta, members))
            yield Stage(read, onward)
            x = x if onward is None else onward.value

    def tape_bytes(self) -> float:
        """Return the most memory that a linearization of one member takes with no checkpoints."""
        binding = self.step.binding
        return (self.steps + 1.0) * binding.profile.elements * binding.sample.x.element_size()

    def linearize(self, x0: Tensor, theta: Tensor, members: Tensor | None = None) -> Linear:
        """Run once, for any number of tangent and adjoint products.

        With checkpoints, only the state at the start of each of √T segments is kept, and every
        product linearizes the segments again, one at a time.
        """
        count, k = self.steps + 1, theta.shape[1]
        checkpoint = self.checkpoint
        if checkpoint is None:
            checkpoint = len(x0) * self.tape_bytes() > TAPE_SHARE * capacity(x0.device)
        length = math.isqrt(count) if checkpoint else count
        segments = [range(first, min(first + length, count)) for first in range(0, count, length)]
        value, starts, kept = x0.new_empty(len(x0), self.size), [x0], []
        for segment in segments:
            for stage in self._stages(starts[-1], theta, members, segment):
                for reading, linear in stage.read:
                    value[:, reading.columns] = linear.value
                if not checkpoint:
                    kept.append(stage)
            if stage.onward is not None:
                starts.append(stage.onward.value)

        def stages(index: int) -> Iterable[Stage]:
            return kept or self._stages(starts[index], theta, members, segments[index])

        def push(v: Tensor) -> Tensor:
            result, parameters = torch.empty_like(value), v[:, v.shape[1] - k :]
            for index in range(len(segments)):
                for read, onward in stages(index):
                    for reading, linear in read:
                        result[:, reading.columns] = linear.push(v)
                    if onward is not None:
                        v = join(onward.push(v), parameters)
            return result

        def pull(w: Tensor) -> Tensor:
            total: Any = None  # the last stage has a reading, and no step
            for index in reversed(range(len(segments))):
                for read, onward in reversed(list(stages(index))):
                    if onward is not None:
                        n = total.shape[1] - k
                        earlier = onward.pull(total[:, :n])
                        total = join(earlier[:, :n], earlier[:, n:] + total[:, n:])
                    for reading, linear in read:
                        part = linear.pull(w[:, reading.columns])
                        total = part if total is None else total + part
            return total

        return Linear(value, push, pull)


def _as_array(steps: Sequence[int]) -> np.ndarray:
    if isinstance(steps, range):
        return np.arange(steps.start, steps.stop, steps.step, dtype=np.int64)
    return np.fromiter(steps, np.int64, len(steps))


def _jacobians(function: RowFunction, points: list[Point]) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the Jacobian at each point, taking as many times in one call as fit."""
    if not points:
        return
    rows = len(points[0].x)
    fit = function.rows_at_once(points[0].x.device) // (rows * function.outputs)
    together = 1 if function.binding.timed else max(1, fit)
    for start in range(0, len(points), together):
        group = points[start : start + together]
        x, theta = torch.cat([p.x for p in group]), torch.cat([p.theta for p in group])
        data = {name: torch.cat([p.data[name] for p in group]) for name in group[0].data}
        value, jacobian = function.jacobian(Point(x, theta, group[0].t, data))
        yield from zip(value.split(rows), jacobian.split(rows), strict=True)


def compose(outer: Tensor, inner: Tensor, n: int) -> Tensor:
    """Apply the chain rule to two Jacobians, whose columns after the first n are parameters."""
    # A state that a guard holds still may be at a root of the next step, whose slope is infinite.
    moves = inner.any(-1).unsqueeze(-2)
    product = torch.where(moves, outer[..., :n], 0) @ inner
    if outer.shape[-1] > n:
        product[..., n:] += outer[..., n:]
    return product


def _without_spread_nan(value: Tensor, jacobian: Tensor) -> Tensor:
    """Undo 0 * inf: autograd spreads one output's NaN to the rows of outputs that never use it."""
    broken = ~value.isfinite().all(1) | jacobian.isinf().flatten(1).any(1)
    return jacobian.masked_fill(broken[:, None, None] & jacobian.isnan(), 0)
