"""Shooting against the block-tridiagonal solver, on small problems of every kind."""

import cloudpickle
import pytest
import torch

import torchda as da

METHODS = [da.Shooting(3, "direct"), da.Shooting(3, "gmres"), da.Shooting(1, "broyden", 8)]


def normal(generator, *shape):
    return torch.randn(*shape, generator=generator, dtype=torch.float64)


def assert_minimizes(problem, solver, **options):
    solution = da.solve(problem, solver, **options)
    best = da.solve(problem, da.GaussNewton(), gtol=1e-9)
    assert solution.converged.all()
    torch.testing.assert_close(solution.x, best.x, rtol=0, atol=1e-8)
    torch.testing.assert_close(solution.cost, best.cost, rtol=1e-9, atol=1e-12)
    torch.testing.assert_close(solution.parameters, best.parameters, rtol=0, atol=1e-8)
    return solution


def lorenz(generator, members=2, steps=10, **options):
    model = da.models.Lorenz63(scheme="euler")
    start = torch.tensor([-5.0, -7.0, 20.0]) + normal(generator, members, 3)
    truth = da.rollout(model, start, steps)

    def operator(x):
        return torch.stack([x[:, 0], x[:, 1] * x[:, 2] / 20], 1)

    seen = da.observe(truth, range(0, steps + 1, 2), 0.5, operator, generator=generator)
    seen.values[0, 1], seen.values[:, ::2, 1] = torch.nan, torch.nan
    background = da.perturb(start, 0.1, generator=generator)
    return da.WeakConstraint(model, seen, background, 0.1, 1e-3, **options)


@pytest.mark.parametrize("solver", [*METHODS, da.Shooting(), da.Shooting(99)], ids=repr)
def test_gaps_and_a_nonlinear_operator(solver, generator, device):
    problem = lorenz(generator).to(device)
    solver, problem = cloudpickle.loads(cloudpickle.dumps((solver, problem)))
    assert_minimizes(problem, solver)


@pytest.mark.parametrize("solver", METHODS[:2], ids=repr)
def test_parameters_with_and_without_a_prior(solver, generator):
    problem = lorenz(generator, estimate={"rho": 1.0, "sigma": None})
    assert_minimizes(problem, solver, backend="native")


@pytest.mark.parametrize("seed", range(6))
def test_random_linear_problems(seed):
    """Time in the model and in Q, covariances by member, and instruments that repeat steps."""
    generator = torch.Generator().manual_seed(seed)
    n, steps = 2 + seed % 3, 4 + seed
    matrix = torch.eye(n) + 0.1 * normal(generator, n, n)
    root = normal(generator, 2, n, n)
    cov = da.DenseCovariance(root @ root.mT + torch.eye(n))
    seen = [
        da.Observations(normal(generator, 2, 3, n), [3, 0, 3], cov),
        da.Observations(normal(generator, 2, 1), [1, steps - seed % 2], 0.3, [n - 1]),
    ]
    problem = da.WeakConstraint(
        lambda x, t: x @ matrix.T * (1 + 0.1 * t.sin()),
        seen,
        normal(generator, n),
        cov if seed < 4 else None,
        da.PerStep(da.DiagonalCovariance(0.01 + 0.01 * normal(generator, 2, steps, n).abs())),
        steps=steps,
        start_time=2.0,
    )
    assert_minimizes(problem, da.Shooting(1 + seed % 4, ["direct", "gmres"][seed % 2]))


@pytest.mark.parametrize("shift", [0, 1], ids=["near the identity", "transport"])
def test_a_large_model_with_no_solve_of_its_own(shift, generator):
    def model(x):
        return (x + 0.02 * x.roll(1, -1).sin()).roll(shift, -1)

    seen = da.Observations(normal(generator, 2, 50), [1, 2], 1.0)
    problem = da.WeakConstraint(
        model, seen, normal(generator, 5, 10), 1.0, 0.01, state_shape=(5, 10)
    )
    solution = da.solve(problem, da.Shooting(1), max_iterations=0)
    gradient = problem.gradient(solution.x)
    assert gradient[:-1].abs().max() < 1e-11 * gradient[-1].abs().max()


def test_a_long_chaotic_window_from_the_observations(generator):
    model = da.models.Lorenz63()
    start = torch.tensor([-5.0, -7.0, 20.0], dtype=torch.float64)
    with torch.no_grad():
        truth = da.rollout(model, start, 1000)
    seen = da.observe(truth, range(0, 1001, 10), 1.0, generator=generator)
    given = (model, seen, start + 1, 1.0, 0.01)
    solution = da.solve(da.WeakConstraint(*given, first_guess="observations"), da.Shooting(50))
    best = da.solve(da.WeakConstraint(*given, first_guess=truth), gtol=1e-9)
    assert solution.converged
    assert (solution.x - best.x).abs().max() < 1e-7


def test_members_get_their_own_segments_and_status(generator):
    errors = da.DiagonalCovariance([[10.0], [1e-6], [1.0], [1e-6]])
    seen = da.Observations(normal(generator, 4, 25, 1), range(25), 1.0)
    background = torch.tensor([[0.0], [1.0], [torch.nan], [0.5]], dtype=torch.float64)
    problem = da.WeakConstraint(lambda x: 0.99 * x, seen, background, 1.0, errors)
    with pytest.warns(da.ConvergenceWarning, match="1 of 4"):
        solution = da.solve(problem, da.Shooting())
    assert solution.status.tolist() == [0, 0, da.Status.NONFINITE_START, 0]
    segments = solution.history.segments[:, 0]
    assert segments[0] > segments[1] == segments[3]
    streamed = torch.stack(list(solution.stream()), 1)
    for member in (0, 1, 3):
        alone = assert_minimizes(problem.select([member]), da.Shooting())
        torch.testing.assert_close(streamed[member], alone.x[0], rtol=0, atol=1e-12)
        assert alone.iterations == solution.iterations[member]


