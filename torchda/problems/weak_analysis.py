"""What a weak constraint's estimate means: its trajectory, model errors and posterior."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchda.memory import pieces, require_memory
from torchda.problems.analysis import Analysis
from torchda.problems.sampling import sampled_std
from torchda.problems.weak_system import ChainSystem, chain_bytes

if TYPE_CHECKING:
    from torchda.problems.weak_objective import WeakObjective


class WeakAnalysis(Analysis):
    """The posterior is the Gaussian with the Gauss-Newton Hessian at the estimate."""

    def __init__(self, objective: WeakObjective, z: Tensor) -> None:
        self.objective, self.z = objective, z
        x, theta = objective.decode(z)
        self.x, self.parameters = x.clone(), objective.problem.estimate.unpack(theta.clone())

    def trajectory(self) -> Tensor:
        return self.objective.decode(self.z)[0].clone()

    def states(self, steps: Sequence[int]) -> Tensor:
        self._require_step(max(steps), "steps reaches")
        return self.objective.decode(self.z)[0][:, list(steps)]

    def _require_step(self, step: int, what: str) -> None:
        if step > self.objective.problem.steps:
            raise ValueError(
                f"{what} {step}, but the window ends at {self.objective.problem.steps}"
            )

    def model_error(self) -> Tensor:
        self.objective.engine.require_unchanged()
        return self.objective.model_error(*self.objective.decode(self.z))

    def _posterior(self, read: Callable[[Iterator[tuple[Tensor, Tensor]]], Tensor]) -> Tensor:
        """Apply ``read`` to the covariances in time of each piece of the batch, and join."""
        needed, device, results = chain_bytes(self.objective, lanes=False), self.z.device, []
        advice = "Use solution.sample_std(), which forms no matrix"
        require_memory(needed, device, "the posterior covariance", advice)
        self.objective.engine.require_unchanged()
        for members in pieces(len(self.z), needed, device):
            system = ChainSystem(self.objective.select(members), scaled=False, lanes=False)
            rows = members - members[0]
            system.linearize(rows, self.z[members])
            results.append(read(system.sweep(rows).posterior().covariances()).to(self.z.dtype))
        return torch.cat(results)

    @functools.cached_property
    def _std(self) -> Tensor:
        def read(covariances: Iterator[tuple[Tensor, Tensor]]) -> Tensor:
            each = [
                c.diagonal(dim1=1, dim2=2).masked_fill(lost, torch.inf) for c, lost in covariances
            ]
            return torch.stack(each, 1).sqrt()

        return self._posterior(read)

    def std(self) -> tuple[Tensor, dict[str, Tensor]]:
        p = self.objective.problem
        return self.trajectory_std(), p.estimate.unpack(self._std[:, 0, p.n :].clone())

    def sampled_std(
        self, samples: int, generator: torch.Generator | None
    ) -> tuple[Tensor, dict[str, Tensor]]:
        x, theta = self.objective.decode(sampled_std(self.objective, self.z, samples, generator))
        return x, self.objective.problem.estimate.unpack(theta)

    def trajectory_std(self) -> Tensor:
        return self._std[..., : self.objective.problem.n].clone()

    def covariance(self, step: int) -> Tensor:
        self._require_step(step, "step is")

        def read(covariances: Iterator[tuple[Tensor, Tensor]]) -> Tensor:
            matrix, lost = next(itertools.islice(covariances, step, None))
            matrix = ((matrix + matrix.mT) / 2).masked_fill(
                lost[:, None] | lost[..., None], torch.nan
            )
            matrix.diagonal(dim1=1, dim2=2).masked_fill_(lost, torch.inf)
            return matrix

        return self._posterior(read)
