"""Lorenz's models: every search and back end, parameters, rank, bounds and bad input."""

import pickle

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares
from torch.testing import assert_close

import torchda as da
from torchda.engine import Engine
from torchda.engine.native.links import grouped, sparsity

SOLVERS = [
    da.GaussNewton(),
    da.GaussNewton(search=da.Armijo()),
    da.GaussNewton(search=da.Regularization()),
    da.LevenbergMarquardt(),
]
MODEL = da.models.Lorenz63(0.005, "euler")


@torch.no_grad()
def true_runs(model, members, steps, generator):
    start = torch.randn(members, model.n, generator=generator, dtype=torch.float64)
    return da.rollout(model, da.spin_up(model, 5 * start, 400), steps)


def exact(truth, seen):
    steps = range(0, truth.shape[1], 10)
    return da.Observations(truth[:, steps][..., seen], steps, 1.0, seen)


def twin(generator, members=3, steps=20, q=0.01, model=MODEL, **options):
    truth = true_runs(model, members, steps, generator)
    seen = da.observe(truth, range(0, steps + 1, 4), 1.0, generator=generator)
    background = da.perturb(truth[:, 0], 1.0, generator=generator)
    return da.WeakConstraint(model, seen, background, 1.0, q, **options)


def by_scipy(problem, member, **options):
    """Minimize the cost of ``twin``, written out again, over the trajectory and sigma."""
    values, background = (
        t[member].numpy() for t in (problem.instruments[0].values, problem.background)
    )

    def residual(z):
        u, sigma = z[:-1].reshape(-1, 3), z[-1]
        x, y, w = u[:-1].T
        slope = np.stack([sigma * (y - x), x * (28 - w) - y, x * y - 8 / 3 * w], 1)
        errors = (u[1:] - u[:-1] - 0.005 * slope) / 0.1
        return np.r_[u[0] - background, errors.ravel(), (u[::4] - values).ravel(), (sigma - 10) / 2]

    start = np.r_[np.tile(background, 21), 10].clip(*options.get("bounds", (None, np.inf)))
    return least_squares(residual, start, "cs", xtol=1e-15, ftol=1e-15, gtol=1e-12, **options)


