import numpy as np
import pytest
import torch
from torch import nn

import torchda as da

pytest.importorskip("xarray")
figure = pytest.importorskip("matplotlib.figure")

NAN = torch.nan
TIMES = torch.tensor([[0.5, 1.25, 3.0], [2.5, 0.75, NAN]], dtype=torch.float64)
STATES = torch.tensor([[1.0, 2.0, 4.0], [5.0, 3.0, NAN]], dtype=torch.float64)
STD = torch.tensor([[0.1, 0.2, 0.3], [0.4, 0.5, NAN]], dtype=torch.float64)
RAIN = torch.tensor([[1.0], [2.0], [3.0], [4.0]], dtype=torch.float64)
GAINS = torch.tensor([2.0, -4.0], dtype=torch.float64)


class Gauge(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(1.0))

    def forward(self, x, u):
        return self.gain * x[:, 1:] + u


def solved(kind):
    """Observations that imply STATES ± STD of variable 1, through three kinds of operator."""
    slopes, offsets, options, more = GAINS[:, None], RAIN[TIMES.nan_to_num().long(), 0], {}, {}
    if kind == "matrices":
        slopes, offsets = 1 + TIMES.nan_to_num(), 0
        options["operator"] = da.PerStep(torch.stack([0 * slopes, slopes], -1)[..., None, :])
    else:
        options["operator"], more["parameters"] = Gauge(), {"gain": GAINS}
    if kind == "own inputs":
        offsets = 7 * TIMES
        options["inputs"] = offsets[..., None]
    values, std = (slopes * STATES + offsets)[..., None], (slopes.abs() * STD)[..., None]
    observations = da.Observations(values, times=TIMES, std=std, **options)
    problem = da.StrongConstraint(
        lambda x, u: 0.9 * x + u, observations, [1.0, 1.0], [0.0, 4.0], inputs=RAIN, **more
    )
    return da.solve(problem, backend="eager"), values, std


@pytest.mark.parametrize("kind", ["inputs", "own inputs", "matrices"])
def test_given_data_come_back_and_are_drawn(kind, tmp_path):
    solution, values, std = solved(kind)
    solution.save(tmp_path / "a.nc")
    da.load(tmp_path / "a.nc").save(tmp_path / "b.nc")
    loaded = da.load(tmp_path / "b.nc")
    torch.testing.assert_close(loaded.given, solution.given, equal_nan=True, rtol=0, atol=0)
    expected = {
        "inputs": RAIN.expand(2, 4, 1),
        "background_std": torch.tensor([[0.0, 2.0]] * 2).double(),
        "observations.values": values,
        "observations.times": TIMES,
        "observations.std": std,
    } | ({} if kind == "matrices" else {"parameters.gain": GAINS})
    torch.testing.assert_close({k: loaded.given[k] for k in expected}, expected, equal_nan=True)
    assert loaded.to_xarray()["inputs"].dims == ("input_step", "input")
    assert (loaded.std[:, 0] == 0).all()
    for source in (solution, loaded):
        for member, count in enumerate((3, 2)):
            ax = da.plot.analysis(source, figure.Figure().subplots(), member=member, variables=1)
            (dots,) = (line for line in ax.lines if line.get_marker() == "o")
            at, y, spread = (table[member, :count] for table in (TIMES, STATES, STD))
            np.testing.assert_allclose(dots.get_xydata().T, [at, y])
            bars = np.array(ax.containers[0].lines[2][0].get_segments())
            np.testing.assert_allclose(bars[..., 1].T, [y - 2 * spread, y + 2 * spread])


def test_matrices_by_row_and_exact_equations(tmp_path):
    cov = torch.tensor([[[2.0, 1], [1, 2]], [[4, 1], [1, 9]]]).double()
    observations = da.Observations(torch.ones(2, 2).double(), [0, 2], da.PerStep(cov))
    problem = da.WeakConstraint(lambda x: x, observations, [0.0, 0.0], 1.0, [0.0, 4.0])
    solution = da.solve(problem, backend="eager")
    solution.save(tmp_path / "a.nc")
    given = da.load(tmp_path / "a.nc").given
    # A covariance holds its Cholesky factor only, so the matrix comes back to rounding.
    torch.testing.assert_close(given["observations.cov"], cov, rtol=1e-14, atol=0)
    assert given["observations.steps"].tolist() == [0, 2]
    assert given["model_error_std"].tolist() == [0, 2]
    solution.save(tmp_path / "a.nc", omit=["given"])
    with pytest.raises(AttributeError, match=r"include=\['given'\]"):
        _ = da.load(tmp_path / "a.nc").given
