"""Square roots of the correlation between a grid's cells, with inverses that need no iteration."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from torchda.core.calling import converted
from torchda.core.factorizations import eigh
from torchda.core.memory import require_memory
from torchda.covariance.fields import Root
from torchda.covariance.structured import correlations
from torchda.grids.tiles import MAX_DENSE, Indices, Stage, stages

#: The least width of the coarsest boxes of ``stages``, in length scales: on up to two axes, and
#: on more, where a tile and the cells around it span fewer boxes.
_WIDTHS = {"gaussian": (0.4, 0.6), "soar": (0.7, 1.2)}
#: The nugget of an exact root, and of one in tiles. A small one widens the Gaussian's regressions.
_NUGGETS = {"gaussian": (1e-6, 1e-4), "soar": (1e-8, 1e-8)}
#: So many tiles that are alike share their matrices.
_MIN_SHARED = 4
#: Smaller weights are dropped, since subnormal numbers are slow.
_NEGLIGIBLE = 1e-15


def correlation_root(
    active: NDArray[np.bool_],
    kernel: str,
    lengths: Tensor,
    periodic: Sequence[bool],
    nugget: float | None,
) -> Root:
    """Return a root for the ``active`` cells, with ``lengths`` in cells, on the CPU in float64."""
    exact, tiled = _NUGGETS[kernel] if nugget is None else (nugget, nugget)
    separable = kernel == "gaussian" and active.all() and max(active.shape) <= MAX_DENSE
    # Eigenvectors have no derivative where the eigenvalues crowd at zero.
    if separable and active.ndim > 1 and not lengths.requires_grad:
        return SeparableRoot.of(active.shape, lengths, periodic, exact)
    table = correlations(kernel, active.shape, lengths, periodic)
    entries = _Entries(table, exact if active.sum() <= MAX_DENSE else tiled)
    in_plane, in_space = _WIDTHS[kernel]
    order = stages(active, lengths.tolist(), periodic, in_space if active.ndim > 2 else in_plane)
    return TiledRoot(tuple(block for stage in order for block in _blocks(stage, entries)))


@dataclass(frozen=True, eq=False)
class SeparableRoot:
    """The symmetric root of a Kronecker product of one correlation per axis, with a nugget."""

    bases: tuple[Tensor, ...]  #: each axis's eigenvectors
    gain: Tensor  #: the roots of the eigenvalues, in the grid's shape

    @classmethod
    def of(
        cls, shape: Sequence[int], lengths: Tensor, periodic: Sequence[bool], nugget: float
    ) -> SeparableRoot:
        """Return the root of the Gaussian kernel."""
        bases, spectrum = [], lengths.new_ones(())
        for size, length, wraps in zip(shape, lengths, periodic, strict=True):
            line = _Entries(correlations("gaussian", [size], length[None], [wraps]), 0)
            values, vectors = eigh(line.among(np.arange(size)))
            bases.append(_flushed(vectors))
            spectrum = spectrum[..., None] * values.clamp(min=0)
        return cls(tuple(bases), ((1 - nugget) * spectrum + nugget).sqrt())

    def to(self, device: torch.device | str, dtype: torch.dtype) -> SeparableRoot:
        bases = tuple(basis.to(device, dtype) for basis in self.bases)
        return SeparableRoot(bases, self.gain.to(device, dtype))

    def apply(self, x: Tensor, inverse: bool, transposed: bool) -> Tensor:
        field = x.to(self.gain.dtype).unflatten(1, self.gain.shape)
        for basis in self.bases:  # each product moves its axis to the end
            field = torch.tensordot(field, basis, ([1], [0]))
        field = field / self.gain if inverse else field * self.gain
        for basis in self.bases:
            field = torch.tensordot(field, basis, ([1], [1]))
        return field.flatten(1).to(x.dtype)

    def log_determinant(self) -> Tensor:
        return 2 * self.gain.double().log().sum()


class _Block(NamedTuple):
    """Tiles of one stage, in k kinds of m tiles: x[own] = weights x[given] + root v[own].

    Short rows of indices are filled up with that of a spare cell, which always holds 0.
    """

    own: Tensor  #: ``(k, m, p)``
    given: Tensor  #: ``(k, m, q)``
    weights: Tensor  #: of the regression, ``(k, p, q)``
    root: Tensor  #: the Cholesky factor of the conditional covariance, ``(k, p, p)``


@dataclass(frozen=True, eq=False)
class TiledRoot:
    """Vecchia's approximation in blocks: each tile is drawn given the nearest earlier cells.

    It is triangular in the order of the tiles. With one tile, it is the Cholesky factor.
    """

    blocks: tuple[_Block, ...]

    def to(self, device: torch.device | str, dtype: torch.dtype) -> TiledRoot:
        target = torch.device(device)
        moved = (_Block(*(converted(t, dtype, target) for t in block)) for block in self.blocks)
        return TiledRoot(tuple(moved))

    def apply(self, x: Tensor, inverse: bool, transposed: bool) -> Tensor:
        if not self.blocks or not len(x):
            return x
        y = pad(x.to(self.blocks[0].root.dtype), (0, 1))
        # F and F⁻ᵀ work in place from the first tile on, and Fᵀ and F⁻¹ from the last.
        for block in self.blocks if inverse == transposed else reversed(self.blocks):
            part = (_transposed_part if transposed else _part)(block, y, inverse)
            y.scatter_(1, *_scattered(part, block.own, len(y)))
        return y[:, :-1].to(x.dtype)

    def log_determinant(self) -> Tensor:
        logs = [b.root.diagonal(0, 1, 2).double().log().sum() * b.own.shape[1] for b in self.blocks]
        return 2 * torch.stack(logs or [torch.zeros((), dtype=torch.float64, device="cpu")]).sum()


def _part(block: _Block, y: Tensor, inverse: bool) -> Tensor:
    """Return what F or F⁻¹ makes of a block's own cells."""
    own, mean = _gathered(y, block.own), _gathered(y, block.given) @ block.weights.mT
    if not inverse:
        return own @ block.root.mT + mean
    white: Tensor = solve_triangular(block.root.mT, own - mean, upper=True, left=False)
    return white


