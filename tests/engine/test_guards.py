"""Where plain autograd has a finite derivative, every form and every mode has the same one."""

import itertools

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import torchda as da
from torchda.engine import Binding, Engine, Point
from torchda.engine.compiled import CompiledFunction, _cause

FORMS = ["eager", "unrolled", "looped"]
GUARDED = [
    lambda a, b: a.clamp(min=0).sqrt() * b,
    lambda a, b: (19.6 * a.relu()) ** 0.5 + a.relu() ** 0.3 + a.relu() ** 0.75 + a.relu() ** 1.5,
    lambda a, b: torch.where(a > 0, a, 0).sqrt().sqrt(),
    lambda a, b: a.maximum(torch.zeros_like(a)).sqrt() + (-a.clamp(max=0)).sqrt(),
    lambda a, b: (a * b).relu().sqrt(),
    lambda a, b: (-1 / a.relu()).exp() + (-a.relu().rsqrt()).exp() + (-(a.relu() ** -2)).exp(),
    lambda a, b: 1 / (1 + (0.5 / a.relu()) ** 2) + (2 / (a.relu() * a.relu())).tanh(),
    lambda a, b: (0.7 * a.relu().log()).exp() + (-a.relu().log10().square()).exp(),
    lambda a, b: torch.where(a > 0, a.relu() * a.relu().log(), b),
    lambda a, b: torch.where(a > 0, b / torch.where(a > 0, a, 1), 0),
    lambda a, b: (2 * a).clamp(-1, 1).asin() + (2 * a).clamp(-1, 1).acos() * b,
    lambda a, b: a.clamp(min=1).acosh() + F.hardtanh(2 * a).atanh().sigmoid(),
    lambda a, b: a.relu() ** (0.4 + 0.01 * b * b),
    lambda a, b: a.relu().hypot(b.relu()) + a.relu().atan2(b.relu()),
    lambda a, b: torch.stack([a, b], 1).relu().norm(dim=1).sqrt(),
    lambda a, b: torch.stack([a, b], 1).relu().std(1),
    lambda a, b: torch.stack([a, b], 1).relu().square().sum(1).sqrt(),
    lambda a, b: F.pad(a[:, None].exp(), (0, 1)).sqrt().sum(1),
]
KINKED = [
    lambda a, b, c: a.clamp(min=0) + 3 * a.clamp(max=0) + 9 * a.clamp(0, 0),
    lambda a, b, c: a.clamp(0, 1) + 3 * a.clamp_min(1) + 9 * a.clamp_max(0) + a.clamp(1, 0),
    lambda a, b, c: a.clamp(b, c),
    lambda a, b, c: a.clamp(min=b) + 3 * a.clamp(max=c),
    lambda a, b, c: a.clamp_min(b) + 3 * a.clamp_max(c),
    lambda a, b, c: a.clamp(min=torch.zeros_like(a)) + 3 * (1 * b).clamp_(max=c),
    lambda a, b, c: a.clamp(torch.zeros_like(a), c),
    lambda a, b, c: a.maximum(b) + 3 * a.minimum(c) + 9 * torch.stack([a, b, c]).amax(0),
    lambda a, b, c: a.abs() + 3 * F.hardtanh(b) + 9 * F.relu6(c) + F.leaky_relu(a) + F.selu(b),
]
ORIGIN = torch.zeros((), requires_grad=True)
if torch.autograd.grad(ORIGIN.atan2(ORIGIN), ORIGIN)[0].isfinite():  # NaN in older versions
    KINKED.append(lambda a, b, c: a.atan2(b))


def grid(values, columns):
    return torch.tensor([*itertools.product(values, repeat=columns)], dtype=torch.float64)


def joined(parts):
    return lambda x: torch.stack([f(*x.unbind(1)) for f in parts], 1)


def by_autograd(parts, x):
    x = x.clone().requires_grad_()
    jacobian = torch.stack([torch.autograd.grad(f(*x.unbind(1)).sum(), x)[0] for f in parts], 1)
    assert jacobian.isfinite().all()
    return jacobian


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("parts", "x"), [(GUARDED, grid([-0.8, 0.3, 1.7], 2)), (KINKED, grid([0, 1, -1], 3))]
)
def test_products_and_jacobians_are_autograds(parts, x, form, lowered, generator):
    function, point = lowered(joined(parts), form, x), Point(x, x[:, :0])
    expected, linear = by_autograd(parts, x), function.linearize(point)
    v, w = (torch.randn(t.shape, generator=generator, dtype=x.dtype) for t in (x, linear.value))
    torch.testing.assert_close(linear.value, joined(parts)(x))
    torch.testing.assert_close(linear.push(v), (expected * v[:, None]).sum(2))
    torch.testing.assert_close(linear.pull(w), (expected * w[..., None]).sum(1))
    torch.testing.assert_close(function.jacobian(point)[1], expected)


def test_the_interpreter_has_autograds_kinks(lowered):
    x = grid([0, 1, -1], 3)
    function, units = lowered(joined(KINKED), "interpreted", x), torch.eye(3).tolist()
    found = [function.program(row, [], [0.0], function.shared, units)[1] for row in x.tolist()]
    torch.testing.assert_close(x.new_tensor(found).mT, by_autograd(KINKED, x))


