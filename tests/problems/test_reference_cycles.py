"""Reading a result, or screening the observations, leaves no tensor in a reference cycle."""

import pytest

import torchda as da
from tests.api.test_release import tensors_in_cycles


@pytest.mark.parametrize("weak", [False, True])
def test_results_and_screening_leave_no_cycle(weak):
    def call():
        data = lambda x: x, da.Observations([[3.0]], [1], 0.5), [0.0], 1.0
        problem = da.WeakConstraint(*data, 1.0) if weak else da.StrongConstraint(*data)
        solution = da.solve(problem, da.GaussNewton(), backend="eager", reject=9)
        return solution.trajectory, solution.trajectory_std, list(solution.stream())

    assert tensors_in_cycles(call) == []
