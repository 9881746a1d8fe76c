import json

import numpy as np
import pytest
import torch

import torchda as da
from experiments import lynx_hare, nist
from tests.twins import SOLVERS, lorenz63_twin


@pytest.mark.parametrize("name", nist.MODELS)
def test_nist_problems_reach_six_digits_from_both_starts(name, data):
    residual, starts, certified, certified_std = nist.read(data / "nist" / f"{name}.dat")
    solution = da.solve(da.LeastSquares(residual, starts))
    np.testing.assert_allclose(solution.x, [certified] * 2, rtol=1e-6)
    freedom = residual(solution.x).shape[1] - len(certified)
    scaled = solution.std * (2 * solution.cost[:, None] / freedom).sqrt()
    np.testing.assert_allclose(scaled, [certified_std] * 2, rtol=1e-5)


@pytest.mark.parametrize(
    "rates", [(0.5, 0.025, 0.8, 0.025), (1, 0.05, 1, 0.05), (2, 0.05, 2, 0.05)]
)
def test_lynx_and_hare_reach_the_reference_fit(rates, data):
    folder = data / "lynx_hare"
    reference = json.loads((folder / "reference_least_squares.json").read_text())
    pelts = np.loadtxt(folder / "hudson-bay-lynx-hare.csv", delimiter=",", skiprows=3)[:, [2, 1]]
    problem = da.StrongConstraint(
        da.models.LotkaVolterra(**dict(zip(lynx_hare.RATES, rates, strict=True))),
        da.Observations(np.log(pelts), range(0, 2001, 100), 1.0, torch.log),
        background=[30, 4],
        estimate=lynx_hare.RATES,
    )
    fit = da.solve(problem)
    assert fit.backend == "native" and fit.cost == pytest.approx(1.00933058, abs=5e-9)
    np.testing.assert_allclose(lynx_hare.table(fit.parameters, fit.x), reference["estimate"], 1e-7)
    errors = lynx_hare.table(fit.parameter_std, fit.std)
    np.testing.assert_allclose(errors, reference["se_unit_obs_variance"], 1e-6)


@pytest.fixture(scope="module")
def long_window():
    problem, truth = lorenz63_twin(100, range(2, 201, 2), background_cov=25.0, spin_up=1500)
    return problem, truth, da.solve(problem, backend="native")


def test_a_long_chaotic_window_is_solved_where_reg_sticks(long_window):
    problem, truth, solution = long_window
    bound = problem.cost(truth)
    assert (solution.cost <= bound).sum() >= 97 and solution.implausible.sum() <= 3
    stuck = da.solve(problem, SOLVERS["REG"], max_iterations=60, backend="native")
    assert (stuck.cost <= bound).sum() < 20 and stuck.implausible.sum() > 80


def test_restarts_keep_one_history_and_count_their_evaluations(long_window):
    problem, _, solution = long_window
    costs, last = solution.history.cost, solution.iterations[:, None]
    torch.testing.assert_close(costs[:, 0], problem.cost(problem.background))
    assert not (costs.diff() > 0).any() and torch.equal(costs.isfinite().sum(1), last[:, 0] + 1)
    assert torch.equal(costs.gather(1, last)[:, 0], solution.cost)
    assert (solution.history.evaluations.amax(1) <= solution.evaluations).all()
    assert solution.evaluations.median() > 2 * solution.iterations.median() + 50


def test_a_restarted_member_gets_what_it_would_alone(long_window):
    problem, _, solution = long_window
    alone = da.solve(problem.select([7]), backend="native")
    torch.testing.assert_close(alone.x[0], solution.x[7])


def test_an_easy_problem_is_not_restarted():
    problem, _ = lorenz63_twin(50, range(2, 11, 2))
    plain = da.solve(problem, da.LevenbergMarquardt(), backend="native")
    assert torch.equal(da.solve(problem, backend="native").evaluations, plain.evaluations)


@pytest.mark.parametrize("limit", [0, 5, 30, 31, 40])
def test_max_iterations_holds_across_restarts(limit):
    problem, _ = lorenz63_twin(10, range(2, 81, 2), background_cov=25.0)
    assert da.solve(problem, max_iterations=limit, backend="native").iterations.max() <= limit


def test_a_first_guess_that_overflows_late_in_the_window_is_rescued():
    # x' = x² blows up at the time 1 / x0.
    steps = np.arange(0, 101, 5)
    observations = da.Observations(1 / (2 - 0.01 * steps[:, None]), steps, 1e-4)
    problem = da.StrongConstraint(da.Integrator(torch.square, 0.01), observations, [3.0])
    assert not problem.cost([3.0]).isfinite()
    assert da.solve(problem).x == pytest.approx(0.5)


def test_a_parameter_with_no_prior_does_not_run_away_while_the_window_grows(generator):
    truth = da.rollout(da.models.Lorenz63(0.025), [-3, -1, 26], 100).detach().expand(200, -1, -1)
    seen = da.observe(truth, range(0, 101, 4), 4.0, [0, 2], generator=generator)
    model, names = da.models.Lorenz63(0.025, rho=20.0), ["rho", "sigma", "beta"]
    problem = da.StrongConstraint(model, seen, [0, 0, 25], 50.0, names)
    solution = da.solve(problem, max_iterations=200, backend="native")
    assert (solution.cost <= problem.cost(truth[:, 0], {"rho": 28.0})).sum() >= 196


def test_a_large_residual_does_not_slow_the_end():
    # At the minimum, 0, Gauss-Newton leaves out 99% of the curvature with the opposite sign.
    def operator(x):
        return torch.cat([x + 1, 0.99 * x * x + x - 1], 1)

    seen = da.Observations([[0.0, 0.0]], [0], 1.0, operator)
    problem = da.StrongConstraint(lambda x: x, seen, [1.0])
    solution = da.solve(problem)
    assert solution.iterations < 50 and solution.x.abs() < 1e-5
    assert not da.solve(problem, da.LevenbergMarquardt(), max_iterations=100).converged


def test_guesses_of_a_parameter_make_a_batch():
    problem, _ = lorenz63_twin(1, range(2, 11, 2))
    given = problem.model, problem.observations, problem.background[0], 1.0, "rho"
    several = da.solve(da.StrongConstraint(*given, parameter_guess={"rho": [[25.0], [30.0]]}))
    expected = da.solve(da.StrongConstraint(*given)).parameters["rho"]
    torch.testing.assert_close(several.parameters["rho"], expected.expand(2, 1))


def test_a_squared_unknown_stalls_only_at_the_minimum():
    t = torch.linspace(0, 4, 20, dtype=torch.float64)
    y = 2 * (-t).exp()
    with pytest.warns(da.ConvergenceWarning):
        solution = da.solve(da.LeastSquares(lambda x: x[:, :1] ** 2 * t + x[:, 1:] - y, [1, 1]))
    np.testing.assert_allclose(solution.x, [0, y.mean()], atol=1e-5)