def test_the_tangent_that_is_compiled_is_guarded():
    x = grid([1.7, -0.8, 0.3], 2)
    binding = Binding(joined(GUARDED), "model", Point(x[:1], x[:1, :0]))
    function = CompiledFunction(binding, Engine("compile"))
    graph = function._graphs["push"].module
    (found,) = function.launch("push", graph, Point(x, x[:, :0]), x.flip(0))
    torch.testing.assert_close(found, (by_autograd(GUARDED, x) * x.flip(0)[:, None]).sum(2))


class Tanks(nn.Module):
    """The second runs empty. Its guard comes before the root, or at the end of the step before."""

    def __init__(self, late):
        super().__init__()
        self.late, self.rate = late, nn.Parameter(torch.tensor(0.3, dtype=torch.float64))

    def forward(self, x):
        if self.late:
            return (x - self.rate * x.sqrt()).relu()
        return x - (self.rate * x.clamp(min=0).sqrt()).relu()


START = torch.tensor([4.0, 0.15], dtype=torch.float64)
LEVELS = 1.02 * da.rollout(Tanks(False), START, 6)[1:].detach()


def cost_of(model, x0):
    misfit = da.rollout(model, x0, 6)[1:] - LEVELS
    return (misfit.square().sum() / 0.01 + (x0 - START).square().sum()) / 2


def tanks(model, background=START, **options):
    seen = da.Observations(LEVELS, range(1, 7), 0.01)
    return da.StrongConstraint(model, seen, background, 1.0, **options)


@pytest.fixture(params=[*FORMS, "interpreted"])
def form(request, monkeypatch):
    monkeypatch.setattr(Engine, "_candidates", lambda *_: [request.param, "eager"])


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize(
    "solver", [da.LevenbergMarquardt(), da.LevenbergMarquardt(step=da.ConjugateGradient())]
)
def test_a_tank_that_runs_empty_is_fitted(late, solver, form):
    fit = da.solve(tanks(Tanks(late)), solver)
    x = fit.x.clone().requires_grad_()
    assert fit.converged and fit.trajectory[-1, 1] <= 0 and fit.std.isfinite().all()
    assert torch.autograd.grad(cost_of(Tanks(late), x), x)[0].abs().max() < 1e-3


@pytest.mark.parametrize("late", [False, True])
def test_second_derivatives_behind_a_guard(late, form):
    model = Tanks(late)
    (found,) = torch.autograd.grad(da.solve(tanks(model), differentiable=True).x.sum(), model.rate)
    ends = []
    for rate in (0.3 - 1e-4, 0.3 + 1e-4):
        model.rate.data.fill_(rate)
        ends.append(da.solve(tanks(model)).x.sum())
    torch.testing.assert_close(found, (ends[1] - ends[0]) / 2e-4, rtol=1e-3, atol=0)


@pytest.mark.parametrize("late", [False, True])
def test_a_driven_model_carries_its_sensitivities_past_a_guard(late):
    model, inputs = Tanks(late), torch.zeros(6, 1).double()
    model.forward = lambda x, u: Tanks.forward(model, x + u)
    problem = tanks(model, estimate=["rate"], inputs=inputs)
    native, eager = (da.solve(problem, da.GaussNewton(), backend=b) for b in ("native", "eager"))
    assert native.converged and eager.converged
    torch.testing.assert_close(native.x, eager.x)


def test_a_weak_constraint_behind_a_guard(form):
    seen = da.Observations(LEVELS, range(1, 7), 0.01)
    weak = da.solve(da.WeakConstraint(Tanks(False), seen, START, 1.0, 1e-9))
    assert weak.converged
    torch.testing.assert_close(
        weak.trajectory[0], da.solve(tanks(Tanks(False))).x, rtol=1e-4, atol=0
    )


def test_a_failed_compilation_names_its_cause(monkeypatch):
    def broken(graph, inputs):
        raise OSError("C++ compile error\n\nCommand:\ng++ a.cpp\n\na.cpp:1: fatal error: Python.h")

    compile_ = torch.compile
    monkeypatch.setattr(torch, "compile", lambda f, **options: compile_(f, backend=broken))
    monkeypatch.setattr("torchda.engine.compiled._require_compiler", lambda: None)
    with pytest.raises(RuntimeError, match=r"OSError: C\+\+ compile error .* Python\.h"):
        da.solve(tanks(lambda x: 0.987 * x), backend="compile")
    assert _cause(AssertionError()) == "AssertionError:"


def test_an_estimated_index_out_of_range_is_explained():
    model, table = nn.Module(), torch.linspace(0, 1, 10).double()
    model.lag = nn.Parameter(torch.tensor(7.5))
    model.forward = lambda x, t: x + model.lag * table[(t + model.lag).long()]
    with pytest.warns(da.ConvergenceWarning, match="model reads a table at an index that depends"):
        da.solve(tanks(model, estimate=["lag"]), da.LevenbergMarquardt(), backend="native")
