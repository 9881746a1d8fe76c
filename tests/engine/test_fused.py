"""Bookkeeping in a kernel gives what it gives in torch, bit for bit."""

import pytest
import torch

import torchda as da
from tests.twins import lorenz63_twin
from torchda.engine import Fused
from torchda.engine.native import fused


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(fused, "FEWEST_ROWS", 20)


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
    for rows in (37, 16, 100):
        a, unused, *wide = torch.randn(5, rows, generator=generator, dtype=dtype)
        a[:2] = torch.tensor([torch.nan, torch.inf])
        inputs = a, torch.stack(wide, 1), torch.arange(rows), torch.arange(rows) % 3 > 0, unused
        torch.testing.assert_close(run(*inputs), function(*inputs), rtol=0, atol=0, equal_nan=True)
    assert calls.count(100) == 1


def test_what_cannot_be_lowered_runs_in_torch():
    x = torch.linspace(-1, 1, 30)
    assert torch.equal(Fused(lambda a: [a.lgamma()], "lgamma")(x)[0], x.lgamma())


@pytest.mark.parametrize("search", [da.Regularization(), da.SmoothDamping(), da.Armijo()], ids=repr)
def test_a_solve_does_not_change(search, monkeypatch):
    problem = lorenz63_twin(45, [10, 20], background_cov=4.0)[0]
    options = {"backend": "native", "ftol": 1e-9, "max_iterations": 30}
    found = da.solve(problem, da.GaussNewton(search), **options)
    monkeypatch.setattr(fused, "FEWEST_ROWS", 10**9)
    expected = da.solve(problem, da.GaussNewton(search), **options)
    for name in ("x", "cost", "status", "iterations"):
        assert torch.equal(getattr(found, name), getattr(expected, name))
