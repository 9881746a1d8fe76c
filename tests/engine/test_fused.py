"""Bookkeeping in a kernel gives what it gives in torch, bit for bit."""

import pytest
import torch

import torchda as da
from tests.twins import lorenz63_twin
from torchda.engine import Fused, Sieve
from torchda.engine.native import deferred, fused


@pytest.fixture(autouse=True)
def built_at_once(monkeypatch):
    monkeypatch.setattr(deferred, "CALLS", 0)
    monkeypatch.setattr(deferred, "cached", lambda key, make, kept={}: kept.setdefault(key, make()))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_reals_integers_and_truth_values(dtype, generator):
    calls = []

    def function(a, wide, count, flag, unused):
        calls.append(len(a))
        keep = flag & (a * a + a > 0.3)
        return (
            wide.where(keep[:, None], a[:, None]),
            (count - 3).masked_fill(keep, 7),
            keep,
            a * a + a,
        )

    run = Fused(function, key=function)
    for rows in (37, 16, 2, 7, 100):
        a, unused, *wide = torch.randn(5, rows, generator=generator, dtype=dtype)
        a[:2] = torch.tensor([torch.nan, torch.inf])
        inputs = a, torch.stack(wide, 1), torch.arange(rows), torch.arange(rows) % 3 > 0, unused
        torch.testing.assert_close(run(*inputs), function(*inputs), rtol=0, atol=0, equal_nan=True)
    assert calls.count(100) == 1


def test_what_cannot_be_lowered_runs_in_torch():
    x = torch.linspace(-1, 1, 40)
    assert torch.equal(Fused(lambda a: [a.lgamma()], "lgamma")(x)[0], x.lgamma())


def test_a_kernel_is_built_only_once_it_has_been_missed(monkeypatch):
    monkeypatch.setattr(deferred, "CALLS", 5)
    calls, x = [], torch.ones(40)

    def function(a):
        calls.append(len(a))
        return [a + 1]

    for _ in range(20):  # as in so many solves
        assert torch.equal(Fused(function, function)(x)[0], x + 1)
    assert calls == [40] * 4 + [40, 1]  # the last two build and check it


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_sieve_keeps_and_bins_rows_in_order(native, dtype, generator):
    tensors = [torch.arange(101), torch.randn(101, 3, generator=generator, dtype=dtype)]
    sieve, dropped = Sieve(-1, native, binning=True), []
    for share in (1, 0.9, 0.5, 0.1, 0):
        keep = torch.rand(len(tensors[0]), generator=generator) < share
        dropped.append([tensor[~keep] for tensor in tensors])
        expected, tensors = [t[keep] for t in tensors], sieve(-keep.long(), *tensors)
        assert all(map(torch.equal, tensors, expected))
    assert sieve.binned == 101 and (sieve._kernel is not None) == native
    assert all(map(torch.equal, sieve.bins, map(torch.cat, zip(*dropped, strict=True))))


@pytest.mark.parametrize("limits", [{"ftol": 1e-9, "max_evaluations": 40}, {"max_iterations": 30}])
@pytest.mark.parametrize("search", [da.Regularization(), da.SmoothDamping(), da.Armijo()], ids=repr)
def test_a_solve_does_not_change(search, limits, monkeypatch):
    problem = lorenz63_twin(75, [10, 20], background_cov=4.0)[0]
    built, build = [], fused._build
    monkeypatch.setattr(fused, "_build", lambda *given: built.append(build(*given)) or built[-1])
    found = da.solve(problem, da.GaussNewton(search), backend="native", **limits)
    assert built and all(built)
    monkeypatch.setattr(deferred.Deferred, "of", lambda *_: deferred.Deferred())
    monkeypatch.setattr(deferred, "CALLS", 10**9)
    expected = da.solve(problem, da.GaussNewton(search), backend="native", **limits)
    for name in ("x", "cost", "status", "iterations", "jacobian_evaluations"):
        assert torch.equal(getattr(found, name), getattr(expected, name))
