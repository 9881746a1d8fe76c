import copy

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares

import torchda as da
from tests.twins import SOLVERS, lorenz63_run, lorenz63_twin, random_cov, whitened

BACKENDS = ["eager", "native"]


def gappy_case(seed):
    """Two instruments, one nonlinear, with correlated errors, gaps, and an unknown parameter."""
    rng = np.random.default_rng(seed)
    truth = lorenz63_run([-5.0, -7.0, 20.0], 12)
    b, r = random_cov(rng, 3), random_cov(rng, 3)
    background = truth[0] + rng.standard_normal(3)
    steps, other_steps = [7, 0, 3, 12], [5, 7]
    values = truth[steps] + rng.standard_normal((4, 3))
    values[rng.random((4, 3)) < 0.35] = np.nan
    other = np.log(truth[other_steps, 2:]) + 0.1 * rng.standard_normal((2, 1))

    def residual(z):
        states = lorenz63_run(z[:3], 12, rho=z[3])
        rows = [whitened(r, states[k] - y) for k, y in zip(steps, values, strict=True)]
        second = (np.log(states[other_steps, 2]) - other[:, 0]) / 0.1
        return np.concatenate([whitened(b, z[:3] - background), *rows, second, [(z[3] - 27) / 2]])

    observations = [
        da.Observations(values, steps, r),
        da.Observations(other, other_steps, 0.01, operator=lambda x: x[:, 2:].log()),
    ]
    model = da.models.Lorenz63(dt=0.025, scheme="rk2", rho=27.0)
    return (
        da.StrongConstraint(model, observations, background, b, {"rho": 4.0}),
        residual,
        background,
    )


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", SOLVERS)
def test_estimate_and_posterior_agree_with_scipy(name, backend, device):
    if backend == "native" and device.type != "cpu":
        pytest.skip("the native back end is for the CPU")
    problem, residual, background = gappy_case(list(SOLVERS).index(name))
    fit = least_squares(residual, [*background, 27], "3-point", ftol=1e-15, xtol=1e-15, gtol=1e-15)
    solution = da.solve(problem.to(device), SOLVERS[name], backend=backend).to("cpu")
    covariance = np.linalg.inv(fit.jac.T @ fit.jac)
    assert solution.converged and solution.backend == backend
    assert solution.cost == pytest.approx(fit.cost, rel=1e-10)
    np.testing.assert_allclose([*solution.x, solution.parameters["rho"]], fit.x, atol=1e-6)
    np.testing.assert_allclose(solution.covariance(), covariance, atol=1e-6)
    std = [*solution.std, solution.parameter_std["rho"]]
    np.testing.assert_allclose(std, np.diag(covariance) ** 0.5, rtol=1e-6)
    np.testing.assert_allclose(
        solution.trajectory, lorenz63_run(fit.x[:3], 12, rho=fit.x[3]), atol=1e-5
    )
    assert problem.model.rho.item() == 27


