"""The user's stopping options, on iterations whose every step is known."""

import pytest
import torch

import torchda as da


def halving(start, **limits):
    """Gauss-Newton on the residual (x - 1000)² halves the distance to 1000 at each step."""
    x0 = torch.tensor([1000.0 + start], dtype=torch.float64)
    problem = da.LeastSquares(lambda x: (x - 1000) ** 2, x0)
    return da.solve(problem, da.GaussNewton(), backend="eager", **limits)


def test_ftol_is_relative_to_one_plus_the_cost():
    # Step k gains 15 / 32 / 16^(k - 1): 0.47, 0.029, 0.0018.
    assert halving(1, ftol=0.01).iterations == 3


def test_xtol_is_relative_to_the_unknowns():
    # Step k is 1 / 2^k long, and must fall below 0.1.
    assert halving(1, xtol=1e-4).iterations == 4


@pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")
def test_a_budget_of_evaluations_is_used_in_full():
    assert [int(halving(1, max_evaluations=k).evaluations) for k in (4, 5)] == [3, 5]


@pytest.mark.parametrize("limit", ["ftol", "xtol"])
def test_a_rejected_step_meets_no_tolerance(limit):
    problem = da.LeastSquares(torch.atan, torch.tensor([3.0], dtype=torch.float64))
    solution = da.solve(problem, da.GaussNewton(da.Armijo()), backend="eager", **{limit: 1e3})
    assert solution.iterations > 1 and solution.x.abs() < 3
