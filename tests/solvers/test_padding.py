"""Rows without data change nothing in the smoothers, shooting and the noisy solvers."""

import pytest
import torch
from torch.testing import assert_close

import torchda as da
from tests.invariants import Case, Posed

F = torch.float64
TIMES = torch.tensor([0.0, 1, 2, 4, 5, 7, 8], dtype=F)
#: The rows that each member has. The fourth is empty in all.
ROWS = [[0, 1, 2, 4, 5, 6], [1, 4, 6], [0, 2], [5, 6], []]


def model(x, t):
    return 0.9 * x + 0.3 * (x.flip(-1) + t).sin()


def ragged(rows):
    values = torch.randn(len(TIMES), 1, dtype=F, generator=torch.Generator().manual_seed(0))
    table = torch.full((len(rows), *values.shape), torch.nan, dtype=F)
    for member, own in enumerate(rows):
        table[member, own] = values[own]
    return table


def posed(values, times, q):
    seen = da.Observations(values, times=times, std=0.5, operator=[0])
    given = model, seen, torch.zeros(len(values), 2, dtype=F), 1.0
    return da.WeakConstraint(*given, q, steps=9) if q else da.StrongConstraint(*given, steps=9)


@pytest.mark.parametrize(("q", "shift"), [(0, 0), (0.05, 0), (0.05, 0.4)])
@pytest.mark.parametrize(
    "solver",
    [
        da.EnKF(6),
        da.EnKS(6, inflation=1.1),
        da.IEnKS(6, lag=None, iterations=2, inflation=1.2),
    ],
)
def test_a_member_is_fitted_to_its_own_rows(solver, q, shift):
    """The batch keeps its shape, and so its draws."""
    values, times = ragged(ROWS), TIMES + shift
    padded = da.solve(posed(values, times, q), solver, backend="eager")
    assert padded.converged.all()
    for member, own in enumerate(ROWS[:-1]):
        same = values[member, own].expand(len(ROWS), -1, -1)
        alone = da.solve(posed(same, times[own], q), solver, backend="eager")
        assert_close(padded.ensemble[member], alone.ensemble[member])


def test_empty_rows_take_no_random_numbers():
    solver, values, own = da.EnKS(6, update="perturbed", rotate=True), ragged(ROWS[1:2]), ROWS[1]
    padded = da.solve(posed(values, TIMES, 0.05), solver)
    assert_close(
        padded.ensemble, da.solve(posed(values[:, own], TIMES[own], 0.05), solver).ensemble
    )


def test_a_smoother_with_no_data_forecasts():
    solution = da.solve(posed(ragged([[]]), TIMES, 0), da.IEnKS(4))
    assert_close(solution.ensemble, da.rollout(model, solution.ensemble[:, :, 0], 9))


def test_gradients_pass_through_members_with_their_own_gaps():
    def mean(scale):
        problem = posed(scale * ragged(ROWS[1:3]).nan_to_num() + 0 * ragged(ROWS[1:3]), TIMES, 0.05)
        return da.solve(problem, da.IEnKS(4, iterations=2), differentiable=True).trajectory.sum()

    assert torch.autograd.gradcheck(mean, torch.ones((), dtype=F, requires_grad=True))


@pytest.fixture(scope="module")
def lorenz():
    """A problem and its minimum. Its series end at the steps 10 and 5 of 150, and one is empty."""
    generator = torch.Generator().manual_seed(0)
    chaotic = da.models.Lorenz63(dt=0.025)
    truth = da.rollout(chaotic, [[-5.0, -7.0, 20.0], [1.0, 2.0, 15.0]], 150).detach()
    values = da.perturb(truth[:, ::5], 1.0, generator=generator)
    values[0, 3:], values[1, 2:] = torch.nan, torch.nan
    empty = da.Observations([[torch.nan]], [100], 1.0, lambda x: x[:, :1].square())
    seen = [empty, da.Observations(values, range(0, 151, 5), 1.0)]
    problem = da.WeakConstraint(chaotic, seen, truth[:, 0] + 0.5, 1.0, 1e-2)
    return problem, da.solve(problem)


@pytest.mark.parametrize(
    "solver", [da.Shooting(), da.Shooting(2, "gmres"), da.Shooting(1, "broyden")]
)
def test_shooting_forecasts_a_chaotic_tail(solver, lorenz):
    problem, expected = lorenz
    found = da.solve(problem, solver)
    assert found.converged.all()
    assert_close(found.x, expected.x, atol=1e-3, rtol=0)
    assert_close(found.cost, expected.cost)
    assert_close(torch.stack(list(found.stream()), 1), found.x)
    assert_close(found.states([150, 7, 12, 150]), found.x[:, [150, 7, 12, 150]])


@pytest.mark.parametrize("solver", [da.LMEnKS(40), da.ProbabilisticLM(noise=1e-6)], ids=type)
def test_noisy_solvers_forecast_a_chaotic_tail(solver, lorenz):
    problem, expected = lorenz
    found = da.solve(problem, solver, ftol=1e-6, max_iterations=40)
    assert_close(found.cost, expected.cost, atol=1e-3, rtol=0)
    assert found.model_error[:, 10:].abs().max() < 1e-10


@pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")
@pytest.mark.parametrize("method", ["lbfgs", "broyden", "gmres", "direct"])
def test_loose_tolerances_do_not_end_shooting_early(method):
    case = Case("weak", 0, 0.005, members=8, turn=0.05)
    changed = Posed(case, ["units", "padding"])
    solution = da.solve(changed.problem, da.Shooting(method=method), ftol=0.1, xtol=0.1)
    converged = solution.converged.numpy()
    assert converged.any()
    assert case.gradient_norm(changed.answer(solution))[converged].max() < 1e-6


def test_a_users_gradient_is_called_on_the_whole_window_but_fits_no_tail():
    values = torch.tensor([[0.6, 0.9, torch.nan], [0.6, 0.9, 0.4]], dtype=F)[..., None]
    seen = da.Observations(values, range(3), 0.01)
    problem = da.WeakConstraint(lambda x: 3.9 * x * (1 - x), seen, [0.4], 1.0, 1e-3, steps=80)

    def gradient(x, generator):
        return problem.gradient(x.view(2, 81, 1)).flatten(1)

    found = da.solve(problem, da.ProbabilisticLM(gradient), ftol=1e-8, backend="eager")
    assert found.converged.all()
    assert_close(found.cost, da.solve(problem, backend="eager").cost, atol=1e-6, rtol=0)


@pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")
@pytest.mark.parametrize("method", ["lbfgs", "broyden", "gmres", "direct"])
def test_shooting_does_not_converge_at_a_maximum(method):
    """J has its minima near ±2, and a maximum near 0."""
    seen = da.Observations([[4.0]], [2], 0.1, torch.square)
    background = torch.tensor([[0.05], [0.3], [0.8], [1.5]], dtype=F)
    problem = da.WeakConstraint(lambda x: x, seen, background, 1.0, 1e-4)
    found = da.solve(problem, da.Shooting(method=method), backend="eager")
    assert found.converged[-1]
    assert (found.x[found.converged].abs() - 2).abs().max() < 0.02
