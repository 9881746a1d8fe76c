"""From a table to a picture, directly and through a saved file."""

import itertools

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import torchda as da

pd = pytest.importorskip("pandas")
Figure = pytest.importorskip("matplotlib.figure").Figure
pytest.importorskip("netCDF4")

DAYS = pd.date_range("2021-03-01", periods=3, freq="30D")


def axes():
    return Figure(figsize=(4, 3)).subplots()


@pytest.fixture(scope="module")
def solution():
    frame = pd.DataFrame({"level (m)": [1.0, np.nan, 3.0], "flow (m3/s)": [4.0, 5.0, 6.0]}, DAYS)
    observations = da.read_observations(frame, step="10d", operator=[5, 1])
    problem = da.WeakConstraint(lambda x: x, observations, torch.ones(2, 6).double(), 1.0, 1.0)
    return da.solve(problem, backend="eager")


def test_a_loaded_solution_is_drawn_as_the_original(solution, tmp_path):
    solution.save(tmp_path / "a.nc")
    da.load(tmp_path / "a.nc").save(tmp_path / "b.nc")
    for drawn in (solution, da.load(tmp_path / "b.nc")):
        ax = da.plot.analysis(drawn, axes(), variables=["Level", 1], member=1)
        level, levels, flow, flows = ax.lines
        assert (level.get_label(), flow.get_label()) == ("level (m)", "flow (m3/s)")
        assert_array_equal(levels.get_xdata(), DAYS)
        assert_array_equal([levels.get_ydata(), flows.get_ydata()], [[1, np.nan, 3], [4, 5, 6]])
    assert "observations" not in solution.to_xarray(omit="observations")


def test_each_member_keeps_its_own_observations_in_the_states_units():
    counts = torch.tensor([[[3.0], [2.0]], [[50.0], [torch.nan]], [[0.1], [9.0]]]).double()
    logs = da.Observations(counts.log(), [0, 2], 0.1, lambda x: x[:, 1:].log())
    total = da.Observations([[4.0]], [1], 1.0, [[1.0, 1.0]])
    problem = da.StrongConstraint(lambda x: x, [logs, total], [2.0, 2.0], 1.0)
    saved = da.solve(problem, backend="eager").to_xarray().observations
    assert_allclose(saved, counts[..., 0])
    assert_array_equal([saved.observation_step, saved.observation_state], [[0, 2], [1, 1]])


def test_a_lone_variable_or_step_fills_a_field():
    ax = da.plot.field([[3.0]], axes())
    assert_array_equal([ax.get_xlim(), ax.get_ylim()], [[-0.5, 0.5]] * 2)


def test_other_members_do_not_set_the_scale():
    problem = da.StrongConstraint(lambda x: x, da.Observations([[[1.0]], [[1e9]]], [1], 1.0), [0.0])
    assert da.plot.analysis(da.solve(problem, backend="eager"), axes()).get_ylim()[1] < 4


def test_observed_variables_are_drawn_first(solution):
    legend = da.plot.analysis(solution, axes()).get_legend()
    assert [text.get_text() for text in legend.texts] == ["x0", "flow (m3/s)", "x2", "level (m)"]


@pytest.mark.parametrize("draw", [da.plot.analysis, da.plot.field])
def test_dates_do_not_overlap(solution, draw):
    ax = draw(solution, axes())
    ax.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert len(boxes) > 2 and all(a.x1 < b.x0 for a, b in itertools.pairwise(boxes))


@pytest.mark.parametrize("draw", [da.plot.convergence, da.plot.profiles])
def test_solvers_are_compared_from_a_list(solution, draw):
    other = da.solve(solution.problem, da.GaussNewton(), backend="eager")
    assert draw([solution, other], axes()).get_legend().texts[1].get_text() == "GaussNewton"
    assert draw(solution, axes()).get_legend() is None


def test_mistakes_are_named(solution):
    for options, words in [
        ({"variables": "depth"}, "variables has 'depth'.*level"),
        ({"truth": np.ones((3, 6))}, r"truth has shape \(3, 6\), not \(..., 7, 6\)"),
        ({"ax": Figure().subplots(2)}, "ax must be one matplotlib Axes"),
        ({"solution": solution.problem}, "what solve or load returns"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            da.plot.analysis(**{"solution": solution} | options)


def test_a_single_pass_is_measured_from_another_solvers_first_cost(solution):
    ensemble = da.solve(solution.problem, da.EnKS(50))
    assert da.solved({"GN": solution, "EnKS": ensemble}, 0.5)["EnKS"].all()
    with pytest.raises(ValueError, match="cost of the first guess"):
        da.plot.profiles(ensemble, axes())


def test_a_truth_is_broadcast_over_the_batch_and_may_have_the_state_shape():
    seen = da.Observations(torch.ones(2, 3, 1, 2).double(), [1], 1.0)
    problem = da.StrongConstraint(lambda x: x, seen, torch.zeros(2, 1), 1.0, state_shape=(2, 1))
    solution = da.solve(problem, backend="eager")
    truth = torch.tensor([5.0, 7.0]).view(2, 1, 1, 1, 1).expand(2, 1, 2, 2, 1)
    for member, value in [(1, 5), (2, 5), (4, 7)]:
        ax = da.plot.analysis(solution, axes(), variables=0, member=member, truth=truth, band=False)
        assert_array_equal(ax.lines[-1].get_ydata(), [value, value])
