"""Check a window's model and operators at a typical point, and bind them for an engine."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchda.core.calling import Model
from torchda.core.member_tensors import refuse_per_member, trial
from torchda.core.references import Stale
from torchda.core.refinement import refining
from torchda.core.timeline import Timeline
from torchda.engine.binding import INPUTS, Binding, Point
from torchda.engine.probe import Impure
from torchda.models.timing import check_time
from torchda.problems.instrument import Instrument
from torchda.problems.row_operator import RowOperator
from torchda.problems.substepping import loop_count, repeated
from torchda.problems.window_data import WindowData


def bind_window(window: WindowData, chosen: Iterable[int]) -> list[Binding]:
    """Bind the model, and then the operators of the ``chosen`` instruments."""
    model, roles, refinement = window.model, window._roles, window.refinement
    operators = {role: o.operator for role, o in zip(roles, window.observations, strict=False)}
    for named in (window.estimate, window.given):
        named.follow({"model": model, **operators})
    binder = Binder(
        window.sample(),
        window.timeline,
        window.state_shape,
        window.estimate.parameters,
        window.given.parameters,
        window.count,
    )
    substeps = loop_count(model, refinement)

    def stepping(bind: Callable[[], Binding]) -> Binding:
        """Bind a function that runs the model, as a loop if that takes many substeps."""
        if substeps is None:
            return bind()
        return repeated(bind, model, window.state_shape, refinement, substeps)

    with refining(refinement):
        found = [stepping(functools.partial(binder.model, model, window.steps))]
        for index in chosen:
            instrument = window.instruments[index]
            bind = functools.partial(binder.operator, instrument, roles[index])
            operator = instrument.operator
            runs_model = isinstance(operator, RowOperator) and operator.model is model
            found.append(stepping(bind) if runs_model else bind())
    return found


def _key(operator: Tensor | Model | None) -> Hashable:
    """Return what stands for an operator that only picks variables, and else ``None``."""
    if operator is None:
        return "all"
    if isinstance(operator, Tensor) and operator.ndim == 1:
        return operator.dtype, operator.cpu().numpy().tobytes()
    return None


@dataclass(frozen=True)
class Binder:
    """Binds functions of a batch of ``count`` members. ``sample`` is a point at step 0."""

    sample: Point
    timeline: Timeline
    state_shape: Sequence[int] | None
    estimated: Sequence[Tensor]
    given: Sequence[Tensor]
    count: int

    def model(self, model: Model, steps: int) -> Binding:
        """Bind the model of a window of so many ``steps``."""
        step, n = self._bound(model, "model", self.sample, self.state_shape), self.sample.x.shape[1]
        if step.outputs != n:
            raise ValueError(f"model returns {step.outputs} variables, but the state has {n}")
        self._check_time(step, range(steps))
        return step

    def operator(self, instrument: Instrument, role: str) -> Binding:
        """Bind an instrument's operator, which errors call ``role``."""
        sample = self.sample
        if len(instrument.steps):  # at other times it need have no value
            sample = sample._replace(t=self.timeline.time(instrument.steps[0]))
        if instrument.inputs is not None:
            row = instrument.inputs[:1, 0]
            if isinstance(instrument.operator, RowOperator):
                row = instrument.operator.typical(row)
            sample = sample._replace(data={**sample.data, INPUTS: row})
        binding = self._on_grid_or_flat(instrument, role, sample)
        if binding.timed:
            self._check_time(binding, instrument.steps)
        return binding

    def _on_grid_or_flat(self, instrument: Instrument, role: str, sample: Point) -> Binding:
        """An operator gets the grid, as the model does, unless it is written for flat states."""
        trusted = not callable(instrument.operator) or instrument.positions is not None

        def bind(shape: Sequence[int] | None) -> Binding:
            options = {"trusted": trusted, "key": _key(instrument.operator)}
            binding = self._bound(instrument.function(), role, sample, shape, **options)
            p = instrument.values.shape[-1]
            if binding.outputs != p:
                raise ValueError(
                    f"{role} returns {binding.outputs} values, but values has {p} columns"
                )
            return binding

        if self.state_shape is None or trusted:
            return bind(None)
        try:
            return bind(self.state_shape)
        except (Impure, Stale):
            raise
        except (RuntimeError, ValueError, IndexError) as on_grid:
            try:
                return bind(None)
            except (RuntimeError, ValueError, IndexError):
                raise on_grid from None

    def _check_time(self, binding: Binding, steps: Sequence[int]) -> None:
        x, u = binding.sample.x.reshape(1, *binding.shape), binding.sample.data.get(INPUTS)
        replaced = *self.estimated, *self.given
        check_time(binding.function, binding.name, x, u, self.timeline, steps, replaced)

    def _bound(
        self, function: Model, role: str, sample: Point, shape: Sequence[int] | None, **options: Any
    ) -> Binding:
        try:
            return Binding(
                function, role, sample, self.estimated, shape, given=self.given, **options
            )
        except (Impure, Stale):
            raise
        except (RuntimeError, ValueError, IndexError):
            u = sample.data[INPUTS][0] if INPUTS in sample.data else None
            runs = trial(function, sample.x[0], self.timeline.start_time, u, shape)
            refuse_per_member(function, role, runs, self.count)
            raise
