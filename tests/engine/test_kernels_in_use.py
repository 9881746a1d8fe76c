"""Kernels are reused where they can be, never stale, and safe in threads and processes."""

import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import torchda as da
from torchda.core import cache
from torchda.core.timeline import Timeline
from torchda.engine import Engine, Output, Point
from torchda.jit.llvm import host


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor([0.5, 0.0, 1.0, 1.0], dtype=torch.float64))
        self.register_buffer("offset", torch.zeros(4, dtype=torch.float64))
        self.register_buffer("order", torch.tensor([1, 2, 3, 0]))
        self.plain = torch.ones(4, dtype=torch.float64)
        self.array, self.factor, self.function = np.ones(4), 0.1, torch.tanh

    def forward(self, x):
        change = self.function(x[:, self.order]) * self.weight * torch.as_tensor(self.array)
        return self.plain * x + self.factor * change + self.offset.square()


NUMBERS = {
    "parameter": lambda m: m.weight.data.add_(0.5),
    "new parameter": lambda m: setattr(m, "weight", nn.Parameter(2 * m.weight.detach())),
    "buffer": lambda m: m.offset.add_(0.25),
    "plain tensor": lambda m: m.plain.mul_(0.9),
}
STRUCTURE = {
    "float": lambda m: setattr(m, "factor", 0.2),
    "array": lambda m: m.array.__setitem__(2, 3.0),
    "index": lambda m: m.order.copy_(m.order.flip(0)),
    "function": lambda m: setattr(m, "function", torch.sin),
}


@pytest.mark.parametrize("form", ["unrolled", "looped"])
def test_nothing_is_stale_and_new_numbers_build_nothing(form, lowered, builds, generator):
    model = Model()

    def check(rows, steps):
        x = torch.randn(rows, 4, generator=generator, dtype=torch.float64)
        read = Output(lowered(lambda x: x, form, x), [steps])
        found = Engine().flow(lowered(model, form, x), [read], Timeline()).value(x, x[:, :0])
        torch.testing.assert_close(
            found, da.rollout(model, x, steps)[:, -1], rtol=1e-13, atol=1e-13
        )

    check(3, 2)
    builds.clear()
    for rows, change in zip((1, 5, 17, 40), NUMBERS.values(), strict=True):
        change(model)
        check(rows, steps=rows % 7)
    assert not builds
    for change in STRUCTURE.values():
        change(model)
        check(3, 2)


def twin(members, rho=28.0):
    generator = torch.Generator().manual_seed(0)
    model = da.models.Lorenz63(0.025, "rk2", rho=rho)
    x0 = torch.randn(40, 3, generator=generator, dtype=torch.float64)
    values = torch.randn(40, 1, 2, generator=generator, dtype=torch.float64)
    observations = da.Observations(values[:members], [4], 1.0, [0, 2])
    return da.StrongConstraint(model, observations, x0[:members], 1.0)


def solved(problem, backend="native"):
    return da.solve(problem, da.LevenbergMarquardt(), backend=backend).x


def test_batches_that_do_not_fill_a_vector(builds):
    whole = solved(twin(40))
    torch.testing.assert_close(whole, solved(twin(40), "eager"))
    builds.clear()
    for members in (1, 2, 3, 7, 15, 17, 33):
        torch.testing.assert_close(solved(twin(members)), whole[:members])
    solved(twin(5, rho=20.0))
    assert not builds


def test_results_read_later_use_the_module_as_it_was():
    problem = twin(3)
    solution = da.solve(problem, backend="native")
    expected = da.rollout(problem.model, solution.x, 4)
    problem.model.rho.data.fill_(1.0)
    torch.testing.assert_close(solution.trajectory, expected)


