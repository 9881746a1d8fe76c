import weakref

import pytest
import torch

import torchda as da


def solve(problem, search=None, iterations=None, **options):
    solver = da.GaussNewton(search or da.Armijo(), da.ConjugateGradient(**options))
    return da.solve(problem, solver, backend="eager", max_iterations=iterations)


@pytest.mark.parametrize("kind", ["strong", "weak"])
def test_a_surrogate_leads_to_the_true_minimum(twin, ring, kind):
    problem = twin(kind, members=1, estimate={"speed": 0.01})
    surrogate = ring()
    surrogate.register_forward_hook(lambda _, given, y: 0.9 * y + 0.1 * given[0])
    found, expected = solve(problem, model=surrogate), da.solve(problem, backend="eager")
    torch.testing.assert_close(found.x, expected.x, rtol=0, atol=1e-5)
    torch.testing.assert_close(found.cost, problem.cost(found.x, found.parameters))
    with pytest.raises(ValueError, match="inner model must have the estimated"):
        solve(problem, model=torch.sin)


def test_a_surrogate_stands_in_for_derivatives_that_autograd_cannot_give():
    problem = da.LeastSquares(lambda x: x.detach().sinh() - 1, [0.0, 2.0])
    found = solve(problem, model=lambda x: x + x**3 / 6)
    assert found.x.tolist() == pytest.approx([0.881373587] * 2)


def test_a_coarse_step_is_that_of_the_dense_formula(generator):
    fine, coarse = (torch.randn(n, n, generator=generator, dtype=torch.float64) for n in (6, 3))
    up = torch.eye(3, dtype=torch.float64).repeat_interleave(2, 0)
    y, guess = torch.randn(2, 1, 6, generator=generator, dtype=torch.float64)
    problem = da.StrongConstraint(lambda x: x @ fine.T, da.Observations(y, [2], 1.0), guess[0], 1.0)
    grids = {"restrict": lambda x: x @ up / 2, "prolong": lambda x: x @ up.T}
    options = {"tolerance": 1e-12, "model": lambda x: x @ coarse.T, "exact_gradient": False}
    history = solve(problem, da.FullStep(), 1, **options, **grids)

    jacobian, residual = up @ coarse @ coarse, fine @ fine @ guess[0] - y[0]
    step = torch.linalg.solve(jacobian.T @ jacobian + up.T @ up, -jacobian.T @ residual)
    torch.testing.assert_close(history.x, guess[0] + up @ step)
    torch.testing.assert_close(history.cost, problem.cost(history.x))


def test_checkpoints_change_no_result(twin):
    problem = twin(steps=10, estimate="speed")
    plain, saving = (solve(problem, iterations=2, checkpoint=flag) for flag in (False, True))
    torch.testing.assert_close(saving.x, plain.x, rtol=0, atol=1e-13)


def most_states_held(steps, **options):
    alive, most = weakref.WeakSet(), 0

    def model(x):
        nonlocal most
        factor = torch.full_like(x, 0.99)  # lives as long as the step's graph does
        alive.add(factor)
        most = max(most, len(alive))
        return factor * x

    problem = da.StrongConstraint(model, da.Observations([[1.0] * 5], [steps], 1), [0.0] * 5, 1)
    solve(problem, iterations=1, **options)
    return most


def test_checkpoints_hold_about_the_root_of_the_window(monkeypatch):
    assert most_states_held(100) >= 100
    assert most_states_held(100, checkpoint=True) <= 13
    monkeypatch.setattr("torchda.engine.flow.capacity", lambda device: 1000)
    assert most_states_held(400) <= 23


@pytest.mark.parametrize("kind", ["strong", "weak", "least squares"])
def test_sampled_std_agrees_with_the_exact_one(twin, kind, generator):
    solution = da.solve(twin(kind, members=2, estimate="speed"), backend="eager")
    with torch.device("meta"):
        state, parameters = solution.sample_std(1000, generator)
    torch.testing.assert_close(state, solution.std, rtol=0.1, atol=0)
    torch.testing.assert_close(parameters, solution.parameter_std, rtol=0.1, atol=0)
    assert torch.equal(solution.sample_std(2)[0], solution.sample_std(2)[0])


def test_sampling_never_gives_an_undetermined_unknown_a_small_error():
    problem = da.LeastSquares(lambda x: torch.stack([x[:, 0], x[:, 1] + x[:, 2]], 1), [1.0] * 4)
    with pytest.warns(da.ConvergenceWarning):
        std, _ = da.solve(problem, backend="eager").sample_std(400)
    assert std.tolist() == pytest.approx([1, *[torch.inf] * 3], rel=0.15)
