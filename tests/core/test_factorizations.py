"""The forms that CUDA batches are as accurate as LAPACK, also on hard matrices."""

import numpy as np
import pytest
import torch

from torchda.core import factorizations as forms
from torchda.linalg.rank import has_full_rank, rank_tolerance, spread

SHAPES = [(1, 1), (5, 5), (7, 40), (40, 7), (256, 32), (257, 3), (511, 128), (20, 900), (9000, 9)]


def normal(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def conditioned(m, n, digits):
    k = min(m, n)
    left, right = torch.linalg.qr(normal(m, k)).Q, torch.linalg.qr(normal(n, k)).Q
    return left * torch.logspace(0, -digits, k, dtype=torch.float64) @ right.T


def hard(m, n):
    """Plain, ill-conditioned, graded by column and by row, rank 1, triangular, and zero."""
    a = normal(m, n)
    columns, rows = (torch.logspace(-8, 8, k, dtype=a.dtype) for k in (n, m))
    graded = a * columns, a * rows[:, None]
    return torch.stack([a, conditioned(m, n, 15), *graded, a[:, :1] * a[:1], a.triu(), 0 * a])


def assert_orthonormal(columns):
    gram = columns.double().mT @ columns.double()
    assert (gram - torch.eye(gram.shape[-1])).abs().max() < 50 * torch.finfo(columns.dtype).eps


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", SHAPES)
def test_qr_is_backward_stable_in_each_column(shape, dtype):
    a, bound = hard(*shape).to(dtype), 50 * torch.finfo(dtype).eps
    q, r = forms.qr(a)
    assert_orthonormal(q)
    alone, a = forms.qr_triangle(a).double(), a.double()
    norms = a.norm(dim=1, keepdim=True)
    assert ((q.double() @ r.double() - a).norm(dim=1, keepdim=True) <= bound * norms).all()
    assert ((alone.mT @ alone - a.mT @ a).abs() <= bound * norms * norms.mT).all()
    assert alone.shape == r.shape and not r.tril(-1).any() and not alone.tril(-1).any()


@pytest.mark.parametrize("shape", SHAPES)
def test_the_svd_is_lapacks(shape):
    a = hard(*shape)
    expected = torch.linalg.svdvals(a)
    left, values, right = forms.svd(a)
    assert_orthonormal(left)
    assert_orthonormal(right.mT)
    rebuilt = (left * values[:, None] @ right - a).flatten(1)
    for error in (values - expected, forms.svdvals(a) - expected, rebuilt):
        assert (error.abs() <= 1e-14 * expected[:, :1]).all()


@pytest.mark.parametrize("shape", [(3, 4), (5, 40), (600, 5)])
def test_the_pseudoinverse_drops_what_lapacks_does(shape):
    a = hard(*shape)[[0, 4, 5, 6]]
    torch.testing.assert_close(forms.pinv(a), torch.linalg.pinv(a), rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("shape", [(6, 6), (700, 6)])
def test_a_member_does_not_depend_on_its_batch(shape):
    a = normal(2, 3, *shape)
    a[0, 0, 0, 0] = torch.nan
    together, alone = ((*forms.qr(b), forms.qr_triangle(b)) for b in (a, a[0, 1]))
    torch.testing.assert_close([part[0, 1] for part in together], alone, rtol=0, atol=1e-13)


def test_eigh_in_parts_is_eigh(monkeypatch):
    monkeypatch.setattr(forms, "EIGH_BATCH", 4)
    for a in (normal(2, 5, 3, 3), normal(3, 3), normal(0, 3, 3)):
        assert all(map(torch.equal, forms.eigh(a), torch.linalg.eigh(a)))
        assert torch.equal(forms.eigvalsh(a), torch.linalg.eigvalsh(a))


def test_the_svd_keeps_its_derivative():
    a = normal(2, 40, 2).requires_grad_()
    assert torch.autograd.gradcheck(lambda a: forms.svd(a)[0].square(), a, fast_mode=True)


def extended_std(a):
    """Return the roots of the diagonal of (AᵀA)⁻¹, by Gram-Schmidt in long doubles."""
    a = a.numpy().astype(np.longdouble)
    inverse = np.eye(a.shape[1], dtype=a.dtype)
    for j in range(a.shape[1]):
        for _ in range(2):
            shares = a[:, :j].T @ a[:, j]
            a[:, j] -= a[:, :j] @ shares
            inverse[:, j] -= inverse[:, :j] @ shares
        norm = np.sqrt(a[:, j] @ a[:, j])
        a[:, j] /= norm
        inverse[:, j] /= norm
    return torch.from_numpy(np.sqrt((inverse**2).sum(1)).astype(float))


@pytest.mark.parametrize("prior", [0.0, 1.0])
@pytest.mark.parametrize("digits", [2, 7, 11])
@pytest.mark.parametrize("shape", [(30, 6), (900, 40)])
def test_standard_errors_lose_only_the_digits_of_the_condition(shape, digits, prior):
    a, weights = 10.0**digits * conditioned(*shape, digits), torch.full(shape[1:], prior).double()
    expected = extended_std(torch.cat([a, weights.diag()]))
    found = spread(a[None], weights).std()[0]
    torch.testing.assert_close(found, expected, rtol=10.0 ** (digits - 16) + 1e-14, atol=0)


def test_the_rank_is_that_of_the_singular_values_close_to_the_tolerance():
    a = torch.stack([conditioned(300, 40, digits) for digits in np.arange(12, 14, 0.05)])
    a, tolerance = a / a.norm(dim=1, keepdim=True), rank_tolerance(a.dtype)
    unseen = (torch.linalg.svdvals(a) <= tolerance).sum(1)
    assert unseen.min() == 0 and unseen.max() > 1
    assert torch.equal(spread(a, a.new_zeros(40)).null.any(2).sum(1), unseen)
    assert torch.equal(has_full_rank(forms.qr_triangle(a), tolerance), unseen == 0)


def test_singular_and_failed_members_leave_the_others_alone():
    a = normal(1, 300, 4).repeat(4, 1, 1)
    a[1, :, 1], a[2, :, 3], a[3, 0, 0] = a[1, :, 0], 0, torch.nan
    std = spread(a, a.new_zeros(4)).std()
    torch.testing.assert_close(std[0], extended_std(a[0]))
    torch.testing.assert_close(std[1, 2:], extended_std(a[1, :, 1:])[1:])
    torch.testing.assert_close(std[2, :3], extended_std(a[2, :, :3]))
    assert std[1, :2].isinf().all() and std[2, 3].isinf() and std[3].isnan().all()
