"""The triangle that stands in for a tall Jacobian keeps every product of its columns."""

import pytest
import torch

from torchda.linalg.ridge import Ridge


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(("m", "n"), [(17, 1), (128, 3), (333, 3)])
def test_the_kernel_against_lapack(m, n, dtype, generator):
    whole = torch.randn(7, m, n + 1, generator=generator, dtype=dtype)
    whole[0] *= torch.logspace(-6, 6, n + 1, dtype=dtype)
    whole[1, :70], whole[2, :, 0], whole[3, 5, 0] = 0, 0, torch.nan
    members = torch.tensor([0, 1, 2, 3, 5, 6, 8])
    ridge = Ridge(whole.new_empty(9, n), n + 1, whole.new_zeros(n), lanes=True)
    assert ridge.in_kernel
    ridge.store_triangle(members, whole[..., -1], whole[..., :-1])
    found = torch.cat([ridge.jacobian, ridge.residual[..., None]], 2)[members]
    assert found[3].isnan().any()
    found, whole = found[[0, 1, 2, 4, 5, 6]], whole[[0, 1, 2, 4, 5, 6]]
    assert torch.equal(found, found.triu())
    norms = whole.norm(dim=1, keepdim=True).clamp(min=1e-30)
    found, whole = found / norms, whole / norms
    torch.testing.assert_close(found.mT @ found, whole.mT @ whole)
    torch.testing.assert_close(found[3:].abs(), torch.linalg.qr(whole[3:]).R.abs())
