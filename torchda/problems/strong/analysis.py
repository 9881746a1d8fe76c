"""The trajectory and posterior of a strong constraint's estimate, computed when a user asks."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchda.core.memory import require_memory
from torchda.engine import Flow, Output, RowFunction
from torchda.engine.native.flow import NativeFlow
from torchda.engine.native.sensitivity_flow import SensitivityFlow
from torchda.linalg.rank import Spread
from torchda.problems.analysis import Analysis, Likelihood, require_within
from torchda.problems.linearized.dense import DenseObjective
from torchda.problems.linearized.laplace import on_bound
from torchda.problems.linearized.sampling import sampled_std
from torchda.problems.strong.control import FreeControl
from torchda.problems.strong.likelihood import strong_likelihood
from torchda.problems.window import Window


class StrongAnalysis(Analysis):
    """The posterior is the Gaussian with the Gauss-Newton Hessian at the estimate."""

    #: The trajectory, if a differentiable solve has already run the model along it.
    known_trajectory: Tensor | None = None

    def __init__(
        self,
        objective: DenseObjective,
        z: Tensor,
        *,
        window: Window,
        control: FreeControl,
        step: RowFunction,
    ) -> None:
        self.objective, self.z = objective, z
        self.window, self.control, self.step = window, control, step
        self._x0, self._theta = self.control.decode(z)
        self.x = self._x0.clone()
        self.parameters = self.window.estimate.unpack(self._theta.clone())

    @functools.cached_property
    def _identity(self) -> RowFunction:
        return self.objective.engine.function(self.step.binding.identity())

    def _state(self, steps: Sequence[int]) -> Flow:
        """Return the flow that reads the whole state at these steps."""
        outputs = [Output(self._identity, steps)]
        return self.objective.engine.flow(self.step, outputs, self.window.timeline)

    def states(self, steps: Sequence[int]) -> Tensor:
        require_within(max(steps), self.window.steps)
        needed = len(steps) * self.x.numel() * self.x.element_size()
        require_memory(needed, self.x.device, "the trajectory", "Use solution.stream()")
        self.objective.engine.require_unchanged()
        return self._state(steps).value(self._x0, self._theta).unflatten(1, (len(steps), -1))

    def trajectory(self) -> Tensor:
        if self.known_trajectory is not None:
            return self.known_trajectory.clone()
        return self.states(range(self.window.steps + 1))

    def stream(self) -> Iterator[Tensor]:
        self.objective.engine.require_unchanged()
        flow = self._state([self.window.steps])
        return (x.clone() for x in (flow.coarser or flow).states(self._x0, self._theta))

    def _sensitivity(self, steps: Sequence[int], members: Tensor) -> Tensor:
        """Return the derivative of the states at ``steps`` with respect to the unknowns."""
        flow, control = self._state(steps), self.control
        x0, theta = self._x0[members], self._theta[members]
        few = control.states < control.n and SensitivityFlow.suits(flow, len(control.prior))
        if few and isinstance(flow, NativeFlow):
            carried = SensitivityFlow(flow, control.columns)
            if carried.derive(x0, theta, members, out := carried.empty(x0)):
                return control.pull_free(out[1], members)
        return control.pull(flow.jacobian(x0, theta, members)[1], members)

    def _split(self, std: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        n = self.window.n
        return std[:, :n], self.window.estimate.unpack(std[:, n:])

    def std(self) -> tuple[Tensor, dict[str, Tensor]]:
        return self._split(
            self.objective.posterior(
                self.z, lambda spread, rows: spread.std(self.control.matrix(rows))
            )
        )

    def sampled_std(
        self, samples: int, generator: torch.Generator | None
    ) -> tuple[Tensor, dict[str, Tensor]]:
        return self._split(
            sampled_std(self.objective, self.z, samples, generator, self.control.push)
        )

    def sampled_state_std(self, step: int, samples: int, generator: torch.Generator) -> Tensor:
        """Estimate one step of ``trajectory_std`` from draws, which the tangent model carries."""
        flow = self._state([step])

        def carried(draws: Tensor, members: Tensor) -> Tensor:
            linear = flow.linearize(self._x0[members], self._theta[members], members)
            return linear.push(self.control.push(draws, members))

        return sampled_std(self.objective, self.z, samples, generator, carried)

    def trajectory_std(self) -> Tensor:
        steps, n = range(self.window.steps + 1), self.x.shape[1]
        std = self.objective.posterior(
            self.z, lambda s, rows: s.std(self._sensitivity(steps, rows)), extra=len(steps) * n
        )
        return std.unflatten(1, (len(steps), n))

    def log_likelihood(self) -> Likelihood:
        return strong_likelihood(self.objective, self.control, self.z)

    def on_bound(self) -> Tensor:
        return on_bound(self.objective, self.z)

    def covariance(self, step: int) -> Tensor:
        require_within(step, self.window.steps)

        def read(spread: Spread, members: Tensor) -> Tensor:
            through = self.control.matrix(members).clone()
            if step:
                through[:, : self.x.shape[1]] = self._sensitivity([step], members)
            return spread.covariance(through)

        return self.objective.posterior(self.z, read)
