"""A window's model, operators and priors, acting on ensembles.

The ensemble solvers and ``cycling`` reach the problem's functions only through ``Dynamics``.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchda.core.tensors import widen
from torchda.core.timeline import Timeline
from torchda.covariance.per_step import StepCovariance
from torchda.engine import Engine, Flow, Output, Point, RowFunction, Workload
from torchda.engine.binding import INPUTS
from torchda.engine.function import join
from torchda.engine.prepared import Prepared
from torchda.problems.base import Problem
from torchda.problems.control import Control
from torchda.problems.instrument import EVERY, Instrument
from torchda.problems.weak.between import paired
from torchda.problems.window import Window
from torchda.solvers.points import model_at, point_at, sensor_at

#: Gives what is added to each member, ``(rows, N, n)``, on the way from a step to the next.
Errors = Callable[[int], Tensor]


class Time(NamedTuple):
    """A step with observations, and the instrument and row of each."""

    step: int
    readings: list[tuple[int, int]]


def measured(problem: Window) -> tuple[Instrument, ...]:
    """Return the user's instruments, without the one that stands for a bounded background."""
    return problem.instruments[: len(problem.observations)]


def schedule(problem: Window) -> list[Time]:
    """Return the steps at which anything is observed, in order."""
    found: dict[int, list[tuple[int, int]]] = {}
    for index, instrument in enumerate(measured(problem)):
        for row, step in enumerate(instrument.steps):
            found.setdefault(step, []).append((index, row))
    return [Time(step, found[step]) for step in sorted(found)]


def as_window(problem: Problem, user: str) -> Window:
    """Return the problem if it has a time window. ``user`` names the caller in the error."""
    if not isinstance(problem, Window):
        raise TypeError(
            f"{user} needs a StrongConstraint or WeakConstraint, but problem is "
            f"{type(problem).__name__}"
        )
    return problem


def require_priors(problem: Window, user: str) -> None:
    """Raise unless the state and the parameters have a distribution to draw from."""
    if problem.background_cov is None:
        raise ValueError(f"{user} draws its ensemble from background_cov, but that is None")
    for name, variance in problem.estimate.unpack(problem.estimate.variance).items():
        if variance.isinf().any():
            raise ValueError(
                f"{user} draws {name!r} from its prior, but it has none: pass "
                f"estimate={{{name!r}: variance}}"
            )


