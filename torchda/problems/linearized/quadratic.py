"""The cost of an inner loop: an objective, linearized and known only by products.

The conjugate-gradient step and the posterior's sampler work on it.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torchda.core.tensors import fixed_noise, fixed_signs, widen
from torchda.engine import Linear
from torchda.linalg.krylov import Operator, dot
from torchda.problems.base import Objective

#: Up to this many unknowns, a product for each of them is affordable.
FEW_UNKNOWNS = 32
_PROBES = 8
#: Unknowns whose curvatures differ by more than this factor are scaled for conjugate gradients.
BADLY_SCALED = 1e4


def jacobi(diagonal: Tensor) -> Operator:
    """Return the division by a diagonal. An unknown with no effect is left out."""
    return diagonal.reciprocal().where(diagonal > 0, 0).mul


class Quadratic:
    """|r + J s|² / 2 + |prior (z + s)|² / 2 about ``z``, with a row for each of ``members``.

    An inner loop searches the steps s = lift(u). Here u is s itself.
    """

    def __init__(self, objective: Objective, z: Tensor, members: Tensor) -> None:
        self.objective, self.z, self.members = objective, z, members
        #: Whether the inner loop's unknowns are the objective's.
        self.same_unknowns = True
        #: Whether ``diagonal`` is exact, and that of the inner loop's own unknowns.
        self.small = z.shape[1] <= FEW_UNKNOWNS

    @functools.cached_property
    def linear(self) -> Linear:
        return self.objective.linearize(self.z, self.members)

    @functools.cached_property
    def cost(self) -> Tensor:
        residual = self.linear.value
        return 0.5 * (dot(residual, residual) + dot(self.z, self.objective.prior * self.z))

    @functools.cached_property
    def gradient(self) -> Tensor:
        return torch.addcmul(self.linear.pull(self.linear.value), self.objective.prior, self.z)

    def product(self, step: Tensor, ridge: Tensor) -> Tensor:
        """Return (JᵀJ + diag(ridge)) s. The ridge holds the prior and any damping."""
        return torch.addcmul(self.linear.pull(self.linear.push(step)), ridge, step)

    def lift(self, u: Tensor) -> Tensor:
        return u

    def lower(self, gradient: Tensor) -> Tensor:
        """The transpose of ``lift``."""
        return gradient

    def corrected(self, step: Tensor, decrease: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
        """Return the step to try and its predicted decrease, given those of the inner loop."""
        return step, decrease

    @functools.cached_property
    def preconditioner(self) -> Operator | None:
        """An approximate inverse Hessian, where the unknowns are not a natural scale."""
        return self.objective.preconditioner(self.z, self.members)

    def equilibration(self, damping: Tensor) -> Operator | None:
        """Return a diagonal preconditioner that undoes the units of the unknowns with no prior.

        It leaves alone a member that is well scaled as it is. Whitened unknowns keep one common
        scale, since their Hessian is the identity in most directions.
        """
        if self.objective.definite or not self.same_unknowns:
            return None
        diagonal, prior = self.diagonal + damping, self.objective.prior
        common = (diagonal * prior).sum(1, keepdim=True) / prior.sum()
        diagonal = diagonal.where(prior == 0, common)
        least = diagonal.where(diagonal > 0, torch.inf).amin(1, keepdim=True)
        uneven = diagonal.amax(1, keepdim=True) > BADLY_SCALED * least
        return jacobi(diagonal.where(uneven, 1)) if uneven.any() else None

    @functools.cached_property
    def diagonal(self) -> Tensor:
        """The Hessian's diagonal: exact for few unknowns, and otherwise the mean of (Jᵀ ±1)²."""
        rows, n = self.z.shape
        if self.small:
            units = torch.eye(n, dtype=self.z.dtype, device=self.z.device)[:, None]
            columns = [self.linear.push(widen(unit, rows)).square().sum(1) for unit in units]
            return torch.stack(columns, 1) + self.objective.prior
        total = torch.zeros_like(self.z)
        noise = fixed_noise(self.z.new_empty(_PROBES, 1, self.objective.outputs))
        # Not exactly ±1, or a column with two equal entries could cancel in every probe.
        for signs in noise.sign() * 0.95 + noise / 16:
            total += self.linear.pull(widen(signs, rows)).square()
        return total / _PROBES + self.objective.prior

    @functools.cached_property
    def magnitude(self) -> Tensor:
        """An estimate of |diag(H)^(1/2) z|."""
        if "diagonal" in vars(self) or self.z.shape[1] <= 4:
            return dot(self.diagonal, self.z.square()).sqrt()
        image = self.linear.push(self.z * fixed_signs(self.z, self.z.shape[1]))
        return (dot(image, image) + dot(self.z, self.objective.prior * self.z)).sqrt()


#: Makes the quadratic about given unknowns, for the members that their rows belong to.
Quadratics = Callable[[Tensor, Tensor], Quadratic]
