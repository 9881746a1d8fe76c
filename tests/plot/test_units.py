"""Variables of different units share no axis and no color scale."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch

import torchda as da


@pytest.fixture(autouse=True)
def headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def weather():
    columns = {"t": [0, 1], "air (K)": [280, 281], "p (hPa)": [1000, 1010], "sea (K)": [285, 286]}
    seen = da.read_observations(pd.DataFrame(columns), time="t", step=1, std=1e-3)
    return da.WeakConstraint(lambda x: x, seen, torch.zeros(3).double(), 1e8, 100.0)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().texts]


def colors(ax):
    return ax.collections[0].get_array()


def test_a_run_has_a_panel_for_each_unit(weather):
    run = da.cycle(weather, carry_covariance=True, backend="eager")
    for ax in (None, plt.subplots(3)[1]):
        kelvin, pressure, _ = da.plot.cycled(run, ax)
        assert (legend(kelvin), legend(pressure)) == (["air (K)", "sea (K)"], ["p (hPa)"])
        assert kelvin.get_ylim()[1] < 290 and pressure.get_ylim()[0] > 990
        assert pressure.get_ylabel().endswith("(hPa)")
    assert da.plot.cycled(run, plt.subplots()[1]).get_ylabel().endswith("as in the legend)")
    with pytest.raises(ValueError, match="must have 1, or 3: 2 for the estimates"):
        da.plot.cycled(run, plt.subplots(2)[1])


def test_a_field_has_a_color_scale_for_each_unit(weather):
    solution = da.solve(weather, backend="eager")
    kelvin, pressure, *bars = da.plot.field(solution).figure.axes
    np.testing.assert_allclose(colors(kelvin), [[280, 281], [285, 286]])
    np.testing.assert_allclose(colors(pressure), [[1000, 1010]])
    assert [bar.get_ylabel() for bar in bars] == ["K", "hPa"]
    assert [label.get_text() for label in kelvin.get_yticklabels()] == ["air", "sea"]
    own = da.plot.field(solution, plt.subplots()[1])
    np.testing.assert_allclose(colors(own), [[0, 1 / 6], [0, 1], [5 / 6, 1]], atol=1e-6)


def test_the_channels_of_a_grid_are_kept_apart():
    grid = da.Grid({"x": [0, 1]}, channels=["h", "u"])
    ships = da.Observations.at(grid, [0, 1], [1, 2], [1, 2], 1.0, channel="u")
    problem = da.StrongConstraint(lambda x: x, ships, 0.0, 1.0)
    expected = [["h at x 0", "h at x 1"], ["u at x 0", "u at x 1"]]
    run = da.cycle(problem, da.GaussNewton(), backend="eager")
    assert list(map(legend, da.plot.cycled(run)[:2])) == expected
    solution = da.solve(problem, backend="eager")
    assert list(map(legend, da.plot.analysis(solution, variables=range(4)).figure.axes)) == expected
    _, lower, *bars = da.plot.field(solution).figure.axes
    assert [bar.get_ylabel() for bar in bars] == ["h", "u"]
    assert [label.get_text() for label in lower.get_yticklabels() if label.get_text()] == ["2", "3"]