@pytest.fixture
def two_threads(monkeypatch):
    monkeypatch.setattr(host, "PARALLEL_WORK", 0)
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_python_threads_that_build_and_share_a_module(two_threads):
    model = Model()
    model.factor = 0.123  # a graph that nothing has built yet

    def solve(seed, backend="native"):
        x0 = torch.randn(37, 4, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
        observations = da.Observations(x0[:, None].cos(), [2], 1.0)
        return solved(da.StrongConstraint(model, observations, x0, 1.0, {"weight": 0.1}), backend)

    weight = model.weight
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(solve, range(4)))
    assert model.weight is weight
    torch.testing.assert_close(found, [solve(seed) for seed in range(4)], rtol=0, atol=0)
    torch.testing.assert_close(found[0], solve(0, "eager"))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_after_a_fork(two_threads, lowered):
    expected, context = solved(twin(40)), multiprocessing.get_context("fork")
    results = context.SimpleQueue()

    def child():
        cubed = lowered(lambda x: x**3 - 0.321, "looped", expected)
        new = cubed.value(Point(expected, expected[:, :0]))
        results.put((solved(twin(40)).tolist(), new.tolist()))

    process = context.Process(target=child)
    process.start()
    process.join(120)
    process.kill()
    assert process.exitcode == 0
    old, new = results.get()
    assert old == expected.tolist()
    torch.testing.assert_close(torch.tensor(new, dtype=torch.float64), expected**3 - 0.321)


@pytest.mark.parametrize("disabled", ["avx512", "avx,fma,f16c,xop"], ids=["AVX2", "SSE"])
def test_with_fewer_processor_features(disabled, lowered, monkeypatch, generator):
    monkeypatch.setenv("TORCHDA_DISABLE_CPU_FEATURES", disabled)
    target = host._processor.__wrapped__()
    monkeypatch.setattr(host, "_processor", lambda: target)
    monkeypatch.setattr(cache, "_cache", type(cache._cache)())
    assert host.vector_lanes(torch.float64) <= (4 if disabled == "avx512" else 2)
    torch.testing.assert_close(solved(twin(11)), solved(twin(11), "eager"))
    x, model = torch.randn(2, 37, generator=generator, dtype=torch.float64), da.models.Lorenz96(37)
    found = lowered(lambda x: model(x).tanh(), "looped", x).value(Point(x, x[:, :0]))
    torch.testing.assert_close(found, model(x).tanh())


def test_a_single_small_problem_builds_nothing():
    code = (
        "import sys, torchda as da; "
        "seen = da.Observations([[1.0, 2.0, 3.0]], [4], 1.0); "
        "problem = da.StrongConstraint(da.models.Lorenz63(), seen, [1.0, 1.0, 3.0], 1.0); "
        "print(da.solve(problem).backend.name, {'llvmlite', 'torch._dynamo'} & set(sys.modules))"
    )
    root = Path(da.__file__).parents[1]
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=root)
    assert result.stdout.strip() == "eager set()", result.stderr


@pytest.mark.parametrize("timed", [False, True])
def test_a_changed_closure_is_noticed_even_at_zero(timed):
    rate = [0.5]
    model = (lambda x, t: x + rate[0] * t) if timed else (lambda x: rate[0] * x)
    problem = da.StrongConstraint(model, da.Observations([[1.0]], [2], 1.0), [0.0], 1.0)
    solution = da.solve(problem, backend="eager")
    rate[0] = 0.6
    with pytest.raises(RuntimeError, match="model has changed since the solve"):
        _ = solution.trajectory


def test_a_problem_posed_during_another_threads_call_estimates_the_modules_own_parameter():
    inside, posed = threading.Event(), threading.Event()

    class Waiting(Model):
        def forward(self, x):
            if not isinstance(self.weight, torch.nn.Parameter) and not inside.is_set():
                inside.set()
                posed.wait(0.3)
            return super().forward(x)

    model, observations = Waiting(), da.Observations([[0.0] * 4], [1], 1.0)

    def pose():
        return da.StrongConstraint(model, observations, [1.0] * 4, 1.0, {"weight": 0.1})

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(pose().cost, [1.0] * 4)
        assert inside.wait(30)
        second = pose()
        posed.set()
        running.result()
    assert second.estimate.parameters[0] is model.weight
