"""What ``backend="auto"`` chooses."""

from collections import OrderedDict

import pytest
import torch

import torchda as da
from torchda.engine import Engine, RowFunction, backend, expecting_solves
from torchda.engine.interpreted import InterpretedFunction
from torchda.engine.native.function import LoopedFunction, UnrolledFunction


@pytest.fixture(autouse=True)
def new_process(monkeypatch):
    monkeypatch.setattr(backend, "_paid", OrderedDict())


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
