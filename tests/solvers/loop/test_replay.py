"""A loop that repeats its kernel calls in place ends as one that makes each anew, bit for bit."""

import pytest
import torch

import torchda as da
from torchda.engine.native import deferred
from torchda.solvers.loop import compiled
from torchda.solvers.loop.replay import Replay

pytestmark = pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")
FIELDS = ("x", "cost", "status", "iterations", "function_evaluations", "jacobian_evaluations")


@pytest.fixture
def replays(monkeypatch):
    found, finish = [], Replay.finish
    monkeypatch.setattr(deferred, "CALLS", 0)
    monkeypatch.setattr(Replay, "finish", lambda self: found.append(finish(self)))
    return found


def problem(members, background_cov=25.0):
    generator, model = torch.Generator().manual_seed(0), da.models.Lorenz63(0.025, "rk2")
    start = torch.rand(members, 3, generator=generator, dtype=torch.float64)
    truth = da.rollout(model, da.spin_up(model, start, 200), 40)
    observations = da.observe(truth, [20, 40], 1.0, [0, 2], generator=generator)
    background = da.perturb(truth[:, 0], 25.0, generator=generator)
    background[3:4] = torch.nan
    return da.StrongConstraint(model, observations, background, background_cov)


def compare(problem, search, replays, monkeypatch, **options):
    def solve():
        return da.solve(problem, da.GaussNewton(search), backend="native", **options)

    ours = solve()
    assert replays
    monkeypatch.setattr(Replay, "suits", lambda loop: False)
    expected, exact = solve(), {"rtol": 0, "atol": 0, "equal_nan": True}
    for name in FIELDS:
        torch.testing.assert_close(getattr(ours, name), getattr(expected, name), **exact)
    if options["history"]:
        torch.testing.assert_close(dict(ours.history), dict(expected.history), **exact)
    return ours


@pytest.mark.parametrize("history", [True, False])
@pytest.mark.parametrize("search", [da.Regularization(), da.SmoothDamping()])
@pytest.mark.parametrize(
    "limits", [{}, {"ftol": 1e-2, "max_evaluations": 30}, {"xtol": 1e-2, "max_iterations": 9}]
)
def test_a_batch(limits, search, history, replays, monkeypatch):
    ours = compare(problem(101), search, replays, monkeypatch, history=history, **limits)
    assert len(ours.iterations.unique()) > 3 and ours.converged.any()


def test_one_member(replays, monkeypatch):
    compare(problem(1), da.Regularization(), replays, monkeypatch, history=True, ftol=1e-7)


def test_no_background(replays, monkeypatch):
    options = {"history": False, "max_iterations": 60}
    compare(problem(37, None), da.Regularization(), replays, monkeypatch, **options)


@pytest.mark.parametrize(("cov", "limits"), [(4.0, {}), (4.0, {"xtol": 1e-3}), (None, {})])
def test_long_rows_are_judged_by_their_norms(cov, limits, replays, monkeypatch, generator):
    def model(x):
        return x + 0.4 * x.roll(1, 1) * x.sin()

    truth = da.rollout(model, torch.randn(5, 70, generator=generator, dtype=torch.float64), 4)
    observations = da.observe(truth, [0, 4], 0.1, generator=generator)
    background = da.perturb(truth[:, 0], 4.0, generator=generator)
    problem = da.StrongConstraint(model, observations, background, cov)
    options = {"backend": "native", "max_iterations": 40, **limits}
    ours = da.solve(problem, da.LevenbergMarquardt(), **options)
    monkeypatch.setattr(compiled, "COMPILABLE", ())
    expected = da.solve(problem, da.LevenbergMarquardt(), **options)
    assert not expected.history["accepted"][:, 1:8].all() and expected.converged.any()
    for name in FIELDS:
        torch.testing.assert_close(getattr(ours, name), getattr(expected, name))
