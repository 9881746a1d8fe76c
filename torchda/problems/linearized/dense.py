"""Objectives whose Jacobian is a dense matrix, with their direct step and their posterior.

Least squares and the strong constraint are of this kind. ``linalg``'s ``Ridge`` solves the step.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from torchda.core.activity import counted
from torchda.core.memory import pieces, require_memory
from torchda.core.tensors import take
from torchda.engine import Linear
from torchda.linalg.direction import Direction
from torchda.linalg.rank import Spread, spread
from torchda.linalg.ridge import Ridge
from torchda.problems.base import Inverse, Objective
from torchda.problems.system import System

#: The share of its squared scale that an unknown keeps from one linearization to the next.
MEMORY = 0.5
#: A Jacobian is tall if it has more than this many rows per entry of JᵀJ.
TALL = 16
#: Tall Jacobians are formed for about this many entries at a time, to stay in the cache.
CACHED_ENTRIES = 2**18
#: On a GPU each part costs launches, so only memory limits it.
DEVICE_ENTRIES = 2**26


def products(residual: Tensor, jacobian: Tensor) -> Linear:
    """Return residuals with the products of their Jacobian, ``(rows, outputs, unknowns)``."""
    return Linear(
        residual,
        lambda v: (jacobian @ v[..., None])[..., 0],
        lambda w: (w[:, None] @ jacobian)[:, 0],
    )


class DenseObjective(Objective):
    """An objective that can form its whole Jacobian."""

    #: Whether a tall Jacobian is reduced to a triangle as soon as it is formed.
    condenses = False

    @abstractmethod
    def jacobian(self, z: Tensor, members: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the residuals and their Jacobian, ``(rows, outputs, unknowns)``."""

    def store(self, z: Tensor, members: Tensor, ridge: Ridge) -> None:
        """Linearize these members into their rows of ``ridge``."""
        ridge.store(members, *self.jacobian(z, members))

    @property
    def in_kernels(self) -> bool:
        """Whether ``cost`` and ``store`` are each one kernel call and no more."""
        return False

    def direct(self, scaled: bool) -> System:
        tall = self.condenses and self.outputs > TALL * len(self.prior) ** 2
        return (CondensedSystem if tall else DenseSystem)(self, scaled)

    def direct_bytes(self) -> float:
        n = len(self.prior)
        square = 0 if self.definite and 2 * self.outputs < n else n
        return 4.0 * (self.outputs + square + 8) * n * self.prior.element_size()

    def gauss_newton_inverse(self, z: Tensor, held: Tensor | None, direct: bool) -> Inverse:
        if not direct:
            return super().gauss_newton_inverse(z, held, direct)
        # In halves, to stay below the solve's peak memory while autograd's graph is held too.
        halves = torch.arange(len(z), device=z.device).chunk(2 if len(z) >= 64 else 1)
        jacobian = torch.cat([self.jacobian(z[rows], rows)[1] for rows in halves]).double()
        if held is not None:
            jacobian = jacobian.masked_fill(held[:, None], 0)
        wide = self.definite and 2 * self.outputs < z.shape[1]
        gram = jacobian @ jacobian.mT if wide else jacobian.mT @ jacobian
        diagonal = gram.diagonal(dim1=1, dim2=2)
        diagonal += 1 if wide else self.prior
        # The product squares J's condition. A small shift keeps it definite.
        diagonal.copy_((diagonal * (1 + len(gram[0]) * 2**-50)).where(diagonal > 0, 1))
        root = torch.linalg.cholesky_ex(gram).L
        identity = torch.ones_like(diagonal[0]).diag()
        factor = torch.linalg.solve_triangular(root, jacobian if wide else identity, upper=False)

        def inverse(force: Tensor, _: Tensor | None) -> Tensor:
            product = ((force.double()[:, None] @ factor.mT) @ factor)[:, 0]
            # (I + JᵀJ)⁻¹ = I - Jᵀ (I + J Jᵀ)⁻¹ J
            return (force - product if wide else product).to(force.dtype)

        return inverse

    def posterior(
        self, z: Tensor, read: Callable[[Spread, Tensor], Tensor], extra: int = 0
    ) -> Tensor:
        """Apply ``read`` to the posterior of each piece of the batch and its members, and join.

        ``read`` may hold ``extra`` further rows of the Jacobian's width per member.
        """
        n = len(self.prior)
        needed = 4.0 * (self.outputs + 2 * n + extra) * n * z.element_size()
        what = f"the posterior covariance of {n:,} unknowns"
        require_memory(needed, z.device, what, "Use solution.sample_std(), which forms no matrix")
        self.engine.require_unchanged()
        results = []
        for members in counted(pieces(len(z), needed, z.device)):
            jacobian = self.jacobian(z[members], members)[1]
            results.append(read(spread(jacobian, self.prior, self.fixed(members)), members))
        return torch.cat(results)


