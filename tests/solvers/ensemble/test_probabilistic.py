import numpy as np
import pytest
import scipy.stats
import torch

import torchda as da
from experiments.ensemble_setups import bergou_lorenz63, rosenbrock
from tests.solvers.ensemble.linear import Case, close, seeded


@pytest.mark.parametrize(
    ("options", "errors", "iterations"),
    [
        ({"probability": 1}, (0.36, 0.84), (30, 50)),
        ({"probability": "chi2"}, (0.011, 0.023), (970, 1800)),
        ({"probability": 5e-3}, (0.012, 0.023), (970, 1800)),
        ({"exact_probability": 1 / 10}, (0, 2e-5), (128, 223)),
        ({"exact_probability": 1 / 50}, (0, 2e-5), (287, 522)),
    ],
)
def test_rosenbrock_medians_lie_in_the_independently_found_ranges(options, errors, iterations):
    solver = da.ProbabilisticLM(noise=10.0, **options)
    solution = da.solve(rosenbrock(60), solver, generator=seeded(), history=False, backend="native")
    assert (solution.status == da.Status.MAX_DAMPING).all()
    assert errors[0] < ((solution.x - 1).norm(dim=1) / 2**0.5).median() < errors[1]
    assert iterations[0] < solution.iterations.median() < iterations[1]


@pytest.mark.parametrize("probability", [0.4, "chi2", lambda j, gamma: 1 / (1 + j + gamma)])
def test_the_iterates_are_those_of_algorithm_3_1(probability):
    noise = np.random.default_rng(0).normal(size=(60, 2))
    stream = iter(noise)

    def residual_and_jacobian(x):
        return np.array([x[0] - 1, 10 * (x[1] - x[0] ** 2)]), np.array([[1, 0], [-20 * x[0], 10]])

    def gradient(x, generator):
        r, jacobian = residual_and_jacobian(x[0].numpy())
        return [jacobian.T @ r + next(stream)]

    solver = da.ProbabilisticLM(gradient, noise=10, probability=probability, gradient_threshold=0.1)
    history = da.solve(rosenbrock(1), solver, max_iterations=60).history
    x, gamma = np.array([1.2, 0]), 1.0
    for j in range(history.cost.shape[1] - 1):
        close(history.damping[0, j + 1] / gamma**2, 1.0, 1e-6)
        r, jacobian = residual_and_jacobian(x)
        g, hessian = jacobian.T @ r + noise[j], jacobian.T @ jacobian + gamma**2 * np.eye(2)
        s = -np.linalg.solve(hessian, g)
        trial = residual_and_jacobian(x + s)[0]
        success = (r @ r - trial @ trial) / 2 / -(g @ s + s @ hessian @ s / 2) >= 1e-3
        p = probability(j, gamma) if callable(probability) else probability
        p = scipy.stats.chi2.cdf(100 / min(2.0**j, 1e6), 2) if p == "chi2" else p
        x, steep = x + s * success, np.linalg.norm(g) >= 0.1 / gamma**2
        gamma = max(gamma * 2 ** (-(1 - p) / p), 1e-6) if success and steep else 2 * gamma
    assert j > 25


@pytest.mark.parametrize("step", ["exact", "cauchy", "cg", "inexact"])
def test_each_step_meets_its_definition(step):
    rng = np.random.default_rng(0)
    a, g = torch.tensor(rng.normal(size=(30, 12))), torch.tensor(rng.normal(size=(1, 12)))
    target = a @ torch.linalg.solve(a.T @ a, -g[0])  # so that g is the true gradient
    problem = da.LeastSquares(lambda x, y: x @ a.T - y, 0 * g, args=(target[None],))
    solver = da.ProbabilisticLM(lambda x, y, generator: -y @ a, step=step, regularization=2.0)
    s, g = da.solve(problem, solver, max_iterations=1).x[0], g[0]
    hessian = a.T @ a + 4 * torch.eye(12)
    residual = (hessian @ s + g).norm() / g.norm()
    if step == "cauchy":
        close(s, -g * (g @ g) / (g @ hessian @ g))
    bound = min(2**-0.5, (0.5 * 4 / torch.linalg.matrix_norm(hessian, 2)) ** 0.5)
    low, high = {"exact": (0, 1e-12), "cg": (0.01, 0.1), "inexact": (0.01, bound)}.get(step, (0, 1))
    assert low <= residual <= high


@pytest.mark.parametrize("weak", [False, True])
def test_a_users_gradient_is_in_the_users_variables(weak):
    case = Case(weak=weak)
    problem = case.problem((1,))

    def gradient(x, generator):
        exact = problem.gradient(x.view(1, -1, 3) if weak else x).flatten(1)
        return exact + 1e-4 * torch.randn(x.shape, generator=generator)

    solution = da.solve(problem, da.ProbabilisticLM(gradient), max_iterations=10)
    close(solution.trajectory.flatten(), case.posterior()[0][:-1], 2e-3)
    with pytest.raises(ValueError, match="gradient returned shape"):
        da.solve(problem, da.ProbabilisticLM(lambda x, generator: x[:, :1]))


