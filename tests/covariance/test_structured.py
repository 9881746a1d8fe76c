import pytest
import torch

import torchda as da

KERNELS = {"gaussian": lambda r: (-(r**2) / 2).exp(), "soar": lambda r: (1 + r) * (-r).exp()}


def check_roots(cov, matrix, generator):
    """The four products are those of one square root of ``matrix``, ``(members, n, n)``."""
    v, w = torch.randn(2, len(matrix), 4, matrix.shape[-1], generator=generator).double()
    torch.testing.assert_close(cov.color(cov.color_transposed(v)), v @ matrix, rtol=0, atol=1e-5)
    torch.testing.assert_close(cov.whiten(cov.color(v)), v)
    torch.testing.assert_close(cov.whiten_transposed(cov.color_transposed(v)), v)
    torch.testing.assert_close(cov.color(v) @ w.mT, v @ cov.color_transposed(w).mT)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("grid", "length"), [((61,), 1.5), ((24, 31), (0.5, 0.7))])
def test_fft_covariance_is_the_correlation_by_distance(kernel, grid, length, generator):
    points = torch.cartesian_prod(*map(torch.arange, grid)).view(-1, len(grid)).double()
    apart = (points[:, None] - points).abs()
    distance = (apart.minimum(torch.tensor(grid) - apart) / torch.tensor(length)).norm(dim=-1)
    variance = 0.5 + torch.rand(2, len(points), generator=generator, dtype=torch.float64)
    expected = KERNELS[kernel](distance) * (variance[:, None] * variance[..., None]).sqrt()
    cov = da.FFTCovariance(grid, 0.1 * torch.tensor(length), variance, kernel, spacing=0.1)
    check_roots(cov, expected, generator)


def test_channels_are_independent_and_long_scales_keep_their_variance():
    like = torch.zeros(24, dtype=torch.float64)
    one = da.FFTCovariance((3, 4), 3.0, 2.0, "soar").matrix(like[:12])[0]
    torch.testing.assert_close(one.diagonal(), like[:12] + 2)
    for two in (
        da.FFTCovariance((2, 3, 4), 3, 2, "soar"),
        da.FFTCovariance((3, 4), 3, 2, "SOAR", channels=2),
    ):
        torch.testing.assert_close(two.matrix(like)[0], torch.block_diag(one, one))


@pytest.mark.parametrize("members", [(), (3,)])
def test_low_rank_covariance(members, generator):
    states = torch.randn(*members, 4, 9, generator=generator, dtype=torch.float64)
    variance = 0.1 + torch.rand(9, generator=generator, dtype=torch.float64)
    expected = torch.stack([s.T.cov() + variance.diag() for s in states.view(-1, 4, 9)])
    cov = da.LowRankCovariance.from_ensemble(states, variance)
    check_roots(cov, expected, generator)
    last = torch.tensor([len(expected) - 1])
    check_roots(cov.flatten(members).select(last), expected[last], generator)


def test_a_large_covariance_forms_no_matrix(generator):
    cov, zero = da.FFTCovariance((500, 600), 2.0, 4.0), torch.zeros(300_000)
    noise = da.perturb(zero, cov, generator=generator)
    assert noise.dtype == torch.float32 and noise.std() == pytest.approx(2, rel=0.03)
    with pytest.raises(MemoryError, match="GiB"):
        cov.matrix(zero)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: da.FFTCovariance(10, 0), "length_scale"),
        (lambda: da.FFTCovariance(10, 11), "exceed the grid"),
        (lambda: da.FFTCovariance(10, (1, 2)), "length_scale"),
        (lambda: da.FFTCovariance(10, 1, kernel="box"), "kernel"),
        (lambda: da.FFTCovariance(10, 1, [1, 2]), "variance has shape"),
        (lambda: da.FFTCovariance(10, 1, nugget=0), "nugget"),
        (lambda: da.FFTCovariance((2, 2, 2, 2), 1), "shape"),
        (lambda: da.LowRankCovariance([1.0, 2.0], 1), "factor"),
        (lambda: da.LowRankCovariance([[1.0], [2.0]], 0), "positive"),
        (lambda: da.LowRankCovariance.from_ensemble([[1.0, 2.0]], 1), "N ≥ 2"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
