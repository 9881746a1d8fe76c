"""The strong constraint as a sum of squares over the control variable.

``StrongConstraint.bind`` makes it. It composes ``Control``, the engine's ``Flow`` and the misfits
of the instruments.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor

from torchda.engine import Engine, Linear
from torchda.linalg.ridge import Ridge
from torchda.problems.analysis import Analysis
from torchda.problems.base import Need, workload
from torchda.problems.control import Control
from torchda.problems.instrument import Misfit
from torchda.problems.linearized.dense import DenseObjective
from torchda.problems.strong.analysis import StrongAnalysis
from torchda.problems.strong.scaling import scaled_flow
from torchda.problems.window import Window
from torchda.problems.window_objective import WindowObjective


class StrongObjective(WindowObjective, DenseObjective):
    """The unknowns z are those of ``Control``, so the background term is |prior z|² / 2.

    The residuals R^(-1/2) (H(x_k) - y_k) lie instrument after instrument, each as ``(S, p)``.
    """

    def __init__(self, problem: Window, engine: Engine, need: Need) -> None:
        self.engine, self.need = engine, need
        outputs = sum(i.values[0].numel() for i in problem.instruments)
        matrix = min(problem.n + problem.estimate.size, outputs)
        work = workload(need, problem.count, max(problem.steps, 1), matrix, flow=True)
        self.step, *self.operators = engine.adopt(problem.bindings(), work)
        self._pose(problem)

    def _pose(self, problem: Window) -> None:
        self.problem, self.control = problem, Control(problem)
        self.prior, self.bounds = self.control.prior, self.control.bounds
        self.definite = bool(self.prior.all())
        outputs = [problem.output(i, operator) for i, operator in enumerate(self.operators)]
        self.flow = self.engine.flow(self.step, outputs, problem.timeline)
        self.outputs = self.flow.size
        # A faster form of the residual, if it has one. Calls that it declines go the usual way.
        self._scaled = (
            scaled_flow(problem, self.control, self.flow) if self.need == "matrix" else None
        )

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
        variance = (share * estimate.current(estimate.variance)[0].detach()).square()
        free = (
            estimate.variance.isinf()
            & problem.parameter_guess.isnan().all(0).cpu()
            & (variance > 0)
        )
        estimate.variance = variance.where(free, estimate.variance)
        return self._posing(problem)

    def start(self) -> Tensor:
        p = self.problem
        x = p.background if p.first_guess is None else p.first_guess
        return self.control.encode(x, p.first_theta(), p.count)

    def encode(self, x: Any, parameters: Mapping[str, Any] | None = None) -> Tensor:
        p = self.problem
        return self.control.encode(p.as_state(x, "x"), p._as_theta(parameters), p.count)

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
        predicted = self.flow.value(*self.control.decode(z, members), members)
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
        predicted, jacobian = self.flow.jacobian(*self.control.decode(z, members), members)
        misfits = self._misfits(predicted, members)
        pairs = zip(misfits, self.split(jacobian), strict=True)
        weighted = _joined([misfit.push(block.mT).mT for misfit, block in pairs])
        return _joined([misfit.value for misfit in misfits]), self.control.pull(weighted, members)

    def linearize(self, z: Tensor, members: Tensor | None = None) -> Linear:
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
