"""Whatever runs under autograd gives the right answer. What is impure is refused."""

import copy
import gc
import sys
import weakref
from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
import torch
from torch import nn

import torchda as da
from torchda.engine import backend as backends
from torchda.engine import expecting_solves
from torchda.engine.costs import Cost
from torchda.jit.ir.primitives import PRIMITIVES
from torchda.jit.llvm import host

BACKGROUND = torch.tensor([[0.6, -0.4], [-0.3, 0.8], [0.9, 0.5]], dtype=torch.float64)
VALUES = torch.tensor([[0.5, -0.2], [0.3, 0.1]], dtype=torch.float64)
STEPS = [1, 3]


def problem_of(model, **options):
    observations = da.Observations(VALUES, STEPS, 0.25)
    return da.StrongConstraint(model, observations, BACKGROUND, 1.0, **options)


def by_scipy(step):
    """Solve the same problems for a step of one row and the time, by finite differences."""

    @torch.no_grad()
    def residual(x0, background):
        states = [torch.tensor(x0)[None]]
        for t in range(max(STEPS)):
            states.append(step(states[-1].clone(), torch.tensor(float(t)).double()))
        misfits = [2 * (states[s][0] - y) for s, y in zip(STEPS, VALUES, strict=True)]
        return np.concatenate([*misfits, x0 - background])

    tight = {"jac": "3-point", "ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}
    fits = [
        scipy.optimize.least_squares(residual, b, args=(b,), **tight) for b in BACKGROUND.numpy()
    ]
    return torch.tensor(np.array([fit.x for fit in fits]))


def assert_solves(model, step=None, **options):
    solution = da.solve(problem_of(model), da.LevenbergMarquardt(), **options)
    expected = by_scipy(step or (lambda x, t: model(x)))
    torch.testing.assert_close(solution.x, expected, rtol=0, atol=1e-6)
    return solution


@pytest.fixture
def native_first(monkeypatch):
    """Make ``auto`` try the native back end, however small the problem."""
    prices = {"unrolled": Cost(0, 1), "looped": Cost(0, 2), "eager": Cost(0, 3)}
    monkeypatch.setattr(backends, "costs", lambda *_: prices)


def drift(x):
    return x + 0.2 * x.flip(1).sin()


class Sine(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return torch.from_numpy(np.sin(x.detach().numpy()))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, gradient):
        return gradient * ctx.saved_tensors[0].cos()


class Square(torch.autograd.Function):
    """All of its forward pass would lower."""

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x * x

    @staticmethod
    def backward(ctx, gradient):
        return 2 * gradient * ctx.saved_tensors[0]


def branching(x):
    return torch.stack([0.9 * row if row[0] > 0 else row + 0.1 * row**2 for row in x])


def iterated(x):
    y = x
    while (y - (later := x + 0.2 * y.flip(1).sin())).abs().max() > 1e-14:
        y = later
    return later


REFUSED = {
    "if": (branching, "reads a value into Python"),
    "while": (iterated, "reads a value into Python"),
    "numpy": (lambda x: x + 0.2 * Sine.apply(x.flip(1)), "calls `numpy`"),
    "own backward": (lambda x: x - 0.1 * Square.apply(x), "its own derivative, SquareBackward"),
    "mask": (lambda x: x + 0.01 * x[x > -99].view_as(x), "depends on the state"),
}


@pytest.mark.parametrize(("model", "reason"), REFUSED.values(), ids=REFUSED)
def test_what_cannot_be_lowered_falls_back_or_raises(model, reason, native_first):
    backend = assert_solves(model).backend
    assert backend == "eager"
    assert reason in backend.reason
    with pytest.raises(RuntimeError, match=f'backend="native" is not possible: model .*{reason}'):
        da.solve(problem_of(model), backend="native")


IN_TORCH = {
    "sort": (lambda x: x + 0.01 * x.sort(1).values, "aten.sort"),
    "argmax": (lambda x: x + 0.01 * x.gather(1, x.max(1, True).indices), "aten.gather"),
}


@pytest.mark.parametrize(("model", "operation"), IN_TORCH.values(), ids=IN_TORCH)
def test_an_operation_with_no_rule_runs_in_torch_and_is_named(model, operation):
    backend = assert_solves(model, backend="native").backend
    assert backend == "native"
    assert "model calls torch for" in backend.reason and operation in backend.reason


@pytest.mark.parametrize(("members", "expected"), [(1, "native"), (300, "eager")])
def test_auto_calls_torch_from_kernels_only_for_few_members(members, expected):
    lorenz = nn.Sequential(*[da.models.Lorenz96(8, dt=0.01)] * 4)
    x0 = torch.linspace(0, 1, 8, dtype=torch.float64).expand(members, -1)
    observations = da.Observations(x0[:1], [4], 1.0)
    problem = da.StrongConstraint(
        lambda x: lorenz(x + 0.1 * x.sort().values), observations, x0, 1.0
    )
    with expecting_solves(10):
        backend = da.solve(problem, da.GaussNewton()).backend
    assert backend == expected
    assert "model calls torch for aten.sort" in backend.reason


class Awkward(nn.Module):
    """Works in place, takes the time, and has float32 weights."""

    def __init__(self):
        super().__init__()
        self.mix = nn.Linear(2, 2)
        self.mix.load_state_dict({"weight": torch.eye(2).flip(0) / 8, "bias": torch.ones(2) / 16})

    def forward(self, x, t):
        x[:, 0] *= 0.9
        x += self.mix(x.clone()).tanh() * t.cos()
        return x


@pytest.mark.parametrize("backend", ["eager", "native"])
def test_in_place_timed_and_float32_weights(backend):
    model, before = Awkward(), BACKGROUND.clone()
    assert assert_solves(model, copy.deepcopy(model).double(), backend=backend).backend == backend
    assert model.mix.weight.dtype == torch.float32
    assert model.mix.weight.grad is None
    assert torch.equal(BACKGROUND, before)


def test_parameters_of_a_branching_model_are_estimated_per_member(native_first):
    class Model(nn.Module):
        def __init__(self, branch):
            super().__init__()
            self.rate, self.branch = nn.Parameter(torch.tensor(0.5).double()), branch

        def forward(self, x):
            return self.rate * x if not self.branch or self.rate > -100 else x

    solutions = [da.solve(problem_of(Model(b), estimate={"rate": 1.0})) for b in (True, False)]
    assert [solution.backend for solution in solutions] == ["eager", "native"]
    torch.testing.assert_close(*(solution.parameters["rate"] for solution in solutions))


class Counting(nn.Module):
    def __init__(self, rebinds):
        super().__init__()
        self.rebinds = rebinds
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x):
        self.calls = self.calls + 1 if self.rebinds else self.calls.add_(1)
        return x


