"""Covariances of large states, held in O(n) numbers, for problems too large for a matrix."""

from __future__ import annotations

import itertools
import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchda.core.factorizations import svd
from torchda.core.tensors import as_count, as_real, broadcast_batch
from torchda.covariance.base import Covariance, log_product
from torchda.covariance.explicit import DiagonalCovariance

#: Each correlation, as a function of distance in length scales, and where it is below 1e-13.
_CORRELATIONS = {
    "gaussian": (lambda r: (-0.5 * r * r).exp(), 8),
    "soar": (lambda r: (1 + r) * (-r).exp(), 34),
}


class ScaledCorrelation(Covariance):
    """C = S K S, with standard deviations S, and a K whose symmetric root is cheap to apply."""

    per_member: ClassVar[dict[str, int]] = {"std": 1}

    def __init__(self, size: int, variance: Any) -> None:
        diagonal = DiagonalCovariance(variance)
        if diagonal.exact is not None:
            raise ValueError(
                f"variance must be positive in {type(self).__name__}, but one is 0. For variables "
                "that are known, use DiagonalCovariance or DenseCovariance"
            )
        if diagonal.size not in (None, size):
            raise ValueError(
                f"variance has shape {tuple(diagonal.variance.shape)}, but the covariance has "
                f"{size} variables"
            )
        self.size, self.batch_shape = size, diagonal.batch_shape
        self.std = diagonal.variance.sqrt()

    @abstractmethod
    def _root(self, v: Tensor, inverse: bool) -> Tensor:
        """Multiply by K^(1/2), or by its inverse."""

    def color(self, v: Tensor) -> Tensor:
        return self._root(v, False) * self.aligned(self.std, v.ndim)

    def color_transposed(self, x: Tensor) -> Tensor:
        return self._root(x * self.aligned(self.std, x.ndim), False)

    def whiten(self, x: Tensor) -> Tensor:
        return self._root(x / self.aligned(self.std, x.ndim), True)

    def whiten_transposed(self, v: Tensor) -> Tensor:
        return self._root(v, True) / self.aligned(self.std, v.ndim)


