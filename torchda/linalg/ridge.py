"""Damped linear least squares for a batch of small dense systems.

It is the direct step of ``LeastSquares`` and the strong constraint, by a kernel or by LAPACK.
"""

from __future__ import annotations

import contextlib

import torch
from torch import Tensor

from torchda.core.cache import cached
from torchda.core.errors import Unsupported
from torchda.core.factorizations import qr, qr_triangle
from torchda.jit.llvm import HOST, Kernel, Target
from torchda.linalg.direction import Direction
from torchda.linalg.kernels.ridge import COLUMNS, RidgeWriter
from torchda.linalg.kernels.triangle import triangle_kernel
from torchda.linalg.rank import rank_tolerance

#: The most entries in a matrix that is solved in lanes. Larger ones outgrow the cache.
LANE_ENTRIES = 24_000
#: Up to this many, loops are so short that more lanes pay, and the cache holds them all.
FEW_ENTRIES = 64


def _ridge_kernel(dtype: torch.dtype, wide: bool, registers: int, target: Target) -> Kernel:
    def build() -> Kernel:
        return RidgeWriter(dtype, rank_tolerance(dtype), registers, target).write(wide)

    return cached(("ridge", dtype, wide, registers, target), build)


def cached_triangle_kernel(dtype: torch.dtype, n: int, target: Target = HOST) -> Kernel:
    """Return the kernel that reduces [J r] to its triangle, for ``n`` columns of J."""
    return cached(("triangle", dtype, n, target), lambda: triangle_kernel(dtype, n, target))


class Ridge:
    """Minimizes |J s + r|² + |prior (x + s)|² + damping |D s|² for chosen members of a batch.

    ``prior``, ``(n,)``, is 1 for unknowns that are pulled toward zero and 0 for free ones. The
    system is solved by QR, so its accuracy goes with the condition of J and not with its square.
    """

    def __init__(
        self, x: Tensor, m: int, prior: Tensor, lanes: bool, target: Target = HOST
    ) -> None:
        batch, n = x.shape
        self.prior = prior
        self.jacobian, self.residual = target.empty(x, batch, m, n), target.empty(x, batch, m)
        #: D², ``(batch or 1, n)``.
        self.scale = x.new_ones(1, n)
        self._kernel = None
        self._definite = bool(prior.all())
        if lanes and (m + n) * n <= LANE_ENTRIES:
            wide = self._definite and m < n
            registers = 4 if (m + n) * n <= FEW_ENTRIES else 2
            with contextlib.suppress(Unsupported):
                kernel = _ridge_kernel(x.dtype, wide, registers, target)
                self._kernel = kernel.bind(m=m, n=n, prior=prior)

    @property
    def in_kernel(self) -> bool:
        return self._kernel is not None

    def store(self, members: Tensor, residual: Tensor, jacobian: Tensor) -> None:
        """Keep these members' r, ``(rows, m)``, and J, ``(rows, m, n)``."""
        self.residual.index_copy_(0, members, residual)
        self.jacobian.index_copy_(0, members, jacobian)

    def store_triangle(self, members: Tensor, residual: Tensor, jacobian: Tensor) -> None:
        """Keep R of [J r] = Q R in place of r and J, for a system of n + 1 rows."""
        rows, m, n = jacobian.shape
        if self._kernel is None:
            columns = torch.cat([jacobian.mT, residual[:, None]], 1)
            triangle = qr_triangle(columns.mT)
            self.store(members, triangle[..., -1], triangle[..., :-1])
            return
        kernel = cached_triangle_kernel(residual.dtype, n, self._kernel.target)
        results = {"left": (self.jacobian, members), "right": (self.residual, members)}
        kernel(rows, m * n * n, m=m, jacobian=jacobian, residual=residual, **results)

    def solve(
        self,
        members: Tensor,
        x: Tensor,
        damping: Tensor,
        scale: Tensor | None = None,
        residual: Tensor | None = None,
    ) -> Direction:
        """Solve with the stored J and r. ``scale`` and ``residual`` override, for these members."""
        _, m, n = self.jacobian.shape
        if self._kernel is None:
            if scale is None:
                scale = self.scale if len(self.scale) == 1 else self.scale[members]
            residual = self.residual[members] if residual is None else residual
            return self._by_torch(self.jacobian[members], residual, x, damping[:, None] * scale)
        rows = x.shape[0]
        step, numbers = self._kernel.target.empty(x, rows, n), x.new_empty(COLUMNS, rows)
        self._kernel(
            rows,
            2 * (m + 4) * n * n,
            jacobian=(self.jacobian, members),
            residual=(self.residual, members) if residual is None else residual,
            scale=(self.scale, members) if scale is None else scale,
            x=x,
            damping=damping,
            step=step,
            numbers=numbers,
            pitch=rows,
        )
        return Direction(step, *numbers.unbind())

    def _by_torch(self, jacobian: Tensor, r: Tensor, x: Tensor, damping: Tensor) -> Direction:
        weight, prior_gradient = self.prior + damping, self.prior * x
        gradient = (r.unsqueeze(1) @ jacobian).squeeze(1) + prior_gradient
        diagonal = jacobian.square().sum(1)
        # LAPACK may fail a whole batch for one member's NaN.
        finite = (gradient + diagonal + weight).isfinite().all(1, keepdim=True)
        jacobian, weight = jacobian.where(finite[..., None], 0), weight.where(finite, 1)
        r, prior_gradient = r.where(finite, 0), prior_gradient.where(finite, 0)
        if self._definite and 2 * jacobian.shape[1] < jacobian.shape[2]:
            step, singular = _in_row_space(jacobian, r, weight, prior_gradient), None
        else:
            step, singular = _in_column_space(jacobian, r, weight, prior_gradient)
        magnitude = ((diagonal + self.prior) * x.square()).sum(1).sqrt()
        return Direction.exact(step.where(finite, torch.nan), gradient, magnitude, singular)


