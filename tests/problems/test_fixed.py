"""Equal bounds: the posterior is the dense one, with the fixed unknowns' columns left out."""

import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchda as da

F64 = {"dtype": torch.float64}
INF, T = math.inf, 4
CG = da.LevenbergMarquardt(step=da.ConjugateGradient())
SOLVERS = [None, da.GaussNewton(da.Armijo()), CG]
A = torch.tensor([[0.9, 0.3], [-0.2, 0.8]], **F64)
PUSH = torch.tensor([[1.0, 0.5], [0.3, -1.0]], **F64)
B = torch.tensor([[1.0, 0.6], [0.6, 2.0]], **F64)
XB = torch.tensor([1.0, -1.0], **F64)
Y = torch.randn(T, 2, generator=torch.Generator().manual_seed(0), **F64)
#: By member: nothing; a state variable; a parameter; one of each; everything.
FIXED = torch.tensor([[0, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [1, 0, 0, 1], [1, 1, 1, 1]]).bool()
LOWER, UPPER = (torch.full((5, 4), end, **F64).masked_fill(FIXED, 0.25) for end in (-INF, INF))


class Forced(nn.Module):
    def __init__(self):
        super().__init__()
        self.force = nn.Parameter(torch.zeros(2, **F64))

    def forward(self, x):
        return x @ A.T + self.force @ PUSH.T


def white(cov, error):
    return error @ torch.linalg.inv(torch.linalg.cholesky(cov)).T


def conditional(residuals, size, fixed):
    """Return the covariance of all unknowns, and the degrees of freedom."""
    jacobian = torch.autograd.functional.jacobian(residuals, torch.zeros(size, **F64))[:, ~fixed]
    lift = torch.eye(size, **F64)[:, ~fixed]
    covariance = lift @ torch.linalg.inv(jacobian.T @ jacobian) @ lift.T
    return covariance, jacobian.shape[0] - jacobian.shape[1]


def check(solution, member, covariances, freedom):
    """Compare with the covariance of the state and the parameters at each step."""
    std = covariances.diagonal(dim1=1, dim2=2).sqrt()
    assert solution.converged[member]
    assert_close(solution.trajectory_std[member], std[:, :2])
    assert_close(solution.parameter_std["force"][member], std[0, 2:])
    for step in (0, 2):
        assert_close(solution.covariance(step)[member], covariances[step])
    assert solution._outcome.degrees_of_freedom[member] == freedom


def check_samples(solution):
    state, parameters = solution.sample_std(1500)
    assert_close(state, solution.std, rtol=0.1, atol=0)
    assert_close(parameters, solution.parameter_std, rtol=0.1, atol=0)


def options(priors):
    return {
        "estimate": {"force": 3.0} if priors else ["force"],
        "bounds": (LOWER[:, :2], UPPER[:, :2]),
        "parameter_bounds": {"force": (LOWER[:, 2:], UPPER[:, 2:])},
    }


def prior_residuals(x0, force, priors):
    return [white(B, x0 - XB), force / 3**0.5] if priors else []


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("priors", [False, True])
def test_strong_constraint(solver, priors):
    def run(z):
        states = [z[:2]]
        for _ in range(T):
            states.append(A @ states[-1] + PUSH @ z[2:])
        return torch.cat([torch.stack(states), z[2:].expand(T + 1, 2)], 1)

    def residuals(z):
        return torch.cat([*prior_residuals(z[:2], z[2:], priors), (run(z)[1:, :2] - Y).flatten()])

    seen = da.Observations(Y, range(1, T + 1), 1.0)
    cov = B if priors else None
    problem = da.StrongConstraint(Forced(), seen, XB.expand(5, 2), cov, **options(priors))
    solution = da.solve(problem, solver, backend="eager")
    through = torch.autograd.functional.jacobian(run, torch.zeros(4, **F64))
    for member, fixed in enumerate(FIXED):
        covariance, freedom = conditional(residuals, 4, fixed)
        check(solution, member, through @ covariance @ through.mT, freedom)
    check_samples(solution)


@pytest.mark.parametrize(
    ("solver", "backend", "priors", "q", "lag"),
    [
        (None, "native", False, 0.1 * torch.eye(2, **F64), 0),
        (None, "eager", True, 0.1 * B, 0),
        (None, "eager", True, 1e-6 * B, 0),
        (None, "eager", False, 0.1 * B, 0.25),
        (CG, "eager", False, 0.1 * B, 0),
    ],
)
def test_weak_constraint(solver, backend, priors, q, lag):
    def residuals(z):
        x, force = z[:-2].view(T + 1, 2), z[-2:]
        errors = white(q, x[1:] - x[:-1] @ A.T - PUSH @ force)
        misfits = x[1:].lerp(x[:-1], lag) - Y
        return torch.cat([*prior_residuals(x[0], force, priors), errors.ravel(), misfits.ravel()])

    seen = da.Observations(Y, times=torch.arange(1, T + 1, **F64) - lag, cov=1.0)
    cov = B if priors else None
    problem = da.WeakConstraint(Forced(), seen, XB.expand(5, 2), cov, q, **options(priors))
    solution = da.solve(problem, solver, backend=backend)
    places = torch.tensor([[2 * k, 2 * k + 1, -2, -1] for k in range(T + 1)])
    for member, fixed in enumerate(FIXED):
        whole = torch.cat([fixed[:2].repeat(T + 1), fixed[2:]])
        covariance, freedom = conditional(residuals, len(whole), whole)
        check(solution, member, covariance[places[:, :, None], places[:, None]], freedom)
    check_samples(solution)


def test_an_exact_weak_constraint_is_the_strong_one():
    seen = da.Observations(Y, range(1, T + 1), 1.0)
    given = options(False) | {"bounds": None}
    strong = da.StrongConstraint(Forced(), seen, XB.expand(5, 2), [0.0, 1.0], **given)
    weak = da.WeakConstraint(Forced(), seen, XB.expand(5, 2), [0.0, 1.0], 0.0, **given)
    strong, weak = da.solve(strong, backend="eager"), da.solve(weak, backend="eager")
    assert_close(weak.covariance(3), strong.covariance(3))
    assert_close(weak._outcome.degrees_of_freedom, strong._outcome.degrees_of_freedom)
    check_samples(weak)


@pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")
@pytest.mark.parametrize("solver", SOLVERS)
def test_fixing_one_of_two_redundant_unknowns_determines_the_other(solver, tmp_path):
    t = torch.arange(1.0, 5.0, **F64)
    bounds = [[-9, -9], [-9, 1]], [[9, 9], [9, 1]]
    start = torch.ones(2, 2, **F64)
    problem = da.LeastSquares(lambda p: (p.sum(1, keepdim=True) - 3) * t, start, bounds=bounds)
    solution = da.solve(problem, solver, backend="eager")
    solution.save(tmp_path / "fit.nc")
    std = torch.tensor([[INF, INF], [1 / t.norm(), 0]], **F64)
    for found in (solution, da.load(tmp_path / "fit.nc")):
        assert found.status.tolist() == [da.Status.SINGULAR, da.Status.CONVERGED]
        assert found.undetermined.tolist() == [[True, True], [False, False]]
        assert_close(found.std, std)
        assert_close(found.covariance()[1], std[1].square().diag())
    assert_close(solution.sample_std(1500)[0], std, rtol=0.1, atol=0)


@pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")
@pytest.mark.parametrize("solver", [da.LevenbergMarquardt(), CG])
def test_many_unknowns_need_data_only_for_the_free_ones(solver):
    lower, upper = torch.zeros(2, 40, **F64), torch.zeros(2, 40, **F64)
    upper[0, :3] = upper[1, :4] = 9
    start = torch.ones(2, 40, **F64)
    problem = da.LeastSquares(lambda p: p[:, :3] - 2, start, bounds=(lower - upper, upper))
    status = da.solve(problem, solver, backend="eager").status
    assert status.tolist() == [da.Status.CONVERGED, da.Status.SINGULAR]


@pytest.mark.parametrize("kind", [da.StrongConstraint, da.WeakConstraint])
def test_a_parameter_fixed_at_its_prior_mean_is_one_that_is_not_estimated(kind):
    seen = da.Observations(Y, range(1, T + 1), 1.0)
    arguments = (Forced(), seen, XB, B, *[0.1] * (kind is da.WeakConstraint))
    plain = da.solve(kind(*arguments), backend="eager")
    fixed = kind(*arguments, {"force": 3.0}, parameter_bounds={"force": (0, 0)})
    fixed = da.solve(fixed, backend="eager")
    assert_close((fixed.cost, fixed.trajectory_std), (plain.cost, plain.trajectory_std))
    assert fixed._outcome.degrees_of_freedom == plain._outcome.degrees_of_freedom


def test_an_infinite_derivative_by_a_fixed_unknown_harms_no_other():
    def residual(p):
        return 2 * p[:, :1] + p[:, 1:].sqrt() - 1

    problem = da.LeastSquares(residual, torch.zeros(2, **F64), bounds=([-9, 0], [9, 0]))
    solution = da.solve(problem, backend="eager")
    assert_close(solution.std, torch.tensor([0.5, 0], **F64))


def test_a_bound_that_is_merely_active_leaves_the_posterior_alone():
    problem = da.LeastSquares(lambda p: p @ A.T - 5, torch.zeros(2, **F64), bounds=(None, 1))
    assert_close(da.solve(problem, backend="eager").covariance(), torch.linalg.inv(A.T @ A))