class FFTCovariance(ScaledCorrelation):
    """Errors on a periodic grid whose correlation depends on distance. Products take O(n log n).

    The correlation is summed over a point's periodic images and scaled to 1 at distance zero,
    which keeps it positive definite at any length scale.

    Args:
        shape: ``points``, ``(height, width)`` or ``(channels, height, width)``. Channels are
            independent of each other.
        length_scale: L, in the units of ``spacing``: one number, or one for each axis of the grid.
        variance: A number or ``(..., n)``; leading axes are batch axes.
        kernel: ``"gaussian"``, exp(-r² / 2), or ``"soar"``, (1 + r) exp(-r), where r = d / L.
        spacing: The distance between grid points: one number, or one for each axis.
        channels: The number of fields that the state holds one after another.
        nugget: The share of the variance that is uncorrelated. Without it, the Gaussian has no
            inverse in floating point.

    Example:
        >>> cov = da.FFTCovariance(32, length_scale=2.0)
        >>> round(cov.matrix(torch.zeros(32, dtype=torch.float64))[0, 0, 2].item(), 3)  # exp(-1/2)
        0.607
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        length_scale: Any,
        variance: Any = 1.0,
        kernel: str = "gaussian",
        *,
        spacing: Any = 1.0,
        channels: int = 1,
        nugget: float = 1e-6,
    ) -> None:
        sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
        sizes = tuple(as_count(size, "each entry of shape", minimum=1) for size in sizes)
        if not 1 <= len(sizes) <= 3:
            raise ValueError(f"shape must have one to three entries, but it is {sizes}")
        kernel = as_kernel(kernel)
        if not 0 < nugget <= 1:
            raise ValueError(f"nugget must be above 0 and at most 1, but it is {nugget}")
        super().__init__(as_count(channels, "channels", minimum=1) * math.prod(sizes), variance)
        self.grid = sizes[-2:]
        lengths = self._per_axis(length_scale, "length_scale")
        cells = lengths / self._per_axis(spacing, "spacing").to(lengths.device)
        if any(cell > size for cell, size in zip(cells, self.grid, strict=True) if size > 1):
            raise ValueError(
                f"length_scale is {cells.tolist()} grid cells, but must not exceed the grid, "
                f"{self.grid}"
            )
        correlation = correlations(kernel, self.grid, cells, [True] * len(self.grid))
        spectrum = torch.fft.rfftn(correlation).real.clamp(min=0)
        self.gain = ((1 - nugget) * spectrum + nugget).sqrt().to(self.std.device)

    def _per_axis(self, value: Any, name: str) -> Tensor:
        tensor = as_real(value, name).double()
        positive = (tensor > 0) & tensor.isfinite()
        if tensor.shape not in ((), (len(self.grid),)) or not positive.all():
            raise ValueError(
                f"{name} must be a positive number, or one for each of the grid's "
                f"{len(self.grid)} axes, but it is {value}"
            )
        return tensor.expand(len(self.grid))

    def _root(self, v: Tensor, inverse: bool) -> Tensor:
        axes = tuple(range(-len(self.grid), 0))
        waves = torch.fft.rfftn(v.unflatten(-1, (-1, *self.grid)), dim=axes)
        waves = waves * (self.gain.reciprocal() if inverse else self.gain)
        return torch.fft.irfftn(waves, self.grid, axes).reshape(v.shape)

    def log_determinant(self, like: Tensor) -> Tensor:
        logs, n = self.gain.double().log(), like.shape[-1]
        # The real transform holds one of each pair of conjugate waves.
        field = logs.sum() + logs[..., 1 : (self.grid[-1] + 1) // 2].sum()
        return 2 * (log_product(self.std, n) + field * (n // math.prod(self.grid)))


def as_kernel(kernel: Any) -> str:
    """Return the argument ``kernel`` in lower case, or raise if there is no such correlation."""
    if str(kernel).lower() not in _CORRELATIONS:
        raise ValueError(f"kernel must be one of {list(_CORRELATIONS)}, but it is {kernel!r}")
    return str(kernel).lower()


def correlations(
    kernel: str, grid: Sequence[int], cells: Tensor, periodic: Sequence[bool]
) -> Tensor:
    """Return the correlation of each grid point with the first, for length scales in cells."""
    function, reach = _CORRELATIONS[kernel]
    axes = []
    for axis, (size, cell) in enumerate(zip(grid, cells, strict=True)):
        offsets = torch.arange(size, dtype=cell.dtype, device=cell.device)
        offsets = offsets.view(-1, *[1] * (len(grid) - 1 - axis))
        turns = math.ceil(reach * cell.item() / size)
        images = range(-turns, turns) if size > 1 and periodic[axis] else [0]
        axes.append([((offsets + image * size) / cell) ** 2 for image in images])
    total = cells.new_zeros(tuple(grid))
    for first, *others in itertools.product(*axes):
        # The floor keeps the gradient with respect to the length scale finite at distance zero.
        total = total + function(sum(others, first).clamp(min=1e-300).sqrt())
    return total / total.flatten()[0]


class LowRankCovariance(ScaledCorrelation):
    """C = U Uᵀ + diag(variance). Products take O(n rank).

    Args:
        factor: U, ``(..., n, rank)``. Leading axes are batch axes.
        variance: A positive number or ``(..., n)``, which gives C an inverse.
    """

    per_member: ClassVar[dict[str, int]] = {"std": 1, "basis": 2, "gain": 2}

    def __init__(self, factor: Any, variance: Any) -> None:
        given = as_real(factor, "factor").double()
        if given.ndim < 2 or given.numel() == 0:
            raise ValueError(f"factor has shape {tuple(given.shape)}, but must be (..., n, rank)")
        if not given.isfinite().all():
            raise ValueError("factor holds NaN or infinity")
        super().__init__(given.shape[-2], variance)
        shapes = {"factor": given.shape[:-2], "variance": self.batch_shape}
        self.batch_shape = broadcast_batch(shapes)
        self.std = self.std.to(given.device).expand(*self.batch_shape, -1)
        self.basis, values, _ = svd(given / self.std[..., None])
        self.gain = (1 + values**2).sqrt().unsqueeze(-2)

    @classmethod
    def from_ensemble(cls, states: Any, variance: Any) -> LowRankCovariance:
        """Return the sample covariance of ``states``, ``(..., N, n)``, plus diag(variance)."""
        states = as_real(states, "states")
        if states.ndim < 2 or states.shape[-2] < 2:
            raise ValueError(
                f"states has shape {tuple(states.shape)}, but must be (..., N, n) with N ≥ 2"
            )
        anomalies = states - states.mean(-2, keepdim=True)
        return cls(anomalies.mT / math.sqrt(states.shape[-2] - 1), variance)

    def _root(self, v: Tensor, inverse: bool) -> Tensor:
        rows = self.as_rows(v)
        excess = (self.gain.reciprocal() if inverse else self.gain) - 1
        return (rows + (rows @ self.basis * excess) @ self.basis.mT).reshape(v.shape)

    def log_determinant(self, like: Tensor) -> Tensor:
        return 2 * (log_product(self.std, like.shape[-1]) + self.gain.double().log().sum((-2, -1)))