class DenseSystem(System):
    """The direct step for a dense Jacobian.

    Scaled damping is Moré's, by the largest norm that each column has had, decayed by ``MEMORY``.
    Where every unknown is whitened by a prior, that is already the natural scale.
    """

    holds = True

    def __init__(self, objective: DenseObjective, scaled: bool) -> None:
        self.objective, self.scaled = objective, scaled and not objective.definite
        like = objective.prior.expand(objective.problem.count, -1)
        lanes = objective.engine.allows_kernels(on_any_target=True)
        self.ridge = Ridge(like, self._rows(), objective.prior, lanes, objective.engine.target)
        #: The diagonal of each member's Hessian, kept where damping or bounds need it.
        self._diagonals = torch.zeros_like(like, memory_format=torch.contiguous_format)
        if self.scaled:
            self.ridge.scale = torch.zeros_like(like, memory_format=torch.contiguous_format)

    @property
    def in_kernels(self) -> bool:
        plain = type(self) is DenseSystem and not self.scaled and self.held is None
        return plain and self.ridge.in_kernel and self.objective.in_kernels

    def _rows(self) -> int:
        return self.objective.outputs

    def store(self, members: Tensor, z: Tensor) -> None:
        """Keep these members' residuals and Jacobians at ``z``."""
        self.objective.store(z, members, self.ridge)

    def _diagonal(self, members: Tensor) -> Tensor:
        jacobian = self.ridge.jacobian.index_select(0, members)
        return jacobian.square().sum(1) + self.objective.prior

    def linearize(self, members: Tensor, z: Tensor) -> None:
        self.store(members, z)
        self.rescale(members)

    def stored(self, members: Tensor) -> Linear:
        """Return these members' residuals, and products with their stored Jacobian."""
        return products(self.ridge.residual[members], self.ridge.jacobian.index_select(0, members))

    def rescale(self, members: Tensor) -> None:
        """Take note of the column norms of these members' new Jacobians."""
        if self.scaled or self.held is not None:
            diagonal, scale = self._diagonal(members), self.ridge.scale
            self._diagonals.index_copy_(0, members, diagonal)
            if self.scaled:
                scale.index_copy_(0, members, diagonal.maximum(MEMORY * take(scale, members)))

    def solve(self, members: Tensor, z: Tensor, damping: Tensor) -> Direction:
        return self.fit(members, z, damping)

    def inspect(self, members: Tensor, z: Tensor, damping: float) -> Direction:
        scale = self._diagonal(members) if damping else None
        return self.fit(members, z, z.new_full(members.shape, damping), scale)

    def fit(
        self,
        members: Tensor,
        z: Tensor,
        damping: Tensor,
        scale: Tensor | None = None,
        residual: Tensor | None = None,
    ) -> Direction:
        """Solve as ``Ridge`` does, with a damping large enough to keep held unknowns in place."""
        if self.held is not None and (held := take(self.held, members)).any():
            weight = damping[:, None] * (
                take(self.ridge.scale, members) if scale is None else scale
            )
            diagonal = take(self._diagonals, members)
            stiff = diagonal.where(diagonal > 0, 1) / torch.finfo(z.dtype).eps ** 2
            scale, damping = stiff.where(held, weight), torch.ones_like(damping)
        return self.ridge.solve(members, z, damping, scale, residual)


class CondensedSystem(DenseSystem):
    """Keeps only R of [J r] = Q R, since |r + J s| does not change under Q.

    Solving again, for another damping or other bounds, then does not depend on the record's length.
    """

    def _rows(self) -> int:
        return len(self.objective.prior) + 1

    def store(self, members: Tensor, z: Tensor) -> None:
        on_cpu = z.is_cpu and self.objective.engine.backend != "cuda"
        entries = CACHED_ENTRIES if on_cpu else DEVICE_ENTRIES
        together = max(1, entries // (self.objective.outputs * self._rows()))
        # Whole registers of members for every thread.
        together = -(-together // 16) * 16 * (torch.get_num_threads() if on_cpu else 1)
        for first in range(0, z.shape[0], together):
            rows, part = members[first : first + together], z[first : first + together]
            self.ridge.store_triangle(rows, *self.objective.jacobian(part, rows))
