"""A linear-Gaussian model, and its exact posterior from one dense formula."""

import numpy as np
import torch
from torch import nn

import torchda as da
from tests.twins import random_cov


class Linear(nn.Module):
    def __init__(self, matrix):
        super().__init__()
        self.matrix = nn.Parameter(torch.as_tensor(matrix))
        self.drift = nn.Parameter(torch.tensor(0.3, dtype=torch.float64))

    def forward(self, x):
        return x @ self.matrix.T + self.drift


class Case:
    """Three variables, seen through a matrix with correlated errors and gaps."""

    def __init__(self, seed=0, weak=True, drift_variance=0.0, p=2, steps=(0, 2, 3, 6, 7)):
        rng, self.n, self.steps, self.last = np.random.default_rng(seed), 3, list(steps), max(steps)
        self.a, self.h = 0.95 * np.linalg.qr(rng.normal(size=(3, 3)))[0], rng.normal(size=(p, 3))
        self.b, self.r, self.xb = random_cov(rng, 3), random_cov(rng, p), rng.normal(size=3)
        self.q = 0.2 * random_cov(rng, 3) * weak
        self.y = rng.normal(size=(len(steps), p))
        self.y[1, 0], self.y[3] = np.nan, np.nan
        self.weak, self.drift_variance = weak, drift_variance

    def observations(self, rows=slice(None)):
        return da.Observations(self.y[rows], self.steps[rows], self.r, self.h)

    def problem(self, batch=(), rows=slice(None)):
        given = Linear(self.a), self.observations(rows), np.tile(self.xb, (*batch, 1)), self.b
        estimate = {"drift": self.drift_variance} if self.drift_variance else None
        if self.weak:
            return da.WeakConstraint(*given, self.q, estimate)
        return da.StrongConstraint(*given, estimate)

    def exact_ensemble(self, members):
        """Return members whose sample mean and covariance are exactly the background's."""
        noise = np.random.default_rng(1).normal(size=(members, 3))
        white = np.linalg.qr(noise - noise.mean(0))[0] * np.sqrt(members - 1)
        return self.xb + white @ np.linalg.cholesky(self.b).T

    def posterior(self, until=np.inf):
        """Condition on steps up to ``until``. Return means and deviations, and χ².

        They are flat: the trajectory, then the drift.
        """
        size = 3 * (self.last + 1) + 1
        ties, mean, cov = np.eye(size), np.zeros(size), np.zeros((size, size))
        mean[:3], mean[-1], cov[:3, :3], cov[-1, -1] = self.xb, 0.3, self.b, self.drift_variance
        for k in range(3, size - 1, 3):
            ties[k : k + 3, k - 3 : k], ties[k : k + 3, -1] = -self.a, -1
            cov[k : k + 3, k : k + 3] = self.q
        inverse = np.linalg.inv(ties)
        mean, cov = inverse @ mean, inverse @ cov @ inverse.T
        picks = np.eye(self.last + 1)[self.steps]
        seen = (~np.isnan(self.y) & (np.array(self.steps) <= until)[:, None]).ravel()
        h = np.pad(np.kron(picks, self.h), ((0, 0), (0, 1)))[seen]
        total = h @ cov @ h.T + np.kron(np.eye(len(picks)), self.r)[np.ix_(seen, seen)]
        gain, innovation = cov @ h.T @ np.linalg.inv(total), self.y.ravel()[seen] - h @ mean
        chi2 = innovation @ np.linalg.solve(total, innovation)
        self.prior_mean, self.posterior_cov = mean, cov - gain @ h @ cov
        return mean + gain @ innovation, np.sqrt(np.diag(self.posterior_cov)), chi2

    def lagged(self, lag):
        """Return the mean and deviation at each observation time, given ``lag`` more of them."""
        ends = [self.steps[min(k + lag, len(self.steps) - 1)] for k in range(len(self.steps))]
        found = [
            [table[3 * step : 3 * step + 3] for table in self.posterior(end)[:2]]
            for step, end in zip(self.steps, ends, strict=True)
        ]
        return np.array(found).transpose(1, 0, 2)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def close(actual, expected, tolerance=1e-9):
    actual, expected = (torch.as_tensor(v).detach().cpu().numpy() for v in (actual, expected))
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)
