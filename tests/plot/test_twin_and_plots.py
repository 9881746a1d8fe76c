import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import torchda as da
from tests.twins import SOLVERS, lorenz63_twin
from torchda.cli import main
from torchda.cli.twin import twin_problem


@pytest.fixture
def ax():
    return Figure().subplots()


def test_the_twin_command_prints_a_table_and_saves_a_picture(tmp_path, capsys):
    picture = tmp_path / "new" / "profiles.png"
    assert main(["twin", "--members", "16", "--budget", "30", "--plot", str(picture)]) == 0
    rows = {line.split()[0]: line.split() for line in capsys.readouterr().out.splitlines()[3:7]}
    assert float(rows["REG"][2]) < float(rows["GN"][2]) > float(rows["LS"][2])
    assert float(rows["default"][2]) < float(rows["GN"][2])
    assert picture.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "arguments", [["--members", "0"], ["--window", "1000000000"], ["--plot", "profiles.docx"]]
)
def test_the_twin_command_names_a_bad_option(arguments, capsys):
    assert main(["twin", *arguments]) == 1
    assert arguments[0] in capsys.readouterr().err


def test_a_missing_extra_gives_the_install_line(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert main(["twin", "--plot", "profiles.png"]) == 1
    assert 'pip install ".[plot]"' in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")
def test_safeguards_beat_plain_gauss_newton_pooled_over_reference_states(ax):
    shares = {name: 0 for name in ("GN", "LS", "REG")}
    for seed in range(4):
        problem = twin_problem("lorenz63", 50, 40, seed)
        options = {"max_evaluations": 100, "ftol": 1e-5, "backend": "native"}
        solutions = {name: da.solve(problem, SOLVERS[name], **options) for name in shares}
        for name, success in da.solved(solutions, 1e-3).items():
            shares[name] += int(success.sum())
    assert shares["GN"] + 20 < min(shares["LS"], shares["REG"])

    last = {
        name: [row[row.isfinite()][-1] for row in s.history.cost] for name, s in solutions.items()
    }
    best, first = np.min(list(last.values()), 0), problem.cost(problem.background).numpy()
    assert da.plot.profiles(solutions, ax) is ax
    for line, costs in zip(ax.lines, last.values(), strict=True):
        assert line.get_ydata()[60] == np.mean(costs - best <= 1e-3 * (first - best))


def test_the_analysis_plot_shows_the_estimate_its_band_and_the_data(ax):
    problem, _ = lorenz63_twin(1000, [2, 6])
    solution = da.solve(problem)
    assert da.plot.analysis(solution, ax, variables=2, member=5, names=["x", "y", "$z_"]) is ax
    line, dots = ax.lines
    np.testing.assert_array_equal(line.get_ydata(), solution.trajectory[5, :, 2])
    np.testing.assert_allclose(
        dots.get_xydata().T, [[0.05, 0.15], problem.observations[0].values[5, :, 1]]
    )
    top = (solution.trajectory + 2 * solution.trajectory_std)[5, :, 2].max()
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(top)
    ax.figure.canvas.draw()
    assert len(da.plot.analysis(solution).lines) < 100
    assert len(da.plot.convergence(solution).lines) == 1
    np.testing.assert_array_equal(
        da.plot.field(solution).collections[0].get_array(), solution.trajectory[0].T
    )
    plt.close("all")


def test_observations_through_a_logarithm_show_in_the_states_units(ax):
    pelts = torch.tensor([[30.0, 4.0], [2.0, 9.0], [60.0, torch.nan]], dtype=torch.float64)
    observations = da.Observations(pelts.log(), [0, 2, 4], 0.1, torch.log)
    problem = da.StrongConstraint(da.models.LotkaVolterra(0.25), observations, [30, 4])
    da.plot.analysis(da.solve(problem), ax)
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines[1::2]], pelts.T)