class Dynamics:
    """Runs and observes ensembles, ``(rows, N, m)``, on the back end that suits ``work``.

    If it is ``differentiable``, it calls the user's functions under plain autograd.
    """

    def __init__(
        self, problem: Window, engine: Engine, work: Workload, differentiable: bool = False
    ) -> None:
        self.problem, self.engine, self.differentiable = problem, engine, differentiable
        #: Whether the linear algebra may use native kernels, whatever the model can use.
        self.lanes = engine.allows_kernels(beside_any_model=True)
        self._within_step = {
            index: fractions.any(0).tolist()
            for index, instrument in enumerate(problem.instruments)
            if self.model_error is not None and (fractions := instrument.fractions) is not None
        }
        bindings = problem.bindings()
        bindings += [paired(bindings[1 + index]) for index in self._within_step]
        if differentiable:
            if engine.requested != "eager":
                engine.fall_back("gradients go through every model step")
            if not bindings[0].differentiable:
                raise ValueError(
                    "differentiable=True, but autograd cannot follow model from its input to its "
                    "output. Write it in torch operations, without detach or NumPy"
                )
            functions = [RowFunction(binding) for binding in bindings]
        else:
            functions = engine.adopt(bindings, work)
        self.functions = functions[: len(bindings) - len(self._within_step)]
        #: By instrument, the operators on x_k and x_{k+1}, which see a share of the model error.
        self.between = dict(zip(self._within_step, functions[len(self.functions) :], strict=True))
        self._identity = engine.function(bindings[0].identity())
        #: A finite state, ``(m,)``, to stand in for one that is not.
        self.placeholder = join(bindings[0].sample.x, bindings[0].sample.theta)[0]
        self._flows: dict[tuple[int, ...], Flow] = {}

    def with_problem(self, problem: Window) -> Self:
        """Return these dynamics for ``problem``, which is a selection of the same one's members."""
        part = copy.copy(self)
        part.problem = problem
        if self.functions[0].binding.sample.data:  # a flow holds its members' rows
            part._flows = {}
        return part

    def select(self, members: Tensor) -> Self:
        """Return the dynamics of these realizations."""
        return self.with_problem(self.problem.select(members))

    def with_instruments(self, problem: Window, kept: Sequence[int]) -> Self:
        """Return these dynamics for a shorter window, which has the ``kept`` instruments."""
        part = self.with_problem(problem)
        part.functions = [self.functions[0], *(self.functions[1 + index] for index in kept)]
        part.between = {i: self.between[old] for i, old in enumerate(kept) if old in self.between}
        part._within_step = {i: self._within_step[kept[i]] for i in part.between}
        return part

    def prepared(self) -> Engine:
        """Return an engine that binds the problem, or a part of it, to these same functions."""
        return Prepared(self.engine, self.functions, list(self.between.values()))

    @property
    def model_error(self) -> StepCovariance | None:
        return getattr(self.problem, "model_error_cov", None)

    def color(self, noise: Tensor) -> Tensor:
        """Turn white noise into draws of the initial state and the parameters."""
        control = Control(self.problem)
        origin = join(*control.decode(torch.zeros_like(noise[:, 0])))
        return origin[:, None] + control.push(noise)

    def whiten(self, x0: Tensor, theta: Tensor) -> Tensor:
        """Return the noise behind one initial state and parameters for each row."""
        return Control(self.problem).encode(x0, theta, self.problem.count)

    def color_error(self, step: int, noise: Tensor) -> Tensor:
        """Turn white noise into the model errors that follow ``step``."""
        cov = self.model_error
        assert cov is not None
        if cov.varies and step >= cov.steps:
            raise ValueError(
                f"model_error_cov has entries for {cov.steps} steps, but the run goes past them"
            )
        return cov.at(step, noise.device).color(noise)

    def _members(self, function: RowFunction, rows: int) -> Tensor | None:
        """Return the realization of each of ``rows``, if the function reads data of its own."""
        if not function.binding.sample.data:
            return None
        count = self.problem.count
        return torch.arange(count, device=self.problem.device).repeat_interleave(rows // count)

    def _call(self, function: RowFunction, point: Point) -> Tensor:
        return function.binding(point) if self.differentiable else function.value(point)

    def state_flow(self, steps: Sequence[int], timeline: Timeline) -> Flow:
        """Return the model's run on a timeline, which gives the whole state at these steps."""
        return self.engine.flow(self.functions[0], [Output(self._identity, steps)], timeline)

    def _flow(self, start: int, offsets: tuple[int, ...]) -> Flow:
        """Return the run to these offsets from ``start``. One that is the same anywhere is kept."""
        model, timeline = self.functions[0], self.problem.timeline
        inputs = timeline.inputs if INPUTS in model.binding.sample.data else None
        varies = model.binding.timed or (inputs is not None and inputs.shape[1] > 1)
        if varies or offsets not in self._flows:
            timeline = replace(timeline, inputs=inputs).starting_at(start)
            self._flows[offsets] = self.state_flow(offsets, timeline)
        return self._flows[offsets]

    def run(
        self, ensemble: Tensor, start: int, steps: Sequence[int], errors: Errors | None = None
    ) -> Tensor:
        """Run from the step ``start`` to the rising ``steps``: ``(rows, N, len(steps), m)``."""
        n, rows = self.problem.n, ensemble.flatten(0, 1)
        model, members = self.functions[0], self._members(self.functions[0], len(rows))
        x, theta = rows[:, :n], rows[:, n:]
        if errors is None and not self.differentiable:
            flow = self._flow(start, tuple(step - start for step in steps))
            states = flow.value(x, theta, members)
        else:
            kept, now = [], start
            along = model_at(self.problem, model, range(start, steps[-1]))
            for stop in steps:
                for step in range(now, stop):
                    x = self._call(model, along.at(step - start, x, theta, members))
                    x = x if errors is None else x + errors(step).flatten(0, 1)
                kept.append(x)
                now = stop
            states = torch.stack(kept, 1)
        states = states.view(*ensemble.shape[:2], len(steps), n)
        if not theta.shape[1]:
            return states
        return join(states, ensemble[:, :, None, n:].expand(-1, -1, len(steps), -1))

    def predict(
        self, index: int, states: Tensor, times: slice = EVERY, later: Tensor | None = None
    ) -> Tensor:
        """Apply an instrument's operator to ``(rows, ..., S, m)``, at its S ``times``.

        ``later`` holds the states one step on, for an operator in ``between``.
        """
        instrument, n = self.problem.instruments[index], self.problem.n
        if instrument.operator is None:
            return states[..., :n]
        runs = states.flatten(0, -3)
        if callable(instrument.operator):
            operator = self.functions[1 + index]
            if later is not None:
                runs = torch.cat([runs[..., :n], later.flatten(0, -3)], 2)
                operator, n = self.between[index], 2 * n
            sensor = sensor_at(self.problem, instrument, operator, times)
            members = self._members(sensor.function, len(runs))
            predicted = self._call(sensor.function, point_at(sensor, runs, n, members))
        else:
            predicted = instrument.function()(runs.flatten(0, 1)[:, :n])
        return predicted.reshape(*states.shape[:-1], -1)

    def departures(
        self,
        index: int,
        states: Tensor,
        times: slice,
        later: Tensor | None = None,
        about_first: bool = False,
    ) -> Tensor:
        """Return H(x) - y, ``(rows, S, N, p)``, for states ``(rows, S, N, m)`` at ``times``.

        ``later`` is as for ``predict``, and ``about_first`` as for ``ensemble_departures``.
        """
        predicted = self.predict(index, states.transpose(1, 2), times, later)
        instrument = self.problem.instruments[index]
        return instrument.ensemble_departures(predicted.transpose(1, 2), times, about_first)

    def sees_error(self, index: int, row: int) -> bool:
        """Whether an instrument's row lies within a step that has a model error."""
        return index in self.between and self._within_step[index][row]

    def counts(self, times: Sequence[Time]) -> Tensor:
        """Return how many values are observed at each of these times, ``(rows, len(times))``."""
        problem = self.problem
        place = {time.step: k for k, time in enumerate(times)}
        total = problem.background.new_zeros(problem.count, len(times) + 1)
        for instrument in problem.instruments:
            # Rows at other times fall in a last column that is dropped.
            where = [place.get(step, len(times)) for step in instrument.steps]
            seen = widen((~instrument.values.isnan()).sum(2).to(total.dtype), problem.count)
            total.index_add_(1, torch.tensor(where, device=total.device), seen)
        return total[:, :-1]
