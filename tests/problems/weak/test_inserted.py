"""The first guess that is fitted to the observations does not depend on the units."""

import numpy as np
import pytest
import torch

import torchda as da


@pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")
@pytest.mark.parametrize("solver", [da.GaussNewton(), da.Shooting(1, "direct")], ids=type)
@pytest.mark.parametrize("function", [False, True])
@pytest.mark.parametrize("p", [1, 2, 3])
def test_it_is_the_nearest_weighted_fit_in_any_units(p, function, solver):
    random = np.random.default_rng(p)
    h, y, std = random.normal(size=(p, 2)), random.normal(size=p), random.uniform(0.5, 2, p)
    b, q = np.array([1.0, 4.0]), np.array([0.1, 0.2])
    prior = np.sqrt(b + q)
    expected = prior * np.linalg.lstsq(h * prior / std[:, None], y / std, rcond=None)[0]
    unit, value_unit = np.array([1e-9, 1e9]), np.array([1e8, 1e-8, 1.0])[:p]
    matrix = torch.tensor(value_unit[:, None] * h / unit)
    operator = (lambda x: x @ matrix.T) if function else matrix
    seen = da.Observations([y * value_unit], [0], std=std * value_unit, operator=operator)
    given = lambda x: x, seen, np.zeros(2), b * unit**2, q * unit**2
    problem = da.WeakConstraint(*given, steps=1, first_guess="observations")
    start = da.solve(problem, solver, max_iterations=0, backend="eager").x[0]
    np.testing.assert_allclose(start.numpy() / unit, expected, atol=1e-10)
