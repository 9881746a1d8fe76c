"""Elimination agrees with NumPy, and its pivots tell which systems it cannot serve."""

import numpy as np
import pytest
import torch

from torchda.linalg.elimination import eliminate


def product(matrix):
    return lambda v: (matrix @ v[..., None])[..., 0]


@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_badly_scaled_systems_agree_with_numpy(n, generator):
    root = torch.randn(50, n, n + 3, generator=generator, dtype=torch.float64)
    rhs = torch.randn(50, n, generator=generator, dtype=torch.float64)
    scale = 10 ** (8 * torch.randn(50, n, generator=generator, dtype=torch.float64))
    matrix = root @ root.mT
    x, pivots = eliminate(product(matrix * scale[:, None] * scale[..., None]), rhs * scale)
    np.testing.assert_allclose(x * scale, np.linalg.solve(matrix, rhs[..., None])[..., 0], 1e-9)
    assert (pivots > 1e-3).all()


def test_pivots_expose_saddles_singular_systems_and_nan():
    rows = [[2, 1, 1, 2], [1, 2, 2, 1], [-1, 0, 0, -1], [1, 1, 1, 1], [0] * 4, [torch.nan] * 4]
    x, pivots = eliminate(product(torch.tensor(rows).view(-1, 2, 2)), torch.full((6, 2), 3.0))
    assert (pivots > 0).tolist() == [True] + [False] * 5
    assert x[0].tolist() == [1, 1]
