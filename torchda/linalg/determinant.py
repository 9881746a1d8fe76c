"""Log determinants of Gauss-Newton Hessians that are held as matrices, in float64.

``quadrature`` estimates those that are known only through products.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchda.core.factorizations import eigvalsh, qr_triangle
from torchda.core.tensors import finite_rows
from torchda.linalg.chain import Chain, Links
from torchda.linalg.rank import has_full_rank, rank_tolerance

#: A chain is reduced in stretches of about this many entries of matrices.
_STRETCH_ENTRIES = 2**20


def dense_log_determinant(jacobian: Tensor, prior: Tensor, fixed: Tensor) -> Tensor:
    """Return log det(JᵀJ + diag(prior)) among the unknowns that are not ``fixed``.

    J is ``(rows, m, n)``, ``prior`` is ``(n,)`` of 0 or 1, and ``fixed`` is ``(rows or 1, n)``.
    A matrix that is singular or not finite gives NaN.
    """
    tolerance, definite = rank_tolerance(jacobian.dtype), bool(prior.all())
    jacobian = jacobian.double().masked_fill(fixed[:, None], 0)
    weights = prior.double().where(~fixed, 1)
    if definite and jacobian.shape[1] < jacobian.shape[2]:  # det(I + JᵀJ) = det(I + J Jᵀ)
        jacobian, weights = jacobian.mT, weights[:, : jacobian.shape[1]]
    stacked = torch.cat([jacobian, weights.diag_embed().expand(len(jacobian), -1, -1)], 1)
    norms = stacked.norm(dim=1)
    valid = finite_rows(norms.log())
    stacked = (stacked / norms[:, None]).where(valid[:, None, None], 0)
    triangle = qr_triangle(stacked)
    if not definite:
        valid &= has_full_rank(triangle, tolerance)
    total: Tensor = 2 * (triangle.diagonal(dim1=1, dim2=2).abs() * norms).log().sum(1)
    return total.where(valid, torch.nan)


class _Stretches(NamedTuple):
    """Runs of a chain's steps, with their inner states integrated out. Axis 1 lists the runs.

    They are the elements of Särkkä and García-Fernández's parallel Kalman filter, without means.
    """

    transition: Tensor  #: A, from the first state to the mean of the last
    noise: Tensor  #: C, the covariance of the last state given the first
    information: Tensor  #: S, what the run's terms tell of the first state

    def part(self, index: slice) -> _Stretches:
        return _Stretches._make(table[:, index] for table in self)

    def followed_by(self, later: _Stretches) -> _Stretches:
        return _Stretches._make(torch.cat(pair, 1) for pair in zip(self, later, strict=True))


def _merged(first: _Stretches, second: _Stretches) -> tuple[_Stretches, Tensor]:
    """Integrate out the state between two runs, which gives the factor det(I + C₁ S₂)."""
    # In these units the choice of pivots does not depend on those of the variables.
    seen, spread = (part.diagonal(0, 2, 3)[..., None] for part in (second.information, first.noise))
    unit = seen.sqrt().where(seen > 0, spread.rsqrt().where(spread > 0, 1))
    matrix = first.noise @ second.information * (unit / unit.mT)
    matrix.diagonal(0, 2, 3).add_(1)
    factors, pivots, _ = torch.linalg.lu_factor_ex(matrix)
    both = torch.cat([first.transition, first.noise], 3) * unit
    transition, noise = (torch.linalg.lu_solve(factors, pivots, both) / unit).chunk(2, 3)
    noise = second.transition @ noise @ second.transition.mT + second.noise
    information = first.transition.mT @ second.information @ transition + first.information
    merged = (
        second.transition @ transition,
        (noise + noise.mT) / 2,
        (information + information.mT) / 2,
    )
    return _Stretches(*merged), factors.diagonal(0, 2, 3).abs().log().sum((1, 2))


def _reduced(runs: _Stretches) -> tuple[_Stretches, Tensor]:
    """Merge neighbors until one run is left, and add up the logarithms of their factors."""
    total = runs.noise.new_zeros(len(runs.noise))
    while (count := runs.noise.shape[1]) > 1:
        merged, factor = _merged(runs.part(slice(0, count - 1, 2)), runs.part(slice(1, count, 2)))
        runs = merged.followed_by(runs.part(slice(-1, None))) if count % 2 else merged
        total += factor
    return runs, total


def _information(chain: Chain, start: int, stop: int) -> Tensor:
    """Return Σ j jᵀ over the terms of each of these times, ``(rows or 1, times, m, m)``."""
    order, starts, listed = chain.schedule.order, chain.schedule.starts, chain.schedule.listed
    counts = starts[start : stop + 1].diff()
    most = max(listed[t + 1] - listed[t] for t in range(start, start + len(counts)))
    place = torch.arange(most, device=counts.device)
    index = order[(starts[start:stop, None] + place).clamp(max=len(order) - 1)]
    terms = chain.jacobian[:, index].where((place < counts[:, None])[..., None], 0)
    return terms.mT @ terms


def _single_steps(chain: Chain, links: Links, start: int, stop: int) -> _Stretches:
    rows, _, n, m = links.jacobian.shape
    transition = pad(links.jacobian[:, start:stop], (0, 0, 0, m - n))
    transition.diagonal(0, 2, 3)[..., n:] = 1
    root = chain.root[:, start:stop] if chain.root.shape[1] > 1 else chain.root
    noise = root @ root.mT if root.ndim == 4 else root.square().diag_embed()
    tables = transition, pad(noise, (0, m - n, 0, m - n)), _information(chain, start, stop)
    return _Stretches._make(table.expand(rows, stop - start, m, m) for table in tables)


def chain_log_determinant(chain: Chain, links: Links, fixed: Tensor) -> Tensor:
    """Return log det H + Σ_t log det(L_t L_tᵀ) of a chain, in time linear in its length.

    That sum has a limit as a variance goes to 0, and no L is inverted. The entries of v_0 that
    ``fixed`` marks, ``(rows or 1, m)``, are left out. A singular H gives NaN.
    """
    rows, steps, _, m = links.jacobian.shape
    last = _information(chain, steps, steps + 1).expand(rows, 1, m, m)
    later = _Stretches(torch.zeros_like(last), torch.zeros_like(last), last)
    total, length = last.new_zeros(rows), max(1, _STRETCH_ENTRIES // (rows * m * m))
    for stop in range(steps, 0, -length):
        single = _single_steps(chain, links, max(0, stop - length), stop)
        later, factor = _reduced(single.followed_by(later))
        total += factor
    first = later.information[:, 0].masked_fill(fixed[:, None] | fixed[..., None], 0)
    first = first + fixed.diag_embed()
    diagonal = first.diagonal(0, 1, 2)
    scaled = first * diagonal[:, None].rsqrt() * diagonal[..., None].rsqrt()
    values = eigvalsh(scaled.where(finite_rows(scaled)[:, None, None], 0))
    total += (values * diagonal).log().sum(1)
    return total.where(values[:, 0] > chain.tolerance, torch.nan)
