"""The weak constraint as a sum of squares over the trajectory and the parameters.

It evaluates the residuals and products with their Jacobian. ``objective.py`` adds the solves.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchda.core.memory import require_memory
from torchda.core.tensors import take, widen
from torchda.covariance import DiagonalCovariance
from torchda.engine import Engine, Linear, Output, RowFunction
from torchda.engine.along import Along, with_parameters
from torchda.engine.function import join
from torchda.problems.base import Need, workload
from torchda.problems.instrument import Instrument, Misfit
from torchda.problems.scales import prior_std
from torchda.problems.weak.exact import Exact, Tangent
from torchda.problems.weak.insertion import inserted
from torchda.problems.weak.linear_operator import LinearOperator
from torchda.problems.weak.window import WeakWindow
from torchda.problems.window_objective import WindowObjective


class _LinearMisfit(NamedTuple):
    """One instrument at a trajectory: its operator's linearization, and its misfit's."""

    sensor: Linear
    misfit: Misfit


class WeakResiduals(WindowObjective):
    """The unknowns are the states x_0 .. x_T and then theta, as they are: ``prior`` is all zero.

    The whitened residuals lie in this order: the background, if there is a B; the parameters that
    have a prior; each instrument as ``(S, p)``; and the model errors, ``(T, n)``.

    With variances of 0, ``clip`` recomputes the entries of z that are ``exact``, ``cost`` expects
    that to be done, and ``linearize`` is with respect to the other entries alone.
    """

    problem: WeakWindow
    rank_explains_failure = True
    worth_polishing = False

    def __init__(self, problem: WeakWindow, engine: Engine, need: Need) -> None:
        self.engine = engine
        calls = problem.steps if need == "products" else 1  # the preconditioner goes step by step
        work = workload(need, problem.count * problem.steps // calls, calls, problem.n)
        self.step, *given = engine.adopt(problem.user_bindings(), work)
        self.operators = [
            given.pop(0) if callable(item.operator) else LinearOperator(item, self.step)
            for item in problem.instruments
        ]
        self._identity: list[RowFunction] = []  # made when first needed, and shared with copies
        self._size = problem.count, problem.steps  # of the whole solve, which the kernels suit
        variance = problem.estimate.variance.to(problem.device, problem.dtype)
        #: Which entries of theta have a prior; and their standard deviations.
        self.with_prior = variance.isfinite().nonzero()[:, 0]
        self.theta_std = variance[self.with_prior].sqrt()
        self.definite = problem.background_cov is not None and len(self.with_prior) == len(variance)
        self._pose(problem)

    def _pose(self, problem: WeakWindow) -> None:
        self.problem, n = problem, problem.n
        for cached in ("roots", "times", "later"):
            vars(self).pop(cached, None)
        #: The model at the steps 0 .. T - 1, and each operator at its instrument's steps.
        self.model = Along(self.step, range(problem.steps), problem.timeline)
        self.sensors = [problem.sensor(i, operator) for i, operator in enumerate(self.operators)]
        self.native = self.engine.links(self.model, *self._size)
        self.exact = Exact.of(problem, self.model)
        #: What ``LowRankUpdate`` keeps from one linearization to the next.
        self.updates: list[tuple[Tensor, Tensor]] = []
        self.theta_mean = problem.mean_theta()[:, self.with_prior]
        self.prior = problem.background.new_zeros(()).expand(problem.steps * n + self.step.inputs)
        #: The length of each block of residuals, in their order.
        self.sizes = [
            n * (problem.background_cov is not None),
            len(self.with_prior),
            *(instrument.values[0].numel() for instrument in problem.instruments),
            problem.steps * n,
        ]
        self.outputs, self.model_errors = sum(self.sizes), self.sizes[-1]
        if problem.bounds is not None:
            lower, upper = (join(b[:, :n].repeat(1, problem.steps), b) for b in problem.bounds)
            if self.exact is not None:  # a dependent entry cannot be moved to its bound
                lower = lower.where(~self.exact.mask, -torch.inf)
                upper = upper.where(~self.exact.mask, torch.inf)
            self.bounds = lower, upper

    def with_scaled_q(self, factor: Tensor) -> Self:
        """Return the objective with each member's Q times its ``factor``, ``(members,)``."""
        problem = copy.copy(self.problem)
        problem.model_error_cov = problem.model_error_cov.times(factor, problem.background)
        return self._posing(problem)

    def with_operators(self, operators: Sequence[RowFunction]) -> Self:
        """Return the objective with operators that are already bound."""
        variant = copy.copy(self)
        variant.operators = list(operators)
        return variant._posing(self.problem)

    def with_instruments(self, added: Sequence[Instrument]) -> Self:
        """Return the objective with further instruments, whose operators are not functions."""
        problem, variant = copy.copy(self.problem), copy.copy(self)
        problem.instruments = (*problem.instruments, *added)
        variant.operators = [*self.operators, *(LinearOperator(i, self.step) for i in added)]
        return variant._posing(problem)

    @functools.cached_property
    def roots(self) -> list[Tensor]:
        """The root of Q and its inverse, in float64, as ``StepCovariance.roots`` gives them."""
        p = self.problem
        return [r.double() for r in p.model_error_cov.roots(p.background)]

    @functools.cached_property
    def times(self) -> list[Tensor]:
        """Each instrument's steps."""
        return [torch.from_numpy(np.array(s.steps)).to(self.problem.device) for s in self.sensors]

    @functools.cached_property
    def later(self) -> list[Tensor | None]:
        """The step after each row, for the instruments that read two states."""
        instruments, last = self.problem.instruments, self.problem.steps
        if any(item.fractions is not None and item.end > last for item in instruments):
            raise ValueError("an observation lies after the window's last step")
        pairs = zip(instruments, self.times, strict=True)
        return [None if item.fractions is None else (at + 1).clamp(max=last) for item, at in pairs]

    def read(self, index: int, x: Tensor) -> Tensor:
        """Return what an instrument's operator takes of a trajectory, ``(rows, S, n or 2 n)``."""
        states, later = x.index_select(1, self.times[index]), self.later[index]
        return states if later is None else join(states, x.index_select(1, later))

    def _add_read(self, index: int, total: Tensor, pulled: Tensor) -> None:
        """Add the transpose of ``read`` to ``total``. Any columns for theta come last in both."""
        if (later := self.later[index]) is not None:
            n = self.problem.n
            total[..., :n].index_add_(1, later, pulled[..., n : 2 * n])
            pulled = join(pulled[..., :n], pulled[..., 2 * n :])
        total.index_add_(1, self.times[index], pulled)

    def decode(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return views of the trajectory, ``(rows, T + 1, n)``, and of theta, ``(rows, k)``."""
        steps, n = self.problem.steps, self.problem.n
        return z[:, : (steps + 1) * n].unflatten(1, (steps + 1, n)), z[:, (steps + 1) * n :]

    def pack(self, x: Tensor, theta: Tensor) -> Tensor:
        """Undo ``decode``."""
        return join(x.flatten(1), theta)

    def encode(self, x: Any, parameters: Mapping[str, Any] | None = None) -> Tensor:
        p = self.problem
        given = p.as_trajectory(x, "x"), p._as_theta(parameters)
        return self.completed(self.pack(*(widen(part, p.count) for part in given)))

    def completed(self, z: Tensor, members: Tensor | None = None) -> Tensor:
        """Return ``z`` with its known variables in place, and its exact equations met."""
        if self.exact is None:
            return z
        x, theta = self.decode(z)
        return self.pack(self.exact.completed(x, theta, members), theta)

    def clip(self, z: Tensor, members: Tensor | None = None) -> Tensor:
        return self.completed(super().clip(z, members), members)

    def free(self, v: Tensor, members: Tensor | None) -> Tensor:
        """Return a vector of all unknowns with 0 for the dependent ones."""
        return v if self.exact is None else v.masked_fill(take(self.exact.mask, members), 0)

    def tangent(self, z: Tensor, members: Tensor | None) -> Tangent | None:
        """Return the derivative of ``completed``, unless that is the identity."""
        return None if self.exact is None else Tangent(self.exact, *self.decode(z), members)

    def state_gradient(self, gradient: Tensor) -> Tensor:
        return self.decode(gradient)[0]

    def start(self, insert: bool = False) -> Tensor:
        """Return the first guess. ``insert`` puts the observations in, asked for or not."""
        p = self.problem
        needed = 4.0 * p.count * len(self.prior) * self.prior.element_size()
        require_memory(needed, p.device, "the trajectory", "Use Shooting(), which holds none")
        theta = widen(p.first_theta(), p.count)
        x = widen(p.background if p.first_guess is None else p.first_guess, p.count)
        if p.bounds is not None and x.ndim == 2:
            x, theta = join(x, theta).clamp(*p.bounds).tensor_split([p.n], 1)
        x = self.run(x, theta) if x.ndim == 2 else x.clone(memory_format=torch.contiguous_format)
        if insert or p.insert_observations:
            for index in range(len(p.instruments)):
                self._insert(index, x, theta)
        return self.pack(x, theta)

    def _insert(self, index: int, x: Tensor, theta: Tensor) -> None:
        """Make a trajectory fit one instrument, in place."""
        instrument, before = self.problem.instruments[index], self.read(index, x)
        std = prior_std(self.problem)[:, : self.problem.n]
        fitted = inserted(instrument, self.sensors[index], before.clone(), theta, std)
        if instrument.source is None:
            x[:, self.times[index]] = fitted
            return
        # Several rows read one state, which takes the mean of the changes that they ask for.
        change, count = torch.zeros_like(x), torch.zeros_like(x)
        self._add_read(index, change, fitted - before)
        self._add_read(index, count, (fitted != before).to(x.dtype))
        x += change / count.clamp(min=1)

    def run(self, x: Tensor, theta: Tensor, start: int = 0) -> Tensor:
        """Run the model from ``x`` at the step ``start``, and return the states from there on."""
        p, steps = self.problem, range(self.problem.steps - start + 1)
        if not self._identity:
            self._identity.append(self.engine.function(self.step.binding.identity()))
        outputs = [Output(self._identity[0], steps)]
        flow = self.engine.flow(self.step, outputs, p.timeline.starting_at(start))
        return flow.value(x, theta).unflatten(1, (len(steps), p.n))

    def departures(self, x: Tensor, theta: Tensor, members: Tensor | None) -> list[Tensor]:
        """Return the residuals of the background and of the parameters' priors."""
        first = x[:, 0] - take(self.problem.background, members)
        with_prior = theta[:, :0]
        if len(self.with_prior):
            with_prior = theta[:, self.with_prior] - take(self.theta_mean, members)
        return self.whiten_priors(first, with_prior, members)

    def whiten_priors(self, x0: Tensor, with_prior: Tensor, members: Tensor | None) -> list[Tensor]:
        """Whiten departures of x_0, and of the parameters that have a prior."""
        cov = self.problem.background_cov
        first = x0[..., :0] if cov is None else cov.select(members).whiten(x0)
        return [first, with_prior / self.theta_std if len(self.with_prior) else with_prior]

    def misfit(self, index: int, x: Tensor, theta: Tensor, members: Tensor | None) -> Misfit:
        """Compare a trajectory with one instrument."""
        instrument, states = self.problem.instruments[index], self.read(index, x)
        if callable(instrument.operator):
            return instrument.misfit(self.sensors[index].value(states, theta, members), members)
        return instrument.misfit(instrument.predict(states), members)

    def model_error(self, x: Tensor, theta: Tensor, members: Tensor | None = None) -> Tensor:
        """Return x_{k+1} - M(x_k), ``(rows, T, n)``."""
        return x[:, 1:] - self.model.value(x[:, :-1], theta, members)

    def _data_residuals(self, x: Tensor, theta: Tensor, members: Tensor | None) -> list[Tensor]:
        misfits = (self.misfit(i, x, theta, members).value for i in range(len(self.sensors)))
        return [*self.departures(x, theta, members), *misfits]

    def residual(self, z: Tensor, members: Tensor | None = None) -> Tensor:
        x, theta = self.decode(z)
        errors = self.problem.model_error_cov.whiten(self.model_error(x, theta, members), members)
        return _joined([*self._data_residuals(x, theta, members), errors])

    def cost(self, z: Tensor, members: Tensor | None = None) -> Tensor:
        x, theta = self.decode(z)
        q, total = self.problem.model_error_cov, None
        if self.native is not None and isinstance(q.cov, DiagonalCovariance):
            total = self.native.squares(z, take(self.roots[1], members), members)
        if total is None:
            total = _squares(q.whiten(self.model_error(x, theta, members), members))
        return (total + _squares(_joined(self._data_residuals(x, theta, members)))) / 2

    def _linearized(
        self, x: Tensor, theta: Tensor, members: Tensor | None, count: int
    ) -> list[_LinearMisfit]:
        """Linearize the first ``count`` instruments."""
        found = []
        for index, instrument in enumerate(self.problem.instruments[:count]):
            sensor = self.sensors[index].linearize(self.read(index, x), theta, members)
            found.append(_LinearMisfit(sensor, instrument.misfit(sensor.value, members)))
        return found

    def _push_misfits(self, parts: list[_LinearMisfit], dx: Tensor, dtheta: Tensor) -> list[Tensor]:
        return [
            misfit.push(sensor.push(with_parameters(self.read(index, dx), dtheta)))
            for index, (sensor, misfit) in enumerate(parts)
        ]

    def _pull_misfits(self, parts: list[_LinearMisfit], w: Sequence[Tensor], total: Tensor) -> None:
        """Add the transpose of ``_push_misfits`` to ``total``, ``(rows, T + 1, n + k)``."""
        for index, ((sensor, misfit), part) in enumerate(zip(parts, w, strict=True)):
            self._add_read(index, total, sensor.pull(misfit.pull(part.view_as(misfit.value))))

    def observed(self, z: Tensor, members: Tensor) -> Linear:
        """Linearize the misfits of the user's instruments alone, with no entry dependent."""
        p, n = self.problem, self.problem.n
        parts = self._linearized(*self.decode(z), members, len(p.observations))

        def push(v: Tensor) -> Tensor:
            return _joined(self._push_misfits(parts, *self.decode(v)))

        def pull(w: Tensor) -> Tensor:
            both = w.new_zeros(len(w), p.steps + 1, self.step.inputs)
            self._pull_misfits(parts, w.split(self.sizes[2 : 2 + len(parts)], 1), both)
            return self.pack(both[..., :n], both[..., n:].sum(1))

        return Linear(_joined([part.misfit.value for part in parts]), push, pull)

    def linearize(self, z: Tensor, members: Tensor | None = None) -> Linear:
        p, n = self.problem, self.problem.n
        x, theta = self.decode(z)
        q, model = p.model_error_cov, self.model.linearize(x[:, :-1], theta, members)
        parts = self._linearized(x, theta, members, len(p.instruments))

        def push(v: Tensor) -> Tensor:
            dx, dtheta = self.decode(v)
            both = with_parameters(dx, dtheta)
            priors = self.whiten_priors(dx[:, 0], dtheta[:, self.with_prior], members)
            seen = self._push_misfits(parts, dx, dtheta)
            errors = q.whiten(dx[:, 1:] - model.push(both[:, :-1]), members)
            return _joined([*priors, *seen, errors])

        def pull(w: Tensor) -> Tensor:
            first, with_prior, *seen, errors = w.split(self.sizes, 1)
            errors = q.whiten_transposed(errors.unflatten(1, (-1, n)), members)
            both = w.new_zeros(len(w), p.steps + 1, self.step.inputs)
            both[:, :-1] -= model.pull(errors)
            both[:, 1:, :n] += errors
            self._pull_misfits(parts, seen, both)
            if p.background_cov is not None:
                both[:, 0, :n] += p.background_cov.select(members).whiten_transposed(first)
            dtheta = both[..., n:].sum(1).index_add(1, self.with_prior, with_prior / self.theta_std)
            return self.pack(both[..., :n], dtheta)

        misfits = [part.misfit.value for part in parts]
        errors = q.whiten(x[:, 1:] - model.value, members)
        whole = Linear(_joined([*self.departures(x, theta, members), *misfits, errors]), push, pull)
        tangent = self.tangent(z, members)
        return whole if tangent is None else tangent.reduced(whole)

    def product_bytes(self) -> float:
        tape = self.problem.steps * self.step.binding.profile.elements * self.prior.element_size()
        return super().product_bytes() + 2 * tape

    def parameter_jacobian(self, z: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        """Return the residuals and their derivative by theta, ``(rows, outputs, k)``."""
        linear = self.linearize(z, members)
        x, theta = self.decode(z)
        units = torch.ones_like(theta).diag_embed().unbind(1)
        columns = [linear.push(self.pack(torch.zeros_like(x), unit)) for unit in units]
        return linear.value, torch.stack(columns, 2)


def _squares(part: Tensor) -> Tensor:
    return part.flatten(1).square().sum(1)


def _joined(parts: list[Tensor]) -> Tensor:
    return torch.cat([part.flatten(1) for part in parts], 1)
