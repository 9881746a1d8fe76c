"""Shards solved in this process, against a plain solve."""

import collections
import dataclasses
import warnings

import pytest
import torch

import torchda as da
from tests.cluster.cases import BRIEF, assert_same, decay, fits, noise, window
from torchda.cli import main
from torchda.cluster import shard, sharded, wire, worker


@pytest.mark.parametrize("kind", ["strong", "weak"])
def test_every_field_is_a_plain_solves(kind, tmp_path):
    problem = window(kind, estimate={"rho": 4.0})
    plain, joined = da.solve(problem, **BRIEF), da.solve_sharded(problem, shard_size=4, **BRIEF)
    with torch.no_grad():
        problem.model.sigma += 1  # neither solution may see this
    later = ["trajectory", "std", "parameter_std", "trajectory_std"]
    assert_same(joined, plain, ["x", "cost", *later, *(["model_error"] if kind == "weak" else [])])
    torch.testing.assert_close(joined.covariance(2), plain.covariance(2))
    torch.testing.assert_close(joined.states([3, 1]), plain.states([3, 1]))
    torch.testing.assert_close(list(joined.stream()), list(plain.stream()))
    torch.testing.assert_close(joined.history.cost, plain.history.cost, equal_nan=True)
    assert joined.problem is problem and (joined.times == plain.times).all()
    assert not hasattr(joined, "ensemble")
    joined.save(tmp_path / "whole.nc")
    assert_same(da.load(tmp_path / "whole.nc"), plain, later)


@pytest.mark.parametrize(("members", "size"), [(1, None), (7, None), (5, 1), (7, 3), (7, 100)])
def test_any_shard_size_keeps_the_order(members, size):
    problem = fits(members)
    joined = da.solve_sharded(problem, shard_size=size, **BRIEF)
    assert_same(joined, da.solve(problem, **BRIEF), ["x", "cost", "std"])


def test_a_single_problem_has_no_batch_axis_and_keeps_its_precision():
    problem = window("strong", batch=()).to(torch.float32)
    joined = da.solve_sharded(problem, **BRIEF)
    assert joined.std.shape == (3,) and joined.trajectory.dtype == torch.float32
    assert_same(joined, da.solve(problem, **BRIEF), ["x", "std"], 1e-4)


def test_bounds_and_sampled_std_carry_over():
    lower = torch.tensor([1.1, -9.0, 0.0]) + 0.01 * noise(2, 3, 3)
    problem = window("strong", bounds=(lower, None))
    joined, plain = da.solve_sharded(problem, shard_size=4, **BRIEF), da.solve(problem, **BRIEF)
    assert_same(joined, plain, ["x", "trajectory", "std"], 1e-7)
    problem = fits(4)
    joined, plain = da.solve_sharded(problem, shard_size=3, **BRIEF), da.solve(problem, **BRIEF)
    torch.testing.assert_close(joined.sample_std(5), plain.sample_std(5))


@pytest.mark.parametrize("kind", ["fft", "low rank"])
def test_structured_covariances_are_split_by_member(kind):
    cov = da.FFTCovariance(4, 1.0, noise(3, 4).exp())
    cov = cov if kind == "fft" else da.LowRankCovariance(noise(3, 4, 2), 0.1)
    problem = da.StrongConstraint(torch.sin, da.Observations(noise(1, 4), [2], 1), noise(4), cov)
    joined = da.solve_sharded(problem, shard_size=2, **BRIEF)
    assert_same(joined, da.solve(problem, **BRIEF), ["x", "trajectory", "std"], 1e-7)


def test_results_are_on_the_problems_device(device):
    problem = fits(4).to(device)
    with torch.device("meta"):
        joined = da.solve_sharded(problem, shard_size=3, **BRIEF)
        assert {joined.x.device.type, joined.std.device.type} == {device.type}


@pytest.mark.parametrize("kind", ["strong", "weak", "fits"])
def test_a_shard_carries_only_its_part(kind):
    def size(members):
        problem = fits(members) if kind == "fits" else window(kind, batch=(members,))
        return len(wire.dumps(problem.select(torch.arange(4))))

    assert abs(size(3000) - size(8)) < 100


def test_a_tuple_among_the_args_is_not_split():
    constants = collections.namedtuple("Constants", "scale")(torch.arange(1.0, 7.0))
    problem = fits(6, lambda x, y, t, c: decay(x, y, t) * c.scale, [constants])
    assert_same(da.solve_sharded(problem, shard_size=4, **BRIEF), da.solve(problem, **BRIEF), ["x"])


def test_only_what_is_asked_for_is_computed_and_saved(tmp_path, monkeypatch):
    problem = window("strong")
    monkeypatch.setattr(sharded, "HISTORY_MEMBERS", 5)
    assert not da.solve_sharded(problem, shard_size=6, directory=tmp_path / "bare", **BRIEF).history
    bare = da.load(tmp_path / "bare" / "shard-000000.nc")
    assert not any(hasattr(bare, name) for name in ("trajectory", "std", "trajectory_std"))

    plain = da.solve(problem, **BRIEF)
    joined = da.solve_sharded(
        problem, shard_size=4, include=["std", "trajectory", "history"], **BRIEF
    )
    joined._analysis.source = None  # so nothing can be computed here
    assert_same(joined, plain, ["std", "trajectory"])
    assert set(joined.history) == set(plain.history)


