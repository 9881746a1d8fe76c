"""A model gets its time, inputs and current parameters by every route, or is refused."""

import copy
import datetime
import functools
import math
import pickle
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
import torch
from torch import nn

import torchda as da

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit:DeprecationWarning")


def forced(x, t):
    return 0.9 * x + torch.sin(t / 7)


def expected(start=0.0, dt=2.0, steps=6):
    values = [1.0]
    for k in range(steps):
        values.append(0.9 * values[-1] + math.sin((start + k * dt) / 7))
    return torch.tensor(values, dtype=torch.float64)[:, None]


class Forced(nn.Module):
    def __init__(self, dt=2.0):
        super().__init__()
        self.dt = dt

    def forward(self, x, t=0.0):
        return forced(x, torch.as_tensor(t))

    def scaled(self, gain, x, t=0.0):
        return gain * self(x, t)


class Scriptable(Forced):
    def forward(self, x, t: torch.Tensor | None = None):
        return x if t is None else forced(x, t)


class Plain:
    dt = 2

    def __call__(self, x, *, t=0.0):
        return forced(x, t)

    def third(self, x, gain=1.0, time=0.0):
        return gain * forced(x, time)

    def starred(self, x, *args):
        return forced(x, args[0]) if args else x

    def keywords(self, x, **options):
        return forced(x, options.get("t", 0.0))


class Passing(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, *args, **kwargs):
        return self.inner(*args, **kwargs)


def logged(function):
    return lambda *args, **kwargs: function(*args, **kwargs)


ROUTES = {
    **{
        type(dt).__name__: functools.partial(Forced, dt)
        for dt in (np.int8(2), np.float32(2), np.array([2]), Fraction(2), Decimal(2))
    },
    "method": lambda: Forced().forward,
    "call": lambda: Forced().__call__,
    "partial": lambda: functools.partial(Forced()),
    "partial with arguments": lambda: functools.partial(Forced().scaled, 1.0),
    "partial with keywords": lambda: functools.partial(Plain().third, gain=1.0),
    "keyword only": Plain,
    "third": lambda: Plain().third,
    "starred": lambda: Plain().starred,
    "keywords": lambda: Plain().keywords,
    "decorated": lambda: torch.enable_grad()(Forced().forward),
    "closure": lambda: logged(logged(Forced())),
    "module around": lambda: Passing(Forced()),
    "scripted": lambda: torch.jit.script(Scriptable()),
    "compiled": lambda: torch.compile(Forced(), backend="eager"),
    "compiled method": lambda: torch.compile(Forced().forward, backend="eager"),
    "hybrid": lambda: da.Hybrid(Forced(np.int64(2)).forward, torch.zeros_like),
}


@pytest.mark.parametrize("route", ROUTES)
def test_the_time_arrives(route):
    model, truth = ROUTES[route](), expected(5.0)
    torch.testing.assert_close(da.rollout(model, [1.0], 6, start_time=5), truth)
    problem = da.StrongConstraint(model, da.Observations(truth, range(7), 1.0), [0.0], start_time=5)
    torch.testing.assert_close(da.solve(problem).trajectory, truth)


def test_a_scripted_function_gets_the_time():
    torch.testing.assert_close(da.rollout(torch.jit.script(forced), [1.0], 6), expected(dt=1))


def test_a_time_that_partial_has_fixed_stays_fixed():
    model = functools.partial(forced, t=torch.tensor(0.0))
    assert da.rollout(model, [1.0], 2)[-1] == pytest.approx(0.81)


def both_ways(model, x0=(1.0,), **options):
    x0 = torch.as_tensor(x0, dtype=getattr(x0, "dtype", torch.float64))
    seen = da.Observations(x0.expand(7, -1), range(7), 1.0)
    yield lambda: da.rollout(model, torch.stack([x0, 2 * x0]), 6, **options)
    yield lambda: da.solve(da.StrongConstraint(model, seen, x0, **options))


def assert_refused(message, *args, **options):
    for run in both_ways(*args, **options):
        with pytest.raises((TypeError, ValueError), match=message):
            run()


