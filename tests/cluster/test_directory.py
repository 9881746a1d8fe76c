"""Resuming from a directory, and what its fingerprint does and does not depend on."""

import sys
import traceback
import types

import pytest
import torch

import torchda as da
from tests.cluster.cases import BRIEF, assert_same, decay, fits, window
from torchda.cluster.fingerprint import fingerprint
from torchda.cluster.shard import Shard


def snapshot(folder):
    files = {path.name: (path.stat().st_mtime_ns, path.read_bytes()) for path in folder.iterdir()}
    return files, folder.stat().st_mtime_ns


@pytest.fixture
def solved(monkeypatch):
    """The index of each shard that is solved in this process, when no generator is given."""
    indices, results = [], Shard.results
    monkeypatch.setattr(Shard, "results", lambda self: indices.append(self.seed) or results(self))
    return indices


def test_a_rerun_computes_only_what_is_missing_or_damaged(tmp_path, solved):
    def run():
        return da.solve_sharded(fits(11), shard_size=2, directory=tmp_path / "a" / "b", **BRIEF)

    first = run()
    files = sorted((tmp_path / "a" / "b").iterdir())
    assert len(files) == 6
    files[0].unlink()
    files[1].write_bytes(files[1].read_bytes()[:-100])
    files[2].write_bytes(b"")
    files[3].write_bytes(files[4].read_bytes())
    files[0].with_name(".0123.partial").write_bytes(b"half a shard")
    solved.clear()
    second = run()
    assert solved == [0, 1, 2, 3] and sorted(files[0].parent.iterdir()) == files
    before, third = snapshot(files[0].parent), run()
    assert len(solved) == 4 and snapshot(files[0].parent) == before
    for again in (second, third):
        assert_same(again, first, ["x", "cost", "status", "iterations", "std"], 0)
        torch.testing.assert_close(dict(again.history), dict(first.history), equal_nan=True)
        assert again.settings == first.settings


def test_another_sweeps_directory_is_refused_and_untouched(tmp_path, monkeypatch, solved):
    def run(change=lambda problem: None, **options):
        problem = window("strong")
        with torch.no_grad():
            change(problem)
        options = {"shard_size": 2, "max_iterations": 1, "backend": "eager"} | options
        return da.solve_sharded(problem, directory=tmp_path, **options)

    run()
    (tmp_path / "shard-000000.nc").write_bytes(b"truncated")
    (tmp_path / ".0123.partial").touch()
    before = snapshot(tmp_path)
    for words, options in [
        ("data", {"change": lambda p: p.background[5].add_(1e-12)}),
        ("data", {"change": lambda p: p.instruments[0].cov.variance.mul_(2)}),
        ("model", {"change": lambda p: p.model.rho.add_(1e-12)}),
        ("model", {"change": lambda p: setattr(p.model, "dt", 0.021)}),
        ("model", {"change": lambda p: setattr(p, "start_time", 1.0)}),
        ("solver", {"solver": da.GaussNewton()}),
        ("settings", {"ftol": 1e-3}),
        ("settings", {"include": "std"}),
        ("shard_size was 2", {"shard_size": 3}),
        ("seed", {"generator": torch.Generator().manual_seed(1)}),
    ]:
        with pytest.raises(ValueError, match=f"another sweep.*{words}"):
            run(**options)
    with monkeypatch.context() as patch, pytest.raises(ValueError, match="model"):
        patch.setattr(da.models.Lorenz63, "tendency", lambda self, state: -state)
        run()
    assert snapshot(tmp_path) == before

    solved.clear()
    run(lambda problem: da.solve(problem, max_iterations=1, backend="eager").std, gtol=None)
    assert solved == [0]


def test_files_that_are_not_shards_are_not_overwritten(tmp_path):
    da.solve(fits(2)).save(tmp_path / "shard-000000.nc")
    with pytest.raises(ValueError, match="is not a shard"):
        da.solve_sharded(fits(2), directory=tmp_path)
    with pytest.raises(NotADirectoryError, match="directory is a file"):
        da.solve_sharded(fits(2), directory=tmp_path / "shard-000000.nc")


