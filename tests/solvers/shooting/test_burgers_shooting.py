"""Shooting on the paper's problem: the recursion, its solvers, and the memory that they hold."""

import pytest
import torch

import torchda as da
from experiments.anitescu import burgers, full_space_step, states_held
from torchda.solvers.shooting.segments import Segments


def minimizer(problem):
    return da.solve(problem, da.GaussNewton(), gtol=0, max_iterations=7)


@pytest.fixture(scope="module")
def mild():
    problem = burgers(100, n=50, courant=0.01, q=100)()
    return problem, minimizer(problem)


def test_the_recursion_zeroes_the_gradient_in_all_blocks_but_the_last(mild):
    problem, _ = mild
    shot = da.solve(problem, da.Shooting(1), max_iterations=0)
    gradient = problem.gradient(shot.x)
    assert gradient[:-1].abs().max() < 1e-9 * gradient[-1].abs().max()
    torch.testing.assert_close(
        gradient[-1].norm(), shot.history.residual_norm[0], rtol=1e-9, atol=0
    )
    torch.testing.assert_close(shot.cost, problem.cost(shot.x))
    assert not shot.converged


def test_broyden_reaches_the_full_space_trajectory(mild):
    problem, best = mild
    solution = da.solve(problem, da.Shooting(1, "broyden", 4), max_iterations=300, gtol=1e-6)
    assert solution.converged
    assert (solution.x - best.x).abs().max() < 1e-7


def test_lbfgs_nears_the_minimum_and_claims_no_more(mild):
    problem, best = mild
    solution = da.solve(problem, da.Shooting(method="L-BFGS"), max_iterations=50, ftol=0.1)
    assert solution.cost / best.cost < 1.015
    assert (solution.history.cost.diff() <= 0).all()
    assert solution.status == da.Status.MAX_ITERATIONS


@pytest.mark.parametrize("method", ["lbfgs", "broyden"])
def test_the_cost_falls_as_in_the_paper(method):
    problem = burgers(200, n=100, viscosity=0.175)()
    solution = da.solve(problem, da.Shooting(method=method), max_iterations=10)
    assert solution.history.cost[0] / solution.cost > 500
    assert not solution.converged


def test_segments_converge_where_one_shot_overflows():
    problem = burgers(200, n=50, courant=0.1)()
    with pytest.warns(da.ConvergenceWarning, match="more segments"):
        assert da.solve(problem, da.Shooting(1)).status == da.Status.OVERFLOW
    solution = da.solve(problem, da.Shooting(10), max_iterations=10)
    assert solution.converged
    assert solution.history.inner_iterations.sum() < 50
    assert (solution.x - minimizer(problem).x).abs().max() < 1e-8


def test_the_experiments_estimate_of_the_error_is_not_too_low():
    problem = burgers(10, n=20, courant=0.1)()
    best = da.solve(problem, da.Shooting())
    rough = da.solve(problem, da.Shooting(1, "lbfgs"), max_iterations=1)
    assert full_space_step(best) < 1e-10 < 1e-3 < (rough.x - best.x).abs().max()
    assert (rough.x - best.x).abs().max() <= 1.1 * full_space_step(rough)


def test_single_shooting_holds_a_fixed_number_of_states():
    solver = da.Shooting(1, "broyden", 2)
    short, long = (states_held(burgers(steps), solver, 1) for steps in (4, 40))
    assert 10 < long < 1101 / 30 - 11.1  # the paper's longest run has 11.1 states of observations
    assert long == pytest.approx(short, abs=0.1)


def test_single_shooting_holds_no_more_after_the_model_was_traced():
    build, solver = burgers(4, n=300), da.Shooting(1, "broyden", 2)
    before = states_held(build, solver, 1)
    da.solve(build(), da.Shooting(2), backend="native", max_iterations=0)
    assert states_held(build, solver, 1) == pytest.approx(before, abs=0.1)


def test_single_shooting_holds_no_more_where_python_keeps_arguments(monkeypatch):
    """A frame evaluator, such as that of torch.compile, keeps them until the call returns."""
    build, solver = burgers(12), da.Shooting(1, "broyden", 2)
    before = states_held(build, solver, 1)
    for name in ("sweep", "sweep_from"):
        method = getattr(Segments, name)
        monkeypatch.setattr(Segments, name, lambda *given, method=method: method(*given))
    assert states_held(build, solver, 1) == pytest.approx(before, abs=0.1)


def test_too_many_segments_to_save_memory_are_reported():
    with pytest.warns(UserWarning, match="more than the trajectory"):
        da.solve(burgers(300)(), da.Shooting(100), max_iterations=0)


def test_the_experiment_runs(experiment):
    printed = experiment("anitescu")
    assert "MAX_ITERATIONS" in printed
    assert "CONVERGED" in printed
