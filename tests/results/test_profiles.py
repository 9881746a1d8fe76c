import pytest
import torch

import torchda as da


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("tolerances", [(), (3,)])
def test_solved_has_the_axes_of_the_tolerances_and_then_of_the_batch(batch, tolerances):
    problem = da.LeastSquares(lambda x: x**2 - 4, torch.full((*batch, 1), 10.0).double())
    runs = {str(k): da.solve(problem, max_iterations=k, backend="eager") for k in (1, 50)}
    solved = da.solved(runs, torch.full(tolerances, 1e-6))
    assert solved["1"].shape == solved["50"].shape == (*tolerances, *batch)
    assert solved["50"].all() and not solved["1"].any()
