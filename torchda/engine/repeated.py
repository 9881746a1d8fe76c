"""A function that takes many equal substeps, of which a back end gets only one.

The loop over the substeps is then a flow's loop over time. A substep's length is one of its inputs,
so one set of kernels serves any number of them.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core.refinement import Refinement
from torchda.core.timeline import Timeline
from torchda.engine.along import Along
from torchda.engine.binding import GIVEN, INPUTS, Binding, Point
from torchda.engine.flow import Flow, Output, compose
from torchda.engine.function import Linear, RowFunction, join

#: The most numbers in a table of inputs, or in a member's record, that has a row for each substep.
MAX_NUMBERS = 2**25

MakeFlow = Callable[[RowFunction, Sequence[Output], Timeline], Flow]


class SubstepLoop(NamedTuple):
    """``substeps`` applications of ``substep``, and then ``last`` if there is one."""

    substep: Binding
    substeps: int
    dt: float  #: of the whole step
    #: From the function's own ``t`` and ``u``, the inputs of substeps whose time starts at 0.
    inputs: Callable[[Tensor, Tensor | None], Tensor]
    last: Binding | None = None


class RepeatedBinding(Binding):
    """Calls the whole function. It is checked through ``brief``, which takes a single substep."""

    def __init__(self, brief: Binding, refinement: Refinement, loop: SubstepLoop) -> None:
        self.brief, self.loop = brief, loop
        self._follow(refinement)

    def _follow(self, refinement: Refinement) -> None:
        """Become a copy of ``brief`` that takes all of the substeps."""
        vars(self).update(vars(self.brief), refinement=refinement, _known={})
        one, count = self.brief.profile, self.loop.substeps
        sizes = ("operations", "elements", "products", "transforms", "choices")
        self.profile = replace(one, **{name: count * getattr(one, name) for name in sizes})

    def freeze(self) -> None:
        self.brief.freeze()
        self._follow(self.refinement)

    def require_unchanged(self) -> None:
        self.brief.require_unchanged()

    @functools.cached_property
    def differentiable(self) -> bool:
        return self.brief.differentiable


def parts_of(binding: Binding) -> list[Binding]:
    """Return the functions that a back end must take, to run this one."""
    if not isinstance(binding, RepeatedBinding):
        return [binding]
    return [part for part in (binding.loop.substep, binding.loop.last) if part is not None]


class RepeatedFunction(RowFunction):
    """``substep``, ``state`` (the identity) and ``last`` are on the back end that ``flow`` uses."""

    binding: RepeatedBinding

    def __init__(
        self,
        binding: RepeatedBinding,
        substep: RowFunction,
        state: RowFunction,
        last: RowFunction | None,
        flow: MakeFlow,
    ) -> None:
        super().__init__(binding)
        self.substep, self.state, self.last, self._flow = substep, state, last, flow

    @functools.cached_property
    def twice_differentiable(self) -> bool:
        return RowFunction(self.binding.brief).twice_differentiable

    def _run(self, point: Point) -> Flow:
        """Return the flow over the substeps, in which each row of the point is a member."""
        loop, rows = self.binding.loop, len(point.x)
        inputs = loop.inputs(self.binding.time(point).expand(rows), point.data.get(INPUTS))
        timeline = Timeline(loop.dt / loop.substeps, 0.0, inputs[:, None], point.data.get(GIVEN))
        return self._flow(self.substep, [Output(self.state, [loop.substeps])], timeline)

    def value(self, point: Point) -> Tensor:
        x = self._run(point).value(point.x, point.theta)
        return x if self.last is None else self.last.value(point._replace(x=x))

    def linearize(self, point: Point) -> Linear:
        run, n = self._run(point).linearize(point.x, point.theta), point.x.shape[1]
        if self.last is None:
            return run
        last = self.last.linearize(point._replace(x=run.value))

        def pull(w: Tensor) -> Tensor:
            at_end = last.pull(w)
            at_start = run.pull(at_end[:, :n])
            return join(at_start[:, :n], at_start[:, n:] + at_end[:, n:])

        return Linear(last.value, lambda v: last.push(join(run.push(v), v[:, n:])), pull)

    def jacobian(self, point: Point) -> tuple[Tensor, Tensor]:
        x, inner = self._run(point).jacobian(point.x, point.theta)
        if self.last is None:
            return x, inner
        y, outer = self.last.jacobian(point._replace(x=x))
        return y, compose(outer, inner, x.shape[1])

    def rows_at_once(self, device: torch.device) -> int:
        return self.substep.rows_at_once(device)

    def flow(self, outputs: Sequence[Output], timeline: Timeline) -> Flow:
        """Return a flow of this step: if it can be, one that counts its time in substeps."""
        whole, loop = Flow(self, outputs, timeline), self.binding.loop
        table = whole.model.tables.get(INPUTS) if whole.steps else None
        varies = table is not None and table.shape[1] > 1
        if (
            not 0 < whole.steps * self.binding.profile.elements <= MAX_NUMBERS
            or any(type(output.function) is not type(self.substep) for output in outputs)
            or (varies and table is not None and table.numel() * loop.substeps > MAX_NUMBERS)
        ):
            return whole
        zeros = self.binding.sample.x.new_zeros
        if table is None:
            inputs = loop.inputs(zeros(1), None)[None]
        else:
            rows = table.flatten(0, 1)
            inputs = loop.inputs(zeros(len(rows)), rows).unflatten(0, table.shape[:2])
        if varies:
            inputs = inputs.repeat_interleave(loop.substeps, 1)
        fine = Timeline(timeline.dt / loop.substeps, timeline.start_time, inputs, timeline.given)
        flow = self._flow(self.substep, [_finer(s, loop.substeps) for s in whole.sensors], fine)
        flow.coarser = whole
        return flow


def _finer(sensor: Along, count: int) -> Output:
    steps = [step * count for step in sensor.steps]
    return Output(sensor.function, steps, sensor.tables.get(INPUTS))
