"""A square root of the localization matrix, which turns EnVar's α into fields of weights.

Variables at one position, such as a grid's channels, share their weight.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchda.core.factorizations import eigh
from torchda.problems.window import Window
from torchda.solvers.ensemble.localization import GaspariCohn

#: Up to this many positions the root is exact, from the taper's eigenvectors.
MAX_EXACT = 500
#: Beyond that it is a Gaussian of this width about sparse centers, cut off at half the radius. Its
#: product with itself is then close to the taper. Both lengths are in radii.
WIDTH, CENTER_SPACING = 0.207, 0.2

#: Rows, columns and distances in radii, of the pairs of a position and a center.
Pairs = tuple[np.ndarray, np.ndarray, np.ndarray]


class TaperRoot:
    """W, with W Wᵀ the localization of the state and then the parameters."""

    def __init__(self, root: Tensor, place: Tensor, parameters: int) -> None:
        """``root`` is ``(positions, size)``, and ``place`` holds the position of each variable."""
        self._root, self._place, self._parameters = root, place, parameters
        self.size = root.shape[1]
        self._transposed = root.t().coalesce() if root.is_sparse else root.mT
        # A parameter has no position. It gets the weights' sum, scaled to a variance of 1.
        total = self._transposed @ torch.ones(len(root), 1, dtype=root.dtype, device=root.device)
        self._everywhere = total / total.norm()

    @classmethod
    def of(cls, taper: GaspariCohn | None, problem: Window) -> TaperRoot:
        """Return the root for a problem's variables. With no taper, all share one weight."""
        like, parameters = problem.background, problem.estimate.size
        if taper is None:
            return cls(like.new_ones(1, 1), like.new_zeros(problem.n).long(), parameters)
        taper = taper.placed(problem)
        state, radius = taper.coordinates, np.array(taper.radius)
        assert state is not None
        distinct, place = np.unique(state.cpu().numpy(), axis=0, return_inverse=True)
        points = torch.from_numpy(distinct).to(state)
        if len(points) <= MAX_EXACT:
            root = _exact_root(taper.weights(points[:, None], points[None]))
        elif taper.distance is not None:
            root = _sparse_root(_pairs_by_search(points, taper.distance, float(radius)))
        else:
            periods = np.broadcast_to(taper.period.cpu().numpy(), distinct.shape[1:])
            root = _sparse_root(_pairs_by_tree(distinct / radius, periods / radius))
        return cls(root.to(like), torch.from_numpy(place.ravel()).to(like.device), parameters)

    def push(self, alpha: Tensor) -> Tensor:
        """Return W α, from ``(rows, N, size)`` to ``(rows, N, n + k)``."""
        flat = alpha.flatten(0, 1)
        fields = (self._root @ flat.mT.contiguous())[self._place].mT
        shared = (flat @ self._everywhere).expand(-1, self._parameters)
        return torch.cat([fields, shared], 1).unflatten(0, alpha.shape[:2])

    def pull(self, weights: Tensor) -> Tensor:
        """Return the transpose of ``push``."""
        fields, shared = weights.flatten(0, 1).tensor_split([len(self._place)], 1)
        summed = fields.new_zeros(len(fields), len(self._root)).index_add_(1, self._place, fields)
        alpha = self._transposed @ summed.mT.contiguous() + self._everywhere * shared.sum(1)
        return alpha.mT.unflatten(0, weights.shape[:2])


def _exact_root(taper: Tensor) -> Tensor:
    """A taper that reaches around a periodic domain has negative eigenvalues, which are dropped."""
    values, vectors = eigh(taper)
    kept = values > 1e-12 * values[-1]
    root = vectors[:, kept] * values[kept].sqrt()
    return root / root.norm(dim=1, keepdim=True)


def _sparse_root(pairs: Pairs) -> Tensor:
    from scipy.sparse import coo_array

    rows, columns, distances = pairs
    values = np.exp(-0.5 * (distances / WIDTH) ** 2)
    values /= np.sqrt(np.bincount(rows, values**2))[rows]
    matrix = coo_array((values, (rows, columns)))
    indices = torch.from_numpy(np.stack([matrix.row, matrix.col]).astype(np.int64))
    return torch.sparse_coo_tensor(
        indices, torch.from_numpy(matrix.data), matrix.shape, device="cpu", check_invariants=False
    ).coalesce()


def _pairs_by_tree(points: np.ndarray, periods: np.ndarray) -> Pairs:
    """Put a center at the mean of the points in each cell of a lattice."""
    from scipy.spatial import KDTree

    wraps, points = np.isfinite(periods), points - points.min(0)
    box = np.where(wraps, periods, points.max(0) + 2)
    points = points % box
    spacing = box / np.ceil(box / CENTER_SPACING).clip(min=1)
    cells = np.unique(np.floor(points / spacing), axis=0, return_inverse=True)[1].ravel()
    centers = np.stack([np.bincount(cells, axis) / np.bincount(cells) for axis in points.T], 1)
    trees = KDTree(points, boxsize=box), KDTree(centers % box, boxsize=box)
    found = trees[0].sparse_distance_matrix(trees[1], 0.5, output_type="ndarray")
    return found["i"], found["j"], found["v"]


def _pairs_by_search(
    points: Tensor, between: Callable[[Tensor, Tensor], Tensor], radius: float
) -> Pairs:
    """For the user's own distance, make a center of each point that is far from all so far."""
    covered = np.zeros(len(points), bool)
    found: list[Pairs] = []
    for index in range(len(points)):
        if not covered[index]:
            center = points[None, index : index + 1]
            distances = between(points[:, None], center)[:, 0].cpu().numpy() / radius
            near = np.flatnonzero(distances <= 0.5)
            covered |= distances < CENTER_SPACING / 2
            found.append((near, np.full_like(near, len(found)), distances[near]))
    rows, columns, distances = map(np.concatenate, zip(*found, strict=True))
    return rows, columns, distances