@pytest.mark.parametrize("seed", range(5))
def test_a_gap_is_a_deleted_observation_in_cost_and_gradient(seed):
    problem, residual, background = gappy_case(seed)

    def cost(x):
        return 0.5 * (residual(np.append(x, 27)) ** 2).sum()

    x = background + 0.3
    differences = [(cost(x + h) - cost(x - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert problem.cost(x) == pytest.approx(cost(x), rel=1e-12)
    np.testing.assert_allclose(problem.gradient(x), differences, rtol=1e-6)


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_operator_may_be_undefined_where_nothing_was_observed(backend):
    values = [[0.0, np.nan], [0.1, np.nan]]
    given = {"background": [1.5, -2.0], "background_cov": 1.0}
    gappy = da.StrongConstraint(torch.sin, da.Observations(values, [0, 1], 0.1, torch.log), **given)
    kept = da.Observations([[0.0], [0.1]], [0, 1], 0.1, lambda x: x[:, :1].log())
    expected = da.solve(da.StrongConstraint(torch.sin, kept, **given), backend=backend)
    torch.testing.assert_close(da.solve(gappy, backend=backend).x, expected.x)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_linear_model_gives_the_gaussian_posterior_at_every_step(backend):
    rng = np.random.default_rng(0)
    a, h, b = (
        np.eye(4) + 0.2 * rng.standard_normal((4, 4)),
        rng.standard_normal((2, 4)),
        random_cov(rng, 4),
    )
    xb, y, matrix = rng.standard_normal((2, 1, 4)), rng.standard_normal((3, 2, 2)), torch.tensor(a)
    observations = da.Observations(y, [1, 3], [0.5, 2.0], operator=h)
    problem = da.StrongConstraint(lambda x: x @ matrix.T, observations, xb, b, steps=5)
    solution = da.solve(problem, backend=backend)

    powers = np.array([np.linalg.matrix_power(a, k) for k in range(6)])
    g = np.concatenate(h @ powers[[1, 3]])
    gain = b @ g.T @ np.linalg.inv(g @ b @ g.T + np.diag([0.5, 2.0] * 2))
    posterior = powers @ (b - gain @ g @ b) @ powers.transpose(0, 2, 1)
    np.testing.assert_allclose(solution.x, xb + (y.reshape(3, 4) - xb @ g.T) @ gain.T, atol=1e-7)
    np.testing.assert_allclose(solution.covariance(5)[1, 2], posterior[5], atol=1e-10)
    np.testing.assert_allclose(solution.trajectory_std[0, 0] ** 2, posterior.diagonal(0, 1, 2))
    torch.testing.assert_close(torch.stack(list(solution.stream()), -2), solution.trajectory)
    torch.testing.assert_close(solution.states([4, 1]), solution.trajectory[..., [4, 1], :])


@pytest.mark.parametrize("backend", BACKENDS)
def test_per_member_covariances_give_each_member_its_own_result(backend):
    rng = np.random.default_rng(1)
    problem, _ = lorenz63_twin(3, [4, 8])
    values, background = problem.observations[0].values, problem.background
    b, r = np.stack([random_cov(rng, 3) for _ in range(3)]), rng.uniform(0.5, 2, (3, 2))

    def solve(values, r, background, b):
        observations = da.Observations(values, [4, 8], r, [0, 2])
        return da.solve(
            da.StrongConstraint(problem.model, observations, background, b), backend=backend
        )

    together = solve(values, da.DiagonalCovariance(r), background, da.DenseCovariance(b))
    alone = solve(values[1], r[1], background[1], b[1])
    torch.testing.assert_close(together.x[1], alone.x)
    torch.testing.assert_close(together.std[1], alone.std)


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_undetermined_unknown_is_flagged_and_the_others_keep_their_errors(backend):
    # Only the sum of the first two variables is seen, and the last not at all.
    observations = da.Observations([[3.0, 1.0]], [1], 0.25, [[1, 1, 0, 0], [0, 0, 2, 0]])
    with pytest.warns(da.ConvergenceWarning, match="SINGULAR"):
        solution = da.solve(
            da.StrongConstraint(lambda x: x, observations, [0, 0, 0, 0]), backend=backend
        )
    assert solution.undetermined.tolist() == [True, True, False, True]
    assert solution.std[2] == pytest.approx(0.25) and solution.cost < 1e-20


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", SOLVERS)
def test_float32_stays_float32_and_converges(name, backend):
    problem, _ = lorenz63_twin(20, [3, 6, 9])
    single = da.solve(problem.to(torch.float32), SOLVERS[name], backend=backend)
    double = da.solve(problem, backend="native")
    assert single.converged.all()
    assert {t.dtype for t in (single.x, single.cost, single.std, single.trajectory)} == {
        torch.float32
    }
    torch.testing.assert_close(single.x.double(), double.x, atol=5e-3, rtol=0)


def test_results_read_later_use_the_model_as_it_was():
    problem, _ = lorenz63_twin(2, [5])
    before = copy.deepcopy(problem.model)
    solution = da.solve(problem, backend="eager")
    problem.model.rho.data.fill_(10)
    torch.testing.assert_close(solution.trajectory, da.rollout(before, solution.x, 5))
    assert not solution.trajectory.requires_grad and problem.model.rho.grad is None


def test_costs_are_implausible_only_where_the_errors_are_understated():
    problem, _ = lorenz63_twin(200, [2, 4, 6, 8])
    problem.instruments[0].values[0, 1] += 30
    solution = da.solve(problem)
    assert solution.implausible.nonzero().flatten().tolist() == [0]
    assert (2 * solution.cost[1:]).mean() == pytest.approx(8, rel=0.1)
