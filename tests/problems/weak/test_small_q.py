"""A tiny Q makes the cost stiff. Searches must neither crawl nor take that for convergence."""

import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear
from torch.testing import assert_close

import torchda as da
from tests.problems.weak.test_weak_nonlinear import exact, true_runs
from tests.solvers.default.test_weak_default import chaotic

MODEL = da.models.Lorenz63(0.01, "rk2")
SEARCHES = [da.Armijo(), da.Regularization(), da.SmoothDamping()]


def short(dtype=np.float64):
    seen = da.Observations(np.array([[2, 3, 4], [9, 15, 9]], dtype), [10, 30], 1.0)
    return da.WeakConstraint(MODEL, seen, np.array([1, 1, 4], dtype), 4.0, 1e-8)


@pytest.fixture(scope="module")
def minimum():
    """As Q shrinks, the weak constraint becomes the strong one."""
    return da.solve(da.StrongConstraint(MODEL, short().observations, [1, 1, 4], 4.0)).x


@pytest.mark.parametrize("search", SEARCHES)
def test_searches_take_about_as_many_steps_as_gauss_newton(generator, search):
    problem, _ = chaotic(generator, MODEL, 6, 200, 10, [0, 2], 1e-8, 1)
    full = da.solve(problem, da.GaussNewton(), backend="native")
    solution = da.solve(problem, da.GaussNewton(search=search), backend="native")
    assert solution.iterations.max() <= 20
    assert_close(solution.x, full.x, rtol=0, atol=1e-4)
    alone = da.solve(problem.select([3]), da.GaussNewton(search=search), backend="native")
    assert alone.evaluations[0] == solution.evaluations[3]


@pytest.mark.parametrize("step", [da.Direct(), da.ConjugateGradient()])
def test_eager_steps_are_corrected_too(minimum, step):
    solver = da.GaussNewton(search=da.Armijo(), step=step)
    solution = da.solve(short(), solver, backend="eager", ftol=1e-7)
    assert solution.iterations <= 20
    assert_close(solution.x[0], minimum, rtol=0, atol=1e-3)


@pytest.mark.parametrize("budget", [3, 4, 5, 8, 9])
def test_corrections_count_against_the_budget(budget):
    solution = da.solve(short(), da.LevenbergMarquardt(), max_evaluations=budget, backend="native")
    assert budget - 1 <= solution.evaluations == solution.history.evaluations.max() <= budget


@pytest.mark.parametrize("limit", [{"ftol": 1e-5}, {"xtol": 1e-5}])
def test_a_damped_first_step_does_not_meet_a_tolerance(minimum, limit):
    solution = da.solve(short(), da.LevenbergMarquardt(), backend="native", **limit)
    assert_close(solution.x[0], minimum, rtol=0, atol=1e-3)


@pytest.mark.parametrize("solver", [None, da.GaussNewton()])
def test_float32_does_not_converge_at_the_first_guess(minimum, solver):
    solution = da.solve(short(np.float32), solver)
    assert_close(solution.x[0], minimum.float(), rtol=0, atol=0.01)


@pytest.mark.parametrize("backend", ["auto", "native"])
def test_bounds_with_a_dense_q_agree_with_scipy(backend):
    q, y = 0.1 * (np.eye(2) + 0.8), np.random.default_rng(0).normal(size=(6, 2))
    errors = np.kron(np.eye(6)[1:] - 0.9 * np.eye(6)[:-1], np.linalg.inv(np.linalg.cholesky(q)))
    matrix, target = np.vstack([np.eye(12), errors]), np.r_[y.ravel(), np.zeros(10)]
    fit = lsq_linear(matrix, target, bounds=(-0.1, 0.2), method="bvls")
    seen = da.Observations(y, range(6), 1.0)
    problem = da.WeakConstraint(lambda x: 0.9 * x, seen, [0, 0], None, q, bounds=(-0.1, 0.2))
    np.testing.assert_allclose(da.solve(problem, backend=backend).x.flatten(), fit.x, atol=1e-6)


def test_steps_that_diverge_for_want_of_observations_are_singular(generator):
    model = da.models.Lorenz96(40, 0.0025, "euler")
    truth = true_runs(model, 2, 500, generator)
    guess = da.perturb(truth, 1.0, generator=generator)
    seen = exact(truth, [0, 20])
    problem = da.WeakConstraint.from_alpha(model, seen, guess[:, 0], 0.004, first_guess=guess)
    with pytest.warns(da.ConvergenceWarning, match="observe more"):
        solution = da.solve(problem, da.GaussNewton(), backend="native")
    assert (solution.status == da.Status.SINGULAR).all()


def test_steps_that_diverge_on_a_well_observed_problem_say_so():
    seen = da.Observations([[0.1], [0.1]], [0, 1], 1.0, torch.sqrt)
    with pytest.warns(da.ConvergenceWarning, match="DIVERGED"):
        da.solve(da.WeakConstraint(lambda x: x, seen, [100.0], None, 1.0), da.GaussNewton())
