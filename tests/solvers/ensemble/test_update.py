import numpy as np
import pytest
import scipy.linalg
import torch

import torchda as da
from tests.solvers.ensemble.linear import close
from torchda.linalg.root import inverse_root
from torchda.solvers.ensemble.update import Patch, local_update, rotation, update, zero_sum_basis


def normal(generator, *shape):
    return torch.randn(shape, generator=generator, dtype=torch.float64)


@pytest.mark.parametrize("lanes", [False, True])
@pytest.mark.parametrize(("n", "rank"), [(1, 1), (2, 5), (7, 2), (24, 40), (5, 0)])
def test_inverse_root_matches_scipy_and_isolates_nan(generator, lanes, n, rank):
    y = normal(generator, 19, n, rank) * torch.logspace(-3, 2, 19)[:, None, None]
    gram = y @ y.mT
    root = inverse_root(gram, lanes)
    close(root, np.array([np.linalg.inv(scipy.linalg.sqrtm(np.eye(n) + g)) for g in gram.numpy()]))
    gram[3, 0, 0] = torch.nan
    spoiled = inverse_root(gram, lanes)
    assert spoiled[3].isnan().any()
    assert torch.equal(spoiled[4:], root[4:]) and torch.equal(spoiled[:3], root[:3])


@pytest.mark.parametrize("rank", [0, 1, 6])
def test_inverse_root_has_a_gradient_at_repeated_eigenvalues(generator, rank):
    y, shift = normal(generator, 2, 4, rank), torch.zeros(4, 4).double().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda s: inverse_root(y @ y.mT + s + s.T + 0.1 * torch.eye(4)), shift
    )


def kalman(anomalies, misfit, noise, variance=1.0):
    """Return the gain's update of each member, the mean's, the covariance, and χ²."""
    y, scale = misfit - misfit.mean(0), len(misfit) - 1
    total = y.T @ y / scale + np.eye(y.shape[1]) * variance
    gain = anomalies.T @ y / scale @ np.linalg.inv(total)
    members, d = anomalies + (noise * np.sqrt(variance) - misfit) @ gain.T, -misfit.mean(0)
    cov = (anomalies.T @ anomalies - gain @ y.T @ anomalies) / scale
    return members, gain @ d, cov, d @ np.linalg.solve(total, d)


@pytest.mark.parametrize(("members", "p"), [(4, 9), (9, 4), (5, 5), (2, 1)])
def test_updates_follow_the_kalman_gain(generator, members, p):
    anomalies, misfit, noise = (normal(generator, 1, members, w) for w in (3, p, p))
    anomalies, noise = anomalies - anomalies.mean(1), noise - noise.mean(1)
    each, mean, cov, chi2 = kalman(*(t[0].numpy() for t in (anomalies, misfit, noise)))
    perturbed, square_root = (update(anomalies, misfit, e, False) for e in (noise, None))
    close(perturbed[0][0], each)
    close(square_root[0][0].mean(0), mean)
    close(square_root[0][0].T.cov(), cov)
    close(torch.cat([perturbed[1].chi2, square_root[1].chi2]), np.array([chi2, chi2]))


def test_a_local_update_divides_each_variance_by_its_taper(generator):
    anomalies, misfit, noise = (normal(generator, 1, 5, w) for w in (3, 4, 4))
    anomalies, taper = anomalies - anomalies.mean(1), normal(generator, 3, 4).sigmoid()
    patches = [Patch(slice(0, 2), torch.arange(4), taper[:2])]
    patches.append(Patch(slice(2, 3), torch.tensor([1, 3]), taper[2:, [1, 3]]))
    taper[2, [0, 2]] = 1e-30
    perturbed, square_root = (
        local_update(anomalies[:, :, None], misfit, e, patches, False)[0][0, :, 0]
        for e in (noise, None)
    )
    for j in range(3):
        each, mean, cov, _ = kalman(
            *(t[0].numpy() for t in (anomalies, misfit, noise)), 1 / taper[j].numpy()
        )
        close(perturbed[:, j], each[:, j])
        close(square_root[:, j].mean(), mean[j])
        close(square_root[:, j].var(), cov[j, j])


def test_rotations_keep_the_moments_and_prefer_no_direction(generator):
    noise = normal(generator, 4000, 3, 3)
    turn = rotation(noise, zero_sum_basis(4, noise).expand(4000, -1, -1))
    close(turn.mT @ turn, (torch.eye(4).double() - 0.25).expand(4000, 4, 4))
    close(turn.sum(1), np.zeros((4000, 4)))
    assert turn.mean(0).abs().max() < 0.03


def test_the_taper_is_gaspari_and_cohns():
    r = np.linspace(0.01, 2.5, 60)
    near = -(r**5) / 4 + r**4 / 2 + 5 * r**3 / 8 - 5 * r**2 / 3 + 1
    far = r**5 / 12 - r**4 / 2 + 5 * r**3 / 8 + 5 * r**2 / 3 - 5 * r + 4 - 2 / (3 * r)
    close(da.GaspariCohn(6.0)(3 * r), np.select([r <= 1, r <= 2], [near, far]))
    assert da.GaspariCohn(6.0)([0.0, 6.0]).tolist() == [1, 0]


@pytest.mark.parametrize(("lanes", "p"), [(False, 3), (True, 3), (True, 7)])
def test_the_factors_multiply_to_the_determinant(generator, lanes, p):
    misfit = normal(generator, 9, 5, p)
    factors = update(misfit[..., :0], misfit, None, lanes)[1].factors
    close(factors.prod(1), np.linalg.det([np.eye(p) + np.cov(row.numpy().T) for row in misfit]))
