"""What ``backend="auto"`` chooses."""

from collections import OrderedDict

import pytest
import torch

import torchda as da
from torchda.engine import Binding, Engine, Point, RowFunction, expecting_solves, ranking
from torchda.engine.interpreted import InterpretedFunction
from torchda.engine.native.function import LoopedFunction, UnrolledFunction


@pytest.fixture(autouse=True)
def new_process(monkeypatch):
    monkeypatch.setattr(ranking, "_paid", OrderedDict())


def chosen(n, members, steps, need="matrix", requested="auto"):
    observations = da.Observations(torch.ones(1, n), [steps], 1.0)
    problem = da.StrongConstraint(da.models.Lorenz96(n), observations, torch.ones(members, n), 1.0)
    return type(problem.bind(Engine(requested), need).step)


def test_by_size():
    assert chosen(4, 1, 40) is InterpretedFunction
    assert chosen(30, 1, 2) is RowFunction
    assert chosen(40, 256, 40) is UnrolledFunction
    assert chosen(200, 10, 10) is LoopedFunction
    assert chosen(20_000, 1, 8, "products") is LoopedFunction


def test_small_solves_add_up_to_a_build_unless_the_choice_is_fixed():
    forms = [chosen(8, 1, 8) for _ in range(40)]
    assert forms[0] is InterpretedFunction
    assert forms[-2:] == [UnrolledFunction] * 2
    with expecting_solves(1):
        assert chosen(8, 1, 8) is InterpretedFunction
    assert chosen(40, 256, 40) is not chosen(40, 1, 2, requested="native")


def test_the_benchmarks_pose_the_same_problem_to_the_peer():
    from experiments.benchmarks import backends, strong

    case = strong.CASES["Lorenz-63"]
    model, *rows = strong.twin(case._replace(background_var=0.01), 3)
    ours = strong.ours(case._replace(background_var=0.01), model, "native")(*rows)
    theirs = strong.peers.scipy_loop(case._replace(background_var=0.01))(*rows)
    torch.testing.assert_close(ours, theirs, rtol=1e-4, atol=1e-4)
    assert backends.solver(backends.twin(10, 2), "eager")()[0] == "eager"


def network(x, weight=torch.ones(40, 64) / 64):  # noqa: B008
    return x + (x @ weight).tanh() @ weight.T


def spectral(x):
    return torch.fft.irfft(0.9 * torch.fft.rfft(x.tanh()), x.shape[1])


@pytest.mark.parametrize("model", [network, spectral])
@pytest.mark.parametrize("need", ["values", "products", "matrix"])
def test_networks_and_transforms_are_looped(model, need):
    seen, x = da.Observations(torch.ones(1, 40), [20], 1.0), torch.ones(8, 40)
    strong, weak = da.StrongConstraint(model, seen, x, 1.0), da.WeakConstraint(model, seen, x, 1, 1)
    for problem in (strong, weak):
        assert type(problem.bind(Engine("native"), need).step) is LoopedFunction
    assert type(da.LeastSquares(model, x).bind(Engine("native"), need).function) is LoopedFunction


def test_a_profile_counts_transforms():
    x = torch.ones(1, 64)
    assert Binding(spectral, "model", Point(x, x[:, :0])).profile.transforms == 2 * 64 * 6


def test_no_build_starts_that_the_limits_or_the_operators_cannot_pay_for(monkeypatch):
    def first_choice(instruments, inner, **limits):
        monkeypatch.setattr(ranking, "_paid", OrderedDict())
        steps = range(60, 0, -60 // instruments)
        seen = [da.Observations(torch.ones(1, k), [k], 1.0, range(k)) for k in steps]
        problem = da.StrongConstraint(lambda x: x - 0.1 * x.roll(1, 1), seen, torch.ones(999), 1.0)
        solver = da.GaussNewton(step=da.ConjugateGradient(max_iterations=inner))
        with pytest.raises(StopIteration) as stopped:
            da.solve(problem, solver, **limits)
        return stopped.value.value

    def stop(self, *_, **__):
        raise StopIteration(self._form)

    monkeypatch.setattr(Engine, "_converted", stop)
    assert first_choice(1, None) == "looped"
    assert first_choice(1, 5, max_iterations=2) == "eager"
    assert first_choice(60, None, ftol=1e-4) == "eager"
