"""CONVERGED is a minimum: not a valley to infinity, a kink, or a step that damping made small."""

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares
from torch.testing import assert_close

import torchda as da
from torchda import Status

pytestmark = pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")
F = torch.float64
CG = da.ConjugateGradient()
SOLVERS = {
    "default": None,
    "LM": da.LevenbergMarquardt(),
    "LM-CG": da.LevenbergMarquardt(step=CG),
    "LS": da.GaussNewton(da.Armijo()),
    "LS-CG": da.GaussNewton(da.Armijo(), CG),
}
T = torch.linspace(0.1, 2, 12, dtype=F)


def beale(p):
    return p.new_tensor([1.5, 2.25, 2.625]) - p[:, :1] * (1 - p[:, 1:] ** p.new_tensor([1, 2, 3]))


def saturating(p):
    """A concave curve for convex data: the best is the straight line at infinity."""
    t = T.to(p)
    return p[:, :1] * t / (p[:, 1:].abs() + t) - (t + 0.2 * t**2)


@pytest.mark.parametrize("dtype", [F, torch.float32])
@pytest.mark.parametrize("name", ["default", "LM", "LM-CG", "LS"])
def test_a_fit_that_runs_off_has_not_converged(name, dtype):
    problem = da.LeastSquares(saturating, torch.tensor([[2.0, 1.0], [30.0, 5.0]], dtype=dtype))
    assert not da.solve(problem, SOLVERS[name], max_iterations=150).converged.any()


@pytest.mark.parametrize(
    ("backend", "limits"), [("eager", {}), ("native", {"ftol": 1e-8}), ("native", {"xtol": 1e-6})]
)
def test_beales_valley_is_no_minimum(backend, limits):
    fit = da.solve(da.LeastSquares(beale, [[10.0, 10.0], [2.0, 0.0]]), backend=backend, **limits)
    assert fit.converged.tolist() == [False, True]
    assert_close(fit.x[1], torch.tensor([3, 0.5], dtype=F), rtol=1e-5, atol=0)


@pytest.mark.parametrize("name", ["default", "LM", "LM-CG"])
def test_a_minimum_where_the_jacobian_loses_rank_has_converged(name):
    """Jennrich and Sampson's problem, whose two unknowns are equal at the minimum."""
    i = torch.arange(1, 11, dtype=F)
    problem = da.LeastSquares(lambda p: 2 + 2 * i - (i * p[..., None]).exp().sum(1), [0.3, 0.4])
    fit = da.solve(problem, SOLVERS[name])
    assert fit.converged
    assert_close(fit.x, torch.full((2,), 0.257825, dtype=F), rtol=1e-5, atol=0)


@pytest.mark.parametrize("limit", [{"ftol": 1e-8}, {"xtol": 1e-8}])
@pytest.mark.parametrize("step", [da.Direct(), CG])
@pytest.mark.parametrize("search", [da.SmoothDamping(1e12), da.Regularization(1e12)])
def test_heavy_damping_does_not_meet_a_tolerance(search, step, limit):
    problem = da.LeastSquares(lambda x: x**2 - 4, [1.0, -3.0], bounds=(-5, 5))
    fit = da.solve(problem, da.GaussNewton(search, step), **limit)
    assert fit.converged
    assert_close(fit.x, torch.tensor([2, -2], dtype=F), rtol=1e-3, atol=0)


@pytest.mark.parametrize("limit", [{"ftol": 1e-8}, {"xtol": 1e-8}])
def test_small_units_do_not_meet_a_tolerance(limit):
    units = torch.tensor([1e9, 1e-9], dtype=F)
    problem = da.LeastSquares(
        lambda x: 1e-9 * ((x / units) ** 2 - 4), units * units.new_tensor([2, 9])
    )
    assert_close(da.solve(problem, **limit).x, 2 * units, rtol=1e-3, atol=0)


def kinked(p):
    """The cost is least at (1, 2), where its slope in the first unknown jumps past 0."""
    a, b = p.unbind(1)
    return torch.stack([1 + 1e-3 * (a - 1).abs(), a - 1, b - 2], 1)


def test_a_fit_that_rests_on_a_kink_stalls_soon():

    with pytest.warns(da.ConvergenceWarning, match="kink"):
        fit = da.solve(da.LeastSquares(kinked, [3.0, 0.0]), SOLVERS["LM"])
    assert fit.status == Status.STALLED and fit.iterations <= 45  # rounding ends it after 70
    assert fit.cost - 0.5 < 1e-6
    assert fit.evaluations == fit.history.evaluations.max()
    for budget in range(4, int(fit.evaluations)):
        problem = da.LeastSquares(kinked, [3.0, 0.0])
        assert da.solve(problem, SOLVERS["LM"], max_evaluations=budget).evaluations <= budget


@pytest.mark.parametrize("n", [4, 40])
@pytest.mark.parametrize("name", SOLVERS)
def test_a_regression_does_not_depend_on_units(name, n, generator):
    matrix = torch.randn(3 * n, n, generator=generator, dtype=F) / n**0.5
    y = 0.3 * torch.randn(3 * n, generator=generator, dtype=F)
    units = torch.logspace(-9, 9, n, dtype=F)

    def residual(x):
        return (x @ matrix.T).sinh() - y

    right = least_squares(lambda x: residual(torch.tensor(x)).numpy(), np.ones(n), ftol=1e-14).x
    fit = da.solve(da.LeastSquares(lambda x: residual(x / units), units), SOLVERS[name])
    assert fit.converged
    np.testing.assert_allclose(fit.x / units, right, atol=1e-5)
