import numpy as np
import pytest
import torch
from scipy.optimize import least_squares, lsq_linear

import torchda as da
from tests.twins import SOLVERS, lorenz63_run, random_cov, whitened

TIGHT = {"jac": "3-point", "ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
TIMES = np.linspace(0, 4, 30)


@pytest.mark.parametrize("backend", ["eager", "native"])
@pytest.mark.parametrize("name", SOLVERS)
def test_random_linear_problems_in_boxes_agree_with_scipy(name, backend):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((40, 9, 6)) + 1, 3 * rng.standard_normal((40, 9))
    lower = rng.uniform(-1, 0.2, (40, 6))
    upper = np.where(rng.random((40, 6)) < 0.3, np.inf, lower + rng.uniform(0.01, 2, (40, 6)))

    def residual(x, a, b):
        return (a * x[:, None]).sum(-1) - b

    problem = da.LeastSquares(residual, np.zeros((40, 6)), (a, b), bounds=(lower, upper))
    solution = da.solve(problem, SOLVERS[name], backend=backend)
    exact = [
        lsq_linear(a[i], b[i], (lower[i], upper[i]), "bvls", max_iter=100).x for i in range(40)
    ]
    assert solution.converged.all()
    np.testing.assert_allclose(solution.x, exact, atol=1e-6)
    assert (solution.x.numpy() >= lower).all() and (solution.x.numpy() <= upper).all()


@pytest.mark.parametrize("bounds", [(None, None), ([0, 0, 0.7], [1.8, None, None])])
@pytest.mark.parametrize(("loss", "scale"), [("linear", 1), ("huber", 0.1), ("cauchy", 0.2)])
def test_fits_with_outliers_agree_with_scipy(loss, scale, bounds):
    y = 2 * np.exp(-TIMES) + 0.5 + 0.05 * np.random.default_rng(1).standard_normal(30)
    y[[3, 11, 20]] += [3, -2, 4]
    ends = (-np.inf, np.inf) if bounds[0] is None else (bounds[0], [1.8, np.inf, np.inf])
    fit = least_squares(
        lambda x: x[0] * np.exp(-x[1] * TIMES) + x[2] - y,
        [1, 1, 1],
        bounds=ends,
        loss=loss,
        f_scale=scale,
        **TIGHT,
    )
    t, data = torch.tensor(TIMES), torch.tensor(y)
    ours = {"linear": None, "huber": da.Huber(scale), "cauchy": da.Cauchy(scale)}[loss]
    problem = da.LeastSquares(
        lambda x: x[:, :1] * (-x[:, 1:2] * t).exp() + x[:, 2:] - data,
        [1, 1, 1],
        loss=ours,
        bounds=bounds,
    )
    solution = da.solve(problem)
    assert solution.cost == pytest.approx(fit.cost, rel=1e-10)
    np.testing.assert_allclose(solution.x, fit.x, atol=1e-6)


@pytest.mark.parametrize("backend", ["eager", "native"])
@pytest.mark.parametrize("upper", [[np.inf] * 3, [np.inf, -7.5, np.inf]])
def test_bounds_and_a_robust_instrument_in_a_window_agree_with_scipy(upper, backend):
    rng, steps = np.random.default_rng(2), [2, 5, 9]
    b, xb = random_cov(rng, 3), np.array([-5.0, -7.0, 20.0])
    y = lorenz63_run(xb, 9)[steps] + rng.standard_normal((3, 3))
    y[1, 2] += 25

    def residual(z):
        misfit = (lorenz63_run(z[:3], 9, rho=z[3])[steps] - y).ravel()
        huber = np.sqrt(np.where(abs(misfit) < 1, misfit**2, 2 * abs(misfit) - 1)) * np.sign(misfit)
        return np.concatenate([whitened(b, z[:3] - xb), huber, [(z[3] - 25.1) / 3]])

    fit = least_squares(residual, [-5, -8, 20, 25], bounds=(-np.inf, [*upper, 26.3]), **TIGHT)
    problem = da.StrongConstraint(
        da.models.Lorenz63(0.025, "rk2", rho=25.1),
        da.Observations(y, steps, 1.0, loss="huber"),
        xb,
        b,
        {"rho": 9.0},
        bounds=(None, upper) if min(upper) < np.inf else None,
        parameter_bounds={"rho": (None, 26.3)},
    )
    solution = da.solve(problem, backend=backend)
    assert solution.parameters["rho"] == 26.3 and solution.cost == pytest.approx(fit.cost, rel=1e-9)
    np.testing.assert_allclose(solution.x, fit.x[:3], atol=1e-5)


def test_the_function_is_never_called_outside_the_bounds():
    seen = []

    def residual(x):
        seen.append(float(x.detach().min()))
        return (x + 1).sqrt() + x.sum(1, keepdim=True)

    solution = da.solve(
        da.LeastSquares(residual, [-3, 2], bounds=(0, None)), backend="eager", gtol=1e-9
    )
    assert solution.converged and solution.x.tolist() == [0, 0] and min(seen) >= 0


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((2, 1), "leaves no value"),
        ((np.nan, 1), "leaves no value"),
        ((0, 1, 2), "a pair"),
        (([0] * 3, 1), "shape"),
    ],
)
def test_bad_bounds_are_refused(bounds, message):
    with pytest.raises(ValueError, match=message):
        da.LeastSquares(torch.sin, [1, 2], bounds=bounds)


@pytest.mark.parametrize("step", [da.Direct(), da.ConjugateGradient()])
def test_a_bound_with_no_derivative_is_left_or_kept(step):
    start, targets = [[0.0], [100.0], [4.0]], np.array([[2.0], [2.0], [-1.0]])
    problem = da.LeastSquares(lambda x, y: x.sqrt() - y, start, (targets,), bounds=(0, None))
    solution = da.solve(problem, da.LevenbergMarquardt(step=step))
    np.testing.assert_allclose(solution.x[:, 0], [4, 4, 0], atol=1e-8)


def test_a_neighbors_gap_does_not_change_a_robust_cost():
    values = np.array([[[3.0, -2.0]], [[1.0, np.nan]]])
    cov = da.LowRankCovariance([[1.0], [0.7]], 0.3)
    together, alone = (
        da.StrongConstraint(torch.sin, da.Observations(y, [1], cov, loss="cauchy"), [0, 0])
        for y in (values, values[:1])
    )
    assert together.cost([0, 0])[0] == pytest.approx(float(alone.cost([0, 0])))