@pytest.mark.parametrize("backend", ["eager", "native"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_search_finds_scipys_minimum(generator, solver, backend):
    problem = twin(generator, estimate={"sigma": 4.0})
    solution, fit = da.solve(problem, solver, backend=backend), by_scipy(problem, 1)
    std = np.linalg.inv(fit.jac.T @ fit.jac).diagonal() ** 0.5
    assert solution.converged.all()
    np.testing.assert_allclose(solution.x[1].flatten(), fit.x[:-1], atol=1e-5)
    np.testing.assert_allclose(solution.cost[1], fit.cost, rtol=1e-10)
    np.testing.assert_allclose(solution.trajectory_std[1].flatten(), std[:-1], rtol=1e-5)
    np.testing.assert_allclose(solution.parameter_std["sigma"][1], std[-1], rtol=1e-5)
    np.testing.assert_allclose(solution.model_error[1].flatten(), 0.1 * fit.fun[3:63], atol=1e-6)


@pytest.mark.parametrize("backend", ["eager", "native"])
def test_bounds_equal_scipys(generator, backend):
    problem = twin(generator)
    top = float(da.solve(problem, backend=backend).x[0, :, 2].median())
    problem = twin(
        generator.manual_seed(0),
        estimate={"sigma": 4.0},
        bounds=(None, [np.inf, np.inf, top]),
        parameter_bounds={"sigma": (12, None)},
    )
    lower, upper = np.r_[[-np.inf] * 63, 12], np.r_[[np.inf, np.inf, top] * 21, np.inf]
    solution = da.solve(problem.select([0]), backend=backend)
    fit = by_scipy(problem, 0, bounds=(lower, upper))
    assert solution.converged.all() and solution.x[..., 2].max() == top
    np.testing.assert_allclose(solution.cost[0], fit.cost, rtol=1e-9)
    np.testing.assert_allclose(solution.x[0].flatten(), fit.x[:-1], atol=1e-4)


@pytest.mark.parametrize(("scaled", "dense"), [(False, True), (True, False)])
def test_all_three_solvers_of_the_chain_agree(generator, scaled, dense):
    """Links traced into the kernel, links stored for it, and plain torch, with a block of 11."""
    model = da.models.Lorenz96(10, 0.02, "rk2")
    q = 0.01 * (torch.eye(10) + 0.3) if dense else torch.linspace(0.01, 0.1, 10)
    problem, found = twin(generator, 5, 8, q, model, estimate="forcing"), []
    members, damping = torch.tensor([4, 0, 3]), torch.tensor([0.0, 0.1, 3.0]).double()
    with torch.no_grad():
        for backend, traced in (("eager", False), ("native", False), ("native", True)):
            objective = problem.bind(Engine(backend), "matrix")
            objective.native = objective.native if traced else None
            z = objective.start()[members].sin()
            system = objective.direct(scaled)
            system.linearize(members, z)
            forced = system.solve_states(members, z, damping, force=z.cos())
            found.append([*system.solve(members, z, damping), *forced, objective.cost(z, members)])
    assert_close(found[1], found[0], rtol=1e-9, atol=1e-9)
    assert_close(found[2], found[0], rtol=1e-9, atol=1e-9)


def test_lorenz96_takes_four_tangents_for_its_jacobian(generator):
    model = da.models.Lorenz96(40, 0.01, "euler")
    with torch.no_grad():
        step = twin(generator, 1, 4, model=model).bind(Engine("native"), "matrix").step
    columns = sparsity(step.graph, step.trace.outputs, step.unknowns)
    assert columns[0] == [0, 1, 2, 39] and max(grouped(columns)) == 3


@pytest.mark.parametrize("backend", ["eager", "native"])
@pytest.mark.parametrize("q", [1e-8, 1e-14])
def test_a_tiny_model_error_gives_the_strong_constraint(generator, q, backend):
    problem = twin(generator, steps=60, q=q)
    weak = da.solve(problem, da.GaussNewton(), backend=backend)
    strong = da.solve(da.StrongConstraint(MODEL, problem.observations, problem.background, 1.0))
    assert weak.converged.all()
    assert_close(weak.x, strong.trajectory, rtol=0, atol=1e-4)
    assert_close(weak.std, strong.trajectory_std, rtol=1e-4, atol=0)


@pytest.mark.parametrize("backend", ["eager", "native"])
@pytest.mark.parametrize("q", [1e-8, 1e-14, 1e10])
def test_extreme_model_errors_keep_their_digits(generator, q, backend):
    """A scalar Kalman smoother is free of cancellation at either extreme."""
    y = torch.randn(200, generator=generator, dtype=torch.float64).numpy()
    mean, variance, filtered = 0.0, 1.0, []
    for value in y:
        filtered.append(((mean + variance * value) / (1 + variance), variance / (1 + variance)))
        mean, variance = filtered[-1][0], filtered[-1][1] + q
    smoothed = [filtered[-1]]
    for mean, variance in filtered[-2::-1]:
        gain, rest = variance / (variance + q), q / (variance + q)
        later, spread = smoothed[-1]
        smoothed.append((rest * mean + gain * later, rest * variance + gain**2 * spread))
    problem = da.WeakConstraint(
        lambda x: x, da.Observations(y[:, None], range(200), 1.0), [0.0], 1.0, q
    )
    solution = da.solve(problem, da.GaussNewton(), max_iterations=1, backend=backend)
    np.testing.assert_allclose(
        torch.cat([solution.x, solution.std**2], 1), smoothed[::-1], rtol=1e-11
    )


@pytest.mark.parametrize("solver", SOLVERS[::3])
def test_too_few_observations_are_singular_for_that_member(generator, solver):
    truth = true_runs(MODEL, 3, 40, generator)
    seen = exact(truth, [0])
    seen.values[1, 2:] = torch.nan
    guess = da.perturb(truth, 0.01, generator=generator)
    guess[2, 7] = torch.nan
    problem = da.WeakConstraint.from_alpha(MODEL, seen, truth[:, 0], 1.0, first_guess=guess)
    for backend in ("eager", "native"):
        with pytest.warns(da.ConvergenceWarning, match="SINGULAR"):
            solution = da.solve(problem, solver, backend=backend)
        expected = [da.Status.CONVERGED, da.Status.SINGULAR, da.Status.NONFINITE_START]
        assert solution.status.tolist() == expected
        assert_close(solution.x[0], truth[0], rtol=0, atol=1e-8)
        assert solution.std[0].isfinite().all() and solution.std[1, :, 2].isinf().all()
        assert_close(solution.std[1, [0, 10], 0], torch.ones(2).double(), rtol=1e-4, atol=0)


@pytest.mark.parametrize("solver", SOLVERS[::3])
def test_one_variable_of_lorenz96_is_singular(generator, solver):
    model = da.models.Lorenz96(40, 0.0025, "euler")
    truth = true_runs(model, 1, 500, generator)
    guess = da.perturb(truth, 1.0, generator=generator)
    problem = da.WeakConstraint.from_alpha(
        model, exact(truth, [0]), guess[:, 0], 0.004, first_guess=guess
    )
    with pytest.warns(da.ConvergenceWarning, match="observe more"):
        solution = da.solve(problem, solver, max_iterations=6, backend="native")
    assert solution.status.item() == da.Status.SINGULAR and solution.x.isfinite().all()


def test_joint_and_alternating_estimates_of_sigma(generator):
    truth = true_runs(MODEL, 4, 500, generator)
    guess, starts = da.perturb(truth, 1.0, generator=generator), {"sigma": [5.0, 15, 20, 5]}
    problem = da.WeakConstraint.from_alpha(
        MODEL, exact(truth, [0, 1]), guess[:, 0], 0.004, "sigma",
        first_guess=guess, parameter_guess=starts,
    )  # fmt: skip
    joint = da.solve(problem, da.GaussNewton(), backend="native")
    assert joint.iterations.max() <= 8 and (joint.x - truth).flatten(1).norm(dim=1).max() < 1e-9
    solver = da.GaussNewton(step=da.Alternating())
    turns = da.solve(problem, solver, xtol=3e-6, backend="native")
    assert turns.converged.all() and 30 < turns.iterations.min() <= turns.iterations.max() <= 150
    assert (turns.parameters["sigma"] - 10).abs().max() < 0.03
    assert_close(turns.parameter_std, joint.parameter_std, rtol=0.01, atol=0)

    # One turn is the paper's equations 16 and 17, and sigma enters G linearly.
    one = da.solve(problem.select([0]), solver, max_iterations=1, backend="native")
    model = da.models.Lorenz63(0.005, "euler", sigma=5.0)
    known = da.WeakConstraint.from_alpha(
        model, exact(truth, [0, 1]), guess[:, 0], 0.004, first_guess=guess
    )
    u = da.solve(known, da.GaussNewton(), max_iterations=1, backend="native").x[0]
    slope = 0.005 * (u[:-1, 1] - u[:-1, 0])
    assert_close(one.x[0], u)
    assert_close(one.parameters["sigma"][0], slope @ u[:, 0].diff() / (slope @ slope))


@pytest.mark.parametrize("search", [da.Armijo(), da.SmoothDamping()])
def test_alternation_ends_at_the_joint_minimum_under_a_search(generator, search):
    problem = twin(generator, estimate={"sigma": 4.0})
    turns = da.solve(problem, da.GaussNewton(search, da.Alternating()), backend="native")
    assert turns.converged.all()
    assert_close(turns.cost, da.solve(problem, backend="native").cost)


def test_first_guesses(generator):
    truth = true_runs(MODEL, 2, 20, generator)
    seen, start = exact(truth, [2]), truth[:, 0] + 1
    seen.values[0, 1] = torch.nan

    def first(observations=seen, **options):
        problem = da.WeakConstraint(MODEL, observations, start, None, 1.0, **options)
        return da.solve(problem, da.GaussNewton(), max_iterations=0).x

    run = da.rollout(MODEL, start, 20).detach()
    assert_close(first(), run)
    assert_close(first(first_guess=truth[:, 0]), truth)
    assert_close(first(first_guess=truth[0]), truth[:1].expand_as(truth))
    run[1, ::10, 2], run[0, ::20, 2] = truth[1, ::10, 2], truth[0, ::20, 2]
    assert_close(first(first_guess="observations"), run)
    doubled = da.Observations(2 * seen.values, seen.steps, 1.0, lambda x: 2 * x[:, 2:])
    assert_close(first(doubled, first_guess="observations"), run)


def test_a_nonlinear_operator_with_a_parameter_and_a_robust_loss(generator):
    class Gauge(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.gain = torch.nn.Parameter(torch.tensor(1.0))

        def forward(self, x, t):
            return self.gain * (x[:, :2] / 10).sin() + t

    plain = twin(generator)
    gauge = da.Observations([[0.5, 0.2], [9.0, np.nan]], [3, 17], 0.1, Gauge(), loss="huber")
    problem = da.WeakConstraint(
        MODEL, [*plain.observations, gauge], plain.background, 1.0, 0.01, {"gain": 0.1}
    )
    native, eager = (da.solve(problem, backend=name) for name in ("native", "eager"))
    assert problem.gradient(native.x, native.parameters).abs().max() < 1e-4
    assert_close(native.cost, problem.cost(eager.x, eager.parameters))


@pytest.mark.parametrize("backend", ["eager", "native"])
def test_float32_a_foreign_default_device_and_pickling(generator, backend):
    problem = twin(generator, q=da.PerStep(torch.linspace(0.01, 0.1, 20)))
    expected = da.solve(problem.select([2]), backend=backend)
    narrow = pickle.loads(pickle.dumps(problem.to(torch.float32)))
    with torch.device("meta"):
        solution = da.solve(narrow, backend=backend)
        std = solution.std
    assert solution.converged.all() and solution.x.dtype == std.dtype == torch.float32
    assert_close(solution.x[2].double(), expected.x[0], rtol=0, atol=2e-2)
    assert_close(std[2].double(), expected.std[0], rtol=1e-3, atol=0)


def test_per_step_takes_a_list_of_mixed_covariances(generator):
    listed = [0.5, [1.0, 2.0, 3.0], torch.eye(3) + 1, da.DiagonalCovariance([[1.0], [2.0], [3.0]])]
    problem = twin(generator, steps=4, q=da.PerStep(listed))
    root = problem.model_error_cov.roots(problem.background)[0][2]
    expected = [0.5 * torch.eye(3), torch.tensor(listed[1]).diag(), listed[2], 3 * torch.eye(3)]
    assert_close(root @ root.mT, torch.stack(expected).double())


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"q": None}, TypeError, "model_error_cov must be a variance"),
        ({"q": -1.0}, ValueError, "model_error_cov is not positive definite"),
        ({"q": torch.eye(4)}, ValueError, r"model_error_cov has shape \(4, 4\)"),
        ({"q": torch.eye(3).expand(20, 3, 3)}, ValueError, "Wrap it in PerStep"),
        ({"q": da.PerStep([1.0] * 19)}, ValueError, "19 entries in time, but the window has 20"),
        ({"first_guess": torch.zeros(20, 3)}, ValueError, r"first_guess .* must be \(21, 3\)"),
        ({"first_guess": "truth"}, ValueError, "first_guess must be a trajectory or one of"),
        ({"steps": 0}, ValueError, "no model step"),
    ],
)
def test_bad_input_is_named(generator, options, error, message):
    with pytest.raises(error, match=message):
        twin(generator, **options)


def test_a_window_that_cannot_fit_is_refused_before_any_work():
    seen = da.Observations(torch.zeros(1, 2000), [50_000_000], 1.0)
    problem = da.WeakConstraint(lambda x: x, seen, torch.zeros(2000), 1.0, 1.0)
    with pytest.raises(MemoryError, match="GiB"):
        da.solve(problem, da.GaussNewton())


def test_a_lone_long_window_equals_the_same_member_in_a_batch(generator):
    problem = twin(generator, members=2, steps=2000, first_guess="observations", q=1.0)
    both, lone = (
        da.solve(p, da.GaussNewton(), max_iterations=2, backend="native")
        for p in (problem, problem.select([1]))
    )
    assert_close(lone.x[0], both.x[1])
    assert_close(lone.cost[0], both.cost[1])
