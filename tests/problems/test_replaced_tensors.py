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


class Gain(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(1.0, dtype=torch.float64))

    def forward(self, x):
        return self.gain * x


def test_a_weak_constraint_follows_an_operator_that_comes_after_indices():
    operator = Gain()
    both = [da.Observations([[3.0]], [1], 1e-9, [0]), da.Observations([[6.0]], [1], 1.0, operator)]
    problem = da.WeakConstraint(lambda x: x, both, [3.0], 1.0, 1.0, ["operator1.gain"])
    operator.gain = nn.Parameter(operator.gain.detach().clone())
    solution = da.solve(problem, backend="eager")
    assert solution.parameters["operator1.gain"].item() == pytest.approx(2)