@pytest.mark.parametrize("members", [40, 80, 400])
def test_amended_lm_enks_reaches_the_minimum_on_lorenz63(members):
    problem = bergou_lorenz63(21, seeded())["background"]
    solution = da.solve(problem, da.LMEnKS(members), generator=seeded(), max_iterations=60)
    assert solution.cost.median() < 80
    assert (solution.history.cost.diff().nan_to_num() <= 0).all()
    tau = solution.history.tau[:, 1:].nan_to_num(1e-4)
    assert (tau[:, 0] == 1e-3).all() and 0 < tau.min() < 1e-5 and tau.max() <= 1e-3


def test_lm_enks_as_printed_needs_a_good_first_guess():
    problems, solver = bergou_lorenz63(9, seeded()), da.LMEnKS(40, amended=False)
    assert da.solve(problems["background"], solver).cost.median() > 1e4
    assert da.solve(problems["observations"], solver).cost.median() < 160


@pytest.mark.parametrize("weak", [False, True])
def test_as_printed_with_little_damping_a_step_is_the_smoothers(weak):
    case = Case(weak=weak, drift_variance=0.5)
    mean, std, _ = case.posterior()
    solver = da.LMEnKS(5000, amended=False, regularization=1e-5)
    solution = da.solve(case.problem(), solver, max_iterations=1)
    close(solution.trajectory.flatten(), mean[:-1], 0.08)
    close(solution.trajectory_std.flatten().numpy() / std[:-1], np.ones(24), 0.05)
    assert solution.ensemble.shape == (5000, 8, 3)


@pytest.mark.parametrize("amended", [False, True])
def test_the_printed_step_damps_only_u_and_the_amended_one_all(amended):
    case, guess = Case(), np.full((8, 3), 4.0)
    mean = case.posterior()[0][:-1]
    variance = np.tile(np.diag(case.b + 7 * case.q), 8)  # the scale of the damping
    shrink = np.linalg.inv(np.eye(24) + 9 * case.posterior_cov[:-1, :-1] / variance)
    center = guess.ravel() if amended else case.prior_mean[:-1]
    given = case.problem().model, case.observations(), case.xb, case.b, case.q
    solver = da.LMEnKS(5000, amended=amended, regularization=3.0)
    solution = da.solve(da.WeakConstraint(*given, first_guess=guess), solver, max_iterations=1)
    close(solution.x.flatten(), center + shrink @ (mean - center), 1e-8 if amended else 0.03)


@pytest.mark.parametrize("weak", [False, True])
def test_lm_enks_needs_no_derivative_and_fewer_members_than_unknowns(weak):
    def posed(library, wrap):
        model = wrap(lambda x: x + 0.3 * library.sin(library.roll(x, 1, 1)))
        operator = wrap(lambda x: x + library.sin(x) / 4)
        values = np.random.default_rng(0).normal(size=(2, 8))
        given = model, da.Observations(values, [1, 3], 0.5, operator), np.zeros(8)
        return da.WeakConstraint(*given, 1.0, 0.1) if weak else da.StrongConstraint(*given, 1.0)

    hidden = posed(np, lambda f: lambda x: torch.from_numpy(f(x.numpy())))
    with pytest.raises(ValueError, match="autograd cannot follow"):
        da.solve(hidden, da.GaussNewton())
    solution, best = da.solve(hidden, da.LMEnKS(5)), da.solve(posed(torch, lambda f: f))
    assert solution.status == da.Status.MAX_DAMPING and 0 <= solution.cost - best.cost < 0.01
    close(solution.x, best.x, 0.05)
    assert da.solve(hidden, da.EnKS(5)).converged


def test_lm_enks_takes_a_robust_loss():
    seen = da.Observations([[1.0], [1.2], [30.0]], [1, 2, 3], 0.1, loss="huber")
    problem = da.WeakConstraint(lambda x: 0.9 * x, seen, [0.0], 1.0, 0.01)
    close(da.solve(problem, da.LMEnKS(10)).x, da.solve(problem).x, 0.01)


@pytest.mark.parametrize(
    ("solver", "column"),
    [
        (da.LMEnKS(10), "tau"),
        (da.ProbabilisticLM(noise=1e-6, exact_probability=0.5), "exact_gradient"),
        (da.ProbabilisticLM(noise=1e-6, step="cg"), "inner_iterations"),
    ],
)
def test_the_history_leaves_out_a_member_that_gtol_ends_before_its_trial(solver, column):
    """The first member starts at its minimum. Without gtol, all take a first trial."""
    seen = da.Observations([[[0.0]], [[1.0]], [[30.0]]], [1], 1.0)
    problem = da.StrongConstraint(lambda x: x, seen, [0.0], 1.0)
    options = {"max_iterations": 1, "backend": "eager"}
    ended = da.solve(problem, solver, gtol=1e-2, generator=seeded(), **options)
    tried = da.solve(problem, solver, generator=seeded(), **options)
    assert ended.iterations.tolist() == [0, 1, 1]
    assert torch.equal(ended.history[column][1:, 1], tried.history[column][1:, 1])
