"""Slow results show a bar with a way around them, and quick ones show nothing."""

import io
import sys
import threading

import pytest
import torch

import torchda as da
from torchda.core import activity


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.changed = threading.Condition()

    def isatty(self):
        return True

    def write(self, text):
        with self.changed:
            self.changed.notify_all()
            return super().write(text)

    def shows(self, words, timeout=20):
        with self.changed:
            return self.changed.wait_for(lambda: words in self.getvalue(), timeout)


def watch(monkeypatch, delay=0):
    monkeypatch.setattr("torchda.core.progress.DELAY", delay)
    monkeypatch.setattr(activity, "INTERVAL", 0.002)
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    return terminal


def fit(**options):
    seen = da.Observations([[1.0], [2.0]], [1, 2], 1.0)
    return da.solve(da.StrongConstraint(lambda x: x, seen, [0.0], 1.0), backend="eager", **options)


def delay(monkeypatch, solution, method, wait):
    original = getattr(solution._analysis, method)
    monkeypatch.setattr(solution._analysis, method, lambda *args: (wait(), original(*args))[1])


@pytest.mark.parametrize(
    ("method", "read", "words"),
    [
        ("std", lambda s: s.std, "sample_std()"),
        ("sampled_std", lambda s: s.sample_std(), "fewer samples"),
        ("trajectory_std", lambda s: s.trajectory_std, "covariance(step)"),
        ("log_likelihood", lambda s: s.log_likelihood, "log_likelihood: "),
        ("std", lambda s: s.save("a.nc"), 'omit=["std"]'),
        ("trajectory_std", da.plot.analysis, "band=False"),
    ],
)
def test_slow_work_names_a_way_around_it(monkeypatch, tmp_path, method, read, words):
    pytest.importorskip("netCDF4")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    monkeypatch.chdir(tmp_path)
    solution, terminal = fit(), watch(monkeypatch)
    delay(monkeypatch, solution, method, lambda: terminal.shows(words))
    read(solution)
    pyplot.close("all")
    assert words in terminal.getvalue() and not activity._display.activities


@pytest.mark.parametrize(("progress", "seconds"), [(False, 0), (None, 1000), (True, 1000)])
def test_quick_work_and_quiet_solves_print_nothing(monkeypatch, progress, seconds):
    solution = fit(progress=progress).to(torch.float64)
    terminal = watch(monkeypatch, seconds)
    delay(monkeypatch, solution, "std", lambda: terminal.shows("std", timeout=0.15))
    assert solution.std.item() == pytest.approx(3**-0.5) and terminal.getvalue() == ""


@pytest.mark.parametrize("progress", [None, False])
def test_a_slow_save_of_a_run_shows_a_bar_unless_the_run_was_quiet(monkeypatch, tmp_path, progress):
    run = da.cycle(fit().problem, da.EnKF(5), backend="eager", progress=progress)
    terminal, timeout = watch(monkeypatch), 20 if progress is None else 0.15
    monkeypatch.setattr(
        "torchda.cycling.cycled.write_netcdf", lambda *_: terminal.shows("save, writing", timeout)
    )
    run.save(tmp_path / "run.nc")
    assert ("save, writing" in terminal.getvalue()) == (progress is None)


def test_nested_loops_share_the_bar_and_an_interrupt_closes_it(monkeypatch):
    terminal = watch(monkeypatch)
    with pytest.raises(KeyboardInterrupt), activity.activity("work"):
        for i in activity.counted(range(2)):
            for j in activity.counted(range(5)):
                if (i, j) == (1, 2):
                    assert terminal.shows("work: 70%")
                    raise KeyboardInterrupt
    assert not activity._display.activities and activity._current.get() is None


def test_the_omissions_that_the_manual_gives_skip_the_posterior(monkeypatch):
    pytest.importorskip("xarray")
    solution, calls = fit(), []
    for method in ("std", "trajectory_std", "covariance", "log_likelihood"):
        delay(monkeypatch, solution, method, lambda: calls.append(1))
    saved = solution.to_xarray(omit=["std", "trajectory_std", "covariance", "log_likelihood"])
    assert "trajectory" in saved and not calls
