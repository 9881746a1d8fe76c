"""The part of a vector of residuals that no change of the unknowns can fit.

With the Jacobian A of all whitened residuals, this is the product with P = I - A (AᵀA)⁻¹ Aᵀ. The
likelihood's derivatives by the log factors are traces and quadratic forms of P.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from torchda.core.tensors import take
from torchda.linalg.krylov import conjugate_gradient
from torchda.problems.base import Objective
from torchda.problems.linearized.dense import DenseObjective, products
from torchda.problems.linearized.quadratic import Quadratic

#: The relative residual at which conjugate gradients stop, and their most iterations.
ACCURACY, MAX_ITERATIONS = 1e-5, 5000


class Projection:
    """A vector of residuals has the objective's, and then one for each unknown's whitened prior.

    The unknowns that are ``held`` stay in place. Unless ``direct``, no matrix is formed, and the
    rows may be several ``copies`` of the batch.
    """

    def __init__(
        self, objective: Objective, z: Tensor, held: Tensor | None, direct: bool, copies: int = 1
    ) -> None:
        members = torch.arange(len(z), device=z.device).repeat(copies)
        self.quadratic, self.copies = Quadratic(objective, z[members], members), copies
        self.held, self.prior = None if held is None else take(held, members), objective.prior
        if direct and isinstance(objective, DenseObjective):  # spares a run for each product
            self.quadratic.linear = products(*objective.jacobian(z))
        self.inverse = objective.gauss_newton_inverse(z, held, direct=True) if direct else None
        self.residual = torch.cat([self.quadratic.linear.value[: len(z)], self.prior * z], 1)

    def _free(self, v: Tensor) -> Tensor:
        return v if self.held is None else v.masked_fill(self.held, 0)

    def _solve(self, force: Tensor) -> Tensor:
        if self.inverse is not None:
            return self._free(self.inverse(force, None))
        quadratic = self.quadratic
        inverse = quadratic.preconditioner or quadratic.equilibration(force.new_zeros(()))
        end = conjugate_gradient(
            lambda v: self._free(quadratic.product(v, self.prior)),
            force,
            ACCURACY,
            MAX_ITERATIONS,
            None if inverse is None else lambda v: self._free(inverse(v)),
            natural_norm=True,
        )
        return end.x.masked_fill(end.unfinished[:, None], torch.nan)

    def __call__(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """Return P w, and the change of the unknowns that fits the rest of ``w``."""
        linear, (data, prior) = self.quadratic.linear, w.tensor_split([-len(self.prior)], 1)
        change = self._solve(self._free(linear.pull(data.contiguous()) + self.prior * prior))
        return w - torch.cat([linear.push(change), self.prior * change], 1), change

    def each(self, vectors: Iterable[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield what a call returns for each of the ``vectors``, solving ``copies`` at a time."""
        remaining = iter(vectors)
        while some := list(itertools.islice(remaining, self.copies)):
            padded = torch.cat(some + [torch.zeros_like(some[0])] * (self.copies - len(some)))
            images, changes = (part.chunk(self.copies)[: len(some)] for part in self(padded))
            yield from zip(images, changes, strict=True)
