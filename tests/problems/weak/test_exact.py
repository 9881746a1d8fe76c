"""Variances of 0 in B and Q, against a Kalman smoother and against SciPy on the reduced problem."""

import functools

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares, minimize

import torchda as da

T, R = 6, 0.2
RANDOM = np.random.default_rng(0)
A = np.eye(3) + 0.3 * RANDOM.normal(size=(3, 3))
VALUES, XB = RANDOM.normal(size=(2, T + 1, 2)), np.array([0.5, -0.2, 0.3])
DENSE = np.array([[0.3, 0, 0.1], [0, 0, 0], [0.1, 0, 0.2]])
VARYING = RANDOM.uniform(0.1, 1, (2, T, 3)) * (RANDOM.uniform(size=(2, T, 3)) < 0.5)
#: B and Q as the user gives them, and as matrices.
CASES = {
    "known": ([0.0, 1, 2], 0.1, np.diag([0.0, 1, 2]), 0.1 * np.eye(3)),
    "diagonal": (1.0, [0.0, 0.2, 0], np.eye(3), np.diag([0, 0.2, 0])),
    "dense": (DENSE, DENSE, DENSE, DENSE),
    "none": ([1.0, 0, 2], 0.0, np.diag([1.0, 0, 2]), np.zeros((3, 3))),
    "nothing free": (0.0, 0.0, np.zeros((3, 3)), np.zeros((3, 3))),
    "varying": (
        da.DiagonalCovariance([[0.0, 1, 1], [1, 1, 0]]),
        da.PerStep(da.DiagonalCovariance(VARYING)),
        np.array([[0.0, 1, 1], [1, 1, 0]])[..., None] * np.eye(3),
        VARYING[..., None] * np.eye(3),
    ),
}
SOLVERS = {
    "default": None,
    "full": da.GaussNewton(),
    "armijo": da.GaussNewton(da.Armijo()),
    "regularized": da.GaussNewton(da.Regularization()),
    "cg": da.GaussNewton(da.Armijo(), da.ConjugateGradient()),
    "damped cg": da.LevenbergMarquardt(step=da.ConjugateGradient()),
    "alternating": da.GaussNewton(da.Armijo(), da.Alternating()),
}


def smoother(values, b, q):
    """Bryson and Frazier's form, which inverts neither B nor Q. Returns the cost too."""
    h, mean, cov, kept, cost = np.eye(3)[:2], XB, b, [], 0.0
    for k, y in enumerate(values):
        inverse, miss = np.linalg.inv(h @ cov @ h.T + R * np.eye(2)), y - h @ mean
        onward = A @ (np.eye(3) - cov @ h.T @ inverse @ h)
        kept.append((mean, cov, inverse, miss, onward))
        cost += miss @ inverse @ miss / 2
        mean, cov = A @ (mean + cov @ h.T @ inverse @ miss), onward @ cov @ A.T + q[min(k, T - 1)]
    r, n, means, covs = np.zeros(3), np.zeros((3, 3)), [], []
    for mean, cov, inverse, miss, onward in kept[::-1]:
        r, n = h.T @ inverse @ miss + onward.T @ r, h.T @ inverse @ h + onward.T @ n @ onward
        means.append(mean + cov @ r)
        covs.append(cov - cov @ n @ cov)
    return np.array(means[::-1]), np.array(covs[::-1]), cost


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    ("solver", "backend"), [("default", "eager"), ("full", "native"), ("cg", "auto")]
)
def test_a_linear_model_gives_the_kalman_smoother(case, solver, backend):
    b, q, *matrices = CASES[case]
    matrix, observations = torch.tensor(A), da.Observations(VALUES, range(T + 1), R, [0, 1])
    problem = da.WeakConstraint(lambda x: x @ matrix.T, observations, XB, b, q)
    solution = da.solve(problem, SOLVERS[solver], backend=backend)
    b, q = np.broadcast_to(matrices[0], (2, 3, 3)), np.broadcast_to(matrices[1], (2, T, 3, 3))
    mean, cov, cost = map(np.array, zip(*map(smoother, VALUES, b, q), strict=True))
    assert solution.converged.all()
    np.testing.assert_allclose(solution.x, mean, atol=1e-6)
    np.testing.assert_allclose(solution.cost, cost, rtol=1e-10)
    np.testing.assert_allclose(problem.cost(mean), cost, rtol=1e-10)
    np.testing.assert_allclose(problem.gradient(mean), 0, atol=1e-8)
    np.testing.assert_allclose(solution.std**2, np.einsum("...ii->...i", cov), atol=1e-10)
    np.testing.assert_allclose(solution.covariance(3), cov[:, 3], atol=1e-10)
    assert np.abs(solution.model_error.numpy()[np.einsum("...ii->...i", q) == 0]).sum() < 1e-13
    assert not solution.std[:, 0].numpy()[np.einsum("...ii->...i", b) == 0].any()
    if solver == "cg":
        sampled, _ = solution.sample_std(400, generator=torch.Generator().manual_seed(0))
        np.testing.assert_allclose(sampled, solution.std, rtol=0.2, atol=1e-12)