def _transposed_part(block: _Block, y: Tensor, inverse: bool) -> Tensor:
    """Return what Fᵀ or F⁻ᵀ makes of a block's own cells, and add to its given cells in ``y``."""
    own = _gathered(y, block.own)
    if inverse:
        own = solve_triangular(block.root, own, upper=False, left=False)
    share = (-own if inverse else own) @ block.weights
    y.scatter_add_(1, *_scattered(share, block.given, len(y)))
    return own if inverse else own @ block.root


def _gathered(y: Tensor, cells: Tensor) -> Tensor:
    """Return ``(k, rows * m, p)`` from ``(rows, n)``, for ``cells`` of ``(k, m, p)``."""
    return y.index_select(1, cells.flatten()).view(len(y), *cells.shape).movedim(0, 1).flatten(1, 2)


def _scattered(part: Tensor, cells: Tensor, rows: int) -> tuple[Tensor, Tensor]:
    """Return the indices and values that undo ``_gathered``."""
    values = part.unflatten(1, (rows, cells.shape[1])).movedim(1, 0).flatten(1)
    return cells.flatten().expand(rows, -1), values


class _Entries:
    """The correlation matrix of any cells, from a ``table`` of each cell's with the first."""

    def __init__(self, table: Tensor, nugget: float) -> None:
        self.size, self.nugget = table.numel(), nugget
        signed = table
        for axis, size in enumerate(table.shape):
            signed = torch.cat([signed.flip(axis).narrow(axis, 0, size - 1), signed], axis)
        # The constant keeps a factorization from decaying into subnormal numbers.
        self.table = signed.flatten() * (1 - nugget) + 1e-30
        #: A number for each cell, such that a difference of two tells their offset on every axis.
        self.code = np.ravel_multi_index(tuple(np.indices(table.shape)), signed.shape).ravel()

    def among(self, cells: Indices) -> Tensor:
        code = torch.from_numpy(self.code[cells])
        offsets = (code + len(self.table) // 2)[:, None] - code
        matrix = self.table.index_select(0, offsets.flatten()).view(offsets.shape)
        matrix.diagonal().add_(self.nugget)
        return matrix


def _blocks(stage: Stage, entries: _Entries) -> Iterator[_Block]:
    """Yield a block for each frequent kind of tile, and one for all the others."""
    cells = np.concatenate(stage, 1)
    offsets = np.where(cells < 0, 2**62, entries.code[cells] - entries.code[cells[:, :1]])
    kinds: dict[bytes, list[int]] = {}
    for tile, row in enumerate(offsets):
        kinds.setdefault(row.tobytes(), []).append(tile)
    for tiles in kinds.values():
        if len(tiles) >= _MIN_SHARED:
            yield _block(stage, [tiles], entries)
    if rare := [[tile] for tiles in kinds.values() if len(tiles) < _MIN_SHARED for tile in tiles]:
        yield _block(stage, rare, entries)


def _block(stage: Stage, kinds: list[list[int]], entries: _Entries) -> _Block:
    own, given = (cells[np.array(kinds)] for cells in stage)
    own, given = (cells[..., : (cells >= 0).sum(-1).max()] for cells in (own, given))
    k, p, q = len(kinds), own.shape[2], given.shape[2]
    what, advice = "the covariance along the mask's edges", "Use a coarser grid or a smoother mask"
    require_memory(16.0 * math.prod((k, p, p + q)), entries.table.device, what, advice)
    weights, roots = [], []
    for new, old in zip(own[:, 0], given[:, 0], strict=True):
        regression, root = _conditional(new[new >= 0], old[old >= 0], entries)
        spare = p - len(root)
        weights.append(pad(regression, (0, q - regression.shape[1], 0, spare)))
        roots.append(torch.block_diag(root, root.new_ones(spare).diag()))
    count = entries.size + 1  # so that the filler, -1, becomes the spare cell
    return _Block(
        own=torch.from_numpy(own % count),
        given=torch.from_numpy(given % count),
        weights=torch.stack(weights),
        root=torch.stack(roots),
    )


def _conditional(own: Indices, given: Indices, entries: _Entries) -> tuple[Tensor, Tensor]:
    """Return the regression of the ``own`` cells on the ``given``, and the root of what is left."""
    factor, failed = torch.linalg.cholesky_ex(entries.among(np.concatenate([given, own])))
    if failed:
        raise ValueError(f"nugget is {entries.nugget:g}, too small for an inverse. Use 1e-6")
    q = len(given)
    weights = solve_triangular(factor[:q, :q], factor[q:, :q], upper=False, left=False)
    return _flushed(weights), _flushed(factor[q:, q:])


def _flushed(matrix: Tensor) -> Tensor:
    return matrix.where(matrix.abs() > _NEGLIGIBLE, 0)
