"""What one variational window hands to the next, against arithmetic by hand."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchda as da

F64 = {"dtype": torch.float64}


class Tide(nn.Module):
    dt = 0.5

    def forward(self, x, t):
        return x + t


class Gauge(nn.Module):
    def __init__(self):
        super().__init__()
        self.offset = nn.Parameter(torch.zeros((), **F64))

    def forward(self, x):
        return x + self.offset


def column(*values):
    return torch.tensor(values, **F64)[:, None]


@pytest.mark.parametrize("weak", [False, True])
@pytest.mark.parametrize(("window", "shift"), [(1, 1), (3, 2)])
def test_every_window_starts_at_its_own_time(weak, window, shift):
    times = 3 + 0.5 * torch.arange(7, **F64)[:, None]
    truth = times[:-1].cumsum(0)
    seen = da.Observations(truth * times[1:], range(1, 7), 1.0, lambda x, t: x * t)
    kind = da.WeakConstraint if weak else da.StrongConstraint
    problem = kind(Tide(), seen, [0.0], 1.0, *[0.1] * weak, start_time=3)
    run = da.cycle(problem, da.GaussNewton(), window=window, shift=shift, backend="eager")
    assert_close((run.mean, run.prior, run.smoothed), (truth, truth, truth))
    assert_close(run.forecast(1)[1], truth[-1] + times[-1])


@pytest.mark.parametrize("weak", [False, True])
def test_parameters_start_from_the_last_windows_values(weak):
    """One Newton step per window on offset² = 4, from 1, gives Heron's sequence."""

    class Squared(Gauge):
        def forward(self, x):
            return x + self.offset**2

    def seen(steps):
        return da.Observations(column(*[4.0] * len(steps)), steps, 1.0, gauge)

    gauge, kind = Squared(), da.WeakConstraint if weak else da.StrongConstraint
    arguments = (lambda x: x, seen([1, 2]), [0.0], 0.0, *[0.0] * weak, ["offset"])
    problem = kind(*arguments, parameter_guess={"offset": 1.0})
    run = da.cycle(problem, da.GaussNewton(), window=1, max_iterations=1, backend="eager")
    heron = column(2.5, 2.05, (2.05 + 4 / 2.05) / 2)[:, 0]
    assert_close(run.resume(seen([3])).parameters["offset"], heron)


def test_the_prior_of_a_parameter_stays_at_the_modules_value():
    seen = da.Observations(column(2.0, 6.0), [1, 2], 1.0, Gauge())
    problem = da.StrongConstraint(lambda x: x, seen, [0.0], 0.0, {"offset": 1.0})
    with pytest.warns(UserWarning, match="carry_covariance=True"):
        run = da.cycle(problem, da.GaussNewton(), window=1, backend="eager")
    assert_close(run.parameters["offset"], column(1.0, 3.0)[:, 0])


def test_the_tables_of_two_windows_with_an_instrument_each():
    seen = [da.Observations(column(2.0), [1], 1.0), da.Observations(column(7.0), [2], 1.0)]
    problem = da.StrongConstraint(lambda x: x, seen, [0.0], 1.0)
    run = da.cycle(problem, da.GaussNewton(), window=1, backend="eager")
    assert_close((run.prior, run.mean), (column(0.0, 1.0), column(1.0, 4.0)))
    assert_close(torch.cat(run.innovations), column(2.0, 6.0))
    assert_close(torch.cat(run.residuals), column(1.0, 3.0))
    assert_close(run.chi2, column(2**2 / 2, 6**2 / 2)[:, 0])


def test_a_window_starts_from_its_background_and_not_from_the_first_guess():
    seen = da.Observations(column(2.0, 7.0), [1, 2], 1.0)
    guess = column(0.0, 5.0, 9.0)
    problem = da.WeakConstraint(lambda x: x + 1, seen, [0.0], 1.0, 1.0, first_guess=guess)
    run = da.cycle(problem, da.GaussNewton(), window=1, max_iterations=0, backend="eager")
    assert_close(run.mean[1], run.prior[1])


def test_the_status_is_that_of_the_first_window_that_failed():
    seen = da.Observations(column(4.0, torch.nan), [1, 2], 1.0, torch.exp)
    problem = da.StrongConstraint(lambda x: x, seen, [0.0], 1.0)
    run = da.cycle(problem, da.LevenbergMarquardt(), window=1, max_iterations=2, backend="eager")
    assert run.statuses.tolist() == [da.Status.MAX_ITERATIONS, da.Status.CONVERGED]
    assert run.status == da.Status.MAX_ITERATIONS
