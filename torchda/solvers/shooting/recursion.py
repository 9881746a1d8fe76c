"""The optimality conditions of the weak constraint, solved forward one step at a time.

With A_i the model's Jacobian and g_i the gradient of the observation term at step i,

    w_{i+1} = A_i⁻ᵀ (w_i + g_i),    x_{i+1} = M(x_i) + Q_i w_{i+1}.

Estimated parameters are extra variables that the model keeps constant and Q does not reach, so a
state y = (x, theta) and its multiplier w both have d = n + k entries. Each is ``(rows, S, d)``, for
a ``range`` of S steps that advance together. ``Segments`` runs it over the window.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchda.core.tensors import as_index, selection, take, widen
from torchda.engine import Engine, Linear, Point, RowFunction, Workload
from torchda.engine.function import join
from torchda.jit.ir.recognition import without_recognition
from torchda.problems.control import Control
from torchda.problems.instrument import Instrument
from torchda.problems.scales import prior_std
from torchda.problems.weak.insertion import inserted
from torchda.problems.weak.problem import WeakConstraint
from torchda.solvers.points import model_at, point_at, sensor_at
from torchda.solvers.shooting.inverse import DENSE, Inverse


def as_slice(steps: range) -> slice:
    """Return the slice that picks these steps from a table with a row per step."""
    return slice(steps.start, steps.stop, steps.step)


def single_step(step: int) -> range:
    """Return the range of this step alone."""
    return range(step, step + 1)


def _known(problem: WeakConstraint) -> Tensor | None:
    cov = problem.background_cov
    if cov is None or (exact := cov.exact) is None:
        return None
    return pad(torch.atleast_2d(exact).expand(-1, problem.n), (0, problem.estimate.size))


def _rows_by_step(instrument: Instrument) -> dict[int, list[int]]:
    rows: dict[int, list[int]] = {}
    for row, step in enumerate(instrument.steps):
        rows.setdefault(step, []).append(row)
    return rows


class Recursion:
    """A weak constraint on a back end. ``members`` says whose rows these are; ``None`` is all."""

    def __init__(self, problem: WeakConstraint, engine: Engine, low_memory: bool = False) -> None:
        self.problem, self.engine = problem, engine
        with without_recognition() if low_memory else nullcontext():
            bindings = problem.bindings()
        reason = "a traced model would take more memory than single shooting does"
        if low_memory and engine.prefer_eager(reason):
            self.model, *self.operators = map(engine.function, bindings)
        else:
            # A solve by GMRES takes some twenty products at every step.
            iterative = problem.n > DENSE and not hasattr(problem.model, "solve_transposed")
            work = Workload(problem.count, problem.steps * (20 if iterative else 1), 1)
            self.model, *self.operators = engine.adopt(bindings, work)
        self.inverse = Inverse(self.model, engine)
        self.n, self.width = problem.n, self.model.inputs
        #: Where B has a variance of 0, ``(members or 1, d)``. There x_0 is fixed and w_0 is free.
        self.known = _known(problem)
        #: The size of each variable's errors, ``(members, d)``. ``Shooting`` sets it.
        self.scale = problem.background.new_ones(()).expand(problem.count, self.width)
        self._rows = [_rows_by_step(instrument) for instrument in problem.instruments]

    @functools.cached_property
    def control(self) -> Control:
        return Control(self.problem)

    def select(self, members: Tensor) -> Self:
        """Return the recursion of these members, given in order, on the same kernels."""
        if len(members) == self.problem.count:
            return self
        part = copy.copy(self)
        part.problem = self.problem.select(members)
        part.control, part.known = Control(part.problem), _known(part.problem)
        part.scale = self.scale[members]
        return part

    def until(self, step: int) -> Self:
        """Return the recursion of the window up to ``step``, on the same kernels."""
        part = copy.copy(self)
        part.problem, kept = self.problem._until(step)
        part.operators = [self.operators[index] for index in kept]
        part._rows = [_rows_by_step(instrument) for instrument in part.problem.instruments]
        return part

    def forecast(self, y: Tensor, steps: range) -> Iterator[Tensor]:
        """Run the model alone from ``y``, ``(members, d)``, and yield the state after each step."""
        for step in steps:
            y = join(self.model.value(self.point(y[:, None], [step], None)), y[:, self.n :])
            yield y

    def scale_of(self, members: Tensor | None) -> Tensor:
        """Return the scales of these members, given in order. All of them need no copy."""
        every = members is None or len(members) == len(self.scale)
        return self.scale if every else self.scale[members]

    def point(self, y: Tensor, steps: Sequence[int], members: Tensor | None) -> Point:
        """Return the states as the rows that the model takes."""
        return point_at(model_at(self.problem, self.model, steps), y, self.n, members)

    def linearize(self, y: Tensor, step: int, members: Tensor | None) -> Linear:
        """Return the step from ``y``, ``(rows, d)``, with products from d entries to d."""
        linear = self.model.linearize(self.point(y[:, None], [step], members))
        n = self.n

        def pull(w: Tensor) -> Tensor:
            result = linear.pull(w[:, :n])
            return result if n == self.width else join(result[:, :n], result[:, n:] + w[:, n:])

        return Linear(linear.value, lambda v: join(linear.push(v), v[:, n:]), pull)

    def prior(self, y: Tensor, members: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the gradient and value of the background and priors, at ``y``, ``(rows, d)``."""
        control, n = self.control, self.n
        theta = (
            (y[:, n:] - take(control.theta_origin, members)) * control.prior[n:] / control.theta_std
        )
        cost = 0.5 * theta.square().sum(1)
        if self.problem.background_cov is None:
            return join(torch.zeros_like(y[:, :n]), theta / control.theta_std), cost
        cov = self.problem.background_cov.select(members)
        white = cov.whiten(y[:, :n] - take(self.problem.background, members))
        gradient = join(cov.whiten_transposed(white), theta / control.theta_std)
        return gradient, cost + 0.5 * white.square().sum(1)

    def observed_at(self, steps: range) -> Iterator[tuple[Instrument, RowFunction, list[int], Any]]:
        """Yield each instrument with data here, its operator, and their places and rows.

        A place is an index into ``steps``, and a row is one into the instrument's values.
        """
        instruments = zip(self.problem.instruments, self.operators, self._rows, strict=True)
        for instrument, function, rows in instruments:
            found = [(i, row) for i, step in enumerate(steps) for row in rows.get(step, ())]
            if found:
                places, picked = zip(*found, strict=True)
                yield instrument, function, list(places), selection(picked)

    def observe(
        self, y: Tensor, w: Tensor, steps: range, members: Tensor | None
    ) -> tuple[Tensor, Tensor | float]:
        """Return w + g, and the observations' cost, ``(rows,)``."""
        cost: Tensor | float = 0.0
        for instrument, function, places, rows in self.observed_at(steps):
            index, picked = as_index(places, y.device), instrument.operator
            states = y.index_select(1, index)
            if isinstance(picked, Tensor) and picked.ndim == 1:  # common, and needs no autograd
                misfit = instrument.misfit(states.index_select(2, picked), members, rows)
                gradient = states.zero_().index_add_(2, picked, misfit.pull(misfit.value))
            else:
                sensor = sensor_at(self.problem, instrument, function, rows)
                linear = function.linearize(point_at(sensor, states, self.n, members))
                predicted = linear.value.unflatten(0, states.shape[:2])
                misfit = instrument.misfit(predicted, members, rows)
                gradient = linear.pull(misfit.pull(misfit.value).flatten(0, 1)).view_as(states)
            w = w.index_add(1, index, gradient)
            cost = cost + misfit.value.square().sum((1, 2)) / 2
        return w, cost

    def advance(
        self, y: Tensor, w: Tensor, steps: range, members: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return y and w one step on, and that step's share of J, ``(rows,)``."""
        w, cost = self.observe(y, w, steps, members)
        point, n = self.point(y, steps, members), self.n
        w, scale = w.flatten(0, 1), self.scale_of(members)[:, None, :n].expand(*y.shape[:2], n)
        if n == self.width:
            x, w = self.inverse(point, w, scale)
        else:
            x, state = self.inverse(point, w[:, :n], scale)
            w = join(state, w[:, n:] - self.model.linearize(point).pull(state)[:, n:])
        w = w.view(y.shape)
        errors, times = self.problem.model_error_cov, as_slice(steps)
        white = errors.color_transposed(w[..., :n], members, times)
        x = x.reshape(white.shape) + errors.color(white, members, times)
        return join(x, y[..., n:]), w, 0.5 * (white * white).sum((1, 2)) + cost

    def first_guess(self) -> Iterator[Tensor]:
        """Yield the problem's first guess at each step in turn, ``(members, d)``.

        A free run goes on from the observations that are inserted in it, so that it follows them.
        """
        problem = self.problem
        given = problem.background if problem.first_guess is None else problem.first_guess
        theta = widen(problem.first_theta(), problem.count)
        std = prior_std(problem)[:, : self.n] if problem.insert_observations else None
        for step in range(problem.steps + 1):
            if given.ndim == 3 or step == 0:
                x = widen(given[:, step] if given.ndim == 3 else given, problem.count)
            if std is not None:
                for instrument, function, _, rows in self.observed_at(single_step(step)):
                    first = rows.start if isinstance(rows, slice) else rows[0]
                    times = slice(first, first + 1)
                    sensor = sensor_at(problem, instrument, function, times)
                    x = inserted(instrument, sensor, x[:, None].clone(), theta, std, times)[:, 0]
            if step == 0 and self.known is not None:
                x = problem.background.where(self.known[:, : self.n], x)
            y = join(x, theta)
            yield y
            if given.ndim == 2 and step < problem.steps:
                x = self.model.value(self.point(y[:, None], [step], None))
