"""Steps after the last observation change nothing in a weak constraint, and hold a forecast."""

import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear
from torch.testing import assert_close

import torchda as da

F = torch.float64
MODEL = da.models.Lorenz63(dt=0.025)
STEPS = range(0, 301, 5)


@pytest.fixture
def twin(generator):
    x0 = da.spin_up(MODEL, torch.rand(3, 3, generator=generator, dtype=F), 200)
    values = da.perturb(da.rollout(MODEL, x0, 300)[:, ::5], 1.0, generator=generator)
    return values.detach(), da.perturb(x0, 1.0, generator=generator).detach()


@pytest.mark.parametrize(
    "solver", [None, da.GaussNewton(), da.LevenbergMarquardt(step=da.ConjugateGradient())]
)
def test_each_padded_member_gets_the_fit_of_its_own_series(twin, solver):
    values, background = twin
    rows = [6, 3, 6]
    for member, count in enumerate(rows):
        values[member, count:] = torch.nan
    problem = da.WeakConstraint(MODEL, da.Observations(values, STEPS, 1.0), background, 1.0, 1e-3)
    padded = da.solve(problem, solver, backend="native")
    assert padded.converged.all()
    assert_close(problem.cost(padded.x), padded.cost)
    for member, count in enumerate(rows):
        own = da.Observations(values[member, :count], STEPS[:count], 1.0)
        short = da.WeakConstraint(MODEL, own, background[member], 1.0, 1e-3)
        alone = da.solve(short, solver, backend="native")
        assert_close(padded.x[member, : len(alone.x)], alone.x)
        assert_close(padded.history.cost[member, :2], alone.history.cost[:2])


@pytest.mark.parametrize("shift", [0.0, 0.4])
def test_a_longer_window_with_a_first_guess_adds_a_forecast(twin, shift):
    values, background = twin
    times = (5 * torch.arange(5, dtype=F) + shift) * 0.025
    given = MODEL, da.Observations(values[:, :5], times=times, std=1.0), background, 1.0, 1e-3
    short = da.solve(da.WeakConstraint(*given))
    guess = da.rollout(MODEL, background, 200).detach()
    long = da.solve(da.WeakConstraint(*given, steps=200, first_guess=guess))
    end = short.x.shape[1] - 1
    assert_close(long.x[:, : end + 1], short.x)
    assert_close(long.x[:, end:], da.rollout(MODEL, long.x[:, end], 200 - end).detach())


def test_a_member_with_no_data_runs_from_its_background(twin):
    values, background = twin
    values[0], values[1:, 4:] = torch.nan, torch.nan
    problem = da.WeakConstraint(MODEL, da.Observations(values, STEPS, 1.0), background, 1.0, 1e-3)
    assert_close(da.solve(problem).x[0], da.rollout(MODEL, background[0], 300).detach())


def test_a_bound_that_the_forecast_would_pass_bears_on_the_fit():
    y = np.array([1.0, 1.2, 1.5])
    matrix = np.vstack([np.eye(8)[:3], (np.eye(8)[1:] - 1.2 * np.eye(8)[:-1]) / 0.1])
    right = lsq_linear(matrix, np.r_[y, np.zeros(7)], bounds=(0, 2), method="bvls").x
    seen = da.Observations(y[:, None], range(3), 1.0)
    problem = da.WeakConstraint(lambda x: 1.2 * x, seen, [1.0], None, 0.01, steps=7, bounds=(0, 2))
    np.testing.assert_allclose(da.solve(problem).x[:, 0], right, atol=1e-6)
    for budget in range(1, 12):
        fit = da.solve(problem, max_evaluations=budget)
        assert fit.evaluations <= budget and fit.x.max() <= 2
