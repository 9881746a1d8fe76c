import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch

import torchda as da
from tests.released import cases


@pytest.fixture(autouse=True)
def headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_a_live_and_a_loaded_run_show_their_estimates_parameters_and_chi2(tmp_path):
    run = cases.run("filter")
    lost = torch.tensor([[False, True, True, False, True]] * 2)
    run._results.tables["lost"] = lost
    run.save(tmp_path / "run.nc")
    for source in (run, da.load(tmp_path / "run.nc")):
        top, parameter, chi2 = da.plot.cycled(source, variables=2, member=1, names=["a", "b", "$"])
        line, dots = top.lines
        np.testing.assert_allclose(line.get_xydata().T, [run.times, run.mean[1, 0, :, 2]])
        np.testing.assert_equal(
            dots.get_ydata(), cases.whole(run.steps, (2, 1)).values[1, 0, :, 2].numpy()
        )
        highest = top.collections[0].get_paths()[0].vertices[:, 1].max()
        assert highest == pytest.approx((run.mean + 2 * run.std)[1, 0, :, 2].max())
        np.testing.assert_allclose(parameter.lines[0].get_ydata(), run.parameters["rho"][1, 0])
        np.testing.assert_allclose(chi2.lines[1].get_ydata(), run.chi2[1, 0])
        spans = [(patch.get_x(), patch.get_width()) for patch in chi2.patches]
        np.testing.assert_allclose(spans, [(0.03, 0.03), (0.08, 0)])
        assert [text.get_text() for text in top.get_legend().texts] == [r"\$", "lost track"]


def test_on_a_grid_points_are_drawn_with_their_nearest_cell():
    grid = da.Grid({"lon": [0, 90, 180, 270]}, {"lon": 360}, channels=["h", "u"])
    ships = da.Observations.at(grid, [350, 10, 100], [1, 2, 3], [1, 2, 2], 1.0, channel="u")
    problem = da.StrongConstraint(lambda x: x, ships, 0.0, 1.0)
    run, ax = da.cycle(problem, da.GaussNewton(), backend="eager"), plt.gca()
    assert da.plot.cycled(run, ax, variables=4) is ax and not ax.collections
    assert ax.lines[0].get_label() == "u at lon 0" and ax.lines[1].get_ydata().tolist() == [1, 2]
    labels = [text.get_text() for text in da.plot.cycled(run)[1].get_legend().texts]
    assert {"u at lon 0", "u at lon 90"} <= set(labels)
    for options, message in [
        ({"of": "best"}, "of must be one of"),
        ({"member": 1}, "member is 1"),
        ({"truth": torch.zeros(1, 8)}, "truth must have every step up to 2"),
        ({"ax": [ax] * 2}, "must have 1, or 3"),
    ]:
        with pytest.raises(ValueError, match=message):
            da.plot.cycled(run, **options)
