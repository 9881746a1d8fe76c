import os
import runpy
import sys
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).resolve().parents[1]
os.environ["TORCHDA_OFFLINE"] = "1"  # no test may download data

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


@pytest.fixture(scope="session")
def data():
    """The folder of real data. Tests that take it skip without it."""
    folder = Path(os.environ.get("TORCHDA_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no real data in {folder}: set TORCHDA_DATA")
    os.environ["TORCHDA_DATA"] = str(folder)  # for torchda.datasets
    return folder


@pytest.fixture
def no_deferred_builds(monkeypatch):
    """Kernels for bookkeeping fall due at a call that depends on the tests before."""
    monkeypatch.setattr("torchda.engine.native.deferred.CALLS", float("inf"))


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    return torch.device(request.param)


@pytest.fixture
def experiment(tmp_path, monkeypatch, capsys):
    """Run ``experiments.<name> --quick`` in this process, and return what it prints."""

    def run(name, *arguments):
        monkeypatch.delitem(sys.modules, f"experiments.{name}", raising=False)
        monkeypatch.setattr("sys.argv", [name, "--quick", "--output", str(tmp_path), *arguments])
        threads = torch.get_num_threads()
        try:
            runpy.run_module(f"experiments.{name}", run_name="__main__")
        finally:
            torch.set_num_threads(threads)
        return capsys.readouterr().out

    return run


def pytest_make_parametrize_id(val, argname):
    """Compressed bytes hold the time of day, and every worker must collect the same test ids."""
    return argname if isinstance(val, bytes) else None