@pytest.mark.parametrize("backend", ["auto", "eager", "native", "compile"])
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: nn.Dropout(0.5), "is random.*eval"),
        (lambda: nn.BatchNorm1d(2), "changes its own buffers.*eval"),
        (lambda: Counting(rebinds=False), "changes its own buffers"),
        (lambda: Counting(rebinds=True), "changes its own buffer 'calls'"),
    ],
)
def test_impure_modules_are_refused_and_left_alone(make, message, backend):
    model = make()
    state, seed = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    with pytest.raises(ValueError, match=message):
        da.solve(problem_of(model), backend=backend)
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), seed)
    assert model.training


def test_other_faults_of_a_model_are_named():
    rng = np.random.default_rng(0)
    for model, message in [
        (lambda x: x + rng.normal(), "random or keeps state"),
        (lambda x: x - x.mean(0), "treat rows independently"),
        (lambda x: x.detach(), "autograd cannot follow model"),
    ]:
        for backend in ("eager", "native"):
            with pytest.raises(ValueError, match=message):
                da.solve(problem_of(model), da.GaussNewton(), backend=backend)


def test_dropout_and_batch_norm_lower_in_eval_mode():
    model = nn.Sequential(nn.Dropout(0.5), nn.BatchNorm1d(2)).double().eval()
    model[1].running_var.fill_(1.5)
    model[1].running_mean.fill_(0.1)
    assert_solves(model, backend="native")