def _in_row_space(jacobian: Tensor, r: Tensor, weight: Tensor, prior_gradient: Tensor) -> Tensor:
    """With fewer rows than unknowns, the step is the shortest solution of a wide system."""
    batch, m, n = jacobian.shape
    root, center = weight.sqrt(), prior_gradient / weight
    identity = torch.eye(m, dtype=r.dtype, device=r.device).expand(batch, m, m)
    q, triangle = qr(torch.cat([jacobian.mT / root[..., None], identity], 1))
    target = jacobian @ center[..., None] - r[..., None]
    shortest = q[:, :n] @ torch.linalg.solve_triangular(triangle.mT, target, upper=False)
    return shortest.squeeze(-1) / root - center


def _in_column_space(
    jacobian: Tensor, r: Tensor, weight: Tensor, prior_gradient: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the step by QR of J stacked on the weights, and 1 where an unknown was left out."""
    n = jacobian.shape[2]
    norms = jacobian.norm(dim=1)
    least = torch.where(norms > 0, norms, 1) * rank_tolerance(r.dtype)
    # A weight far below the rank tolerance changes no determined unknown, and bounds the others.
    root = torch.where(weight > 0, weight.sqrt(), least / 64)
    top = torch.cat([jacobian, r[..., None]], 2)
    bottom = torch.cat([torch.diag_embed(root), (prior_gradient / root)[..., None]], 2)
    triangle = qr_triangle(torch.cat([top, bottom], 1))[:, :n]
    dependent = (weight == 0) & (triangle.diagonal(dim1=1, dim2=2).abs() <= least)
    singular = dependent.any(1)
    if singular.any():
        kept = jacobian[singular] * ~dependent[singular][:, None]
        pinned = torch.cat([torch.cat([kept, r[singular][..., None]], 2), bottom[singular]], 1)
        triangle[singular] = qr_triangle(pinned)[:, :n]
    step = torch.linalg.solve_triangular(triangle[..., :n], -triangle[..., n:], upper=True)
    return step.squeeze(-1), singular.to(r.dtype)