def test_segments_are_added_where_the_growth_was_underestimated(generator, monkeypatch):
    monkeypatch.setattr("torchda.solvers.shooting.solver.CHOSEN_GROWTH", 1e3)
    seen = da.Observations(normal(generator, 65, 1), range(65), 1.0)
    problem = da.WeakConstraint(
        lambda x: x, seen, [0.0], 1.0, da.DiagonalCovariance([[1e-3], [100]])
    )
    segments = assert_minimizes(problem, da.Shooting()).history.segments.amax(1)
    assert segments[0] == 8 < segments[1]
    limited = da.solve(problem, da.Shooting(), max_evaluations=30)
    assert (limited.evaluations <= 30).all()


def test_gradients_equal_those_of_the_full_space_solve(generator):
    background = normal(generator, 2).requires_grad_()
    seen = da.Observations(normal(generator, 2, 2), [1, 4], 1.0)
    problem = da.WeakConstraint(lambda x: x + 0.1 * x.sin(), seen, background, 1.0, 0.1)
    ours, full = (
        torch.autograd.grad(da.solve(problem, s, differentiable=True).x.sum(), background)
        for s in (da.Shooting(2), da.GaussNewton())
    )
    torch.testing.assert_close(ours, full)


def test_results_are_streamed_picked_or_built(generator):
    problem = lorenz(generator, first_guess="observations")
    with torch.device("meta"):
        for solver in METHODS:
            solution = da.solve(problem, solver, max_iterations=1)
            x = solution.trajectory
            torch.testing.assert_close(torch.stack(list(solution.stream()), 1), x)
            torch.testing.assert_close(solution.states([10, 4, 4]), x[:, [10, 4, 4]])
            torch.testing.assert_close(solution.model_error, x[:, 1:] - problem.model(x[:, :-1]))
            torch.testing.assert_close(solution.cost, problem.cost(x))
    with pytest.raises(ValueError, match="window ends at 10"):
        solution.states([11])


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_convergence_does_not_depend_on_units(unit, generator):
    values = normal(generator, 9, 2)

    def solved(unit):
        seen = da.Observations(unit * values, range(9), unit**2)
        given = ([0.0, 0.0], unit**2, 0.1 * unit**2)
        problem = da.WeakConstraint(lambda x: x + 0.1 * unit * (x / unit).cos(), seen, *given)
        return da.solve(problem, da.Shooting(2, "gmres")).x / unit

    torch.testing.assert_close(solved(unit), solved(1.0), rtol=0, atol=1e-9)


@pytest.mark.parametrize("n", [3, 60])
@pytest.mark.parametrize("step", [0, 2])
@pytest.mark.parametrize("segments", [None, 1])
def test_a_step_that_cannot_be_inverted_is_an_error(n, step, segments):
    keep = torch.arange(n) > 0
    seen = da.Observations(torch.ones(2, n, dtype=torch.float64), [1, 4], 1.0)
    problem = da.WeakConstraint(lambda x, t: x * (keep | (t != step)), seen, [2.0] * n, 1.0, 0.1)
    with pytest.raises(ValueError, match=f"step {step} cannot be inverted"):
        da.solve(problem, da.Shooting(segments))


def test_a_large_q_is_not_taken_for_a_singular_step(generator):
    seen = da.Observations(100 + normal(generator, 8, 1), range(1, 9), 1.0)
    assert_minimizes(da.WeakConstraint(lambda x: x, seen, [0.0], 1e-6, 1.0), da.Shooting())


def test_a_variable_that_nothing_determines_is_singular(generator):
    seen = da.Observations(normal(generator, 3, 1), range(3), 1.0, [0])
    problem = da.WeakConstraint(lambda x: x, seen, [1.0, 1.0], None, 1.0)
    with pytest.warns(da.ConvergenceWarning, match="SINGULAR"):
        da.solve(problem, da.Shooting())


def test_a_wrong_transposed_solve_is_an_error():
    class Damped(da.models.Burgers):
        def forward(self, u):
            return 0.99 * super().forward(u)

    seen = da.Observations([[1.0] * 4], [2], 1.0)
    with pytest.raises(ValueError, match="solve_transposed"):
        da.solve(da.WeakConstraint(Damped(4), seen, [1.0] * 4, 1.0, 0.1), da.Shooting())


def test_what_it_cannot_solve_is_refused(generator):
    problem = lorenz(generator)
    with pytest.raises(TypeError, match="float64"):
        da.solve(problem.to(torch.float32), da.Shooting())
    with pytest.raises(TypeError, match="WeakConstraint"):
        da.solve(da.LeastSquares(lambda x: x, [1.0]), da.Shooting())
    with pytest.raises(ValueError, match="bounds"):
        da.solve(lorenz(generator, bounds=(-99, 99)), da.Shooting())
    for bad in (
        {"segments": 0},
        {"memory": 0},
        {"method": "x"},
        {"segments": 2, "method": "lbfgs"},
    ):
        with pytest.raises(ValueError, match=next(iter(bad))):
            da.Shooting(**bad)