def test_failures_warn_once_for_the_whole_batch():
    problem = fits(6)
    problem.x0[[0, 4, 5]] = torch.nan  # the last shard has no sound member
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        joined = da.solve_sharded(problem, shard_size=2, backend="eager")
    assert [str(w.message)[:14] for w in caught] == ["3 of 6 members"]
    assert caught[0].filename == __file__
    with pytest.warns(da.ConvergenceWarning):
        assert_same(joined, da.solve(problem, backend="eager"), ["x", "status", "std"])


def test_a_progress_bar_counts_shards(capsys):
    da.solve_sharded(fits(6), shard_size=2, **BRIEF)
    assert "/3" in capsys.readouterr().err
    da.solve_sharded(fits(6), shard_size=2, progress=False, **BRIEF)
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"shard_size": 0}, ValueError, "shard_size must be at least 1"),
        ({"shard_size": 2.5}, TypeError, "shard_size must be a whole number"),
        ({"client": "tcp://127.0.0.1:1"}, TypeError, "client must be a distributed.Client"),
        ({"solver": "LM"}, TypeError, "solver must be"),
        ({"generator": 3}, TypeError, "generator must be"),
        ({"include": ["sdt"]}, ValueError, "include names 'sdt'"),
        ({"ftol": -1}, ValueError, "ftol must be"),
        ({"backend": "fast"}, ValueError, "backend must be"),
        ({"differentiable": True}, ValueError, "differentiable must be False"),
        ({"shards": 2}, TypeError, "unexpected keyword argument 'shards'"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(options, error, words, tmp_path):
    with pytest.raises(error, match=words) as caught:
        da.solve_sharded(fits(), directory=tmp_path / "new", **options)
    assert "in shard" not in str(caught.value) and not (tmp_path / "new").exists()


def test_each_worker_is_given_its_own_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert worker.own_gpu(0) is None
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert [worker.own_gpu(name).index for name in (0, 1, 2, "slurm-1")] == [0, 1, 0, 0]
    monkeypatch.setitem(worker.sys.modules, "dask_cuda", object())
    assert worker.own_gpu(1).index == 0


def test_a_shard_moves_to_a_device_only_if_it_runs_there(device):
    part = shard.Shard(fits(2), None, {"backend": "auto"}, frozenset(), 0)
    assert worker.placed(part, device).problem.x0.device.type == device.type
    native = dataclasses.replace(part, options={"backend": "native"})
    assert worker.placed(native, torch.device("meta")) is native
    in_numpy = dataclasses.replace(part, problem=fits(2, lambda x, y, t: x.numpy()))
    assert worker.placed(in_numpy, torch.device("meta")) is in_numpy


def test_shards_of_equal_members_draw_different_noise(generator):
    problem = window("strong", batch=()).select(torch.zeros(4, dtype=torch.long))
    unseeded = da.solve_sharded(problem, da.EnKS(5), shard_size=2)
    first, second = (
        da.solve_sharded(problem, da.EnKS(5), shard_size=2, generator=generator) for _ in range(2)
    )
    assert len(torch.cat([unseeded.x, first.x, second.x]).unique(dim=0)) == 12


@pytest.mark.parametrize("kept", [True, False])
def test_an_ensembles_fields_agree_though_the_model_has_changed(kept, monkeypatch):
    monkeypatch.setattr(shard, "SMALL_ENSEMBLES", 10**6 * kept)
    problem = window("strong", estimate={"rho": 1.0})
    joined = da.solve_sharded(problem, da.EnKS(5), shard_size=4)
    with torch.no_grad():
        problem.model.sigma += 1
    if kept:
        joined._analysis.source = None  # so nothing can be solved again
    torch.testing.assert_close(joined.ensemble.mean(-3), joined.trajectory)
    torch.testing.assert_close(joined.ensemble.std(-3), joined.trajectory_std)
    torch.testing.assert_close(joined.covariance()[..., 3, 3].sqrt(), joined.parameter_std["rho"])


@pytest.mark.parametrize("solver", [None, da.EnKS(5)])
def test_a_function_that_has_changed_is_not_served(solver, monkeypatch):
    monkeypatch.setattr(shard, "SMALL_ENSEMBLES", 0)
    rate = 0.9
    observations = da.Observations(noise(4, 1, 2), [2], 0.1)
    problem = da.StrongConstraint(lambda x: rate * x, observations, [1.0, 2.0], 1.0)
    joined = da.solve_sharded(problem, solver, shard_size=2)
    rate = 0.5
    with pytest.raises(RuntimeError, match="has changed"):
        _ = joined.trajectory


def test_a_shards_back_end_does_not_depend_on_earlier_solves():
    problem = fits(2, lambda x, y, t: decay(x, y, t).sinh())
    before = da.solve_sharded(problem, shard_size=2)
    da.solve(problem, backend="native")
    after = da.solve_sharded(problem, shard_size=2)
    assert before.backend == after.backend
    assert_same(after, before, tolerance=0)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--workers=0", "at least 1"),
        ("--workers=1000000", "past the limit"),
        ("--scheduler=", "empty"),
    ],
)
def test_the_options_refuse_nonsense(arguments, words, capsys):
    assert main(["twin", "--model=lorenz63", "--members=2", "--window=1", arguments]) == 1
    assert words in capsys.readouterr().err
