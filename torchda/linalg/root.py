"""The symmetric inverse square root of I + G, for a batch of small Gram matrices G.

The ensemble Kalman analysis rests on it. It runs in a kernel or by ``eigh``.
"""

from __future__ import annotations

import contextlib
from typing import Any

import torch
from torch import Tensor

from torchda.core.cache import cached
from torchda.core.errors import Unsupported
from torchda.core.factorizations import eigh
from torchda.linalg.kernels.root import root_kernel

#: Lanes beat LAPACK from this many matrices on, and up to this size.
LANE_BATCH, LANE_SIZE = 8, 48


def inverse_root(gram: Tensor, lanes: bool = False) -> Tensor:
    """Return (I + G)^(-1/2) for positive semidefinite G, ``(..., n, n)``.

    Its gradient is finite at repeated eigenvalues. A matrix that is not finite gives NaN, and
    leaves the others alone. ``lanes`` allows a native kernel on the CPU, and needs float64.

    Example:
        >>> inverse_root(3 * torch.eye(2)).diagonal().tolist()
        [0.5, 0.5]
    """
    return inverse_root_and_values(gram, lanes)[0]


def inverse_root_and_values(gram: Tensor, lanes: bool) -> tuple[Tensor, Tensor | None]:
    """Also return the eigenvalues of I + G, ``(..., n)``, unless gradients are needed."""
    if gram.requires_grad:
        root: Tensor = _InverseRoot.apply(gram, lanes)
        return root, None
    n = gram.shape[-1]
    count = gram.numel() // n**2
    if lanes and count >= LANE_BATCH and n <= LANE_SIZE and gram.is_cpu:
        with contextlib.suppress(Unsupported):
            kernel, root = cached("inverse root", root_kernel), gram.new_empty(count, n, n)
            values = gram.new_empty(count, n)
            kernel(count, 20 * n**3, n=n, gram=gram.reshape(count, n, n), root=root, values=values)
            return root.view(gram.shape), values.view(gram.shape[:-1])
    roots, vectors = _spectrum(gram)
    return (vectors / roots) @ vectors.mT, roots.square().squeeze(-2)


def _spectrum(gram: Tensor) -> tuple[Tensor, Tensor]:
    """Return the roots of the eigenvalues of I + G, ``(..., 1, n)``, and its eigenvectors."""
    # LAPACK fails a whole batch for one member's NaN.
    values, vectors = eigh(gram.nan_to_num(0, 0, 0))
    nan_or_one = gram.sum((-2, -1), keepdim=True).mul_(0).add_(1)
    return values.clamp_(min=0).unsqueeze(-2).add_(nan_or_one).sqrt_(), vectors


class _InverseRoot(torch.autograd.Function):
    """Autograd through ``eigh`` divides by gaps between eigenvalues. Here the gaps cancel."""

    @staticmethod
    def forward(context: Any, gram: Tensor, lanes: bool) -> Tensor:
        context.save_for_backward(gram)
        return inverse_root(gram.detach(), lanes)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, weight: Tensor) -> tuple[Tensor, None]:
        # Daleckii and Krein: scale by the divided differences (1/a - 1/b) / (a² - b²).
        roots, vectors = _spectrum(*context.saved_tensors)
        scaled = (vectors.mT @ weight @ vectors) / (roots * roots.mT * (roots + roots.mT))
        return -vectors @ scaled @ vectors.mT, None