def test_a_kernel_that_is_wrong_is_not_used(native_first, monkeypatch):
    wrong = replace(PRIMITIVES["erf"], partials=lambda y, a: (1,))
    monkeypatch.setitem(PRIMITIVES, "erf", wrong)
    backend = assert_solves(lambda x: x + 0.2 * x.erf()).backend
    assert backend == "eager"
    assert "does not reproduce" in backend.reason


def test_without_llvmlite(native_first, monkeypatch):
    monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
    monkeypatch.setattr(host, "_processor", host._processor.__wrapped__)
    backend = assert_solves(drift).backend
    assert backend == "eager"
    assert "llvmlite is unusable" in backend.reason
    with pytest.raises(RuntimeError, match="llvmlite is unusable"):
        da.solve(problem_of(drift), backend="native")


def test_a_fallback_leaves_no_cycle_that_holds_tensors(native_first):
    seen = []

    def model(x):
        seen.append(weakref.ref(y := 2 * x))
        return 0.5 * torch.fft.rfft(y).real

    gc.disable()
    try:
        da.solve(problem_of(model))
        assert not any(reference() is not None for reference in seen)
    finally:
        gc.enable()


def test_compile_and_its_want_of_a_compiler(monkeypatch):
    from torch._inductor import config

    prices = {"compile": Cost(0, 1), "eager": Cost(0, 2)}
    monkeypatch.setattr(backends, "costs", lambda *_: prices)
    monkeypatch.setattr(torch, "compile", lambda *_, **__: pytest.fail("it could only fail"))
    with config.patch({"cpp.cxx": (None, "/no/such/compiler")}):
        backend = assert_solves(lambda x: 0.9 * x).backend
    assert backend == "eager"
    assert "C++ compiler" in backend.reason


def test_compile_gives_the_same_answer_and_serves_new_weights(monkeypatch):
    model, built, compile = Awkward().double(), [], torch.compile
    monkeypatch.setattr(torch, "compile", lambda *a, **k: built.append(1) or compile(*a, **k))
    assert assert_solves(model, model, backend="compile").backend == "compile"
    count = len(built)
    model.mix.bias.data += 0.25
    assert_solves(model, model, backend="compile")
    assert len(built) == count > 0


@pytest.mark.parametrize("lowers", [True, False])
def test_a_wide_operator_leaves_a_large_model_native(generator, lowers, monkeypatch):
    monkeypatch.setattr("torchda.jit.ir.tables.STORED_CHOICES", (16, 100))
    model = da.models.Lorenz96(300)
    x0, *rows = torch.randn(4, 300, generator=generator, dtype=torch.float64)
    operator = torch.stack(rows) if lowers else lambda x, t: x[:, t.long() + torch.arange(3)]
    observations = da.Observations([[1.0, 2.0, 3.0]], [2], 1.0, operator)
    problem = da.StrongConstraint(model, observations, x0, 1.0)
    native, eager = (da.solve(problem, backend=backend) for backend in ("native", "eager"))
    assert native.backend == "native"
    assert ("operators too large" in native.backend.reason) != lowers
    torch.testing.assert_close(native.trajectory, eager.trajectory)
    torch.testing.assert_close(native.std, eager.std)


def test_a_kernel_that_fails_after_its_check_gives_way_to_eager(monkeypatch):
    from torchda.core.errors import Unsupported
    from torchda.engine import Binding, Engine, Point
    from torchda.engine.native.function import UnrolledFunction

    def refuse(*arguments):
        raise Unsupported("it must be built again")

    x, engine = torch.ones(2, 3, dtype=torch.float64), Engine()
    point, engine.accelerated = Point(x, x[:, :0]), True
    function = UnrolledFunction(Binding(torch.sin, "model", point), engine)
    function.value(point)
    monkeypatch.setattr(function, "launch", refuse)
    assert torch.equal(function.value(point), x.sin())
    assert engine.backend == "eager" and "built again" in engine.backend.reason
