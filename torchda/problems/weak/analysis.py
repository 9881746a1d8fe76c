"""The trajectory, model errors and posterior of a weak constraint, computed when a user asks.

The posterior's blocks come from ``ChainSystem``, in time linear in the window.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchda.core.activity import counted
from torchda.core.memory import pieces, require_memory
from torchda.problems.analysis import Analysis, Likelihood, require_within
from torchda.problems.linearized.laplace import on_bound
from torchda.problems.linearized.sampling import sampled_std
from torchda.problems.weak.likelihood import weak_likelihood
from torchda.problems.weak.residuals import WeakResiduals
from torchda.problems.weak.system import ChainSystem, chain_bytes


class WeakAnalysis(Analysis):
    """The posterior is the Gaussian with the Gauss-Newton Hessian at the estimate."""

    def __init__(self, objective: WeakResiduals, z: Tensor) -> None:
        self.objective, self.z = objective, z
        x, theta = objective.decode(z)
        self.x, self.parameters = x.clone(), objective.problem.estimate.unpack(theta.clone())

    def trajectory(self) -> Tensor:
        return self.objective.decode(self.z)[0].clone()

    def states(self, steps: Sequence[int]) -> Tensor:
        require_within(max(steps), self.objective.problem.steps)
        return self.objective.decode(self.z)[0][:, list(steps)]

    def model_error(self) -> Tensor:
        self.objective.engine.require_unchanged()
        return self.objective.model_error(*self.objective.decode(self.z))

    def _moments(self, step: int) -> list[Tensor]:
        """Return the variances of the state and theta at each step, and their covariance at one."""
        needed = chain_bytes(self.objective, store=True)
        if self.objective.fixed() is not None:  # no kernel serves, and torch keeps more blocks
            needed *= 2.5
        advice = "Use solution.sample_std(), which forms no matrix"
        require_memory(needed, self.z.device, "the posterior covariance", advice)
        self.objective.engine.require_unchanged()
        results = []
        for members in counted(pieces(len(self.z), needed, self.z.device)):
            system = ChainSystem(self.objective.select(members), scaled=False, store=True)
            rows, z = members - members[0], self.z[members]
            system.linearize(rows, z)
            results.append(system.moments(rows, z, step))
        return [torch.cat(parts).to(self.z.dtype) for parts in zip(*results, strict=True)]

    @functools.cached_property
    def _std(self) -> Tensor:
        return self._moments(0)[0].sqrt()

    def std(self) -> tuple[Tensor, dict[str, Tensor]]:
        p = self.objective.problem
        return self.trajectory_std(), p.estimate.unpack(self._std[:, 0, p.n :].clone())

    def sampled_std(
        self, samples: int, generator: torch.Generator | None
    ) -> tuple[Tensor, dict[str, Tensor]]:
        def whole(draws: Tensor, members: Tensor) -> Tensor:
            tangent = self.objective.tangent(self.z[members], members)
            return draws if tangent is None else tangent.push(draws)

        std = sampled_std(self.objective, self.z, samples, generator, whole)
        x, theta = self.objective.decode(std)
        return x, self.objective.problem.estimate.unpack(theta)

    def trajectory_std(self) -> Tensor:
        return self._std[..., : self.objective.problem.n].clone()

    def log_likelihood(self) -> Likelihood:
        return weak_likelihood(self.objective, self.z)

    def on_bound(self) -> Tensor:
        found, exact = on_bound(self.objective, self.z), self.objective.exact
        return found if exact is None else found | exact.at_limit(self.x)

    def covariance(self, step: int) -> Tensor:
        require_within(step, self.objective.problem.steps)
        return self._moments(step)[1]