def test_an_error_names_its_shard_and_the_same_call_resumes(tmp_path, generator):
    fault, folder = tmp_path / "fault", tmp_path / "shards"

    def fragile(x, y, t, member):
        if fault.exists() and (member == 4).any():
            raise KeyError("no forcing")
        return decay(x, y, t)

    problem = fits(8, fragile, [torch.arange(8)])
    options = {"shard_size": 2, "directory": folder, "generator": generator, **BRIEF}
    fault.touch()
    with pytest.raises(KeyError, match="shard 2 of 4, members 4 to 5") as caught:
        da.solve_sharded(problem, **options)
    assert "in fragile" in "".join(traceback.format_exception(caught.value))
    assert len(list(folder.iterdir())) == 2
    fault.unlink()
    assert_same(da.solve_sharded(problem, **options), da.solve(problem, **BRIEF))


NOTEBOOK = """
import dataclasses, enum, functools, threading
import numpy as np, torch
import settings

RATE, TABLE, KINDS = 0.5, {"gain": np.array([1.0, 2.0])}, {"a", "b"}

class Mode(enum.Enum):
    FAST, SLOW = 1, 2

@dataclasses.dataclass
class Config:
    depth: int = 7

@functools.lru_cache
def cached(n):
    return n + 11

@torch.no_grad()
def helper(x, power=3):
    return [x**power * TABLE["gain"][0] * 13 for _ in KINDS][0]

def scaled(factor):
    return lambda x: factor * x

class Base(torch.nn.Module):
    offset = 17

    @property
    def shift(self):
        return self.offset + 19

class Model(Base):
    def __init__(self):
        super().__init__()
        self.net = torch.nn.Sequential(torch.nn.Tanh(), torch.nn.LeakyReLU(0.25))
        self.register_buffer("mask", torch.ones(2, dtype=torch.bfloat16), persistent=False)
        self.closure, self.partial = scaled(23), functools.partial(torch.roll, shifts=29)
        self.config, self.mode, self.lock = Config(), Mode.FAST, threading.Lock()
        self.cycle = {self.forward}
        self.register_forward_hook(lambda module, x, y: y + 31)

    def forward(self, x):
        return RATE * helper(x) + cached(1) + settings.BIAS

model = Model()
"""


def notebook(monkeypatch, text=NOTEBOOK, bias=0.0, **others):
    settings = types.ModuleType("settings")
    vars(settings).update(BIAS=bias, __file__=__file__, **others)
    monkeypatch.setitem(sys.modules, "settings", settings)
    namespace = {"__name__": "__main__"}
    exec(compile(text, f"<cell {len(text)}>", "exec"), namespace)
    return namespace["model"]


@pytest.mark.parametrize(
    "edit",
    '0.5>0.6|2.0]>2.5]|"b">"c"|= 7>= 8|11>12|power=3>power=4|13>14|17>18|19>20|Tanh>ReLU|0.25>0.3|'
    "ones>zeros|23>24|29>30|roll>cumsum|Mode.FAST>Mode.SLOW|31>32|RATE * >RATE + |"
    "= Model()>= Model().eval()".split("|"),
)
def test_any_edit_to_a_model_changes_its_fingerprint(edit, monkeypatch):
    edited = notebook(monkeypatch, NOTEBOOK.replace(*edit.split(">")))
    assert fingerprint(edited) != fingerprint(notebook(monkeypatch))


def test_the_fingerprint_ignores_comments_use_and_unread_names(monkeypatch):
    expected = fingerprint(notebook(monkeypatch))
    model = notebook(monkeypatch, f"# A comment\n\nUNUSED = 1\n{NOTEBOOK}", unread=1)
    model(torch.ones(2))
    assert fingerprint(model) == expected != fingerprint(notebook(monkeypatch, bias=1.0))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_what_cannot_be_seen_into_is_said():
    with pytest.warns(UserWarning, match="cannot see all that is inside a generator"):
        fingerprint({"source": (n for n in range(3))})
    scripted = torch.jit.script(torch.nn.Linear(2, 2))
    with pytest.warns(UserWarning, match="ScriptModule"), torch.no_grad():
        before = fingerprint(scripted)
        scripted.bias += 1
        assert fingerprint(scripted) != before