class Pendulum(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = torch.nn.Parameter(torch.tensor(0.3, dtype=torch.float64))

    def forward(self, x, u):
        angle, speed = x.unbind(1)
        return torch.stack(
            [angle + self.rate * speed.tanh(), speed - 0.4 * angle.sin() + u[:, 0]], 1
        )


STEPS = 17
PUSH = 0.1 * RANDOM.normal(size=(STEPS, 1))
ANGLES = np.cos(0.4 * np.arange(STEPS + 1))[:, None] + 0.05 * RANDOM.normal(size=(STEPS + 1, 1))
GUESS = np.c_[ANGLES, -np.sin(0.4 * np.arange(STEPS + 1))]


def pendulum(b=(0.0, 1.0), start=(1.0, 0.0), inputs=PUSH, std=0.1, **options):
    values = da.Observations(ANGLES, range(STEPS + 1), std**2, [0])
    return da.WeakConstraint(
        Pendulum(),
        values,
        start,
        b,
        [0.0, 0.01],
        ["rate"],
        inputs=inputs,
        first_guess=GUESS,
        **options,
    )


def angles(z):
    """The unknowns are the first angle, the speeds and the rate."""
    return z[0] + np.r_[0, np.cumsum(z[-1] * np.tanh(z[1:-2]))]


def residuals(z, background=True):
    errors = z[2:-1] - z[1:-2] + 0.4 * np.sin(angles(z)[:-1]) - PUSH[:, 0]
    return np.r_[z[1] * background, errors / 0.1, (angles(z) - ANGLES[:, 0]) / 0.1]


@functools.cache
def reduced(known=True, limit=np.inf):
    """Return SciPy's states and its fit, with the first angle ``known`` to be 1, or free."""
    given, guess = ([1.0], []) if known else ([], [1.0])
    upper = np.r_[[np.inf] * len(guess), [limit] * (STEPS + 1), np.inf]
    fit = least_squares(
        lambda z: residuals(np.r_[given, z], known),
        np.r_[guess, np.zeros(STEPS + 1), 0.3],
        "3-point",
        (-upper, upper),
        **dict.fromkeys(("ftol", "xtol", "gtol"), 1e-14),
    )
    z = np.r_[given, fit.x]
    return np.c_[angles(z), z[1:-1]], fit


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_nonlinear_model_gives_the_reduced_problems_minimum(solver, known):
    states, fit = reduced(known)
    problem = pendulum() if known else pendulum(None)
    solution = da.solve(problem, SOLVERS[solver], backend="native")
    assert solution.converged
    np.testing.assert_allclose(solution.x, states, atol=1e-5)
    np.testing.assert_allclose(solution.cost, fit.cost, rtol=1e-9)
    assert solution.model_error[:, 0].abs().max() < 1e-15
    std = np.linalg.inv(fit.jac.T @ fit.jac)[-1, -1] ** 0.5
    np.testing.assert_allclose(solution.parameter_std["rate"], std, rtol=1e-4)


@pytest.mark.parametrize(
    ("solver", "backend"), [("default", "eager"), ("armijo", "native"), ("damped cg", "native")]
)
def test_bounds_on_the_free_variables(solver, backend):
    states, _ = reduced(limit=0.7)
    problem = pendulum(bounds=([-9, -0.7], [9, 0.7]))
    solution = da.solve(problem, SOLVERS[solver], backend=backend)
    assert solution.converged
    assert solution.x[:, 1].abs().max() == 0.7
    np.testing.assert_allclose(solution.x, states, atol=1e-5)


@pytest.mark.parametrize(
    ("solver", "backend"), [("default", "eager"), ("armijo", "native"), ("cg", "native")]
)
def test_bounds_on_a_variable_whose_equation_is_exact(solver, backend):
    fit = minimize(
        lambda z: (residuals(np.r_[1, z]) ** 2).sum() / 2,
        np.r_[GUESS[:, 1], 0.3],
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda z: angles(np.r_[1, z]) + 0.8},
        tol=1e-13,
    )
    solution = da.solve(pendulum(bounds=([-0.8, -9], None)), SOLVERS[solver], backend=backend)
    assert solution.converged
    assert -0.8 <= solution.x[:, 0].min() < -0.8 + 1e-8
    assert solution.model_error[:, 0].abs().max() < 1e-15
    np.testing.assert_allclose(solution.x[:, 1], fit.x[:-1], atol=1e-5)
    np.testing.assert_allclose(solution.cost, fit.fun, rtol=1e-6)


def test_bounds_that_cannot_be_met():
    with pytest.raises(ValueError, match="variable 0 of background is outside bounds"):
        pendulum(bounds=(None, 0.5))
    observations = da.Observations([[1.0]], [2], 1.0)
    problem = da.WeakConstraint(lambda x: x + 1, observations, [0.0], 0.0, 0.0, bounds=(0, 1.5))
    with pytest.warns(da.ConvergenceWarning):
        assert not da.solve(problem).converged


@pytest.mark.parametrize("backend", ["eager", "native"])
def test_gtol_is_on_the_reduced_gradient(backend):
    problem = pendulum()
    solution = da.solve(problem, da.GaussNewton(), gtol=1e-6, backend=backend)
    assert solution.converged
    assert problem.gradient(solution.x, solution.parameters).norm() <= 1e-6


@pytest.mark.parametrize("solver", ["full", "cg"])
@pytest.mark.parametrize(("name", "value"), [("start", [1.0, 0]), ("inputs", PUSH), ("std", 0.1)])
def test_gradients_equal_finite_differences(solver, name, value):
    def total(value, solver="full"):
        posed = pendulum(**{name: value})
        solution = da.solve(posed, SOLVERS[solver], differentiable=True, backend="native")
        return solution.x.sin().sum() + solution.cost + solution.parameters["rate"]

    value = torch.tensor(value, dtype=torch.float64, requires_grad=True)
    change = torch.tensor(np.random.default_rng(1).normal(size=value.shape)) * 1e-4
    (gradient,) = torch.autograd.grad(total(value, solver), value)
    with torch.no_grad():
        expected = (total(value + change) - total(value - change)) / 2
    torch.testing.assert_close((gradient * change).sum(), expected, rtol=1e-3, atol=0)
