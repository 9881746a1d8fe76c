"""The default solver on chaotic windows, where one descent from the background run fails."""

import pytest
import torch

import torchda as da
from tests.problems.weak.test_weak_nonlinear import true_runs


def chaotic(generator, model, members, steps, every, seen, q, spread):
    truth = true_runs(model, members, steps, generator)
    values = da.observe(truth, range(every, steps + 1, every), 1.0, seen, generator=generator)
    background = da.perturb(truth[:, 0], spread**2, generator=generator)
    return da.WeakConstraint(model, values, background, spread**2, q), truth


@pytest.mark.parametrize(
    ("steps", "every", "q"),
    [
        (200, 2, 1e-8),
        (200, 2, 1.0),
        (500, 10, da.PerStep(torch.linspace(1e-4, 1e-3, 500))),
        (500, 10, 1e-6 * (torch.eye(3) + 0.5)),
    ],
)
def test_lorenz63_ends_below_the_truths_cost(generator, steps, every, q):
    problem, truth = chaotic(
        generator, da.models.Lorenz63(0.025, "rk2"), 16, steps, every, [0, 2], q, 5
    )
    solution = da.solve(problem, backend="native")
    assert solution.converged.all() and (solution.cost <= problem.cost(truth)).all()


def test_half_observed_lorenz96_ends_below_the_truths_cost(generator):
    model = da.models.Lorenz96(10, 0.02, "rk2")
    problem, truth = chaotic(generator, model, 8, 200, 4, list(range(0, 10, 2)), 1e-6, 2.5)
    solution = da.solve(problem, backend="native")
    assert solution.converged.all() and (solution.cost <= problem.cost(truth)).all()


def test_an_easy_window_takes_no_restart(generator):
    problem, _ = chaotic(generator, da.models.Lorenz63(0.025, "rk2"), 8, 20, 2, [0, 2], 0.01, 1)
    solvers = (None, da.LevenbergMarquardt())
    default, plain = (da.solve(problem, solver, backend="native") for solver in solvers)
    assert default.evaluations.equal(plain.evaluations)


def test_the_descents_that_enforce_a_dependent_bound_start_no_restart():
    """The position follows exactly from the speed, and its bound is active."""

    def model(x):
        return torch.stack([x[:, 0] + 0.5 * x[:, 1].sin(), x[:, 1]], 1)

    seen = da.Observations([[0.4], [0.9], [1.2]], [1, 2, 3], 0.1, [0])
    exact = da.DiagonalCovariance([0.0, 0.1])
    problem = da.WeakConstraint(model, seen, [0.0, 0.5], exact, exact, bounds=(None, [0.9, 9]))
    solvers = (None, da.LevenbergMarquardt())
    default, plain = (da.solve(problem, solver, backend="eager") for solver in solvers)
    assert default.converged and 0.9 - 1e-6 < default.x[:, 0].max() <= 0.9
    assert default.evaluations == plain.evaluations
