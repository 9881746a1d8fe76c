import numpy as np
import pytest
import torch

import torchda as da
from torchda.problems.description import describe, rebuild

NAN = np.nan


def errors(observations):
    """The standard deviations that a problem weighs the values with."""
    problem = da.StrongConstraint(lambda x: x, observations, [0.0] * len(observations.names))
    weigh = problem.instruments[0].weighting()[0]
    weights = weigh(torch.ones_like(problem.instruments[0].values))
    return (1 / weights).where(weights > 0, NAN).reshape(observations.values.shape)


TABLE = "time,a,da,b,db\n1,3,0.3,,\n0,1,0.1,2,0.2\n"


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"std": ["da", "db"]}, [[0.1, 0.2], [0.3, NAN]]),
        ({"std": {"b": 5, "a": "da"}, "columns": ["a", "b"]}, [[0.1, 5], [0.3, NAN]]),
        ({"std": "da", "columns": ["b", "a"]}, [[0.1, 0.1], [NAN, 0.3]]),
        ({"std": 2, "columns": ["a", "b"]}, [[2, 2], [2, NAN]]),
        ({"std": np.array([2, 3]), "columns": ["a", "b"]}, [[2, 3], [2, NAN]]),
    ],
)
def test_std_follows_its_values(read, options, expected):
    np.testing.assert_allclose(errors(read(TABLE, **options)), expected)


@pytest.mark.parametrize(
    ("repeats", "expected"), [("mean", [2.5]), ("first", [3]), ("last", [4]), ("keep", [NAN, 3, 4])]
)
def test_std_of_repeats(read, repeats, expected):
    found = read("time,y,e\n0,,9\n0,1,3\n0,2,4\n", std="e", repeats=repeats)
    np.testing.assert_allclose(errors(found)[:, 0], expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": "a", "std": "db"}, "row 2, column 'db': '' must be a positive"),
        ({"columns": "a", "std": "a"}, "std and columns both name"),
        ({"columns": "a", "std": ["da", "db"]}, "std has 2 entries"),
        ({"std": 0}, "std must hold positive numbers"),
        ({"std": 1, "cov": 1}, "keep one"),
        ({"exact_times": True}, "needs step"),
        ({"exact_times": True, "step": 1, "start": 0.2}, "lies before the steps"),
    ],
)
def test_bad_errors_and_times(read, options, message):
    with pytest.raises(ValueError, match=message):
        read(TABLE, **options)


def test_members_keep_their_own_dates_whatever_time_the_model_has(read):
    rows = ["b,2024-01-02 12:00,6,2", "a,2024-01-01 00:00,1,1", "b,2024-01-01 06:00,3.5,1"]
    text = "\n".join(["site,date,y,e", *rows, "b,2024-01-03 00:00,7,1"])
    found = read(text, batch="site", std="e", step="1 day", exact_times=True)
    assert found.members == ["a", "b"]
    assert np.isnat(found.times).tolist() == [[False, True, True], [False] * 3]
    assert found.times[1, 1] == np.datetime64("2024-01-02T12")
    assert "steps 0 to 2" in repr(found)
    model = da.Integrator(lambda x: 0 * x + 20, dt=0.1)  # 2 in a step
    problem = da.StrongConstraint(model, found, [0.0], start_time=5.0)
    for posed in (problem, rebuild(describe(problem))):
        solution = da.solve(posed, backend="eager")
        np.testing.assert_allclose(solution.x[:, 0], [1, 3])
        np.testing.assert_allclose(solution.cost, 0, atol=1e-12)


def test_fields_of_errors_in_a_dataset():
    xr = pytest.importorskip("xarray")
    rng = np.random.default_rng(0)
    y, e = rng.random((2, 2, 3, 4)) + 1
    axes = ("site", "time", "depth")
    data = xr.Dataset({"y": (axes, y), "e": (axes, e)}, {"time": [0.0, 1, 2]})
    np.testing.assert_allclose(errors(da.read_observations(data, batch="site", std="e")), e)
    exact = da.read_observations(data, batch="site", std="e", step=0.4, exact_times=True)
    np.testing.assert_allclose(exact.counted_times(1, 0), [0, 2.5, 5])
