"""The weak constraint's preconditioner for fields, whose errors are correlated in space.

One gain per step does not suit them, since observations inform the large scales alone. So the
gain is 1, and the Hessian in the whitened errors χ is I + AᵀA, where A maps χ to the misfits. A
few combinations U of the misfits hold most of A. They are found by the randomized range finder of
Halko, Martinsson and Tropp, and with Z = UᵀA the preconditioner is T (I + ZᵀZ)⁻¹ Tᵀ.
"""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from torchda.core.factorizations import eigh, qr
from torchda.core.tensors import fixed_noise, widen
from torchda.covariance.fields import FieldCovariance
from torchda.problems.weak.preconditioner import PriorRuns
from torchda.problems.weak.residuals import WeakResiduals

#: The combinations found at a time, the most of them, and the most numbers that all may hold.
_BLOCK, _MAX_RANK, _MAX_NUMBERS = 32, 512, 2**26
#: The most that the model may multiply a variance over the window. Beyond, a gain must damp it.
_MAX_GROWTH = 10
#: An update serves on while A differs by less than this, in the Frobenius norm.
_MAX_CHANGE = 2


class LowRankUpdate(PriorRuns):
    """Multiplies ``(rows, unknowns)`` by T (I - VᵀV) Tᵀ. Rows with the same A share their V."""

    def __init__(self, objective: WeakResiduals, z: Tensor, members: Tensor) -> None:
        super().__init__(objective, z, members)
        self.z, self.observed = z, objective.observed(z, members)
        #: Whether it is at least the inverse Hessian, as a posterior given less data is.
        self.bounds_inverse = not objective.problem.estimate.size

    @classmethod
    def of(cls, objective: WeakResiduals, z: Tensor, members: Tensor) -> LowRankUpdate | None:
        """Return the preconditioner, or ``None`` where one gain per step is better."""
        problem = objective.problem
        covs = problem.background_cov, problem.model_error_cov.cov
        if covs[0] is None or not any(isinstance(cov, FieldCovariance) for cov in covs):
            return None
        if not problem.observations or not problem.steps:
            return None
        update = cls(objective, z, members)
        if not update._suits():
            return None
        if problem.estimate.size:
            update.scale_parameters(objective.linearize(z, members), z)
        return update

    def _suits(self) -> bool:
        """Whether the model is stable enough, and observations are sparse or Q is correlated."""
        x, theta = self.objective.decode(self.z)
        signs = widen(fixed_noise(x[:1]).sign(), len(x))
        forcing = self._color(signs)
        run = self.objective.decode(self._forward(forcing, torch.zeros_like(theta)))[0]
        if not (run.square().sum(2).amax(1) <= _MAX_GROWTH * forcing.square().sum((1, 2))).all():
            return False
        if 2 * self.observed.value.shape[1] <= self.z.shape[1]:
            return True
        if not isinstance(self.q.cov, FieldCovariance):
            return False
        uncorrelated = signs[:, 1:] * self.q.diagonals(x[:, 0]).sqrt().amin(0)
        return bool(self.q.whiten(uncorrelated, self.members).square().mean() > 2)

    def __call__(self, gradient: Tensor) -> Tensor:
        white = self.pull(self.objective.free(gradient, self.members))
        for rows, factor in self._factors:
            white = white.index_add(0, rows, white[rows] @ factor.mT @ factor, alpha=-1)
        return self.objective.free(self.push(white), self.members)

    @functools.cached_property
    @torch.no_grad()
    def _factors(self) -> list[tuple[Tensor, Tensor]]:
        """Each V with its rows. A times a fixed noise tells whether two A are the same."""
        images = self.observed.push(self.push(widen(fixed_noise(self.z[:1]), len(self.z))))
        left, groups = images.isfinite().all(1), []
        while left.any():
            first = int(left.nonzero()[0])
            alike = left & ((images - images[first]).norm(dim=1) <= _MAX_CHANGE)
            groups.append(alike.nonzero()[:, 0])
            left = left & ~alike
        most = min(_MAX_RANK, _MAX_NUMBERS // (self.z.shape[1] * max(1, len(groups))))
        kept, updates = self.objective.updates, []
        for rows in groups:
            image = images[rows[0]]
            known = (
                (old, factor)
                for old, factor in kept
                if old.shape == image.shape
                and factor.shape[1] == self.z.shape[1]
                and (old - image).norm() <= _MAX_CHANGE
            )
            updates.append(next(known, None) or (image, self._factor(rows[:1], most)))
        kept[:] = updates
        return [(rows, factor) for rows, (_, factor) in zip(groups, updates, strict=True)]

    def _factor(self, row: Tensor, most: int) -> Tensor:
        """Return V of one row, ``(rank ≤ most, unknowns)``, with VᵀV = Zᵀ (I + Z Zᵀ)⁻¹ Z."""
        outputs = self.observed.value.shape[1]
        if not (block := min(_BLOCK, outputs, most // 4)):
            return self.z[:0]
        copies = row.expand(block)
        runs = LowRankUpdate(self.objective, self.z[copies], self.members[copies])
        runs.theta_variance = self.theta_variance[copies]
        basis, parts, before = self.z.new_zeros(outputs, 0), [self.z[:0]], math.inf
        for seed in range(min(most // block, -(-outputs // block))):
            noise = fixed_noise(self.z.new_empty(block, outputs), seed)
            image = runs.observed.push(runs.push(runs.pull(runs.observed.pull(noise))))
            # The iterations that remain grow as the root of what the basis leaves of A Aᵀ.
            now = float((image - image @ basis @ basis.mT).norm() / block**0.5) ** 0.5
            if not (now > 1 and now < before - 0.5):
                break
            known, before = basis.shape[1], now
            basis = qr(torch.cat([basis, image.mT], 1))[0]
            new = basis.new_zeros(block, outputs)
            new[: basis.shape[1] - known] = basis.mT[known:]
            parts.append(runs.pull(runs.observed.pull(new)))
        rows = torch.cat(parts)
        values, vectors = eigh(rows.double() @ rows.double().mT)
        # Rounding must not make I - VᵀV indefinite, however accurate the observations are.
        values = values.clamp(min=0) * (1 + torch.finfo(rows.dtype).eps ** 0.7)
        return (vectors * (1 + values).rsqrt()).mT.to(rows.dtype) @ rows
