"""What the warning of a failed solve says of its cause."""

import numpy as np
import pytest
import torch

import torchda as da


def test_a_model_that_is_nan_on_masked_cells_is_named_and_the_advice_works():
    sea = np.arange(12).reshape(3, 4) != 5
    grid = da.Grid({"y": np.arange(3.0), "x": np.arange(4.0)}, mask=sea)
    mask = torch.tensor(grid.mask)
    seen = da.Observations.at(grid, [[0.0, 0.0], [2.0, 3.0]], [1.0, 2.0], [1, 2], std=0.5)

    def solved(model):
        return da.solve(da.WeakConstraint(model, seen, 0.0, 1.0, 0.1, grid=grid), backend="eager")

    def model(x):
        return x + mask.double().log()

    with pytest.warns(da.ConvergenceWarning, match=r"on masked cells.*torch\.where\(mask, x, 0\)"):
        solved(model)
    assert solved(lambda x: torch.where(mask, model(x), 0)).converged
