"""Small problems, and their costs written out in NumPy."""

import numpy as np
import torch

import torchda as da

SOLVERS = {
    "GN": da.GaussNewton(),
    "LS": da.GaussNewton(search=da.Armijo()),
    "REG": da.GaussNewton(search=da.Regularization()),
    "LM": da.LevenbergMarquardt(),
    "default": None,
}


def lorenz63_step(x, dt=0.025, rho=28.0):
    def f(v):
        return np.array(
            [10 * (v[1] - v[0]), v[0] * (rho - v[2]) - v[1], v[0] * v[1] - 8 / 3 * v[2]]
        )

    return x + dt / 2 * (f(x) + f(x + dt * f(x)))


def lorenz63_run(x, steps, **options):
    states = [np.asarray(x, float)]
    for _ in range(steps):
        states.append(lorenz63_step(states[-1], **options))
    return np.array(states)


def random_cov(rng, n):
    root = rng.standard_normal((n, n))
    return root @ root.T / n + 0.5 * np.eye(n)


def whitened(cov, misfit):
    """Drop the gaps, then whiten by the rest of the covariance."""
    seen = ~np.isnan(misfit)
    return np.linalg.solve(np.linalg.cholesky(cov[np.ix_(seen, seen)]), misfit[seen])


def lorenz63_twin(members, steps, background_cov=1.0, seed=0, spin_up=200):
    """Return a problem whose members each have their own truth, and the true initial states."""
    generator = torch.Generator().manual_seed(seed)
    model = da.models.Lorenz63(dt=0.025, scheme="rk2")
    x0 = da.spin_up(model, 10 * torch.rand(members, 3, generator=generator).double(), spin_up)
    truth = da.rollout(model, x0, max(steps))
    observations = da.observe(truth, steps, 1.0, [0, 2], generator=generator)
    background = da.perturb(x0, background_cov, generator=generator)
    return da.StrongConstraint(model, observations, background, background_cov), x0
