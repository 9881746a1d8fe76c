"""Linear-Gaussian models, where a dense solve or a Kalman smoother gives the exact answer."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchda as da
from torchda.engine import Engine


class Affine(nn.Module):
    def __init__(self, matrix, drift):
        super().__init__()
        self.register_buffer("matrix", matrix)
        self.drift = nn.Parameter(drift)

    def forward(self, x, t):
        return x @ self.matrix.T + self.drift * (1 + t / 4)


def random_case(seed, n=None):
    """Return a problem of 3 members, and each one's whitened dense Jacobian and right side."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    def definite(*shape):
        root = normal(*shape, shape[-1])
        return root @ root.mT + torch.eye(shape[-1])

    n, steps, batch = n or 2 + seed % 2, 6, 3
    model, background, b = Affine(normal(n, n) / n**0.5, normal(n)), normal(batch, n), definite(n)
    time = [(), (steps,), (batch, steps), (batch, 1)][seed % 4]
    q = definite(*time, n) if seed % 8 < 4 else normal(*time, n).exp().diag_embed()
    given = q[:, 0] if seed % 4 == 3 else q
    cov = (
        da.DenseCovariance(given)
        if seed % 8 < 4
        else da.DiagonalCovariance(given.diagonal(0, -1, -2))
    )
    h, r, values, at = normal(2, n), definite(2), normal(batch, 4, 2), [5, 0, 2, 2]
    values[0, 2, 1] = torch.nan
    picked, estimate = normal(batch, 2, 1), {"drift": 0.5} if seed % 3 else None
    observations = [da.Observations(values, at, r, h), da.Observations(picked, [1, 4], 0.25, [1])]
    cov = da.PerStep(cov) if seed % 4 in (1, 2) else cov
    problem = da.WeakConstraint(model, observations, background, b, cov, estimate, steps=steps)

    units = torch.eye((steps + 1 + bool(estimate)) * n, dtype=torch.float64).unflatten(0, (-1, n))
    systems, drift, one = [], model.drift.detach(), torch.eye(n, dtype=torch.float64)
    for i in range(batch):
        terms = [(units[0], background[i], b), *([(units[-1], drift, one / 2)] if estimate else [])]
        for k in range(steps):
            rows, gain = units[k + 1] - model.matrix @ units[k], 1 + k / 4
            pair = (rows - gain * units[-1], 0 * drift) if estimate else (rows, gain * drift)
            terms.append((*pair, q.expand(batch, steps, n, n)[i, k]))
        for k, y in zip(at, values[i], strict=True):
            seen = ~y.isnan()
            terms.append((h[seen] @ units[k], y[seen], r[seen][:, seen]))
        terms += [
            (units[k][1:2], y, one[:1, :1] / 4) for k, y in zip([1, 4], picked[i], strict=True)
        ]
        whitened = [
            torch.linalg.cholesky(c).inverse() @ torch.cat([rows, y[:, None]], 1)
            for rows, y, c in terms
        ]
        systems.append(torch.cat(whitened))
    return problem, systems


@pytest.mark.parametrize("backend", ["eager", "native"])
@pytest.mark.parametrize(("seed", "n"), [*((seed, None) for seed in range(8)), (1, 5), (6, 9)])
def test_one_step_equals_a_dense_solve(seed, n, backend, monkeypatch):
    if backend == "native":  # a kernel that does not build must not hide behind the fallback
        monkeypatch.delattr("torchda.problems.weak.system.ChainSolver")
    problem, systems = random_case(seed, n)
    solution = da.solve(problem, da.GaussNewton(), max_iterations=1, backend=backend)
    n, size = problem.n, solution.x[0].numel()
    for i, system in enumerate(systems):
        jacobian, target = system[:, :-1], system[:, -1]
        covariance = (jacobian.T @ jacobian).inverse()
        mean, std = covariance @ jacobian.T @ target, covariance.diagonal().sqrt()
        assert_close(solution.x[i].flatten(), mean[:size], rtol=1e-9, atol=1e-10)
        assert_close(solution.std[i].flatten(), std[:size], rtol=1e-9, atol=0)
        assert_close(solution.cost[i], (jacobian @ mean - target).square().sum() / 2)
        block = [*range(3 * n, 4 * n), *range(size, len(mean))]
        assert_close(solution.covariance(3)[i], covariance[block][:, block])
        if solution.parameters:
            assert_close(solution.parameters["drift"][i], mean[size:])
            assert_close(solution.parameter_std["drift"][i], std[size:])


@pytest.mark.parametrize("seed", range(8))
def test_products_equal_the_dense_normal_equations(seed, generator):
    problem, systems = random_case(seed)
    members = torch.tensor([2, 0])
    with torch.no_grad():
        objective = problem.bind(Engine("eager"), "products")
        z, v = torch.randn(2, 2, len(objective.prior), generator=generator, dtype=torch.float64)
        linear = objective.linearize(z, members)
        assert_close(linear.value, objective.select(members).residual(z))
    for row, i in enumerate(members):
        jacobian, target = systems[i][:, :-1], systems[i][:, -1]
        assert_close(linear.pull(linear.push(v))[row], jacobian.T @ jacobian @ v[row])
        assert_close(linear.pull(linear.value)[row], jacobian.T @ (jacobian @ z[row] - target))


@pytest.mark.parametrize("backend", ["eager", "native"])
@pytest.mark.parametrize("name", ["full", "gaps"])
def test_nile_equals_the_kalman_smoother(data, name, backend):
    table = np.genfromtxt(data / "nile" / f"smoother_{name}.csv", delimiter=",", names=True)
    observations = da.Observations(table["observed"][:, None], range(100), 15099.0)
    problem = da.WeakConstraint(lambda x: x, observations, [1000.0], 1e6, 1469.1)
    solution = da.solve(problem, backend=backend)
    assert solution.converged
    np.testing.assert_allclose(solution.x[:, 0], table["smoothed_mean"], rtol=1e-8)
    np.testing.assert_allclose(solution.std[:, 0] ** 2, table["smoothed_var"], rtol=1e-8)
