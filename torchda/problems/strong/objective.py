"""The strong constraint as a sum of squares over the control variable.

``StrongConstraint.bind`` makes it. It composes ``FreeControl``, the engine's ``Flow`` and the
misfits of the instruments.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchda.engine import Engine, Linear, Output
from torchda.engine.function import join
from torchda.linalg.ridge import Ridge
from torchda.problems.analysis import Analysis
from torchda.problems.base import Need, workload
from torchda.problems.instrument import Misfit
from torchda.problems.linearized.dense import DenseObjective, products
from torchda.problems.strong.analysis import StrongAnalysis
from torchda.problems.strong.control import FreeControl, free_variables
from torchda.problems.strong.scaling import (
    is_diagonal,
    prefers_sensitivities,
    scaled_flow,
    sensitivity_flow,
    whitened_flow,
)
from torchda.problems.window import Window
from torchda.problems.window_objective import WindowObjective

#: A driven run of this many steps rounds so much that steps below the cost's rounding gain little.
LONG_RECORD = 1000


class StrongObjective(WindowObjective, DenseObjective):
    """The unknowns z are those of ``FreeControl``, so the background term is |prior z|² / 2.

    The residuals R^(-1/2) (H(x_k) - y_k) lie instrument after instrument, each as ``(S, p)``.
    """

    #: Whether the Jacobian comes from tangents that run along with the state, once that is decided.
    _carries: bool | None = None
    #: ``(k,)``: the width of a prior that a restart adds, as a share of the value; 0 for none.
    _added_prior: Tensor | None = None

    def __init__(self, problem: Window, engine: Engine, need: Need) -> None:
        self.engine, self.need = engine, need
        outputs = sum(i.values[0].numel() for i in problem.instruments)
        #: The variables of x0 that are unknowns. All parts of the batch keep the same ones.
        self.free = free_variables(problem)
        states = problem.n if self.free is None else len(self.free)
        matrix = min(states + problem.estimate.size, outputs)
        work = workload(need, problem.count, max(problem.steps, 1), matrix, flow=True)
        self.step, *self.operators = engine.adopt(problem.bindings(), work)
        self._pose(problem)

    def _pose(self, problem: Window) -> None:
        self.problem = problem
        self.control = control = FreeControl(problem, self.free, self._prior_variance())
        self.prior, self.bounds = control.prior, control.bounds
        self.definite = bool(self.prior.all())
        outputs = [problem.output(i, operator) for i, operator in enumerate(self.operators)]
        self.flow = self.engine.flow(self.step, outputs, problem.timeline)
        self.outputs = self.flow.size
        # Faster forms of the residual, if it has one. Calls that they decline go the usual way.
        self._scaled = self._carried = None
        if self.need == "matrix":
            if self._carries is None:  # decided once, so that shorter windows share the kernels
                self._carries = prefers_sensitivities(problem, control, self.flow)
            if self._carries:
                self._carried = sensitivity_flow(problem, control, self.flow)
            else:
                self._scaled = scaled_flow(problem, control, self.flow)
        self.whitened = None
        if self.need == "products" and self.definite:
            self.whitened = whitened_flow(problem, control, self.flow)
        self.condenses = self._carried is not None
        long_record = problem.inputs is not None and self.flow.steps >= LONG_RECORD
        self.worth_polishing = not long_record
        #: ``_carried``, where it also weights the misfits.
        self._weighted = self._carried if self._carried and is_diagonal(problem) else None

    def _prior_variance(self) -> Tensor | None:
        if self._added_prior is None:
            return None
        theta = self.problem.mean_theta().detach()
        stated = self.problem.estimate.variance.to(theta)
        return (self._added_prior * theta).square().where(self._added_prior > 0, stated)

    def shifted(self, v: Tensor) -> Self:
        """Return the objective whose background is xb + B^(1/2) v, for v like the state's z."""
        problem = copy.copy(self.problem)
        z = torch.zeros_like(self.prior).expand(problem.count, -1).clone()
        z[:, : self.control.states] = v
        problem.background = self.control.decode(z)[0]
        return self._posing(problem)

    def with_parameter_prior(self, share: float) -> Self:
        """Give a prior to free parameters that start at their given value, unless that is 0.

        Its standard deviation is ``share`` of that value, which is the member's own if it has one.
        """
        problem, variant = self.problem, copy.copy(self)
        nonzero = (share * problem.mean_theta()).square() > 0
        free = (self.control.theta_prior == 0) & problem.parameter_guess.isnan().all(0)
        variant._added_prior = share * (free & nonzero.all(0)).to(problem.dtype)
        return variant._posing(problem)

    def start(self) -> Tensor:
        p = self.problem
        x = p.background if p.first_guess is None else p.first_guess
        return self.control.encode(x, p.first_theta(), p.count)

    def encode(self, x: Any, parameters: Mapping[str, Any] | None = None) -> Tensor:
        p = self.problem
        return self.control.encode(p.as_state(x, "x"), p._as_theta(parameters), p.count)

    def state_gradient(self, gradient: Tensor) -> Tensor:
        return self.control.state_gradient(gradient)

    def theta(self, z: Tensor) -> Tensor:
        return self.control.decode(z)[1]

    def state_tangent(
        self, z: Tensor, steps: Sequence[int], members: Tensor | None
    ) -> Callable[[Tensor], Tensor]:
        if list(steps) == [0]:
            return lambda v: self.control.push(v, members)
        states = Output(self.engine.function(self.step.binding.identity()), steps)
        flow = self.engine.flow(self.step, [states], self.problem.timeline)
        linear = flow.linearize(*self.control.decode(z, members), members)

        def push(v: Tensor) -> Tensor:
            change = self.control.push(v, members)
            return join(linear.push(change), change[:, self.problem.n :])

        return push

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
        x0, theta = self.control.decode(z, members)
        value = self.engine.target.empty(z, len(z), self.outputs)
        if not self._carried or self._carried.cost(x0, theta, members, value) is None:
            value = self.flow.value(x0, theta, members)
        elif self._weighted:
            return value
        return _joined([misfit.value for misfit in self._misfits(value, members)])

    def cost(self, z: Tensor, members: Tensor | None = None) -> Tensor:
        if self.whitened and (cost := self.whitened.cost(z, members)) is not None:
            return cost
        if self._weighted:
            cost = self._weighted.cost(*self.control.decode(z, members), members)
            if cost is not None:
                return cost.addmv_(z * z, self.prior, alpha=0.5)
        found = self._scaled and self._scaled.misfits(z, members)
        return found[1] if found else super().cost(z, members)

    @property
    def in_kernels(self) -> bool:
        return self._scaled is not None and self._scaled.in_kernels

    def store(self, z: Tensor, members: Tensor, ridge: Ridge) -> None:
        out = ridge.residual, ridge.jacobian
        weighted = self._weighted
        if weighted and weighted.derive(*self.control.decode(z, members), members, out, members):
            return
        if not (self._scaled and self._scaled.derive(z, members, out, members)):
            super().store(z, members, ridge)

    def jacobian(self, z: Tensor, members: Tensor | None = None) -> tuple[Tensor, Tensor]:
        if self._scaled and self._scaled.derive(z, members, out := self._scaled.empty(z)):
            return out
        x0, theta = self.control.decode(z, members)
        carried = self._carried
        if not (carried and carried.derive(x0, theta, members, out := carried.empty(z))):
            predicted, jacobian = self.flow.jacobian(x0, theta, members)
            jacobian = self.control.reduced(jacobian)
        elif self._weighted:
            return out
        else:
            predicted, jacobian = out
        misfits = self._misfits(predicted, members)
        pairs = zip(misfits, self.split(jacobian), strict=True)
        weighted = _joined([misfit.push(block.mT).mT for misfit, block in pairs])
        residual = _joined([misfit.value for misfit in misfits])
        return residual, self.control.pull_free(weighted, members)

    def linearize(self, z: Tensor, members: Tensor | None = None) -> Linear:
        if self._carried:  # the matrix costs no more than a record would, and is far smaller
            return products(*self.jacobian(z, members))
        linear = self.flow.linearize(*self.control.decode(z, members), members)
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
        return StrongAnalysis(self, z, window=self.problem, control=self.control, step=self.step)


def _joined(parts: list[Tensor]) -> Tensor:
    flat = [part.flatten(1, 2) for part in parts]
    return flat[0] if len(flat) == 1 else torch.cat(flat, 1)
