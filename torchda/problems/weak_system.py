"""The weak constraint's linearization as a chain: its direct step, and its posterior."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchda.linalg.chain import Chain, Links, Request, Schedule, Sweep
from torchda.linalg.direction import Direction
from torchda.linalg.rank import rank_tolerance
from torchda.memory import pieces, require_memory
from torchda.problems.analysis import Analysis
from torchda.problems.base import System
from torchda.tensors import take, widen

if TYPE_CHECKING:
    from torchda.problems.weak_objective import WeakObjective


def chain_bytes(objective: WeakObjective) -> float:
    """Return the memory that a member's chain takes."""
    p, m = objective.problem, objective.step.inputs
    return 8.0 * (m + 4) * (5 * p.steps * p.n + 4 * sum(objective.sizes[:-1]) + 8 * m)


class ChainSystem(System):
    """Scaled damping is relative to the diagonal of the present Hessian."""

    def __init__(self, objective: WeakObjective, scaled: bool) -> None:
        self.objective, self.scaled, p = objective, scaled, objective.problem
        self.roots = [root.double() for root in p.model_error_cov.roots(p.background)]
        priors = torch.zeros(sum(objective.sizes[:2]), dtype=torch.int64, device="cpu")
        pairs = zip(objective.times, p.instruments, strict=True)
        seen = (times.cpu().repeat_interleave(item.values.shape[2]) for times, item in pairs)
        self.schedule = Schedule.of(torch.cat([priors, *seen]), p.steps)
        # The last block is a product JᵀJ in float64, of a J that is rounded in the problem's type.
        rounding = max(rank_tolerance(torch.float64), rank_tolerance(p.dtype) ** 2)
        self.tolerance = torch.finfo(torch.float64).eps if objective.definite else rounding
        self._stored: list[Tensor] = []

    def _terms(self, x: Tensor, theta: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        """Return every residual but the model errors, after its row of the Jacobian."""
        objective, p, rows = self.objective, self.objective.problem, len(x)
        identity = torch.eye(objective.step.inputs, dtype=x.dtype, device=x.device)[None]
        own = p.background_cov is not None and p.background_cov.batch_shape not in ((), (1,))
        units = widen(identity, rows if own else 1)
        blocks = objective.whiten_priors(
            units[..., : p.n], units[..., p.n + objective.anchored], members
        )
        blocks, residuals = [b.mT for b in blocks], objective.departures(x, theta, members)
        for index, instrument in enumerate(p.instruments):
            if callable(instrument.operator):
                states = x.index_select(1, objective.times[index])
                predicted, jacobian = objective.sensors[index].jacobian(states, theta)
                misfit, columns = instrument.misfit(predicted, members), jacobian.mT
            else:
                misfit = objective.misfit(index, x, theta, members)
                alike = instrument.gaps is None and not instrument.loss
                alike = alike and instrument.cov.batch_shape in ((), (1,))
                columns = instrument.function()(identity[0, :, : p.n])
                columns = columns.expand(1 if alike else rows, len(instrument.steps), -1, -1)
            blocks.append(misfit.push(columns).mT.flatten(1, 2))
            residuals.append(misfit.value.flatten(1))
        most = max(map(len, blocks))
        return torch.cat([widen(block, most) for block in blocks], 1), torch.cat(residuals, 1)

    def linearize(self, members: Tensor, z: Tensor) -> None:
        x, theta = self.objective.decode(z)
        value, jacobian = self.objective.model.jacobian(x[:, :-1], theta)
        parts = [*self._terms(x, theta, members), jacobian, value - x[:, 1:]]
        count = self.objective.problem.count
        if len(members) == count:
            self._stored = [part.double() for part in parts]
            return
        self._stored = self._stored or [part[:1].double() for part in parts]
        for index, (old, part) in enumerate(zip(self._stored, parts, strict=True)):
            if len(old) < count and len(part) == len(members):
                old = self._stored[index] = widen(old, count).clone()
            if len(old) == count:
                old.index_copy_(0, members, widen(part, len(members)).double())

    def sweep(self, members: Tensor) -> Sweep:
        rows = None if len(members) == self.objective.problem.count else members
        root, whitener, j, r, *links = (take(part, rows) for part in (*self.roots, *self._stored))
        return Sweep(Chain(root, whitener, j, r, self.schedule, self.tolerance), Links(*links))

    def _solve(self, members: Tensor, z: Tensor, damping: Tensor, scaled: bool) -> Direction:
        amounts = torch.zeros_like(damping, dtype=torch.float64), damping.double()
        request = Request(z.double(), *(amounts if scaled else amounts[::-1]))
        return Direction._make(part.to(z.dtype) for part in self.sweep(members).solve(request)[0])

    def solve(self, members: Tensor, z: Tensor, damping: Tensor) -> Direction:
        return self._solve(members, z, damping, self.scaled)

    def inspect(self, members: Tensor, z: Tensor, damping: float) -> Direction:
        return self._solve(members, z, z.new_full(members.shape, damping), True)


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
        needed, device, results = chain_bytes(self.objective), self.z.device, []
        advice = "Use solution.sample_std(), which forms no matrix"
        require_memory(needed, device, "the posterior covariance", advice)
        self.objective.engine.require_unchanged()
        for members in pieces(len(self.z), needed, device):
            system = ChainSystem(self.objective.select(members), scaled=False)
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
