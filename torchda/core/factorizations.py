"""QR, the SVD and ``eigh`` of batches, in the shapes that PyTorch factorizes together on CUDA.

Past the limits below it loops over the matrices, or raises. It also loops whenever it forms Q.
Every form here is made of orthogonal transformations, and so is as accurate as the call that it
replaces. Signs of rows and vectors may differ from LAPACK's, but do not depend on the batch.

Every device takes the same forms, so what is tested on a CPU is what a GPU runs.
"""

from __future__ import annotations

import torch
from torch import Tensor

#: cuBLAS's batched QR is used for up to this many rows.
QR_ROWS = 256
#: cuSOLVER's batched SVD takes up to this many rows and columns.
SVD_SIZE = 32
#: cuSOLVER's batched ``eigh`` is reported to raise from about twice as many matrices on.
EIGH_BATCH = 2**14


def _blocks(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return whole blocks of rows, ``(..., blocks, QR_ROWS, n)``, and the rows that are left."""
    count = matrix.shape[-2] // QR_ROWS
    whole, rest = matrix.tensor_split([count * QR_ROWS], -2)
    return whole.unflatten(-2, (count, QR_ROWS)), rest


def qr_triangle(matrix: Tensor) -> Tensor:
    """Return R of ``(..., m, n)``, as ``(..., min(m, n), n)``. It has no derivative.

    A tall matrix is reduced as a tree: each block of rows gives way to its own triangle.
    """
    while 0 < 2 * matrix.shape[-1] <= QR_ROWS < matrix.shape[-2]:
        blocks, rest = _blocks(matrix)
        matrix = torch.cat([qr_triangle(blocks).flatten(-3, -2), rest], -2)
    triangle: Tensor = torch.linalg.qr(matrix, mode="r").R
    return triangle


def qr(matrix: Tensor, lapack: bool = False) -> tuple[Tensor, Tensor]:
    """Return the reduced Q and R of ``(..., m, n)``. With ``lapack``, a CPU takes no other form."""
    m, n = matrix.shape[-2:]
    direct = (lapack and matrix.is_cpu) or matrix.requires_grad  # reflectors have no derivative
    if not direct:
        if m <= QR_ROWS:
            return _qr_from_reflectors(matrix)
        if 2 * n <= QR_ROWS:
            return _qr_in_blocks(matrix)
    q, triangle = torch.linalg.qr(matrix)
    return q, triangle


def _qr_from_reflectors(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Multiply out Householder's reflectors V at once, as Q = I - V T Vᵀ.

    T⁻¹ is diag(1 / τ) plus the part of VᵀV above the diagonal. A τ may be 0, so none is inverted.
    """
    packed, tau = torch.geqrf(matrix)
    k = tau.shape[-1]
    v = packed[..., :k].tril(-1)
    v.diagonal(0, -2, -1).fill_(1)
    scaled = v.mT * tau[..., None]
    solved = torch.linalg.solve_triangular(
        scaled @ v, scaled[..., :k], upper=True, unitriangular=True
    )
    q = (v @ solved).neg_()
    q.diagonal(0, -2, -1).add_(1)
    return q, packed[..., :k, :].triu()


def _qr_in_blocks(matrix: Tensor) -> tuple[Tensor, Tensor]:
    blocks, rest = _blocks(matrix)
    inner, triangles = qr(blocks)
    outer, triangle = qr(torch.cat([triangles.flatten(-3, -2), rest], -2))
    mixing, last = outer.tensor_split([outer.shape[-2] - rest.shape[-2]], -2)
    first = inner @ mixing.reshape(triangles.shape)
    return torch.cat([first.flatten(-3, -2), last], -2), triangle


def _reduces(matrix: Tensor) -> bool:
    """Whether the matrix is too large for a batched SVD, and its triangle is not."""
    short, long = sorted(matrix.shape[-2:])
    return 0 < short <= SVD_SIZE < long and not matrix.requires_grad


def svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the reduced U, the singular values in descending order, and Vᵀ."""
    if not _reduces(matrix):
        left, values, right = torch.linalg.svd(matrix, full_matrices=False)
        return left, values, right
    if matrix.shape[-2] < matrix.shape[-1]:
        left, values, right = svd(matrix.mT)
        return right.mT, values, left.mT
    q, triangle = qr(matrix)
    left, values, right = svd(triangle)
    return q @ left, values, right


def svdvals(matrix: Tensor) -> Tensor:
    """Return the singular values in descending order."""
    if _reduces(matrix):
        matrix = qr_triangle(matrix.mT if matrix.shape[-2] < matrix.shape[-1] else matrix)
    values: Tensor = torch.linalg.svdvals(matrix)
    return values


def pinv(matrix: Tensor) -> Tensor:
    """Return the pseudoinverse, without singular values below max(m, n) eps times the largest."""
    cutoff = max(matrix.shape[-2:]) * torch.finfo(matrix.dtype).eps
    if not _reduces(matrix):
        inverse: Tensor = torch.linalg.pinv(matrix, rtol=cutoff)
        return inverse
    left, values, right = svd(matrix)
    weights = values.reciprocal().where(values > cutoff * values[..., :1], 0)
    return (right.mT * weights[..., None, :]) @ left.mT


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ascending eigenvalues and the eigenvectors, as columns, from the lower half."""
    if matrix.shape[:-2].numel() <= EIGH_BATCH:
        values, vectors = torch.linalg.eigh(matrix)
        return values, vectors
    values, vectors = zip(*map(eigh, matrix.flatten(0, -3).split(EIGH_BATCH)), strict=True)
    rows = torch.cat([part.mT for part in vectors])  # in the order in which they are stored
    return torch.cat(values).view(matrix.shape[:-1]), rows.view(matrix.shape).mT


def eigvalsh(matrix: Tensor) -> Tensor:
    """Return the ascending eigenvalues, from the lower half."""
    parts = matrix[None].flatten(0, -3).split(EIGH_BATCH)
    return torch.cat([torch.linalg.eigvalsh(part) for part in parts]).view(matrix.shape[:-1])