def assert_mixes_rows(*args, **options):
    rollout, solve = both_ways(*args, **options)
    with pytest.warns(UserWarning, match="independently"):
        rollout()
    with pytest.raises(ValueError, match="independently"):
        solve()


def test_float32_is_refused_only_where_it_loses_the_time():
    assert_refused("Use float64", Forced(60.0), torch.ones(1), start_time=1.7e9)
    for run in both_ways(lambda x, t: 0.9 * x, torch.ones(1), start_time=1.7e9):
        run()
    states = da.rollout(Forced(60.0), [1.0], 6, start_time=1.7e9)
    torch.testing.assert_close(states, expected(1.7e9, 60.0))


def test_every_window_of_a_cycle_has_its_time():
    truth, model = expected(5.0), Forced(np.int64(2)).forward
    seen = da.Observations(truth, range(7), 1.0)
    cycled = da.cycle(da.StrongConstraint(model, seen, [1.0], 1.0, start_time=5), window=2)
    torch.testing.assert_close(cycled.mean, truth)


def test_a_step_that_sets_the_time_cannot_be_replaced():
    assert_refused("another name", Forced(nn.Parameter(torch.ones(()))), parameters={"dt": 2.0})


def test_a_time_that_cannot_be_right_is_refused():
    inner = da.Integrator(lambda x, t: t + 0 * x, 0.5)
    assert_refused("gives it none", nn.Sequential(inner))
    assert_refused("gives it none", nn.Sequential(Forced()))
    assert_refused("model.dt = 0.5", lambda x, t: inner.forward(x, t))
    assert_refused("total_seconds", Forced(datetime.timedelta(hours=1)))
    assert_refused("Swap its arguments", da.Integrator(lambda t, y: -y, 0.1))

    def outer(x, t):
        return inner(x, t).abs()

    assert_refused("model.dt = 0.5", outer)
    outer.dt = 0.5
    for model in (outer, lambda x, k: inner(x, 0.5 * k)):
        assert da.rollout(model, [0.0], 4)[-1] == pytest.approx(2)
    unused = nn.Sequential(da.Integrator(lambda x, t: 1 + 0 * x, 0.5))
    assert da.rollout(unused, [0.0], 4)[-1] == pytest.approx(2)


class Decay(nn.Module):
    """x (1 - k / 2 - k / 4), where the last k comes by a route."""

    def __init__(self, route):
        super().__init__()
        self.k = nn.Parameter(torch.tensor([0.1], dtype=torch.float64))
        self.other = route(self)

    def forward(self, x):
        return x * (1 - self.k / 2 - self.other() / 4)


def held(value):
    return lambda: value


def tied(module):
    module.twin = module.k
    return lambda: module.twin


def listed(module):
    box = {"k": [module.k]}
    return lambda: torch.cat(box["k"])


def lazy(module):
    return functools.cache(lambda: module.k.abs())


TRUTH = 0.7 ** torch.arange(7, dtype=torch.float64)[:, None]


@pytest.mark.parametrize("backend", ["eager", "native"])
@pytest.mark.parametrize("route", [lambda m: held(m.k), tied, listed])
def test_parameters_arrive(route, backend):
    model = Decay(route)
    for wrapped in (model, functools.partial(model.forward)):
        states = da.rollout(wrapped, [1.0], 6, parameters={"k": [[0.4], [0.0]]})
        torch.testing.assert_close(states, torch.stack([TRUTH, TRUTH**0]))
    seen = da.Observations(0.4 * TRUTH, range(7), 1.0, lambda x: model.k * x)
    for options in ({"estimate": ["k"]}, {"parameters": {"k": [0.4]}}):
        solution = da.solve(da.StrongConstraint(model, seen, [2.0], **options), backend=backend)
        torch.testing.assert_close(solution.trajectory, TRUTH)
    assert model.k == 0.1


@pytest.mark.parametrize(
    "route",
    [lambda m: held(m.k[0]), lambda m: held(m.k.abs()), lambda m: held(m.k.detach()), lazy],
)
def test_an_old_value_is_refused(route):
    assert_refused("in each call", Decay(route), parameters={"k": [0.4]})
    seen = da.Observations(TRUTH, range(7), 1.0)
    with pytest.raises(ValueError, match="in each call"):
        da.solve(da.StrongConstraint(Decay(route), seen, [1.0], estimate=["k"]))


