"""Strong-constraint 4D-Var: the model is exact, and the unknown is its initial state."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchda.core.calling import Model
from torchda.core.memory import require_memory
from torchda.core.tensors import as_real
from torchda.engine import Engine, Flow, Linear, Output
from torchda.linalg.rank import Spread
from torchda.linalg.ridge import Ridge
from torchda.models.integrator import flat_state
from torchda.observations import Observations
from torchda.problems.analysis import Analysis, require_within
from torchda.problems.base import Need, workload
from torchda.problems.control import Control
from torchda.problems.estimate import Names
from torchda.problems.instrument import Instrument, Misfit
from torchda.problems.linearized.dense import DenseObjective
from torchda.problems.linearized.sampling import sampled_std
from torchda.problems.strong.scaling import scaled_flow
from torchda.problems.window import Window
from torchda.problems.window_objective import WindowObjective


class StrongConstraint(Window):
    """Minimize J(x0) = |x0 - xb|²_B / 2 + Σ_k |H(x_k) - y_k|²_R / 2, where x_{k+1} = M(x_k).

    Solvers work on v = B^(-1/2) (x0 - xb), as in Cartis, Kaouri, Lawless and Nichols.

    Args:
        model: M, a module or function that advances ``(batch, n)`` states by one step.
        observations: ``Observations``, or a list of them.
        background: xb, ``(..., n)``. Leading axes are batch axes.
        background_cov: B. ``None`` drops the term, and ``background`` is only the first guess.
        estimate: Names of ``nn.Parameter``s of the model or operators to estimate per member, or
            a dict from names to prior variances about the modules' values.
        steps: The length of the window, if it goes on past the last observation.
        state_shape: The shape in which the model takes one state, for a grid.
        start_time: The time of step 0, for a model or operator that takes the time.
        first_guess: Where x0 starts, if not at the background.
        parameter_guess: Where estimated parameters start, by name, if not at the modules' values.
        bounds: ``(lower, upper)`` on x0, each a number, ``None`` or ``(..., n)``. With them,
            solvers work on x0 itself. A first guess is moved within the bounds.
        parameter_bounds: ``(lower, upper)`` on estimated parameters, by name.
    """

    data = (*Window.data, "first_guess")

    def __init__(
        self,
        model: Model,
        observations: Observations | Sequence[Observations],
        background: Any,
        background_cov: Any = None,
        estimate: Names = None,
        *,
        steps: int | None = None,
        state_shape: Sequence[int] | None = None,
        start_time: float = 0.0,
        first_guess: Any = None,
        parameter_guess: Mapping[str, Any] | None = None,
        bounds: Any = None,
        parameter_bounds: Mapping[str, Any] | None = None,
    ) -> None:
        others = {}
        if first_guess is not None:
            guess = flat_state(as_real(first_guess, "first_guess"), state_shape, "first_guess")
            others["first_guess"] = guess.shape[:-1]
        given = (background, background_cov, estimate, steps, state_shape, start_time)
        super().__init__(model, observations, *given, parameter_guess, others)
        self.first_guess = (
            None if first_guess is None else self.as_state(first_guess, "first_guess")
        )
        self._bound(bounds, parameter_bounds)
        if bounds is not None and self.background_cov is not None:
            # A box in x0 is no box in v, so the background counts as an observation of x0 instead.
            self.instruments += (
                Instrument(self.background[:, None], [0], self.background_cov, None),
            )
            self._roles, self.background_cov = [*self._roles, "background"], None

    def bind(self, engine: Engine, need: Need) -> StrongObjective:
        return StrongObjective(self, engine, need)


class StrongObjective(WindowObjective, DenseObjective):
    """Its residuals lie instrument after instrument, each as ``(S, p)``."""

    problem: StrongConstraint

    def __init__(self, problem: StrongConstraint, engine: Engine, need: Need) -> None:
        self.engine, self.need = engine, need
        outputs = sum(i.values[0].numel() for i in problem.instruments)
        matrix = min(problem.n + problem.estimate.size, outputs)
        work = workload(need, problem.count, max(problem.steps, 1), matrix, flow=True)
        self.step, *self.operators = engine.adopt(problem.bindings(), work)
        self._pose(problem)

    def _pose(self, problem: StrongConstraint) -> None:
        self.problem, self.control = problem, Control(problem)
        self.prior, self.bounds = self.control.prior, self.control.bounds
        self.definite = bool(self.prior.all())
        pairs = zip(self.operators, problem.instruments, strict=True)
        self.flow = self.make_flow([Output(f, instrument.steps) for f, instrument in pairs])
        self.outputs = self.flow.size
        dense = self.need == "matrix"
        self._scaled = scaled_flow(problem, self.control, self.flow) if dense else None

    def make_flow(self, outputs: Sequence[Output]) -> Flow:
        return self.engine.flow(self.step, outputs, self.problem.timeline)

    def shifted(self, v: Tensor) -> Self:
        """Return the objective whose background is xb + B^(1/2) v, for ``v`` of shape ``(n,)``."""
        problem = copy.copy(self.problem)
        z = torch.zeros_like(self.prior).expand(problem.count, -1).clone()
        z[:, : problem.n] = v
        problem.background = self.control.decode(z)[0]
        return self._posing(problem)

    def with_parameter_prior(self, share: float) -> Self:
        """Give a prior to free parameters that start at their module's value, unless that is 0.

        Its standard deviation is ``share`` of that value.
        """
        problem = copy.copy(self.problem)
        problem.estimate = estimate = copy.copy(problem.estimate)
        own = (share * estimate.current(estimate.variance)[0].detach()).square()
        free = estimate.variance.isinf() & problem.parameter_guess.isnan().all(0).cpu() & (own > 0)
        estimate.variance = own.where(free, estimate.variance)
        return self._posing(problem)

    def start(self) -> Tensor:
        p = self.problem
        x = p.background if p.first_guess is None else p.first_guess
        return self.control.encode(x, p.first_theta(), p.count)

    def encode(self, x: Any, parameters: Mapping[str, Any] | None = None) -> Tensor:
        p = self.problem
        theta = p.estimate.pack(parameters or {}, "parameters", p.batch_shape, p.first_theta())
        return self.control.encode(p.as_state(x, "x"), theta, p.count)

    def state_gradient(self, gradient: Tensor) -> Tensor:
        cov, state = self.problem.background_cov, gradient[:, : self.problem.n]
        return state if cov is None else cov.whiten_transposed(state)

    def split(self, tensor: Tensor) -> list[Tensor]:
        """Turn axis 1, of all outputs, into the axes ``(S, p)`` of each instrument."""
        shapes = [instrument.values.shape[1:] for instrument in self.problem.instruments]
        parts = tensor.split([s.numel() for s in shapes], 1) if len(shapes) > 1 else [tensor]
        return [part.unflatten(1, shape) for part, shape in zip(parts, shapes, strict=True)]

    def _misfits(self, predicted: Tensor, members: Tensor | None) -> list[Misfit]:
        pairs = zip(self.problem.instruments, self.split(predicted), strict=True)
        return [instrument.misfit(part, members) for instrument, part in pairs]

    def residual(self, z: Tensor, members: Tensor | None = None) -> Tensor:
        if self._scaled and (found := self._scaled.misfits(z, members)):
            return found[0]
        predicted = self.flow.value(*self.control.decode(z, members))
        return _joined([misfit.value for misfit in self._misfits(predicted, members)])

    def cost(self, z: Tensor, members: Tensor | None = None) -> Tensor:
        found = self._scaled and self._scaled.misfits(z, members)
        return found[1] if found else super().cost(z, members)

    def store(self, z: Tensor, members: Tensor, ridge: Ridge) -> None:
        out = ridge.residual, ridge.jacobian
        if not (self._scaled and self._scaled.derive(z, members, out, members)):
            super().store(z, members, ridge)

    def jacobian(self, z: Tensor, members: Tensor | None = None) -> tuple[Tensor, Tensor]:
        if self._scaled and self._scaled.derive(z, members, out := self._scaled.empty(z)):
            return out
        predicted, jacobian = self.flow.jacobian(*self.control.decode(z, members))
        misfits = self._misfits(predicted, members)
        pairs = zip(misfits, self.split(jacobian), strict=True)
        weighted = _joined([misfit.push(block.mT).mT for misfit, block in pairs])
        return _joined([misfit.value for misfit in misfits]), self.control.pull(weighted, members)

    def linearize(self, z: Tensor, members: Tensor | None = None) -> Linear:
        linear = self.flow.linearize(*self.control.decode(z, members))
        misfits = self._misfits(linear.value, members)

        def push(v: Tensor) -> Tensor:
            parts = self.split(linear.push(self.control.push(v, members)))
            return _joined([m.push(part) for m, part in zip(misfits, parts, strict=True)])

        def pull(w: Tensor) -> Tensor:
            parts = [m.pull(part) for m, part in zip(misfits, self.split(w), strict=True)]
            return self.control.pull(linear.pull(_joined(parts)), members)

        return Linear(_joined([misfit.value for misfit in misfits]), push, pull)

    def product_bytes(self) -> float:
        return super().product_bytes() + self.flow.tape_bytes()

    def analysis(self, z: Tensor) -> Analysis:
        return StrongAnalysis(self, z)


def _joined(parts: list[Tensor]) -> Tensor:
    flat = [part.flatten(1, 2) for part in parts]
    return flat[0] if len(flat) == 1 else torch.cat(flat, 1)


class StrongAnalysis(Analysis):
    """The posterior is the Gaussian with the Gauss-Newton Hessian at the estimate."""

    def __init__(self, objective: StrongObjective, z: Tensor) -> None:
        self.objective, self.z = objective, z
        self._x0, self._theta = objective.control.decode(z)
        self.x = self._x0.clone()
        self.parameters = objective.problem.estimate.unpack(self._theta.clone())

    @functools.cached_property
    def _state(self) -> Callable[[Sequence[int]], Flow]:
        """Makes the flow that reads the whole state at given steps."""
        objective = self.objective
        function = objective.engine.function(objective.step.binding.identity())
        return lambda steps: objective.make_flow([Output(function, steps)])

    def states(self, steps: Sequence[int]) -> Tensor:
        require_within(max(steps), self.objective.problem.steps)
        needed = len(steps) * self.x.numel() * self.x.element_size()
        require_memory(needed, self.x.device, "the trajectory", "Use solution.stream()")
        self.objective.engine.require_unchanged()
        return self._state(steps).value(self._x0, self._theta).unflatten(1, (len(steps), -1))

    def trajectory(self) -> Tensor:
        return self.states(range(self.objective.problem.steps + 1))

    def stream(self) -> Iterator[Tensor]:
        self.objective.engine.require_unchanged()
        flow = self._state([self.objective.problem.steps])
        return (point.x.clone() for point in flow.points(self._x0, self._theta))

    def _sensitivity(self, steps: Sequence[int], members: Tensor) -> Tensor:
        """Return the derivative of the states at ``steps`` with respect to the unknowns."""
        jacobian = self._state(steps).jacobian(self._x0[members], self._theta[members])[1]
        return self.objective.control.pull(jacobian, members)

    def std(self) -> tuple[Tensor, dict[str, Tensor]]:
        objective, n = self.objective, self.x.shape[1]
        std = objective.posterior(self.z, lambda s, rows: s.std(objective.control.matrix(rows)))
        return std[:, :n], objective.problem.estimate.unpack(std[:, n:])

    def sampled_std(
        self, samples: int, generator: torch.Generator | None
    ) -> tuple[Tensor, dict[str, Tensor]]:
        objective, n = self.objective, self.x.shape[1]
        std = sampled_std(objective, self.z, samples, generator, objective.control.push)
        return std[:, :n], objective.problem.estimate.unpack(std[:, n:])

    def trajectory_std(self) -> Tensor:
        steps, n = range(self.objective.problem.steps + 1), self.x.shape[1]
        std = self.objective.posterior(
            self.z, lambda s, rows: s.std(self._sensitivity(steps, rows)), extra=len(steps) * n
        )
        return std.unflatten(1, (len(steps), n))

    def covariance(self, step: int) -> Tensor:
        require_within(step, self.objective.problem.steps)

        def read(spread: Spread, members: Tensor) -> Tensor:
            through = self.objective.control.matrix(members).clone()
            if step:
                through[:, : self.x.shape[1]] = self._sensitivity([step], members)
            return spread.covariance(through)

        return self.objective.posterior(self.z, read)
