import numpy as np
import pytest
import torch
from scipy.interpolate import RegularGridInterpolator

import torchda as da


def seen_of(grid, positions, state, **options):
    seen = da.Observations.at(grid, positions, np.zeros(len(positions)), 0, std=1.0, **options)
    return seen.predict(np.asarray(state)[None])[:, 0].numpy()


@pytest.mark.parametrize("seed", range(6))
def test_interpolation_equals_scipys(seed):
    random = np.random.default_rng(seed)
    lines = [
        random.normal() + random.choice([-1, 1]) * random.uniform(0.1, 3) * np.arange(size)
        for size in random.integers(2, 7, 1 + seed % 3)
    ]
    grid = da.Grid(dict(zip("xyz", lines, strict=False)))
    positions = np.stack([[*random.uniform(a.min(), a.max(), 20), a[0], a[-1]] for a in lines], 1)
    state = random.normal(size=grid.shape)
    expected = RegularGridInterpolator(lines, state)(positions)
    np.testing.assert_allclose(seen_of(grid, positions, state), expected, atol=1e-12)


@pytest.mark.parametrize("lon", [np.arange(310, 351), np.arange(-50, -9), np.arange(-10, -51, -1)])
def test_both_conventions_of_longitude_work_on_a_regional_grid(lon):
    found = seen_of(da.Grid({"lon": lon}), [-50, 310, -20.5, 339.5, -10, 350], lon % 360.0)
    np.testing.assert_allclose(found, [310, 310, 339.5, 339.5, 350, 350])


def test_only_a_periodic_axis_has_points_between_its_ends():
    state = [8.0, 1, 2, 4]
    wrapped = da.Grid({"lon": [0, 90, 180, 270]}, {"lon": 360})
    np.testing.assert_allclose(seen_of(wrapped, [315, -45, 720, -1e-20], state), [6, 6, 8, 8])
    with pytest.warns(UserWarning, match="1 of 2 observations were left out: 1 outside"):
        assert seen_of(da.Grid({"lon": [0, 90, 180, 270]}), [315, -90], state) == [4]


def test_masked_cells_are_left_out_and_points_on_them_are_counted():
    grid = da.Grid({"y": [0, 1], "x": [0, 1, 2]}, mask=[[1, 1, 0], [1, 1, 1]])
    positions = [[0.1, 1.9], [0.5, 1.5], [2, 0], [0, 1.25], [np.nan, 0]]
    message = "3 of 5 .* 1 with no position, 1 outside the grid, 1 on masked cells"
    with pytest.warns(UserWarning, match=message) as said:
        seen = da.Observations.at(grid, positions, range(5), range(5), std=[1, 2, 3, 4, 5])
    assert said[0].filename == __file__
    assert seen.kept.tolist() == seen.steps == seen.values[:, 0].tolist() == [1, 3]
    state = torch.tensor([[0, 3, np.nan], [0, 6, 9]]).expand(4, 2, 3)
    np.testing.assert_allclose(seen.predict(state)[:, 0], [6, 3])


def test_each_point_may_have_its_own_channel():
    grid = da.Grid({"x": [0, 1]}, channels=["h", "u"])
    state = [[0.0, 1.0], [10.0, 20.0]]
    np.testing.assert_allclose(seen_of(grid, [0.5, 0.5], state, channel=["u", "h"]), [15, 0.5])
    with pytest.raises(ValueError, match="say which with channel="):
        seen_of(grid, [0.5], state)
    with pytest.raises(ValueError, match="channel has 'w'"):
        seen_of(grid, [0.5], state, channel="w")


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"positions": [[0, 0, 0]] * 2}, r"\(count, 2\), with the columns \['lat', 'lon'\]"),
        ({"positions": [[300, 45]] * 2}, "no observation lies on .* in that order"),
        ({"values": [1.0]}, "values has shape"),
        ({"steps": [0]}, "steps has 1 entries"),
        ({"steps": [0, 0.5]}, "whole numbers"),
        ({"std": [1.0, 0.0]}, "std must be positive"),
        ({"std": [1.0] * 3}, "std has shape"),
        ({"std": None, "cov": -1}, "cov must be positive"),
        ({"channel": "h"}, "has no channels"),
        ({"grid": {"lat": [0, 1]}}, "must be a Grid"),
    ],
)
def test_bad_points_are_refused(changed, message):
    grid = da.Grid({"lat": [40, 50], "lon": [290, 310]})
    given = {"grid": grid, "positions": [[45, 300]] * 2, "values": [1, 2], "steps": 0, "std": 1}
    with pytest.raises((TypeError, ValueError), match=message):
        da.Observations.at(**given | changed)