def test_a_copy_is_a_constant():
    model = Decay(lambda m: held(m.k.detach().clone()))
    problem = da.StrongConstraint(model, da.Observations(TRUTH, range(7), 1.0), [1.0], estimate="k")
    assert da.solve(problem).parameters["k"] == pytest.approx(0.55)


@pytest.mark.parametrize("dt", [1.0, 1e-4, 1e-9])
@pytest.mark.parametrize(
    "slip", [torch.mean, torch.max, lambda x: x[0], lambda x: x.roll(1), lambda x: x.sum(0)]
)
def test_mixing_is_refused_at_any_step(slip, dt):
    assert_mixes_rows(da.Integrator(lambda x: slip(x) - x, dt), [1.0, 2.0, 3.0])


def test_mixing_is_refused_in_a_small_variable_and_in_the_inputs():
    def small(x):
        return torch.stack([0.5 * x[:, 0], x[:, 1] + 0.01 * x[:, 1].mean()], 1)

    assert_mixes_rows(small, [1e9, 1e-9])
    inputs = torch.arange(12.0).reshape(2, 6, 1)
    assert_mixes_rows(lambda x, u: x + 0.01 * u[0], inputs=inputs)


def test_what_only_looks_like_mixing_is_accepted():
    def implicit(x):
        y = x
        while ((new := x - 0.1 * y.sin()) - y).abs().max() > 1e-7:
            y = new
        return new

    def shifted(x):
        return x + 0.01 * ((x - x.max()).exp().sum(-1, True).log() + x.max())

    for model in (implicit, shifted):
        for run in both_ways(model, [1.0, 2.0]):
            run()


class Dosed(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("where", torch.tensor(0))

    def forward(self, x, t):
        x[:, (self.where + t.long()) % 2].add_(1)
        return x


def test_a_write_at_a_varying_index_is_kept():
    truth = torch.tensor([[0, 0], [1, 0], [1, 1], [2, 1]], dtype=torch.float64)
    truth, given = torch.stack([truth, truth.flip(1)]), {"where": [0, 1]}
    torch.testing.assert_close(da.rollout(Dosed(), [0.0, 0.0], 3, parameters=given), truth)
    seen = da.Observations(truth, range(4), 1.0)
    for problem in (
        da.StrongConstraint(Dosed(), seen, [1.0, 1.0], parameters=given),
        da.WeakConstraint(Dosed(), seen, [0.0, 0.0], 1.0, 1.0, parameters=given),
    ):
        torch.testing.assert_close(da.solve(problem).trajectory, truth)


class Own(nn.Module):
    def __init__(self, hybrid):
        super().__init__()
        self.k = nn.Parameter(torch.tensor(0.1, dtype=torch.float64))
        still = da.Integrator(torch.zeros_like, 1.0, "euler")
        step = da.Hybrid(still, self.rate) if hybrid else da.Integrator(self.rate, 1.0, "euler")
        self.steps = nn.Sequential(step)

    def rate(self, x):
        return -self.k * x

    def forward(self, x):
        return self.steps(x)


@pytest.mark.parametrize("hybrid", [False, True])
def test_a_module_may_hold_an_integrator_of_its_own_method(hybrid):
    model = pickle.loads(pickle.dumps(copy.deepcopy(Own(hybrid)))).double().eval()
    assert list(model.state_dict()) == ["k"]
    seen = da.Observations(TRUTH, range(7), 1.0)
    for part in (model, Own(hybrid).steps[0]):
        solution = da.solve(da.StrongConstraint(part, seen, [2.0], estimate=["k"]))
        assert solution.parameters["k"] == pytest.approx(0.3)
        torch.testing.assert_close(solution.trajectory, TRUTH)


def test_a_model_whose_tendency_is_a_method_compiles_to_one_graph():
    model, x = da.models.Lorenz63(scheme="euler"), torch.tensor([[1.0, 2.0, 3.0]]).double()
    compiled = torch.compile(model, backend="eager", fullgraph=True)
    torch.testing.assert_close(compiled(x), x + 0.01 * x.new_tensor([10, 23, -6]))
