"""What a release stored opens whole, and gives the numbers that the release gave."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import torchda as da
from tests.released import cases

FOLDER = Path(__file__).parent / "2b7d035"


def stored(pattern):
    return sorted(file.name.partition(".")[0] for file in FOLDER.glob(pattern))


def assert_as_released(found, file):
    with np.load(FOLDER / "expected.npz") as archive:
        keys = [key for key in archive if key.startswith(f"{file}:")]
        expected = {key.partition(":")[2]: archive[key] for key in keys}
    assert expected
    assert expected.keys() <= found.keys()
    for name, value in expected.items():
        assert found[name].shape == value.shape, name
        if value.dtype.kind == "f":
            np.testing.assert_allclose(found[name], value, rtol=1e-6, atol=1e-7, err_msg=name)
        else:
            np.testing.assert_array_equal(found[name], value, err_msg=name)


def unpickled(name):
    return pickle.loads(gzip.decompress((FOLDER / f"{name}.pickle.gz").read_bytes()))


@pytest.mark.parametrize("name", stored("*.nc"))
def test_a_saved_solution_opens_whole(name):
    assert_as_released(cases.solution_contents(da.load(FOLDER / f"{name}.nc")), f"{name}.nc")


def test_each_shard_opens():
    shards = [da.load(file) for file in sorted(FOLDER.glob("sweep/shard-*.nc"))]
    parts = [cases.fields(shard, ["x", "cost", "status", "iterations", "std"]) for shard in shards]
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    assert_as_released(joined, "sweep")


@pytest.mark.parametrize("name", stored("*.pickle.gz"))
def test_a_pickled_run_opens_whole_and_resumes(name, monkeypatch):
    # The release damped LMEnKS in the user's units. Its case ends after two steps, which differ.
    method = "torchda.solvers.ensemble.lm.EnsembleSystem._standardized"
    monkeypatch.setattr(method, lambda self, members, u: u)
    run = unpickled(name)
    assert repr(run).startswith("Cycled")
    assert_as_released(cases.run_contents(run), f"{name}.pickle")
    again = pickle.loads(pickle.dumps(run))
    resumed = cases.run_contents(again.resume(cases.later(name)))
    if name != "alpha":
        assert_as_released(resumed, f"{name}.resumed")
        return
    # The release put the later cov in place of 1 / α, which is right only where the two are equal.
    with np.load(FOLDER / "expected.npz") as archive:
        np.testing.assert_allclose(resumed[".mean"][0], archive["alpha.resumed:.mean"][0], 1e-6)
    observed, posed, options = cases.RUNS[name]
    whole = da.cycle(posed(observed(cases.EARLY + cases.LATE)), backend="eager", **options)
    for field, value in cases.run_contents(whole).items():
        if value.dtype.kind == "f":
            np.testing.assert_allclose(resumed[field], value, rtol=1e-6, atol=1e-7, err_msg=field)
        else:
            np.testing.assert_array_equal(resumed[field], value, err_msg=field)


@pytest.mark.parametrize("name", stored("*.pt"))
def test_a_saved_model_runs(name):
    model = torch.load(FOLDER / f"{name}.pt", weights_only=False)
    fresh, state = cases.models()[name]
    assert type(model) is type(fresh)
    assert repr(model) == repr(fresh)
    assert_as_released(cases.model_contents(model, state), f"{name}.pt")
