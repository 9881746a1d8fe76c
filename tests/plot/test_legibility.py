"""What a reader must be able to see in a plot."""

import numpy as np
import pytest
import torch

import torchda as da

pd = pytest.importorskip("pandas")
Figure = pytest.importorskip("matplotlib.figure").Figure
Canvas = pytest.importorskip("matplotlib.backends.backend_agg").FigureCanvasAgg


def axes():
    return Canvas(Figure(figsize=(6, 3))).figure.subplots()


def problem_of(years, n=1):
    frame = pd.DataFrame({"year": years, "level (m)": np.cos(np.arange(len(years)))})
    step = years[1] - years[0]
    seen = da.read_observations(frame, time="year", step=step, operator=[n - 1], std=0.1)
    return da.WeakConstraint(lambda x: x, seen, torch.zeros(n).double(), 1e6, 1.0)


def notes(ax):
    return [text.get_text() for text in ax.texts]


def test_the_fit_shows_over_many_observations():
    noise = torch.randn(5000, 1, generator=torch.Generator().manual_seed(0)).double()
    seen = da.Observations(noise, range(1, 5001), 1.0)
    problem = da.StrongConstraint(lambda x: x, seen, [0.0], 1.0)
    ax = da.plot.analysis(da.solve(problem), axes(), band=False)
    pictures = []
    for alpha in (1, 0):
        ax.lines[0].set_alpha(alpha)
        ax.figure.canvas.draw()
        pictures.append(np.array(ax.figure.canvas.buffer_rgba(), dtype=int))
    assert (np.abs(pictures[0] - pictures[1]).sum(-1) > 100).any(0).sum() > 0.85 * ax.bbox.width


@pytest.mark.parametrize("years", [[2020, 2021], range(1900, 1921), np.arange(2019, 2022.1, 0.5)])
def test_years_are_whole_numbers(years):
    solution = da.solve(problem_of(list(years)), backend="eager")
    for draw in (da.plot.analysis, da.plot.field):
        ax = draw(solution, axes())
        ax.figure.draw_without_rendering()
        assert all(label.get_text().isdigit() for label in ax.get_xticklabels())
        assert not ax.xaxis.get_offset_text().get_text()


def test_units_and_variables_left_out_are_stated_and_a_wide_band_sets_no_scale():
    solution = da.solve(problem_of([1, 2, 3], n=6), backend="eager")
    ax = da.plot.analysis(solution, axes())
    assert notes(ax) == ["4 of 6 variables are shown"]
    assert float(solution.std.max()) > 100 and 1.2 < ax.get_ylim()[1] < 4
    ax = da.plot.analysis(solution, axes(), variables="level")
    assert (ax.get_ylabel(), notes(ax)) == ("analysis ± 2 std (m)", [])
    assert da.plot.analysis(solution, axes(), variables=0).get_ylim()[1] > 2000


def test_a_run_says_how_many_variables_it_shows():
    seen = da.Observations(torch.ones(3, 6).double(), [1, 2, 3], 1.0)
    problem = da.StrongConstraint(lambda x: x, seen, torch.zeros(6).double(), 1.0)
    run = da.cycle(problem, da.EnKF(10), backend="eager")
    assert notes(da.plot.cycled(run, axes())) == ["4 of 6 variables are shown"]


def test_variables_of_different_units_get_a_panel_each():
    columns = {"t": [0, 1], "air (K)": [280, 281], "p (hPa)": [1000, 1010], "sea (K)": [285, 286]}
    seen = da.read_observations(pd.DataFrame(columns), time="t", step=1, std=0.1)
    problem = da.WeakConstraint(lambda x: x, seen, torch.zeros(3).double(), 1e8, 100.0)
    solution, ax = da.solve(problem, backend="eager"), axes()
    assert da.plot.analysis(solution, ax, split=True) is ax
    top, bottom = ax.figure.axes
    assert [text.get_text() for text in top.get_legend().texts] == ["air (K)", "sea (K)"]
    assert bottom.get_ylabel().endswith("(hPa)") and bottom.get_ylim()[0] > 990
    assert len(da.plot.analysis(solution, axes()).figure.axes) == 1
    with pytest.raises(ValueError, match="split=True needs an ax from subplots"):
        da.plot.analysis(solution, Figure().add_axes((0, 0, 1, 1)), split=True)
