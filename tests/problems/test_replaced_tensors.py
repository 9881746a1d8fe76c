"""A module may get new tensors after its problem is made, as ``to`` and ``float`` give it."""

import pytest
import torch
from torch import nn

import torchda as da
from tests.driven import Case


def test_parameters_still_stand_in_for_a_buffer():
    case = Case("steps")
    problem = case.problem()
    problem.model.float()
    torch.testing.assert_close(da.solve(problem, backend="eager").trajectory, case.smoothed())


def test_estimate_follows_a_new_parameter():
    problem = Case("steps").problem(estimate={"drift": 1.0})
    expected = da.solve(problem, backend="eager").parameters
    problem.model.drift = nn.Parameter(problem.model.drift.detach().clone())
    torch.testing.assert_close(da.solve(problem, backend="eager").parameters, expected)
    problem.model.drift = nn.Parameter(torch.zeros(2))
    with pytest.raises(ValueError, match=r"'drift' had the shape \(\) .* now has \(2,\)"):
        da.solve(problem)
