"""A sweep outlives the release that began it."""

import re
import shutil
from pathlib import Path

import pytest
import torch

import torchda as da
from tests.released import cases
from torchda.cluster.directory import stamp_of
from torchda.cluster.shard import Shard, Sweep

RELEASED = Path(__file__).parent / "2b7d035" / "sweep"
OPTIONS = {"shard_size": cases.SHARD_SIZE, "include": ["std"], "progress": False}


@pytest.fixture
def solved(monkeypatch):
    """The index of each shard that is solved, when no generator is given."""
    indices, results = [], Shard.results
    monkeypatch.setattr(Shard, "results", lambda self: indices.append(self.seed) or results(self))
    return indices


@pytest.fixture
def folder(tmp_path):
    """The released sweep, interrupted before its second shard."""
    copied = shutil.copytree(RELEASED, tmp_path / "sweep")
    (copied / "shard-000001.nc").unlink()
    return copied


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_the_refusal_of_a_released_directory_gives_advice_that_works(folder, solved):
    before = contents(folder)
    with pytest.raises(ValueError, match=r"torchda 0\.1\.0.*adopt_shards=True") as caught:
        da.solve_sharded(cases.swept(), directory=folder, **OPTIONS)
    assert contents(folder) == before
    first = da.load(re.search(r"torchda\.load\('(.*?)'\)", str(caught.value))[1])

    joined = da.solve_sharded(cases.swept(), directory=folder, adopt_shards=True, **OPTIONS)
    assert solved == [1]
    assert torch.equal(joined.x[:2], first.x)
    whole = da.solve(cases.swept())
    for name in ("x", "cost", "status", "std", "trajectory"):
        torch.testing.assert_close(getattr(joined, name), getattr(whole, name))
    releases = [da.load(file).settings["release"] for file in sorted(folder.iterdir())]
    assert releases == ["0.1.0", da.__version__, "0.1.0"]
    assert joined.settings["release"] == f"0.1.0, {da.__version__}"

    again = da.solve_sharded(cases.swept(), directory=folder, **OPTIONS)
    assert solved == [1] and torch.equal(again.std, joined.std)
    torch.testing.assert_close(dict(again.history), dict(joined.history), equal_nan=True)
    other = cases.strong(cases.whole(cases.EARLY, (5,)), 3.0)
    with pytest.raises(ValueError, match=r"another sweep.*data"):
        da.solve_sharded(other, directory=folder, adopt_shards=True, **OPTIONS)


@pytest.mark.parametrize(
    ("members", "options", "words"),
    [
        (5, {"shard_size": 3}, "shard_size was 2"),
        (5, {"generator": cases.seeded()}, "seed"),
        (4, {}, "shard-000002.nc holds 1 members"),
        (6, {}, "shard-000002.nc holds 1 members"),
    ],
)
def test_shards_that_cannot_be_this_sweeps_are_not_adopted(folder, members, options, words):
    before, problem = contents(folder), cases.strong(cases.whole(cases.EARLY, (members,)), 2.0)
    with pytest.raises(ValueError, match=words):
        da.solve_sharded(problem, directory=folder, adopt_shards=True, **OPTIONS | options)
    assert contents(folder) == before


def test_adopting_needs_a_directory():
    with pytest.raises(ValueError, match="adopt_shards is True, but directory is None"):
        da.solve_sharded(cases.swept(), adopt_shards=True)


def test_a_sweep_resumes_after_an_upgrade(tmp_path, monkeypatch, solved):
    def run():
        problem = cases.swept()
        if upgraded:
            problem.new_private_table = torch.ones(3)
            problem.model.new_option = False
        return da.solve_sharded(problem, da.GaussNewton(), directory=tmp_path, **OPTIONS)

    upgraded, release = False, da.__version__
    first = run()
    (tmp_path / "shard-000002.nc").unlink()
    upgraded = True
    monkeypatch.setattr("torchda.__version__", "9.0.0")
    monkeypatch.setattr("torchda.cluster.shard.__version__", "9.0.0")
    monkeypatch.setattr(da.GaussNewton, "__module__", "torchda.elsewhere")
    monkeypatch.setattr(da.models.Lorenz63, "new_option", False, raising=False)
    monkeypatch.setattr(da.models.Lorenz63, "new_method", da.rollout, raising=False)
    second = run()
    assert solved == [0, 1, 2, 2] and torch.equal(second.x, first.x)
    assert second.settings["release"] == f"{release}, 9.0.0"


def pinned_sweeps():
    """Their numbers are exact, and they hold no function, whose bytecode would vary with Python."""
    seen = da.Observations([[[1.0, 2.0]], [[3.0, 4.0]]], [2], [1.0, 2.0], [0, 2], loss="huber")
    model, start = da.Hybrid(cases.lorenz(), torch.nn.Identity()), cases.START
    strong = da.StrongConstraint(cases.lorenz(), seen, start, 2.0, {"rho": 1.0}, bounds=(0, None))
    weak = da.WeakConstraint(model, seen, start, 2.0, da.PerStep([0.5, 0.25]), start_time=1.0)
    fit = da.LeastSquares(torch.nn.Identity(), [[1.0], [2.0]])
    yield strong, da.GaussNewton(da.Armijo(), da.ConjugateGradient())
    yield weak, da.LETKF(5, localization=da.GaspariCohn(2))
    yield fit, da.LevenbergMarquardt()


def test_stamps_are_those_that_directories_on_disk_hold():
    """If this fails, the change would make every existing directory foreign.

    Give a new attribute a default on its class, and a new argument the value None when unused.
    """
    found = []
    for problem, solver in pinned_sweeps():
        stamp = stamp_of(Sweep(problem, solver, {"backend": "auto"}, frozenset(["std"]), 1, 0))
        found.append(" ".join(str(part)[:8] for part in stamp.values()))
    assert found == [
        "5075e3b3 ceb1340e 1db4bc5d 75de2f76 1 0",
        "26495f66 dd670db4 b70d5060 75de2f76 1 0",
        "b55bfc65 b06ee7e5 f2249a31 75de2f76 1 0",
    ]
